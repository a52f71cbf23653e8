"""What describes the domains: their markers, names, surfaces and sizes."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from napari_mmtest import domains
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent
from napari_mmtest.study.model._groups import Groups
from napari_mmtest.study.model._results import Domains
from napari_mmtest.study.model._state import State

if TYPE_CHECKING:
    from napari_mmtest.domains import Profile, Surface

_NAMING_SHARE = 0.5


def _domains(state: State) -> Domains:
    if state.domains is None:
        raise InputError("There are no domains yet. Run the MM-test first.")
    return state.domains


def has_profile(state: State) -> bool:
    return state.domains is not None and state.domains.partition.cache.get(_profile_key(state)) is not None


def _profile_key(state: State) -> tuple[object, ...]:
    return "profile", state.source.data_key, state.depth_key


def profile(state: State, progress: Progress = silent) -> "Profile":
    """Every gene's mean in every domain. The session works this out as soon as the domains change."""
    found = _domains(state)
    partition = found.partition

    def compute() -> "Profile":
        rows = np.flatnonzero(partition.labels >= 0)
        same = np.array_equal(rows, state.stacked.rows)
        tissue = state.tissue if same else replace(state.source.tissue, depth=state.depth).take(rows)
        counts = state.dataset.is_counts and found.inputs.test.counts
        return domains.profile(tissue, partition.labels[rows], counts=counts, progress=progress)

    return partition.cache.fetch(_profile_key(state), compute)


def gene_domains(state: State) -> np.ndarray:
    """For each selected gene the domain in which it is highest; -1 for the others."""
    home = np.full(len(state.source.genes), -1)
    if state.domains is not None:
        selected = state.selected_genes
        home[selected] = profile(state).home[selected]
    return home


def markers(state: State, top: int | None = 10) -> pd.DataFrame:
    """Each domain's best genes among those selected; `domain` and `gene` are numbers."""
    return domains.rank_markers(profile(state), state.selected_genes, top)


def enrichment(state: State) -> tuple[np.ndarray, list[str]]:
    """Score (domains x sets) the known marker sets that have a gene in the data, and name those sets."""
    sets = {name: np.array(state.source.find_genes(genes)[0]) for name, genes in state.marker_sets.items()}
    sets = {name: genes for name, genes in sets.items() if len(genes)}
    if not sets:
        raise InputError("None of the marker sets' genes is in this data. Check the species and the kind of name.")
    return domains.enrichment(profile(state), sets), list(sets)


def overlap(state: State) -> tuple[pd.DataFrame, float]:
    """Count spots by domain (rows) and by `state.annotation` (columns), and give the adjusted Rand index."""
    found = _domains(state)
    other = state.groups(state.annotation) if state.annotation else None
    if other is None:
        raise InputError("There is no annotation to compare with. Drop a table of labels on the window.")
    both = (found.labels >= 0) & (other.labels >= 0)
    if not both.any():
        raise InputError(f"No spot of the analysed slices has a label in {other.title}. Choose another annotation.")
    counts = _cross(found, other)
    columns = np.flatnonzero(counts.sum(axis=0))
    table = pd.DataFrame(
        counts[found.live][:, columns],
        index=[found.names[k] for k in found.live],
        columns=[other.names[k] for k in columns],
    )
    key = ("ari", other.partition)
    return table, found.partition.cache.fetch(key, lambda: domains.overlap(found.labels, other.labels)[1])


def _cross(a: Groups, b: Groups) -> np.ndarray:
    return a.partition.cache.fetch(("cross", b.partition), lambda: a.partition.overlap(b.partition))


def suggested_names(state: State) -> dict[int, str]:
    """Name domains by their best marker set or, without sets, by the annotation that most of their spots have."""
    found = _domains(state)
    if state.marker_sets:
        matches = domains.best_matches(*enrichment(state))
        return {k: name for k, name in enumerate(matches) if name is not None and found.partition.sizes[k]}
    other = state.groups(state.annotation) if state.annotation else None
    if other is None:
        return {}
    counts = _cross(found, other)
    return {
        k: other.names[counts[k].argmax()]
        for k in found.live
        if counts[k].max() > _NAMING_SHARE * counts[k].sum() and counts[k].sum() >= 5
    }


def has_surface(state: State, groups: Groups, group: int) -> bool:
    return groups.partition.cache.get(("surface", group, state.stacked.input_key)) is not None


def surface(state: State, groups: Groups, group: int, progress: Progress = silent) -> "Surface | None":
    """A group's surface, in the data's unit and true proportions; None where it has no included spot."""
    stacked = state.stacked

    def compute() -> "Surface | None":
        rows = stacked.rows
        inside = groups.labels[rows] == group
        if not inside.any():
            return None
        return domains.surface(stacked.positions[rows], stacked.places[rows], inside, progress=progress)

    return groups.partition.cache.fetch(("surface", group, stacked.input_key), lambda: [compute()])[0]


def domain_table(state: State) -> pd.DataFrame:
    """Each domain's name, colour, spots, slices and volume (in `source.unit` cubed), indexed by its number.

    The volume is NaN where it would be made up: in one slice, in separate samples, or where z is only a guess.
    """
    found, stacked = _domains(state), state.stacked
    volumes = np.full(found.partition.count, np.nan)
    if (
        state.stack.depth_from != "guess"
        and state.test.slices == "stack"
        and found.inputs.input_key == stacked.input_key
    ):
        rows = stacked.rows
        measured = found.partition.cache.fetch(
            ("volumes", stacked.input_key),
            lambda: domains.volumes(stacked.positions[rows], stacked.places[rows], found.labels[rows]),
        )
        volumes[: len(measured)] = np.asarray(measured) * state.source.scale**3
    slices = np.count_nonzero(_cross(found, state.source.slice_groups), axis=1)
    columns = {"domain": found.names, "color": found.colors, "spots": found.partition.sizes, "slices": slices}
    return pd.DataFrame(columns | {"volume": volumes}).loc[found.live]

"""Results that follow from a state with no further choice. Each is computed once, when first asked for."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_mmtest import domains, screening
from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent
from napari_mmtest.study.model._groups import Groups
from napari_mmtest.study.model._results import Domains
from napari_mmtest.study.model._state import State

if TYPE_CHECKING:
    from napari_mmtest.domains import Profile, Surface

_NAMING_SHARE = 0.5


def _once(memo: dict[Any, Any], key: Any, compute: Callable[[], Any]) -> Any:
    if key not in memo:
        memo[key] = compute()
    return memo[key]


def _domains(state: State) -> Domains:
    if state.domains is None:
        raise InputError("There are no domains yet. Run the MM-test first.")
    return state.domains


def has_profile(state: State) -> bool:
    return state.domains is not None and ("profile", state.source.reading) in state.domains.partition.memo


def profile(state: State, progress: Progress = silent) -> "Profile":
    """Every gene's mean in every domain. The session works this out as soon as the domains change."""
    found = _domains(state)
    partition = found.partition

    def compute() -> "Profile":
        rows = np.flatnonzero(partition.labels >= 0)
        stacked = state.stacked
        tissue = stacked.tissue if np.array_equal(rows, stacked.rows) else state.source.tissue.take(rows)
        counts = state.dataset.is_counts and found.recipe.test.family != "gaussian"
        return domains.profile(tissue, partition.labels[rows], counts=counts, progress=progress)

    return _once(partition.memo, ("profile", state.source.reading), compute)


def gene_domains(state: State) -> np.ndarray:
    """For each selected gene the domain in which it is highest; -1 for the others."""
    home = np.full(len(state.source.genes), -1)
    if state.domains is not None:
        selected = state.selected_genes
        home[selected] = profile(state).home[selected]
    return home


def markers(state: State, top: int | None = 10) -> pd.DataFrame:
    """Each domain's best genes among those selected; `domain` and `gene` are numbers."""
    return domains.markers(profile(state), state.selected_genes, top)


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
    return table, _once(found.partition.memo, key, lambda: domains.overlap(found.labels, other.labels)[1])


def _cross(a: Groups, b: Groups) -> np.ndarray:
    def compute() -> np.ndarray:
        shape = a.partition.count + 1, b.partition.count + 1
        pairs = (a.labels.astype(np.int64) + 1) * shape[1] + b.labels + 1
        return np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape)[1:, 1:]

    return _once(a.partition.memo, ("cross", b.partition), compute)


def successors(old: Groups, new: Groups) -> dict[int, int]:
    """Map each old group to the new one that holds most of its spots."""
    counts = _cross(old, new)
    return {k: int(counts[k].argmax()) for k in old.live if counts[k].any()}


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
    return ("surface", group, state.stacked.basis) in groups.partition.memo


def surface(state: State, groups: Groups, group: int, progress: Progress = silent) -> "Surface | None":
    """A group's surface, in the data's unit and true proportions; None where it has no included spot."""
    stacked = state.stacked

    def compute() -> "Surface | None":
        rows = stacked.rows
        inside = groups.labels[rows] == group
        if not inside.any():
            return None
        return domains.surface(stacked.positions[rows], stacked.places[rows], inside, progress=progress)

    return _once(groups.partition.memo, ("surface", group, stacked.basis), compute)


def domain_table(state: State) -> pd.DataFrame:
    """Each domain's name, colour, spots, slices and volume (in `source.unit` cubed), indexed by its number.

    The volume is NaN where it would be made up: in one slice, in separate samples, or where z is only a guess.
    """
    found, stacked = _domains(state), state.stacked
    volumes = np.full(found.partition.count, np.nan)
    if state.stack.depth_from != "guess" and state.test.slices == "stack" and found.recipe.basis == stacked.basis:
        rows = stacked.rows
        measured = _once(
            found.partition.memo,
            ("volumes", stacked.basis),
            lambda: domains.volumes(stacked.positions[rows], stacked.places[rows], found.labels[rows]),
        )
        volumes[: len(measured)] = np.asarray(measured) * state.source.scale**3
    slices = np.count_nonzero(_cross(found, state.source.slice_groups), axis=1)
    columns = {"domain": found.names, "color": found.colors, "spots": found.partition.sizes, "slices": slices}
    return pd.DataFrame(columns | {"volume": volumes}).loc[found.live]


def features(state: State, progress: Progress = silent) -> np.ndarray | None:
    """The included spots' histology features or embedding, where the chosen distance needs them."""
    distance, source, stacked = state.test.distance, state.source, state.stacked
    if distance == "position":
        return None
    if distance not in ("histology", "position+histology"):
        if distance not in source.embeddings:
            raise InputError(f"This data has no embedding {distance!r}. Choose another kind of neighbours.")
        return _once(
            stacked.memo, ("features", distance), lambda: np.asarray(source.adata.obsm[distance])[stacked.rows]
        )

    def compute() -> np.ndarray:
        xy = np.asarray(source.adata.obsm[keys.SPATIAL])[stacked.rows, :2]
        names = tuple(piece.name for piece in state.stack.included)
        model = state.histology_model
        return screening.histology_of(
            source.images, xy, stacked.places[stacked.rows], names, model=model, progress=progress
        )

    return _once(stacked.memo, ("histology", state.histology_model), compute)


def _neighbourhood_settings(state: State) -> "screening.ScreeningSettings":
    if state.test.beta != "auto":
        return state.test
    return replace(state.test, beta=state.screening.beta if state.screening else screening.ScreeningSettings().beta)


def has_neighbourhood(state: State, spot: int) -> bool:
    return state.stacked.memo.get("neighbourhood", (None,))[0] == (spot, _neighbourhood_settings(state))


def neighbourhood(state: State, spot: int, progress: Progress = silent) -> np.ndarray:
    """Mark the spots that this one is compared with at the present β."""
    stacked, settings = state.stacked, _neighbourhood_settings(state)
    key, mask = stacked.memo.get("neighbourhood", (None, None))
    if key != (spot, settings):
        place = int(np.searchsorted(stacked.rows, spot))
        near = screening.neighbourhood(stacked.tissue, settings, place, features=features(state, progress))
        mask = stacked.to_all_spots(near, False)
        stacked.memo["neighbourhood"] = (spot, settings), mask
    return mask

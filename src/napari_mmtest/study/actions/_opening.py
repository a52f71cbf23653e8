"""From files or a sample to the first state of a study."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_mmtest import domains, io, screening
from napari_mmtest._core import keys
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.study.actions._from_anndata import with_python_results
from napari_mmtest.study.model import _derived
from napari_mmtest.study.model._source import Source
from napari_mmtest.study.model._stacked import StackedData
from napari_mmtest.study.model._state import State
from napari_mmtest.study.saving import _record
from napari_mmtest.study.saving import _study_file as _saving
from napari_mmtest.study.scene._arrangement import opening_stretch
from napari_mmtest.study.scene._build_scene import scene_of
from napari_mmtest.study.scene._coloring import color_table
from napari_mmtest.study.view._view import COLUMN, USUAL_CUT, View

SIMULATED_BRAIN = "simulated_brain"

_MOST_IMAGES_AT_FIRST = 4


def open_files(paths: Sequence[Path], options: "io.ReadOptions | None" = None, progress: Progress = silent) -> State:
    """Open data, or a saved study with all its results."""
    dataset = io.open_dataset(list(paths), options or io.ReadOptions(), progress=subprogress(progress, 0, 0.8))
    dataset, record = _saving.separate(dataset)
    state = first_state(Source(dataset), subprogress(progress, 0.8, 0.9))
    state = with_python_results(state) if record is None else _record.from_record(state.source, record)
    if state.domains is not None:
        _derived.profile(state, subprogress(progress, 0.9, 1))
    return state


def sample_titles() -> dict[str, str]:
    downloads = {key: f"{sample.title} (downloads {sample.size})" for key, sample in io.SAMPLES.items()}
    return {SIMULATED_BRAIN: "Simulated mouse brain", **downloads}


def marker_sets(given: str | Sequence[Path]) -> dict[str, tuple[str, ...]]:
    """Read known marker sets from pasted text or from files."""
    if isinstance(given, str):
        found = [io.parse_marker_sets(given)] if given.strip() else []
    else:
        found = [io.read_marker_sets(path) for path in given]
    return {name: tuple(genes) for sets in found for name, genes in sets.items()}


def open_sample(key: str, progress: Progress = silent) -> State:
    if key == SIMULATED_BRAIN:
        from napari_mmtest.simulation import simulated_brain

        brain = simulated_brain(progress=subprogress(progress, 0, 0.8))
        dataset = io.interpret(brain, io.ReadOptions(), name="Simulated mouse brain", format="built-in sample")
    else:
        dataset = io.open_sample(key, progress=subprogress(progress, 0, 0.8))
    state = first_state(Source(dataset, key), subprogress(progress, 0.8, 1))
    # A whole brain shows only its cortex until it is cut open.
    return state if state.stacked.is_plane else replace(state, view=replace(state.view, cut=USUAL_CUT))


def first_state(source: Source, progress: Progress = silent) -> State:
    """Set up a study, and do here, in the background, all that the first drawing would wait for."""
    source.expression.measure_depth(progress)
    _ = source.embeddings, source.find_genes([]), source.gene_ids, color_table(View().colormap)
    view = View(
        z_stretch=opening_stretch(StackedData.of(source, source.stack)),
        y_up=_is_stereotaxic(source),
        images=len(source.images) <= _MOST_IMAGES_AT_FIRST,
    )
    test = screening.ScreeningSettings() if source.dataset.is_counts else screening.ScreeningSettings(family="gaussian")
    state = State(source, source.stack, test, domains.DomainSettings(), view, annotation=_likely_annotation(source))
    scene_of(state)
    return state


def _is_stereotaxic(source: Source) -> bool:
    """Whether y is a dorso-ventral coordinate that counts depth below the skull as negative."""
    return "_DV" in (source.dataset.options.positions or "") and bool(np.median(source.tissue.positions[:, 1]) < 0)


def _likely_annotation(source: Source) -> str | None:
    likely = [name for name in source.annotations if source.looks_like_labels(name) and name != keys.DOMAIN]
    return COLUMN + likely[0] if likely else None


def reread(state: State, options: "io.ReadOptions", progress: Progress = silent) -> State:
    """Understand the same files in another way. See `carried_over` for the work done so far."""
    dataset, _ = _saving.separate(state.dataset.with_options(options, progress=subprogress(progress, 0, 0.8)))
    return first_state(Source(dataset, state.source.sample), subprogress(progress, 0.8, 1))


def add_labels(state: State, paths: Sequence[Path], progress: Progress = silent) -> State:
    dataset = state.dataset
    for path in paths:
        dataset = dataset.with_labels(path)
    return first_state(Source(dataset, state.source.sample), progress)


def same_spots(old: State, new: State) -> bool:
    return np.array_equal(old.dataset.rows, new.dataset.rows) and old.source.adata.obs_names.equals(
        new.source.adata.obs_names
    )


def same_slices(old: State, new: State) -> bool:
    """Whether an arrangement of the old slices holds for the new."""
    positions = old.dataset.options.positions == new.dataset.options.positions
    return positions and same_spots(old, new) and old.source.stack == new.source.stack


def carried_over(old: State, new: State) -> State:
    """Bring to newly understood data all of the work that still applies to it."""
    same_kind = old.dataset.is_counts == new.dataset.is_counts
    test = old.test if same_kind else replace(old.test, family=new.test.family)
    new = replace(new, test=test, clustering=old.clustering, marker_sets=old.marker_sets)
    if not same_spots(old, new):
        return new
    added = [name for name in new.source.annotations if name not in old.source.columns]
    state = replace(old, source=new.source, test=test, annotation=COLUMN + added[0] if added else old.annotation)
    if not same_slices(old, new):
        state = replace(state, stack=new.stack, view=replace(state.view, z_stretch=new.view.z_stretch))
    if not old.source.genes.equals(new.source.genes):
        views = tuple(saved for saved in old.saved_views if saved.view.color_by in ("groups", "column"))
        view = replace(state.view, color_by="groups", genes=())
        state = replace(state, tested=None, compared=None, saved_views=views, view=view)
    return replace(state, view=state.view.by_groups(COLUMN + added[0])) if added else state

"""From files or a sample to the first state of a study."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_mmtest import domains, io, screening
from napari_mmtest._core import keys
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.study.actions import _slice_check
from napari_mmtest.study.actions._from_anndata import with_python_results
from napari_mmtest.study.model import _derived
from napari_mmtest.study.model._source import DataSource
from napari_mmtest.study.model._state import STORED_FEATURES, State
from napari_mmtest.study.quality._filter import FEWEST_SPOTS, QualitySettings
from napari_mmtest.study.saving import _migration, _record
from napari_mmtest.study.saving import _study_file as _saving
from napari_mmtest.study.scene._build_scene import scene_of
from napari_mmtest.study.scene._coloring import color_table
from napari_mmtest.study.scene._first_view import first_view
from napari_mmtest.study.view._view import COLUMN, USUAL_CUT, View

SIMULATED_BRAIN = "simulated_brain"

#: The main button's settings. `mm_test` and `find_domains` keep the paper's, which are the classes' own defaults.
DEFAULT_TEST = screening.ScreeningSettings(beta="all")
DEFAULT_CLUSTERING = domains.DomainSettings(method="auto")


def open_files(paths: Sequence[Path], options: "io.ReadOptions | None" = None, progress: Progress = silent) -> State:
    """Open data, or a saved study with all its results."""
    dataset = io.open_dataset(list(paths), options or io.ReadOptions(), progress=subprogress(progress, 0, 0.8))
    data, record = _saving.separate(dataset)
    source = DataSource(data)
    if record is not None:
        if _record.is_about(source, record):
            state = restored(source, record, subprogress(progress, 0.8, 1))
            if int(record["format_version"]) == 1 and _migration.has_other_counts(state, dataset.original.var):
                return _record.outdated(state)
            return state
        source = DataSource(_saving.as_ordinary_data(dataset))
    state = first_state(source, subprogress(progress, 0.8, 0.9))
    found = with_python_results(state)
    if found.test.slices != state.test.slices:
        found = replace(found, view=found.view.arranged_like(first_view(found)))
    return _with_profile(found, subprogress(progress, 0.9, 1))


def restored(source: DataSource, record: _record.Record, progress: Progress = silent) -> State:
    """Bring saved work back to the data that it is about."""
    source.measure_spots(subprogress(progress, 0, 0.4))
    state = _record.from_record(source, record)
    _prepare(replace(state, view=View()))
    return _with_profile(state, subprogress(progress, 0.4, 1))


def _with_profile(state: State, progress: Progress) -> State:
    if state.domains is not None:
        _derived.profile(state, progress)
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
        dataset = io.open_anndata(brain, io.ReadOptions(), name="Simulated mouse brain", format="built-in sample")
    else:
        dataset = io.open_sample(key, progress=subprogress(progress, 0, 0.8))
    state = first_state(DataSource(dataset, key), subprogress(progress, 0.8, 1))
    # A whole brain shows only its cortex until it is cut open.
    if state.stacked.is_plane or state.view.layout != "stack" or state.view.spread:
        return state
    return replace(state, view=replace(state.view, cut=USUAL_CUT))


def default_state(source: DataSource) -> State:
    """Return a study of this data with the main button's settings. It takes no look at the values."""
    test = DEFAULT_TEST if source.dataset.is_counts else replace(DEFAULT_TEST, family="gaussian")
    model = STORED_FEATURES if keys.HISTOLOGY in source.adata.obsm else None
    return State(source, source.stack, test, DEFAULT_CLUSTERING, View(), model)


def first_state(source: DataSource, progress: Progress = silent) -> State:
    """Set up a study to be shown: see whether its slices are a stack, and choose the view."""
    source.measure_spots(subprogress(progress, 0, 0.4))
    state = _slice_check.checked(default_state(source), subprogress(progress, 0.4, 0.9))
    state = replace(state, view=first_view(state), annotation=_likely_annotation(source))
    _prepare(state)
    return state


def _prepare(state: State) -> None:
    """Do here, in the background, all that the first drawing would wait for."""
    source = state.source
    _ = source.embeddings, source.find_genes([]), source.gene_ids, source.margin, source.data_key, source.expression
    color_table(state.view.colormap)
    scene_of(state)


def _likely_annotation(source: DataSource) -> str | None:
    likely = [name for name in source.annotations if source.looks_like_labels(name) and name != keys.DOMAIN]
    return COLUMN + likely[0] if likely else None


def reread(state: State, options: "io.ReadOptions", progress: Progress = silent) -> State:
    """Understand the same files in another way. See `carried_over` for the work done so far."""
    dataset, _ = _saving.separate(state.dataset.with_options(options, progress=subprogress(progress, 0, 0.8)))
    return first_state(DataSource(dataset, state.source.sample), subprogress(progress, 0.8, 1))


def is_addition(path: Path) -> bool:
    """Whether a file adds to the open data, as labels of spots or symbols of genes do."""
    return io.is_label_table(path)


def add_labels(state: State, paths: Sequence[Path], progress: Progress = silent) -> State:
    """Add tables of the spots' labels or the genes' symbols."""
    dataset = state.dataset
    for path in paths:
        dataset = dataset.with_labels(path, subprogress(progress, 0, 0.5))
    return first_state(DataSource(dataset, state.source.sample), subprogress(progress, 0.5, 1))


def same_spots(old: State, new: State) -> bool:
    return np.array_equal(old.dataset.rows, new.dataset.rows) and old.source.adata.obs_names.equals(
        new.source.adata.obs_names
    )


def same_slices(old: State, new: State) -> bool:
    """Whether an arrangement of the old slices holds for the new."""
    positions = old.dataset.options.positions == new.dataset.options.positions
    return positions and same_spots(old, new) and old.source.stack == new.source.stack


def same_genes(old: State, new: State) -> bool:
    """Whether the genes are the same ones in the same order, under whatever names."""
    same_values = old.source.metrics.fingerprint == new.source.metrics.fingerprint
    renamed = same_values and np.array_equal(old.dataset.columns, new.dataset.columns)
    return renamed or old.source.genes.equals(new.source.genes)


def carried_over(old: State, new: State) -> State:
    """Bring to newly understood data all of the work that still applies to it."""
    same_kind = old.dataset.is_counts == new.dataset.is_counts
    test = old.test if same_kind else replace(old.test, family=new.test.family)
    chosen = _slice_check.is_chosen(old)
    settings: dict[str, Any] = {
        "test": test if chosen else replace(test, slices=new.test.slices),
        "slices_chosen": chosen,
        "separate_because": None if chosen else new.separate_because,
    }
    if not same_spots(old, new):
        state = replace(new, clustering=old.clustering, marker_sets=old.marker_sets, **settings)
        state = replace(state, pattern_settings=old.pattern_settings)
        state = _with_quality(state, old.quality)
        return replace(state, view=state.view.arranged_like(first_view(state)))
    added = [name for name in new.source.annotations if name not in old.source.columns]
    state = replace(old, source=new.source, annotation=COLUMN + added[0] if added else old.annotation)
    if not same_slices(old, new):
        state = _with_quality(replace(state, stack=new.stack, **settings), old.quality)
        state = replace(state, view=state.view.arranged_like(first_view(state)))
    else:
        state = _with_quality(replace(state, test=test), old.quality)
    if not same_genes(old, new):
        views = tuple(saved for saved in old.saved_views if saved.view.color_by in ("groups", "column"))
        view = replace(state.view, color_by="groups", genes=())
        state = replace(
            state, tested=None, compared=None, patterns=None, excluded_genes=(), saved_views=views, view=view
        )
    return replace(state, view=state.view.by_groups(COLUMN + added[0])) if added else state


def _with_quality(state: State, quality: QualitySettings) -> State:
    """Keep the thresholds, unless they would leave nothing of the data as it is now understood."""
    state = replace(state, quality=quality)
    if len(state.stacked.rows) >= FEWEST_SPOTS:
        return state
    return replace(state, quality=QualitySettings(skip_mito_ribo_hb=quality.skip_mito_ribo_hb))

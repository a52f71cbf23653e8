"""The results as tables, text and surfaces."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.files import format_of, replacing
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.export._formats import MESH_FORMATS
from napari_mmtest.export._meshes import save_meshes
from napari_mmtest.export._spreadsheet import save_frame
from napari_mmtest.study import DOMAINS, SLICES, Groups, PatternResult, State, View, derived
from napari_mmtest.study.scene import shown_surfaces, why_no_surface

_MARKERS_PER_DOMAIN = 50
_UNITS: dict[str | None, str] = {"µm": "um", "mm": "mm", "px": "px"}


def save_table(state: State, kind: str, path: str | Path, progress: Progress | None = None) -> None:
    """Write the "genes", "spots", "markers" or "domains" as CSV or xlsx, by the ending of `path`."""
    if state.domains is not None and kind in ("genes", "markers"):
        derived.profile(state, subprogress(progress, 0, 0.1))
    table = {"genes": _genes, "spots": _spots, "markers": _markers, "domains": _domains}[kind](state)
    save_frame(table, path, kind.capitalize(), subprogress(progress, 0.1, 1))


def save_text(text: str, path: str | Path) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text.rstrip("\n") + "\n", encoding="utf-8")


def save_surfaces(state: State, path: str | Path, progress: Progress | None = None) -> None:
    """Write the surfaces on view, or else those of all domains, in true proportions and the unit shown."""
    format_of(path, MESH_FORMATS, "surfaces")
    view = replace(state.view, layout="stack")
    on_view = view.surfaces - view.hidden or (view.level is not None and view.shows_expression)
    if not on_view:
        key = DOMAINS if view.groups == SLICES else view.groups
        if (groups := state.groups(key)) is None:
            raise InputError("There are no domains yet. Run the MM-test first.")
        view = View(groups=key, surfaces=frozenset(groups.live))
    if why_no_surface(state, view):
        raise InputError("Surfaces need several slices of one tissue. Include more slices in the Data tab.")
    meshes = [mesh for mesh in shown_surfaces(replace(state, view=view), progress or silent) if len(mesh.faces)]
    if not meshes:
        raise InputError("There are too few spots for a surface. Choose other domains, or a lower level.")
    save_meshes(meshes, path)


def _names(groups: Groups, labels: np.ndarray) -> np.ndarray:
    return np.array([*groups.names, None], object)[labels]


def _gene_names(state: State, genes: np.ndarray) -> dict[str, np.ndarray]:
    columns = {"gene": state.source.genes, "gene_id": state.source.gene_ids}
    return {name: values.to_numpy(object)[genes] for name, values in columns.items() if values is not None}


def _genes(state: State) -> pd.DataFrame:
    if state.screening is None:
        raise InputError("There are no results yet. Run the MM-test first.")
    order = np.argsort(state.screening.table[keys.RANK].to_numpy(), kind="stable")
    found = state.screening.table.iloc[order].reset_index(drop=True)
    columns = _gene_names(state, order) | {
        "rank": found[keys.RANK].astype("Int64").where(found[keys.STATISTIC].notna()),
        "selected": found[keys.SELECTED],
        "qvalue": found[keys.QVALUE],
        "statistic": found[keys.STATISTIC],
        "dispersion": found[keys.DISPERSION],
        "spatial_share": found[keys.SPATIAL_SHARE],
    }
    if state.domains is not None:
        columns["domain"] = _names(state.domains, derived.gene_domains(state)[order])
    # The columns above keep their places, for programs that read them by number.
    source = state.source
    measured = {
        "effect": found[keys.EFFECT],
        f"scale_{_UNITS.get(source.unit, 'units')}": found[keys.SCALE] * source.scale,
    }
    columns |= {name: values for name, values in measured.items() if values.notna().any()}
    if (patterns := _present_patterns(state)) is not None:
        columns["pattern"] = np.array([*patterns.found.names, None], object)[patterns.found.labels[order]]
        columns["pattern_fit"] = patterns.found.fit[order]
    if source.gene_kinds.any():
        columns["gene_kind"] = source.gene_kinds[order]
    return pd.DataFrame(columns)


def _present_patterns(state: State) -> PatternResult | None:
    """The patterns, if they were made from the genes that the tables call selected."""
    patterns = state.patterns
    return patterns if patterns and patterns.found.n_patterns and patterns.inputs == state.gene_inputs else None


def _spots(state: State) -> pd.DataFrame:
    """List the spots of the included slices. Those that quality control left out are marked, with the reason."""
    source, stacked = state.source, state.stacked
    rows = np.flatnonzero(stacked.places >= 0)
    columns = {"spot": source.adata.obs_names.to_numpy(object)[rows]}
    columns["slice"] = _names(source.slice_groups, source.slice_groups.labels[rows])
    # A depth that was only guessed is no measurement.
    axes = "xy" if state.stack.depth_from == "guess" else "xyz"
    columns |= dict(zip(axes, stacked.positions[rows].T, strict=False))
    if state.stack.moved:
        columns |= dict(zip(("x_original", "y_original"), source.adata.obsm[keys.SPATIAL][rows].T, strict=False))
    if state.domains is not None:
        columns["domain"] = _names(state.domains, state.domains.labels[rows])
    if state.annotation and (annotation := state.groups(state.annotation)):
        columns["annotation"] = _names(annotation, annotation.labels[rows])
    if state.umap is not None:
        columns |= dict(zip(("umap_1", "umap_2"), state.umap.points[rows].T, strict=True))
    if state.domains is not None and state.domains.confidence is not None:
        columns["domain_confidence"] = state.domains.confidence[rows]
    metrics = source.metrics
    quality = {"total_counts": metrics.counts, "genes_detected": metrics.genes, "mito_share": metrics.mito}
    columns |= {name: values[rows] for name, values in quality.items() if values is not None}
    if stacked.filtered_out.any():
        reasons = np.full(len(stacked.places), None, object)
        for reason, spots in stacked.reasons.items():
            reasons[spots] = reason
        columns |= {"left_out": stacked.filtered_out[rows], "left_out_because": reasons[rows]}
    if (patterns := _present_patterns(state)) is not None:
        columns |= {f"pattern_{name}": patterns.scores[rows, k] for k, name in enumerate(patterns.found.names)}
    return pd.DataFrame(columns)


def _markers(state: State) -> pd.DataFrame:
    found = derived.markers(state, _MARKERS_PER_DOMAIN)
    assert state.domains is not None
    found = _without_if_empty(found, "log2_fold_change")
    names = {"domain": _names(state.domains, found["domain"].to_numpy())} | _gene_names(state, found["gene"].to_numpy())
    return pd.concat([pd.DataFrame(names), found.drop(columns=["domain", "gene"]).reset_index(drop=True)], axis=1)


def _domains(state: State) -> pd.DataFrame:
    table, unit = derived.domain_table(state), state.source.unit
    if unit == "µm":
        table, unit = table.assign(volume=table["volume"] / 1e9), "mm"
    table = _without_if_empty(table, "volume").rename(columns={"volume": f"volume_{unit or 'units'}3"})
    confidence = mean_confidence(state)
    return table if confidence is None else table.assign(mean_confidence=confidence)


def mean_confidence(state: State) -> pd.Series | None:
    """Each domain's mean confidence, by its number. It is NaN for one that was drawn by hand."""
    found = state.domains
    if found is None or found.confidence is None:
        return None
    return pd.Series(found.confidence).groupby(found.labels).mean()


def _without_if_empty(table: pd.DataFrame, column: str) -> pd.DataFrame:
    return table.drop(columns=column) if len(table) and table[column].isna().all() else table

"""The results as tables, text and surfaces."""

from pathlib import Path

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.files import format_of, replacing
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.export._formats import MESH_FORMATS
from napari_mmtest.export._meshes import save_meshes
from napari_mmtest.export._spreadsheet import save_frame
from napari_mmtest.study import DOMAINS, SLICES, Groups, Mesh, State, derived

_MARKERS_PER_DOMAIN = 50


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
    view = state.view
    groups = state.groups(view.groups if view.surfaces or view.groups != SLICES else DOMAINS)
    if groups is None:
        raise InputError("There are no domains yet. Run the MM-test first.")
    if state.stacked.is_plane or state.test.slices != "stack":
        raise InputError("Surfaces need several slices of one tissue. Include more slices in the Data tab.")
    chosen, meshes = sorted(view.surfaces) or groups.live, []
    for i, k in enumerate(chosen):
        surface = derived.surface(state, groups, k, subprogress(progress, i / len(chosen), (i + 1) / len(chosen)))
        if surface is not None and len(surface.faces):
            meshes.append(Mesh(groups.names[k], groups.colors[k], surface.vertices * state.source.scale, surface.faces))
    if not meshes:
        raise InputError("These domains have too few spots for a surface. Choose others.")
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
    return pd.DataFrame(columns)


def _spots(state: State) -> pd.DataFrame:
    source, rows = state.source, state.stacked.rows
    columns = {"spot": source.adata.obs_names.to_numpy(object)[rows]}
    columns["slice"] = _names(source.slice_groups, source.slice_groups.labels[rows])
    # A depth that was only guessed is no measurement.
    axes = "xy" if state.stack.depth_from == "guess" else "xyz"
    columns |= dict(zip(axes, state.stacked.positions[rows].T, strict=False))
    if state.stack.moved:
        columns |= dict(zip(("x_original", "y_original"), source.adata.obsm[keys.SPATIAL][rows].T, strict=False))
    if state.domains is not None:
        columns["domain"] = _names(state.domains, state.domains.labels[rows])
    if state.annotation and (annotation := state.groups(state.annotation)):
        columns["annotation"] = _names(annotation, annotation.labels[rows])
    if state.umap is not None:
        columns |= dict(zip(("umap_1", "umap_2"), state.umap.points[rows].T, strict=True))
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
    return _without_if_empty(table, "volume").rename(columns={"volume": f"volume_{unit or 'units'}3"})


def _without_if_empty(table: pd.DataFrame, column: str) -> pd.DataFrame:
    return table.drop(columns=column) if len(table) and table[column].isna().all() else table

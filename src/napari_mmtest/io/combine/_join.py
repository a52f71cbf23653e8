"""Several data sets as the slices of one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest._core import keys
from napari_mmtest._core.data.images import image_entries
from napari_mmtest._core.data.matrix import Matrix
from napari_mmtest._core.data.tissue import spot_spacing
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent
from napari_mmtest.io.common._limits import check_memory
from napari_mmtest.io.common._matrices import hints_of, layers_of, make_anndata, stack_rows, subset
from napari_mmtest.io.common._options import known_unit
from napari_mmtest.io.common._plain import plain_frame, text_index, unique_names
from napari_mmtest.io.common._report import ReadReport, first_few
from napari_mmtest.io.interpret._counts import choose_matrix, matrices_of
from napari_mmtest.io.interpret._genes import gene_table
from napari_mmtest.io.interpret._groupings import named_slice_column, slice_categories, slice_values
from napari_mmtest.io.interpret._positions import choose_positions
from napari_mmtest.io.interpret._slices import SpotTable, guess_slice_column

if TYPE_CHECKING:
    from anndata import AnnData

PANELS = ("Xenium", "MERSCOPE", "CosMx")
#: A gene that a slice never saw has, typically, at most this many counts in the slices that did see it.
_RARE = 10


@dataclass(eq=False)
class LoadedData:
    """One data set, as read."""

    name: str
    format: str
    adata: "AnnData"


def combine(parts: list[LoadedData], report: ReadReport, progress: Progress) -> "AnnData":
    """Join the parts over all their genes, emptying them on the way to save memory."""
    tables, matrices, uncounted = [], [], []
    fields: dict[str, None] = {}
    for i, piece in enumerate(parts):
        progress(0.5 * i / len(parts), "Joining the slices")
        own = ReadReport()
        try:
            key, is_counts = choose_matrix(piece.adata, None, own, silent)
        except InputError as error:
            raise InputError(f"{piece.name}: {error}") from error
        uncounted += [] if is_counts else [piece.name]
        tables.append(gene_table(piece.adata, key, None, own)[0])
        layers = layers_of(piece.adata) if key != "raw" else {}
        matrices.append({**layers, "": matrices_of(piece.adata)[key]})
        fields |= dict.fromkeys(_fields_of(piece.adata, key))
        for note in own.notes:
            if not note.warning:
                report.note(note.text)
    if 0 < len(uncounted) < len(parts):
        report.warn(
            f"Unlike the other slices, {first_few(uncounted)} holds no raw counts. Their values are not comparable."
        )
    var, columns = _all_genes(tables)
    totals = np.concatenate(
        [
            np.asarray(found[""].sum(axis=0)).ravel()[~var[keys.IN_ALL_SLICES].to_numpy()[at]]
            for found, at in zip(matrices, columns, strict=True)
        ]
    )
    unseen = len(totals) and np.nanmedian(np.abs(totals)) <= _RARE and var[keys.IN_ALL_SLICES].any()
    uns: dict[str, Any] = {
        keys.SOURCE: {"genes": "all" if unseen and not any(p.format in PANELS for p in parts) else "shared"}
    }
    if all(hints_of(piece.adata).get("off_tissue") == "keep" for piece in parts):
        uns[keys.SOURCE]["off_tissue"] = "keep"
    frames = [plain_frame(piece.adata.obs) for piece in parts]
    obsm = _positions(parts, frames, uns, report)
    obs = _all_spots(parts, frames, uns)

    for piece in parts:
        piece.adata = None  # type: ignore[assignment]
    joined = {}
    for name in [name for name in matrices[0] if all(name in found for found in matrices)]:
        blocks = []
        for i, (found, at) in enumerate(zip(matrices, columns, strict=True)):
            progress(0.5 + 0.5 * i / len(parts), "Joining the slices")
            blocks.append(_widened(found.pop(name), at, len(var)))
        joined[name] = stack_rows(blocks, len(var))
    kept = {*(f"layers/{name}" for name in joined), *(f"obsm/{name}" for name in obsm)}
    if left_out := [name for name in fields if name not in kept]:
        report.note(
            f"Left out in joining the files, whose counts and shared fields are kept: {first_few(left_out, 8)}."
        )
    return make_anndata(joined.pop(""), obs, var, layers=joined, obsm=obsm, uns=uns)


def _fields_of(adata: "AnnData", counts: str) -> list[str]:
    """Name the arrays of an AnnData, other than its counts."""
    arrays = [f"{where}/{name}" for where in ("obsm", "obsp", "varm", "varp") for name in getattr(adata, where)]
    return [*(key for key in matrices_of(adata) if key != counts), *arrays]


def _all_genes(tables: list[pd.DataFrame]) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """Return the genes of all parts and the place of each part's among them. Ids are trusted over names."""
    gene_lists = [text_index(table.index) for table in tables]
    if all(keys.GENE_IDS in table and table[keys.GENE_IDS].is_unique for table in tables):
        ids = [text_index(table[keys.GENE_IDS]) for table in tables]
        # Ids of different kinds or versions would make strangers of genes that share their names.
        if all(
            found.isin(ids[0]).sum() >= key.isin(gene_lists[0]).sum() / 2
            for found, key in zip(ids, gene_lists, strict=True)
        ):
            gene_lists = ids
    listed = gene_lists[0].append(gene_lists[1:])
    first = ~listed.duplicated()
    shared = [name for name in tables[0] if all(name in table for table in tables) and not name.startswith("mm_")]
    var = pd.concat(
        [table[[name for name in shared if table[name].dtype.kind == "O"]].astype(object) for table in tables]
    )[first]
    columns = [listed[first].get_indexer(key) for key in gene_lists]
    var[keys.IN_ALL_SLICES] = np.bincount(np.concatenate(columns)) == len(tables)
    return var, columns


def _widened(matrix: Matrix, columns: np.ndarray, width: int) -> sparse.csr_matrix:
    matrix = subset(matrix, np.arange(matrix.shape[0]), np.arange(matrix.shape[1]), False, silent)
    check_memory("Joining the slices", 8 * matrix.nnz)
    indices = columns.astype(np.int32)[matrix.indices]
    wide = sparse.csr_matrix((matrix.data, indices, matrix.indptr), shape=(matrix.shape[0], width))
    return wide if wide.has_sorted_indices else wide.sorted_indices()


def _positions(
    parts: list[LoadedData], frames: list[pd.DataFrame], uns: dict[str, Any], report: ReadReport
) -> dict[str, Any]:
    """Return the arrays that all parts have, with the positions in "spatial" if the parts keep them differently."""
    obsm = {}
    for key, array in parts[0].adata.obsm.items():
        arrays = [piece.adata.obsm.get(key) for piece in parts]
        if key != keys.ALIGNED and all(isinstance(a, np.ndarray) and a.shape[1:] == array.shape[1:] for a in arrays):
            obsm[key] = np.concatenate(arrays)
    chosen = [choose_positions(piece.adata, obs, None, ReadReport()) for piece, obs in zip(parts, frames, strict=True)]
    units = [known_unit(piece.adata.uns.get(keys.UNIT)) for piece in parts]
    converted = set(units) == set(keys.MICRONS)
    if converted:
        chosen = [(place, found * keys.MICRONS[unit]) for (place, found), unit in zip(chosen, units, strict=True)]
        units = ["µm"]
        report.note("Positions in mm are converted to µm, the unit of the other slices.")
    place = chosen[0][0]
    if converted or any(other != place for other, _ in chosen) or (place.array and place.array not in obsm):
        width = min(positions.shape[1] for _, positions in chosen)
        obsm[keys.SPATIAL] = np.concatenate([positions[:, :width] for _, positions in chosen])
        if any(positions.shape[1] > width for _, positions in chosen):
            report.warn("Only some slices have a z, so it is not used. Set each slice's z if you know it.")
    else:
        uns[keys.SOURCE]["positions"] = place.label
    stated = sorted({unit for unit in units if unit})
    if len(stated) > 1:
        report.warn(f"The slices are in different units ({' and '.join(stated)}). Test them separately.")
    elif None not in units:
        uns[keys.UNIT] = units[0]
    else:
        _compare_scales([piece.name for piece in parts], [found for _, found in chosen], report)
    return obsm


def _compare_scales(names: list[str], positions: list[np.ndarray], report: ReadReport) -> None:
    """Warn where one slice's positions are, say, the array's grid and another's are pixels."""
    spacings, sizes = {}, {}
    for name, found in zip(names, positions, strict=True):
        found = found[np.isfinite(found[:, :2]).all(axis=1), :2]
        if len(found) >= 20:
            spacings[name] = spot_spacing(found, np.zeros(len(found), np.int32))
            sizes[name] = found.std(axis=0).sum()
    if not spacings:
        return
    close, far = min(spacings, key=spacings.__getitem__), max(spacings, key=spacings.__getitem__)
    if spacings[far] > 3 * spacings[close] and sizes[far] > 3 * sizes[close]:
        report.warn(
            f"Neighbouring spots are {spacings[close]:.3g} apart in {close} but {spacings[far]:.3g} in {far}, so their "
            "positions may be in different units. If so, test the slices separately."
        )


def _all_spots(parts: list[LoadedData], frames: list[pd.DataFrame], uns: dict[str, Any]) -> pd.DataFrame:
    """Return the spots with their slices, and put each slice's images in `uns`."""
    inner = []
    for piece, obs in zip(parts, frames, strict=True):
        positions = choose_positions(piece.adata, obs, None, ReadReport())[1]
        positions = positions if np.isfinite(positions[:, 2:]).any() else positions[:, :2]
        spots = SpotTable(obs, piece.adata.uns, positions)
        # Any other grouping is left to the joined data, where the user is told of it and can choose otherwise.
        column = named_slice_column(obs, piece.adata.uns)
        taken = len(spots.rows) and column in guess_slice_column(spots, ReadReport()).split("+")
        values = slice_values(obs, column if taken else "", positions)
        found = None if values is None else slice_categories(values)
        inner.append(found if found is not None and len(found.categories) > 1 else None)
    listed = [
        name
        for piece, found in zip(parts, inner, strict=True)
        for name in ([piece.name] if found is None else found.categories)
    ]
    if all(found is None for found in inner):
        uns[keys.SOURCE]["slices"] = "files"
    order: list[str] = []
    images: dict[str, Any] = {}
    for piece, obs, found in zip(parts, frames, inner, strict=True):
        if found is None:
            single = obs[keys.SLICE].iloc[:1] if keys.SLICE in obs else [piece.name]
            names = {str(next(iter(single), piece.name)): piece.name}
        else:
            names = {
                name: name if len(set(listed)) == len(listed) else f"{piece.name}_{name}" for name in found.categories
            }
        entries: Mapping[str, Any] = image_entries(piece.adata.uns, tuple(names))
        images |= {names[name]: entry for name, entry in entries.items()}
        if keys.SLICE in obs:
            obs["original_slice"] = obs[keys.SLICE].astype(str)
        obs[keys.SLICE] = piece.name if found is None else np.array(list(names.values()), object)[found.codes]
        order += names.values()
    if images:
        uns[keys.IMAGES] = images
    obs = pd.concat(frames)
    for name in obs:
        if all(isinstance(frame[name].dtype, pd.CategoricalDtype) for frame in frames if name in frame):
            obs[name] = obs[name].astype("category")
    obs[keys.SLICE] = pd.Categorical.from_codes(text_index(order).get_indexer(obs[keys.SLICE]), text_index(order))
    if not obs.index.is_unique:
        obs.index = unique_names(f"{piece}_{name}" for piece, name in zip(obs[keys.SLICE], obs.index, strict=True))
    return plain_frame(obs)

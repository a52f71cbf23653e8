"""Seurat objects of versions 3 to 5: one assay's counts, the metadata, reductions, and positions from the images."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.words import counted
from napari_mmtest.io.common._limits import check_memory, check_shape
from napari_mmtest.io.common._matrices import make_anndata, stack_rows
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import numbers, text_index
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.formats._visium import pixel_size
from napari_mmtest.io.formats.r._values import RValue, choose_assay, embedding_key

_VISIUM_COLUMNS = {"tissue": "in_tissue", "row": "array_row", "col": "array_col", "imagecol": "x", "imagerow": "y"}
#: The assays that Seurat's loaders name after instruments which measure in µm.
_IN_MICRONS = ("Xenium", "Vizgen")
#: Space Ranger's small picture has about 600 pixels a side and its large one 2,000 or more.
_LARGEST_LOWRES = 1200


def is_seurat(value: RValue) -> bool:
    return bool(value.slot("assays") and value.slot("meta.data"))


def read_seurat(seurat: RValue, name: str, options: ReadOptions, report: ReadReport) -> AnnData:
    assays, images = seurat.slot("assays").named(), seurat.slot("images").named()
    chosen = _choose_assay(seurat, name, options, report)
    matrix, spots, var = _read_assay(assays[chosen], name, report)
    obs = seurat.slot("meta.data").frame().reindex(spots)
    identities = seurat.slot("active.ident")
    if len(identities.slot("levels").array()) > 1 and "ident" not in obs:
        ident = pd.Series(identities.column(), text_index(identities.slot("names").array())).reindex(spots)
        if not any(ident.astype(str).equals(obs[column].astype(str)) for column in obs.select_dtypes(exclude="number")):
            obs["ident"] = ident
    adata = make_anndata(matrix, obs, var, uns={keys.SOURCE: {"format": "Seurat"}})
    for key, reduction in seurat.slot("reductions").named().items():
        embedding = reduction.slot("cell.embeddings")
        if (rows := embedding.names_along(0).get_indexer(spots)).min(initial=0) >= 0:
            adata.obsm[embedding_key(key)] = embedding.shaped()[rows]
    _add_positions(adata, images)
    if chosen in _IN_MICRONS and images:
        adata.uns[keys.UNIT] = "µm"
    return adata


def _layers(assay: RValue, kind: str) -> dict[str, RValue]:
    """Return the matrices of "counts" or "data" that hold something. Seurat 5 may split them, as "counts.1"."""
    layers = assay.slot("layers").named() or {kind: assay.slot(kind)}
    found = {
        key: layer for key, layer in layers.items() if key.split(".")[0] == kind and layer and 0 not in layer.shape
    }
    return {kind: found[kind]} if kind in found else found


def _choose_assay(seurat: RValue, name: str, options: ReadOptions, report: ReadReport) -> str:
    """Prefer the measured counts. After an analysis, the active assay usually holds corrected or derived values."""
    assays, active = seurat.slot("assays").named(), seurat.slot("active.assay").text()
    placed = {image.slot("assay").text() for image in seurat.slot("images").elements()}

    def rank(key: str) -> tuple[bool, ...]:
        corrected = "SCTAssay" in assays[key].classes or key.upper().startswith("SCT")
        return not _layers(assays[key], "counts"), corrected, key not in placed, key != active or key not in placed

    usable = sorted((key for key in assays if _layers(assays[key], "counts") or _layers(assays[key], "data")), key=rank)
    chosen = choose_assay(name, usable, options.table)
    report.settle("table", chosen, "Assay", {key: key for key in usable})
    if len(assays) > 1:
        report.note(f"Of the assays in {name}, “{chosen}” is read.")
    return chosen


def _read_assay(assay: RValue, name: str, report: ReadReport) -> tuple[sparse.csr_matrix, pd.Index, pd.DataFrame]:
    """Return the matrix, its spots' names and the table of its genes."""
    layers = _layers(assay, "counts") or _layers(assay, "data")
    if not assay.slot("layers"):
        (layer,) = layers.values()
        matrix = layer.spots_by_genes(name)
        return matrix, layer.names_along(1), assay.slot("meta.features").frame().reindex(layer.names_along(0))

    check_memory(name, (3 if len(layers) > 1 else 0) * sum(layer.slot("x").size for layer in layers.values()))
    matrices = [layer.spots_by_genes(name) for layer in layers.values()]
    spots, has_spot = _members(assay.slot("cells"), list(layers))
    genes, has_gene = _members(assay.slot("features"), list(layers))
    check_shape(name, len(spots), len(genes))
    if [matrix.shape for matrix in matrices] != list(zip(has_spot.sum(axis=0), has_gene.sum(axis=0), strict=True)):
        raise InputError(f"The layers of {name} do not fit its lists of cells and genes. In R, run JoinLayers on it.")
    if np.triu((has_spot.T @ has_spot) & (has_gene.T @ has_gene), 1).any():
        raise InputError(f"The layers {', '.join(layers)} of {name} overlap. In R, keep the one with the raw counts.")
    var = assay.slot("meta.data").frame()
    var = var.set_axis(genes) if len(var) == len(genes) else pd.DataFrame(index=genes)
    used_spots, used_genes = has_spot.any(axis=1), has_gene.any(axis=1)
    has_spot, has_gene = has_spot[used_spots], has_gene[used_genes]
    if lacking := int((~(np.unique(has_spot, axis=0) @ has_gene.T)).any(axis=0).sum()):
        report.warn(
            f"Some layers of {name} lack {counted(lacking, 'gene')}, counted as zero there, as JoinLayers does. "
            "Such a gene can seem to vary between slices."
        )
    return _join(matrices, has_spot, has_gene), spots[used_spots], var[used_genes]


def _members(logmap: RValue, layers: list[str]) -> tuple[pd.Index, np.ndarray]:
    """Return all of an assay's cells or genes, and which of them each layer has, as (names, layers) booleans."""
    columns = [logmap.names_along(1).get_loc(layer) for layer in layers]
    return logmap.names_along(0), logmap.shaped()[:, columns] == 1


def _join(matrices: list[sparse.csr_matrix], has_spot: np.ndarray, has_gene: np.ndarray) -> sparse.csr_matrix:
    """Put each layer's rows and columns in their places in one matrix. `matrices` is emptied."""
    if len(matrices) == 1:
        return matrices.pop()
    for i, matrix in enumerate(matrices):
        columns = np.flatnonzero(has_gene[:, i]).astype(np.int32)[matrix.indices]
        matrices[i] = sparse.csr_matrix((matrix.data, columns, matrix.indptr), (matrix.shape[0], len(has_gene)))
    del matrix, columns
    stacked, rows = stack_rows(matrices, len(has_gene)), np.nonzero(has_spot.T)[1]
    if np.array_equal(rows, np.arange(len(has_spot))):
        return stacked
    placing = sparse.csr_matrix((np.ones(len(rows), np.int8), (rows, np.arange(len(rows)))))
    return placing @ stacked


def _coordinates(image: RValue) -> pd.DataFrame:
    """Return x, y and any other columns of an image's spots, by name."""
    if not (boundaries := image.slot("boundaries").elements()):
        table = image.slot("coordinates").frame().rename(columns=_VISIUM_COLUMNS)
        if not {"x", "y"} <= {*table}:
            table = table.rename(columns=dict(zip(table.columns, "xy", strict=False)))
        known = [column for column in (*_VISIUM_COLUMNS.values(), "z") if column in table]
        return pd.DataFrame({column: numbers(table[column]) for column in known}, index=table.index)
    if centroids := next((boundary for boundary in boundaries if boundary.slot("coords")), None):
        places, cells = centroids.slot("coords").shaped()[:, :2], centroids.slot("cells").array()
    else:
        outlines = boundaries[0].slot("polygons")
        places, cells = outlines.array().reshape(-1, 2), outlines.slot("names").array()
    # Until Seurat 5.4, Visium's x was the picture's row.
    swapped = "VisiumV2" in image.classes and image.slot("coords_x_orientation").text() != "horizontal"
    return pd.DataFrame(places, index=text_index(cells), columns=["y", "x"] if swapped else ["x", "y"])


def _add_positions(adata: AnnData, images: dict[str, RValue]) -> None:
    """Make each image a slice. One that shows only spots of a larger image is a cropped view of it."""
    tables = {key: _coordinates(image) for key, image in images.items()}
    free, slices = adata.obs_names, {}
    for key in sorted(tables, key=lambda key: -len(tables[key])):
        table = tables[key][tables[key].index.isin(free) & ~tables[key].index.duplicated()]
        if len(table) and {"x", "y"} <= {*table}:
            slices[key], free = table, free.difference(table.index, sort=False)
    if not slices:
        return
    slices = {key: slices[key] for key in images if key in slices}
    table = pd.concat(part.assign(image=key) for key, part in slices.items()).reindex(adata.obs_names)
    has_depth = all("z" in part for part in slices.values())
    adata.obsm[keys.SPATIAL] = table[["x", "y", "z"] if has_depth else ["x", "y"]].to_numpy(float)
    for column in ("in_tissue", "array_row", "array_col"):
        if column not in adata.obs and all(column in part for part in slices.values()):
            adata.obs[column] = pd.to_numeric(table[column], downcast="integer")
    if len(slices) > 1:
        adata.obs = adata.obs.rename(columns={keys.SLICE: f"{keys.SLICE}_in_file"})
        adata.obs[keys.SLICE] = pd.Categorical(table["image"], categories=list(slices))
    if pictures := {key: _picture(images[key], part) for key, part in slices.items() if images[key].slot("image")}:
        adata.uns[keys.IMAGES], adata.uns[keys.UNIT] = pictures, "px"


def _picture(image: RValue, table: pd.DataFrame) -> dict[str, Any]:
    """Return a Visium image in scanpy's layout. Seurat does not record which of Space Ranger's pictures it holds."""
    stated = image.slot("scale.factors").named()
    factors = {key: float(values[0]) for key, value in stated.items() if len(values := value.array())}
    scales = {f"tissue_{key}_scalef": factors[key] for key in ("lowres", "hires") if key in factors}
    if factors.get("spot", 0) > max(scales.values(), default=0):  # Seurat 4 put the hires factor here.
        scales["spot_diameter_fullres"] = factors["spot"]
    if microns := pixel_size(table.rename(columns={"x": "pxl_col_in_fullres", "y": "pxl_row_in_fullres"})):
        scales["microns_per_pixel"] = microns
    pixels = image.slot("image")
    if len(pixels.shape) not in (2, 3) or 0 in pixels.shape:
        return {"images": {}, "scalefactors": scales}
    reach = table[["y", "x"]].max().to_numpy() * factors.get("hires", np.inf)
    is_large = max(pixels.shape) > _LARGEST_LOWRES and (reach <= 1.05 * np.array(pixels.shape[:2])).all()
    values = np.nan_to_num(pixels.shaped())
    values = np.ascontiguousarray((values * (255 if values.max() <= 1 else 1)).clip(0, 255).round().astype(np.uint8))
    return {"images": {"hires" if is_large else "lowres": values}, "scalefactors": scales}

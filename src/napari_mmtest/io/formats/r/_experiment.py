"""Bioconductor's SpatialExperiment, and the SingleCellExperiment that it extends."""

import re
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from napari_mmtest._core import keys
from napari_mmtest.io.common._matrices import make_anndata
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import text_index
from napari_mmtest.io.common._report import ReadReport, first_few
from napari_mmtest.io.formats._visium import pixel_size
from napari_mmtest.io.formats.r._values import RValue, choose_assay, embedding_key

_VISIUM_AXES = ["pxl_col_in_fullres", "pxl_row_in_fullres"]
#: R keeps a string for each pixel, so a larger picture is used only where there is no other.
_MAX_PIXELS = 5_000_000
_HEX_COLOR = re.compile(r"#[0-9A-Fa-f]{6}")


def is_experiment(value: RValue) -> bool:
    return bool(value.slot("assays") and value.slot("colData"))


def read_experiment(experiment: RValue, name: str, options: ReadOptions, report: ReadReport) -> AnnData:
    holder = experiment.slot("assays")
    fields = holder.slot(".xData")  # Before Bioconductor 3.10 the assays were kept in an environment.
    assays = (holder.slot("data") or fields[".->data"] or fields["data"]).named()
    chosen = choose_assay(name, sorted(assays, key=lambda key: key != "counts"), options.table)
    report.settle("table", chosen, "Assay", {key: key for key in assays})
    if len(assays) > 1:
        report.note(f"Of the assays in {name}, “{chosen}” is read.")
    matrix = assays[chosen].spots_by_genes(name)

    internal, obs = experiment.slot("int_colData"), experiment.slot("colData").frame()
    for column, values in (internal["spatialData"] or experiment.slot("spatialData")).frame().items():
        if column not in obs:
            obs[column] = values.array
    coordinates = internal["spatialCoords"]
    source = {"format": "SpatialExperiment" if coordinates else "SingleCellExperiment"}
    adata = make_anndata(matrix, obs, _genes(experiment, matrix.shape[1]), uns={keys.SOURCE: source})
    for key, embedding in internal["reducedDims"].named().items():
        if len(embedding.shape) == 2 and embedding.array().dtype.kind in "if":
            adata.obsm[embedding_key(key)] = embedding.shaped()
    if len(coordinates.shape) == 2 and coordinates.shape[1] >= 2:
        positions, axes = np.asarray(coordinates.column(), float), list(coordinates.names_along(1))
        order = [axes.index(axis) for axis in _VISIUM_AXES] if {*_VISIUM_AXES} <= {*axes} else slice(3)
        adata.obsm[keys.SPATIAL] = positions.reshape(coordinates.shape, order="F")[:, order]
        if "sample_id" in obs and obs["sample_id"].nunique() > 1:
            adata.obs = adata.obs.rename(columns={keys.SLICE: f"{keys.SLICE}_in_file"})
            adata.obs[keys.SLICE] = pd.Categorical(obs["sample_id"], categories=obs["sample_id"].dropna().unique())
        _add_images(adata, experiment.slot("int_metadata")["imgData"], name, report)
    return adata


def _genes(experiment: RValue, count: int) -> pd.DataFrame:
    ranges = experiment.slot("rowRanges")
    names = experiment.slot("NAMES") or ranges.slot("ranges", "NAMES") or ranges.slot("partitioning", "NAMES")
    index = text_index(names.array() if names else np.arange(1, count + 1))
    table = (ranges or experiment).slot("elementMetadata").frame()
    return table.set_axis(index) if len(table) == count else pd.DataFrame(index=index)


def _add_images(adata: AnnData, table: RValue, name: str, report: ReadReport) -> None:
    """Add each sample's sharpest picture. A picture that is only a path or an address is not followed."""
    rows = table.frame()
    if not len(rows) or "sample_id" not in adata.obs:
        return
    rasters = [image.slot("image") for image in table["data"].elements()]
    pixels = np.array([np.prod(raster.shape) if "raster" in raster.classes else 0 for raster in rasters])
    entries: dict[str, Any] = {}
    absent = []
    for sample, images in rows.reset_index(drop=True).groupby("sample_id", sort=False, observed=True):
        members = (adata.obs["sample_id"] == sample).to_numpy()
        if not members.any():
            continue
        entry = entries[str(sample)] = {"images": {}, "scalefactors": {}}
        spots = adata.obs[members].assign(**dict(zip(_VISIUM_AXES, adata.obsm[keys.SPATIAL][members].T, strict=False)))
        if microns := pixel_size(spots):
            entry["scalefactors"]["microns_per_pixel"] = microns
        if held := [i for i in images.index if pixels[i]]:
            best = max(held, key=lambda i: pixels[i] if pixels[i] <= _MAX_PIXELS else -pixels[i])
            kind = "hires" if images["image_id"][best] == "hires" else "lowres"
            entry["images"][kind] = _raster(rasters[best])
            entry["scalefactors"][f"tissue_{kind}_scalef"] = float(images["scaleFactor"][best])
        else:
            absent.append(sample)
    adata.uns[keys.IMAGES], adata.uns[keys.UNIT] = entries, "px"
    if absent:
        report.note(
            f"{name} only points to the picture of {first_few(absent)}. To see it, load it into the object in R first."
        )


def _raster(raster: RValue) -> np.ndarray:
    """Return R's raster, which unlike its matrices is stored row by row, as RGB."""
    codes, colors = pd.factorize(raster.array(), use_na_sentinel=False)
    digits = "".join(color[1:7] if _HEX_COLOR.match(str(color)) else "ffffff" for color in colors)
    return np.frombuffer(bytes.fromhex(digits), np.uint8).reshape(-1, 3)[codes].reshape(*raster.shape, 3)

"""A table of a SpatialData store, placed by the shapes, labels or points that it describes."""

from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import text_index
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.formats._anndata import open_zarr, read_zarr_group
from napari_mmtest.io.formats._ngff import colour_images, image_entry, transformed
from napari_mmtest.io.tables._match import match_names

if TYPE_CHECKING:
    from anndata import AnnData


def read(path: Path, options: ReadOptions, report: ReadReport, progress: Progress) -> "AnnData":
    root = open_zarr(path)
    folder = next((key for key in ("tables", "table") if key in root), None)
    names = sorted(root[folder].group_keys()) if folder else []
    if not names:
        raise InputError(f"{path.name} holds no table of counts. Add one with SpatialData, or open another store.")
    name = options.table or next((usual for usual in ("table", "square_008um") if usual in names), names[0])
    if name not in names:
        raise InputError(f"{path.name} has no table {name!r}. Choose one of {', '.join(names)}.")
    report.settle("table", name, "Table", {name: name for name in names})
    if len(names) > 1:
        report.note(f"Of the {len(names)} tables in {path.name}, “{name}” is used.")
    adata = read_zarr_group(root[folder][name], path.name, options, report, subprogress(progress, 0, 0.7))
    link = adata.uns.get("spatialdata_attrs", {})
    if link.get("region_key") not in adata.obs or link.get("instance_key") not in adata.obs:
        return adata
    regions = adata.obs[link["region_key"]].astype(str).to_numpy()
    if keys.SLICE not in adata.obs and len(set(regions)) > 1:
        adata.obs[keys.SLICE] = pd.Categorical(regions)
    instances = text_index(adata.obs[link["instance_key"]])
    centres_of = cache(partial(_centres, root, path, progress=subprogress(progress, 0.7, 1)))
    if keys.SPATIAL not in adata.obsm:
        positions = np.full((adata.n_obs, 3), np.nan)
        for region in set(regions):
            centres, moves = centres_of(region)
            if moves:
                centres = transformed(centres, min(moves, key=lambda move: _target_rank(move["output"]["name"])))
            centres = centres[[axis for axis in "xyz" if axis in centres]]
            at = np.flatnonzero(regions == region)
            rows = match_names(instances[at], text_index(centres.index))
            positions[at[rows >= 0], : centres.shape[1]] = centres.to_numpy()[rows[rows >= 0]]
        adata.obsm[keys.SPATIAL] = positions if np.isfinite(positions[:, 2]).any() else positions[:, :2]
        report.note("Positions are the centres of the shapes, labels or points that the table describes.")
    if keys.IMAGES not in adata.uns and (pictures := colour_images(root)):
        entries = {}
        for region in (region for region in dict.fromkeys(regions) if f"shapes/{region}" in root):
            centres, moves = centres_of(region)
            at = np.flatnonzero(regions == region)[:5000]
            centres = centres.reset_index(drop=True).reindex(match_names(instances[at], text_index(centres.index)))
            if entry := image_entry(pictures, centres, moves, np.asarray(adata.obsm[keys.SPATIAL])[at, :2]):
                entries[region] = entry
        if entries:
            adata.uns[keys.IMAGES] = entries
        else:
            report.note(f"The images of {path.name} are not shown: they are not simply scaled to the spots' positions.")
    return adata


def _centres(root: Any, path: Path, region: str, progress: Progress) -> tuple[pd.DataFrame, list[Any]]:
    """Return x, y and perhaps z by instance, and their transformations to the store's coordinate systems."""
    kind = next((kind for kind in ("shapes", "labels", "points") if f"{kind}/{region}" in root), None)
    if kind is None:
        raise InputError(
            f"The table of {path.name} describes “{region}”, which is missing. Copy the whole store again."
        )
    element = root[kind][region]
    attrs = dict(element.attrs)
    if kind == "labels":
        attrs = attrs.get("ome", attrs)["multiscales"][0]
        axes = [axis["name"] for axis in attrs["axes"]]
        centres = _label_centres(element[attrs["datasets"][0]["path"]], axes, progress)
    elif kind == "points":
        centres = pd.read_parquet(path / kind / region / "points.parquet")
    elif "coords" in element:
        centres = _ragged_centres(element)
    else:
        outlines = pd.read_parquet(path / kind / region / "shapes.parquet", columns=["geometry"])["geometry"]
        centres = pd.DataFrame(_outline_centres(outlines.to_numpy(), progress), outlines.index, ["x", "y"])
    axes = [axis for axis in "xyz" if axis in centres]
    return centres[axes].astype(float), attrs.get("coordinateTransformations", [])


def _target_rank(system: str) -> tuple[bool, bool, bool]:
    return system != "aligned", system != "global", "downscaled" in system


def _ragged_centres(element: Any) -> pd.DataFrame:
    """The first version of the format stored the corners of all shapes in one array."""
    corners = element["coords"][:][:, :2]
    edges = np.arange(len(element["Index"][:]) + 1)
    for key in sorted((key for key in element if key.startswith("offset")), reverse=True):
        edges = element[key][:][edges]
    centres = np.add.reduceat(corners, edges[:-1]) / np.diff(edges)[:, None]
    return pd.DataFrame(centres, index=element["Index"][:], columns=["x", "y"])


def _label_centres(mask: Any, axes: list[str], progress: Progress) -> pd.DataFrame:
    tile = [1] * (mask.ndim - 2) + [2048, 2048]
    grid = [-(-size // step) for size, step in zip(mask.shape, tile, strict=True)]
    sums = []
    for i, index in enumerate(np.ndindex(*grid)):
        progress(i / np.prod(grid), "Finding the cells' centres")
        corner = np.multiply(index, tile)
        block = mask[tuple(slice(int(low), int(low) + step) for low, step in zip(corner, tile, strict=True))]
        at = np.nonzero(block)
        # A pixel's centre is half a pixel from its corner.
        pixels = pd.DataFrame({axis: at[k] + corner[k] + 0.5 for k, axis in enumerate(axes)}).assign(pixels=1)
        sums.append(pixels.groupby(block[at].astype(np.int64)).sum())
    total = pd.concat(sums).groupby(level=0).sum()
    return total[axes].div(total["pixels"], axis=0)


def _outline_centres(outlines: np.ndarray, progress: Progress) -> np.ndarray:
    """Return the centres of area of shapes in well-known binary, as GeoParquet stores them. Empty ones give NaN."""
    import shapely

    centres = np.empty((len(outlines), 2))
    for start in range(0, len(outlines), 20_000):
        progress(start / len(outlines), "Finding the cells' centres")
        points = shapely.centroid(shapely.from_wkb(outlines[start : start + 20_000]))
        centres[start : start + 20_000] = shapely.bounds(points)[:, :2]
    return centres

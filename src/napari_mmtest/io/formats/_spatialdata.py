"""The tables of a SpatialData store, placed by the shapes, labels or points that they describe."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.data.images import image_entries
from napari_mmtest._core.data.tissue import natural_order
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.io.common._errors import expect_layout
from napari_mmtest.io.common._matrices import add_hints
from napari_mmtest.io.common._names import name_tokens, normalized
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import text_index, texts
from napari_mmtest.io.common._report import ReadReport, first_few
from napari_mmtest.io.formats._anndata import open_zarr, read_zarr_group
from napari_mmtest.io.formats._ngff import (
    StoreImage,
    Systems,
    image_entry,
    plane_affine,
    pyramid_of,
    store_images,
    systems_of,
    transformed,
)
from napari_mmtest.io.tables._match import match_names

if TYPE_CHECKING:
    from anndata import AnnData

_REGISTERED = re.compile(r"align|regist|ccf|atlas", re.IGNORECASE)
#: In a table's name, says which of several ways of dividing one tissue into spots it has.
_RESOLUTION = re.compile(r"\d+um|bin_?\d+|nucle|cell", re.IGNORECASE)
_ALL_TABLES = ""


@dataclass(frozen=True, eq=False)
class _Region:
    """The shapes, labels or points that some rows of a table describe."""

    name: str
    kind: str
    group: Any
    folder: Path
    systems: Systems


def read(path: Path, options: ReadOptions, report: ReadReport, progress: Progress) -> "AnnData | dict[str, AnnData]":
    root = open_zarr(path)
    groups = _choose_tables(root, path, options, report)
    if len(groups) > 1 and options.on_disk:
        report.warn("Only a single table can stay on disk, so these are loaded into memory.")
    options = options if len(groups) == 1 else replace(options, on_disk=False)
    tables = {
        name: read_zarr_group(
            group, path.name, options, report, subprogress(progress, 0.7 * i / len(groups), 0.7 * (i + 1) / len(groups))
        )
        for i, (name, group) in enumerate(groups.items())
    }
    described = {name: _regions_described(adata) for name, adata in tables.items()}
    with expect_layout(path):
        regions = {name: _region(root, path, name) for column in described.values() for name in pd.unique(column)}
        images = store_images(root)
    found = {name: region for name, region in regions.items() if region is not None}
    progress = subprogress(progress, 0.7, 1)
    for name, adata in tables.items():
        column = described[name]
        if len(set(column)) > 1 and keys.SLICE not in adata.obs and not _are_fields(adata, column):
            adata.obs[keys.SLICE] = pd.Categorical(column)
            add_hints(adata, slices="files")
        if (lost := set(column) - set(found)) and keys.SPATIAL not in adata.obsm:
            raise InputError(
                f"The table of {path.name} describes “{min(lost)}”, which is missing. Copy the whole store again."
            )
        if len(column) and not lost and _place(adata, column, found, report, progress) and images:
            _add_images(adata, column, found, images, progress)
            if not _has_images(adata):
                report.note(f"The images of {path.name} are not shown: none is known to lie under the spots.")
    if len(tables) == 1:
        return next(iter(tables.values()))
    return {described[name][0] if len(set(described[name])) == 1 else name: adata for name, adata in tables.items()}


def _choose_tables(root: Any, path: Path, options: ReadOptions, report: ReadReport) -> dict[str, Any]:
    """Return one table, or those of all the samples that were concatenated into the store."""
    folder = next((key for key in ("tables", "table") if key in root), None)
    groups = dict(sorted(root[folder].groups())) if folder else {}
    if not groups:
        raise InputError(f"{path.name} holds no table of counts. Add one with SpatialData, or open another store.")
    if options.table and options.table not in groups:
        raise InputError(f"{path.name} has no table {options.table!r}. Choose one of {', '.join(groups)}.")
    first = min(groups, key=lambda name: (name != "table", not name.startswith(("table", "square_008um"))))
    samples = _tables_like(first, groups)
    name = options.table or (_ALL_TABLES if len(samples) > 1 else first)
    together = {_ALL_TABLES: f"{first_few(samples, 2)}, as slices"} if len(samples) > 1 else {}
    report.settle("table", name, "Table", together | {name: name for name in groups})
    used = [name] if name else samples
    if len(groups) > 1:
        report.note(f"Of the {len(groups)} tables in {path.name}, these are used: {first_few(used, 5)}.")
    return {name: groups[name] for name in natural_order(used)}


def _tables_like(first: str, groups: Mapping[str, Any]) -> list[str]:
    """Return the tables that have the genes and the kind of spot of the first, each for regions of its own."""
    from anndata.io import read_elem

    def regions_of(name: str) -> set[str]:
        key = "uns/spatialdata_attrs/region"
        return set(np.atleast_1d(read_elem(groups[name][key])).tolist()) if key in groups[name] else set()

    found, taken = [first], regions_of(first) if len(groups) > 1 else set()
    genes = read_elem(groups[first]["var"]).index if taken else None
    for name in groups if taken else ():
        alike = _RESOLUTION.findall(name.partition("-")[0]) == _RESOLUTION.findall(first.partition("-")[0])
        own = regions_of(name)
        if alike and own and taken.isdisjoint(own) and read_elem(groups[name]["var"]).index.isin(genes).mean() > 0.5:
            found.append(name)
            taken |= own
    return found


def _regions_described(adata: "AnnData") -> np.ndarray:
    """Return each row's region, or nothing if the table describes none."""
    link = adata.uns.get("spatialdata_attrs", {})
    linked = link.get("region_key") in adata.obs and link.get("instance_key") in adata.obs
    return texts(adata.obs[link["region_key"]] if linked else [])


def _are_fields(adata: "AnnData", regions: np.ndarray) -> bool:
    """Tell whether the regions are the fields of view of one slide, as for CosMx."""
    fields = next((adata.obs[name] for name in adata.obs if normalized(name) == "fov"), None)
    return fields is not None and fields.nunique() == len(set(regions)) and fields.groupby(regions).nunique().max() == 1


def _region(root: Any, path: Path, name: str) -> _Region | None:
    kind = next((kind for kind in ("shapes", "labels", "points") if f"{kind}/{name}" in root), None)
    if kind is None:
        return None
    group = root[kind][name]
    return _Region(
        name, kind, group, path / kind / name, systems_of(pyramid_of(group) if kind == "labels" else group.attrs)
    )


def _system_of(region: _Region, regions: Mapping[str, _Region]) -> str | None:
    """Choose the coordinate system in which a region lies best beside or on the others."""

    def rank(system: str) -> tuple[bool, ...]:
        shared = len(regions) > 1 and all(system in other.systems for other in regions.values())
        moves = shared and any(other.systems[system]["type"] != "identity" for other in regions.values())
        return "downscaled" in system, not _REGISTERED.search(system), not moves, not shared, system != "global"

    return min(sorted(region.systems), key=rank, default=None)


def _place(
    adata: "AnnData", column: np.ndarray, regions: Mapping[str, _Region], report: ReadReport, progress: Progress
) -> bool:
    """Put the positions in the chosen coordinate systems in ``obsm["spatial"]``, and tell whether that succeeded."""
    systems = {name: _system_of(regions[name], regions) for name in pd.unique(column)}
    stored = np.asarray(adata.obsm[keys.SPATIAL], np.float64) if keys.SPATIAL in adata.obsm else None
    common = next(iter(systems.values())) if len(set(systems.values())) == 1 else None
    only = regions[column[0]] if len(regions) == 1 and common else None
    if stored is not None and only and only.kind == "labels" and only.systems[str(common)]["type"] == "identity":
        return True  # Going through a whole mask would only find the same centres.
    if common in adata.obsm and adata.obsm[common].shape[1:] in ((2,), (3,)):
        positions = np.asarray(adata.obsm[common], np.float64)
    else:
        positions = np.full((adata.n_obs, 3), np.nan)
        instances = text_index(adata.obs[adata.uns["spatialdata_attrs"]["instance_key"]])
        for name, system in systems.items():
            centres = _centres(regions[name], progress)
            centres = centres if system is None else transformed(centres, regions[name].systems[system])
            centres, at = centres[[axis for axis in "xyz" if axis in centres]], np.flatnonzero(column == name)
            rows = match_names(instances[at], text_index(centres.index))
            positions[at[rows >= 0], : centres.shape[1]] = centres.to_numpy()[rows[rows >= 0]]
        positions = positions if np.isfinite(positions[:, 2]).any() else positions[:, :2]
    if stored is None:
        report.note("Positions are the centres of the shapes, labels or points that the table describes.")
    elif np.isfinite(positions[:, 0]).mean() < 0.9:
        return False
    elif _agree(positions, stored):
        return True
    else:
        positions = np.column_stack([positions, stored[:, positions.shape[1] : 3]])
        adata.obsm["original_spatial"] = stored
        for key in (keys.IMAGES, keys.UNIT):  # Both were about the table's own positions.
            adata.uns.pop(key, None)
        where = f"the coordinate system “{common}”" if common else "each region's coordinate system"
        report.note(f"Positions are in {where}. The table's own are kept as original_spatial.")
    adata.obsm[keys.SPATIAL] = positions
    return True


def _agree(positions: np.ndarray, stored: np.ndarray) -> bool:
    return bool(
        np.nanpercentile(np.abs(positions[:, :2] - stored[:, :2]), 99) <= 1e-3 * np.nanstd(stored[:, :2], axis=0).max()
    )


def _add_images(
    adata: "AnnData", column: np.ndarray, regions: Mapping[str, _Region], images: list[StoreImage], progress: Progress
) -> None:
    """Give each region, or the whole slide if they are its fields of view, the picture under its spots."""
    if _has_images(adata):
        return
    positions = np.asarray(adata.obsm[keys.SPATIAL], np.float64)[:, :2]
    names = list(pd.unique(column))
    one_slide = _are_fields(adata, column) and len({_system_of(regions[name], regions) for name in names}) == 1
    entries = {}
    for group in [names] if one_slide else [[name] for name in names]:
        xy = positions[np.isin(column, group) & np.isfinite(positions).all(axis=1)]
        placed: dict[StoreImage, np.ndarray] = {}
        for name in group:
            placed |= _images_for(regions[name], regions, images, xy[:: 1 + len(xy) // 5000], one_slide)
        if entry := image_entry(placed, xy, progress):
            entries[group[0] if len(group) == 1 else "slide"] = entry
    if entries:
        earlier = image_entries(adata.uns, tuple(entries))
        for name, entry in entries.items():
            entry["scalefactors"] = {**earlier.get(name, {}).get("scalefactors", {}), **entry["scalefactors"]}
        adata.uns[keys.IMAGES] = {name: {**earlier.get(name, {}), **entry} for name, entry in entries.items()}


def _has_images(adata: "AnnData") -> bool:
    entries = adata.uns.get(keys.IMAGES)
    return isinstance(entries, Mapping) and any(isinstance(e, Mapping) and e.get("images") for e in entries.values())


def _images_for(
    region: _Region, regions: Mapping[str, _Region], images: list[StoreImage], xy: np.ndarray, one_slide: bool
) -> dict[StoreImage, np.ndarray]:
    """Return a region's images, each with the matrix from its pixels to the spots' positions."""
    target = _system_of(region, regions)
    others = {system for other in regions.values() if other is not region for system in other.systems}
    placed = {}
    for image in images:
        # A system that no other region has says whose image it is. One that the region lacks says whose it is not.
        links = sorted(set(image.systems) & set(region.systems), key=lambda system: (system != target, system))
        if target is None or not links or (set(links) <= others and not others.isdisjoint({*image.systems} - {*links})):
            continue
        with suppress(InputError, np.linalg.LinAlgError):
            across = plane_affine(region.systems[target]) @ np.linalg.inv(plane_affine(region.systems[links[0]]))
            matrix = across @ plane_affine(image.systems[links[0]])
            if image.covers(matrix, xy).any():
                placed[image] = matrix
    if len(regions) == 1 or one_slide:
        return placed
    sample = name_tokens(region.name)[-1:]
    own = [image for image in placed if not others >= set(image.systems) & set(region.systems)]
    own = own or [image for image in placed if sample and sample[0] in name_tokens(image.name)]
    return {image: placed[image] for image in own} if own or len(placed) > 1 else placed


def _centres(region: _Region, progress: Progress) -> pd.DataFrame:
    """Return x, y and perhaps z by instance, before any transformation."""
    if region.kind == "labels":
        pyramid = pyramid_of(region.group)
        axes = [axis["name"] for axis in pyramid["axes"]]
        centres = _label_centres(region.group[pyramid["datasets"][0]["path"]], axes, progress)
    elif region.kind == "points":
        centres = pd.read_parquet(region.folder / "points.parquet")
    elif "coords" in region.group:
        centres = _ragged_centres(region.group)
    else:
        outlines = pd.read_parquet(region.folder / "shapes.parquet", columns=["geometry"])["geometry"]
        centres = pd.DataFrame(_outline_centres(outlines.to_numpy(), progress), outlines.index, ["x", "y"])
    return centres[[axis for axis in "xyz" if axis in centres]].astype(float)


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

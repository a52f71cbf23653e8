"""Space Ranger's positions, scale factors and images."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent
from napari_mmtest.io.common._errors import expect_layout, quiet_warnings, wrap_read_errors
from napari_mmtest.io.common._limits import MAX_IMAGE_PIXELS, check_memory
from napari_mmtest.io.common._names import normalized
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import numbers, text_index, unique_names
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.tables._match import match_names
from napari_mmtest.io.tables._schema import VISIUM_COLUMNS
from napari_mmtest.io.tables._table import Table
from napari_mmtest.io.tables._text import open_bytes

if TYPE_CHECKING:
    from anndata import AnnData

_SEURAT_COLUMNS = {"tissue": "in_tissue", "row": "array_row", "col": "array_col"} | {
    "imagerow": "pxl_row_in_fullres",
    "imagecol": "pxl_col_in_fullres",
}


def add_spatial(
    adata: "AnnData",
    name: str,
    files: Mapping[str, Path],
    libraries: Mapping[str, Mapping[str, Path]],
    options: ReadOptions,
    report: ReadReport,
    progress: Progress,
) -> None:
    """Give a matrix the content of its ``spatial`` folder. x is the image's column and y its row.

    `libraries` has the images of each capture area that ``spaceranger aggr`` merged.
    """
    path = files.get("positions") or files["outlines"]
    with wrap_read_errors(path):
        table = _positions(Table(path, options, report), progress) if "positions" in files else _cells(path, progress)
    rows = match_names(adata.obs_names, text_index(table["barcode"]))
    if (rows < 0).all():
        raise InputError(
            f"None of the barcodes of {name} is in {path.name}. Use the positions of the same Space Ranger run."
        )
    microns = pixel_size(table)
    table = table.reindex(rows)
    for column in VISIUM_COLUMNS[1:4]:
        if column in table:
            adata.obs[column] = table[column].to_numpy()
    adata.obsm[keys.SPATIAL] = np.column_stack([numbers(table[VISIUM_COLUMNS[i]]) for i in (5, 4)])
    if "aggregation" in files and _name_libraries(adata, files["aggregation"], options, report):
        for library, spots in adata.obs.groupby("library_id", observed=True).indices.items():
            add_images(adata, library, libraries.get(library, {}), pixel_size(table.iloc[spots]), report, progress)
    else:
        add_images(adata, name, files, microns, report, progress)


def _name_libraries(adata: "AnnData", path: Path, options: ReadOptions, report: ReadReport) -> bool:
    """Add ``obs["library_id"]``: the number after a barcode is its library's row in aggregation.csv."""
    listed: list[str] = []
    with suppress(InputError), wrap_read_errors(path):
        table = Table(path, options, report)
        if columns := [j for j, key in enumerate(table.keys) if key in ("libraryid", "sampleid")]:
            listed = [name for rows in table.rows(silent) for name in rows.column(table.kept[columns[0]]).to_pylist()]
    names = unique_names(listed if all(listed) else [])
    codes = pd.to_numeric(adata.obs_names.str.rpartition("-").get_level_values(2), errors="coerce").to_numpy() - 1
    if not np.isin(codes, np.arange(len(names))).all():
        report.warn(f"{path.name} does not list every library of the barcodes, so the slices are only numbered.")
        return False
    adata.obs["library_id"] = pd.Categorical.from_codes(codes.astype(int), names)
    return True


def add_images(
    adata: "AnnData",
    name: str,
    files: Mapping[str, Path],
    microns: float | None,
    report: ReadReport,
    progress: Progress,
) -> None:
    """Give spots that are placed in Space Ranger's pixels its images and scale factors."""
    adata.uns[keys.UNIT] = "px"
    entry: dict[str, Any] = {"images": {}}
    for kind in ("scalefactors", "lowres", "hires"):
        progress(1.0, f"Reading the images of {name}")
        if kind in files:
            try:
                with wrap_read_errors(files[kind]), open_bytes(files[kind]) as (content, _):
                    if kind == "scalefactors":
                        with expect_layout(files[kind]):
                            entry[kind] = dict(json.loads(content.read(1_000_000)))
                    else:
                        entry["images"][kind] = _image(content, files[kind])
            except InputError as error:
                report.warn(f"{name} is opened without one of its image files. {error}")
    if entry["images"] and "scalefactors" not in files:
        report.warn(f"The image of {name} cannot be shown without scalefactors_json.json. Put that file beside it.")
    if microns:
        entry["scalefactors"] = {"microns_per_pixel": microns} | entry.get("scalefactors", {})
    if "scalefactors" in entry:
        adata.uns.setdefault(keys.IMAGES, {})[name] = entry


def _positions(table: Table, progress: Progress) -> pd.DataFrame:
    """Read tissue_positions, whose name does not tell whether it has a header."""
    known = {normalized(name): name for name in VISIUM_COLUMNS} | _SEURAT_COLUMNS
    frame = table.frame(progress)
    frame = frame.rename(columns={name: known.get(normalized(name), name) for name in frame})
    if "barcode" not in frame:
        frame = frame.rename(columns={frame.columns[table.name_column or 0]: "barcode"})
    if {*VISIUM_COLUMNS[4:]} <= {*frame}:
        return frame
    if table.axes:
        return frame.rename(columns=dict(zip(table.axes[0], (VISIUM_COLUMNS[5], VISIUM_COLUMNS[4]), strict=False)))
    if frame.shape[1] != len(VISIUM_COLUMNS):
        raise InputError(f"{table.name} lacks Space Ranger's columns ({', '.join(VISIUM_COLUMNS)}). Use the original.")
    return frame.set_axis(VISIUM_COLUMNS, axis=1)


def pixel_size(table: pd.DataFrame) -> float | None:
    """Return µm per pixel from Visium's hexagonal grid, whose columns are 50 µm apart and rows √3 times as far."""
    if not {*VISIUM_COLUMNS[2:]} <= {*table}:
        return None
    values = np.column_stack([numbers(table[name].iloc[:20_000]) for name in VISIUM_COLUMNS[2:]])
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) < 4:
        return None
    values -= values.mean(axis=0)
    row, column = np.linalg.norm(np.linalg.lstsq(values[:, :2], values[:, 2:])[0], axis=1)
    return float(50 / column) if abs(row - 3**0.5 * column) < 0.03 * row else None


def _cells(path: Path, progress: Progress) -> pd.DataFrame:
    """Read the centres of Visium HD's segmented cells, one outline at a time."""
    from shapely.geometry import shape

    check_memory(path.name, 2 * path.stat().st_size)
    with open_bytes(path) as (content, _):
        text = content.read().decode("utf-8-sig")
    with expect_layout(path):
        at = text.index("[", text.index('"features"')) + 1
    rows: list[tuple[str, float, float]] = []
    decoder, gap = json.JSONDecoder(), re.compile(r"[\s,]*(?=\{)")
    while start := gap.match(text, at):
        feature, at = decoder.raw_decode(text, start.end())
        if len(rows) % 2000 == 0:
            progress(at / len(text), f"Reading {path.name}")
        with expect_layout(path):
            outline, cell = shape(feature["geometry"]), feature["properties"]["cell_id"]
        x, y = outline.centroid.bounds[:2]
        rows.append((cell if isinstance(cell, str) else f"cellid_{cell:09d}-1", y, x))
    return pd.DataFrame(rows, columns=["barcode", *VISIUM_COLUMNS[4:]])


def _image(content: Any, path: Path) -> np.ndarray:
    from PIL import Image

    with quiet_warnings(), Image.open(content, formats=["PNG", "JPEG", "TIFF"]) as image:
        if image.width * image.height > MAX_IMAGE_PIXELS:
            raise InputError(f"{path.name} has over {MAX_IMAGE_PIXELS:,} pixels. Use Space Ranger's own smaller image.")
        return np.asarray(image if image.mode.startswith("I") else image.convert("RGB"))

"""From whatever was dropped to one AnnData: each data set is read, placed, joined to the others and labelled."""

import os
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.io.combine._additions import add_label_tables, with_symbol_tables
from napari_mmtest.io.combine._copies import without_conversions, without_derived_tables
from napari_mmtest.io.combine._join import LoadedData, combine
from napari_mmtest.io.combine._plan import PendingData, plan_reading
from napari_mmtest.io.combine._position_tables import PositionsTable, add_positions, fit_of_names
from napari_mmtest.io.combine._vendors import name_vendor, without_cell_zero
from napari_mmtest.io.common._errors import wrap_read_errors
from napari_mmtest.io.common._matrices import add_hints, hints_of
from napari_mmtest.io.common._names import BARCODE, GRID_NAME, NUMBER_PAIR, mentions, name_tokens, share_matching, stem
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import plain_frame
from napari_mmtest.io.common._report import Ambiguous, Choice, ReadReport, first_few
from napari_mmtest.io.discover._files import InputFile
from napari_mmtest.io.discover._inventory import TableFile, find_input_files, tables_beside
from napari_mmtest.io.discover._tenx_runs import TenxRun
from napari_mmtest.io.formats._count_table import read_count_table
from napari_mmtest.io.formats._gem import is_gem, read_long_table
from napari_mmtest.io.formats._registry import find_format
from napari_mmtest.io.formats._tenx import read_h5, read_mtx
from napari_mmtest.io.formats._visium import add_images, add_spatial
from napari_mmtest.io.interpret._groupings import named_slice_column
from napari_mmtest.io.interpret._positions import position_sources
from napari_mmtest.io.tables._match import are_row_numbers

if TYPE_CHECKING:
    from anndata import AnnData


def load(
    paths: tuple[Path, ...], options: ReadOptions, report: ReadReport, progress: Progress
) -> tuple["AnnData", str, str]:
    """Return the user's data, a short name for it, and its format in words."""
    with tempfile.TemporaryDirectory(prefix="napari-mmtest-") as scratch:
        found = find_input_files(paths, options, Path(scratch), report, subprogress(progress, 0, 0.05))
        jobs, position_tables = plan_reading(found, subprogress(progress, 0.05, 0.05))
        if len(jobs) == len(found.stores) == 1 and not position_tables:

            def look_beside() -> list[PositionsTable]:
                nearby = tables_beside({jobs[0].shown.parent}, paths, options, Path(scratch), silent)
                (job,), offered = plan_reading(replace(found, nearby=nearby), silent)
                position_tables.extend(offered)
                return job.position_tables

            jobs[0].look_beside = look_beside
        if len(jobs) > 1 or any(file.path != file.shown for file in found.stores):
            if options.on_disk:
                report.warn("Only a single .h5ad or .zarr can stay on disk, so these files are loaded into memory.")
            options = replace(options, on_disk=False)
        parts = _read_all(jobs, options, report, subprogress(progress, 0.05, 0.85))
        parts = without_conversions(parts, report) if len(parts) > 1 else parts
        kinds = list(dict.fromkeys(piece.format for piece in parts))
        if len(parts) > 1:
            original = combine(parts, report, subprogress(progress, 0.85, 0.95))
            name = stem(paths[0] if len(paths) == 1 else Path(os.path.commonpath(paths)))
        else:
            progress(0.9, "Naming the slices")
            original, name = parts[0].adata, parts[0].name
            if kinds != ["AnnData"] and not named_slice_column(plain_frame(original.obs), original.uns):
                original.obs[keys.SLICE] = pd.Categorical([name] * original.n_obs)
        used = {candidate.table for candidate in position_tables if candidate.used}
        report.files += [file.shown for file in found.stores]
        report.files += [path for run in found.runs for path in (run.matrix.shown, *run.files.values())]
        report.files += [sheet.shown for sheet in (*found.counts, *found.others)] + [table.path for table in used]
        add_label_tables(original, [sheet for sheet in found.others if sheet.table not in used], report, progress)
        original = with_symbol_tables(original, found, report, subprogress(progress, 0.95, 1))
    return original, name, " and ".join(kinds)


def _read_all(
    jobs: list[PendingData], options: ReadOptions, report: ReadReport, progress: Progress
) -> list[LoadedData]:
    parts, unplaced = [], []
    for i, job in enumerate(jobs):
        for piece in _read(job, options, report, subprogress(progress, i / len(jobs), (i + 1) / len(jobs))):
            if _has_positions(piece.adata) or (len(jobs) == 1 and (options.positions or piece.adata.X is None)):
                parts.append(piece)
            else:
                unplaced.append((job, piece.adata))
    for job, adata in unplaced:
        if len(jobs) == 1 and not job.position_tables and share_matching(adata.obs_names, NUMBER_PAIR) > 0.9:
            raise Ambiguous(
                f"{job.shown.name} has no positions, unless its spot names ({first_few(adata.obs_names, 2)}) are "
                "x and y. Say that they are, or open it with a table of positions.",
                Choice("positions", "Positions", None, (("names", "The spot names are x and y"),)),
            )
        if not (parts and isinstance(job.source, TableFile)) or _is_a_slice(adata, parts[0].adata):
            raise report.explaining(_why_unplaced(job, adata))
        report.warn(f"{job.shown.name} is passed over: it has no positions and does not look like another slice.")
    return without_derived_tables(parts, report)


def _is_a_slice(adata: "AnnData", other: "AnnData") -> bool:
    """Tell a slice that lacks its positions from a table of results about the same genes."""
    return adata.var_names.isin(other.var_names).mean() > 0.5 and (adata.X.dtype.kind == "i" or adata.n_obs > 50)


def _slices_in_names(adata: "AnnData") -> None:
    """Take the slices from names such as 01A_10x11, where nothing else gives them."""
    if share_matching(adata.obs_names, GRID_NAME) == 1 and not named_slice_column(adata.obs, {}):
        prefixes = [found[1] if (found := GRID_NAME.fullmatch(name)) else None for name in adata.obs_names]
        if 1 < len(set(prefixes)) <= len(prefixes) / 3:
            adata.obs[keys.SLICE] = pd.Categorical(prefixes)


def _has_positions(adata: "AnnData") -> bool:
    return bool(position_sources(adata, plain_frame(adata.obs.iloc[:1])))


def _why_unplaced(job: PendingData, adata: "AnnData") -> str:
    tried = [candidate for candidate in job.position_tables if candidate.dropped]
    if are_row_numbers(adata.obs_names) and job.position_tables:
        table = (tried or job.position_tables)[0]
        return (
            f"{job.shown.name} has {adata.n_obs:,} spots without names and {table.table.name} has "
            f"{len(table.frame):,} rows, so nothing says which position is whose. Add the spots' names to the counts, "
            "or use a table with one row for each spot, in the same order."
        )
    if tried:
        frame = tried[0].frame
        return (
            f"{tried[0].table.name} does not fit the counts of {job.name}: its {len(frame):,} rows start with "
            f"{frame.iloc[0, 0]}, while the {adata.n_obs:,} spots are called {first_few(adata.obs_names, 2)}. "
            "Use the positions of that slice."
        )
    if isinstance(job.source, TenxRun):
        wanted = "spatial/tissue_positions.csv" if share_matching(adata.obs_names, BARCODE) > 0.5 else "cells.csv.gz"
        return f"{job.name} has counts but no positions: {wanted} is missing. Put it beside the counts."
    return (
        f"{job.shown.name} has no positions for its spots, so it may not be spatial data. Open it with a table "
        "of spot names, x and y" + (', or store them in obsm["spatial"].' if isinstance(job.source, InputFile) else ".")
    )


def _read(job: PendingData, options: ReadOptions, report: ReadReport, progress: Progress) -> list[LoadedData]:
    """Read one data set, which may hold several, and give it its positions."""
    source = job.source
    if isinstance(source, InputFile):
        stored_as = find_format(source.path)
        assert stored_as is not None
        content = stored_as.read(source.path, options, report, progress)
        parts = []
        for name, adata in (content if isinstance(content, dict) else {job.name: content}).items():
            if not _has_positions(adata) and not options.positions:
                job.position_tables += job.look_beside()
            _place(adata, job, report, progress)
            kind = stored_as.name if stored_as.primary else hints_of(adata).get("format", stored_as.name)
            parts.append(LoadedData(name, kind, adata))
        return parts
    if isinstance(source, TenxRun):
        path, kind = source.matrix.shown, "10x matrix"
        adata = _read_run(source, options, report, subprogress(progress, 0, 0.8))
        if {"positions", "outlines"} & set(source.files):
            add_spatial(adata, job.name, source.files, source.libraries, options, report, subprogress(progress, 0.8, 1))
            if "filtered" in name_tokens(f"{path.parent.name} {path.name}"):
                add_hints(adata, off_tissue="keep")  # Space Ranger has already chosen the spots.
            return [LoadedData(job.name, "Space Ranger" if source.bin_size is None else "Visium HD", adata)]
    else:
        path, table = source.table.path, source.table
        with wrap_read_errors(path):
            if table.is_long:
                adata = read_long_table(table, progress)
            else:
                adata = read_count_table(
                    table, lambda names: fit_of_names(job.position_tables, names, job.name), progress
                )
        kind = "Stereo-seq" if table.is_long and is_gem(table) else "Table"
    _place(adata, job, report, progress)
    kind = name_vendor(adata, path) or kind
    adata = without_cell_zero(adata, report) if kind == "CosMx" else adata
    _slices_in_names(adata)
    return [LoadedData(job.name, kind, adata)]


def _place(adata: "AnnData", job: PendingData, report: ReadReport, progress: Progress) -> None:
    # Positions in the spots' names are only the array's grid; a table of positions has the measured ones.
    if any(found.key != "names" for found in position_sources(adata, plain_frame(adata.obs.iloc[:1]))):
        return
    offered = [
        table
        for table in job.position_tables
        if table.dropped or mentions(stem(table.shown), job.name) or not _has_positions(adata)
    ]
    used = add_positions(adata, job.name, offered, report)
    if len(used) == 1 and used[0].pictures and keys.IMAGES not in adata.uns:
        add_images(adata, job.name, used[0].pictures, None, report, progress)
        add_hints(adata, positions=", ".join(used[0].table.axes[0]))
    progress(1.0, f"Placing the spots of {job.name}")


def _read_run(run: TenxRun, options: ReadOptions, report: ReadReport, progress: Progress) -> "AnnData":
    path = run.matrix.path
    with wrap_read_errors(path):
        if ".mtx" not in path.name.lower():
            return read_h5(path, progress)
        for kind in ("barcodes", "features"):
            if kind not in run.files:
                raise InputError(f"{path.name} of {run.name} needs its {kind}.tsv. Put that file beside it.")
        return read_mtx(path, run.files["barcodes"], run.files["features"], options, report, progress)

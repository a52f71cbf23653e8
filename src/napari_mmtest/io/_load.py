"""From whatever was dropped to one AnnData: each data set is read, placed, joined to the others and labelled."""

import os
import re
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.tissue import natural_order, slices_of
from napari_mmtest.io.combine._copies import without_conversions
from napari_mmtest.io.combine._join import LoadedData, combine
from napari_mmtest.io.combine._labels import add_columns, read_labels
from napari_mmtest.io.combine._position_tables import PositionsTable, add_positions, fit_of_names, name_vendor
from napari_mmtest.io.common._errors import wrap_read_errors
from napari_mmtest.io.common._names import BARCODE, GRID_NAME, NUMBER_PAIR, mentions, name_tokens, share_matching, stem
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import plain_frame
from napari_mmtest.io.common._report import Ambiguous, Choice, ReadReport, first_few
from napari_mmtest.io.discover._files import InputFile, closest_paths
from napari_mmtest.io.discover._inventory import InputFiles, TableFile, find_input_files
from napari_mmtest.io.discover._tenx_runs import TenxRun, pictures_of
from napari_mmtest.io.formats._count_table import read_count_table
from napari_mmtest.io.formats._gem import is_gem, read_long_table
from napari_mmtest.io.formats._registry import find_format
from napari_mmtest.io.formats._tenx import read_h5, read_mtx
from napari_mmtest.io.formats._visium import add_images, add_spatial
from napari_mmtest.io.interpreting._positions import position_sources
from napari_mmtest.io.interpreting._slices import choose_slice_column

if TYPE_CHECKING:
    from anndata import AnnData

_ROLE_WORDS = re.compile(
    r"(^|[_.\- ]+)(raw[_.\- ]?)?(counts?|expr(ession)?|exprmat(_file)?|matrix|cell_by_gene|stdata|mappeddgeforr"
    r"|digital_expression|dge)([_.\- ](table|matrix))?(?=$|[_.\- ])",
    re.IGNORECASE,
)


@dataclass(eq=False)
class _PendingData:
    """A data set that is yet to be read."""

    source: InputFile | TenxRun | TableFile
    shown: Path
    name: str
    partners: list[PositionsTable]


def load(
    paths: tuple[Path, ...], options: ReadOptions, report: ReadReport, progress: Progress
) -> tuple["AnnData", str, str]:
    """Return the user's data, a short name for it, and its format in words."""
    with tempfile.TemporaryDirectory(prefix="napari-mmtest-") as scratch:
        found = find_input_files(paths, options, Path(scratch), report, subprogress(progress, 0, 0.05))
        jobs, partners = _plan(found, subprogress(progress, 0.05, 0.05))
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
            if kinds != ["AnnData"] and not choose_slice_column(
                plain_frame(original.obs), original.uns, None, ReadReport()
            ):
                original.obs[keys.SLICE] = pd.Categorical([name] * original.n_obs)
        used = {partner.table for partner in partners if partner.used}
        report.files += [file.shown for file in found.stores]
        report.files += [path for run in found.runs for path in (run.matrix.shown, *run.files.values())]
        report.files += [sheet.shown for sheet in (*found.counts, *found.others)] + [table.path for table in used]
        _add_labels(original, [sheet for sheet in found.others if sheet.table not in used], report, progress)
    return original, name, " and ".join(kinds)


def _plan(found: InputFiles, progress: Progress) -> tuple[list[_PendingData], list[PositionsTable]]:
    """Name the data sets, put them in natural order, and offer each the tables of positions that seem its own."""
    jobs = [_PendingData(file, file.shown, stem(file.shown), []) for file in found.stores]
    jobs += [_PendingData(run, run.root / f"{run.name}.h5", run.name, []) for run in found.runs]
    for sheet in found.counts:
        several = sum(other.table.path == sheet.table.path for other in found.counts) > 1
        name = _ROLE_WORDS.sub("", str(sheet.table.sheet) if several else stem(sheet.table.path)).strip("_.- ")
        jobs.append(_PendingData(sheet, sheet.shown, name or sheet.shown.parent.name, []))
    for level in range(4):
        names = Counter(job.name for job in jobs)
        for job in (job for job in jobs if names[job.name] > 1):
            folders = [p.name for p in job.shown.parents if p.name and p.name != job.name]
            rivals = [other for other in jobs if other is not job and other.name == job.name]
            if level < len(folders) and not (rivals and all(folders[level] in other.shown.parts for other in rivals)):
                job.name = f"{folders[level]}_{job.name}"
    for i, job in enumerate(jobs):
        if any(other.name == job.name for other in jobs[:i]):
            job.name = f"{job.name}_{i + 1}"
    order = natural_order(job.name for job in jobs)
    jobs.sort(key=lambda job: order.index(job.name))

    partners = []
    claimants = [job.shown for job in jobs] + [sheet.shown for sheet in found.nearby if not sheet.table.axes]
    for sheet in (*found.others, *found.nearby):
        if sheet.table.axes and not sheet.table.is_long:
            best, likeness = closest_paths(sheet.shown, claimants)
            partners.append(PositionsTable(sheet.table, sheet.shown, progress, sheet in found.others, likeness))
            partners[-1].pictures = pictures_of(sheet.shown, found.pictures)
            for i in best:
                if i < len(jobs):
                    jobs[i].partners.append(partners[-1])
    return jobs, partners


def _read_all(
    jobs: list[_PendingData], options: ReadOptions, report: ReadReport, progress: Progress
) -> list[LoadedData]:
    parts, unplaced = [], []
    for i, job in enumerate(jobs):
        piece = _read(job, options, report, subprogress(progress, i / len(jobs), (i + 1) / len(jobs)))
        if _has_positions(piece.adata) or (len(jobs) == 1 and (options.positions or piece.adata.X is None)):
            parts.append(piece)
        else:
            unplaced.append((job, piece.adata))
    for job, adata in unplaced:
        if len(jobs) == 1 and not job.partners and share_matching(adata.obs_names, NUMBER_PAIR) > 0.9:
            raise Ambiguous(
                f"{job.shown.name} has no positions, unless its spot names ({first_few(adata.obs_names, 2)}) are "
                "x and y. Say that they are, or open it with a table of positions.",
                Choice("positions", "Positions", None, (("names", "The spot names are x and y"),)),
            )
        if not (parts and isinstance(job.source, TableFile)) or _is_a_slice(adata, parts[0].adata):
            raise InputError(_why_unplaced(job, adata))
        report.warn(f"{job.shown.name} is passed over: it has no positions and does not look like another slice.")
    for piece in [piece for piece in parts if any(_is_derived(piece, other) for other in parts)]:
        report.note(f"{piece.name} is passed over: it holds processed values for spots whose counts are also given.")
        parts.remove(piece)
    return parts


def _is_a_slice(adata: "AnnData", other: "AnnData") -> bool:
    """Tell a slice that lacks its positions from a table of results about the same genes."""
    return adata.var_names.isin(other.var_names).mean() > 0.5 and (adata.X.dtype.kind == "i" or adata.n_obs > 50)


def _is_derived(piece: LoadedData, other: LoadedData) -> bool:
    if not piece.format == other.format == "Table" or piece.adata.X.dtype.kind + other.adata.X.dtype.kind != "fi":
        return False
    return piece.adata.obs.equals(other.adata.obs) and bool((piece.adata.X.data % 1 > 0).any())


def _slices_in_names(adata: "AnnData") -> None:
    """Take the slices from names such as 01A_10x11, where nothing else gives them."""
    if share_matching(adata.obs_names, GRID_NAME) == 1 and not choose_slice_column(adata.obs, {}, None, ReadReport()):
        prefixes = [found[1] if (found := GRID_NAME.fullmatch(name)) else None for name in adata.obs_names]
        if 1 < len(set(prefixes)) <= len(prefixes) / 3:
            adata.obs[keys.SLICE] = pd.Categorical(prefixes)


def _has_positions(adata: "AnnData") -> bool:
    return bool(position_sources(adata, plain_frame(adata.obs.iloc[:1])))


def _why_unplaced(job: _PendingData, adata: "AnnData") -> str:
    tried = [partner for partner in job.partners if partner.dropped]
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


def _read(job: _PendingData, options: ReadOptions, report: ReadReport, progress: Progress) -> LoadedData:
    source = job.source
    if isinstance(source, InputFile):
        path, stored_as = source.path, find_format(source.path)
        assert stored_as is not None
        adata = stored_as.read(path, options, report, progress)
        kind = stored_as.name if stored_as.primary else adata.uns.get(keys.SOURCE, {}).get("format", stored_as.name)
    elif isinstance(source, TenxRun):
        path, adata, kind = (
            source.matrix.shown,
            _read_run(source, options, report, subprogress(progress, 0, 0.8)),
            "10x matrix",
        )
        if {"positions", "outlines"} & set(source.files):
            add_spatial(adata, job.name, source.files, options, report, subprogress(progress, 0.8, 1))
            if "filtered" in name_tokens(
                f"{path.parent.name} {path.name}"
            ):  # Space Ranger has already chosen the spots.
                adata.uns[keys.SOURCE] = {"off_tissue": "keep"}
            return LoadedData(job.name, "Space Ranger" if source.bin_size is None else "Visium HD", adata)
    else:
        path, table = source.table.path, source.table
        with wrap_read_errors(path):
            if table.is_long:
                adata = read_long_table(table, progress)
            else:
                adata = read_count_table(table, lambda names: fit_of_names(job.partners, names, job.name), progress)
        kind = "Stereo-seq" if table.is_long and is_gem(table) else "Table"
    # Positions in the spots' names are only the array's grid; a table of positions has the measured ones.
    if all(found.key == "names" for found in position_sources(adata, plain_frame(adata.obs.iloc[:1]))):
        offered = [partner for partner in job.partners if partner.dropped or not _has_positions(adata)]
        used = add_positions(adata, job.name, offered, report)
        if len(used) == 1 and used[0].pictures and keys.IMAGES not in adata.uns:
            add_images(adata, job.name, used[0].pictures, None, report, progress)
            adata.uns[keys.SOURCE] = {"positions": ", ".join(used[0].table.axes[0])}
        progress(1.0, f"Placing the spots of {job.name}")
    if not isinstance(source, InputFile):
        kind = name_vendor(adata, path, report) or kind
        _slices_in_names(adata)
    return LoadedData(job.name, kind, adata)


def _read_run(run: TenxRun, options: ReadOptions, report: ReadReport, progress: Progress) -> "AnnData":
    path = run.matrix.path
    with wrap_read_errors(path):
        if ".mtx" not in path.name.lower():
            return read_h5(path, progress)
        for kind in ("barcodes", "features"):
            if kind not in run.files:
                raise InputError(f"{path.name} of {run.name} needs its {kind}.tsv. Put that file beside it.")
        return read_mtx(path, run.files["barcodes"], run.files["features"], options, report, progress)


def _without_slice(name: str, slices: tuple[str, ...]) -> str:
    for piece in sorted(slices, key=len, reverse=True):
        if mentions(name, piece):
            return name.replace(piece, "", 1).strip("_.- ") or "label"
    return name


def _add_labels(adata: "AnnData", sheets: list[TableFile], report: ReadReport, progress: Progress) -> None:
    ours: list[str] = []
    unused = []
    for sheet in sheets:
        progress(0.95, f"Reading {sheet.shown.name}")
        if sheet.table.holds_values and sheet.table.names_genes:
            report.warn(f"{sheet.table.name} is passed over. If it holds a slice's counts, give it its own folder.")
            continue
        if not sheet.table.holds_labels:
            unused.append(sheet.table.name)
            continue
        try:
            with wrap_read_errors(sheet.table.path):
                labels = read_labels(sheet.table, adata, sheet.shown, report)
            # A column without a header is named after its file, as in H1_truth, and is one with H2_truth.
            if not sheet.table.has_header and len(labels) == 1:
                labels = {_without_slice(name, slices_of(adata)[1]): values for name, values in labels.items()}
            ours += add_columns(adata.obs, labels, ours).values()
        except InputError as error:
            report.warn(f"The labels in {sheet.table.name} are not used. {error}")
    if unused:
        report.note(f"Not used, as they hold no counts, positions or labels of these spots: {first_few(unused, 5)}.")

"""Telling quickly whether files are ours. Nothing here imports pandas or anndata."""

import os
import re
import tarfile
import time
import zipfile
import zlib
from contextlib import suppress
from itertools import islice
from pathlib import Path

from napari_mmtest._core.errors import InputError
from napari_mmtest.io.common._names import GENE_COLUMNS, SPOT_COLUMNS, SPOT_NAME, extension, share_matching, stem
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.discover._archives import VENDOR_ARCHIVE, archive_members
from napari_mmtest.io.discover._files import ARCHIVE, Paths, as_paths, is_wanted, walk
from napari_mmtest.io.discover._tenx_runs import vendor_kind
from napari_mmtest.io.formats._registry import GROUPED_ENDINGS, find_format, store_endings
from napari_mmtest.io.formats._signatures import holds_anndata, is_zarr
from napari_mmtest.io.tables._schema import GENE_MODELS, TABLES, WORKBOOKS, TableSchema, is_napari_table
from napari_mmtest.io.tables._text import open_bytes, sheet_names

_SECONDS = 0.15
_QUICK_WORKBOOK_BYTES = 300_000
_OUR_NAMES = re.compile(
    r"(?<![a-z])(counts?|dge)(?![a-z])|expr|matrix|mappeddge|cell_by_gene|stdata|spatial|coor|locs|^GS[EM]\d+|outs$",
    re.IGNORECASE,
)


def can_open(paths: Paths) -> bool:
    """Tell whether any of these files or folders is spatial transcriptomics data, be it damaged, or its labels."""
    try:
        deadline = time.monotonic() + _SECONDS
        for path in as_paths(paths):
            if not path.is_dir() or is_zarr(path):
                if _is_ours(path, alone=True):
                    return True
                continue
            files = list(islice(walk(path), 2000))
            # Names are judged first, since that costs nothing.
            for file in sorted(files, key=lambda file: extension(file) in TABLES):
                if is_wanted(file) and _is_ours(file, alone=False):
                    return True
                if extension(file) in TABLES and time.monotonic() > deadline + _SECONDS:
                    break
    except Exception:  # napari asks every reader about every file, so this one must never be in the way.
        return False
    return False


def is_label_table(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file holds labels of spots or symbols of genes, and no counts."""
    try:
        (file,) = as_paths(path)
        if extension(file) in GENE_MODELS:
            return file.is_file()
        if extension(file) not in TABLES or (vendor_kind(file) or [""])[0] == "positions":
            return False
        if extension(file) in WORKBOOKS and file.stat().st_size > 20 * _QUICK_WORKBOOK_BYTES:
            return False
        tables = _schemas(file)
        labels = any(table.holds_labels or table.symbol_columns for table in tables)
        return labels and not any(table.holds_values for table in tables)
    except Exception:
        return False


def _schemas(path: Path) -> list[TableSchema]:
    names = sheet_names(path)[:5] if extension(path) in WORKBOOKS else [None]
    tables = []
    for name in names:
        try:
            tables.append(TableSchema(path, ReadOptions(), ReadReport(), name))
        except ValueError:
            if len(names) == 1:
                raise
    return [table for table in tables if not is_napari_table(table)]


def _is_ours(path: Path, alone: bool) -> bool:
    ending = extension(path)
    if is_zarr(path):
        return holds_anndata(path)
    if ending == ".h5":
        return "matrix" in path.name.lower() or _has_counts(path)
    if ending in (".gem", ".mtx") or find_format(path):
        return True
    if ARCHIVE.fullmatch(path.name):
        return bool(VENDOR_ARCHIVE.search(stem(path))) or _holds_our_files(path)
    if ending not in TABLES:
        return False
    if (vendor_kind(path) or [""])[0] == "positions" or re.fullmatch(
        r"(.*[_.-])?(barcodes|features)\.tsv(\.gz)?", path.name
    ):
        return True
    try:
        if ending in WORKBOOKS and path.stat().st_size > _QUICK_WORKBOOK_BYTES:
            return alone or bool(_OUR_NAMES.search(stem(path)))
        return (ending not in (".parquet", *WORKBOOKS) and _is_very_wide(path)) or any(
            _is_our_table(table, alone) for table in _schemas(path)
        )
    except Exception:  # Too damaged to show what it is, so its name decides.
        return bool(_OUR_NAMES.search(stem(path))) or (alone and path.suffix.lower() == ".gz")


def _holds_our_files(archive: Path) -> bool:
    """Look at an archive's names. A tar shows them only as it is unpacked, so a long one is taken on trust."""
    deadline, endings = time.monotonic() + _SECONDS, {*store_endings(), *GROUPED_ENDINGS} - {".txt"}
    with suppress(OSError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error):
        for name, size, _ in archive_members(archive):
            member = Path(name)
            if extension(member) in endings or _OUR_NAMES.search(stem(member)) or ARCHIVE.fullmatch(member.name):
                return True
            if archive.suffix.lower() != ".zip" and (size > 20e6 or time.monotonic() > deadline):
                return True
    return False


def _has_positions_beside(path: Path) -> bool:
    tables = (file for file in path.parent.iterdir() if file != path and extension(file) in {*TABLES} - {*WORKBOOKS})
    for file in islice(tables, 20):
        with suppress(InputError, OSError):
            if any(table.axes for table in _schemas(file)):
                return True
    return False


def _has_counts(path: Path) -> bool:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return "obs" in file or any(f"{key}/barcodes" in file for key in islice(file, 5))
    except OSError:
        return False


def _is_very_wide(path: Path) -> bool:
    """Only expression tables have a header of over a thousand names."""
    with open_bytes(path) as (content, _):
        first = content.read(50_000).splitlines()[0]
    return len(re.findall(rb"[A-Za-z]\w*[\"']?[,;\t ]", first)) > 1000


def _is_our_table(table: TableSchema, alone: bool) -> bool:
    j = table.name_column
    rows = [] if j is None else [row[j] for row in table.sample]
    corner = "" if j is None else table.keys[j]
    spots = (
        corner in SPOT_COLUMNS or max(share_matching(rows, SPOT_NAME), share_matching(table.header, SPOT_NAME)) > 0.5
    )
    genes = corner in GENE_COLUMNS or table.names_genes
    named = bool(_OUR_NAMES.search(stem(table.path)))
    if table.is_long:
        return True
    if table.holds_values:
        counts = all(row[k].isdecimal() for row in table.sample[:5] for k in table.value_columns[:50])
        many = len(table.value_columns) >= 5 and counts
        return table.has_header and (
            spots or genes or named or many or bool(table.axes) or _has_positions_beside(table.path)
        )
    return alone and (table.holds_labels or (bool(table.axes) and (spots or named)))

"""Finding out what each of the dropped files is."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.io.common._errors import wrap_read_errors
from napari_mmtest.io.common._names import extension, mentions, stem
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._report import ReadReport, first_few
from napari_mmtest.io.discover._archives import VENDOR_ARCHIVE, is_packed_data, is_unpacked, unpack, unzipped
from napari_mmtest.io.discover._files import ARCHIVE, InputFile, closest_paths, is_unused, is_wanted, walk
from napari_mmtest.io.discover._stereoseq import one_form_per_chip
from napari_mmtest.io.discover._tenx_runs import (
    TenxRun,
    bin_size_of,
    find_runs,
    one_bin_size,
    sample_folder,
    vendor_kind,
)
from napari_mmtest.io.formats._registry import UNREADABLE, find_format, store_endings
from napari_mmtest.io.formats._signatures import holds_anndata, is_zarr
from napari_mmtest.io.tables._schema import GENE_MODELS, TABLES, WORKBOOKS, is_napari_table
from napari_mmtest.io.tables._table import Table
from napari_mmtest.io.tables._text import sheet_names

_NEARBY_TABLES = 200


@dataclass(frozen=True, eq=False)
class TableFile:
    table: Table
    shown: Path


@dataclass
class InputFiles:
    stores: list[InputFile] = field(default_factory=list)  #: AnnData and SpatialData.
    runs: list[TenxRun] = field(default_factory=list)  #: 10x matrices.
    counts: list[TableFile] = field(default_factory=list)
    others: list[TableFile] = field(default_factory=list)  #: Tables that may hold positions or labels.
    nearby: list[TableFile] = field(default_factory=list)  #: Tables beside a file that was dropped alone.
    symbols: list[tuple[InputFile, Table | None]] = field(default_factory=list)  #: Of genes; a GTF has no table.
    pictures: list[InputFile] = field(default_factory=list)  #: Images and scale factors.


def find_input_files(
    paths: tuple[Path, ...], options: ReadOptions, scratch: Path, report: ReadReport, progress: Progress
) -> InputFiles:
    if not paths:
        raise InputError("No file was given. Choose a file or a folder of spatial transcriptomics data.")
    files = one_form_per_chip(_expand(paths, scratch, report, progress), (".gem", ".h5ad"), report)
    plain = {file.shown for file in files}
    files = [
        unzipped(f, scratch, progress) for f in files if f.shown.suffix != ".gz" or f.shown.with_suffix("") not in plain
    ]
    found = InputFiles(stores=[file for file in files if _is_store(file)])
    files = [file for file in files if file not in found.stores]
    beside = _beside([file for file in files if vendor_kind(file.shown)], paths, scratch, progress)
    beside = [file for file in beside if file.shown not in plain and vendor_kind(file.shown)]
    beside = [unzipped(file, scratch, progress) if extension(file.shown) == ".parquet" else file for file in beside]
    found.runs, used = find_runs(files, beside)
    found.pictures = [file for file in files + beside if extension(file.shown) in (".json", ".png", ".jpg", ".jpeg")]
    found.runs = one_bin_size(found.runs, options, report)
    tables = [file for file in files if file not in used and extension(file.shown) in TABLES]
    sizes = {None, *(run.bin_size for run in found.runs)}  # Each bin size has clusters of its own.
    tables = [file for file in tables if file.chosen or not found.runs or bin_size_of(file.shown) in sizes]
    sheets = _distinct_tables(tables, options, report, progress)
    found.symbols = [
        (InputFile(s.table.path, s.shown, s.shown in paths), s.table) for s in sheets if s.table.symbol_columns
    ]
    found.symbols += [(file, None) for file in files if extension(file.shown) in GENE_MODELS]
    _sort_tables([sheet for sheet in sheets if not sheet.table.symbol_columns], found)
    _skip_copies(found, report)
    _skip_by_products(found, report)
    found.stores = one_form_per_chip(found.stores, (".gef",), report)
    if not (found.stores or found.runs or found.counts):
        raise report.explaining(_why_nothing(paths, sheets))
    if not any(sheet.table.axes for sheet in found.others) and not found.stores:
        folders = {run.root for run in found.runs if not {"positions", "outlines"} & set(run.files)}
        folders |= {s.shown.parent for s in found.counts if s.table.path in paths and not s.table.axes}
        found.nearby = tables_beside(folders, paths, options, scratch, progress)
    return found


def tables_beside(
    folders: set[Path], paths: tuple[Path, ...], options: ReadOptions, scratch: Path, progress: Progress
) -> list[TableFile]:
    """Return the tables that were not dropped themselves and may complete a dropped file, or belong to another."""
    found = []
    for path in [p for folder in folders - set(paths) for p in _listed(folder)][:_NEARBY_TABLES]:
        if extension(path) in {*TABLES} - {*WORKBOOKS} and path not in paths and not is_unused(path):
            with suppress(InputError):
                file = unzipped(InputFile(path, path, chosen=True), scratch, progress)
                found += _tables_in(file, options, ReadReport(), progress)
    return [
        sheet
        for sheet in found
        if not sheet.table.lists_molecules and not (sheet.table.axes and sheet.table.holds_many_genes)
    ]


def _listed(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith(".") and path.is_file())
    except OSError:
        return []


def _expand(paths: tuple[Path, ...], scratch: Path, report: ReadReport, progress: Progress) -> list[InputFile]:
    files: dict[Path, InputFile] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the name, and whether it was moved.")
        if path.is_dir() and not is_zarr(path):
            with wrap_read_errors(path):
                for child in walk(path):
                    progress(0.0, f"Looking through {path.name}")
                    if is_wanted(child):
                        files.setdefault(child, InputFile(child, child))
        elif path.is_file() and not path.stat().st_size:
            raise InputError(f"{path.name} is empty. Download, copy or export it again.")
        else:
            files[path] = InputFile(path, path, chosen=True)
    found = list(files.values())
    only_packed = not any(vendor_kind(f.shown) or extension(f.shown) in (*store_endings(), *TABLES) for f in found)
    for _ in range(2):  # GEO packs a series' archives into one more.
        for archive in [file for file in found if ARCHIVE.fullmatch(file.shown.name)]:
            found.remove(archive)
            if archive.chosen or only_packed or is_packed_data(archive.shown, found):
                with wrap_read_errors(archive.path):
                    found += unpack(archive, scratch, progress)
            elif not VENDOR_ARCHIVE.search(stem(archive.shown)) and not is_unpacked(archive.shown, found):
                report.warn(
                    f"{archive.shown.name} is not unpacked. If it holds a slice, unpack it and open the folder again."
                )
    return found


def _is_store(file: InputFile) -> bool:
    if is_zarr(file.path):
        return file.chosen or holds_anndata(file.path)
    return find_format(file.path) is not None


def _beside(files: list[InputFile], paths: tuple[Path, ...], scratch: Path, progress: Progress) -> list[InputFile]:
    """Return the vendor's files around those that were dropped without their sample's folder."""
    found: list[InputFile] = []
    roots = {sample_folder(file.shown)[0] for file in files if file.path == file.shown}
    for root in (root for root in roots if not any(root.is_relative_to(path) for path in paths)):
        folders = {folder for file in files for folder in file.shown.parents if folder.is_relative_to(root)}
        folders |= {child for folder in folders for child in folder.glob("*spatial") if child.is_dir()}
        if merged := [folder for folder in folders if (folder / "aggregation.csv").is_file()]:
            folders |= {child for child in merged[0].glob("spatial/*") if child.is_dir()}
        for folder in folders:
            found += [InputFile(path, path) for path in _listed(folder)]
    for archive in [file for file in found if re.search(r"spatial\.(tar\.gz|zip)$", file.shown.name)]:
        if archive.path not in paths and is_packed_data(archive.shown, files + found):
            with suppress(InputError), wrap_read_errors(archive.path):
                found += unpack(archive, scratch, progress)
    return found


def _distinct_tables(
    files: list[InputFile], options: ReadOptions, report: ReadReport, progress: Progress
) -> list[TableFile]:
    """Return the files' tables, keeping one of twins such as cells.parquet and cells.csv.gz."""
    kept: dict[tuple[object, ...], TableFile] = {}
    for file in sorted(files, key=lambda f: (extension(f.shown) != ".parquet", extension(f.shown) in WORKBOOKS)):
        for sheet in _tables_in(file, options, report, progress):
            role = sheet.table.holds_values, sheet.table.holds_values or bool(sheet.table.axes)
            name = sheet.shown if file.chosen else sheet.shown.with_name(stem(sheet.shown))
            kept.setdefault((name, *role), sheet)
    return sorted(kept.values(), key=lambda sheet: sheet.shown)


def _tables_in(file: InputFile, options: ReadOptions, report: ReadReport, progress: Progress) -> list[TableFile]:
    """Return the tables in a file. In a folder, one that is no table is passed over, unless it was packed as data."""
    progress(1.0, f"Looking at {file.shown.name}")
    names: list[str] = []
    if extension(file.shown) in WORKBOOKS:
        with wrap_read_errors(file.path):
            names = sheet_names(file.path)
    if len(names) > 1:
        sheets = []
        for name in names:
            with suppress(InputError), wrap_read_errors(file.path):
                shown = file.shown.parent / stem(file.shown) / f"{name.replace('/', '_')}.xlsx"
                sheets.append(TableFile(Table(file.path, options, report, name), shown))
        counts = [sheet.table.sheet for sheet in sheets if sheet.table.holds_values]
        wanted = options.table if options.table in counts else ""
        if len(counts) > 1:
            report.settle("table", wanted, "Sheet", {"": "All, as slices"} | {name: str(name) for name in counts})
        return [
            sheet for sheet in sheets if not wanted or sheet.table.sheet == wanted or sheet.table.sheet not in counts
        ]
    try:
        with wrap_read_errors(file.path):
            table = Table(file.path, options, report)
    except InputError as error:
        if file.chosen or file.shown.suffix.lower() == ".gz":
            raise
        prose = extension(file.shown) == ".txt" and "no rows" in str(error)
        report.note(f"{file.shown.name} holds no table." if prose else f"{error} It is passed over.", warning=not prose)
        return []
    if extension(file.shown) == ".gem" and not table.is_long:
        raise InputError(f"{table.name} lacks the columns of a GEM file (geneID, x, y, MIDCount). Export it again.")
    return [] if is_napari_table(table) else [TableFile(table, file.shown)]


def _sort_tables(sheets: list[TableFile], found: InputFiles) -> None:
    """Tell counts from tables about spots. One with positions and a few more numbers may be either."""
    plain = [s for s in sheets if s.table.is_long or (s.table.holds_values and not s.table.axes)]
    bare = [s.shown for s in plain if not s.table.axes] + [run.root / f"{run.name}.h5" for run in found.runs]
    bare += [file.shown for file in found.stores]
    mixed = [s for s in sheets if s not in plain and s.table.holds_values]
    pure = [s for s in sheets if s.table.axes and not s.table.lists_molecules and s not in plain and s not in mixed]
    served = {i for sheet in pure for i in closest_paths(sheet.shown, bare)[0]}
    for sheet in mixed:
        needed = set(closest_paths(sheet.shown, bare)[0]) - served
        widest = max((len(s.table.value_columns) for s in plain), default=200)
        many = len(sheet.table.value_columns) >= min(200, widest)
        if many or not (needed or found.runs) or sheet.table.holds_many_genes:
            plain.append(sheet)
    if not (plain or found.runs or found.stores):
        plain = [s for s in pure if s.table.value_columns and len(s.table.keys) < 6][: len(sheets) == 1]

    # Beside an instrument's matrix, other tables of numbers are results of some analysis.
    def is_result(sheet: TableFile, run: TenxRun) -> bool:
        another = run.name != run.root.name and sheet.table.axes and not mentions(stem(sheet.shown), run.name)
        return sheet.shown.is_relative_to(run.root) and not another

    found.counts = [s for s in plain if s.table.is_long or not any(is_result(s, run) for run in found.runs)]
    found.others = [sheet for sheet in sheets if sheet not in found.counts]


def _skip_copies(found: InputFiles, report: ReadReport) -> None:
    """Pass over saved studies and conversions that lie among the files they were made from."""
    import h5py

    copies = []
    for file in (file for file in found.stores if not file.chosen):
        with suppress(OSError), h5py.File(file.path, "r") as content:
            if f"uns/{keys.STUDY}" in content:
                copies.append(file)
        if file not in copies and any(
            sample_folder(file.shown)[0] == run.root and run.name in (run.root.name, stem(file.shown))
            for run in found.runs
        ):
            copies.append(file)
    if copies and (found.runs or found.counts or len(copies) < len(found.stores)):
        found.stores = [file for file in found.stores if file not in copies]
        note_passed_over(first_few([file.shown.name for file in copies]), report)


def _skip_by_products(found: InputFiles, report: ReadReport) -> None:
    """Pass over files such as an .rds or a .loom that lie in a folder of other counts with positions."""
    extras = [f for f in found.stores if not f.chosen and (kind := find_format(f.path)) and not kind.primary]
    placed = any(sheet.table.axes or sheet.table.names_grid for sheet in (*found.counts, *found.others))
    if extras and (found.runs or (found.counts and placed) or len(extras) < len(found.stores)):
        found.stores = [file for file in found.stores if file not in extras]
        note_passed_over(first_few([file.shown.name for file in extras]), report)


def _why_nothing(paths: tuple[Path, ...], sheets: list[TableFile]) -> str:
    path = paths[0]
    for file in (path, *_listed(path)):
        if extension(file) in UNREADABLE:
            return f"{file.name} {UNREADABLE[extension(file)]}."
    if extension(path) in GENE_MODELS or (sheets and all(sheet.table.symbol_columns for sheet in sheets)):
        return f"{path.name} holds gene symbols but no counts. Open the data first, then add this table."
    if any(sheet.table.lists_molecules for sheet in sheets):
        return f"{path.name} lists single transcripts. Open the table of counts per cell that was made from it."
    if any(sheet.table.holds_labels for sheet in sheets):
        return f"{path.name} holds labels but no counts. Open the data first, then add the labels."
    if any(sheet.table.axes for sheet in sheets):
        return f"{path.name} holds positions but no counts. Open it together with the counts, or open their folder."
    return (
        f"No counts were found in {path.name}. Open an instrument's output folder, a table of genes by spots, "
        f"or a file that ends in {', '.join(store_endings())}."
    )


def note_passed_over(names: str, report: ReadReport) -> None:
    report.note(f"Passed over {names}, as made from the other files. To use such a file, open it alone.")

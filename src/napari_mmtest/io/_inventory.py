"""Finding out what each of the dropped files is."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.io._archives import unpack, unzipped
from napari_mmtest.io._copies import note_passed_over, one_form_per_chip
from napari_mmtest.io._detect import holds_anndata, is_napari_table
from napari_mmtest.io._discover import (
    ARCHIVE,
    File,
    Run,
    find_runs,
    home,
    is_unused,
    is_zarr,
    owners,
    vendor_kind,
    walk,
)
from napari_mmtest.io._layout import TABLES, WORKBOOKS
from napari_mmtest.io._names import extension, mentions, stem
from napari_mmtest.io._options import ReadOptions, Report, some
from napari_mmtest.io._table import Table
from napari_mmtest.io._text import explained, sheet_names

_USUAL_BIN = 8
_NEARBY_TABLES = 200
_VENDOR_ARCHIVE = re.compile(r"spatial$|matrix$|outs$|^GS[EM]\d+")
_ELSEWHERE = {
    **dict.fromkeys(
        (".rds", ".rdata", ".rda", ".h5seurat", ".qs"), "is an R object. Export it from R as .h5ad or as CSV tables"
    ),
    ".cloupe": "is a Loupe file. Open the Space Ranger folder that it came from",
    ".gef": "is a GEF file. Convert it to GEM with SAW or Stereopy",
    ".loom": "is a Loom file. Convert it to .h5ad with anndata",
    **dict.fromkeys(
        (".xls", ".ods", ".numbers"), "is a kind of spreadsheet that cannot be read. Save it as .xlsx or CSV"
    ),
}


@dataclass(frozen=True, eq=False)
class Sheet:
    table: Table
    shown: Path


@dataclass
class Inventory:
    stores: list[File] = field(default_factory=list)  #: AnnData and SpatialData.
    runs: list[Run] = field(default_factory=list)  #: 10x matrices.
    counts: list[Sheet] = field(default_factory=list)
    others: list[Sheet] = field(default_factory=list)  #: Tables that may hold positions or labels.
    nearby: list[Sheet] = field(default_factory=list)  #: Tables beside a file that was dropped alone.
    pictures: list[File] = field(default_factory=list)  #: Images and scale factors.


def take_inventory(
    paths: tuple[Path, ...], options: ReadOptions, scratch: Path, report: Report, progress: Progress
) -> Inventory:
    if not paths:
        raise InputError("No file was given. Choose a file or a folder of spatial transcriptomics data.")
    files = one_form_per_chip(_expand(paths, scratch, report, progress), report)
    plain = {file.shown for file in files}
    files = [
        unzipped(f, scratch, progress) for f in files if f.shown.suffix != ".gz" or f.shown.with_suffix("") not in plain
    ]
    found = Inventory(stores=[file for file in files if _is_store(file)])
    files = [file for file in files if file not in found.stores]
    beside = _beside([file for file in files if vendor_kind(file.shown)], paths, scratch, progress)
    beside = [file for file in beside if file.shown not in plain and vendor_kind(file.shown)]
    beside = [unzipped(file, scratch, progress) if extension(file.shown) == ".parquet" else file for file in beside]
    found.runs, used = find_runs(files, beside)
    found.pictures = [file for file in files + beside if extension(file.shown) in (".json", ".png", ".jpg", ".jpeg")]
    found.runs = _one_bin_size(found.runs, options, report)
    tables = [file for file in files if file not in used and extension(file.shown) in TABLES]
    sheets = _distinct_sheets(tables, options, report, progress)
    _sort_tables(sheets, found)
    _skip_copies(found, report)
    if not (found.stores or found.runs or found.counts):
        raise InputError(_why_nothing(paths, sheets))
    if not any(sheet.table.axes for sheet in found.others) and not found.stores:
        folders = {run.root for run in found.runs if not {"positions", "outlines"} & set(run.files)}
        folders |= {s.shown.parent for s in found.counts if s.table.path in paths and not s.table.axes}
        for path in [p for folder in folders - set(paths) for p in _listed(folder)][:_NEARBY_TABLES]:
            if (
                extension(path) in TABLES
                and extension(path) not in WORKBOOKS
                and path not in paths
                and not is_unused(path)
            ):
                with suppress(InputError):
                    found.nearby += _sheets(
                        unzipped(File(path, path, chosen=True), scratch, progress), options, Report(), progress
                    )
        found.nearby = [s for s in found.nearby if s.table.holds_values != bool(s.table.axes)]
    return found


def _listed(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith(".") and path.is_file())
    except OSError:
        return []


def _expand(paths: tuple[Path, ...], scratch: Path, report: Report, progress: Progress) -> list[File]:
    files: dict[Path, File] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the name, and whether it was moved.")
        if path.is_dir() and not is_zarr(path):
            with explained(path):
                for child in walk(path):
                    progress(0.0, f"Looking through {path.name}")
                    if not is_unused(child) or extension(child) == ".h5ad":
                        files.setdefault(child, File(child, child))
        elif path.is_file() and not path.stat().st_size:
            raise InputError(f"{path.name} is empty. Download, copy or export it again.")
        else:
            files[path] = File(path, path, chosen=True)
    found = list(files.values())
    only_packed = not any(vendor_kind(f.shown) or extension(f.shown) in (".h5ad", ".zarr", *TABLES) for f in found)
    for _ in range(2):  # GEO packs a series' archives into one more.
        for archive in [file for file in found if ARCHIVE.fullmatch(file.shown.name)]:
            found.remove(archive)
            if archive.chosen or only_packed or _is_packed_data(archive.shown, found):
                with explained(archive.path):
                    found += unpack(archive, scratch, progress)
            elif not _VENDOR_ARCHIVE.search(stem(archive.shown)) and not _is_unpacked(archive.shown, found):
                report.warn(
                    f"{archive.shown.name} is not unpacked. If it holds a slice, unpack it and open the folder again."
                )
    return found


def _is_unpacked(archive: Path, files: list[File]) -> bool:
    """Tell whether an archive lies beside its own content, or is what an instrument writes beside the counts."""
    name = stem(archive)
    if name in ("analysis", "aux_outputs", archive.parent.name):
        return True
    return any(file.shown.is_relative_to(archive.with_name(name)) or stem(file.shown) == name for file in files)


def _is_packed_data(archive: Path, files: list[File]) -> bool:
    """Tell whether an archive in a folder is a vendor's, and has not been unpacked there already."""
    if not _VENDOR_ARCHIVE.search(stem(archive)):
        return False
    kind = "positions" if stem(archive).endswith("spatial") else "mtx"
    root, prefix, _ = home(archive.with_name(stem(archive)) / "member")
    for file in files:
        if file.shown.is_relative_to(archive.with_name(stem(archive))):
            return False
        found, (its_root, its_prefix, _) = vendor_kind(file.shown), home(file.shown)
        if (
            found
            and found[0].replace("h5", "mtx") == kind
            and its_root == root
            and (found[1] or its_prefix) in ("", prefix)
        ):
            return False
    return True


def _is_store(file: File) -> bool:
    if is_zarr(file.path):
        return file.chosen or holds_anndata(file.path)
    if extension(file.shown) == ".h5":
        with suppress(OSError), explained(file.path):
            import h5py

            with h5py.File(file.path, "r") as content:
                return "obs" in content and "var" in content
    return extension(file.shown) == ".h5ad"


def _beside(files: list[File], paths: tuple[Path, ...], scratch: Path, progress: Progress) -> list[File]:
    """Return the vendor's files around those that were dropped without their sample's folder."""
    found: list[File] = []
    roots = {home(file.shown)[0] for file in files if file.path == file.shown}
    for root in (root for root in roots if not any(root.is_relative_to(path) for path in paths)):
        folders = {folder for file in files for folder in file.shown.parents if folder.is_relative_to(root)}
        folders |= {child for folder in folders for child in folder.glob("*spatial") if child.is_dir()}
        for folder in folders:
            found += [File(path, path) for path in _listed(folder)]
    for archive in [file for file in found if re.search(r"spatial\.(tar\.gz|zip)$", file.shown.name)]:
        if archive.path not in paths and _is_packed_data(archive.shown, files + found):
            with suppress(InputError), explained(archive.path):
                found += unpack(archive, scratch, progress)
    return found


def _one_bin_size(runs: list[Run], options: ReadOptions, report: Report) -> list[Run]:
    offered = {(run.root, run.name): set[int]() for run in runs if run.bin_size is not None}
    for run in runs:
        if run.bin_size is not None:
            offered[run.root, run.name].add(run.bin_size)
    if not offered:
        return runs
    sizes = sorted(set.intersection(*offered.values()))
    if not sizes:
        raise InputError("These Visium HD slices have no bin size in common. Open the same square_…um folder of each.")
    size = (
        min(sizes, key=lambda n: (n < _USUAL_BIN, abs(n - _USUAL_BIN)))
        if options.bin_size is None
        else options.bin_size
    )
    words = {n: f"{n} µm" if n else "Segmented cells" for n in sizes}
    if size not in sizes:
        raise InputError(f"This Visium HD run has no bins of {size} µm. Choose one of {', '.join(words.values())}.")
    report.settle("bin_size", size, "Bin size", words)
    report.note(f"Visium HD is read in bins of {size} µm." if size else "Visium HD is read as segmented cells.")
    return [run for run in runs if run.bin_size == size or (run.root, run.name) not in offered]


def _distinct_sheets(files: list[File], options: ReadOptions, report: Report, progress: Progress) -> list[Sheet]:
    """Return the files' tables, keeping one of twins such as cells.parquet and cells.csv.gz."""
    kept: dict[tuple[object, ...], Sheet] = {}
    for file in sorted(files, key=lambda f: (extension(f.shown) != ".parquet", extension(f.shown) in WORKBOOKS)):
        for sheet in _sheets(file, options, report, progress):
            role = sheet.table.holds_values, sheet.table.holds_values or bool(sheet.table.axes)
            name = sheet.shown if file.chosen else sheet.shown.with_name(stem(sheet.shown))
            kept.setdefault((name, *role), sheet)
    return sorted(kept.values(), key=lambda sheet: sheet.shown)


def _sheets(file: File, options: ReadOptions, report: Report, progress: Progress) -> list[Sheet]:
    """Return the tables in a file. In a folder, one that is no table is passed over, unless it was packed as data."""
    progress(1.0, f"Looking at {file.shown.name}")
    names: list[str] = []
    if extension(file.shown) in WORKBOOKS:
        with explained(file.path):
            names = sheet_names(file.path)
    if len(names) > 1:
        sheets = []
        for name in names:
            with suppress(InputError), explained(file.path):
                shown = file.shown.parent / stem(file.shown) / f"{name.replace('/', '_')}.xlsx"
                sheets.append(Sheet(Table(file.path, options, report, name), shown))
        counts = [sheet.table.sheet for sheet in sheets if sheet.table.holds_values]
        wanted = options.table if options.table in counts else ""
        if len(counts) > 1:
            report.settle("table", wanted, "Sheet", {"": "All, as slices"} | {name: str(name) for name in counts})
        return [
            sheet for sheet in sheets if not wanted or sheet.table.sheet == wanted or sheet.table.sheet not in counts
        ]
    try:
        with explained(file.path):
            table = Table(file.path, options, report)
    except InputError as error:
        if file.chosen or file.shown.suffix.lower() == ".gz":
            raise
        prose = extension(file.shown) == ".txt" and "no rows" in str(error)
        report.note(f"{file.shown.name} holds no table." if prose else f"{error} It is passed over.", warning=not prose)
        return []
    if extension(file.shown) == ".gem" and not table.is_long:
        raise InputError(f"{table.name} lacks the columns of a GEM file (geneID, x, y, MIDCount). Export it again.")
    return [] if is_napari_table(table) else [Sheet(table, file.shown)]


def _sort_tables(sheets: list[Sheet], found: Inventory) -> None:
    """Tell counts from tables about spots. One with positions and a few more numbers may be either."""
    plain = [s for s in sheets if s.table.is_long or (s.table.holds_values and not s.table.axes)]
    bare = [s.shown for s in plain if not s.table.axes] + [run.root / f"{run.name}.h5" for run in found.runs]
    bare += [file.shown for file in found.stores]
    mixed = [s for s in sheets if s not in plain and s.table.holds_values]
    pure = [s for s in sheets if s.table.axes and s not in plain and s not in mixed]
    served = {i for sheet in pure for i in owners(sheet.shown, bare)[0]}
    for sheet in mixed:
        needed = set(owners(sheet.shown, bare)[0]) - served
        widest = max((len(s.table.value_columns) for s in plain), default=200)
        many = len(sheet.table.value_columns) >= min(200, widest)
        if many or not (needed or found.runs) or sheet.table.holds_many_genes:
            plain.append(sheet)
    if not (plain or found.runs or found.stores):
        plain = [s for s in sheets if s.table.axes and s.table.value_columns and len(s.table.keys) < 6][
            : len(sheets) == 1
        ]

    # Beside an instrument's matrix, other tables of numbers are results of some analysis.
    def is_result(sheet: Sheet, run: Run) -> bool:
        another = run.name != run.root.name and sheet.table.axes and not mentions(stem(sheet.shown), run.name)
        return sheet.shown.is_relative_to(run.root) and not another

    found.counts = [s for s in plain if s.table.is_long or not any(is_result(s, run) for run in found.runs)]
    found.others = [sheet for sheet in sheets if sheet not in found.counts]


def _skip_copies(found: Inventory, report: Report) -> None:
    """Pass over saved studies and conversions that lie among the files they were made from."""
    import h5py

    copies = []
    for file in (file for file in found.stores if not file.chosen):
        with suppress(OSError), h5py.File(file.path, "r") as content:
            if f"uns/{keys.STUDY}" in content:
                copies.append(file)
        if file not in copies and any(
            home(file.shown)[0] == run.root and run.name in (run.root.name, stem(file.shown)) for run in found.runs
        ):
            copies.append(file)
    if copies and (found.runs or found.counts or len(copies) < len(found.stores)):
        found.stores = [file for file in found.stores if file not in copies]
        note_passed_over(some([file.shown.name for file in copies]), report)


def _why_nothing(paths: tuple[Path, ...], sheets: list[Sheet]) -> str:
    path = paths[0]
    for file in (path, *_listed(path)):
        if extension(file) in _ELSEWHERE:
            return f"{file.name} {_ELSEWHERE[extension(file)]}."
    if any(sheet.table.holds_labels for sheet in sheets):
        return f"{path.name} holds labels but no counts. Open the data first, then add the labels."
    if any(sheet.table.axes for sheet in sheets):
        return f"{path.name} holds positions but no counts. Open it together with the counts, or open their folder."
    return (
        f"No counts were found in {path.name}. Open an .h5ad or .zarr file, an instrument's output folder, "
        "or a table of genes by spots."
    )

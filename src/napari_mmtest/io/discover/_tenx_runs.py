"""Grouping the files of 10x Genomics' pipelines into runs, by their names and folders."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from napari_mmtest._core.errors import InputError
from napari_mmtest.io.common._names import extension, name_tokens, stem
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.discover._files import TENX_MATRIX, InputFile
from napari_mmtest.io.tables._schema import TABLES

#: Kind of file, its endings, and the part of its name that is the vendor's rather than the sample's.
_KINDS = (
    ("h5", (".h5",), rf"{TENX_MATRIX}|$"),
    (
        "mtx",
        (".mtx",),
        rf"(?:(?:{TENX_MATRIX})[_.-])?(?:(?:counts?|sparse)[_.-]?)?matrix|counts?|MoleculesPerMatchedBead|$",
    ),
    ("barcodes", (".tsv", ".txt", ".csv"), rf"(?:(?:{TENX_MATRIX})[_.-])?barcodes(?![a-z])"),
    (
        "features",
        (".tsv", ".txt", ".csv"),
        rf"(?:(?:{TENX_MATRIX})[_.-])?(?<!variable_)(?:features|genes|gene_?names)(?![a-z])",
    ),
    ("positions", TABLES, r"(?:spatial[_.-])?tissue[_.-]positions?(?:[_.-]list)?"),
    ("scalefactors", (".json",), r"(?:spatial[_.-])?scale_?factors(?:_json)?"),
    ("hires", (".png", ".jpg", ".jpeg"), r"(?:spatial[_.-])?tissue[_.-]hires[_.-]image"),
    ("lowres", (".png", ".jpg", ".jpeg"), r"(?:spatial[_.-])?tissue[_.-]lowres[_.-]image"),
    ("aggregation", (".csv",), r"^aggregation$"),
    ("outlines", (".geojson",), r"^cell_segmentations$"),
)
_VENDOR_FOLDER = re.compile(
    rf"(?:(.*?)[_.-])??(?:outs|spatial|{TENX_MATRIX}|binned_outputs|segmented_outputs|square_\d+um)", re.I
)


@dataclass(eq=False)
class TenxRun:
    """A 10x matrix with the files that belong to it."""

    name: str
    root: Path
    matrix: InputFile
    bin_size: int | None
    files: dict[str, Path] = field(default_factory=dict)
    libraries: dict[str, dict[str, Path]] = field(default_factory=dict)  #: The images of each, after ``aggr``.


def vendor_kind(path: Path) -> tuple[str, str] | None:
    """Return the kind of 10x file that the name says, and the rest of the name."""
    for kind, endings, pattern in _KINDS:
        if extension(path) in endings and re.search(pattern, stem(path), re.IGNORECASE):
            return kind, re.sub(pattern, "", stem(path), count=1, flags=re.IGNORECASE).strip("_.- ")
    return None


def sample_folder(path: Path) -> tuple[Path, str, int | None]:
    """Return the sample's folder, the prefix of the vendor's folders on the way, and Visium HD's bin size."""
    folder, prefix, size = path.parent, "", None
    while found := _VENDOR_FOLDER.fullmatch(folder.name):
        if square := re.search(r"square_(\d+)um$", folder.name):
            size = int(square[1])
        if folder.name.endswith("segmented_outputs"):
            size = 0
        prefix, folder = prefix or found[1] or "", folder.parent
    return folder, prefix, size


def find_runs(files: list[InputFile], nearby: list[InputFile]) -> tuple[list[TenxRun], set[InputFile]]:
    """Return a run for each sample and bin size, and the files that they account for. `nearby` may complete them."""
    known = {}
    for file in (*files, *nearby):
        if found := vendor_kind(file.shown):
            root, prefix, size = sample_folder(file.shown)
            known[file] = (found[0], root, found[1] or prefix, size)
    runs: dict[tuple[Path, str, int | None], TenxRun] = {}
    matrices = [file for file in files if file in known and known[file][0] in ("h5", "mtx")]
    for file in sorted(
        matrices, key=lambda f: ("raw" in name_tokens(f"{f.shown.parent.name} {f.shown.name}"), known[f][0])
    ):
        _, root, prefix, size = known[file]
        runs.setdefault((root, prefix, size), TenxRun(prefix or root.name, root, file, size))
    samples = {known[file][1:3] for file in known if known[file][0] in ("h5", "mtx")}
    used = set(matrices)
    for (root, prefix, size), run in runs.items():
        alone = sum(other == root for other, _ in samples) == 1
        for kind, _, _ in _KINDS[2:]:
            ranks = {
                file: rank
                for file, (its_kind, its_root, its_prefix, its_size) in known.items()
                if its_kind == kind
                and its_size in (size, None)
                and (
                    rank := _kinship(
                        root, prefix, its_root, its_prefix, alone or (kind == "features" and not its_prefix)
                    )
                )
            }
            if ranks:
                filtered = "raw" not in name_tokens(run.matrix.shown.name)
                run.files[kind] = max(
                    ranks,
                    key=lambda f: (
                        ranks[f],
                        known[f][3] == size,
                        f.shown.parent == run.matrix.shown.parent,
                        ("raw" not in name_tokens(f.shown.name)) == filtered,
                    ),
                ).path
                used |= set(ranks)
        for file, (kind, *_) in known.items() if "aggregation" in run.files else ():
            if file.shown.parents[1].name == "spatial" and sample_folder(file.shown.parent)[0] == root:
                run.libraries.setdefault(file.shown.parent.name, {})[kind] = file.path
                used.add(file)
    return list(runs.values()), used


def _kinship(root: Path, prefix: str, other_root: Path, other_prefix: str, alone: bool) -> int:
    """Rank how surely two files are of one sample, 0 meaning not at all."""
    name, other_name = (re.sub(r"^GSM\d+[_.-]?", "", text) for text in (prefix, other_prefix))
    accession, other_accession = (re.findall(r"^GSM\d+", text) for text in (prefix, other_prefix))
    if root != other_root:
        return 2 * ((prefix or root.name) == (other_prefix or other_root.name) and bool(prefix or other_prefix))
    if prefix == other_prefix:
        return 5
    if accession and accession == other_accession:
        return 4
    return 3 if name and name == other_name else int(alone and not (prefix and other_prefix))


def pictures_of(positions: Path, files: list[InputFile]) -> dict[str, Path]:
    """Return, by kind, the images and scale factors that Space Ranger wrote with these positions."""
    own = vendor_kind(positions)
    if not own or own[0] != "positions":
        return {}
    beside = {file.path: vendor_kind(file.shown) for file in files if file.shown.parent == positions.parent}
    return {found[0]: path for path, found in beside.items() if found and found[1] == own[1]}


_USUAL_BIN = 8


def one_bin_size(runs: list[TenxRun], options: ReadOptions, report: ReadReport) -> list[TenxRun]:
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
    labels = {n: f"{n} µm" if n else "Segmented cells" for n in sizes}
    if size not in sizes:
        raise InputError(f"This Visium HD run has no bins of {size} µm. Choose one of {', '.join(labels.values())}.")
    report.settle("bin_size", size, "Bin size", labels)
    report.note(f"Visium HD is read in bins of {size} µm." if size else "Visium HD is read as segmented cells.")
    return [run for run in runs if run.bin_size == size or (run.root, run.name) not in offered]


def bin_size_of(path: Path) -> int | None:
    """Return the Visium HD bin size of the folder that a file lies in, however deep: 0 for cells, else µm."""
    return next((size for inner in (path, *path.parents) if (size := sample_folder(inner)[2]) is not None), None)

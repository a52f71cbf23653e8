"""Sorting the files that were dropped into data sets and their companions, by name alone."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from napari_mmtest._core.errors import InputError
from napari_mmtest.io._layout import TABLES
from napari_mmtest.io._limits import MAX_FILES
from napari_mmtest.io._names import extension, stem, words

_DEPTH = 6
_MATRIX = r"(?:(?:filtered|raw)[_.-]?)?(?:feature|gene)[_.-](?:bc|cell)[_.-]matri(?:x|ces)(?:_h5)?|cell_feature_matrix"
_MATRIX += r"|(?:filtered|raw)_count_matrix"
#: Kind of file, its endings, and the part of its name that is the vendor's rather than the sample's.
_KINDS = (
    ("h5", (".h5",), rf"{_MATRIX}|$"),
    (
        "mtx",
        (".mtx",),
        rf"(?:(?:{_MATRIX})[_.-])?(?:(?:counts?|sparse)[_.-]?)?matrix|counts?|MoleculesPerMatchedBead|$",
    ),
    ("barcodes", (".tsv", ".txt", ".csv"), rf"(?:(?:{_MATRIX})[_.-])?barcodes(?![a-z])"),
    (
        "features",
        (".tsv", ".txt", ".csv"),
        rf"(?:(?:{_MATRIX})[_.-])?(?<!variable_)(?:features|genes|gene_?names)(?![a-z])",
    ),
    ("positions", TABLES, r"(?:spatial[_.-])?tissue[_.-]positions?(?:[_.-]list)?"),
    ("scalefactors", (".json",), r"(?:spatial[_.-])?scale_?factors(?:_json)?"),
    ("hires", (".png", ".jpg", ".jpeg"), r"(?:spatial[_.-])?tissue[_.-]hires[_.-]image"),
    ("lowres", (".png", ".jpg", ".jpeg"), r"(?:spatial[_.-])?tissue[_.-]lowres[_.-]image"),
    ("outlines", (".geojson",), r"^cell_segmentations$"),
)
_VENDOR_FOLDER = re.compile(
    rf"(?:(.*?)[_.-])??(?:outs|spatial|{_MATRIX}|binned_outputs|segmented_outputs|square_\d+um)", re.I
)
#: What instruments write beside the counts and positions.
_UNUSED = re.compile(
    r"metrics|summary|spatial_enrichment|fluorescence_intensity|probe_set|target_panel|feature_reference|molecule_info"
    r"|probe_bc_matrix|feature_slice|barcode_mappings|transcripts|boundaries|tx_file|polygons|fov_positions|readme"
    r"|licen[sc]e|md5|filelist|isotype_normalization|aggregation|micron_to_mosaic|_space$|sum_signals"
    r"|variable_features|marker_features|cell_numeric_categories"
    r"|^(cells|analysis|cell_feature_matrix)\.zarr",
    re.IGNORECASE,
)
#: Says that a file is data, whatever else its sample's name contains.
_NEEDED = re.compile(
    rf"(?!.*\.zarr).*({_MATRIX}|tissue_(positions|hires|lowres)|scalefactors"
    r"|barcodes\.tsv|features\.tsv|matrix\.mtx|(?<![a-z])counts(?![a-z]))"
)
_UNUSED_FOLDERS = re.compile(
    r"__MACOSX|__pycache__|deconvolution|diffexp|pca|tsne|umap|.*kmeans_\d+_clusters|SPATIAL_RNA_COUNTER_CS|aux_outputs"
    r"|morphology_focus|cell_boundaries|CellComposite|CellLabels|CellOverlay|CompartmentLabels|node_modules|site-packages"
)
ARCHIVE = re.compile(r".*\.(tar|tar\.gz|tgz|(?<!\.zarr\.)zip)", re.IGNORECASE)


@dataclass(frozen=True)
class File:
    """A file to read, and where it stands for the user: the two differ for the members of an archive."""

    path: Path
    shown: Path
    chosen: bool = False  #: Whether the user named this very file.


@dataclass(eq=False)
class Run:
    """A 10x matrix with the files that belong to it."""

    name: str
    root: Path
    matrix: File
    bin_size: int | None
    files: dict[str, Path] = field(default_factory=dict)


def is_zarr(path: Path) -> bool:
    if path.is_dir():
        return (path / ".zgroup").exists() or (path / "zarr.json").exists() or path.suffix.lower() == ".zarr"
    return path.name.lower().endswith(".zarr.zip")


def is_unused(path: Path) -> bool:
    return bool(_UNUSED.search(stem(path)) or _UNUSED.search(path.name)) and not _NEEDED.match(path.name)


def is_unused_folder(name: str) -> bool:
    return bool(_UNUSED_FOLDERS.fullmatch(name))


def walk(folder: Path, depth: int = _DEPTH) -> Iterator[Path]:
    """Yield the files and Zarr stores in a folder, the shallowest first."""
    level, seen, met = [folder], {folder.resolve()}, 0
    for _ in range(depth):
        below = []
        for parent in level:
            try:
                children = sorted(parent.iterdir())
            except PermissionError:
                if parent == folder:
                    raise
                continue
            for path in children:
                if (met := met + 1) > MAX_FILES:
                    raise InputError(
                        f"{folder.name} holds over {MAX_FILES:,} files. Open the folder of the data itself."
                    )
                if path.name.startswith((".", "~$")):
                    continue
                if not path.is_dir() or is_zarr(path):
                    if path.is_file() or path.is_dir():
                        yield path
                elif not is_unused_folder(path.name) and path.resolve() not in seen:
                    seen.add(path.resolve())
                    below.append(path)
        level = below


def vendor_kind(path: Path) -> tuple[str, str] | None:
    """Return the kind of 10x file that the name says, and the rest of the name."""
    for kind, endings, pattern in _KINDS:
        if extension(path) in endings and re.search(pattern, stem(path), re.IGNORECASE):
            return kind, re.sub(pattern, "", stem(path), count=1, flags=re.IGNORECASE).strip("_.- ")
    return None


def home(path: Path) -> tuple[Path, str, int | None]:
    """Return the sample's folder, the prefix of the vendor's folders on the way, and Visium HD's bin size."""
    folder, prefix, size = path.parent, "", None
    while found := _VENDOR_FOLDER.fullmatch(folder.name):
        if square := re.search(r"square_(\d+)um$", folder.name):
            size = int(square[1])
        if folder.name.endswith("segmented_outputs"):
            size = 0
        prefix, folder = prefix or found[1] or "", folder.parent
    return folder, prefix, size


def find_runs(files: list[File], nearby: list[File]) -> tuple[list[Run], set[File]]:
    """Return a run for each sample and bin size, and the files that they account for. `nearby` may complete them."""
    known = {}
    for file in (*files, *nearby):
        if found := vendor_kind(file.shown):
            root, prefix, size = home(file.shown)
            known[file] = (found[0], root, found[1] or prefix, size)
    runs: dict[tuple[Path, str, int | None], Run] = {}
    matrices = [file for file in files if file in known and known[file][0] in ("h5", "mtx")]
    for file in sorted(matrices, key=lambda f: ("raw" in words(f"{f.shown.parent.name} {f.shown.name}"), known[f][0])):
        _, root, prefix, size = known[file]
        runs.setdefault((root, prefix, size), Run(prefix or root.name, root, file, size))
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
                filtered = "raw" not in words(run.matrix.shown.name)
                run.files[kind] = max(
                    ranks,
                    key=lambda f: (
                        ranks[f],
                        known[f][3] == size,
                        f.shown.parent == run.matrix.shown.parent,
                        ("raw" not in words(f.shown.name)) == filtered,
                    ),
                ).path
                used |= set(ranks)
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


def pictures_of(positions: Path, files: list[File]) -> dict[str, Path]:
    """Return, by kind, the images and scale factors that Space Ranger wrote with these positions."""
    own = vendor_kind(positions)
    if not own or own[0] != "positions":
        return {}
    beside = {file.path: vendor_kind(file.shown) for file in files if file.shown.parent == positions.parent}
    return {found[0]: path for path, found in beside.items() if found and found[1] == own[1]}


def owners(path: Path, candidates: list[Path]) -> tuple[list[int], float]:
    """Return which of the candidates' paths resemble `path` most, and how much their names do."""

    def pieces(text: str) -> set[str]:
        found = words(text)
        return {*found, *map(" ".join, pairwise(found))}

    def likeness(ours: set[str], theirs: set[str]) -> float:
        return len(ours & theirs) / max(1, len(ours | theirs))

    def shared(other: Path) -> tuple[int, int]:
        common = len(set(path.parents) & set(other.parents))
        ours, theirs = (pieces(" ".join((*p.parts[common:-1], stem(p)))) for p in (path, other))
        return common, len(ours & theirs)

    scores = [shared(other) for other in candidates]
    best = [i for i, score in enumerate(scores) if score == max(scores)]
    return best, max((likeness(pieces(stem(path)), pieces(stem(candidates[i]))) for i in best), default=0.0)

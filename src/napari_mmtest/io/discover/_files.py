"""Listing the files in what was dropped, without those that instruments write beside the data."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from napari_mmtest._core.errors import InputError
from napari_mmtest.io.common._limits import MAX_FILES
from napari_mmtest.io.common._names import extension, name_tokens, stem
from napari_mmtest.io.formats._registry import GROUPED_ENDINGS, store_endings
from napari_mmtest.io.formats._signatures import is_zarr

_DEPTH = 6
TENX_MATRIX = (
    r"(?:(?:filtered|raw)[_.-]?)?(?:feature|gene)[_.-](?:bc|cell)[_.-]matri(?:x|ces)(?:_h5)?|cell_feature_matrix"
)
TENX_MATRIX += r"|(?:filtered|raw)_count_matrix"
#: What instruments write beside the counts and positions.
_UNUSED = re.compile(
    r"metrics|summary|spatial_enrichment|fluorescence_intensity|probe_set|target_panel|feature_reference|molecule_info"
    r"|probe_bc_matrix|feature_slice|barcode_mappings|transcripts|boundaries|tx_file|polygons|fov_positions|readme"
    r"|licen[sc]e|md5|filelist|isotype_normalization|micron_to_mosaic|_space$|sum_signals"
    r"|variable_features|marker_features|cell_numeric_categories"
    r"|^(cells|analysis|cell_feature_matrix)\.zarr",
    re.IGNORECASE,
)
#: Says that a file is data, whatever else its sample's name contains.
_NEEDED = re.compile(
    rf"(?!.*\.zarr).*({TENX_MATRIX}|tissue_(positions|hires|lowres)|scalefactors"
    r"|barcodes\.tsv|features\.tsv|matrix\.mtx|(?<![a-z])counts(?![a-z]))"
)
_UNUSED_FOLDERS = re.compile(
    r"__MACOSX|__pycache__|deconvolution|diffexp|pca|tsne|umap|.*kmeans_\d+_clusters|SPATIAL_RNA_COUNTER_CS|aux_outputs"
    r"|morphology_focus|cell_boundaries|CellComposite|CellLabels|CellOverlay|CompartmentLabels|node_modules|site-packages"
)
ARCHIVE = re.compile(r".*\.(tar|tar\.gz|tgz|(?<!\.zarr\.)zip)", re.IGNORECASE)


@dataclass(frozen=True)
class InputFile:
    """A file to read, and where it stands for the user: the two differ for the members of an archive."""

    path: Path
    shown: Path
    chosen: bool = False  #: Whether the user named this very file.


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


def closest_paths(path: Path, candidates: list[Path]) -> tuple[list[int], float]:
    """Return which of the candidates' paths resemble `path` most, and how much their names do."""

    def pieces(text: str) -> set[str]:
        found = name_tokens(text)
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


Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def as_paths(paths: Paths) -> tuple[Path, ...]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    return tuple(dict.fromkeys(Path(os.path.abspath(Path(path).expanduser())) for path in listed))  # noqa: PTH100


def is_wanted(path: Path) -> bool:
    """Tell whether a file in a folder is worth a look. An .h5ad is, whatever its name."""
    return not is_unused(path) or extension(path) in {*store_endings()} - {*GROUPED_ENDINGS, ".zarr"}

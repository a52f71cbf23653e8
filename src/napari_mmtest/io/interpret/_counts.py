"""Finding the matrix that holds the counts, and cutting it to the spots and genes in use."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from napari_mmtest._core.data.counts import are_counts
from napari_mmtest._core.data.matrix import Matrix, in_memory, row_blocks
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.io.common._matrices import layers_of
from napari_mmtest.io.common._plain import plain_key
from napari_mmtest.io.common._report import ReadReport

if TYPE_CHECKING:
    from anndata import AnnData

_BLOCK = 4_000_000
_COUNT_NAMES = re.compile(r"count|raw|umi", re.IGNORECASE)
#: Whole numbers that are only a part of the counts, or not counts at all.
_OTHER_NAMES = re.compile(r"spliced|ambiguous|mask|binar|nascent|mature", re.IGNORECASE)
_CORRECTED_NAMES = re.compile(r"(?<![a-z])sct|corrected|denoised|imputed", re.IGNORECASE)


def matrices_of(adata: "AnnData") -> dict[str, Matrix]:
    """Return every matrix by its option value, the likeliest home of the counts first."""
    layers = {f"layers/{plain_key(name)}": layer for name, layer in sorted(layers_of(adata).items())}
    found = {"X": adata.X, "layers/counts": layers.get("layers/counts")}
    found |= {key: layer for key, layer in layers.items() if _COUNT_NAMES.search(key)}
    found |= {"raw": None if adata.raw is None else adata.raw.X, **layers}
    return {key: matrix for key, matrix in found.items() if matrix is not None and 0 not in matrix.shape}


def choose_matrix(adata: "AnnData", wanted: str | None, report: ReadReport, progress: Progress) -> tuple[str, bool]:
    """Return the matrix to use and whether it holds counts."""
    matrices = matrices_of(adata)
    if not matrices:
        raise InputError("The data holds no expression values. Open a file with spots, genes and their counts.")
    if wanted is not None and wanted not in matrices:
        if f"layers/{plain_key(wanted)}" not in matrices:
            raise InputError(f"There is no matrix {wanted!r}. Choose one of {', '.join(matrices)}.")
        wanted = f"layers/{plain_key(wanted)}"
    kinds = {key: _kind(matrix, progress) for key, matrix in matrices.items()}
    counts = [key for key in matrices if kinds[key] == "counts" and not _OTHER_NAMES.search(key)]
    counts.sort(key=lambda key: bool(_CORRECTED_NAMES.search(key)))
    if counts[:2] == ["X", "layers/counts"] and _differ(matrices["X"], matrices["layers/counts"]):
        del counts[0]  # Rounded, corrected or made 0 and 1 after the counts were put aside.
    key = wanted or next(iter(counts or matrices))
    report.settle("matrix", key, "Values", {k: f"{matrix_label(k)} ({kind})" for k, kind in kinds.items()})
    if kinds[key] != "counts":
        advice = f"The counts are in {matrix_label(counts[0])}" if counts else "No raw counts were found"
        report.warn(
            f"The values in {matrix_label(key)} are not counts: they are {kinds[key]}. {advice}. "
            "Test these values with the Gaussian family, or use the raw counts."
        )
    elif key != "X" and kinds.get("X", "counts") != "counts":
        report.note(f"The counts are taken from {matrix_label(key)}, because X is {kinds['X']}.")
    elif len(matrices) > 1 or key != "X":
        report.note(f"The counts are taken from {matrix_label(key)}.")
    return key, kinds[key] == "counts"


def _differ(matrix: Matrix, other: Matrix) -> bool:
    first, second = (sparse.csr_matrix(found[:100]) for found in (matrix, other))
    return bool((first != second).nnz)


def matrix_label(key: str) -> str:
    return f"the layer “{key.removeprefix('layers/')}”" if key.startswith("layers/") else key


def _values(matrix: Matrix) -> Iterator[np.ndarray]:
    """Yield the stored values in blocks: all of those in memory, and an even sample of those on disk."""
    stored = matrix.data if sparse.issparse(matrix) else matrix.group["data"] if hasattr(matrix, "group") else matrix
    n, width = stored.shape[0], int(np.prod(stored.shape[1:]))
    step = max(1, (_BLOCK if in_memory(matrix) else _BLOCK // 16) // width)
    for start in range(0, n, step if in_memory(matrix) else max(step, n // 32)):
        block = stored[start : start + step]
        yield block.data if sparse.issparse(block) else np.asarray(block).ravel()


def _kind(matrix: Matrix, progress: Progress) -> str:
    if np.dtype(matrix.dtype).kind not in "iufb":
        raise InputError("The expression values are not numbers. Save the counts as numbers and open the file again.")
    for values in _values(matrix):
        progress(0.0, "Looking for the counts")
        if (values < 0).any():
            return "scaled, with negative values"
        if not are_counts(values):
            return "normalised or logged"
    return "counts"


def incomplete_genes(matrix: Matrix) -> np.ndarray:
    """Mark the genes that have a missing or infinite value."""
    marks = np.zeros(matrix.shape[1], bool)
    if np.dtype(matrix.dtype).kind == "f" and not all(np.isfinite(values).all() for values in _values(matrix)):
        for _, block in row_blocks(matrix):
            marks[block.indices[~np.isfinite(block.data)]] = True
    return marks

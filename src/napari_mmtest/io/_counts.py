"""Finding the matrix that holds the counts, and cutting it to the spots and genes in use."""

import re
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.matrix import Matrix, in_memory, row_blocks
from napari_mmtest._core.progress import Progress
from napari_mmtest.io._limits import check_memory
from napari_mmtest.io._options import Report
from napari_mmtest.io._plain import plain_key

if TYPE_CHECKING:
    from anndata import AnnData

_BLOCK = 4_000_000
_COUNT_NAMES = re.compile(r"count|raw|umi", re.IGNORECASE)
#: Whole numbers that are only a part of the counts, or not counts at all.
_OTHER_NAMES = re.compile(r"spliced|ambiguous|mask|binar|nascent|mature", re.IGNORECASE)
_CORRECTED_NAMES = re.compile(r"(?<![a-z])sct|corrected|denoised|imputed", re.IGNORECASE)


def layers_of(adata: "AnnData") -> dict[str, Matrix]:
    """Return the named layers. Newer versions of anndata list X among them."""
    return {name: layer for name, layer in adata.layers.items() if name is not None}


def matrices_of(adata: "AnnData") -> dict[str, Matrix]:
    """Return every matrix by its option value, the likeliest home of the counts first."""
    layers = {f"layers/{plain_key(name)}": layer for name, layer in sorted(layers_of(adata).items())}
    found = {"X": adata.X, "layers/counts": layers.get("layers/counts")}
    found |= {key: layer for key, layer in layers.items() if _COUNT_NAMES.search(key)}
    found |= {"raw": None if adata.raw is None else adata.raw.X, **layers}
    return {key: matrix for key, matrix in found.items() if matrix is not None and 0 not in matrix.shape}


def choose_matrix(adata: "AnnData", wanted: str | None, report: Report, progress: Progress) -> tuple[str, bool]:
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
    report.settle("matrix", key, "Values", {k: f"{matrix_words(k)} ({kind})" for k, kind in kinds.items()})
    if kinds[key] != "counts":
        advice = f"The counts are in {matrix_words(counts[0])}" if counts else "No raw counts were found"
        report.warn(
            f"The values in {matrix_words(key)} are not counts: they are {kinds[key]}. {advice}. "
            "Test these values with the Gaussian family, or use the raw counts."
        )
    elif key != "X" and kinds.get("X", "counts") != "counts":
        report.note(f"The counts are taken from {matrix_words(key)}, because X is {kinds['X']}.")
    elif len(matrices) > 1 or key != "X":
        report.note(f"The counts are taken from {matrix_words(key)}.")
    return key, kinds[key] == "counts"


def _differ(matrix: Matrix, other: Matrix) -> bool:
    first, second = (sparse.csr_matrix(found[:100]) for found in (matrix, other))
    return bool((first != second).nnz)


def matrix_words(key: str) -> str:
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
        if values.dtype.kind == "f" and (np.abs(values - np.rint(values)) > 1e-6).any():
            return "normalised or logged"
    return "counts"


def incomplete_genes(matrix: Matrix) -> np.ndarray:
    """Mark the genes that have a missing or infinite value."""
    marks = np.zeros(matrix.shape[1], bool)
    if np.dtype(matrix.dtype).kind == "f" and not all(np.isfinite(values).all() for values in _values(matrix)):
        for _, block in row_blocks(matrix):
            marks[block.indices[~np.isfinite(block.data)]] = True
    return marks


def check_structure(matrix: Matrix) -> None:
    """Refuse a sparse matrix that points outside itself, which compiled code would not survive."""
    if not sparse.issparse(matrix) or matrix.format not in ("csr", "csc") or not len(matrix.indices):
        return
    width = matrix.shape[matrix.format == "csr"]
    if matrix.indices.min() < 0 or matrix.indices.max() >= width or (np.diff(matrix.indptr) < 0).any():
        raise InputError("The count matrix is damaged: it names spots or genes that do not exist. Export it again.")


def cut(matrix: Matrix, rows: np.ndarray, columns: np.ndarray, zero_missing: bool, progress: Progress) -> Matrix:
    """Return these rising rows and columns as sorted CSR, sharing memory where nothing changes, or as a disk view."""
    check_structure(matrix)
    whole = (len(rows), len(columns)) == matrix.shape and not zero_missing
    if not in_memory(matrix):
        from napari_mmtest.io._disk import DiskView, by_rows

        if getattr(matrix, "format", None) == "csc":
            matrix = by_rows(matrix, progress)
        return matrix if whole else DiskView(matrix, rows, columns, zero_missing)
    if matrix.dtype in (np.bool_, np.float16):
        matrix = matrix.astype(np.float32)
    if sparse.issparse(matrix):
        matrix = matrix if isinstance(matrix, sparse.csr_matrix) else sparse.csr_matrix(matrix)
        if whole and matrix.has_canonical_format:
            return matrix
    pieces = []
    for start, block in row_blocks(matrix, _BLOCK):
        progress(start / matrix.shape[0], "Arranging the counts")
        low, high = np.searchsorted(rows, [start, start + block.shape[0]])
        block = block[rows[low:high] - start]
        block = block[:, columns] if len(columns) < matrix.shape[1] else block
        if zero_missing:
            block.data[~np.isfinite(block.data)] = 0
        block.sum_duplicates()
        block.eliminate_zeros()
        pieces.append(block)
    return stack(pieces, len(columns))


def compact(values: np.ndarray) -> np.ndarray:
    """Return counts as int32, and other values as they are."""
    if values.dtype == np.int32 or not len(values):
        return values.astype(np.int32, copy=False)
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int32)
    return whole if (whole == values).all() else values


def assemble(matrix: Matrix, obs: pd.DataFrame, var: pd.DataFrame, **more: Any) -> "AnnData":
    """Make an AnnData without its warnings about repeated names, which are dealt with and reported later."""
    from anndata import AnnData

    with warnings.catch_warnings(action="ignore"):
        return AnnData(X=matrix, obs=obs, var=var, **more)


def stack(pieces: list[sparse.csr_matrix], width: int) -> sparse.csr_matrix:
    """Join blocks of rows, emptying `pieces` on the way so that the values are never held twice."""
    total = sum(piece.nnz for piece in pieces)
    check_memory("The data", 2 * total)
    index_type = np.int32 if total < 2**31 else np.int64
    data = np.empty(total, np.result_type(*{piece.dtype for piece in pieces}) if pieces else np.int32)
    indices, indptr, done = np.empty(total, index_type), [np.zeros(1, index_type)], 0
    pieces.reverse()
    while pieces:
        piece = pieces.pop()
        data[done : done + piece.nnz], indices[done : done + piece.nnz] = piece.data, piece.indices
        indptr.append(piece.indptr[1:].astype(index_type) + done)
        done += piece.nnz
    starts = np.concatenate(indptr)
    return sparse.csr_matrix((data, indices, starts), shape=(len(starts) - 1, width))

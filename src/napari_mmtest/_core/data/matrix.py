"""One way to walk a spots x genes matrix, be it dense, sparse or still on disk."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

#: A numpy array, a scipy sparse matrix, an on-disk array or sparse dataset of anndata, or a `RowSubset`.
Matrix = Any

_BLOCK_VALUES = 8_000_000


@dataclass(frozen=True, eq=False)
class RowSubset:
    """Some rows, in rising order, of a matrix that stays on disk."""

    matrix: Matrix
    rows: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.matrix.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype


def in_memory(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray) or sparse.issparse(matrix)


def take_rows(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """Return the rows with these rising indices, without loading a matrix that is on disk."""
    if len(rows) == matrix.shape[0]:
        return matrix
    if isinstance(matrix, RowSubset):
        return RowSubset(matrix.matrix, matrix.rows[rows])
    return matrix[rows] if in_memory(matrix) else RowSubset(matrix, rows)


def stored_values(matrix: Matrix) -> int:
    """Count the values that the matrix stores (for a `RowSubset`, those of the whole)."""
    if isinstance(matrix, RowSubset):
        return stored_values(matrix.matrix)
    if sparse.issparse(matrix):
        return int(matrix.nnz)
    if hasattr(matrix, "group"):
        return int(matrix.group["data"].shape[0])
    return int(matrix.shape[0]) * int(matrix.shape[1])


def row_blocks(matrix: Matrix, values: int = _BLOCK_VALUES) -> Iterator[tuple[int, sparse.csr_matrix]]:
    """Yield (first row, CSR block) over all rows, about `values` stored values at a time."""
    if isinstance(matrix, RowSubset):
        for start, block in row_blocks(matrix.matrix, values):
            low, high = np.searchsorted(matrix.rows, [start, start + block.shape[0]])
            if high > low:
                yield int(low), block[matrix.rows[low:high] - start]
        return
    n = matrix.shape[0]
    step = max(1, values * n // max(1, stored_values(matrix)))
    for start in range(0, n, step):
        yield start, _copy_rows(matrix, start, min(n, start + step))


def _copy_rows(matrix: Matrix, start: int, stop: int) -> sparse.csr_matrix:
    if not (sparse.issparse(matrix) and matrix.format == "csr"):
        return sparse.csr_matrix(matrix[start:stop])
    stored = slice(matrix.indptr[start], matrix.indptr[stop])  # several times quicker than scipy's own slicing
    arrays = matrix.data[stored].copy(), matrix.indices[stored].copy(), matrix.indptr[start : stop + 1] - stored.start
    return sparse.csr_matrix(arrays, shape=(stop - start, matrix.shape[1]))

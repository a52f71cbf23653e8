"""The values that colour the spots: one gene, or the score of several."""

from threading import Lock

import numpy as np
from scipy import sparse

from napari_mmtest._core.data.matrix import Matrix, in_memory, row_blocks
from napari_mmtest._core.progress import Progress, silent

SCALES = {"log": "log(1 + depth-adjusted counts)", "adjusted": "depth-adjusted counts", "raw": "counts"}

_REMEMBERED = 24
_QUICK_SPOTS = 300_000


class Expression:
    """Reads genes out of the matrix without a second copy of it, and remembers the latest."""

    def __init__(self, matrix: Matrix, depth: np.ndarray | None) -> None:
        """`depth` is None for values that are not counts, which are shown as they are."""
        self._matrix = matrix
        self._is_counts = depth is not None
        depth = np.ones(matrix.shape[0]) if depth is None else depth
        self._to_mean_depth = np.divide(depth.mean(), depth, out=np.zeros(len(depth)), where=depth > 0)
        self._searchable = sparse.issparse(matrix) and matrix.format == "csr" and bool(matrix.has_canonical_format)
        self._latest: dict[int | tuple[int, ...], np.ndarray] = {}
        self._lock = Lock()

    def label(self, scale: str) -> str:
        return SCALES[scale] if self._is_counts else "value"

    def is_quick(self, what: int | tuple[int, ...]) -> bool:
        """Whether a gene, or the score of a tuple of genes, can be had within a blink."""
        if what in self._latest:
            return True
        direct = self._searchable or isinstance(self._matrix, np.ndarray)
        return not isinstance(what, tuple) and direct and self._matrix.shape[0] <= _QUICK_SPOTS

    def gene(self, gene: int, scale: str, progress: Progress = silent) -> np.ndarray:
        values = self._latest.get(gene)
        if values is None:
            values = self._remember(gene, self._column(gene, progress))
        if scale == "raw" or not self._is_counts:
            return values
        adjusted = values * self._to_mean_depth
        return np.log1p(adjusted) if scale == "log" else adjusted

    def score(self, genes: tuple[int, ...], progress: Progress = silent) -> np.ndarray:
        """Return the mean of the genes' z-scores, so that a weakly expressed gene counts like a strong one."""
        known = self._latest.get(genes)
        if known is not None:
            return known
        n = self._matrix.shape[0]
        sums = np.zeros((2, len(genes)))
        for start, block in row_blocks(self._matrix):
            progress(0.5 * start / n, "Scoring genes")
            chosen = self._logged(start, block[:, list(genes)])
            sums += [np.bincount(chosen.indices, chosen.data**power, len(genes)) for power in (1, 2)]
        mean = sums[0] / n
        spread = np.sqrt(np.maximum(sums[1] / n - mean**2, 0))
        weights = np.divide(1 / len(genes), spread, out=np.zeros_like(spread), where=spread > 1e-9)
        score = np.empty(n)
        for start, block in row_blocks(self._matrix):
            progress(0.5 + 0.5 * start / n, "Scoring genes")
            score[start : start + block.shape[0]] = self._logged(start, block[:, list(genes)]) @ weights
        return self._remember(genes, score - mean @ weights)

    def _logged(self, start: int, block: sparse.csr_matrix) -> sparse.csr_matrix:
        block = block.astype(np.float64)
        if self._is_counts:
            factors = self._to_mean_depth[start : start + block.shape[0]]
            block.data = np.log1p(block.data * np.repeat(factors, np.diff(block.indptr)))
        return block

    def _column(self, gene: int, progress: Progress) -> np.ndarray:
        matrix = self._matrix
        if self._searchable:
            return _search_rows(matrix, gene)
        if in_memory(matrix) or getattr(matrix, "format", None) == "csc":
            column = matrix[:, gene : gene + 1]
            return np.asarray(column.toarray() if sparse.issparse(column) else column).ravel()
        values = np.zeros(matrix.shape[0])
        for start, block in row_blocks(matrix):
            progress(start / len(values), "Reading the gene from disk")
            values[start : start + block.shape[0]] = block[:, gene].toarray().ravel()
        return values

    def _remember(self, key: int | tuple[int, ...], values: np.ndarray) -> np.ndarray:
        values = values.astype(np.float32)
        with self._lock:
            self._latest[key] = values
            if len(self._latest) > _REMEMBERED:
                del self._latest[next(iter(self._latest))]
        return values


def _search_rows(matrix: sparse.csr_matrix, column: int) -> np.ndarray:
    """Take a column by bisecting all rows at once, which touches a few entries a row instead of every one."""
    if matrix.nnz == 0:
        return np.zeros(matrix.shape[0])
    place, end = matrix.indptr[:-1].astype(np.int64), matrix.indptr[1:]
    for power in reversed(range(int((end - place).max()).bit_length())):
        ahead = place + (1 << power)
        place = np.where((ahead < end) & (matrix.indices.take(ahead, mode="clip") <= column), ahead, place)
    hit = (place < end) & (matrix.indices.take(place, mode="clip") == column)
    return np.where(hit, matrix.data.take(place, mode="clip"), 0)

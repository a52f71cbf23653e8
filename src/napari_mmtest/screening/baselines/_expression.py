"""The values that every rival starts from, a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_mmtest._core.data.matrix import Matrix, row_blocks, stored_values
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.screening._settings import deep_enough

MIN_SPOTS = 10
_ROW_BLOCK = 2_000_000
_GENE_BLOCK = 32_000_000


@dataclass(frozen=True)
class Request:
    fdr: float
    n_domains: int
    seed: int


@dataclass(frozen=True, eq=False)
class RivalExpression:
    """The spots that take part. As in the MM-test, nearly empty ones are left out when adjusting for depth."""

    matrix: Matrix
    kept: np.ndarray  #: a mask over the matrix's rows
    scale: np.ndarray | None  #: for each row of the matrix
    counts: bool
    positions: np.ndarray  #: of the kept spots

    @classmethod
    def of(cls, tissue: Tissue, counts: bool, adjust_depth: bool, progress: Progress) -> "RivalExpression":
        matrix = tissue.counts
        if sparse.issparse(matrix) and matrix.format != "csr":
            matrix = matrix.tocsr()
        depth = np.zeros(matrix.shape[0])
        for start, block in row_blocks(matrix, _ROW_BLOCK):
            progress(start / len(depth), "Reading expression")
            depth[start : start + block.shape[0]] = np.asarray(block.sum(axis=1, dtype=np.float64)).ravel()
            counts = counts and not (block.nnz and block.data.min() < 0)
        if not np.isfinite(depth).all():
            raise InputError("The expression values include missing or infinite ones. Replace them, with 0 if unseen.")
        kept, scale = np.ones(len(depth), bool), None
        if counts and adjust_depth:
            kept = deep_enough(depth)
            depth = depth if tissue.depth is None else tissue.depth
            scale = depth[kept].mean() / np.where(kept, depth, 1) if kept.any() else None
        if kept.sum() < MIN_SPOTS:
            raise InputError(f"Only {kept.sum()} spots have enough counts. Comparing methods needs {MIN_SPOTS}.")
        return cls(matrix, kept, scale, counts, tissue.positions[kept])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.positions), self.matrix.shape[1]

    def by_spots(
        self, progress: Progress, message: str, *, log: bool, genes: slice | None = None
    ) -> Iterator[tuple[slice, sparse.csr_matrix]]:
        """Yield (spots, their float64 values). Only counts are logged."""
        done = 0
        for start, block in row_blocks(self.matrix, _ROW_BLOCK):
            progress(start / len(self.kept), message)
            rows = slice(start, start + block.shape[0])
            if genes is not None:
                block = block[:, genes]
            block = block.astype(np.float64)
            block.sum_duplicates()
            if self.scale is not None:
                block.data *= np.repeat(self.scale[rows], np.diff(block.indptr))
            if log and self.counts:
                np.log1p(block.data, out=block.data)
            if not self.kept[rows].all():
                block = block[self.kept[rows]]
            yield slice(done, done + block.shape[0]), block
            done += block.shape[0]

    def by_genes(self, progress: Progress, message: str) -> Iterator[tuple[slice, sparse.csc_matrix]]:
        """Yield (genes, their logged values). Memory stays bounded, at the price of several passes."""
        n_genes = self.shape[1]
        passes = min(n_genes, 1 + stored_values(self.matrix) // _GENE_BLOCK)
        edges = np.linspace(0, n_genes, passes + 1).astype(int)
        for i in range(passes):

            def reading(share: float, words: str, done: int = i) -> None:
                progress((done + share / 2) / passes, words)

            wanted = slice(edges[i], edges[i + 1]) if passes > 1 else None
            blocks = [block.tocsc() for _, block in self.by_spots(reading, message, log=True, genes=wanted)]
            width = edges[i + 1] - edges[i]
            step = max(1, width // max(1, len(blocks)))
            for low in range(0, width, step):
                progress((i + 0.5 + 0.5 * low / width) / passes, message)
                high = min(width, low + step)
                pieces = [block[:, low:high] for block in blocks]
                yield slice(edges[i] + low, edges[i] + high), sparse.vstack(pieces, format="csc")


class Moments:
    """Running sums for each gene's mean and variance."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._n = shape[0]
        self._sums = np.zeros((3, shape[1]))

    def add(self, block: sparse.csr_matrix) -> None:
        for sums, weights in zip(self._sums, (block.data != 0, block.data, block.data**2), strict=True):
            sums += np.bincount(block.indices, weights, len(sums))

    @property
    def mean(self) -> np.ndarray:
        return self._sums[1] / self._n

    @property
    def variance(self) -> np.ndarray:
        """With divisor n; 1 for a gene that is not tested, so that it can be divided by."""
        return np.where(self.tested, self._sums[2] / self._n - self.mean**2, 1.0)

    @property
    def tested(self) -> np.ndarray:
        square = self._sums[2] / self._n
        return (self._sums[0] >= MIN_SPOTS) & (square - self.mean**2 > 1e-12 * square)

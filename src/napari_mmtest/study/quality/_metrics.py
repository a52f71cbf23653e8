"""What one pass over the matrix tells about each spot."""

from dataclasses import dataclass

import numpy as np

from napari_mmtest._core.data.fingerprint import digest, row_hashes
from napari_mmtest._core.data.matrix import Matrix, row_blocks
from napari_mmtest._core.progress import Progress


@dataclass(frozen=True, eq=False)
class SpotMetrics:
    counts: np.ndarray | None  #: total counts; None where the values are not counts
    genes: np.ndarray  #: the number of genes whose value is not 0
    mito: np.ndarray | None  #: the mitochondrial genes' share of the counts; None where there are no such genes
    fingerprint: str  #: equal to `counts_fingerprint` of the matrix


def spot_metrics(matrix: Matrix, mitochondrial: np.ndarray, is_counts: bool, progress: Progress) -> SpotMetrics:
    """Measure all spots. `mitochondrial` marks genes."""
    n = matrix.shape[0]
    (totals, mito), detected, hashes = np.zeros((2, n)), np.zeros(n, np.int32), np.zeros(n, np.uint32)
    # Single precision adds counts exactly up to 16 million a spot, and spares a copy of most matrices.
    all_genes, marked = np.ones(len(mitochondrial), np.float32), mitochondrial.astype(np.float32)
    for start, block in row_blocks(matrix):
        progress(start / n, "Counting")
        rows = slice(start, start + block.shape[0])
        totals[rows], hashes[rows] = block @ all_genes, row_hashes(block)
        if mitochondrial.any():
            mito[rows] = block @ marked
        detected[rows] = np.diff((block if block.data.all() else block != 0).indptr)
    share = np.divide(mito, totals, out=np.zeros(n), where=totals > 0)
    return SpotMetrics(
        totals if is_counts else None, detected, share if is_counts and mitochondrial.any() else None, digest(hashes)
    )

"""Many genes' values at once, for the web page and the report."""

from collections.abc import Sequence

import numpy as np

from napari_mmtest._core.data.matrix import row_blocks
from napari_mmtest._core.progress import Progress
from napari_mmtest.study import State


def gene_values(state: State, rows: np.ndarray, genes: Sequence[int], progress: Progress) -> np.ndarray:
    """Return (genes, rows) on the window's log scale, in one pass, since the matrix may be on disk. `rows` rise."""
    matrix = state.source.adata.X
    values = np.zeros((len(genes), len(rows)), np.float32)
    for start, block in row_blocks(matrix, 2_000_000):
        progress(start / matrix.shape[0], "Reading the genes")
        low, high = np.searchsorted(rows, [start, start + block.shape[0]])
        values[:, low:high] = block[rows[low:high] - start][:, list(genes)].toarray().T
    depth = state.source.metrics.counts if state.depth is None else state.depth
    if depth is None:
        return values
    values *= np.divide(depth.mean(), depth[rows], out=np.zeros(len(rows)), where=depth[rows] > 0)
    return np.log1p(values, out=values)


def color_levels(values: np.ndarray, from_zero: bool) -> tuple[np.ndarray, float, float]:
    """Return each value's place, 0 to 255, in a colour map over the 1st to 99th percentile, and those two ends.

    A value that is not known takes the lowest place.
    """
    known = values[np.isfinite(values)]
    if not len(known):
        return np.zeros(len(values), np.uint8), 0.0, 1.0
    low = 0.0 if from_zero else float(np.percentile(known, 1))
    high = next(float(top) for top in (np.percentile(known, 99), known.max(), low + 1) if top > low)
    return np.clip(np.nan_to_num((values - low) / (high - low) * 256), 0, 255).astype(np.uint8), low, high

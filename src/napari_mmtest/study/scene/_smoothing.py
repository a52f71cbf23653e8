"""Averaging values over neighbouring spots, for display only."""

import numpy as np
from scipy import sparse

from napari_mmtest import domains
from napari_mmtest._core.progress import Progress, silent
from napari_mmtest.study.model._stacked import StackedData

#: The number of neighbours grows with the spots in a slice: few on a coarse array, more among single cells.
FEWEST_NEIGHBOURS, MOST_NEIGHBOURS = 12, 24
_BYTES_A_WEIGHT = 8
_KEY = "smoothing weights"


def has_weights(stacked: StackedData) -> bool:
    return stacked.cache.get(_KEY) is not None


def smoothing_weights(stacked: StackedData, progress: Progress = silent) -> sparse.csr_matrix:
    """Return each included spot's weights for itself and its nearest spots in the same slice.

    They fall to 0 at the farthest, so that it does not matter which of several equally distant spots were found.
    """

    def compute() -> sparse.csr_matrix:
        positions, places = stacked.positions[stacked.rows], stacked.places[stacked.rows]
        spots = len(positions)
        k = int(np.clip(np.sqrt(spots / len(stacked.stack.included)) / 3, FEWEST_NEIGHBOURS, MOST_NEIGHBOURS))
        k = max(
            2, min(k, stacked.cache.limit // (_BYTES_A_WEIGHT * 2 * spots))
        )  # Millions of spots must fit the cache.
        own = np.arange(spots, dtype=np.int32)[:, None]
        near = np.hstack([own, domains.spatial_neighbours(positions, k, apart=places, progress=progress)])
        squares = np.zeros(near.shape, np.float32)
        for axis in (positions - positions.mean(axis=0)).astype(np.float32).T:
            squares += (axis[near] - axis[:, None]) ** 2
        weights = 1 - squares / np.maximum(squares.max(axis=1, keepdims=True), np.finfo(np.float32).tiny)
        weights[:, 1:][near[:, 1:] == own] = 0  # a slice with fewer spots than that
        weights /= weights.sum(axis=1, keepdims=True)
        return sparse.csr_matrix((weights.ravel(), near.ravel(), np.arange(spots + 1) * (k + 1)), (spots, spots))

    return stacked.cache.fetch(_KEY, compute)


def smoothed(stacked: StackedData, values: np.ndarray, depth: np.ndarray | None = None) -> np.ndarray:
    """Average values, given for all spots. Spots that take no part or have no value are unchanged and lend nothing.

    With `depth`, each spot also weighs by it: one count in a nearly empty spot would else light up all around it.
    """
    weights, own = smoothing_weights(stacked), values[stacked.rows].astype(np.float32)
    known = np.isfinite(own)
    trust = np.where(known, 1 if depth is None else depth[stacked.rows], 0).astype(np.float32)
    total = weights @ trust
    result = values.astype(np.float32)
    result[stacked.rows] = np.divide(
        weights @ np.where(known, trust * own, 0), total, out=own, where=known & (total > 0)
    )
    return result

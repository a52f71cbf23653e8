"""Each spot's nearest spots in space."""

import numpy as np
from scipy.spatial import cKDTree

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import map_in_threads, run_in_thread, spans

_MESSAGE = "Finding neighbouring spots"


def spatial_neighbours(
    positions: np.ndarray, k: int, *, apart: np.ndarray | None = None, progress: Progress | None = None
) -> np.ndarray:
    """Return each spot's `k` nearest other spots as (spots, k) int32, nearest first.

    Spots that differ in `apart`, a whole number for each, are never neighbours. Where a spot has fewer than `k`
    possible neighbours, its own index fills the list.
    """
    n = len(positions)
    if apart is not None:
        # Moving the samples far from each other lets one search serve them all.
        positions = positions.astype(np.float64)
        positions[:, -1] += apart * (4 * np.ptp(positions, axis=0).sum() + 1)
    tree = run_in_thread(lambda: cKDTree(positions, balanced_tree=False), subprogress(progress, 0, 0.2), _MESSAGE)
    neighbours = np.empty((n, k), np.int32)

    def search(span: slice) -> None:
        own = tree.indices[span, None]  # In the tree's order, one query finds the cache warm from the last.
        found = tree.query(positions[own[:, 0]], k + 1)[1]
        found = np.where(found == own, found[:, :1], found)[:, 1:]
        found = np.where(found < n, found, own)
        neighbours[own[:, 0]] = found if apart is None else np.where(apart[found] == apart[own], found, own)

    parts = spans(n, 200_000 // (k + 1))
    list(map_in_threads(search, parts, len(parts), subprogress(progress, 0.2, 1), _MESSAGE))
    return neighbours

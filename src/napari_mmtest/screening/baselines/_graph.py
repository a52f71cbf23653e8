"""The graph of nearest spots that Moran's I and BinSpect share."""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from napari_mmtest._core.progress import Progress

NEIGHBOURS = 6
_STEP = 50_000


def nearest(positions: np.ndarray, progress: Progress) -> sparse.csr_matrix:
    """Return a matrix with ones from each spot to its 6 nearest others in 3D."""
    n = len(positions)
    tree = cKDTree(positions, balanced_tree=False)
    found = np.empty((n, NEIGHBOURS + 1), np.intp)
    for start in range(0, n, _STEP):
        progress(start / n, "Finding neighbours")
        found[start : start + _STEP] = tree.query(positions[start : start + _STEP], k=NEIGHBOURS + 1)[1]
    # Among spots at one position, a spot need not come first in its own list, or appear in it at all.
    others = found != np.arange(n)[:, None]
    others[others.all(axis=1), -1] = False
    return sparse.csr_matrix((np.ones(n * NEIGHBOURS), found[others], np.arange(n + 1) * NEIGHBOURS), shape=(n, n))

"""Small pictures of the patterns, as arrays: each shows the slice in which its pattern stands out most."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

_MOST_SPOTS = 200_000


@dataclass(frozen=True, eq=False)
class Thumbnail:
    """One pattern in one slice, seen along z."""

    image: np.ndarray  #: (y, x) from 0 to 1; NaN off the tissue
    slice: int


def thumbnails(positions: np.ndarray, slices: np.ndarray, scores: np.ndarray, size: int = 64) -> list[Thumbnail]:
    """Return a `size` x `size` picture of each column of (spots, patterns) scores. Spots scored NaN are left out."""
    rows = np.flatnonzero(np.isfinite(scores).all(axis=1))
    if not (scores.shape[1] and len(rows)):
        return []
    if len(rows) > _MOST_SPOTS:
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_SPOTS, replace=False))
    xy, slices, scores = positions[rows, :2], slices[rows], scores[rows]
    painters: dict[int, sparse.csr_matrix] = {}
    pictures = []
    for score in scores.T:
        code = _clearest_slice(slices, score)
        own = slices == code
        if code not in painters:
            painters[code] = _painter(xy[own], size)
        on = np.diff(painters[code].indptr) > 0
        image = np.where(on, painters[code] @ score[own], np.nan)
        low, high = np.quantile(image[on], [0.02, 0.99])
        low = min(low, np.median(score))  # a pattern that fills its slice is bright all over
        pictures.append(Thumbnail(np.clip((image - low) / max(high - low, 1e-9), 0, 1).reshape(size, size), code))
    return pictures


def _clearest_slice(slices: np.ndarray, score: np.ndarray) -> int:
    """Return the slice in which the score varies most or lies highest, summed over spots so that no scrap wins."""
    sizes = np.bincount(slices)
    means = np.bincount(slices, score) / np.maximum(sizes, 1)
    baseline = np.minimum(means, score.mean())
    return int(np.where(sizes > 0, np.bincount(slices, (score - baseline[slices]) ** 2), -np.inf).argmax())


def _painter(xy: np.ndarray, size: int) -> sparse.csr_matrix:
    """Return (pixels, spots) weights that average the spots near each pixel. Pixels off the tissue get none."""
    low, high = np.quantile(xy, [0.001, 0.999], axis=0, method="nearest")  # stray spots do not set the scale
    tree = cKDTree(xy)
    extent = float((high - low).max()) or 1.0
    # The third neighbour is one step away on a grid, and sees past the chance pairs of scattered cells.
    gap = float(np.median(tree.query(xy[:: 1 + len(xy) // 1000], k=[min(4, len(xy))])[0])) or extent / 10
    pixel = (extent + 1.2 * gap) / size
    axis = (np.arange(size) - (size - 1) / 2) * pixel
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2) + (low + high) / 2
    # Coarse spots are drawn nearly as they are; cells, which are smaller than a pixel or two, are averaged.
    width = max(0.35 * gap, 1.2 * pixel)
    distances, spots = tree.query(grid, k=np.arange(1, 49), distance_upper_bound=3 * width)
    near = np.isfinite(distances) & (distances[:, :1] < max(0.8 * gap, 1.5 * pixel))
    pixels, weights = np.nonzero(near)[0], np.exp(-0.5 * (distances[near] / width) ** 2)
    weights /= np.bincount(pixels, weights)[pixels]
    return sparse.csr_matrix((weights, (pixels, spots[near])), shape=(size * size, len(xy)))

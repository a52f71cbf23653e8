"""Finding pieces of tissue that lie apart within one slice."""

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

_FEWEST_SPOTS = 30
#: A fragment with less than this share of the largest one's spots is debris, and goes with the nearest piece.
_DEBRIS = 0.05
_MOST_PIECES = 300
#: Pieces are distant if the gap is this share of their width, and this many times the distance between spots.
_DISTANT_WIDTHS, _DISTANT_SPACINGS = 0.2, 4


def find_pieces(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the spots' pieces from left to right, twice: all that are detached, and only those that are distant."""
    whole = np.zeros(len(xy), np.int64)
    if len(xy) < 2 * _FEWEST_SPOTS:
        return whole, whole
    sample = xy if len(xy) <= 20_000 else xy[np.random.default_rng(0).choice(len(xy), 20_000, replace=False)]
    spacing = np.median(cKDTree(sample).query(sample[:: 1 + len(sample) // 1000], k=[5])[0])
    spacing *= (len(sample) / len(xy)) ** 0.5
    side = max(2 * spacing, np.ptp(xy, axis=0).max() / 1500)
    if not side:
        return whole, whole
    squares = ((xy - xy.min(axis=0)) / side).astype(np.int64)
    covered = np.zeros(squares.max(axis=0) + 1, bool)
    covered[tuple(squares.T)] = True
    fragments = ndimage.label(covered, np.ones((3, 3)))[0][tuple(squares.T)]
    sizes = np.bincount(fragments)
    large = np.flatnonzero(sizes >= max(_FEWEST_SPOTS, _DEBRIS * sizes.max()))
    if not 1 < len(large) <= _MOST_PIECES or sizes[large].sum() < 0.9 * len(xy):
        return whole, whole

    on_edge = (covered & ~ndimage.binary_erosion(covered))[tuple(squares.T)]
    members = pd.Series(fragments).groupby(fragments).indices
    edges = [xy[members[k][on_edge[members[k]]]] for k in large]
    widths = np.array([np.sqrt(6 * xy[members[k]].var(axis=0).sum()) for k in large])
    outline, starts = np.concatenate(edges), np.cumsum([0, *map(len, edges[:-1])])
    distant = np.maximum(_DISTANT_WIDTHS * np.sqrt(np.outer(widths, widths)), _DISTANT_SPACINGS * spacing)
    gaps = [
        np.minimum.reduceat(cKDTree(edge).query(outline, distance_upper_bound=limits.max())[0], starts)
        for edge, limits in zip(edges, distant, strict=True)
    ]
    detached = np.minimum(np.searchsorted(large, fragments), len(large) - 1)
    debris = large[detached] != fragments
    detached[debris] = np.searchsorted(starts, cKDTree(outline).query(xy[debris])[1], side="right") - 1
    joined = connected_components(np.array(gaps) < distant, directed=False)[1]
    return _left_to_right(detached, xy), _left_to_right(joined[detached], xy)


def _left_to_right(pieces: np.ndarray, xy: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(np.bincount(pieces, xy[:, 0]) / np.bincount(pieces)))[pieces]

"""Nearest neighbours among principal components, and the shared-neighbour graph."""

import numpy as np
from scipy import sparse

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import map_in_threads, spans

N_NEIGHBOURS = 20
PRUNE = 1 / 15

_PAIRS_AT_ONCE = 10_000_000
_TILE = 192
_REFERENCES_PER_CELL = 100
_CANDIDATES = 4_000


def nearest(queries: np.ndarray, references: np.ndarray, k: int, progress: Progress, message: str) -> np.ndarray:
    """Return each query's `k` nearest references, nearest first, by comparing it with all of them."""
    parts = spans(len(queries), min(20_000, _PAIRS_AT_ONCE // len(references)))
    search = _Search(references, k)
    return np.concatenate(
        list(map_in_threads(lambda span: search(queries[span]), parts, len(parts), progress, message))
    )


def roughly_nearest(
    queries: np.ndarray, references: np.ndarray, k: int, progress: Progress, message: str
) -> np.ndarray:
    """Like `nearest`, but queries that lie together are compared only with the references around their centre."""
    if len(references) <= 2 * _CANDIDATES:
        return nearest(queries, references, k, progress, message)
    centres = references[::_REFERENCES_PER_CELL]
    for _ in range(3):
        centres = group_means(references, nearest(references, centres, 1, subprogress(progress, 0, 0), message)[:, 0])[
            0
        ]
    cells = nearest(queries, centres, 1, subprogress(progress, 0, 0.15), message)[:, 0]
    order = np.argsort(cells, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(cells, minlength=len(centres)))[:-1])
    half_norms = 0.5 * (references**2).sum(axis=1)
    found = np.empty((len(queries), k), np.int32)

    def search_cell(cell: int) -> None:
        around = np.argpartition(half_norms - references @ centres[cell], _CANDIDATES)[:_CANDIDATES]
        search = _Search(references[around], k)
        for span in spans(len(members[cell]), _PAIRS_AT_ONCE // _CANDIDATES):
            found[members[cell][span]] = around[search(queries[members[cell][span]])]

    list(map_in_threads(search_cell, range(len(centres)), len(centres), subprogress(progress, 0.15, 1), message))
    return found


class _Search:
    """References laid out for the search kernel."""

    def __init__(self, references: np.ndarray, k: int) -> None:
        n, dimensions = references.shape
        width = min(_TILE, n)
        self._padding = (0, -dimensions % 8)
        padded = np.pad(references.astype(np.float32), ((0, -n % width), self._padding))
        half_norms = 0.5 * (padded**2).sum(axis=1)
        half_norms[n:] = np.inf
        self._half_norms = half_norms.reshape(-1, width)
        self._tiles = np.ascontiguousarray(padded.reshape(-1, width, padded.shape[1]).transpose(0, 2, 1))
        self._k = min(k, n)

    def __call__(self, queries: np.ndarray) -> np.ndarray:
        from napari_mmtest.domains import _kernels

        padded = np.pad(np.ascontiguousarray(queries, np.float32), ((0, 0), self._padding))
        return _kernels.nearest(padded, self._tiles, self._half_norms, self._k)


def group_means(points: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean point and the size of each group that has members, in the order of their numbers."""
    sizes = np.bincount(groups)
    sums = np.column_stack([np.bincount(groups, column) for column in points.T])
    return (sums[sizes > 0] / sizes[sizes > 0, None]).astype(points.dtype), sizes[sizes > 0]


def shared_neighbour_graph(neighbours: np.ndarray, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
    """Return edges (m, 2) and their weights: the Jaccard overlap of two spots' neighbours, where at least 1/15."""
    n, k = neighbours.shape
    lists = sparse.csr_matrix((np.ones(n * k, np.float32), neighbours.ravel(), np.arange(n + 1) * k), (n, n))
    transposed = lists.T.tocsr()

    def link(span: slice) -> tuple[np.ndarray, np.ndarray]:
        shared = (lists[span] @ transposed).tocoo()
        weights = shared.data / (2 * k - shared.data)
        kept = (weights >= PRUNE) & (shared.row + span.start < shared.col)
        return np.column_stack([shared.row[kept] + span.start, shared.col[kept]]), weights[kept]

    parts = spans(n, 1_000)
    edges, weights = zip(*map_in_threads(link, parts, len(parts), progress, "Linking similar spots"), strict=True)
    return np.concatenate(edges), np.concatenate(weights)


def vote(labels: np.ndarray) -> np.ndarray:
    """Return each row's most frequent label; of equally frequent ones, the one that comes first."""
    winners = np.empty(len(labels), labels.dtype)
    for span in spans(len(labels), 20_000):
        rows = labels[span]
        winners[span] = rows[np.arange(len(rows)), (rows[:, :, None] == rows[:, None, :]).sum(axis=2).argmax(axis=1)]
    return winners

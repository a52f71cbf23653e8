"""Neighbourhood means from block sums, and from them the spatial variance S."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from napari_mmtest._core.jit import kernel
from napari_mmtest.screening._lanes import LANES, double, load, single, store, take_tile
from napari_mmtest.screening._settings import neighbour_count
from napari_mmtest.screening._workers import TaskContext, aligned
from napari_mmtest.screening.neighbours._blocks import block_edges, centre_levels, summed_levels
from napari_mmtest.screening.neighbours._metric import TIE, Metric
from napari_mmtest.screening.neighbours._spots import SpotSelection

_RESTART = 64  # rows between fresh sums, which keeps rounding errors from adding up
_DISTANCES = 300_000_000  # Past this many, only a sample of the centres is used.

#: Some neighbourhoods as rows of block weights, the number of spots each stands for, and the share done.
Rows = Iterator[tuple[Any, np.ndarray, float]]


@dataclass(frozen=True, eq=False)
class NeighbourhoodOperator:
    """One row for each neighbourhood. Most rows list only how they differ from the one before."""

    indptr: np.ndarray
    blocks: np.ndarray
    weights: np.ndarray
    fresh: np.ndarray  #: the row is listed whole
    shares: np.ndarray  #: the share of all spots that a row stands for, over its neighbourhood's size squared

    def spatial_variance(self, deviations: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Return S, (series, genes), from block sums about their group's mean, (series, blocks, genes)."""
        series, blocks, genes = deviations.shape
        result, tile = np.zeros((series, genes + LANES)), aligned((blocks, LANES), np.float32)
        for sums, out in zip(deviations, result, strict=True):
            _apply(sums, self.indptr, self.blocks, self.weights, self.fresh, self.shares, tile, out, stop)
        return result[:, :genes]


def build_operator(
    task: TaskContext, spots: SpotSelection, metric: Metric, order: np.ndarray, beta: float
) -> NeighbourhoodOperator:
    rows = _around_centres if metric.is_spatial else _around_spots
    levels = summed_levels(spots.sizes, beta), centre_levels(spots.sizes, beta, metric.is_spatial)
    matrices, shares = [], []
    for group, summed, centres in zip(spots.groups, *levels, strict=True):
        size = group.stop - group.start
        edges, spans = block_edges(size, summed), block_edges(size, centres)
        parts = []
        for part, count, done in rows(metric.take(order[group]), edges, spans, neighbour_count(size, beta)):
            parts.append(sparse.csr_matrix(part))
            shares.append(count / (parts[-1] @ np.diff(edges)) ** 2)
            task.report((group.start + size * done) / len(spots))
        matrices.append(sparse.vstack(parts, format="csr"))
    whole = matrices[0] if len(matrices) == 1 else sparse.block_diag(matrices, format="csr")
    return NeighbourhoodOperator(*_as_changes(whole), np.concatenate(shares) / len(spots))


def _centres(points: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each block's centre, and whether all its spots lie right there."""
    starts = edges[:-1]
    is_point = (np.maximum.reduceat(points, starts) == np.minimum.reduceat(points, starts)).all(axis=1)
    means = np.add.reduceat(points, starts) / np.diff(edges)[:, None]
    return np.where(is_point[:, None], points[starts], means), is_point


def _nearest(tree: cKDTree, points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    if 16 * k < tree.n:
        return tree.query(points, k=range(1, k + 1))
    distances = cdist(points, tree.data)
    blocks = distances.argsort(axis=1)[:, :k]
    return np.take_along_axis(distances, blocks, axis=1), blocks


def _around_centres(metric: Metric, edges: np.ndarray, spans: np.ndarray, r: int) -> Rows:
    """Take the blocks nearest to each span's centre until they hold r spots; the last counts in part."""
    places, is_point = _centres(metric.parts[0], edges)
    centres, sizes = _centres(metric.parts[0], spans)[0], np.diff(edges)
    tree, m = cKDTree(places), len(sizes)
    usual = min(m, int(1.1 * r * m / edges[-1]) + 8)
    step = max(1, 200_000 // usual)
    for start in range(0, len(centres), step):
        k = usual
        while True:
            distances, blocks = _nearest(tree, centres[start : start + step], k)
            held = sizes[blocks]
            last = np.minimum((held.cumsum(axis=1) < r).sum(axis=1), k - 1)[:, None]
            reach = np.take_along_axis(distances, last, axis=1)
            within = distances <= reach * (1 + TIE)
            if k == m or not within[:, -1].any():
                break
            k = min(m, 2 * k)
        inside = distances < reach * (1 - TIE)
        part = (r - (held * inside).sum(axis=1)) / (held * (within & ~inside)).sum(axis=1)
        weights = np.where(inside | is_point[blocks], 1.0, part[:, None])
        indptr = np.concatenate([[0], within.sum(axis=1).cumsum()])
        rows = sparse.csr_matrix((weights[within], blocks[within], indptr), shape=(len(blocks), m))
        yield rows, np.diff(spans[start : start + step + 1]), min(1.0, (start + step) / len(centres))


def _around_spots(metric: Metric, edges: np.ndarray, spans: np.ndarray, r: int) -> Rows:
    """Take the exact neighbourhood of one spot in each span, and the share of every block that lies in it."""
    sizes = np.diff(edges)
    stride = max(1, len(spans) // max(512, _DISTANCES // len(metric)))
    spans = np.append(spans[:-1:stride], spans[-1])
    centres, counts = (spans[:-1] + spans[1:]) // 2, np.diff(spans)
    step = metric.batch()
    for start in range(0, len(centres), step):
        inside = metric.neighbours(centres[start : start + step], r)
        rows = np.add.reduceat(inside, edges[:-1], axis=1, dtype=np.int32) / sizes
        yield rows, counts[start : start + step], min(1.0, (start + step) / len(centres))


def _as_changes(whole: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Rewrite each row as its difference from the row before, where that is shorter."""
    m = whole.shape[0]
    whole = whole.astype(np.float32)
    whole.sort_indices()
    changes = whole - whole[np.arange(m) - 1]
    fresh = (np.diff(changes.indptr) >= np.diff(whole.indptr)) | (np.arange(m) % _RESTART == 0)
    rows = sparse.vstack([changes, whole], format="csr")[np.arange(m) + m * fresh]
    return rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32), rows.data, fresh


@kernel()
def _apply(
    sums: np.ndarray,
    indptr: np.ndarray,
    blocks: np.ndarray,
    weights: np.ndarray,
    fresh: np.ndarray,
    shares: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
    stop: np.ndarray,
) -> None:
    for first in range(0, sums.shape[1], LANES):
        if stop[0]:
            return
        take_tile(sums, first, sums.shape[1], tile)
        running = single(0)
        for row in range(len(fresh)):
            change = single(0)
            for k in range(indptr[row], indptr[row + 1]):
                change += weights[k] * load(tile, blocks[k])
            running = change if fresh[row] else running + change
            store(out, first // LANES, load(out, first // LANES) + shares[row] * double(running * running))

"""Gaussian weights between spots at every scale, from a few neighbours to the whole tissue.

Each scale's neighbourhood holds twice the spots of the one before. The fast form puts the weights between spatial
blocks of a quarter of a neighbourhood or less, so a scale costs half as much as the one before. The exact form puts
them between spots.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from napari_mmtest._core.jit import kernel
from napari_mmtest.screening._workers import TaskContext
from napari_mmtest.screening.neighbours._blocks import BLOCKS_PER_WIDTH, Levels, block_edges
from napari_mmtest.screening.neighbours._metric import Metric
from napari_mmtest.screening.neighbours._spots import SpotSelection

_REACH = 3  # A weight falls to 0 where the squared distance is this many squared widths.
_COARSEST = 2  # the level whose four blocks make a neighbourhood of a whole group
_FEWEST_BLOCKS = 4  # A group with fewer says nothing about pattern.


class NullMoments(NamedTuple):
    """What the weights W say of Q = r'Wr when residuals r of variance 1 are shuffled. Each is (scales, groups)."""

    total: np.ndarray  #: the sum of the weights
    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray  #: the third cumulant, for symmetric residuals
    cubes: np.ndarray  #: what the residuals' squared third moment adds to it


class _Symmetric(NamedTuple):
    """A sparse symmetric matrix, row by row."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class BlockPairs(NamedTuple):
    """The weights of all scales as rows of a sparse upper triangle, each padded to a multiple of four entries."""

    nodes: np.ndarray  #: each row's block
    scales: np.ndarray  #: each row's scale
    indptr: np.ndarray
    others: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class ScaleWeights:
    """The blocks of all levels are numbered as nodes: first the finest of every group, and children before parents."""

    group_blocks: np.ndarray  #: each group's first finest block, and the number of those
    parents: np.ndarray  #: each node's parent, or -1
    pairs: BlockPairs
    moments: NullMoments
    neighbours: np.ndarray  #: (scales, groups): the spots within one width
    widths: np.ndarray  #: (scales,) the median width in the positions' unit; NaN in more than three dimensions

    def products(self, values: np.ndarray) -> np.ndarray:
        """Return Q, (scales, genes). `values` is (nodes, genes): the finest blocks' rows, then scratch."""
        products = np.zeros((len(self.widths), values.shape[1]))
        _products(values, self.group_blocks[-1], self.parents, self.pairs, np.empty_like(values[0]), products)
        return products


def build_scales(
    task: TaskContext, spots: SpotSelection, metric: Metric, order: np.ndarray, levels: Levels
) -> ScaleWeights:
    """Weigh the blocks of each group, whose finest have these levels. `order` makes every block a run of spots."""
    count = max(1, max(levels) - _COARSEST + 1)
    finest = [block_edges(size, level) for size, level in zip(spots.sizes.tolist(), levels, strict=True)]
    group_blocks = np.cumsum([0, *(len(edges) - 1 for edges in finest)])
    parents = [np.full(group_blocks[-1], -1)]
    moments = NullMoments(*np.zeros((5, count, len(levels))))
    neighbours, widths = np.zeros((count, len(levels)), np.int64), np.zeros((count, len(levels)))
    tables, nodes = [], int(group_blocks[-1])
    for g, (group, base) in enumerate(zip(spots.groups, levels, strict=True)):
        own, size = metric.take(order[group]), group.stop - group.start
        points = own.parts[0] if metric.is_spatial else own.sketch()
        edges, first = {base: finest[g]}, {base: int(group_blocks[g])}
        children = parents[0][group_blocks[g] : group_blocks[g + 1]]
        for level in range(base - 1, _COARSEST + 1, -1):
            edges[level], first[level] = block_edges(size, level), nodes
            children[:] = nodes + np.searchsorted(edges[level], edges[level + 1][:-1], side="right") - 1
            parents.append(children := np.full(len(edges[level]) - 1, -1))
            nodes += len(children)
        for scale in range(count if len(finest[g]) > _FEWEST_BLOCKS else 0):
            quarters = max(base - scale, min(base, _COARSEST))
            share = BLOCKS_PER_WIDTH / min(size, 2**quarters)
            level = min(base, quarters + (quarters <= 7) + (quarters <= 4))  # Coarse scales can afford finer blocks.
            centres = np.add.reduceat(points, edges[level][:-1]) / np.diff(edges[level])[:, None]
            weights, widths[scale, g] = _block_weights(centres, _within(share, len(centres)))
            neighbours[scale, g] = _within(share, size)
            members = np.diff(np.searchsorted(finest[g], edges[level])).astype(float)
            for table, value in zip(moments, _null_moments(weights, members), strict=True):
                table[scale, g] = value
            tables.append((scale, first[level], weights))
            task.report((group.start + size * (1 - 0.5 ** (scale + 1))) / len(spots))
    sizes = spots.sizes * neighbours[0].astype(bool)
    known = metric.is_spatial and sizes.any()
    typical = np.average(widths, axis=1, weights=sizes) if known else np.full(count, np.nan)
    return ScaleWeights(group_blocks, np.concatenate(parents), _as_pairs(tables), moments, neighbours, typical)


def _within(share: float, n: int) -> int:
    """Return how many of the others make this share of n spots or blocks."""
    return min(max(1, round(share * n)), n - 1)


def _gaussian(squared: np.ndarray) -> np.ndarray:
    """Return the weight at this squared distance in widths: 1 at 0, and lowered so that it ends without a step."""
    return np.maximum(np.exp(-squared) - math.exp(-_REACH), 0) / (1 - math.exp(-_REACH))


def _above_zero(widths: np.ndarray) -> np.ndarray:
    """Give a width to spots that share their place with all their neighbours."""
    return np.maximum(widths, 1e-9 * widths.max() or 1e-100)


def _block_weights(centres: np.ndarray, within: int) -> tuple[_Symmetric, float]:
    """Return the weights, 1 on the diagonal, whose width is the distance to the `within`-th nearest block."""
    n = len(centres)
    k = min(n, _REACH * within + 1)
    distances, others = cKDTree(centres).query(centres, k, eps=0 if centres.shape[1] <= 3 else 1)
    widths, own = _above_zero(distances[:, within]), np.arange(n)
    values = _gaussian(distances**2 / (widths[:, None] * widths[others]))
    rows, places = np.nonzero(values > 0)
    columns, values = others[rows, places], values[rows, places]
    pairs, first = np.unique(np.concatenate([own * (n + 1), rows * n + columns, columns * n + rows]), return_index=True)
    return _Symmetric(*np.divmod(pairs, n), np.concatenate([np.ones(n), values, values])[first]), float(
        np.median(widths)
    )


def _first_moments(n: float, total: float, squares: float, row_squares: float) -> tuple[float, float, float]:
    """Return the total, mean and variance from the sum of W, of its squares, and of its squared row sums."""
    centred = squares - 2 * row_squares / (n - 2) + total**2 / ((n - 1) * (n - 2))
    return total, -total / (n - 1), 2 * centred if centred > 1e-9 * squares else 0.0


def _null_moments(weights: _Symmetric, members: np.ndarray) -> tuple[float, ...]:
    """Return the fields of `NullMoments` for weights between blocks that hold these numbers of finest blocks."""
    (i, j, w), n = weights, members.sum()
    rows, pairs = np.bincount(i, w * members[j]), members[i] * members[j]
    squares = pairs @ w**2
    total, mean, variance = _first_moments(n, members @ rows - n, squares - n, members @ (rows - 1) ** 2)
    # Centring takes shift[i] + shift[j] from every weight, the zeros too.
    shift = rows / n - members @ rows / (2 * n**2)
    taken = shift[i] + shift[j]
    cubes = pairs @ (w * (w * w - 3 * taken * (w - taken)))
    cubes -= members @ (2 * n * shift**3 + 6 * (members @ shift) * shift**2 + (1 - 2 * shift) ** 3)
    # The traces of the first three powers of the centred weights, from those of the sparse ones.
    starts = np.searchsorted(i, np.arange(len(members) + 1))
    a, b, c = members @ rows / n, members @ rows**2 / n, (pairs * w) @ (rows[i] * rows[j]) / n
    t1, t2 = n - a, squares - 2 * b + a**2
    t3 = _trace_of_cube(starts, j, w * np.sqrt(pairs)) - 3 * c + 3 * a * b - a**3
    third = 8 * (t3 - 3 * t2 * t1 / (n - 1) + 2 * t1**3 / (n - 1) ** 2)
    return total, mean + n, variance, third, 4 * cubes  # `products` includes each block's own square.


@kernel()
def _trace_of_cube(starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> float:
    row, trace = np.zeros(len(starts) - 1), 0.0
    for a in range(len(row)):
        for k in range(starts[a], starts[a + 1]):
            row[columns[k]] = values[k]
        for k in range(starts[a], starts[a + 1]):
            for second in range(starts[columns[k]], starts[columns[k] + 1]):
                trace += values[k] * values[second] * row[columns[second]]
        for k in range(starts[a], starts[a + 1]):
            row[columns[k]] = 0.0
    return trace


def _as_pairs(tables: list[tuple[int, int, _Symmetric]]) -> BlockPairs:
    """Join the upper triangles of (scale, first node, weights) into one list of rows."""
    none = np.empty(0, np.int64)
    parts = [(none, none, none, none, np.empty(0))]
    for scale, first, (i, j, w) in tables:
        blocks, upper = i[-1] + 1, i < j
        lengths = np.bincount(i[upper], minlength=blocks)
        parts.append((first + np.arange(blocks), np.full(blocks, scale), lengths, first + j[upper], w[upper]))
    nodes, scales, lengths, columns, values = map(np.concatenate, zip(*parts, strict=True))
    indptr = np.concatenate([[0], np.cumsum((lengths + 3) // 4 * 4)])
    places = np.arange(len(values)) + np.repeat(indptr[:-1] - (np.cumsum(lengths) - lengths), lengths)
    others, weights = np.repeat(nodes, np.diff(indptr)).astype(np.uint32), np.zeros(indptr[-1], np.float32)
    others[places], weights[places] = columns, values
    return BlockPairs(nodes.astype(np.uint32), scales.astype(np.uint32), indptr, others, weights)


@kernel()
def _products(
    values: np.ndarray, finest: int, parents: np.ndarray, pairs: BlockPairs, running: np.ndarray, out: np.ndarray
) -> None:
    """Sum the values up the tree, and add up weight x value x value over all pairs of blocks."""
    genes = len(running)
    for node in range(finest, len(parents)):
        for g in range(genes):
            values[node, g] = 0
    for node in range(len(parents)):
        if parents[node] >= 0:
            child, parent = values[node], values[parents[node]]
            for g in range(genes):
                parent[g] += child[g]
    for row in range(len(pairs.nodes)):
        node, total = pairs.nodes[row], out[pairs.scales[row]]
        for g in range(genes):
            running[g] = 0
        for k in range(pairs.indptr[row], pairs.indptr[row + 1], 4):
            a, b, c, d = pairs.others[k], pairs.others[k + 1], pairs.others[k + 2], pairs.others[k + 3]
            wa, wb, wc, wd = pairs.weights[k], pairs.weights[k + 1], pairs.weights[k + 2], pairs.weights[k + 3]
            for g in range(genes):
                running[g] += (wa * values[a, g] + wb * values[b, g]) + (wc * values[c, g] + wd * values[d, g])
        for g in range(genes):
            total[g] += values[node, g] * (values[node, g] + running[g] + running[g])


def exact_products(
    task: TaskContext, values: np.ndarray, spots: SpotSelection, metric: Metric, fast: ScaleWeights
) -> tuple[np.ndarray, NullMoments]:
    """Return Q, (scales, series), and its moments, with weights between all spots. `values` is (spots, series).

    The third cumulant would take n³ steps, so its shape comes from the `fast` weights.
    """
    products, moments = np.zeros((len(fast.widths), values.shape[1])), NullMoments(*np.zeros_like(fast.moments))
    for g in np.flatnonzero(fast.neighbours[0]):
        group, within = spots.groups[g], fast.neighbours[:, g]
        own, residuals = metric.take(group), values[group]
        batches = np.array_split(np.arange(len(own)), math.ceil(len(own) / min(256, own.batch())))
        widths = np.concatenate([np.partition(own.distances(rows), within, axis=1)[:, within] for rows in batches])
        widths = np.array([_above_zero(column) for column in widths.T])
        sums = np.zeros((len(within), 3))
        for rows in batches:
            squared = own.distances(rows) ** 2
            squared[np.arange(len(rows)), rows] = np.inf
            for scale, width in enumerate(widths):
                scaled = squared / np.outer(width[rows], width)
                near = np.nonzero(scaled < _REACH)
                weights = sparse.csr_matrix((_gaussian(scaled[near]), near), shape=scaled.shape)
                products[scale] += (residuals[rows] * (weights @ residuals)).sum(axis=0)
                powers = [(weights.data**p).sum() for p in (1, 2)]
                sums[scale] += *powers, (np.asarray(weights.sum(axis=1)) ** 2).sum()
            task.report(0.1 + 0.6 * (group.start + rows[-1]) / len(spots))
        for scale, (total, squares, row_squares) in enumerate(sums):
            total, mean, variance = _first_moments(len(own), total, squares, row_squares)
            size = (variance / (fast.moments.variance[scale, g] or np.inf)) ** 1.5
            third, cubes = size * fast.moments.third[scale, g], size * fast.moments.cubes[scale, g]
            for table, value in zip(moments, (total, mean, variance, third, cubes), strict=True):
                table[scale, g] = value
    return products, moments

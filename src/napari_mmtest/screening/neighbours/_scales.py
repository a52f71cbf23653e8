"""Gaussian weights between spots at every scale, from a few neighbours to the whole tissue.

Each scale's neighbourhood holds twice the spots of the one before. The fast form puts the weights between spatial
blocks, 4 to a neighbourhood at the finest scale and 8 or 16 at the others, so a coarse scale costs little.
The exact form puts them between spots.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from napari_mmtest._core.jit import kernel
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.screening._lanes import LANES, load, single, store
from napari_mmtest.screening._workers import TaskContext, Workers
from napari_mmtest.screening.neighbours._blocks import BLOCKS_PER_WIDTH, FINDING, Levels, block_edges
from napari_mmtest.screening.neighbours._metric import Metric
from napari_mmtest.screening.neighbours._spots import SpotSelection

_REACH = 3  # A weight falls to 0 where the squared distance is this many squared widths.
_COARSEST = 2  # the level whose four blocks make a neighbourhood of a whole group
_MOST_SIXTEENTHS = 9  # the finest level at which a neighbourhood is cut into 16 blocks. Fewer blur borders.
_AT_ONCE = 2  # scales weighed at a time. The finest take most of the time, and of the memory.
_FEWEST_BLOCKS = 4  # A group with fewer says nothing about pattern.


class NullMoments(NamedTuple):
    """What the weights W say of Q = r'Wr when residuals r of variance 1 are shuffled. Each is (scales, groups)."""

    total: np.ndarray  #: the sum of the weights
    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray  #: the third cumulant, for symmetric residuals
    cubes: np.ndarray  #: what the residuals' squared third moment adds to it


class BlockPairs(NamedTuple):
    """The weights of all scales as a sparse upper triangle, doubled off the diagonal.

    Two blocks that lie side by side have nearly the same neighbours, so they share a row.
    """

    nodes: np.ndarray  #: (rows, 2): each row's blocks
    scales: np.ndarray  #: each row's scale
    lengths: np.ndarray  #: each row's number of entries
    others: np.ndarray
    weights: np.ndarray  #: (entries, 2)


class _Weighed(NamedTuple):
    """One scale of one group."""

    pairs: BlockPairs
    moments: tuple[float, ...]
    width: float


@dataclass(frozen=True, eq=False)
class ScaleWeights:
    """The blocks of all levels are numbered as nodes: first the finest of every group, and children before parents."""

    group_blocks: np.ndarray  #: each group's first finest block, and the number of those
    parents: np.ndarray  #: each node's parent, or -1
    pairs: BlockPairs
    moments: NullMoments
    neighbours: np.ndarray  #: (scales, groups): the spots within one width
    widths: np.ndarray  #: (scales,) the median width in the positions' unit; NaN in more than three dimensions

    def products(self, tiles: np.ndarray, genes: int) -> np.ndarray:
        """Return Q, (scales, genes). A tile has a row for each node: the finest blocks' values, then scratch."""
        products = np.zeros((len(self.widths), len(tiles), LANES))
        _products(tiles, self.group_blocks[-1], self.parents, self.pairs, products)
        return products.reshape(len(products), -1)[:, :genes].copy()


def build_scales(
    spots: SpotSelection, metric: Metric, order: np.ndarray, levels: Levels, workers: Workers, progress: Progress
) -> ScaleWeights:
    """Weigh the blocks of each group, whose finest have these levels. `order` makes every block a run of spots."""
    count = max(1, max(levels) - _COARSEST + 1)
    finest = [block_edges(size, level) for size, level in zip(spots.sizes.tolist(), levels, strict=True)]
    group_blocks = np.cumsum([0, *(len(edges) - 1 for edges in finest)])
    parents = [np.full(group_blocks[-1], -1)]
    moments = NullMoments(*np.zeros((5, count, len(levels))))
    neighbours, widths = np.zeros((count, len(levels)), np.int64), np.zeros((count, len(levels)))
    sums = workers.call(_summed_points, (spots, metric, order, finest), subprogress(progress, 0, 0.1), FINDING)
    tasks, nodes = {}, int(group_blocks[-1])
    for g, (size, base) in enumerate(zip(spots.sizes.tolist(), levels, strict=True)):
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
            level = min(base, quarters + 1 + (quarters + 2 <= _MOST_SIXTEENTHS))
            neighbours[scale, g] = _within(share, size)
            tasks[scale, g] = sums[g], finest[g], edges[level], share, scale, first[level]
    weighed = workers.map(_weigh, list(tasks.values()), subprogress(progress, 0.1, 1), FINDING, at_once=_AT_ONCE)
    for place, found in zip(tasks, weighed, strict=True):
        for table, value in zip((*moments, widths), (*found.moments, found.width), strict=True):
            table[place] = value
    parts = [_as_pairs(sparse.csr_matrix((0, 0)), 0, 0), *(found.pairs for found in weighed)]
    pairs = BlockPairs(*map(np.concatenate, zip(*parts, strict=True)))
    sizes = spots.sizes * neighbours[0].astype(bool)
    known = metric.is_spatial and sizes.any()
    typical = np.average(widths, axis=1, weights=sizes) if known else np.full(count, np.nan)
    return ScaleWeights(group_blocks, np.concatenate(parents), pairs, moments, neighbours, typical)


def _summed_points(
    task: TaskContext, spots: SpotSelection, metric: Metric, order: np.ndarray, finest: list[np.ndarray]
) -> list[np.ndarray]:
    """Return for each group the sum of the spots' coordinates in each of its finest blocks."""
    sums = []
    for group, edges in zip(spots.groups, finest, strict=True):
        own = metric.take(order[group])
        sums.append(np.add.reduceat(own.parts[0] if metric.is_spatial else own.sketch(), edges[:-1]))
        task.report(group.stop / len(spots))
    return sums


def _weigh(
    task: TaskContext, sums: np.ndarray, finest: np.ndarray, edges: np.ndarray, share: float, scale: int, first: int
) -> _Weighed:
    """Weigh the blocks with these `edges`, numbered from `first`, so that this share of them lies within one width."""
    starts = np.searchsorted(finest, edges)
    centres = np.add.reduceat(sums, starts[:-1]) / np.diff(edges)[:, None]
    weights, width = _block_weights(centres, _within(share, len(centres)))
    task.report(0.6)
    found = _Weighed(_as_pairs(weights, scale, first), _null_moments(weights, np.diff(starts).astype(float)), width)
    task.report(1.0)
    return found


def _within(share: float, n: int) -> int:
    """Return how many of the others make this share of n spots or blocks."""
    return min(max(1, round(share * n)), n - 1)


def _gaussian(squared: np.ndarray) -> np.ndarray:
    """Return the weight at this squared distance in widths: 1 at 0, and lowered so that it ends without a step."""
    return np.maximum(np.exp(-squared) - math.exp(-_REACH), 0) / (1 - math.exp(-_REACH))


def _above_zero(widths: np.ndarray) -> np.ndarray:
    """Give a width to spots that share their place with all their neighbours."""
    return np.maximum(widths, 1e-9 * widths.max() or 1e-100)


def _block_weights(centres: np.ndarray, within: int) -> tuple[sparse.csr_matrix, float]:
    """Return the weights, 1 on the diagonal, whose width is the distance to the `within`-th nearest block."""
    n = len(centres)
    k = min(n, _REACH * within + 1)
    distances, others = cKDTree(centres).query(centres, k, eps=0 if centres.shape[1] <= 3 else 1)
    widths = _above_zero(distances[:, within])
    values = _gaussian(distances**2 / (widths[:, None] * widths[others]))
    weights = sparse.csr_matrix((values.ravel(), others.ravel(), k * np.arange(n + 1)), (n, n)).T.tocsr()
    return weights.maximum(weights.T).maximum(sparse.identity(n, format="csr")), float(np.median(widths))


def _first_moments(n: float, total: float, squares: float, row_squares: float) -> tuple[float, float, float]:
    """Return the total, mean and variance from the sum of W, of its squares, and of its squared row sums."""
    centred = squares - 2 * row_squares / (n - 2) + total**2 / ((n - 1) * (n - 2))
    return total, -total / (n - 1), 2 * centred if centred > 1e-9 * squares else 0.0


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """`a @ b` without BLAS, whose threads would go on spinning and take a core from the test."""
    return float(np.einsum("i,i", a, b))


def _null_moments(weights: sparse.csr_matrix, members: np.ndarray) -> tuple[float, ...]:
    """Return the fields of `NullMoments` for weights between blocks that hold these numbers of finest blocks."""
    starts, j, w, n = weights.indptr.astype(np.int64), weights.indices.astype(np.int64), weights.data, members.sum()
    i = np.repeat(np.arange(len(members)), np.diff(starts))
    rows, pairs = np.bincount(i, w * members[j]), members[i] * members[j]
    squares, whole = _dot(pairs, w**2), _dot(members, rows)
    total, mean, variance = _first_moments(n, whole - n, squares - n, _dot(members, (rows - 1) ** 2))
    # Centring takes shift[i] + shift[j] from every weight, the zeros too.
    shift = rows / n - whole / (2 * n**2)
    taken = shift[i] + shift[j]
    cubes = _dot(pairs, w * (w * w - 3 * taken * (w - taken)))
    cubes -= _dot(members, 2 * n * shift**3 + 6 * _dot(members, shift) * shift**2 + (1 - 2 * shift) ** 3)
    # The traces of the first three powers of the centred weights, from those of the sparse ones.
    a, b, c = whole / n, _dot(members, rows**2) / n, _dot(pairs * w, rows[i] * rows[j]) / n
    t1, t2 = n - a, squares - 2 * b + a**2
    t3 = _trace_of_cube(starts, j, w * np.sqrt(pairs)) - 3 * c + 3 * a * b - a**3
    third = 8 * (t3 - 3 * t2 * t1 / (n - 1) + 2 * t1**3 / (n - 1) ** 2)
    return total, mean + n, variance, third, 4 * cubes  # `products` includes each block's own square.


@kernel("reassoc")
def _trace_of_cube(starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> float:
    row, trace = np.zeros(len(starts) - 1), 0.0
    for a in range(len(row)):
        for k in range(starts[a], starts[a + 1]):
            row[columns[k]] = values[k]
        for k in range(starts[a], starts[a + 1]):
            if columns[k] >= a:
                paths = 0.0
                for second in range(np.uint64(starts[columns[k]]), np.uint64(starts[columns[k] + 1])):
                    paths += values[second] * row[np.uint64(columns[second])]
                trace += (1 + (columns[k] > a)) * values[k] * paths
        for k in range(starts[a], starts[a + 1]):
            row[columns[k]] = 0.0
    return trace


def _as_pairs(weights: sparse.csr_matrix, scale: int, first: int) -> BlockPairs:
    """Take the weights between blocks that are numbered from `first`."""
    n, entries = weights.shape[0], weights.tocoo()
    i, j, w = (column[entries.row <= entries.col] for column in (entries.row, entries.col, entries.data))
    # A complex number holds the two blocks' weights, so that scipy's sum of repeated entries joins their rows.
    joined = sparse.csr_matrix(((1 + (i < j)) * w * np.where(i % 2, 1j, 1), (i // 2, j)), ((n + 1) // 2, n))
    nodes = first + np.minimum(np.arange(n + n % 2), n - 1).reshape(-1, 2)
    numbers = nodes, np.full(len(nodes), scale), np.diff(joined.indptr), first + joined.indices
    both = joined.data.astype(np.complex64).view(np.float32).reshape(-1, 2)
    return BlockPairs._make([*(part.astype(np.uint32) for part in numbers), both])


@kernel()
def _products(tiles: np.ndarray, finest: int, parents: np.ndarray, pairs: BlockPairs, out: np.ndarray) -> None:
    """Sum the values up the tree, and add up weight x value x value over all pairs of blocks."""
    nodes, scales, lengths, others, weights = pairs
    for t in range(len(tiles)):
        tile = tiles[t]
        for node in range(finest, len(parents)):
            store(tile, node, 0)
        for node, parent in enumerate(parents):
            if parent >= 0:
                store(tile, parent, load(tile, parent) + load(tile, node))
        end = np.uint64(0)
        for row in range(len(nodes)):
            start, end = end, end + lengths[row]
            left = right = single(0)
            for k in range(start, end):
                other = load(tile, others[k])
                left += weights[k, 0] * other
                right += weights[k, 1] * other
            place = scales[row] * len(tiles) + t
            store(out, place, load(out, place) + (left * load(tile, nodes[row, 0]) + right * load(tile, nodes[row, 1])))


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

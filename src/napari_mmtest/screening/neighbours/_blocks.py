"""Small compact blocks of spots, from repeated median splits along the principal axis.

The splits put each group's spots in an order in which every block, at every level, is a run. Where the runs start
depends on the group's size alone, and the blocks of one level are unions of those of the next.
"""

import math

import numpy as np

from napari_mmtest._core.jit import kernel
from napari_mmtest.screening._settings import FINEST_BETA, neighbour_count
from napari_mmtest.screening._workers import TaskContext
from napari_mmtest.screening.neighbours._metric import Metric
from napari_mmtest.screening.neighbours._spots import SpotSelection

Levels = tuple[int, ...]  #: for each group, how often it is halved
FINDING = "Finding neighbourhoods"
BLOCKS_PER_WIDTH = 4  #: The weights of a scale are as wide as the distance to this many blocks.


def summed_levels(sizes: np.ndarray, beta: float) -> Levels:
    """Return the levels of the blocks in which values are summed.

    They set the error of S. About 64 blocks make a neighbourhood, but there are never fewer than 2,048 in all, or
    than 256 in a group. Those floors decide at most values of beta, which can therefore share their sums.
    """
    total = int(sizes.sum())
    return tuple(
        _capped(max(round(_level(64, size, beta)), math.ceil(math.log2(2048 * size / total)), 8), size)
        for size in sizes.tolist()
    )


def finest_levels(sizes: np.ndarray) -> Levels:
    """Return the levels of the blocks from which all scales are built: of one size in all groups, at least 2,048."""
    total = int(sizes.sum())
    return tuple(
        _capped(
            max(round(_level(BLOCKS_PER_WIDTH, size, FINEST_BETA)), math.ceil(math.log2(2048 * size / total)), 4), size
        )
        for size in sizes.tolist()
    )


def coarser_levels(sizes: np.ndarray, levels: Levels, spots: float, *, fewest: int) -> Levels:
    """Return levels no finer than these whose blocks hold at least this many spots, if that leaves `fewest` blocks."""
    wanted = (math.floor(math.log2(max(size / spots, fewest))) for size in sizes.tolist())
    return tuple(map(min, levels, wanted))


def centre_levels(sizes: np.ndarray, beta: float, spatial: bool) -> Levels:
    """Return the levels of the blocks that each get one neighbourhood.

    Neighbourhood means change slowly in space, so 32 to 64 centres within one are enough; they change faster among
    features of many dimensions.
    """
    least = (8 if spatial else 10) - (len(sizes) > 1) - (len(sizes) > 4)
    return tuple(_capped(max(math.ceil(_level(32, size, beta)), least), size) for size in sizes.tolist())


def _level(per_neighbourhood: int, size: int, beta: float) -> float:
    return math.log2(per_neighbourhood * size / neighbour_count(size, beta))


def _capped(level: int, size: int) -> int:
    """Take single spots where most blocks would hold only one."""
    return level if 1.5 * 2**level < size else (size - 1).bit_length()


def block_edges(size: int, level: int) -> np.ndarray:
    """Return where each block of one group starts, and the group's size."""
    return np.arange(size + 1) if 2**level >= size else (np.arange(2**level + 1) * size) >> level


def all_block_edges(spots: SpotSelection, levels: Levels) -> np.ndarray:
    """Return where each block of every group starts, and the number of spots."""
    starts = [g.start + block_edges(g.stop - g.start, k)[:-1] for g, k in zip(spots.groups, levels, strict=True)]
    return np.concatenate([*starts, [len(spots)]])


def block_order(task: TaskContext, spots: SpotSelection, metric: Metric, levels: Levels) -> np.ndarray:
    """Return an order of `spots` in which the blocks down to these levels are runs."""
    order = np.arange(len(spots))
    for group, depth in zip(spots.groups, levels, strict=True):
        points = metric.take(group).sketch()
        size, dimensions = points.shape
        keys, scratch = np.empty(size), np.empty((dimensions + 3, dimensions))
        for level in range(depth):
            _split(points, order[group], level, keys, scratch)
            task.report((group.start + size * level / depth) / len(spots))
    return order


@kernel()
def _split(points: np.ndarray, order: np.ndarray, level: int, keys: np.ndarray, scratch: np.ndarray) -> None:
    """Halve every block of this level, moving the rows of `points` and `order` together."""
    n, d = points.shape
    mean, axis, turned = scratch[d], scratch[d + 1], scratch[d + 2]
    for block in range(1 << level):
        low, high = (block * n) >> level, ((block + 1) * n) >> level
        if high - low < 3:
            continue
        for a in range(d):
            total = 0.0
            for i in range(low, high):
                total += points[i, a]
            mean[a] = total / (high - low)
            axis[a] = 1 / math.sqrt(a + 1.1)  # Askew, so that a grid's spots do not tie.
            for b in range(a + 1):
                total = 0.0
                for i in range(low, high):
                    total += (points[i, a] - mean[a]) * (points[i, b] - mean[b])
                scratch[a, b] = scratch[b, a] = total
        for _ in range(8):
            largest = 1e-300
            for a in range(d):
                turned[a] = 0.0
                for b in range(d):
                    turned[a] += scratch[a, b] * axis[b]
                largest = max(largest, abs(turned[a]))
            for a in range(d):
                axis[a] = turned[a] / largest
        for i in range(low, high):
            keys[i] = 0.0
            for a in range(d):
                keys[i] += points[i, a] * axis[a]
        middle = ((2 * block + 1) * n) >> (level + 1)
        high -= 1
        while low < high:  # Hoare's selection
            pivot, i, j = keys[middle], low, high
            while i <= j:
                while keys[i] < pivot:
                    i += 1
                while keys[j] > pivot:
                    j -= 1
                if i <= j:
                    keys[i], keys[j] = keys[j], keys[i]
                    order[i], order[j] = order[j], order[i]
                    for a in range(d):
                        points[i, a], points[j, a] = points[j, a], points[i, a]
                    i, j = i + 1, j - 1
            if j < middle:
                low = i
            if middle < i:
                high = j

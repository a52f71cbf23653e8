"""How far each spatial block is from its gene's mean, given its depth."""

from typing import NamedTuple

import numpy as np

from napari_mmtest._core.jit import kernel
from napari_mmtest.screening._lanes import LANES, double, greater, lesser, load, root, single, store, take_tile
from napari_mmtest.screening._settings import CLIP


class BlockDepths(NamedTuple):
    """For each block, the sum of its spots' relative depths and of their squares. Without adjustment, each is 1."""

    depth: np.ndarray
    squares: np.ndarray
    group_blocks: np.ndarray  #: each group's first block, and the number of blocks


class ResidualStats(NamedTuple):
    variance: np.ndarray  #: (groups, genes)
    third: np.ndarray  #: (groups, genes), the third moment
    unit: np.ndarray  #: (genes,) the mean residual that raising a spot's value by 1 gives
    dispersion: np.ndarray  #: (genes,) of the negative binomial, pattern included


def residuals(
    sums: np.ndarray, first: int, genes: int, depths: BlockDepths, counts: bool, tiles: np.ndarray
) -> ResidualStats:
    """Fill the first rows of `tiles` with the clipped Pearson residuals of so many genes, from column `first` on.

    `sums` is (blocks, genes), not adjusted for depth. Each group has its own mean.
    """
    groups = len(depths.group_blocks) - 1
    stats = ResidualStats(*np.zeros((2, groups, genes)), *np.zeros((2, genes)))
    _residuals(sums, first, depths, counts, tiles, stats)
    return stats


@kernel()
def _residuals(
    sums: np.ndarray, first: int, depths: BlockDepths, counts: bool, tiles: np.ndarray, stats: ResidualStats
) -> None:
    blocks, groups = len(depths.depth), len(stats.variance)
    own, means, found = (
        np.empty((blocks, LANES), sums.dtype),
        np.empty((groups, LANES), sums.dtype),
        np.empty((3, LANES)),
    )
    for t in range(len(tiles)):
        tile, low = tiles[t], t * LANES
        genes = min(LANES, len(stats.unit) - low)
        take_tile(sums, first + low, first + low + genes, own)
        dispersion = _fit_groups(own, depths, counts, means)
        for k in range(groups):
            _standardise(own, depths, k, means[k], dispersion, counts, tile, found)
            for g in range(genes):
                stats.variance[k, low + g], stats.third[k, low + g] = found[0, g], found[1, g]
                stats.unit[low + g] += found[2, g] / blocks
                stats.dispersion[low + g] = dispersion[g]


@kernel()
def _fit_groups(sums: np.ndarray, depths: BlockDepths, counts: bool, means: np.ndarray) -> np.ndarray:
    """Fill in each group's mean at unit depth. Return the dispersion of counts, or the variance of other values."""
    depth, squares, starts = depths
    excess, expected, scatter = np.zeros(LANES), np.zeros(LANES), np.empty(LANES)
    for k in range(len(means)):
        running, total, spread, blocks = double(0), 0.0, 0.0, starts[k + 1] - starts[k]
        for b in range(starts[k], starts[k + 1]):
            running += load(sums, b)
            total, spread = total + depth[b], spread + squares[b] / depth[b]
        store(means, k, running / total)
        scattered = 0 * load(means, k)
        for b in range(starts[k], starts[k + 1]):
            gap = load(sums, b) - load(means, k) * depth[b]
            scattered += gap * gap * (1 / depth[b])
        store(scatter, 0, scattered)
        for g, mean in enumerate(means[k]):
            if not counts:
                excess[g], expected[g] = excess[g] + scatter[g], expected[g] + blocks
            elif mean > 0:  # Pearson's chi-square, beyond what Poisson noise gives
                excess[g], expected[g] = excess[g] + scatter[g] / mean - (blocks - 1), expected[g] + mean * spread
    store(excess, 0, greater(load(excess, 0), 0) / greater(load(expected, 0), 1e-300))
    return excess


@kernel()
def _standardise(
    sums: np.ndarray,
    depths: BlockDepths,
    group: int,
    mean: np.ndarray,
    dispersion: np.ndarray,
    counts: bool,
    tile: np.ndarray,
    found: np.ndarray,
) -> None:
    """Write one group's residuals, centred. `found` gets their variance, their third moment and their summed unit."""
    depth, squares, starts = depths
    low, high = starts[group], starts[group + 1]
    # A block's variance is linear x depth + quadratic x squares, after its values are multiplied by `scale`.
    linear, quadratic, level = np.empty(LANES, np.float32), np.empty(LANES, np.float32), np.empty(LANES, np.float32)
    scale = np.empty(LANES, sums.dtype)
    for g in range(LANES):
        scale[g] = 1.0 if counts else max(dispersion[g], 1e-300) ** -0.5
        linear[g] = mean[g] if counts and mean[g] > 0 else 1.0
        quadratic[g] = dispersion[g] * mean[g] ** 2 if counts else 0.0
        level[g] = mean[g] if counts else 0.0
    total = unit = variance = third = single(0)
    for b in range(low, high):
        inverse = 1 / root(load(linear, 0) * depth[b] + load(quadratic, 0) * squares[b])
        r = single((load(sums, b) - load(mean, 0) * depth[b]) * load(scale, 0)) * inverse
        # Where even a count of 1 is clipped, a rare gene would be cut down to where it is detected, which follows
        # depth. So the loss that is expected there is given back.
        mu = load(level, 0) * depth[b]
        r = greater(lesser(r, CLIP), -CLIP) + mu * greater(inverse - mu * inverse - CLIP, 0)
        store(tile, b, r)
        total += r
        unit += inverse * depth[b]
    centre = total / (high - low)
    for b in range(low, high):
        r = load(tile, b) - centre
        store(tile, b, r)
        variance += r * r
        third += r * r * r
    store(found, 0, variance / (high - low))
    store(found, 1, third / (high - low))
    store(found, 2, unit * load(scale, 0))

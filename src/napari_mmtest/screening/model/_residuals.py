"""How far each spatial block is from its gene's mean, and how strongly neighbours agree in that."""

from typing import NamedTuple

import numpy as np

from napari_mmtest._core.jit import kernel
from napari_mmtest.screening._settings import CLIP

#: The spatial variance is given this many standard errors below its estimate, so that no rare gene leads by luck.
_CAUTION = 2.0
#: A pattern's patches are about this many times as wide as the Gaussian weights that match it best.
_PATCH_PER_WIDTH = 2.5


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


class Autocorrelation(NamedTuple):
    """For each gene."""

    normal: np.ndarray  #: (scales, genes): standard normal by chance; -inf where a scale says nothing
    variance: np.ndarray  #: the variance that neighbours share, in the values' own unit, cautiously
    correlation: np.ndarray  #: the same as a share of the residuals' variance
    size: np.ndarray  #: of the pattern's patches, at most that of the tissue


def residuals(sums: np.ndarray, first: int, depths: BlockDepths, counts: bool, out: np.ndarray) -> ResidualStats:
    """Fill the first rows of `out` with the clipped Pearson residuals of its number of genes, from column `first` on.

    `sums` is (blocks, genes), not adjusted for depth. Each group has its own mean.
    """
    groups, genes = len(depths.group_blocks) - 1, out.shape[1]
    stats = ResidualStats(*np.zeros((2, groups, genes)), *np.zeros((2, genes)))
    _residuals(sums, first, depths, counts, out, stats)
    return stats


def autocorrelation(
    products: np.ndarray, moments: tuple[np.ndarray, ...], stats: ResidualStats, widths: np.ndarray
) -> Autocorrelation:
    """Judge Q, (scales, genes), by the `NullMoments` of the weights.

    Q is skewed, most at coarse scales and for rare genes. The cube root of Wilson and Hilferty makes it nearly
    normal, which puts all scales and genes on one footing.
    """
    total, *by_group = moments
    mean, variance, third = _null_cumulants(*by_group, stats)
    deviation = np.sqrt(np.where(variance > 0, variance, np.inf))
    z = (products - mean) / deviation
    skew = np.clip(third / deviation**3, 1e-3, 4)
    normal = (np.cbrt(np.maximum(1 + z * skew / 2, 0)) - 1 + skew**2 / 36) * 6 / skew
    normal[variance <= 0] = -np.inf
    chance = ((1 - skew**2 / 36 + _CAUTION * skew / 6) ** 3 - 1) * 2 / skew  # the z whose normal form is `_CAUTION`
    excess, total = np.maximum(z - chance, 0), np.maximum(total.sum(axis=1), 1e-9)[:, None]
    shared = (excess * np.sqrt(variance) / total).max(axis=0)
    unit, spread = (np.where(x > 0, x, np.inf) for x in (stats.unit, stats.variance.mean(axis=0)))
    # A long band has the same z at every scale from its width up. A high root tips that towards its width.
    size = np.minimum(_PATCH_PER_WIDTH * _peak(excess / total**0.125, widths), widths[-1])
    return Autocorrelation(normal, shared / unit**2, np.minimum(shared / spread, 1), size)


def _peak(z: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the width at which z, 0 or more, is highest: between scales, where several come near the top."""
    nearness = (z / np.maximum(z.max(axis=0), 1e-300)) ** 8
    return np.exp(
        sum(row * np.log(width) for row, width in zip(nearness, widths, strict=True)) / np.maximum(sum(nearness), 1)
    )


@kernel()
def _null_cumulants(
    mean: np.ndarray, variance: np.ndarray, third: np.ndarray, cubes: np.ndarray, stats: ResidualStats
) -> np.ndarray:
    out = np.zeros((3, len(mean), len(stats.unit)))
    for scale in range(len(mean)):
        for k in range(mean.shape[1]):
            for g in range(len(stats.unit)):
                v = stats.variance[k, g]
                out[0, scale, g] += mean[scale, k] * v
                out[1, scale, g] += variance[scale, k] * v * v
                out[2, scale, g] += third[scale, k] * v * v * v + cubes[scale, k] * stats.third[k, g] ** 2
    return out


@kernel()
def _residuals(
    sums: np.ndarray, first: int, depths: BlockDepths, counts: bool, out: np.ndarray, stats: ResidualStats
) -> None:
    depth, squares, starts = depths
    groups, genes = stats.variance.shape
    means, excess, expected, running = np.zeros((groups, genes)), np.zeros(genes), np.zeros(genes), np.empty(genes)
    for k in range(groups):
        mean, total, spread = means[k], 0.0, 0.0
        for b in range(starts[k], starts[k + 1]):
            row = sums[b, first : first + genes]
            total, spread = total + depth[b], spread + squares[b] / depth[b]
            for g in range(genes):
                mean[g] += row[g]
        for g in range(genes):
            mean[g], running[g] = mean[g] / total, 0.0
        for b in range(starts[k], starts[k + 1]):
            row, here, inverse = sums[b, first : first + genes], depth[b], 1 / depth[b]
            for g in range(genes):
                running[g] += (row[g] - mean[g] * here) ** 2 * inverse
        for g in range(genes):
            if not counts:
                excess[g], expected[g] = excess[g] + running[g], expected[g] + starts[k + 1] - starts[k]
            elif mean[g] > 0:  # Pearson's chi-square, beyond what Poisson noise gives
                excess[g] += running[g] / mean[g] - (starts[k + 1] - starts[k] - 1)
                expected[g] += mean[g] * spread
    for g in range(genes):
        stats.dispersion[g] = max(excess[g], 0.0) / max(expected[g], 1e-300)
    # A block's variance is linear x depth + quadratic x squares, after its values are multiplied by `scale`.
    linear, quadratic, scale = np.empty(genes, np.float32), np.empty(genes, np.float32), np.ones(genes)
    unit, clip, level, zero = np.zeros(genes), np.float32(CLIP), np.empty(genes, np.float32), np.float32(0)
    for k in range(groups):
        mean, blocks = means[k], starts[k + 1] - starts[k]
        for g in range(genes):
            scale[g] = 1.0 if counts else max(stats.dispersion[g], 1e-300) ** -0.5
            linear[g] = mean[g] if counts and mean[g] > 0 else 1.0
            quadratic[g] = stats.dispersion[g] * mean[g] ** 2 if counts else 0.0
            level[g] = mean[g] if counts else 0.0
            running[g] = unit[g] = 0.0
        for b in range(starts[k], starts[k + 1]):
            row, result = sums[b, first : first + genes], out[b]
            here, here32, squares32 = depth[b], np.float32(depth[b]), np.float32(squares[b])
            for g in range(genes):
                inverse = np.float32(1) / np.sqrt(linear[g] * here32 + quadratic[g] * squares32)
                r = np.float32((row[g] - mean[g] * here) * scale[g]) * inverse
                # Where even a count of 1 is clipped, a rare gene would be cut down to where it is detected, which
                # follows depth. So the loss that is expected there is given back.
                mu = level[g] * here32
                r = max(min(r, clip), -clip) + mu * max(inverse - mu * inverse - clip, zero)
                result[g] = r
                running[g] += r
                unit[g] += here32 * inverse
        variance, third = stats.variance[k], stats.third[k]
        for g in range(genes):
            stats.unit[g] += unit[g] * scale[g] / len(depth)
            linear[g] = running[g] / blocks
        for b in range(starts[k], starts[k + 1]):
            result = out[b]
            for g in range(genes):
                r = result[g] - linear[g]
                result[g] = r
                variance[g] += r * r
                third[g] += r * r * r
        for g in range(genes):
            variance[g], third[g] = variance[g] / blocks, third[g] / blocks

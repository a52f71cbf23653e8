"""How strongly neighbours' residuals agree at each scale, judged against chance."""

import math
from typing import NamedTuple

import numpy as np

from napari_mmtest._core.jit import inline, kernel
from napari_mmtest.screening.model._residuals import ResidualStats

#: The spatial variance is given this many standard errors below its estimate, so that no rare gene leads by luck.
_CAUTION = 2.0
#: A pattern's patches are about this many times as wide as the Gaussian weights that match it best.
_PATCH_PER_WIDTH = 2.5


class Chance(NamedTuple):
    """How Q is spread when the residuals are shuffled. Each is (scales, genes)."""

    mean: np.ndarray
    deviation: np.ndarray  #: 0 where a scale says nothing
    skew: np.ndarray

    @classmethod
    def of(cls, moments: tuple[np.ndarray, ...], stats: ResidualStats) -> "Chance":
        """Join the `NullMoments` of the weights with the moments of the residuals."""
        chance = cls(*np.zeros((3, len(moments[0]), len(stats.unit))))
        _chance(*moments[1:], stats, chance)
        return chance

    def normal(self, products: np.ndarray) -> np.ndarray:
        """Turn Q into values that are standard normal by chance, and -inf where a scale says nothing.

        Q is skewed, most at coarse scales and for rare genes. The cube root of Wilson and Hilferty makes it nearly
        normal, which puts all scales and genes on one footing.
        """
        return _normal(products, self)


class Pattern(NamedTuple):
    """For each gene."""

    variance: np.ndarray  #: the variance that neighbours share, in the values' own unit, cautiously
    correlation: np.ndarray  #: the same as a share of the residuals' variance
    size: np.ndarray  #: of the pattern's patches, at most that of the tissue

    @classmethod
    def of(
        cls, products: np.ndarray, chance: Chance, weights: np.ndarray, stats: ResidualStats, widths: np.ndarray
    ) -> "Pattern":
        """Measure Q, (scales, genes). `weights` holds the sum of the weights, (scales, groups)."""
        pattern = cls(*np.zeros((3, len(stats.unit))))
        _measure(products, chance, np.maximum(weights.sum(axis=1), 1e-9), stats, widths, pattern)
        return pattern


@kernel()
def _chance(
    mean: np.ndarray, variance: np.ndarray, third: np.ndarray, cubes: np.ndarray, stats: ResidualStats, out: Chance
) -> None:
    for scale in range(len(mean)):
        centre, spread, skew = out.mean[scale], out.deviation[scale], out.skew[scale]
        for k in range(mean.shape[1]):
            for g, v in enumerate(stats.variance[k]):
                centre[g] += mean[scale, k] * v
                spread[g] += variance[scale, k] * v * v
                skew[g] += third[scale, k] * v * v * v + cubes[scale, k] * stats.third[k, g] ** 2
        for g in range(len(spread)):
            spread[g] = math.sqrt(spread[g])
            skew[g] = min(max(skew[g] / max(spread[g] ** 3, 1e-300), 1e-3), 4.0)


@inline
def _z(products: np.ndarray, chance: Chance, scale: int, g: int) -> float:
    deviation = chance.deviation[scale, g]
    return (products[scale, g] - chance.mean[scale, g]) / deviation if deviation > 0 else -math.inf


@kernel()
def _normal(products: np.ndarray, chance: Chance) -> np.ndarray:
    normal = np.empty(products.shape)
    for scale in range(len(products)):
        for g, skew in enumerate(chance.skew[scale]):
            z = _z(products, chance, scale, g)
            normal[scale, g] = (max(1 + z * skew / 2, 0.0) ** (1 / 3) - 1 + skew**2 / 36) * 6 / skew
            if z == -math.inf:
                normal[scale, g] = z
    return normal


@kernel()
def _measure(
    products: np.ndarray, chance: Chance, total: np.ndarray, stats: ResidualStats, widths: np.ndarray, out: Pattern
) -> None:
    match, logs = np.empty(len(widths)), np.empty(len(widths))
    for scale, width in enumerate(widths):
        logs[scale] = math.log(width)
    for g, unit in enumerate(stats.unit):
        shared = best = spread = 0.0
        for scale in range(len(widths)):
            skew = chance.skew[scale, g]
            luck = ((1 - skew**2 / 36 + _CAUTION * skew / 6) ** 3 - 1) * 2 / skew  # whose normal form is `_CAUTION`
            excess = max(_z(products, chance, scale, g) - luck, 0.0)
            shared = max(shared, excess * chance.deviation[scale, g] / total[scale])
            # A long band has the same z at every scale from its width up. Dividing by the weight favours its width.
            match[scale] = excess**8 / total[scale]
            best += match[scale]
        if shared > 0:
            size = 0.0  # between scales, where several come near the top
            for scale in range(len(widths)):
                size += match[scale] / best * logs[scale]
            for variance in stats.variance[:, g]:
                spread += variance / len(stats.variance)
            out.variance[g], out.correlation[g] = shared / unit**2, min(shared / spread, 1.0)
            out.size[g] = np.minimum(_PATCH_PER_WIDTH * math.exp(size), widths[-1])

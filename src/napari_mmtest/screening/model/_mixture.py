"""The MM updates and the statistic, from weighted values.

Most series have no pattern, and their two means never get far apart. While that is so, an update needs only the
series' moments, whatever its number of bins, and many series take it side by side. The others go on one at a time,
over their bins. Either way the compiler can use vector instructions, given an exp and a log of our own: those of the
C library take one number at a time. A series' result does not depend on its company.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_mmtest._core.jit import inline, kernel
from napari_mmtest.screening.model._families import FLOOR, Family

_ABREAST = 64
#: While the log odds differ by at most this from those at the mean, their Taylor series is right to 7 digits or more.
_NEAR = 0.25
_ORDER = 7
_START = 1e-4
_LEAST_MEAN = 1e-10
_LN2 = math.log(2)
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest whole number in the low bits.
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
#: The rows of a table with a column for each series: the components' weights and means, the variance function, the
#: mean of the values and their greatest distance from it, the updates made, their number, and from
#: `_MOMENT` + 2 on the central moments.
_N1, _N2, _MU1, _MU2, _FACTOR, _CURVATURE, _MEAN, _REACH, _DONE, _MOMENT = range(10)


class Histograms(NamedTuple):
    """A batch of genes as weighted values. Series 0 is the gene itself, and the others are its knockoffs."""

    values: np.ndarray  #: (genes, bins)
    weights: np.ndarray  #: (series, genes, bins)
    lengths: np.ndarray  #: (genes,) bins in use
    mean: np.ndarray  #: (series, genes)
    tau: np.ndarray  #: (series, genes); 0 for a gene that is not tested


def moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return mean and variance, (series, genes), of `values` (genes, bins) under `weights` (series, genes, bins)."""
    mean, tau = np.zeros((2, *weights.shape[:2]))
    _moments(values, weights, mean, tau)
    return mean, tau


def fit(
    family: Family, batch: Histograms, explained: np.ndarray, updates: int, below_floor: bool, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the statistic and the dispersion of each series, both (series, genes).

    `explained` is the variance that is not counted as noise: the paper's sqrt(r) S. With `below_floor`, the whole
    variance function is scaled down where the dispersion's floor would keep it from giving that much up.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        phi = family.dispersion(batch.mean, batch.tau, explained)
        variance = family.variance(batch.mean, phi)
        shrunk = np.minimum(np.maximum(batch.tau - explained, FLOOR * batch.tau) / variance, 1) if below_floor else 1
        # An update multiplies the gap between the means by tau / V. If that is 1 or less, nothing is gained.
        series, genes = np.nonzero((batch.tau > 0) & (batch.tau > shrunk * variance))
        factor, curvature = family.factors(phi)
        factor = shrunk * factor
    statistic = np.zeros(phi.shape)
    _fit(family.degree, batch, series.copy(), genes.copy(), factor, curvature, updates, statistic, stop)
    return statistic, phi


@kernel()
def _moments(values: np.ndarray, weights: np.ndarray, mean: np.ndarray, tau: np.ndarray) -> None:
    for s in range(weights.shape[0]):
        for g in range(weights.shape[1]):
            n = total = squares = 0.0
            low, high = math.inf, -math.inf
            for b in range(weights.shape[2]):
                if weights[s, g, b] > 0:
                    n += weights[s, g, b]
                    total += weights[s, g, b] * values[g, b]
                    low, high = min(low, values[g, b]), max(high, values[g, b])
            if high > low:
                mean[s, g] = total / n
                for b in range(weights.shape[2]):
                    squares += weights[s, g, b] * (values[g, b] - mean[s, g]) ** 2
                tau[s, g] = squares / n


@inline
def _exp(z: float) -> float:
    """exp for |z| up to 700, to 3e-13; to the last digit near 0, where null genes stay."""
    shifted = z * (1 / _LN2) + _ROUNDER
    t = z - (shifted - _ROUNDER) * _LN2
    t2 = t * t
    even = 1 / 2 + t2 * (1 / 24 + t2 * (1 / 720 + t2 * (1 / 40320 + t2 * (1 / 3628800))))
    odd = 1 + t2 * (1 / 6 + t2 * (1 / 120 + t2 * (1 / 5040 + t2 * (1 / 362880))))
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return (1 + (t * odd + t2 * even)) * power


@inline
def _log(x: float) -> float:
    """log of a positive number, by the series of artanh."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    m = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (m - 1) / (m + 1)
    u = s * s
    tail = 1 / 9 + u * (1 / 11 + u * (1 / 13 + u * (1 / 15 + u * (1 / 17))))
    return np.int32(exponent) * _LN2 + 2 * s * (1 + u * (1 / 3 + u * (1 / 5 + u * (1 / 7 + u * tail))))


@kernel()
def quasi_gain(degree: int, base: float, mu: float, factor: float, curvature: float) -> tuple[float, float]:
    """Return (a, c) such that Q(x; mu) - Q(x; base) = a x + c, accurate however near the two means are.

    The variance function has this `degree`, and the `factor` and `curvature` that `Family.factors` gives.
    """
    gap = mu - base
    if degree == 0:
        return gap / factor, -gap * (mu + base) / (2 * factor)
    ratio = math.log1p(gap / base) if mu > base / 2 else math.log(mu / base)
    if degree == 1:
        return ratio / factor, -gap / factor
    damped = math.log1p(curvature * gap / (1 + curvature * base))
    return (ratio - damped) / factor, -damped / (curvature * factor)


@inline
def _log_odds(
    degree: int, n1: float, n2: float, mu1: float, mu2: float, factor: float, curvature: float
) -> tuple[float, float]:
    """Return (slope, offset) such that the log odds of the first component at x are slope x + offset."""
    if degree == 2:
        damped = _log((1 + curvature * mu1) / (1 + curvature * mu2))
        slope, offset = (_log(mu1 / mu2) - damped) / factor, -damped / (curvature * factor)
    elif degree == 1:
        slope, offset = _log(mu1 / mu2) / factor, (mu2 - mu1) / factor
    else:
        slope = (mu1 - mu2) / factor
        offset = -slope * (mu1 + mu2) / 2
    return slope, offset + _log(n1 / n2)


@inline
def _logistic(z: float) -> tuple[float, float]:
    """Return the shares of the two components at these log odds."""
    odds = _exp(min(max(z, -200.0), 200.0))
    second = 1 / (1 + odds)
    return odds * second, second


@inline
def _taylor(first: float, second: float, slope: float) -> tuple[float, ...]:
    """Return the coefficients of d to d⁷ in the first share at a distance d from where the shares are these."""
    u, t, square = first * second, second - first, slope * slope
    odd = u * slope
    even = odd * t * slope
    return (
        odd,
        even * (1 / 2),
        odd * square * (1 - 6 * u) * (1 / 6),
        even * square * (1 - 12 * u) * (1 / 24),
        odd * square**2 * (1 - u * (30 - 120 * u)) * (1 / 120),
        even * square**2 * (1 - u * (60 - 360 * u)) * (1 / 720),
        odd * square**3 * (1 - u * (126 - u * (1680 - 5040 * u))) * (1 / 5040),
    )


@inline
def _least(degree: int) -> float:
    return -math.inf if degree == 0 else _LEAST_MEAN


@kernel("contract")
def _update_near(degree: int, table: np.ndarray, work: np.ndarray) -> None:
    """Run one update from the moments, for each series whose means are still near enough."""
    n1, n2, mu1, mu2, factor, curvature = (
        table[_N1],
        table[_N2],
        table[_MU1],
        table[_MU2],
        table[_FACTOR],
        table[_CURVATURE],
    )
    slopes, offsets, shares, rests, shifts, mean = work[0], work[1], work[2], work[3], work[4], table[_MEAN]
    if degree == 2:
        for k in range(len(mean)):
            slopes[k], offsets[k] = _log_odds(2, n1[k], n2[k], mu1[k], mu2[k], factor[k], curvature[k])
    else:
        for k in range(len(mean)):
            slopes[k], offsets[k] = _log_odds(int(degree == 1), n1[k], n2[k], mu1[k], mu2[k], factor[k], curvature[k])
    m = table[_MOMENT:]
    for k in range(len(mean)):
        first, second = _logistic(slopes[k] * mean[k] + offsets[k])
        a1, a2, a3, a4, a5, a6, a7 = _taylor(first, second, slopes[k])
        more = a2 * m[2, k] + a3 * m[3, k] + a4 * m[4, k] + a5 * m[5, k] + a6 * m[6, k] + a7 * m[7, k]
        shifts[k] = (
            a1 * m[2, k] + a2 * m[3, k] + a3 * m[4, k] + a4 * m[5, k] + a5 * m[6, k] + a6 * m[7, k] + a7 * m[8, k]
        )
        shares[k], rests[k] = first + more, second - more
    for k in range(len(mean)):
        if abs(slopes[k]) * table[_REACH, k] <= _NEAR:
            n1[k], n2[k] = shares[k], rests[k]
            mu1[k] = max(mean[k] + shifts[k] / shares[k], _least(degree))
            mu2[k] = max(mean[k] - shifts[k] / rests[k], _least(degree))
            table[_DONE, k] += 1


@kernel("contract")
def _update(
    degree: int, x: np.ndarray, w: np.ndarray, state: np.ndarray, first: np.ndarray, second: np.ndarray
) -> None:
    """Run one update of one series over its bins. `state` is its column of the table."""
    slope, offset = _log_odds(
        degree, state[_N1], state[_N2], state[_MU1], state[_MU2], state[_FACTOR], state[_CURVATURE]
    )
    for b in range(len(x)):
        share, rest = _logistic(slope * x[b] + offset)
        first[b], second[b] = w[b] * share, w[b] * rest
    n1, n2, total1, total2 = _totals(x, first, second)
    state[_N1], state[_N2] = n1, n2
    state[_MU1], state[_MU2] = max(total1 / n1, _least(degree)), max(total2 / n2, _least(degree))


@kernel("contract", "reassoc")
def _totals(x: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[float, float, float, float]:
    n1 = n2 = total1 = total2 = 0.0
    for b in range(len(x)):
        n1, n2, total1, total2 = n1 + first[b], n2 + second[b], total1 + first[b] * x[b], total2 + second[b] * x[b]
    return n1, n2, total1, total2


@kernel()
def _start(degree: int, values: np.ndarray, weights: np.ndarray, mean: float, tau: float, state: np.ndarray) -> None:
    """Fill in a series' column of the table, but for its variance function. Gaussian values are taken about 0."""
    n = m2 = m3 = m4 = m5 = m6 = m7 = m8 = reach = 0.0
    for b in range(len(values)):
        d = (values[b] - mean) * (weights[b] > 0)
        square = d * d
        w2, w3, fourth = weights[b] * square, weights[b] * square * d, square * square
        n, m2, m3, m4, m5 = n + weights[b], m2 + w2, m3 + w3, m4 + w2 * square, m5 + w3 * square
        m6, m7, m8, reach = m6 + w2 * fourth, m7 + w3 * fourth, m8 + w2 * square * fourth, max(reach, abs(d))
    for power, total in enumerate((n * n, 0.0, m2, m3, m4, m5, m6, m7, m8)):
        state[_MOMENT + power] = total / n
    centre, step = mean * (degree > 0), _START * math.sqrt(tau)
    state[_N1], state[_N2], state[_MU1], state[_MU2] = 0.5, 0.5, max(centre - step, _least(degree)), centre + step
    state[_MEAN], state[_REACH], state[_DONE] = centre, reach, 0


@inline
def _log_mixture(alpha1: float, q1: float, alpha2: float, q2: float) -> float:
    """Return log(alpha1 exp q1 + alpha2 exp q2), for weights that sum to 1."""
    high, near, far = (q1, alpha1, alpha2) if q1 > q2 else (q2, alpha2, alpha1)
    gap = -abs(q1 - q2)
    return high + (math.log1p(far * math.expm1(gap)) if gap > -1 else math.log(near + far * math.exp(gap)))


@kernel()
def _gain(degree: int, x: np.ndarray, w: np.ndarray, state: np.ndarray) -> float:
    """Return the mixture's gain in quasi-log-likelihood over the single mean."""
    mean = state[_MEAN]
    a1, c1 = quasi_gain(degree, mean, state[_MU1], state[_FACTOR], state[_CURVATURE])
    a2, c2 = quasi_gain(degree, mean, state[_MU2], state[_FACTOR], state[_CURVATURE])
    alpha1, alpha2, gain = state[_N1] / (state[_N1] + state[_N2]), state[_N2] / (state[_N1] + state[_N2]), 0.0
    if abs(a1 - a2) * state[_REACH] > _NEAR:
        for b in range(len(x)):
            gain += w[b] * _log_mixture(alpha1, a1 * x[b] + c1, alpha2, a2 * x[b] + c2)
        return gain
    q1, q2 = a1 * mean + c1, a2 * mean + c2
    first, second = _logistic(q1 - q2 + math.log(alpha1 / alpha2))
    for k, coefficient in enumerate(_taylor(first, second, a1 - a2)):  # The gain's derivative is the first share.
        gain += coefficient * (a1 - a2) / (k + 2) * state[_MOMENT + k + 2]
    return state[_MOMENT] * (gain + _log_mixture(alpha1, q1, alpha2, q2))


@kernel()
def _fit(
    degree: int,
    batch: Histograms,
    series: np.ndarray,
    genes: np.ndarray,
    factor: np.ndarray,
    curvature: np.ndarray,
    updates: int,
    statistic: np.ndarray,
    stop: np.ndarray,
) -> None:
    """Fill in the `statistic` of these `series` of these `genes`."""
    values, weights, lengths, mean, tau = batch
    table, work = np.ones((_MOMENT + _ORDER + 2, _ABREAST)), np.empty((5, _ABREAST))
    bins, state = np.empty((4, values.shape[1])), np.empty(len(table))
    for low in range(0, len(genes), _ABREAST):
        count = min(_ABREAST, len(genes) - low)
        for k in range(count):
            s, g = series[low + k], genes[low + k]
            _start(degree, values[g, : lengths[g]], weights[s, g], mean[s, g], tau[s, g], state)
            state[_FACTOR], state[_CURVATURE] = factor[s, g], curvature[s, g]
            for row in range(len(state)):
                table[row, k] = state[row]
        for _ in range(updates):
            _update_near(degree, table, work)
        for k in range(count):
            if stop[0]:
                return
            s, g, used = series[low + k], genes[low + k], 0
            for row in range(len(state)):
                state[row] = table[row, k]
            for b in range(lengths[g]):
                bins[0, used], bins[1, used] = values[g, b] - (mean[s, g] - state[_MEAN]), weights[s, g, b]
                used += weights[s, g, b] > 0
            x, w, first, second = bins[0, :used], bins[1, :used], bins[2], bins[3]
            for _ in range(int(state[_DONE]), updates):
                _update(degree, x, w, state, first, second)
            statistic[s, g] = max(2 * _gain(degree, x, w, state), 0.0)

"""The MM updates and the statistic, from weighted values.

Series are fitted side by side, one to a lane, so that the compiler can use vector instructions. That needs an exp
and a log of our own, because those of the C library take one number at a time. No sum runs across lanes: a series'
result does not depend on its company.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_mmtest._core.jit import inline, kernel
from napari_mmtest.screening.model._families import FLOOR, Family

_LANES = 64
_START = 1e-4
_LEAST_MEAN = 1e-10
_LN2 = math.log(2)
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest whole number in the low bits.
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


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
    order = np.argsort(batch.lengths[genes], kind="stable")
    statistic = np.zeros(phi.shape)
    _fit(family.degree, batch, series[order], genes[order], factor, curvature, updates, statistic, stop)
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


@kernel("contract")
def _update(degree: int, x: np.ndarray, w: np.ndarray, bins: int, state: np.ndarray) -> None:
    """Run one MM update in every lane."""
    n1, n2, mu1, mu2, factor, curvature = state[0], state[1], state[2], state[3], state[4], state[5]
    slope, offset, lanes = state[6], state[7], x.shape[1]
    # The log odds of the first component at x are slope x + offset, as in `quasi_gain`.
    if degree == 2:
        for k in range(lanes):
            damped = _log((1 + curvature[k] * mu1[k]) / (1 + curvature[k] * mu2[k]))
            slope[k] = (_log(mu1[k] / mu2[k]) - damped) / factor[k]
            offset[k] = -damped / (curvature[k] * factor[k])
    elif degree == 1:
        for k in range(lanes):
            slope[k] = _log(mu1[k] / mu2[k]) / factor[k]
            offset[k] = (mu2[k] - mu1[k]) / factor[k]
    else:
        for k in range(lanes):
            slope[k] = (mu1[k] - mu2[k]) / factor[k]
            offset[k] = -slope[k] * (mu1[k] + mu2[k]) / 2
    for k in range(lanes):
        offset[k] += _log(n1[k] / n2[k])
        n1[k] = n2[k] = mu1[k] = mu2[k] = 0.0
    for b in range(bins):
        values, weights = x[b], w[b]
        for k in range(lanes):
            value = values[k]
            odds = _exp(min(max(slope[k] * value + offset[k], -200.0), 200.0))
            second = weights[k] / (1 + odds)
            first = second * odds
            n1[k] += first
            n2[k] += second
            mu1[k] += first * value
            mu2[k] += second * value
    least = -math.inf if degree == 0 else _LEAST_MEAN
    for k in range(lanes):
        mu1[k] = max(mu1[k] / n1[k], least)
        mu2[k] = max(mu2[k] / n2[k], least)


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
    """Fill in the `statistic` of these `series` of these `genes`, which come by rising number of bins."""
    values, weights, lengths, mean, tau = batch
    x, w, state = np.empty((values.shape[1], _LANES)), np.empty((values.shape[1], _LANES)), np.empty((8, _LANES))
    lanes = x.shape[1]
    for first in range(0, len(genes), lanes):
        last = min(first + lanes, len(genes)) - 1
        bins = lengths[genes[last]]
        for k in range(lanes):
            s, g = series[min(first + k, last)], genes[min(first + k, last)]
            shift = mean[s, g] if degree == 0 else 0.0
            for b in range(bins):
                x[b, k] = values[g, b] - shift
                w[b, k] = weights[s, g, b]
            step = _START * math.sqrt(tau[s, g])
            state[0, k] = state[1, k] = 0.5
            state[2, k] = -step if degree == 0 else max(mean[s, g] - step, _LEAST_MEAN)
            state[3, k] = mean[s, g] - shift + step
            state[4, k], state[5, k] = factor[s, g], curvature[s, g]
        for _ in range(updates):
            if stop[0]:
                return
            _update(degree, x, w, bins, state)
        for k in range(last + 1 - first):
            s, g = series[first + k], genes[first + k]
            base = 0.0 if degree == 0 else mean[s, g]
            a1, c1 = quasi_gain(degree, base, state[2, k], factor[s, g], curvature[s, g])
            a2, c2 = quasi_gain(degree, base, state[3, k], factor[s, g], curvature[s, g])
            alpha1, alpha2 = state[0, k] / (state[0, k] + state[1, k]), state[1, k] / (state[0, k] + state[1, k])
            gain = 0.0
            for b in range(lengths[g]):
                q1, q2 = a1 * x[b, k] + c1, a2 * x[b, k] + c2
                high, near, far = (q1, alpha1, alpha2) if q1 > q2 else (q2, alpha2, alpha1)
                gap = -abs(q1 - q2)
                rest = math.log1p(far * math.expm1(gap)) if gap > -1 else math.log(near + far * math.exp(gap))
                gain += w[b, k] * (high + rest)
            statistic[s, g] = max(2 * gain, 0.0)

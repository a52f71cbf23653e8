"""SPARK-X (Zhu, Sun and Zhou, Genome Biology 2021): regress each gene on 11 versions of the coordinates."""

import numpy as np
from scipy.special import log_ndtr, logsumexp

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.screening.baselines._expression import Moments, Request, RivalExpression
from napari_mmtest.screening.baselines._ranking import Ranking, by_pvalue


def rank(expression: RivalExpression, request: Request, progress: Progress) -> Ranking:
    bases = [basis for basis in map(_basis, _versions(expression.positions)) if basis.shape[1]]
    if not bases:
        raise InputError("All spots have the same position, so nothing can vary in space. Check the coordinates.")
    joined = np.hstack(bases)
    moments = Moments(expression.shape)
    products = np.zeros((expression.shape[1], joined.shape[1]))
    for spots, block in expression.by_spots(progress, "Running SPARK-X", log=False):
        moments.add(block)
        products += block.T @ joined[spots]
    explained = np.split(products**2 / moments.variance[:, None], np.cumsum([b.shape[1] for b in bases])[:-1], axis=1)
    log_pvalues = np.column_stack([_log_chi2_tail(share.sum(axis=1), share.shape[1]) for share in explained])
    return by_pvalue(_log_cauchy(log_pvalues), moments.tested, request.fdr)


def _versions(positions: np.ndarray) -> list[np.ndarray]:
    varying = positions[:, np.ptp(positions, axis=0) > 0]
    centred = varying - varying.mean(axis=0)
    versions = [centred]
    for lengths in np.quantile(np.abs(centred), [0.2, 0.4, 0.6, 0.8, 1.0], axis=0) if centred.size else []:
        # With an odd number of slices, a fifth of the spots can lie exactly at the centre.
        usable = lengths > 1e-9 * np.abs(centred).max(axis=0)
        scaled = centred[:, usable] / lengths[usable]
        versions += [np.exp(-(scaled**2) / 2), np.cos(2 * np.pi * scaled)]
    return versions


def _basis(version: np.ndarray) -> np.ndarray:
    """Return orthonormal centred columns that span the version, less any that is constant."""
    version = version[:, np.ptp(version, axis=0) > 1e-9 * np.abs(version).max(axis=0)]
    if not version.size:
        return version
    left, sizes, _ = np.linalg.svd((version - version.mean(axis=0)) / version.std(axis=0), full_matrices=False)
    return left[:, sizes > 1e-8 * sizes[0]]


def _log_chi2_tail(x: np.ndarray, df: int) -> np.ndarray:
    """Closed forms for 1 to 3 degrees of freedom, which stay finite far into the tail."""
    if df == 2:
        return -x / 2
    one = np.log(2) + log_ndtr(-np.sqrt(x))
    return one if df == 1 else np.logaddexp(one, np.log(np.maximum(2 * x / np.pi, 1e-300)) / 2 - x / 2)


def _log_cauchy(log_pvalues: np.ndarray) -> np.ndarray:
    """Join each row by the Cauchy rule, which for tiny p-values is their harmonic mean."""
    statistic = np.mean(1 / np.tan(np.pi * np.clip(np.exp(log_pvalues), 1e-300, 1 - 1e-12)), axis=1)
    harmonic = np.log(log_pvalues.shape[1]) - logsumexp(-log_pvalues, axis=1)
    return np.where(harmonic < -200, harmonic, np.log(np.arctan2(1, statistic) / np.pi))

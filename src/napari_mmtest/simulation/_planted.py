"""Tissues that are hard on the false discovery rate: uneven depth, strong markers, sparse spots, shifted slices."""

import numpy as np
import pandas as pd
from anndata import AnnData

from napari_mmtest._core import keys

_SIDE, _STRIPS = 30, 5
_NOISE_SHAPE = 5  # of the gamma noise on every count's mean


def strong_markers(
    n_genes: int, n_markers: int, fold: float, *, counts: float | None = None, n_slices: int = 1, seed: int = 0
) -> AnnData:
    """Simulate slices of 900 spots in 5 strips, with a depth that runs smoothly across the strips.

    Each marker is raised `fold` times in one strip, and half of them in the same one, where they crowd out the other
    genes' share. `counts` sets a spot's median total. Several slices lie in one place, and each has its own depth and
    its own shift of every gene.
    """
    random = np.random.default_rng(seed)
    slices, y, x = np.indices((n_slices, _SIDE, _SIDE)).reshape(3, -1)
    homes = np.where(np.arange(n_markers) % 2, random.integers(1, _STRIPS, n_markers), 0)
    folds = np.where((x * _STRIPS // _SIDE)[:, None] == homes, fold, 1.0)
    depth = np.exp(0.4 * np.sin(5 * y / _SIDE) + random.normal(0, 0.3, len(x)))
    means = depth[:, None] * random.lognormal(np.log(5), 1, n_genes)
    if n_slices > 1:
        means *= (random.lognormal(0, 0.5, (n_slices, 1)) * random.lognormal(0, 0.4, (n_slices, n_genes)))[slices]
    return _drawn(means, folds, np.column_stack([x, y]), slices, counts, random)


def mixed_patches(
    positions: np.ndarray,
    depth: np.ndarray,
    slices: np.ndarray,
    n_genes: int,
    n_markers: int,
    fold: float,
    *,
    seed: int = 0,
) -> AnnData:
    """Plant markers on given spots. Each is raised in a quarter of the tissue, cut into 4 to 256 patches."""
    from scipy.spatial import cKDTree

    random = np.random.default_rng(seed)
    folds = np.ones((len(depth), n_markers))
    for marker in range(n_markers):
        patches = min(4 ** (1 + marker % 4), len(depth))
        patch = cKDTree(positions[random.choice(len(depth), patches, replace=False)]).query(positions)[1]
        folds[patch % 4 == 0, marker] = fold
    means = (depth / depth.mean())[:, None] * random.lognormal(0, 1, n_genes)
    return _drawn(means, folds, positions, slices, None, random)


def _drawn(
    means: np.ndarray,
    folds: np.ndarray,
    positions: np.ndarray,
    slices: np.ndarray,
    counts: float | None,
    random: np.random.Generator,
) -> AnnData:
    """Draw negative binomial counts. The first genes are the markers, whose means are multiplied by `folds`."""
    means[:, : folds.shape[1]] *= folds
    if counts is not None:
        means *= counts / np.median(means.sum(axis=1))
    values = random.poisson(means * random.standard_gamma(_NOISE_SHAPE, means.shape, np.float32) / _NOISE_SHAPE)
    spots, genes = means.shape
    obs = pd.DataFrame({keys.SLICE: pd.Categorical(slices.astype(str))}, index=[f"spot{k}" for k in range(spots)])
    var = pd.DataFrame({keys.TRUE_SPATIAL: np.arange(genes) < folds.shape[1]}, index=[f"sim{k}" for k in range(genes)])
    return AnnData(values.astype(np.float32), obs=obs, var=var, obsm={keys.SPATIAL: positions.astype(float)})

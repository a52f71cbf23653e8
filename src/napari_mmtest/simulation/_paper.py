"""The simulation of the paper's section 5: domains with marker genes among many flat genes.

The paper fixes the numbers of spots, domains and genes, the two distributions and the 30% of zeroed counts. The
shapes of the brain-like and 3D layouts and the genes' parameters are this project's own.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError

if TYPE_CHECKING:
    from anndata import AnnData

LAYOUTS = ("strips", "brain", "3d")
DISTRIBUTIONS = ("negative_binomial", "poisson_lognormal")
MARKERS_PER_DOMAIN = 40
ZEROED = 0.3

_BRAIN_SPOTS = 2687
_BLOCK_VALUES = 2_000_000


def paper_simulation(layout: str, distribution: str, *, n_genes: int, fold: float, seed: int = 0) -> "AnnData":
    """Simulate counts in which each domain has 40 markers, `fold` times as high inside it as outside.

    The result has ``obsm["spatial"]``, ``obs["slice"]``, ``obs["true_domain"]`` and ``var["true_spatial"]``.
    """
    from anndata import AnnData

    if distribution not in DISTRIBUTIONS:
        raise InputError(f"There is no distribution {distribution!r}. Choose one of {', '.join(DISTRIBUTIONS)}.")
    positions, domains = paper_layout(layout)
    n_markers = MARKERS_PER_DOMAIN * (domains.max() + 1)
    if n_genes < n_markers:
        raise InputError(f"{n_genes} genes are too few for this layout's {n_markers} markers. Ask for more genes.")
    rng = np.random.default_rng(seed)
    base = rng.lognormal(np.log(2), 0.5, n_genes)
    dispersion = rng.uniform(0.1, 0.5, n_genes)  # the rate's squared coefficient of variation, in both distributions
    marker_of = np.full(n_genes, -1)
    marker_of[rng.permutation(n_genes)[:n_markers]] = np.arange(n_markers) // MARKERS_PER_DOMAIN

    blocks = []
    for block in np.array_split(domains, max(1, len(domains) * n_genes // _BLOCK_VALUES)):
        shape = len(block), n_genes
        if distribution == "negative_binomial":
            noise = rng.standard_gamma(1 / dispersion, shape) * dispersion
        else:
            variance = np.log1p(dispersion)
            noise = np.exp(rng.standard_normal(shape) * np.sqrt(variance) - variance / 2)
        rate = noise * np.where(block[:, None] == marker_of, base * fold, base)
        rate[rng.random(shape, np.float32) < ZEROED] = 0
        blocks.append(sparse.csr_matrix(rng.poisson(rate).astype(np.float32)))

    slices = np.unique(positions[:, 2], return_inverse=True)[1] if layout == "3d" else np.zeros(len(domains), int)
    obs = {keys.SLICE: pd.Categorical((slices + 1).astype(str)), keys.TRUE_DOMAIN: pd.Categorical(domains + 1)}
    return AnnData(
        sparse.vstack(blocks, format="csr"),
        obs=pd.DataFrame(obs, index=[f"spot{i + 1}" for i in range(len(domains))]),
        var=pd.DataFrame({keys.TRUE_SPATIAL: marker_of >= 0}, index=[f"sim{j + 1}" for j in range(n_genes)]),
        obsm={keys.SPATIAL: positions},
        uns={keys.SIMULATED: True},
    )


def paper_layout(layout: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions, one spot spacing apart, and each spot's domain from 0."""
    if layout not in LAYOUTS:
        raise InputError(f"There is no layout {layout!r}. Choose one of {', '.join(LAYOUTS)}.")
    return {"strips": _strips, "brain": _sagittal, "3d": _block}[layout]()


def _grid(*sizes: int) -> np.ndarray:
    return np.indices(sizes, float).reshape(len(sizes), -1).T


def _strips() -> tuple[np.ndarray, np.ndarray]:
    """900 spots in 5 equal strips."""
    positions = _grid(30, 30)
    return positions, (positions[:, 0] // 6).astype(int)


def _sagittal() -> tuple[np.ndarray, np.ndarray]:
    """2,687 spots on a hexagonal grid, in 8 regions drawn freely after the front half of a sagittal mouse brain."""
    grid = _grid(100, 100) - 50
    grid[:, 0] += grid[:, 1] % 2 / 2
    grid[:, 1] *= np.sqrt(3) / 2

    def distance(x: float, y: float, width: float, height: float) -> np.ndarray:
        return np.hypot((grid[:, 0] - x) / width, (grid[:, 1] - y) / height)

    body, bulb = distance(6, 0, 28, 23), distance(-28, 7, 11, 9)
    x, y = grid.T
    upper = y < 6 - 0.25 * (x + 10)
    rules = [
        (bulb < 1.05) & (bulb < body),  # olfactory bulb
        upper & (body > 0.8),  # outer cortex
        upper & (body > 0.58),  # inner cortex
        upper & (body > 0.42),  # fibre tract
        distance(23, 4, 11, 9) < 1,  # thalamus
        distance(3, 1, 14, 11) < 1,  # striatum
        x > 9,  # hypothalamus
    ]
    inside = np.sort(np.argsort(np.minimum(body, bulb), kind="stable")[:_BRAIN_SPOTS])
    return grid[inside], np.select(rules, range(len(rules)), len(rules))[inside]  # the rest is the ventral forebrain


def _block() -> tuple[np.ndarray, np.ndarray]:
    """1,536 spots in 6 slices of 16 x 16 and 5 domains: a ball, a shell around it and three slanted slabs."""
    positions = _grid(16, 16, 6) * (1, 1, 2)
    from_ball = np.linalg.norm(positions - (6, 6, 4), axis=1)
    slant = positions @ (1, 0.3, 0.5)
    slabs = 2 + np.digitize(slant, np.quantile(slant[from_ball >= 6], [1 / 3, 2 / 3]))
    return positions, np.select([from_ball < 4.3, from_ball < 6], [0, 1], slabs)

"""Genes and counts for the simulated brain."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_mmtest._core.progress import Progress
from napari_mmtest.simulation._anatomy import REGIONS

_CORTEX = {name: 1.0 for name in REGIONS if name.startswith("Cortex")}
# Groups of regions that share genes, and how strongly each takes part.
_PROGRAMMES: tuple[dict[str, float], ...] = (
    {**_CORTEX, "Cingulate cortex": 1, "Piriform cortex": 0.6},
    {**_CORTEX, "Cingulate cortex": 1, "Piriform cortex": 1, "Amygdala": 0.7, "CA": 1, "DG": 0.8},
    {"Cortex layer 2/3": 1, "Cortex layer 5": 0.4, "Cingulate cortex": 0.6, "Piriform cortex": 0.4},
    {"Cortex layer 5": 0.8, "Cortex layer 6": 1, "CA": 0.4},
    {"CA": 1, "DG": 1, "Hippocampal neuropil": 0.6},
    {"Striatum": 1, "Septum": 0.6, "Amygdala": 0.5, "Olfactory bulb": 0.5},
    {"Thalamus": 1, "Hypothalamus": 0.6, "Midbrain": 0.8},
    {"Hypothalamus": 1, "Septum": 0.6, "Amygdala": 0.6},
    {"Fibre tracts": 1, "Midbrain": 0.5, "Thalamus": 0.4, "Cortex layer 6": 0.3},
    {"Ventricles": 1, "Fibre tracts": 0.6, "Hippocampal neuropil": 0.6},
)
# Regions packed with cell bodies give more counts per spot, those of fibres and fluid fewer.
_YIELD = {"CA": 1.35, "DG": 1.25, "Fibre tracts": 0.65, "Ventricles": 0.6, "Hippocampal neuropil": 0.75}

_MARKER_SHARE = 0.18
_PROGRAMME_SHARE = 0.13
_GRADIENT_SHARE = 0.04
_MEAN_COUNT = 0.55
_MOST_SPILL = 0.3
_BLOCK_VALUES = 500_000


@dataclass(frozen=True)
class Genes:
    """What each gene does."""

    level: np.ndarray  #: mean count at an average spot, where the gene is not raised
    dispersion: np.ndarray  #: phi in variance = mu + phi mu^2
    spatial: np.ndarray  #: indices of the genes that vary in space
    marker_of: np.ndarray  #: per gene an index into REGIONS, or -1
    by_region: np.ndarray  #: (regions, spatial genes) log fold changes
    by_axis: np.ndarray  #: (3, spatial genes) log fold changes from the centre to the edge


def draw_genes(n: int, rng: np.random.Generator) -> Genes:
    """Draw markers of one region, genes shared by several, gradients, and a majority that vary with nothing."""
    n_markers = min(n, max(round(n * _MARKER_SHARE), min(len(REGIONS) * 6, n // 2)))
    n_shared, n_gradients = round(n * _PROGRAMME_SHARE), round(n * _GRADIENT_SHARE)
    spatial = rng.permutation(n)[: n_markers + n_shared + n_gradients]
    markers, shared, gradients = np.split(np.arange(len(spatial)), [n_markers, n_markers + n_shared])
    level = _MEAN_COUNT * rng.lognormal(-0.7, 1.2, n).clip(max=40)

    programmes = np.array([[programme.get(name, 0) for name in REGIONS] for programme in _PROGRAMMES])
    by_region = np.zeros((len(REGIONS), len(spatial)))
    home = markers % len(REGIONS)
    # Every region gets the same ladder of markers, from striking to barely there.
    strength = 1 - (markers // len(REGIONS)) / max(1, n_markers / len(REGIONS))
    by_region[home, markers] = 0.7 + 2.5 * strength**1.5 * rng.uniform(0.85, 1.15, n_markers)
    level[spatial[markers]] = _MEAN_COUNT * rng.lognormal(-0.6, 0.5, n_markers)
    kin = programmes.T @ programmes
    kin = kin / np.sqrt(np.outer(kin.diagonal(), kin.diagonal()))
    np.fill_diagonal(kin, 0)
    by_region[:, markers] += kin[:, home] * by_region[home, markers] * rng.uniform(0, 0.3, (len(REGIONS), n_markers))
    size = (0.4 + rng.gamma(2, 0.35, n_shared).clip(max=2)) * rng.choice([1, -1], n_shared, p=[0.8, 0.2])
    by_region[:, shared] = (
        programmes[shared % len(programmes)].T * size * rng.uniform(0.8, 1.2, (len(REGIONS), n_shared))
    )

    by_axis = np.zeros((3, len(spatial)))
    by_axis[:, shared] = rng.normal(0, 0.1, (3, n_shared))
    by_axis[gradients % 3, gradients] = rng.uniform(0.3, 0.8, n_gradients) * rng.choice([1, -1], n_gradients)

    marker_of = np.full(n, -1)
    marker_of[spatial[markers]] = home
    return Genes(level, rng.lognormal(np.log(0.18), 0.5, n), spatial, marker_of, by_region, by_axis)


def draw_depths(regions: np.ndarray, slices: np.ndarray, axes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw each spot's relative depth, which varies by region, by slice, across the slide and by chance."""
    n_slices = slices.max() + 1
    tilt = (rng.normal(0, 0.15, (n_slices, 2))[slices] * axes[:, :2]).sum(axis=1)
    depth = np.array([_YIELD.get(name, 1.0) for name in REGIONS])[regions]
    depth *= np.exp(rng.normal(0, 0.15, n_slices)[slices] + tilt + rng.normal(0, 0.25, len(regions)))
    return depth / depth.mean()


def draw_counts(
    genes: Genes,
    regions: np.ndarray,
    beside: np.ndarray,
    axes: np.ndarray,
    depth: np.ndarray,
    rng: np.random.Generator,
    progress: Progress,
) -> sparse.csr_matrix:
    """Draw negative binomial counts.

    A spot catches some RNA of the region `beside` it. `axes` holds its place, from -1 to 1, along the gradients.
    """
    level, shape = genes.level.astype(np.float32), (1 / genes.dispersion).astype(np.float32)
    regional = level[genes.spatial] * np.exp(genes.by_region, dtype=np.float32)
    total = regional.sum(axis=1)[regions].mean()

    def draw(rows: slice, rng: np.random.Generator) -> sparse.csr_matrix:
        spill = rng.uniform(0, _MOST_SPILL, (len(depth[rows]), 1)).astype(np.float32)
        varying = (1 - spill) * regional[regions[rows]] + spill * regional[beside[rows]]
        varying *= np.exp(np.einsum("sa,ag->sg", axes[rows], genes.by_axis), dtype=np.float32)
        mean = np.tile(level, (len(varying), 1))
        # The spatial genes take the same share of every spot; otherwise the rest would vary once depth is divided out.
        mean[:, genes.spatial] = varying * (total / varying.sum(axis=1, keepdims=True))
        mean *= rng.standard_gamma(shape, mean.shape, dtype=np.float32)
        counts = rng.poisson(mean * (depth[rows, None] / shape))
        found = np.flatnonzero(counts)
        starts = np.searchsorted(found, np.arange(len(counts) + 1) * len(level))
        return sparse.csr_matrix((counts.ravel()[found].astype(np.float32), found % len(level), starts), counts.shape)

    step = max(1, _BLOCK_VALUES // len(level))
    pieces = [slice(start, start + step) for start in range(0, len(regions), step)]
    blocks = []
    pool = ThreadPoolExecutor(2)
    try:
        for block in pool.map(draw, pieces, rng.spawn(len(pieces))):
            blocks.append(block)
            progress(len(blocks) / len(pieces), "Simulating counts")
    finally:
        pool.shutdown(cancel_futures=True)
    return sparse.vstack(blocks, format="csr")

"""Each gene's shape as a short vector.

The covariance of two genes between neighbouring nodes is ``Z'WZ / n``. W has no diagonal, so what genes share within
one spot (its cell type, its capture efficiency) drops out. The leading eigenvectors of that matrix, which is never
formed, give each gene a vector such that dot products are these covariances.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import on_one_core, spans

_COMPONENTS = 32
_SPARE_COMPONENTS = 8
_ITERATIONS = 4
_ABOVE_SHUFFLED = 1.15


@dataclass(frozen=True, eq=False)
class GeneShapes:
    """In units of the sampling error, so that a loading is a z statistic."""

    loadings: np.ndarray  #: (genes, components)
    strength: np.ndarray  #: (genes,) the length of the gene's whole pattern, also the part outside the components


def gene_shapes(residuals: np.ndarray, weights: sparse.csr_matrix, progress: Progress) -> GeneShapes:
    """Keep the components that are stronger, or smoother, than any is once the nodes are shuffled."""
    n, n_genes = residuals.shape
    rng = np.random.default_rng(0)
    covariance, correlation, directions = _components(
        residuals, weights, _COMPONENTS + _SPARE_COMPONENTS, rng, subprogress(progress, 0.0, 0.55)
    )
    order = rng.permutation(n)
    by_chance = _components(residuals, weights[order][:, order], 16, rng, subprogress(progress, 0.55, 0.85))
    # One shuffle of few genes can have no positive eigenvalue at all, hence the floor of three standard errors.
    error = np.sqrt(2 * (weights.data**2).sum()) / n
    stronger = covariance > _ABOVE_SHUFFLED * by_chance[0].max()
    smoother = correlation > _ABOVE_SHUFFLED * by_chance[1].max()
    kept = np.flatnonzero((stronger | smoother) & (correlation > 3 * error))[:_COMPONENTS]
    loadings = directions[:, kept] * np.sqrt(n * covariance[kept])

    own = np.empty(n_genes)
    for genes in spans(n_genes, 2_000_000 // n):
        progress(0.85 + 0.15 * genes.start / n_genes, "Comparing neighbours")
        part = np.ascontiguousarray(residuals[:, genes])
        own[genes] = np.einsum("ij,ij->j", part, weights @ part)
    # Both estimates of the squared length are lowered by their noise, or weak genes would seem to fit nothing.
    squared = np.maximum((loadings**2).sum(axis=1) - (len(kept) - 1), own - n * error)
    return GeneShapes(loadings, np.sqrt(np.maximum(squared, 1.0)))


def _components(
    residuals: np.ndarray, weights: sparse.csr_matrix, size: int, rng: np.random.Generator, progress: Progress
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the leading eigenvalues (falling), their components' Moran's I, and the eigenvectors as columns."""
    basis = rng.standard_normal((residuals.shape[1], min(size, *residuals.shape)), np.float32)
    for step in range(_ITERATIONS):
        progress(step / _ITERATIONS, "Comparing neighbours")
        basis = on_one_core(np.linalg.qr, ((weights @ (residuals @ basis)).T @ residuals).T)[0]
    scores = (residuals @ basis).astype(np.float64)
    covariance, rotation = on_one_core(np.linalg.eigh, scores.T @ (weights @ scores) / len(scores))
    covariance, rotation = covariance[::-1], rotation[:, ::-1]
    variance = np.mean((scores @ rotation) ** 2, axis=0)
    return covariance, covariance / np.maximum(variance, 1e-6), basis @ rotation

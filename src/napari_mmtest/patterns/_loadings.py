"""Each gene's shape as a short vector.

The covariance of two genes between neighbouring nodes is ``Z'WZ / n``. W has no diagonal, so what genes share within
one spot (its cell type, its capture efficiency) drops out. The leading eigenvectors of that matrix, which is never
formed, give each gene a vector such that dot products are these covariances.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import on_one_core, spans

_COMPONENTS = 32
_SPARE_COMPONENTS = 8
_SHUFFLED_COMPONENTS = 16
_ITERATIONS = 4


@dataclass(frozen=True, eq=False)
class GeneShapes:
    """In units of the sampling error, so that a loading is a z statistic."""

    loadings: np.ndarray  #: (genes, components)
    strength: np.ndarray  #: (genes,) the length of the gene's whole pattern, also the part outside the components


def chance_error(weights: sparse.csr_matrix) -> float:
    """Return the standard deviation of ``z'Wz`` for noise z of variance 1, which is that of a squared loading."""
    return float(np.sqrt(2 * (weights.data**2).sum()))


def gene_shapes(residuals: np.ndarray, weights: sparse.csr_matrix, progress: Progress) -> GeneShapes:
    """Keep the components that are stronger, or smoother, than any is once the nodes are shuffled."""
    n, n_genes = residuals.shape
    rng = np.random.default_rng(0)
    order = rng.permutation(n)
    graphs = (weights, _COMPONENTS + _SPARE_COMPONENTS), (weights[order][:, order], _SHUFFLED_COMPONENTS)
    (covariance, correlation, directions), by_chance = _components(
        residuals, graphs, rng, subprogress(progress, 0, 0.85)
    )
    # One shuffle of few genes can have no positive eigenvalue at all, hence the floor of three standard errors.
    error = chance_error(weights) / n
    stronger = covariance > by_chance[0].max()
    smoother = correlation > by_chance[1].max()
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
    residuals: np.ndarray, graphs: Sequence[tuple[sparse.csr_matrix, int]], rng: np.random.Generator, progress: Progress
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each (weights, how many), return the leading eigenvalues, their components' Moran's I, and the eigenvectors.

    It is subspace iteration. The graphs share the passes over the residuals, which take most of the time.
    """
    bases = [rng.standard_normal((residuals.shape[1], min(size, *residuals.shape)), np.float32) for _, size in graphs]
    cuts = np.cumsum([basis.shape[1] for basis in bases])[:-1]
    for step in range(_ITERATIONS):
        progress(step / _ITERATIONS, "Comparing neighbours")
        parts = np.hsplit(residuals @ np.hstack(bases), cuts)
        averaged = np.hstack([weights @ part for (weights, _), part in zip(graphs, parts, strict=True)])
        bases = [on_one_core(np.linalg.qr, part)[0] for part in np.hsplit((averaged.T @ residuals).T, cuts)]
    found = []
    parts = np.hsplit((residuals @ np.hstack(bases)).astype(np.float64), cuts)
    for (weights, _), basis, scores in zip(graphs, bases, parts, strict=True):
        covariance, rotation = on_one_core(np.linalg.eigh, scores.T @ (weights @ scores) / len(scores))
        covariance, rotation = covariance[::-1], rotation[:, ::-1]
        variance = np.mean((scores @ rotation) ** 2, axis=0)
        found.append((covariance, covariance / np.maximum(variance, 1e-6), basis @ rotation))
    return found

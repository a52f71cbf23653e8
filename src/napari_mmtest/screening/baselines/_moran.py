"""Moran's I over the 6 nearest spots, with its one-sided normal p-value."""

import numpy as np
from scipy.special import log_ndtr

from napari_mmtest._core.jit import kernel
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.screening.baselines._expression import MIN_SPOTS, Request, RivalExpression
from napari_mmtest.screening.baselines._graph import NEIGHBOURS, nearest
from napari_mmtest.screening.baselines._ranking import Ranking, by_pvalue


def rank(expression: RivalExpression, request: Request, progress: Progress) -> Ranking:
    n, n_genes = expression.shape
    graph = nearest(expression.positions, subprogress(progress, 0.0, 0.1))
    neighbours = graph.indices.reshape(n, NEIGHBOURS).copy()
    weights = graph / NEIGHBOURS
    degree = 1 + np.asarray(weights.sum(axis=0)).ravel()  # out and in
    index = np.full(n_genes, np.nan)
    for genes, block in expression.by_genes(subprogress(progress, 0.1, 1.0), "Running Moran's I"):
        index[genes] = _morans_i(block.indptr, block.indices, block.data, neighbours, degree)

    s1, s2 = (weights + weights.T).power(2).sum() / 2, degree @ degree
    expected = -1 / (n - 1)
    variance = (n * s1 - s2 + 3 * n) / (n * (n**2 - 1.0)) - expected**2  # the weights sum to n
    return by_pvalue(log_ndtr((expected - index) / np.sqrt(variance)), ~np.isnan(index), request.fdr, score=index)


@kernel()
def _morans_i(
    starts: np.ndarray, spots: np.ndarray, values: np.ndarray, neighbours: np.ndarray, degree: np.ndarray
) -> np.ndarray:
    n = len(degree)
    index = np.full(len(starts) - 1, np.nan)
    dense = np.zeros(n)
    for gene in range(len(index)):
        total = squares = by_degree = across = 0.0
        seen = 0
        for k in range(starts[gene], starts[gene + 1]):
            dense[spots[k]] = values[k]
        for k in range(starts[gene], starts[gene + 1]):
            x, around = values[k], 0.0
            for j in range(NEIGHBOURS):
                around += dense[neighbours[spots[k], j]]
            across += x * around / NEIGHBOURS
            total += x
            squares += x * x
            by_degree += x * degree[spots[k]]
            seen += x != 0
        for k in range(starts[gene], starts[gene + 1]):
            dense[spots[k]] = 0.0
        mean = total / n
        spread = squares - total * mean
        if seen >= MIN_SPOTS and spread > 1e-12 * squares:
            index[gene] = (across - mean * by_degree + total * mean) / spread
    return index

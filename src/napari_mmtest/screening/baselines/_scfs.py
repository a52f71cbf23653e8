"""SCFS (Liu, Lu, Zhu and Zhao, Biometrics 2023): keep the genes that a first spectral clustering explains."""

import warnings

import numpy as np
from scipy import sparse

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.screening.baselines._expression import Moments, Request, RivalExpression
from napari_mmtest.screening.baselines._ranking import Ranking

_EXPLAINED = 0.1  # the published threshold: at most 0.9 of the variance is left within the clusters
_SAMPLE_VALUES = 100_000_000
_SAMPLE_SPOTS = 5000
_POWER_STEPS = 7


def rank(expression: RivalExpression, request: Request, progress: Progress) -> Ranking:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    n, n_genes = expression.shape
    rng = np.random.default_rng(request.seed)
    drawn = np.zeros(n, bool)
    drawn[rng.permutation(n)[: min(_SAMPLE_SPOTS, _SAMPLE_VALUES // n_genes)]] = True
    moments, sample = Moments(expression.shape), []
    for spots, block in expression.by_spots(subprogress(progress, 0.0, 0.25), "Running SCFS", log=True):
        moments.add(block)
        sample.append(block[drawn[spots]].astype(np.float32))
    tested = moments.tested
    if not tested.any():
        return Ranking(np.full(n_genes, np.nan), tested)

    k = min(request.n_domains, int(drawn.sum()))
    scale = tested / np.sqrt(moments.variance)
    standard = np.empty((drawn.sum(), n_genes), np.float32)
    done = 0
    for block in sample:
        progress(0.25 + 0.05 * done / len(standard), "Running SCFS")
        rows = standard[done : done + block.shape[0]]
        rows[:] = block.toarray()
        rows -= moments.mean.astype(np.float32)
        rows *= scale.astype(np.float32)
        done += len(rows)
    loadings = _loadings(standard, k, rng, subprogress(progress, 0.3, 0.6)) * scale[:, None]
    del sample, standard

    blocks = expression.by_spots(subprogress(progress, 0.6, 0.8), "Running SCFS", log=True)
    spectral = np.vstack([block @ loadings for _, block in blocks])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct spots than clusters
        labels = KMeans(k, n_init=10, random_state=int(rng.integers(2**31))).fit(spectral[drawn]).predict(spectral)

    members = sparse.csr_matrix((np.ones(n), labels, np.arange(n + 1)), shape=(n, k))
    sums = np.zeros((k, n_genes))
    for spots, block in expression.by_spots(subprogress(progress, 0.8, 1.0), "Running SCFS", log=True):
        sums += (members[spots].T @ block).toarray()
    sizes = np.bincount(labels, minlength=k)
    explained = sizes @ (sums / np.maximum(sizes, 1)[:, None] - moments.mean) ** 2 / (n * moments.variance)
    return Ranking(np.where(tested, explained, np.nan), tested & (explained >= _EXPLAINED))


def _loadings(matrix: np.ndarray, k: int, rng: np.random.Generator, progress: Progress) -> np.ndarray:
    """Return the map from a row to its first k left singular coordinates, by randomised power iteration."""
    right = rng.standard_normal((matrix.shape[1], min(k + 15, *matrix.shape)), np.float32)
    for step in range(_POWER_STEPS):
        progress(step / _POWER_STEPS, "Running SCFS")
        left = np.linalg.qr(matrix @ right)[0]
        right = (left.T @ matrix).T
    directions, sizes, _ = np.linalg.svd(right, full_matrices=False)
    top = np.flatnonzero(sizes[:k] > 1e-5 * sizes[0])
    return (directions[:, top] / sizes[top]).astype(np.float64)

"""The exact path for a span of genes: every spot's own value and own neighbourhood."""

import numpy as np
from scipy import sparse

from napari_mmtest._core.jit import kernel
from napari_mmtest.screening._metric import Metric
from napari_mmtest.screening._mixture import moments
from napari_mmtest.screening._scores import Histograms, Model, Scores, score
from napari_mmtest.screening._settings import neighbour_count
from napari_mmtest.screening._source import Source
from napari_mmtest.screening._spots import Spots
from napari_mmtest.screening._workers import Job

_SPAN_VALUES = 4_000_000


def span_genes(n: int, draws: int) -> int:
    """Return how many genes make a task."""
    return max(1, min(1024, _SPAN_VALUES // (n * (1 + draws))))


def span_bytes(n: int, draws: int) -> int:
    """Return the memory that a task needs."""
    return 56 * n * (1 + draws) * span_genes(n, draws) + 1100 * n + 64 * 2**20


def score_span(
    job: Job,
    source: Source,
    low: int,
    high: int,
    keys: np.ndarray,
    spots: Spots,
    metric: Metric,
    order: np.ndarray,
    beta: float,
    model: Model,
    draws: int,
    min_spots: int,
) -> list[tuple[Scores, None]]:
    raw = _read(job, source, low, high, spots)
    x = raw * spots.scale
    tested = ((raw != 0).sum(axis=1) >= min_spots) & (np.ptp(raw, axis=1) > 0)
    tested &= np.ptp(x, axis=1) > 1e-14 * np.abs(x).max(axis=1)
    starts, sizes = np.repeat(spots.edges[:-1], spots.sizes), np.repeat(spots.sizes, spots.sizes)
    series = np.zeros((1 + draws, int(tested.sum()), len(spots)))
    values = np.zeros(x.shape)
    weights = np.zeros((1 + draws, *x.shape), np.int32)
    lengths = np.zeros(len(x), np.int64)
    for k, g in enumerate(np.flatnonzero(tested)):
        distinct, which = np.unique(x[g], return_inverse=True)
        lengths[g] = len(distinct)
        values[g, : len(distinct)] = distinct
        random = np.random.default_rng(int(keys[g]))
        for s in range(1 + draws):
            picked = which[starts + (random.random(len(spots)) * sizes).astype(np.int64)] if s else which
            series[s, k] = distinct[picked]
            weights[s, g, : len(distinct)] = np.bincount(picked, minlength=len(distinct))
        job.report(0.1)
    spatial = np.zeros((1 + draws, len(x)))
    if tested.any():
        flat = _spatial_variance(job, series.reshape(-1, len(spots)), spots, metric, order, beta)
        spatial[:, tested] = flat.reshape(1 + draws, -1)
    scores = score(model, Histograms(values, weights, lengths, *moments(values, weights)), spatial, job.stop)
    job.report(1.0)
    return [(scores, None)]


def _read(job: Job, source: Source, low: int, high: int, spots: Spots) -> np.ndarray:
    """Return the values of these genes at the tested spots, (genes, spots)."""
    dense = np.zeros((high - low, source.shape[0]))
    for _, piece in source.genes(low, high):
        lines, end = len(piece.indptr) - 1, piece.indptr[-1]
        arrays = piece.data[:end], piece.indices[:end], piece.indptr
        if piece.by_row:
            part = sparse.csr_matrix(arrays, shape=(lines, source.shape[1]))
            part = part[:, low - piece.first_gene : high - piece.first_gene]
            dense[:, piece.first_row : piece.first_row + lines] += part.toarray().T
        else:
            first = piece.first_gene - low
            dense[first : first + lines] = sparse.csr_matrix(arrays, shape=(lines, source.shape[0])).toarray()
        job.report(0.0)
    return np.ascontiguousarray(dense[:, spots.rows])


def _spatial_variance(
    job: Job, series: np.ndarray, spots: Spots, metric: Metric, order: np.ndarray, beta: float
) -> np.ndarray:
    total = np.zeros(len(series))
    for group in spots.groups:
        own, centred = metric.take(order[group]), series.T[order[group]]
        centred = np.ascontiguousarray(centred - series[:, group].mean(axis=1))
        r, step = neighbour_count(len(own), beta), min(256, own.batch())
        for start in range(0, len(own), step):
            inside = own.neighbours(np.arange(start, min(start + step, len(own))), r)
            _add_squared_means(inside, centred, np.zeros(len(series)), total)
            job.report(0.1 + 0.6 * (group.start + start) / len(spots))
    return total / len(spots)


@kernel()
def _add_squared_means(inside: np.ndarray, centred: np.ndarray, running: np.ndarray, total: np.ndarray) -> None:
    """Walk from one neighbourhood to the next, adding the spots that enter and taking away those that leave."""
    size = 0
    for row in range(len(inside)):
        for spot in range(len(centred)):
            if inside[row, spot] != (row > 0 and inside[row - 1, spot]):
                sign, values = 1 if inside[row, spot] else -1, centred[spot]
                size += sign
                for s in range(len(running)):
                    running[s] += sign * values[s]
        for s in range(len(running)):
            total[s] += (running[s] / size) ** 2

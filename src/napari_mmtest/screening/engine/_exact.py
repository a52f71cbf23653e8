"""The exact path for a span of genes: every spot's own value and own neighbourhood."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from napari_mmtest._core.jit import kernel
from napari_mmtest.screening._lanes import from_tiles, tiles_shape
from napari_mmtest.screening._settings import neighbour_count
from napari_mmtest.screening._workers import TaskContext
from napari_mmtest.screening.engine._reader import MatrixReader
from napari_mmtest.screening.model._autocorrelation import Chance, Pattern
from napari_mmtest.screening.model._families import FAMILIES
from napari_mmtest.screening.model._knockoffs import BlockShuffler
from napari_mmtest.screening.model._mixture import Histograms, moments
from napari_mmtest.screening.model._residuals import BlockDepths, residuals
from napari_mmtest.screening.model._scores import MixtureModel, ScaleEvidence, Scores, SpatialEvidence, score
from napari_mmtest.screening.neighbours._metric import Metric
from napari_mmtest.screening.neighbours._scales import ScaleWeights, exact_products
from napari_mmtest.screening.neighbours._spots import SpotSelection

_SPAN_VALUES = 4_000_000


def span_genes(n: int, draws: int) -> int:
    """Return how many genes make a task."""
    return max(1, min(1024, _SPAN_VALUES // (n * (1 + draws))))


def span_bytes(n: int, draws: int) -> int:
    """Return the memory that a task needs."""
    return 56 * n * (1 + draws) * span_genes(n, draws) + 1100 * n + 64 * 2**20


class ExactInputs(NamedTuple):
    """All that a task needs besides the matrix and its genes."""

    spots: SpotSelection
    metric: Metric
    order: np.ndarray  #: of the spots, in which neighbours follow each other
    scale: float | ScaleWeights  #: beta, or the fast form of all scales
    prior: np.ndarray | None  #: (scales, all genes): the weights that the fast form gives the scales
    model: MixtureModel
    draws: int
    min_spots: int


def score_span(
    task: TaskContext, reader: MatrixReader, low: int, high: int, keys: np.ndarray, inputs: ExactInputs
) -> list[Scores]:
    """Test the genes from `low` to `high`, whose random keys are `keys`."""
    spots, metric, order, scale, prior, model, draws, min_spots = inputs
    raw = _read(task, reader, low, high, spots)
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
        task.report(0.1)
    histograms = Histograms(values, weights, lengths, *moments(values, weights))
    if isinstance(scale, ScaleWeights):
        assert prior is not None
        found = ScaleEvidence.of(*_at_all_scales(task, raw, keys, scale, inputs), histograms.tau)
        evidence = SpatialEvidence.at_all_scales(model, found, prior[:, low:high], histograms.tau)
    else:
        spatial = np.zeros((1 + draws, len(x)))
        if tested.any():
            flat = _spatial_variance(task, series.reshape(-1, len(spots)), spots, metric, order, scale)
            spatial[:, tested] = flat.reshape(1 + draws, -1)
        evidence = SpatialEvidence.at_one_scale(model, spatial, histograms.tau)
    scores = score(model, histograms, evidence, task.stop)
    task.report(1.0)
    return [scores]


def _at_all_scales(
    task: TaskContext, raw: np.ndarray, keys: np.ndarray, scales: ScaleWeights, inputs: ExactInputs
) -> tuple[list[np.ndarray], Pattern]:
    """Score the genes, (genes, spots), and each of their knockoffs at all scales, with every spot as a block."""
    spots, genes = inputs.spots, len(raw)
    tiles = np.empty(tiles_shape(len(spots), genes), np.float32)
    depths = BlockDepths(1 / spots.scale, spots.scale**-2, spots.edges)
    stats = residuals(np.ascontiguousarray(raw.T), 0, genes, depths, FAMILIES[inputs.model.family].counts, tiles)
    shuffler, values = BlockShuffler(keys, spots.edges), np.empty((len(spots), 1 + inputs.draws, genes))
    for draw in range(1 + inputs.draws):
        if draw:
            shuffler.shuffle(tiles)
        values[:, draw] = from_tiles(tiles, genes)
    products, null = exact_products(task, values.reshape(len(spots), -1), spots, inputs.metric, scales)
    chance, series = Chance.of(null, stats), [part.copy() for part in np.split(products, 1 + inputs.draws, axis=1)]
    return [chance.normal(part) for part in series], Pattern.of(series[0], chance, null.total, stats, scales.widths)


def _read(task: TaskContext, reader: MatrixReader, low: int, high: int, spots: SpotSelection) -> np.ndarray:
    """Return the values of these genes at the tested spots, (genes, spots)."""
    dense = np.zeros((high - low, reader.shape[0]))
    for _, chunk in reader.genes(low, high):
        lines, end = len(chunk.indptr) - 1, chunk.indptr[-1]
        arrays = chunk.data[:end], chunk.indices[:end], chunk.indptr
        if chunk.by_row:
            part = sparse.csr_matrix(arrays, shape=(lines, reader.shape[1]))
            part = part[:, low - chunk.first_gene : high - chunk.first_gene]
            dense[:, chunk.first_row : chunk.first_row + lines] += part.toarray().T
        else:
            first = chunk.first_gene - low
            dense[first : first + lines] = sparse.csr_matrix(arrays, shape=(lines, reader.shape[0])).toarray()
        task.report(0.0)
    return np.ascontiguousarray(dense[:, spots.rows])


def _spatial_variance(
    task: TaskContext, series: np.ndarray, spots: SpotSelection, metric: Metric, order: np.ndarray, beta: float
) -> np.ndarray:
    total = np.zeros(len(series))
    for group in spots.groups:
        own, centred = metric.take(order[group]), series.T[order[group]]
        centred = np.ascontiguousarray(centred - series[:, group].mean(axis=1))
        r, step = neighbour_count(len(own), beta), min(256, own.batch())
        for start in range(0, len(own), step):
            inside = own.neighbours(np.arange(start, min(start + step, len(own))), r)
            _add_squared_means(inside, centred, np.zeros(len(series)), total)
            task.report(0.1 + 0.6 * (group.start + start) / len(spots))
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

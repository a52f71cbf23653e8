"""The default path for a span of genes: histograms in place of values, and spatial blocks in place of spots."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from napari_mmtest._core.jit import kernel
from napari_mmtest.screening._lanes import tiles_shape
from napari_mmtest.screening._workers import TaskContext
from napari_mmtest.screening.engine._histograms import MOMENTS, STANDARDISED, Bins, HistogramAccumulator, RowMap
from napari_mmtest.screening.engine._matrix_stats import MatrixStats
from napari_mmtest.screening.engine._reader import MatrixReader
from napari_mmtest.screening.model._autocorrelation import Chance, Pattern
from napari_mmtest.screening.model._knockoffs import BinnedGenes, BlockShuffler, draw_knockoffs, resample_histograms
from napari_mmtest.screening.model._mixture import Histograms, moments
from napari_mmtest.screening.model._residuals import BlockDepths, residuals
from napari_mmtest.screening.model._scores import MixtureModel, ScaleEvidence, Scores, SpatialEvidence, score
from napari_mmtest.screening.neighbours._blocks import Levels, all_block_edges
from napari_mmtest.screening.neighbours._operator import NeighbourhoodOperator
from napari_mmtest.screening.neighbours._scales import ScaleWeights
from napari_mmtest.screening.neighbours._spots import SpotSelection

_BATCH_GENES = 256
_BATCH_BYTES = 32 * 2**20


class Keep(IntEnum):
    """How much of a batch's work is returned for the cache."""

    NOTHING = 0
    EVIDENCE = 1  #: enough for a new family
    BLOCK_SUMS = 2  #: enough for a new beta too


@dataclass(frozen=True, eq=False)
class BlockPlan:
    """How the matrix's rows are summed into blocks and its values into bins."""

    rows: RowMap
    bins: Bins
    block_edges: np.ndarray
    depths: BlockDepths
    block_units: np.ndarray  #: a block's sum for a gene that is 1 everywhere
    ordered: bool
    repeated: bool

    @classmethod
    def make(
        cls, stats: MatrixStats, spots: SpotSelection, order: np.ndarray, levels: Levels, *, scaled_sums: bool
    ) -> "BlockPlan":
        """The histograms are always of depth-adjusted values; the blocks' sums only with `scaled_sums`."""
        edges, stored = all_block_edges(spots, levels), len(stats.totals)
        rows = RowMap(np.full(stored, -1, np.int32), np.zeros(stored, np.int32), np.zeros(stored), np.zeros(stored))
        rows.block[spots.rows[order]] = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        rows.group[spots.rows] = np.repeat(np.arange(len(spots.sizes)), spots.sizes)
        rows.scale[spots.rows] = spots.scale
        rows.sum_scale[spots.rows] = spots.scale if scaled_sums else 1
        depth, squares = (np.add.reduceat(spots.scale[order] ** -power, edges[:-1]) for power in (1.0, 2.0))
        depths = BlockDepths(depth, squares, np.searchsorted(edges, spots.edges))
        units = np.add.reduceat(rows.sum_scale[spots.rows[order]], edges[:-1])
        return cls(rows, bins_for(stats, spots), edges, depths, units, stats.ordered, stats.repeated)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.block_edges[self.depths.group_blocks])


class FastInputs(NamedTuple):
    """All that a task needs besides the matrix and its genes."""

    plan: BlockPlan
    weights: NeighbourhoodOperator | ScaleWeights
    model: MixtureModel
    counts: bool
    draws: int
    min_spots: int
    keep: Keep


class BatchWork(NamedTuple):
    """What is worth keeping of a batch of genes."""

    histograms: Histograms
    evidence: SpatialEvidence
    deviations: np.ndarray | None = None  #: (series, blocks, genes): sums about the group's mean, in deviations


class ScaleWork(NamedTuple):
    """A batch of genes scored at every scale. Its test has to wait for the other batches, which weigh the scales."""

    histograms: Histograms
    found: ScaleEvidence


def bins_for(stats: MatrixStats, spots: SpotSelection) -> Bins:
    if stats.counts:
        return Bins.for_counts(float(spots.scale.min()), spots.largest, bool((spots.scale == 1).all()))
    return Bins.for_any_values(len(spots))


def sum_type(counts: bool, all_scales: bool) -> type:
    """Return the type of the blocks' sums. At all scales those of counts are whole numbers, which need fewer digits."""
    return np.float32 if counts and all_scales else np.float64


def batch_genes(blocks: int, series: int) -> int:
    """Return how many genes are finished together, if this many series of each are held at once."""
    return max(1, min(_BATCH_GENES, _BATCH_BYTES // (4 * blocks * series)))


def score_span(
    task: TaskContext, reader: MatrixReader, low: int, high: int, keys: np.ndarray, inputs: FastInputs
) -> list[tuple[Scores, BatchWork | None]]:
    """Test the genes from `low` to `high`, whose random keys are `keys`, at one beta."""
    assert isinstance(inputs.weights, NeighbourhoodOperator)
    results = []
    for sums, first, genes in _batches(task, reader, low, high, keys, inputs):
        work = _at_one_scale(task, sums, first, genes, inputs.weights, inputs)
        kept = (None, work._replace(deviations=None), work)[inputs.keep]
        results.append((fit_batch(task, work, inputs.model), kept))
    return results


def scan_span(
    task: TaskContext, reader: MatrixReader, low: int, high: int, keys: np.ndarray, inputs: FastInputs
) -> list[ScaleWork]:
    """Score the genes from `low` to `high`, whose random keys are `keys`, at every scale."""
    assert isinstance(inputs.weights, ScaleWeights)
    batches = _batches(task, reader, low, high, keys, inputs)
    return [_at_all_scales(task, sums, first, genes, inputs.weights, inputs) for sums, first, genes in batches]


def _batches(
    task: TaskContext, reader: MatrixReader, low: int, high: int, keys: np.ndarray, inputs: FastInputs
) -> Iterator[tuple[np.ndarray, int, BinnedGenes]]:
    """Read a span. For each batch, yield the span's block sums, the batch's first column in them, and its genes."""
    plan = inputs.plan
    blocks, dtype = len(plan.block_edges) - 1, sum_type(inputs.counts, inputs.model.all_scales)
    accumulator = HistogramAccumulator(task, low, high, plan.rows, plan.bins, len(plan.sizes), blocks, dtype)
    passes = (MOMENTS, STANDARDISED) if plan.bins.mode == STANDARDISED else (plan.bins.mode,)
    reading = 0.9 if reader.on_disk else 0.5
    for k, mode in enumerate(passes):
        for done, chunk in reader.genes(low, high, merge=plan.repeated):
            accumulator.add(chunk, plan.ordered, mode)
            task.report(reading * (k + done) / len(passes))
        if mode == MOMENTS:
            accumulator.standardise(inputs.model.n)
    step = batch_genes(blocks, 1 if inputs.model.all_scales else 1 + inputs.draws)
    for first in range(0, len(keys), step):
        yield accumulator.sums, first, _binned(accumulator, first, keys[first : first + step], inputs)
        task.report(reading + (1 - reading) * min(1, (first + step) / len(keys)))


def fit_batch(task: TaskContext, work: BatchWork, model: MixtureModel) -> Scores:
    """Test a batch from its histograms and spatial evidence: all that a new family needs."""
    scores = score(model, work.histograms, work.evidence, task.stop)
    task.report(task.done)
    return scores


def fit_scales(task: TaskContext, work: ScaleWork, prior: np.ndarray, model: MixtureModel) -> Scores:
    """Test a batch under these weights of the scales, (scales, genes)."""
    evidence = SpatialEvidence.at_all_scales(model, work.found, prior, work.histograms.tau)
    scores = score(model, work.histograms, evidence, task.stop)
    task.report(1.0)
    return scores


def rescore_batch(
    task: TaskContext, work: BatchWork, operator: NeighbourhoodOperator, model: MixtureModel
) -> tuple[Scores, BatchWork]:
    """Test a batch from its block sums: all that a new beta needs."""
    assert work.deviations is not None
    work = BatchWork(work.histograms, _evidence(task, work.histograms, work.deviations, operator, model))
    return fit_batch(task, work, model), work


def _binned(accumulator: HistogramAccumulator, first: int, keys: np.ndarray, inputs: FastInputs) -> BinnedGenes:
    plan = inputs.plan
    values, counts, lengths = accumulator.compact(first, first + len(keys), plan.sizes)
    weights = counts.sum(axis=0, dtype=np.int32)
    zeros, tau = weights[:, 0], moments(values, weights[None])[1][0]
    tested = (tau > 0) & (inputs.model.n - zeros >= inputs.min_spots)
    for g in np.flatnonzero(tested & (zeros == 0)):
        tested[g] = not _only_depth(accumulator.sums[:, first + g], plan.block_units, plan.rows)
    return BinnedGenes(keys, values, counts, lengths, np.where(tested, tau, np.inf) ** -0.5)


def _histograms(genes: BinnedGenes, knockoffs: np.ndarray) -> Histograms:
    weights = np.concatenate([genes.counts.sum(axis=0, dtype=np.int32)[None], knockoffs])
    mean, tau = moments(genes.values, weights)
    return Histograms(genes.values, weights, genes.lengths, mean, tau * (genes.unit > 0))


def _at_one_scale(
    task: TaskContext,
    sums: np.ndarray,
    first: int,
    genes: BinnedGenes,
    operator: NeighbourhoodOperator,
    inputs: FastInputs,
) -> BatchWork:
    edges, group_blocks = inputs.plan.block_edges, inputs.plan.depths.group_blocks
    shape = (1 + inputs.draws, len(sums), len(genes.keys))
    lasting = inputs.keep == Keep.BLOCK_SUMS
    deviations = np.empty(shape, np.float32) if lasting else task.scratch("deviations", shape, np.float32)
    _centre(sums, first, edges, group_blocks, genes.unit, np.empty(len(genes.keys)), deviations[0])
    histograms = _histograms(genes, draw_knockoffs(genes, edges, group_blocks, deviations[1:], task.stop))
    return BatchWork(histograms, _evidence(task, histograms, deviations, operator, inputs.model), deviations)


def _evidence(
    task: TaskContext,
    histograms: Histograms,
    deviations: np.ndarray,
    operator: NeighbourhoodOperator,
    model: MixtureModel,
) -> SpatialEvidence:
    spatial = operator.spatial_variance(deviations, task.stop) * histograms.tau[0]
    return SpatialEvidence.at_one_scale(model, spatial, histograms.tau)


def _at_all_scales(
    task: TaskContext, sums: np.ndarray, first: int, genes: BinnedGenes, scales: ScaleWeights, inputs: FastInputs
) -> ScaleWork:
    """A knockoff is a resampled histogram, with the gene's residuals shuffled among the blocks."""
    count = len(genes.keys)
    tiles = task.scratch("nodes", tiles_shape(len(scales.parents), count), np.float32)
    stats = residuals(sums, first, count, inputs.plan.depths, inputs.counts, tiles)
    chance, products = Chance.of(scales.moments, stats), scales.products(tiles, count)
    pattern = Pattern.of(products, chance, scales.moments.total, stats, scales.widths)
    shuffler, normal = BlockShuffler(genes.keys, scales.group_blocks), [chance.normal(products)]
    for _ in range(inputs.draws):
        task.report(task.done)
        shuffler.shuffle(tiles)
        normal.append(chance.normal(scales.products(tiles, count)))
    histograms = _histograms(genes, resample_histograms(genes, inputs.draws))
    return ScaleWork(histograms, ScaleEvidence.of(normal, pattern, histograms.tau))


def _only_depth(sums: np.ndarray, block_units: np.ndarray, rows: RowMap) -> bool:
    """Tell whether a gene's counts were constant, and vary only because depth was divided out."""
    level = sums[0] / block_units[0]
    if abs(sums[-1] / block_units[-1] - level) > 1e-12 * abs(level):
        return False
    return np.allclose(sums / block_units, level, rtol=1e-12, atol=0) and not np.isin(rows.scale, (0, 1)).all()


@kernel()
def _centre(
    sums: np.ndarray,
    first: int,
    block_edges: np.ndarray,
    group_blocks: np.ndarray,
    unit: np.ndarray,
    mean: np.ndarray,
    out: np.ndarray,
) -> None:
    genes = len(unit)
    for group in range(len(group_blocks) - 1):
        c0, c1 = group_blocks[group], group_blocks[group + 1]
        for g in range(genes):
            mean[g] = 0.0
        for c in range(c0, c1):
            row = sums[c, first : first + genes]
            for g in range(genes):
                mean[g] += row[g]
        for c in range(c0, c1):
            row, centred = sums[c, first : first + genes], out[c]
            share = (block_edges[c + 1] - block_edges[c]) / (block_edges[c1] - block_edges[c0])
            for g in range(genes):
                centred[g] = (row[g] - share * mean[g]) * unit[g]

"""Sequencing depth, measured on the genes that show no pattern.

Total counts are the wrong measure where strong markers take a large share of one region: every flat gene seems to dip
there. So the genes are scored against the totals, the flattest give a better depth, and so on for a few rounds.
"""

from dataclasses import dataclass

import numpy as np

from napari_mmtest._core.jit import kernel
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.screening._lanes import LANES, tiles_shape
from napari_mmtest.screening._settings import DEPTH_ROUNDS, FLAT_SHARE
from napari_mmtest.screening._workers import TaskContext, Workers
from napari_mmtest.screening.engine._reader import MatrixReader
from napari_mmtest.screening.model._autocorrelation import Chance, Pattern
from napari_mmtest.screening.model._residuals import BlockDepths, residuals
from napari_mmtest.screening.neighbours._blocks import Levels, all_block_edges, coarser_levels
from napari_mmtest.screening.neighbours._metric import Metric
from napari_mmtest.screening.neighbours._scales import ScaleWeights, build_scales
from napari_mmtest.screening.neighbours._spots import SpotSelection

_MESSAGE = "Measuring depth on flat genes"
_TABLE_VALUES = 6_000_000  # blocks x genes, which bounds the time of a round
_FEWEST_BLOCKS = 256
_BATCH_VALUES = 2**18
_HALF_VOTE = 200  # A gene with this many counts has half a vote on what is flat: a rarer one looks flat anyway.
_LEAST_DISPERSION = 0.05  # No gene weighs more than 1 / this many counts, however abundant.
_PRIOR_COUNTS = 10  # With this many flat counts a spot, half of its depth comes from its total.
_PRIOR_SPOTS = 8  # the fewest spots that share one ratio of flat to total counts
_WEIGHT_STEPS = 2**20  # Weights are multiples of 1 / this, so sums of counts are exact in any order.


@dataclass(frozen=True, eq=False)
class FlatDepth:
    depth: np.ndarray  #: for each stored row, with the tested spots' mean total as its mean over them
    reference: np.ndarray  #: marks the genes that it was measured on


@dataclass(frozen=True, eq=False)
class DepthInputs:
    reader: MatrixReader
    totals: np.ndarray  #: for each stored row
    spots: SpotSelection
    metric: Metric
    order: np.ndarray  #: of the spots, in which blocks down to `levels` are runs
    levels: Levels


def table_bytes(genes: int, spots: int) -> int:
    """Return about how much memory the sums of one pass take."""
    return 4 * min(genes * spots, max(_TABLE_VALUES, _FEWEST_BLOCKS * genes))


def flat_depth(inputs: DepthInputs, workers: Workers, copies: int, progress: Progress) -> FlatDepth:
    """Make two passes over the matrix: one to find the flat genes, in up to `copies` parts, and one to add them up."""
    reader, spots = inputs.reader, inputs.spots
    rows = spots.rows[inputs.order]
    blocks = max(_FEWEST_BLOCKS, _TABLE_VALUES // reader.shape[1])
    levels = coarser_levels(spots.sizes, inputs.levels, len(spots) / blocks, fewest=16)
    edges = all_block_edges(spots, levels)
    block_of_row = np.full(reader.shape[0], -1, np.int32)
    block_of_row[rows] = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    step = subprogress(progress, 0, 0.45)
    sums, *more = reader.map_lines(_sum_by_block, (block_of_row, len(edges) - 1), workers, step, _MESSAGE, copies)
    while more:
        sums += more.pop()
    scales = build_scales(spots, inputs.metric, inputs.order, levels, workers, subprogress(progress, 0.45, 0.5))
    weights = _gene_weights(sums, inputs.totals[rows], edges, scales, workers, subprogress(progress, 0.5, 0.7))
    flat = np.zeros(reader.shape[0])
    for first, part in reader.map_lines(_weighted_sums, (weights,), workers, subprogress(progress, 0.7, 1), _MESSAGE):
        flat[first : first + len(part)] += part
    depth = inputs.totals.copy()  # Spots that are not tested keep their totals.
    tested = _steadied(flat[rows], depth[rows], spots, inputs.levels)
    depth[rows] = tested * (depth[rows].mean() / tested.mean())
    return FlatDepth(depth, weights > 0)


def _gene_weights(
    sums: np.ndarray, totals: np.ndarray, edges: np.ndarray, scales: ScaleWeights, workers: Workers, progress: Progress
) -> np.ndarray:
    """Return each gene's weight in the depth: 0 unless it is flat, and less the noisier its counts are."""
    counts = sums.sum(axis=0, dtype=np.float64)
    mean, votes = np.maximum(counts, 1) / len(totals), counts / (counts + _HALF_VOTE)
    depth = np.add.reduceat(totals, edges[:-1])
    unevenness = np.add.reduceat(totals**2, edges[:-1]) / depth**2
    width = max(1, _BATCH_VALUES // len(depth) // LANES) * LANES
    for k in range(DEPTH_ROUNDS):
        depth *= len(totals) / depth.sum()
        depths = BlockDepths(depth, unevenness * depth**2, scales.group_blocks)
        tasks = [(sums, low, min(width, len(counts) - low), depths, scales) for low in range(0, len(counts), width)]
        step = subprogress(progress, k / DEPTH_ROUNDS, (k + 1) / DEPTH_ROUNDS)
        variance, dispersion = np.hstack(workers.map(_score_genes, tasks, step, _MESSAGE))
        contrast = variance / mean**2  # 0 for every gene whose pattern could be chance
        flat = (contrast <= np.quantile(contrast, FLAT_SHARE, weights=votes, method="inverted_cdf")) & (counts > 0)
        weights = flat / (1 + np.maximum(dispersion, _LEAST_DISPERSION) * mean)
        weights = np.ceil(weights * _WEIGHT_STEPS) / _WEIGHT_STEPS
        depth = np.maximum(np.einsum("bg,g->b", sums, weights.astype(np.float32)), 0.5, dtype=np.float64)
    return weights


def _score_genes(
    task: TaskContext, sums: np.ndarray, first: int, genes: int, depths: BlockDepths, scales: ScaleWeights
) -> np.ndarray:
    tiles = task.scratch("nodes", tiles_shape(len(scales.parents), genes), np.float32)
    stats = residuals(sums, first, genes, depths, True, tiles)
    chance = Chance.of(scales.moments, stats)
    found = Pattern.of(scales.products(tiles, genes), chance, scales.moments.total, stats, scales.widths)
    task.report(1.0)
    return np.array([found.variance, stats.dispersion])


def _steadied(flat: np.ndarray, totals: np.ndarray, spots: SpotSelection, levels: Levels) -> np.ndarray:
    """Where spots have few flat counts, share part of each small block's among its spots by their totals.

    A block's sum stays as it is, so this takes out noise and adds no pattern wider than a block.
    """
    edges = all_block_edges(spots, coarser_levels(spots.sizes, levels, _PRIOR_SPOTS, fewest=1))
    sizes = np.diff(edges)
    block_flat = np.maximum(np.add.reduceat(flat, edges[:-1]), 0.5)
    by_total = totals * np.repeat(block_flat / np.add.reduceat(totals, edges[:-1]), sizes)
    share = np.repeat(_PRIOR_COUNTS / (_PRIOR_COUNTS + block_flat / sizes), sizes)
    return (1 - share) * flat + share * by_total


def _sum_by_block(
    task: TaskContext, reader: MatrixReader, first: int, last: int, block_of_row: np.ndarray, blocks: int
) -> np.ndarray:
    sums = np.zeros((blocks, reader.shape[1]), np.float32)
    for done, chunk in reader.stretch(first, last):
        arrays = chunk.data, chunk.indices, chunk.indptr
        _add_by_block(*arrays, chunk.by_row, block_of_row[chunk.first_row :], chunk.first_gene, sums)
        task.report(done)
    return sums


def _weighted_sums(
    task: TaskContext, reader: MatrixReader, first: int, last: int, weights: np.ndarray
) -> tuple[int, np.ndarray]:
    start = first if reader.by_row else 0
    sums = np.zeros(last - first if reader.by_row else reader.shape[0])
    for done, chunk in reader.stretch(first, last):
        arrays = chunk.data, chunk.indices, chunk.indptr
        _add_weighted(*arrays, chunk.by_row, weights[chunk.first_gene :], sums[chunk.first_row - start :])
        task.report(done)
    return start, sums


@kernel()
def _add_by_block(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    by_row: bool,
    block_of_row: np.ndarray,
    first_gene: int,
    sums: np.ndarray,
) -> None:
    for line in range(len(indptr) - 1):
        start, end = np.uint64(indptr[line]), np.uint64(indptr[line + 1])
        if not by_row:
            for k in range(start, end):
                if block_of_row[indices[k]] >= 0:
                    sums[block_of_row[indices[k]], first_gene + line] += np.rint(np.float32(data[k]))
        elif block_of_row[line] >= 0:
            row = sums[block_of_row[line], first_gene:]
            for k in range(start, end):
                row[np.uint64(indices[k])] += np.rint(np.float32(data[k]))


@kernel("reassoc")
def _add_weighted(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, by_row: bool, weights: np.ndarray, sums: np.ndarray
) -> None:
    for line in range(len(indptr) - 1):
        start, end, total = np.uint64(indptr[line]), np.uint64(indptr[line + 1]), 0.0
        if by_row:
            for k in range(start, end):
                total += weights[np.uint64(indices[k])] * np.rint(np.float64(data[k]))
            sums[line] += total
        elif weights[line] > 0:
            for k in range(start, end):
                sums[np.uint64(indices[k])] += weights[line] * np.rint(np.float64(data[k]))

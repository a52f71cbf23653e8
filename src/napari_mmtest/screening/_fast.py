"""The default path for a span of genes: histograms in place of values, and cells in place of spots."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_mmtest._core.jit import kernel
from napari_mmtest.screening._cells import Levels, all_cell_edges
from napari_mmtest.screening._knockoffs import draw_knockoffs
from napari_mmtest.screening._mixture import moments
from napari_mmtest.screening._operator import Operator
from napari_mmtest.screening._scores import Histograms, Model, Scores, score
from napari_mmtest.screening._source import Source
from napari_mmtest.screening._spots import Spots
from napari_mmtest.screening._survey import Survey
from napari_mmtest.screening._tally import MOMENTS, STANDARDISED, Bins, RowMap, Tally
from napari_mmtest.screening._workers import Job

_BLOCK_GENES = 256
_BLOCK_BYTES = 32 * 2**20


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a task needs besides the matrix. It holds nothing that depends on the family or on beta itself."""

    rows: RowMap
    bins: Bins
    cell_edges: np.ndarray
    group_cells: np.ndarray  #: each group's first cell, and the number of cells
    cell_scales: np.ndarray  #: a cell's sum for a gene that is 1 everywhere
    ordered: bool
    repeated: bool

    @classmethod
    def make(cls, found: Survey, spots: Spots, order: np.ndarray, summed: Levels) -> "Plan":
        edges = all_cell_edges(spots, summed)
        stored = len(found.depth)
        rows = RowMap(np.full(stored, -1, np.int32), np.zeros(stored, np.int32), np.zeros(stored))
        rows.cell[spots.rows[order]] = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        rows.group[spots.rows] = np.repeat(np.arange(len(spots.sizes)), spots.sizes)
        rows.scale[spots.rows] = spots.scale
        scales = np.add.reduceat(spots.scale[order], edges[:-1])
        groups = np.searchsorted(edges, spots.edges)
        return cls(rows, bins_for(found, spots), edges, groups, scales, found.ordered, found.repeated)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.cell_edges[self.group_cells])


class Block(NamedTuple):
    """What is worth keeping of a block of genes."""

    histograms: Histograms
    deviations: np.ndarray | None  #: (series, cells, genes): cell sums about the group's mean, in the gene's deviations
    spatial: np.ndarray  #: S, (series, genes)


def bins_for(found: Survey, spots: Spots) -> Bins:
    if found.counts:
        return Bins.for_counts(float(spots.scale.min()), spots.largest, bool((spots.scale == 1).all()))
    return Bins.for_any_values(len(spots))


def block_genes(cells: int, draws: int) -> int:
    """Return how many genes are finished together."""
    return max(1, min(_BLOCK_GENES, _BLOCK_BYTES // (4 * cells * (1 + draws))))


def score_span(
    job: Job,
    source: Source,
    low: int,
    high: int,
    keys: np.ndarray,
    plan: Plan,
    operator: Operator,
    model: Model,
    draws: int,
    min_spots: int,
    keep: int,
) -> list[tuple[Scores, Block | None]]:
    """Test the genes from `low` to `high`. Keep nothing (0), their histograms (1) or their cell sums too (2)."""
    tally = Tally(job, low, high, plan.rows, plan.bins, len(plan.sizes), len(plan.cell_edges) - 1)
    passes = (MOMENTS, STANDARDISED) if plan.bins.mode == STANDARDISED else (plan.bins.mode,)
    reading = 0.9 if source.on_disk else 0.5
    for k, mode in enumerate(passes):
        for done, piece in source.genes(low, high, merge=plan.repeated):
            tally.add(piece, plan.ordered, mode)
            job.report(reading * (k + done) / len(passes))
        if mode == MOMENTS:
            tally.standardise(model.n)
    results = []
    for done, histograms, deviations in _blocks(job, tally, keys, plan, draws, min_spots, keep == 2):
        scores, block = score_block(job, histograms, deviations, operator, model)
        results.append((scores, (None, block._replace(deviations=None), block)[keep]))
        job.report(reading + (1 - reading) * done)
    return results


def score_block(
    job: Job, histograms: Histograms, deviations: np.ndarray, operator: Operator, model: Model
) -> tuple[Scores, Block]:
    """Test a block from its cell sums: all that a new beta needs."""
    spatial = operator.spatial_variance(deviations, job.stop) * histograms.tau[0]
    return rescore_block(job, histograms, spatial, model), Block(histograms, deviations, spatial)


def rescore_block(job: Job, histograms: Histograms, spatial: np.ndarray, model: Model) -> Scores:
    """Test a block from its S: all that a new family needs."""
    scores = score(model, histograms, spatial, job.stop)
    job.report(job.done)
    return scores


def _blocks(
    job: Job, tally: Tally, keys: np.ndarray, plan: Plan, draws: int, min_spots: int, lasting: bool
) -> Iterator[tuple[float, Histograms, np.ndarray]]:
    cells, genes = len(tally.sums), len(keys)
    step, sizes = block_genes(cells, draws), plan.sizes
    for first in range(0, genes, step):
        last = min(genes, first + step)
        values, counts, lengths = tally.compact(first, last, sizes)
        weights = np.zeros((1 + draws, *values.shape), np.int32)
        weights[0] = counts.sum(axis=0)
        zeros = weights[0, :, 0]
        tau = moments(values, weights[:1])[1][0]
        tested = (tau > 0) & (sizes.sum() - zeros >= min_spots)
        for g in np.flatnonzero(tested & (zeros == 0)):
            tested[g] = not _only_depth(tally.sums[:, first + g], plan.cell_scales, tally.rows)
        unit = np.where(tested, tau, np.inf) ** -0.5
        shape = (1 + draws, cells, last - first)
        deviations = np.empty(shape, np.float32) if lasting else job.scratch("deviations", shape, np.float32)
        _centre(tally.sums, first, plan.cell_edges, plan.group_cells, unit, np.empty(last - first), deviations[0])
        draw_knockoffs(
            keys[first:last], values, counts, lengths, unit, plan.cell_edges, plan.group_cells, weights[1:],
            deviations[1:], job.stop,
        )  # fmt: skip
        mean, tau = moments(values, weights)
        yield last / genes, Histograms(values, weights, lengths, mean, tau * tested), deviations


def _only_depth(sums: np.ndarray, cell_scales: np.ndarray, rows: RowMap) -> bool:
    """Tell whether a gene's counts were constant, and vary only because depth was divided out."""
    level = sums[0] / cell_scales[0]
    if abs(sums[-1] / cell_scales[-1] - level) > 1e-12 * abs(level):
        return False
    return np.allclose(sums / cell_scales, level, rtol=1e-12, atol=0) and not np.isin(rows.scale, (0, 1)).all()


@kernel()
def _centre(
    sums: np.ndarray,
    first: int,
    cell_edges: np.ndarray,
    group_cells: np.ndarray,
    unit: np.ndarray,
    mean: np.ndarray,
    out: np.ndarray,
) -> None:
    genes = len(unit)
    for group in range(len(group_cells) - 1):
        c0, c1 = group_cells[group], group_cells[group + 1]
        for g in range(genes):
            mean[g] = 0.0
        for c in range(c0, c1):
            row = sums[c, first : first + genes]
            for g in range(genes):
                mean[g] += row[g]
        for c in range(c0, c1):
            row, centred = sums[c, first : first + genes], out[c]
            share = (cell_edges[c + 1] - cell_edges[c]) / (cell_edges[c1] - cell_edges[c0])
            for g in range(genes):
                centred[g] = (row[g] - share * mean[g]) * unit[g]

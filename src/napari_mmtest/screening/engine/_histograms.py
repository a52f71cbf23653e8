"""The pass over the non-zeros that gives each gene's histogram and its sum in every block.

A gene's values are added in the order of the rows whatever the layout, so every layout gives the same sums.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_mmtest._core.jit import inline, kernel, prefetch, tally
from napari_mmtest.screening._workers import TaskContext
from napari_mmtest.screening.engine._reader import MatrixChunk

_SHIFT = 44  # A float's top 20 bits, 256 steps to the octave, look up its bin.
_PER_E = 12
_ABREAST = 32
_AHEAD = 2  # rows whose values are asked for before they are needed
COUNTS, STANDARDISED, MOMENTS = range(3)


@dataclass(frozen=True, eq=False)
class Bins:
    """A table from values to bins. Bin 0 is kept for zeros."""

    mode: int
    table: np.ndarray
    base: int
    count: int

    @classmethod
    def for_counts(cls, smallest: float, largest: float, whole: bool) -> "Bins":
        """Make 12 bins per factor of e, but none wider than half Poisson's deviation or narrower than 1%."""
        base, x = _steps(smallest / 2, max(largest, 2 * smallest))
        widths = np.maximum(np.minimum(x / _PER_E, np.sqrt(x) / 2), x / 100)
        if whole:
            widths[x < 64] = np.minimum(widths[x < 64], 0.5)
        table = _numbered(x, widths)
        table[0] = 0
        return cls(COUNTS, table, base, int(table[-1]) + 1)

    @classmethod
    def for_any_values(cls, n: int) -> "Bins":
        """Make bins of a twelfth of a gene's deviation, widening on either side to 12 per factor of e."""
        base, x = _steps(1 / _PER_E / 2, math.sqrt(n) + 1)
        table = _numbered(x, np.maximum(x, 1) / _PER_E)
        return cls(STANDARDISED, table, base, 2 * int(table[-1]) + 1)


def _steps(low: float, high: float) -> tuple[int, np.ndarray]:
    first, last = np.array([low, high]).view(np.int64) >> _SHIFT
    return int(first), (np.arange(first, last + 2) << _SHIFT).view(np.float64)


def _numbered(x: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.diff(x, prepend=x[0]) / widths) + 1).astype(np.uint16)


class RowMap(NamedTuple):
    """For each row of the stored matrix."""

    block: np.ndarray  #: -1 if it is left out
    group: np.ndarray
    scale: np.ndarray  #: what its values are multiplied by for the histograms
    sum_scale: np.ndarray  #: and for the blocks' sums


class _Lines(NamedTuple):
    """The stretches of a chunk's rows or columns that may hold genes of the span, which starts at gene `low`."""

    data: np.ndarray
    indices: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    by_row: bool
    ordered: bool
    low: int


class HistogramAccumulator:
    """The sums for a span of genes, as they build up."""

    def __init__(
        self, task: TaskContext, low: int, high: int, rows: RowMap, bins: Bins, groups: int, blocks: int, dtype: type
    ) -> None:
        self.low, self.rows, self.bins = low, rows, bins
        width = (high - low) // 16 * 16 + 24  # Rows a power of two apart would crowd each other out of the cache.
        self.histogram = task.scratch("histogram", (groups, bins.count, width, 2), float)  #: count and sum
        self.sums = task.scratch("sums", (blocks, width), dtype)
        self.histogram.view(np.uint8).fill(0)  # Bytes are filled fastest.
        self.sums.view(np.uint8).fill(0)
        self.frame = np.zeros((high - low, 2))  #: sums of values and squares; then the centre and 1 / deviation

    def add(self, chunk: MatrixChunk, ordered: bool, mode: int) -> None:
        low = self.low - chunk.first_gene
        starts, ends = chunk.indptr[:-1].copy(), chunk.indptr[1:].copy()
        if chunk.by_row and ordered:
            _narrow(chunk.indices, low, low + len(self.frame), starts, ends)
        lines = _Lines(chunk.data, chunk.indices, starts, ends, chunk.by_row, ordered, low)
        rows = RowMap(*(column[chunk.first_row :] for column in self.rows))
        _add(lines, rows, mode, self.bins.table, self.bins.base, self.frame, self.histogram, self.sums)

    def standardise(self, n: int) -> None:
        """Turn the sums of a `MOMENTS` pass into each gene's frame."""
        mean, squares = self.frame.T / n
        self.frame = np.column_stack([mean, np.maximum(squares - mean**2, 1e-14 * squares + 1e-300) ** -0.5])

    def compact(self, first: int, last: int, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for some genes the means (genes, bins), counts (groups, genes, bins) and number of bins in use."""
        lengths, used = np.ones(last - first, np.int64), np.empty((last - first, self.bins.count), np.uint16)
        _find_bins(self.histogram, first, used, lengths)
        values = np.zeros((last - first, int(lengths.max())))
        counts = np.zeros((len(sizes), *values.shape), np.int32)
        _gather(self.histogram, first, used, lengths, values, counts)
        counts[:, :, 0] = sizes[:, None] - counts.sum(axis=2)
        return values, counts, lengths


@inline
def _step_of(x: float, base: int, steps: int) -> np.uint32:
    step = np.int32(np.int32(np.float64(x).view(np.int64) >> _SHIFT) - np.int32(base))
    return np.uint32(min(max(step, np.int32(0)), np.int32(steps - 1)))


@kernel()
def _narrow(indices: np.ndarray, low: int, high: int, starts: np.ndarray, ends: np.ndarray) -> None:
    """Narrow each sorted row to the genes from `low` to `high`.

    Several rows are bisected in step and without branches, so that their waits for memory overlap.
    """
    found, left = np.empty((2, _ABREAST), np.int64), np.empty(_ABREAST, np.int64)
    for first in range(0, len(starts), _ABREAST):
        count, longest = min(_ABREAST, len(starts) - first), 0
        for k in range(count):
            found[0, k] = found[1, k] = starts[first + k]
            left[k] = ends[first + k] - starts[first + k]
            longest = max(longest, left[k])
        while longest > 0:
            for k in range(count):
                half = (left[k] + 1) >> 1
                if half:
                    found[0, k] += half * (indices[np.uint64(found[0, k] + half - 1)] < low)
                    found[1, k] += half * (indices[np.uint64(found[1, k] + half - 1)] < high)
                    left[k] -= half
            longest >>= 1
        for k in range(count):
            starts[first + k], ends[first + k] = found[0, k], found[1, k]


@kernel()
def _add(
    chunk: _Lines,
    rows: RowMap,
    mode: int,
    table: np.ndarray,
    base: int,
    frame: np.ndarray,
    histogram: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each value to its gene's bin and its block's sum; or, for `MOMENTS`, to its gene's `frame`."""
    data, indices, starts, ends, by_row, ordered, low = chunk
    block, group, scale, sum_scale = rows
    width, steps, side = len(frame), len(table), table[-1]
    lines, stride = len(starts), np.uint64(histogram.shape[2])
    scaled, addends, places = np.empty(width), np.empty(width, sums.dtype), np.empty(width, np.uint32)
    for line in range(lines):
        start, end = starts[line], ends[line]
        if by_row and block[line] < 0:
            continue
        if by_row and ordered and mode == COUNTS:  # The usual case has a loop of its own, with nothing in it to decide.
            ahead = min(line + _AHEAD, lines - 1)
            for k in range(starts[ahead], ends[ahead], 16):
                prefetch(data, k)
                prefetch(indices, k)
            values, genes = data[start:end], indices[start:end]
            factor, sum_factor = scale[line], sum_scale[line]
            bins, totals = histogram[group[line]], sums[block[line]]
            for k in range(len(values)):  # What vector instructions can do comes first.
                scaled[k], addends[k] = values[k] * factor, values[k] * sum_factor
                places[k] = _step_of(scaled[k], base, steps)
            for k in range(len(values)):
                g = np.uint64(genes[k] - low)
                tally(bins, table[places[k]] * stride + g, scaled[k])
                totals[g] += addends[k]
            continue
        for k in range(np.uint64(start), np.uint64(end)):
            row = np.uint64(line if by_row else indices[k])
            g = np.uint64((indices[k] if by_row else line) - low)
            if g >= np.uint64(width) or block[row] < 0 or data[k] == 0:
                continue
            x = data[k] * scale[row]
            if mode == MOMENTS:
                frame[g, 0] += x
                frame[g, 1] += x * x
                continue
            z = x if mode == COUNTS else (x - frame[g, 0]) * frame[g, 1]
            place = np.uint64(table[_step_of(abs(z), base, steps)] + side * (z < 0))
            tally(histogram, (np.uint64(group[row] * histogram.shape[1]) + place) * stride + g, x)
            sums[np.uint64(block[row]), g] += sums.dtype.type(data[k] * sum_scale[row])


@kernel()
def _find_bins(histogram: np.ndarray, first: int, used: np.ndarray, lengths: np.ndarray) -> None:
    """List each gene's bins that hold anything in `used`, (genes, bins), after the `lengths` that are there."""
    held = np.empty(len(lengths))
    for b in range(1, histogram.shape[1]):
        held[:] = 0
        for group in range(len(histogram)):
            row = histogram[group, b, first:].ravel()
            for g in range(len(held)):
                held[g] += row[2 * g]
        if held.any():
            for g in range(len(held)):
                used[g, np.uint64(lengths[g])] = b
                lengths[g] += held[g] > 0


@kernel()
def _gather(
    histogram: np.ndarray, first: int, used: np.ndarray, lengths: np.ndarray, values: np.ndarray, counts: np.ndarray
) -> None:
    for g in range(len(lengths)):
        for k in range(1, lengths[g]):
            count = total = 0.0
            for group in range(len(histogram)):
                counts[group, g, k] = here = histogram[group, used[g, k], first + g, 0]
                count += here
                total += histogram[group, used[g, k], first + g, 1]
            values[g, k] = total / count

"""The first pass over the matrix: each spot's total counts, and what kind of values it holds."""

from dataclasses import dataclass

import numpy as np

from napari_mmtest._core.data.counts import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.jit import kernel
from napari_mmtest._core.progress import Progress
from napari_mmtest.screening._workers import TaskContext, Workers
from napari_mmtest.screening.engine._reader import DAMAGED, MatrixReader

_NOT_COUNTS, _NOT_FINITE, _UNORDERED, _REPEATED, _OUTSIDE = 1, 2, 4, 8, 16


@dataclass(frozen=True, eq=False)
class MatrixStats:
    totals: np.ndarray  #: total counts of each row; exact, and so the same however the matrix was walked
    counts: bool  #: all values are whole numbers, none negative
    ordered: bool  #: indices rise within each line
    repeated: bool  #: some entry is stored more than once


def matrix_stats(reader: MatrixReader, workers: Workers, progress: Progress) -> MatrixStats:
    """Walk the whole matrix once, and refuse values that cannot be tested."""
    depth, flags = np.zeros(reader.shape[0]), 0
    for first, part, found in reader.map_lines(_inspect_lines, (), workers, progress, "Reading the counts"):
        depth[first : first + len(part)] += part
        flags |= found
    if flags & _OUTSIDE:
        raise InputError(DAMAGED)
    if flags & _NOT_FINITE:
        raise InputError(
            "The expression matrix holds missing or infinite values (NaN or inf). "
            "Remove the spots or genes that have them, or set them to 0 if they mean 'not detected'."
        )
    return MatrixStats(depth, not flags & _NOT_COUNTS, not flags & _UNORDERED, bool(flags & _REPEATED))


def _inspect_lines(task: TaskContext, reader: MatrixReader, first: int, last: int) -> tuple[int, np.ndarray, int]:
    start = first if reader.by_row else 0
    depth = np.zeros(last - first if reader.by_row else reader.shape[0])
    seen = np.full(reader.shape[1 if reader.by_row else 0], -1, np.int64)
    flags = 0
    for done, chunk in reader.stretch(first, last):
        seen.fill(-1)
        flags |= _inspect(chunk.data, chunk.indices, chunk.indptr, chunk.by_row, depth[chunk.first_row - start :], seen)
        task.report(done)
    return start, depth, flags


@kernel("reassoc")
def _inspect(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, by_row: bool, depth: np.ndarray, seen: np.ndarray
) -> int:
    flags = 0
    for line in range(len(indptr) - 1):
        values, places = data[indptr[line] : indptr[line + 1]], indices[indptr[line] : indptr[line + 1]]
        if len(values) == 0:
            continue
        total, odd, falls = 0.0, False, False
        for k in range(len(values)):
            whole = np.rint(np.float64(values[k]))
            total += whole
            allowed = max(ABSOLUTE_TOLERANCE * min(whole, 1.0), RELATIVE_TOLERANCE * whole)
            odd |= (values[k] < 0) | (abs(values[k] - whole) > allowed)  # `are_counts`, fused into this pass
        for k in range(len(places) - 1):
            falls |= places[k + 1] <= places[k]
        flags |= _NOT_COUNTS * odd | _NOT_FINITE * (not np.isfinite(total)) | _UNORDERED * falls
        if falls:
            for place in places:
                if place < 0 or place >= len(seen):
                    return _OUTSIDE
                flags |= _REPEATED * (seen[place] == line)
                seen[place] = line
        elif places[0] < 0 or places[-1] >= len(seen):
            return _OUTSIDE
        if by_row:
            depth[line] += total
        else:
            for k in range(len(values)):
                depth[np.uint64(places[k])] += np.rint(np.float64(values[k]))
    return flags

"""Compiled loops over the stored values of a CSR block, and the search for neighbours. None holds the GIL.

`place` maps a column of the matrix to its place among the wanted genes, or -1. `scale` is a factor per row.
Importing numba is slow, so this module is imported late and off the thread that reports progress.
"""

from typing import Any

import numpy as np

from napari_mmtest._core.jit import kernel

_kernel = kernel("reassoc", "contract")


@_kernel
def row_totals(starts: Any, columns: Any, values: Any, place: Any) -> tuple[Any, Any, float]:
    """Return each row's sum, its number of non-zeros among the wanted genes, and the lowest value."""
    totals = np.zeros(len(starts) - 1)
    found = np.zeros(len(starts) - 1, np.int64)
    lowest = 0.0
    for row in range(len(totals)):
        total, count = 0.0, 0
        for at in range(starts[row], starts[row + 1]):
            total += values[at]
            count += (place[columns[at]] >= 0) & (values[at] != 0)
            if values[at] < lowest:
                lowest = values[at]
        totals[row], found[row] = total, count
    return totals, found, lowest


@_kernel
def gather(starts: Any, columns: Any, values: Any, rows: Any, scale: Any, place: Any, to: Any, out: Any) -> None:
    """Copy the wanted genes' scaled non-zeros of `rows` into the arrays `to` (places) and `out` (values)."""
    filled = 0
    for row in rows:
        for at in range(starts[row], starts[row + 1]):
            gene = place[columns[at]]
            if gene >= 0 and values[at] != 0:
                to[filled] = gene
                out[filled] = values[at] * scale[row]
                filled += 1


@_kernel
def moments(genes: Any, values: Any, n_genes: int) -> Any:
    """Return each gene's sum and sum of squares."""
    sums = np.zeros((n_genes, 2))
    for at in range(len(values)):
        value = np.float64(values[at])
        sums[genes[at], 0] += value
        sums[genes[at], 1] += value * value
    return sums


@_kernel
def standardise(genes: Any, values: Any, mean: Any, inverse_sd: Any, clip: float) -> None:
    """Turn values into clipped z-scores less the z-score of a zero, so that zeros stay zeros."""
    for at in range(len(values)):
        gene = genes[at]
        zero = min(max(-mean[gene] * inverse_sd[gene], -clip), clip)
        values[at] = min(max((values[at] - mean[gene]) * inverse_sd[gene], -clip), clip) - zero


@_kernel
def multiply(starts: Any, genes: Any, values: Any, basis: Any, offset: Any, back: Any) -> Any:
    """Return scores = block @ basis - offset. Unless `back` is empty, add block.T @ scores to it."""
    width = basis.shape[1]
    scores = np.empty((len(starts) - 1, width), np.float32)
    score = np.empty(width, np.float32)
    for row in range(len(scores)):
        for k in range(width):
            score[k] = -offset[k]
        for at in range(starts[row], starts[row + 1]):
            gene, value = np.uint64(genes[at]), values[at]
            for k in range(width):
                score[k] += value * basis[gene, k]
        for k in range(width):
            scores[row, k] = score[k]
        if len(back):
            for at in range(starts[row], starts[row + 1]):
                gene, value = np.uint64(genes[at]), values[at]
                for k in range(width):
                    back[gene, k] += value * score[k]
    return scores


@_kernel
def nearest(queries: Any, tiles: Any, half_norms: Any, k: int) -> Any:
    """Return each query's k nearest references, nearest first.

    `tiles` is (tiles, dimensions, references per tile), so that one tile stays in the processor's cache while all
    queries pass. The dimensions are a multiple of 8.
    """
    found = np.zeros((len(queries), k), np.int32)
    best = np.full((len(queries), k), np.inf, np.float32)
    width = tiles.shape[2]
    distances = np.empty(width, np.float32)
    for tile in range(len(tiles)):
        for row in range(len(queries)):
            for j in range(width):
                distances[j] = half_norms[tile, j]
            for d in range(0, tiles.shape[1], 8):
                q, r = queries[row, d : d + 8], tiles[tile, d : d + 8]
                q0, q1, q2, q3, q4, q5, q6, q7 = q[0], q[1], q[2], q[3], q[4], q[5], q[6], q[7]
                for j in range(width):
                    low = q0 * r[0, j] + q1 * r[1, j] + q2 * r[2, j] + q3 * r[3, j]
                    distances[j] -= low + q4 * r[4, j] + q5 * r[5, j] + q6 * r[6, j] + q7 * r[7, j]
            worst = best[row, k - 1]
            for j in range(width):
                if distances[j] < worst:
                    at = k - 1
                    while at > 0 and best[row, at - 1] > distances[j]:
                        best[row, at], found[row, at] = best[row, at - 1], found[row, at - 1]
                        at -= 1
                    best[row, at], found[row, at] = distances[j], tile * width + j
                    worst = best[row, k - 1]
    return found


@_kernel
def group_sums(starts: Any, columns: Any, values: Any, scale: Any, groups: Any, log: bool, sums: Any) -> None:
    """Add to sums[group, gene]: the scaled value, 1 if it is not zero, its log1p (if `log`) and that squared."""
    for row in range(len(groups)):
        group = groups[row]
        # Most counts are small whole numbers, whose logarithms are looked up.
        logs = np.log1p(np.arange(16) * scale[row])
        for at in range(starts[row], starts[row + 1]):
            raw = values[at]
            value = logged = raw * scale[row]
            if log:
                logged = logs[int(raw)] if 0 <= raw < 16 and raw == int(raw) else np.log1p(value)
            gene = columns[at]
            sums[group, gene, 0] += value
            sums[group, gene, 1] += raw != 0
            sums[group, gene, 2] += logged
            sums[group, gene, 3] += logged * logged

"""BinSpect (Dries et al., Genome Biology 2021): do a gene's high spots border one another?"""

import math

import numpy as np

from napari_mmtest._core.jit import kernel
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.screening.baselines._expression import MIN_SPOTS, Request, RivalExpression
from napari_mmtest.screening.baselines._graph import nearest
from napari_mmtest.screening.baselines._ranking import Ranking, by_pvalue

_BINS = 512


def rank(expression: RivalExpression, request: Request, progress: Progress) -> Ranking:
    directed = nearest(expression.positions, subprogress(progress, 0.0, 0.1))
    graph = (directed + directed.T).tocsr()
    log_pvalue = np.full(expression.shape[1], np.nan)
    for genes, block in expression.by_genes(subprogress(progress, 0.1, 1.0), "Running BinSpect"):
        log_pvalue[genes] = _test(block.indptr, block.indices, block.data, graph.indptr, graph.indices)
    return by_pvalue(log_pvalue, ~np.isnan(log_pvalue), request.fdr)


@kernel()
def _test(
    starts: np.ndarray, spots: np.ndarray, values: np.ndarray, edge_starts: np.ndarray, edge_ends: np.ndarray
) -> np.ndarray:
    n = len(edge_starts) - 1
    log_pvalue = np.full(len(starts) - 1, np.nan)
    marked = np.zeros(n, np.uint8)
    for gene in range(len(log_pvalue)):
        rows, x = spots[starts[gene] : starts[gene + 1]], values[starts[gene] : starts[gene + 1]]
        if np.count_nonzero(x) < MIN_SPOTS:
            continue
        cut = _two_means_cut(x, n)
        if np.isnan(cut):
            continue
        # The test is the same for either side, so the side without the zeros is marked.
        side = rows[x >= cut] if cut > 0 else rows[x < cut]
        marked[side] = 1
        leaving = within = 0
        for spot in side:
            leaving += edge_starts[spot + 1] - edge_starts[spot]
            for edge in range(edge_starts[spot], edge_starts[spot + 1]):
                within += marked[edge_ends[edge]]
        marked[side] = 0
        log_pvalue[gene] = _log_fisher(within, leaving, len(edge_ends))
    return log_pvalue


@kernel()
def _two_means_cut(x: np.ndarray, n: int) -> float:
    """Return the cut that best splits `x`, padded with zeros to `n` values, into two groups; NaN if all are equal."""
    low, high = x.min(), x.max()
    if len(x) < n:
        low, high = min(low, 0.0), max(high, 0.0)
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        return np.nan
    per_unit = (_BINS - 1) / (high - low)
    sizes, sums, least = np.zeros(_BINS), np.zeros(_BINS), np.full(_BINS, np.inf)
    for value in x:
        k = int((value - low) * per_unit)
        sizes[k] += 1
        sums[k] += value
        least[k] = min(least[k], value)
    if len(x) < n:
        k = int(-low * per_unit)
        sizes[k] += n - len(x)
        least[k] = min(least[k], 0.0)
    total = sums.sum()
    below = below_sum = 0.0
    best, cut = -np.inf, np.nan
    for k in range(_BINS):
        if sizes[k] and below:
            between = below_sum**2 / below + (total - below_sum) ** 2 / (n - below)
            if between > best:
                best, cut = between, least[k]
        below += sizes[k]
        below_sum += sums[k]
    return cut


@kernel()
def _log_fisher(both: int, marked: int, edges: int) -> float:
    """Return the log chance of at least `both` in the corner of a 2 x 2 table whose two margins are `marked`."""
    rest = edges - 2 * marked
    upper = both * edges > marked * marked  # sum the smaller tail, in which terms only shrink
    k = both if upper else both - 1
    if k < max(0, -rest):
        return 0.0
    first = 2 * (math.lgamma(marked + 1) + math.lgamma(edges - marked + 1) - math.lgamma(marked - k + 1))
    first -= math.lgamma(edges + 1) + math.lgamma(k + 1) + math.lgamma(rest + k + 1)
    term = total = 1.0
    while term > 1e-14 * total:
        if upper:
            term *= (marked - k) ** 2 / ((k + 1.0) * (rest + k + 1))
            k += 1
        else:
            term *= k * (rest + k) / (marked - k + 1.0) ** 2
            k -= 1
        total += term
    tail = first + math.log(total)
    return tail if upper else math.log1p(-min(math.exp(tail), 1 - 1e-16))

"""How alike two genes are, and how alike two labellings."""

import numpy as np
from scipy import sparse

from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.domains._values import CsrRows, empty_block, logged, over_blocks, places, spot_totals


def similar_genes(
    tissue: Tissue, gene: int, candidates: np.ndarray, *, counts: bool = True, progress: Progress | None = None
) -> np.ndarray:
    """Return each candidate's Pearson correlation with `gene` over the spots; 0 where either is constant.

    Counts are scaled to the mean depth and logged first, as for clustering.
    """
    n, n_genes = tissue.counts.shape
    wanted = np.union1d(np.asarray(candidates, np.int64), [gene])
    place = places(wanted, n_genes)
    totals = spot_totals(tissue.counts, place, counts, subprogress(progress, 0, 0.3), tissue.depth)

    def add_up(rows: slice, block: CsrRows) -> np.ndarray:
        from napari_mmtest.domains._kernels import moments

        every = np.arange(rows.stop - rows.start)
        piece = logged(block, every, totals.scale[rows], place, counts, empty_block(totals.found[rows]))
        values = sparse.csr_matrix(piece[::-1], (len(every), len(wanted)), np.float64)
        products = values.T @ values[:, [place[gene]]].toarray()
        return np.hstack([moments(piece.columns, piece.values, len(wanted)), products])

    parts = over_blocks(add_up, tissue.counts, subprogress(progress, 0.3, 1), "Comparing genes")
    mean, square, product = sum(parts, np.zeros((len(wanted), 3))).T / n
    sd = np.sqrt(np.where(square - mean**2 > 1e-12 * square, square - mean**2, np.inf))
    correlation = (product - mean * mean[place[gene]]) / (sd * sd[place[gene]])
    return correlation.clip(-1, 1)[place[np.asarray(candidates, np.int64)]]


def overlap(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the spots shared by each label of `a` (rows) and of `b` (columns), and the adjusted Rand index.

    Spots labelled -1 in either are left out. With fewer than two spots left, the index is NaN.
    """
    a, b = np.asarray(a, np.int64), np.asarray(b, np.int64)
    if a.shape != b.shape:
        raise InputError(f"One labelling has {a.size:,} spots and the other {b.size:,}. Compare the same spots.")
    rows, columns = int(a.max(initial=-1)) + 1, int(b.max(initial=-1)) + 1
    both = (a >= 0) & (b >= 0)
    table = np.bincount(a[both] * columns + b[both], minlength=rows * columns).reshape(rows, columns)
    if both.sum() < 2:
        return table, float("nan")
    together, in_a, in_b, pairs = (
        float(np.sum(sizes * (sizes - 1.0))) for sizes in (table, table.sum(axis=1), table.sum(axis=0), table.sum())
    )
    if in_a == in_b == together:
        return table, 1.0
    by_chance = in_a * in_b / pairs
    return table, (together - by_chance) / ((in_a + in_b) / 2 - by_chance)

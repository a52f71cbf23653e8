"""The passes over the matrix, a block of spots at a time: sums by node, and each spot's scores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from napari_mmtest._core.data.matrix import Matrix, row_blocks, stored_values
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest._core.threads import map_in_threads

R = TypeVar("R")
CsrArrays = tuple[np.ndarray, np.ndarray, np.ndarray]  #: row starts, columns, values

_BLOCK_VALUES = 2_000_000
_LEAST_DEPTH = 0.25  # of the median; the few counts of a shallower spot would give it an extreme score


@dataclass(frozen=True, eq=False)
class GeneValues:
    """Some columns of a matrix, and how its spots are brought to one depth."""

    matrix: Matrix
    genes: np.ndarray  #: rising
    counts: bool
    depth: np.ndarray  #: (spots,) with a median of 1; all 1 where depth is not adjusted for

    def place(self, indices: np.ndarray) -> np.ndarray:
        """Return, for each column of the matrix, its gene's entry of `indices`, or -1."""
        place = np.full(self.matrix.shape[1], -1, np.int32)
        place[self.genes] = indices
        return place

    def divisor(self, rows: slice) -> np.ndarray:
        """Return what these spots' departures from a flat gene are divided by: their depth, but not a tiny one."""
        return np.maximum(self.depth[rows], _LEAST_DEPTH)


@dataclass(frozen=True, eq=False)
class NodeSums:
    """What the first pass gives."""

    sums: np.ndarray  #: (nodes, genes) float32, of the values as stored
    depth: np.ndarray  #: (nodes,) the sum of the spots' relative depths
    mean: np.ndarray  #: (genes,) at the median depth
    deviation: np.ndarray  #: (genes,) of the depth-adjusted values over the spots; infinite for a constant gene


def relative_depth(matrix: Matrix, measured: np.ndarray | None, progress: Progress) -> np.ndarray:
    """Return the measured depth, or else the total counts, over its median."""
    depth = np.zeros(matrix.shape[0]) if measured is None else np.asarray(measured, np.float64)
    if measured is None:
        for start, block in row_blocks(matrix):
            progress(start / len(depth), "Measuring depth")
            depth[start : start + block.shape[0]] = block @ np.ones(block.shape[1], np.float32)
    known = np.isfinite(depth) & (depth > 0)
    return np.where(known, depth, 0.0) / (np.median(depth[known]) if known.any() else 1.0)


def sum_by_node(values: GeneValues, node_of: np.ndarray, progress: Progress) -> NodeSums:
    n_genes = len(values.genes)
    sums, moments = np.zeros((node_of.max() + 1, n_genes), np.float32), np.zeros((n_genes, 3))
    place = values.place(np.arange(n_genes))

    def add(rows: slice, block: CsrArrays) -> float:
        from napari_mmtest.patterns._kernels import add_to_nodes

        spots = node_of[rows], values.depth[rows], values.divisor(rows) ** -2.0
        return float(add_to_nodes(block, place, spots, sums, moments))

    lowest = min(_over_blocks(add, values.matrix, progress, "Reading the selected genes"))
    if not np.isfinite(moments).all():
        raise InputError("Some expression values are missing or infinite. Replace them with 0, or remove those spots.")
    if values.counts and lowest < 0:
        raise InputError(
            "Some expression values are negative, so they are not counts. Choose the matrix that holds the counts, "
            "or run the test with the Gaussian family."
        )
    total, products, squares = moments.T
    # The mean square of (value - depth * mean) / divisor, multiplied out so that the zeros need no visit.
    mean = total / max(values.depth.sum(), 1e-12)
    reach = values.depth / values.divisor(slice(None))
    variance = (squares - 2 * mean * products + mean**2 * (reach @ reach)) / len(node_of)
    deviation = np.sqrt(np.where(variance > 1e-12 * mean**2, variance, np.inf))
    return NodeSums(sums, np.bincount(node_of, values.depth), mean, deviation)


def sum_z_scores(values: GeneValues, seen: NodeSums, groups: np.ndarray, progress: Progress) -> np.ndarray:
    """Return (spots, groups): the sum of the z-scores of each group's genes. Genes of group -1 are passed over.

    Counts are not logged: the logarithm of sparse counts is lower in shallow spots, whatever the gene.
    """
    n_groups, used = groups.max() + 1, groups >= 0
    place, weight = values.place(groups), np.zeros(values.matrix.shape[1])
    weight[values.genes] = 1 / seen.deviation
    offset = np.bincount(groups[used], (seen.mean / seen.deviation)[used])
    scores = np.empty((values.matrix.shape[0], n_groups), np.float32)

    def score(rows: slice, block: CsrArrays) -> None:
        from napari_mmtest.patterns._kernels import add_to_groups

        sums = -np.outer(values.depth[rows], offset)
        add_to_groups(block, place, weight, sums)
        scores[rows] = sums / values.divisor(rows)[:, None]

    _over_blocks(score, values.matrix, progress, "Scoring the patterns")
    return scores


def _over_blocks(work: Callable[[slice, CsrArrays], R], matrix: Matrix, progress: Progress, message: str) -> list[R]:
    """Return `work(rows, block)` for all rows. One other thread does it, so that compiling does not hold up Cancel."""

    def run(item: tuple[int, sparse.csr_matrix]) -> R:
        start, block = item
        if not block.has_canonical_format:
            block = block.copy()
            block.sum_duplicates()
        # Each other type, and a read-only array, would be compiled anew.
        arrays = (block.indptr, np.int64), (block.indices, np.int32), (block.data, np.float32)
        starts, columns, stored = (np.require(array, kind, ["C", "W", "E"]) for array, kind in arrays)
        return work(slice(start, start + block.shape[0]), (starts, columns, stored))

    total = stored_values(matrix) // _BLOCK_VALUES + 1
    return list(map_in_threads(run, row_blocks(matrix, _BLOCK_VALUES), total, progress, message, threads=1))

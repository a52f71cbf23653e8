"""The passes over the matrix, a block of spots at a time: sums by node, and each spot's scores."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.matrix import Matrix, row_blocks
from napari_mmtest._core.progress import Progress

_BLOCK_VALUES = 2_000_000
_LEAST_DEPTH = 0.25  # of the median; the few counts of a shallower spot would give it an extreme score


@dataclass(frozen=True, eq=False)
class GeneValues:
    """Some columns of a matrix, and how its spots are brought to one depth."""

    matrix: Matrix
    genes: np.ndarray  #: rising
    counts: bool
    depth: np.ndarray  #: (spots,) with a median of 1; all 1 where depth is not adjusted for

    def blocks(self, progress: Progress, message: str) -> Iterator[tuple[slice, sparse.csr_matrix]]:
        """Yield (rows, the genes' values in them). The blocks are copies."""
        for start, whole in row_blocks(self.matrix, _BLOCK_VALUES):
            progress(start / self.matrix.shape[0], message)
            block = whole[:, self.genes].astype(np.float64)
            block.sum_duplicates()
            if not np.isfinite(block.data).all():
                raise InputError(
                    "Some expression values are missing or infinite. Replace them with 0, or remove those spots."
                )
            if self.counts and (block.data < 0).any():
                raise InputError(
                    "Some expression values are negative, so they are not counts. Choose the matrix that holds the "
                    "counts, or run the test with the Gaussian family."
                )
            yield slice(start, start + block.shape[0]), block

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
    sums = np.zeros((node_of.max() + 1, n_genes), np.float32)
    total, products, squares = np.zeros((3, n_genes))
    for rows, block in values.blocks(progress, "Reading the selected genes"):
        places = np.repeat(node_of[rows] * n_genes, np.diff(block.indptr)) + block.indices
        np.add.at(sums.ravel(), places, block.data.astype(np.float32))
        weight = values.divisor(rows) ** -2.0
        total += np.ones(len(weight)) @ block
        products += (weight * values.depth[rows]) @ block
        block.data **= 2
        squares += weight @ block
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
    n_groups, used = groups.max() + 1, np.flatnonzero(groups >= 0)
    weights = sparse.csr_matrix((1 / seen.deviation[used], (used, groups[used])), shape=(len(groups), n_groups))
    offset = seen.mean @ weights
    scores = np.empty((values.matrix.shape[0], n_groups), np.float32)
    for rows, block in values.blocks(progress, "Scoring the patterns"):
        scores[rows] = ((block @ weights).toarray() - np.outer(values.depth[rows], offset)) / values.divisor(rows)[
            :, None
        ]
    return scores

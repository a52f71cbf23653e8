"""Which spots are compared: nodes (spots, or pools of nearby spots) and their neighbours within a slice."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import run_in_thread

_FEWEST_NEIGHBOURS = 4
_NEIGHBOUR_EXPONENT = 0.3  # a slice of 260 nodes gives each 5 neighbours, one of 5,000 gives 13


@dataclass(frozen=True, eq=False)
class NodeGraph:
    """Nodes numbered slice by slice. No two share a spot, so their noise is independent."""

    node_of: np.ndarray  #: (spots,)
    slices: np.ndarray  #: (nodes,) rising
    weights: sparse.csr_matrix  #: symmetric, 0 on the diagonal and between slices; rows add up to about 1


def node_graph(positions: np.ndarray, slices: np.ndarray, most_nodes: int, progress: Progress) -> NodeGraph:
    """Give each spot a node of its own or, where that would make more than about `most_nodes`, pool them."""
    node_of = np.empty(len(slices), np.intp)
    blocks, first = [], 0
    codes = np.unique(slices)
    for done, code in enumerate(codes):
        report = subprogress(progress, done / len(codes), (done + 1) / len(codes))
        report(0.0, "Finding neighbours")
        rows = np.flatnonzero(slices == code)
        nodes = np.arange(len(rows))
        if len(slices) > most_nodes:
            wanted = most_nodes * len(rows) // len(slices)
            nodes = _pool(positions[rows], wanted, report)
        sizes = np.bincount(nodes)
        blocks.append(_neighbour_weights(np.column_stack([np.bincount(nodes, x) / sizes for x in positions[rows].T])))
        node_of[rows] = first + nodes
        first += len(sizes)
    node_slices = np.repeat(codes, [block.shape[0] for block in blocks])
    return NodeGraph(node_of, node_slices, sparse.block_diag(blocks, format="csr", dtype=np.float32))


def _pool(points: np.ndarray, wanted: int, progress: Progress) -> np.ndarray:
    """Cut a slice into compact patches, and each patch into two interleaved nodes.

    The two are each other's nearest neighbours, so a pattern as thin as a patch still shows as their agreement.
    """
    n = len(points)
    patches = 2 ** int(np.log2(max(1, min(wanted, n) // 2)))
    # A balanced tree halves its points again and again, so equal runs of its order are its boxes.
    order = run_in_thread(lambda: cKDTree(points, leafsize=2).indices, progress, "Finding neighbours")
    nodes = np.empty(n, np.intp)
    nodes[order] = 2 * (np.arange(n) * patches // n) + np.arange(n) % 2
    return nodes


def _neighbour_weights(points: np.ndarray) -> sparse.csr_matrix:
    n = len(points)
    k = min(n - 1, max(_FEWEST_NEIGHBOURS, round(n**_NEIGHBOUR_EXPONENT)))
    if k < 1:
        return sparse.csr_matrix((n, n))
    rows, columns = np.repeat(np.arange(n), k + 1), cKDTree(points).query(points, k + 1)[1].ravel()
    other = rows != columns  # where nodes share a position, a node need not be its own nearest
    links = sparse.csr_matrix((np.ones(other.sum()), (rows[other], columns[other])), shape=(n, n))
    links = links + links.T
    scale = sparse.diags(np.asarray(links.sum(axis=1)).ravel() ** -0.5)
    return sparse.csr_matrix(scale @ links @ scale)

"""Loops over a CSR block's stored values. `place` gives each column's index among the wanted ones, or -1."""

import numpy as np

from napari_mmtest._core.jit import kernel


@kernel()
def add_to_nodes(
    block: tuple[np.ndarray, np.ndarray, np.ndarray],
    place: np.ndarray,
    spots: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
    moments: np.ndarray,
) -> float:
    """Add each value x to its node's row of `sums`, and x, w d x and w x² to its gene's row of `moments`.

    `spots` holds each row's node, depth d and weight w. Returns the lowest value, or 0 if that is lower.
    """
    (starts, columns, values), (nodes, depth, weight) = block, spots
    lowest = 0.0
    for row in range(len(starts) - 1):
        for at in range(starts[row], starts[row + 1]):
            gene = place[columns[at]]
            if gene >= 0:
                value = np.float64(values[at])
                sums[nodes[row], gene] += value
                moments[gene, 0] += value
                moments[gene, 1] += weight[row] * depth[row] * value
                moments[gene, 2] += weight[row] * value * value
                lowest = min(lowest, value)
    return lowest


@kernel()
def add_to_groups(
    block: tuple[np.ndarray, np.ndarray, np.ndarray], place: np.ndarray, weight: np.ndarray, out: np.ndarray
) -> None:
    """Add each value, times its column's weight, to ``out[row, place]``."""
    starts, columns, values = block
    for row in range(len(starts) - 1):
        for at in range(starts[row], starts[row + 1]):
            if place[columns[at]] >= 0:
                out[row, place[columns[at]]] += weight[columns[at]] * values[at]

"""The one answer to "are these counts?"."""

import numpy as np

from napari_mmtest._core.data.matrix import Matrix, row_blocks

#: A count may be this far from a whole number, or this share of it if that is more. Counts that were stored as
#: rounded decimals, or restored by ``expm1(log1p(x))`` in single precision, stay within it.
ABSOLUTE_TOLERANCE = 1e-3
RELATIVE_TOLERANCE = 2e-6


def are_counts(values: np.ndarray) -> bool:
    """Tell whether all values are whole numbers and none is negative. NaN is passed over; 0.0004 is not 0."""
    if (values < 0).any():
        return False
    if values.dtype.kind != "f":
        return True
    whole = np.rint(values)
    with np.errstate(invalid="ignore"):
        gap = np.abs(values - whole)
    off = np.flatnonzero(gap > 0)
    gap, whole = gap.ravel()[off], whole.ravel()[off]
    return not (gap > np.maximum(ABSOLUTE_TOLERANCE * np.minimum(whole, 1), RELATIVE_TOLERANCE * whole)).any()


def starts_with_counts(matrix: Matrix) -> bool:
    """Apply `are_counts` to the first 200,000 or so stored values, which is quick on disk too."""
    return are_counts(next(row_blocks(matrix, 200_000))[1].data)

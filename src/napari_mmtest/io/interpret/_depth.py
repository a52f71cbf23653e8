"""What a third coordinate means: a depth in a volume, the depth of a slice, or only a slice's number."""

import numpy as np
import pandas as pd

from napari_mmtest._core.data.tissue import spot_spacing
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.interpret._groupings import MAX_SLICES, slice_categories
from napari_mmtest.io.interpret._overlap import NeighbourSample

_FEWEST_VOLUME_LEVELS = 6


def has_levels(positions: np.ndarray) -> bool:
    """Tell whether z takes so few values that each could be a slice."""
    z = positions[np.isfinite(positions).all(axis=1), 2:]
    return z.size > 0 and 1 < len(np.unique(z)) <= min(MAX_SLICES, len(z) / 3)


def is_volume(positions: np.ndarray) -> bool:
    """Tell depths that were rounded to whole voxels from slices.

    Voxels are many small, equal steps. Slices were listed one after the other, or else their spots collide with
    those of the next slice when seen from above, as the cells of one block cannot.
    """
    positions = positions[np.isfinite(positions).all(axis=1)]
    levels, codes, sizes = np.unique(positions[:, 2], return_inverse=True, return_counts=True)
    if len(levels) < _FEWEST_VOLUME_LEVELS or sizes.min() == sizes.max():
        return False
    steps, xy = np.diff(levels), positions[:, :2]
    if np.median(sizes) >= 10 and (np.median(steps) > 1.01 * steps.min() or steps.min() > spot_spacing(xy, codes) / 2):
        return False
    listed_in_turn = np.count_nonzero(np.diff(codes)) < 2 * len(levels)
    if listed_in_turn and (len(levels) < 10 or np.median(sizes) >= 30):
        return False
    return not NeighbourSample(xy, codes // 2).colliding(codes % 2)


def arrange_by_z(
    slices: pd.Categorical | None, positions: np.ndarray, options: ReadOptions, report: ReadReport
) -> tuple[pd.Categorical | None, np.ndarray]:
    """Return the slices in the order of z, made of its levels if need be, and the positions with only a true depth."""
    z = positions[:, 2] if positions.shape[1] == 3 else np.zeros(1)
    levels = np.unique(z)
    if len(levels) == 1:
        return slices, positions[:, :2]
    if has_levels(positions) and (slices is None or len(slices.categories) == 1):
        kind = options.z_levels or ("volume" if options.z != "slice" and is_volume(positions) else "slices")
        report.settle("z_levels", kind, "Levels of z", {"slices": "Each is a slice", "volume": "One thick section"})
        if kind == "slices":
            slices = slice_categories(pd.Series(z))
        else:
            report.note(f"The {len(levels):,} levels of z are read as depths in one thick section, not as slices.")
    codes = slices.codes if slices is not None else np.zeros(len(z), np.int8)
    by_slice = pd.Series(z).groupby(codes)
    flat = bool((by_slice.min() == by_slice.max()).all())
    numbered = flat and _looks_numbered(levels, spot_spacing(positions[:, :2], codes))
    meaning = options.z or ("slice" if numbered else "depth")
    report.settle("z", meaning, "z is", {"depth": "A depth, in the unit of x and y", "slice": "A slice number"})
    if slices is not None:
        slices = slices.reorder_categories(slices.categories[np.argsort(by_slice.median(), kind="stable")])
    if meaning == "slice":
        report.note("z is read as a slice number, not a distance. Set the spacing of the slices if you know it.")
    return slices, positions[:, :2] if meaning == "slice" else positions


def _looks_numbered(levels: np.ndarray, spacing: float) -> bool:
    step = np.diff(levels).min()
    return bool((levels == np.rint(levels)).all() and (spacing > 2 if step == 1 else step <= min(5, spacing / 20)))

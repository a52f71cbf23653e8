"""The unit of the positions, and the size of a pixel."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from napari_mmtest._core.data.images import scale_factor
from napari_mmtest._core.keys import MICRONS
from napari_mmtest.io.common._options import known_unit
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.interpret._positions import PositionSource

_VISIUM_PITCH_UM = 100.0
_UNITS = {"unknown": "Unknown", "µm": "Micrometres (µm)", "mm": "Millimetres (mm)", "px": "Pixels"}


def choose_unit(
    place: PositionSource, stated: object, has_images: bool, wanted: str | None, report: ReadReport
) -> str | None:
    named = "px" if has_images else _unit_in(place.array or next(iter(place.columns), ""))
    unit = wanted or known_unit(stated) or named or "unknown"
    report.settle("unit", unit, "Unit", _UNITS)
    return None if unit == "unknown" else unit


def _unit_in(name: str) -> str | None:
    if re.search(r"px|pixel|imagecol", name.lower()):
        return "px"
    suffix = re.search(r"[\W_](um|µm|μm|mm|microns?)\W?$", name.lower())
    return known_unit(suffix[1]) if suffix else None


def with_z_like_xy(
    place: PositionSource, positions: np.ndarray, unit: str | None, microns: float | None, report: ReadReport
) -> np.ndarray:
    """Convert a z whose column names another unit than that of x and y."""
    own = _unit_in(place.columns[-1]) if positions.shape[1] == 3 and place.columns else None
    if own not in MICRONS or unit in (None, own):
        return positions
    size = MICRONS.get(unit, microns)
    if size is None:
        report.warn(f"z is in {own} but x and y are in pixels of unknown size. Set the slices' spacing in pixels.")
        return positions
    report.note(f"z is converted from {own} to the unit of x and y.")
    return positions * [1, 1, MICRONS[own] / size]


def microns_per_pixel(
    entries: Mapping[str, Mapping[str, Any]], slices: pd.Categorical, positions: np.ndarray, report: ReadReport
) -> float | None:
    """Return the pixel size that the slices state or that Visium's grid implies, if it is the same in all."""
    sizes = []
    for code, name in enumerate(slices.categories):
        entry = entries.get(name, {})
        size = scale_factor(entry, "microns_per_pixel")
        size = size or _visium_pixel(positions[slices.codes == code, :2], scale_factor(entry, "spot_diameter_fullres"))
        if size is None:
            return None
        sizes.append(size)
    if max(sizes) > 1.02 * min(sizes):
        report.warn(
            f"The slices were imaged at different scales ({min(sizes):.3g} to {max(sizes):.3g} µm per pixel), so "
            "distances are not comparable between them. Test them as separate samples, or use positions in µm."
        )
        return None
    return float(np.mean(sizes))


def _visium_pixel(points: np.ndarray, diameter: float | None) -> float | None:
    """Visium's spots are 100 µm apart, 1.4 to 1.9 of their stated diameters. Other grids have other ratios."""
    if diameter is None or len(points) < 3:
        return None
    gaps = cKDTree(points).query(points[:5000], k=3)[0][:, 1:]
    gaps = gaps[(gaps > 0) & (gaps < 1.95 * diameter)]
    if len(gaps) < 3 or gaps.min() < 1.4 * diameter or gaps.std() > 0.02 * gaps.mean():
        return None
    return _VISIUM_PITCH_UM / float(gaps.mean())

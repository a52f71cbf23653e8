"""What the positions mean: slices, depth, unit and images."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from napari_mmtest import _keys
from napari_mmtest._errors import InputError
from napari_mmtest._images import scale_factor
from napari_mmtest._tissue import natural_order, spot_spacing
from napari_mmtest.io._names import SLICE_COLUMNS, squeezed
from napari_mmtest.io._options import Report, known_unit
from napari_mmtest.io._plain import plain_key, text_index
from napari_mmtest.io._positions import Place

_MAX_SLICES = 2000
_NO_SLICE = "(no slice)"
_VISIUM_PITCH_UM = 100.0
_UNITS = {"unknown": "Unknown", "µm": "Micrometres (µm)", "mm": "Millimetres (mm)", "px": "Pixels"}


def choose_slice_column(obs: pd.DataFrame, uns: Mapping[str, Any], wanted: str | None, report: Report) -> str:
    """Return the column that names the slices, or "" if there is none."""
    levels = {
        name: _levels(column)
        for name, column in obs.items()
        if column.dtype.kind in "Oiu" or squeezed(name) in SLICE_COLUMNS
    }
    usable = [name for name, n in levels.items() if 1 < n <= min(_MAX_SLICES, len(obs) / 2)]
    named = [name for key in SLICE_COLUMNS for name in usable if squeezed(name) == key]
    images = uns.get(_keys.IMAGES)
    pictured = [n for n in usable if isinstance(images, Mapping) and set(map(str, obs[n].unique())) <= set(images)]
    ours = [_keys.SLICE] if levels.get(_keys.SLICE) else []
    column = next(iter([name for name in ours if name in usable] + pictured + named + ours), "")
    if ours and levels[_keys.SLICE] > 1:
        column = _keys.SLICE
    if wanted is not None:
        column = plain_key(wanted) if wanted else ""
        if column and column not in obs:
            raise InputError(f"There is no column {wanted!r} to name the slices. Choose one of {', '.join(obs)}.")
    offered = [name for name in usable if obs[name].dtype.kind == "O" and levels[name] <= 200]
    names = dict.fromkeys(filter(None, [column, *ours, *named, *offered]))
    words = {name: f"{name} ({obs[name].nunique():,})" for name in names}
    report.settle("slice_column", column, "Slices", {**words, "": "No column"} if set(names) & set(usable) else None)
    if column not in ("", _keys.SLICE):
        report.note(f"Slices are taken from the column “{column}”.")
    return column


def _levels(column: pd.Series) -> int:
    """Count the different values, giving up early where there are far too many."""
    first = column.iloc[: 5 * _MAX_SLICES].nunique()
    return first if first > _MAX_SLICES else column.nunique()


def arrange_slices(
    column: pd.Series | None, positions: np.ndarray, only_name: str, wanted_z: str | None, report: Report
) -> tuple[pd.Categorical, np.ndarray]:
    """Return the slices in order, and the positions with z only where it is a true depth."""
    slices = slice_categories(column) if column is not None else None
    z = positions[:, 2] if positions.shape[1] == 3 else np.zeros(1)
    levels = np.unique(z)
    if len(levels) == 1:
        positions = positions[:, :2]
    else:
        layered = len(levels) <= min(_MAX_SLICES, len(z) / 3)
        if layered and (slices is None or len(slices.categories) == 1):
            slices = slice_categories(pd.Series(z))
        codes = slices.codes if slices is not None else np.zeros(len(z), np.int8)
        by_slice = pd.Series(z).groupby(codes)
        flat = bool((by_slice.min() == by_slice.max()).all())
        numbered = flat and _looks_numbered(levels, spot_spacing(positions[:, :2], codes))
        meaning = wanted_z or ("slice" if numbered else "depth")
        report.settle("z", meaning, "z is", {"depth": "A depth, in the unit of x and y", "slice": "A slice number"})
        if slices is not None:
            slices = slices.reorder_categories(slices.categories[np.argsort(by_slice.median(), kind="stable")])
        if meaning == "slice":
            positions = positions[:, :2]
            report.note("z is read as a slice number, not a distance. Set the spacing of the slices if you know it.")
    if slices is None:
        slices = pd.Categorical.from_codes(np.zeros(len(positions), np.int8), text_index([only_name]))
    names = list(slices.categories)
    # Unordered categories that are merely alphabetical would be put in natural order downstream.
    return slices.as_ordered() if names == sorted(names) != natural_order(names) else slices, positions


def _looks_numbered(levels: np.ndarray, spacing: float) -> bool:
    step = np.diff(levels).min()
    return bool((levels == np.rint(levels)).all() and (spacing > 2 if step == 1 else step <= min(5, spacing / 20)))


def slice_categories(column: pd.Series) -> pd.Categorical:
    found = pd.Categorical(column).remove_unused_categories()
    names = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in found.categories]
    order = natural_order(names) if names == sorted(names) and not found.ordered else names
    order = list(dict.fromkeys([*order, *([_NO_SLICE] if (found.codes < 0).any() else [])]))
    place = {name: i for i, name in enumerate(order)}
    codes = np.array([*(place[name] for name in names), len(order) - 1])[found.codes]
    return pd.Categorical.from_codes(codes, text_index(order))


def choose_unit(place: Place, stated: object, has_images: bool, wanted: str | None, report: Report) -> str | None:
    name = (place.array or next(iter(place.columns), "")).lower()
    guess = known_unit(stated)
    if guess is None and (has_images or re.search(r"px|pixel|imagecol", name)):
        guess = "px"
    elif guess is None and (suffix := re.search(r"[\W_](um|µm|μm|mm|microns?)\W?$", name)):
        guess = known_unit(suffix[1])
    unit = wanted or guess or "unknown"
    report.settle("unit", unit, "Unit", _UNITS)
    return None if unit == "unknown" else unit


def microns_per_pixel(
    entries: Mapping[str, Mapping[str, Any]], slices: pd.Categorical, positions: np.ndarray, report: Report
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

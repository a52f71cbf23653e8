"""Bare glass around a section, noticed by its low counts where the file does not flag the tissue.

A threshold alone will not do, since white matter can have as few counts as glass. But glass lies outside the tissue.
So each slice is drawn as a picture of its log counts, and its low parts are flooded both from beyond the convex hull
of its high parts and from deep within it. What the flood from outside reaches first is the margin.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

_FEWEST_SPOTS = 100
_MOST_PIXELS = 150  # across a slice's picture
_BLUR = 0.7  # pixels
_SPECK = 0.01  # a high part under this share of the array is debris
_DEEP = 0.1  # of the hull's width
_EMPTY_FOLD = 15  # where the margin is this much lower, all that is low and joins it is glass, as between two pieces

#: A margin is noticed if the typical slice has one of this share, with this many times fewer counts than the tissue,
#: along this share of the array's edge. Then it is marked in every slice where it is `_FAINT_FOLD` times lower.
_LEAST_SHARE = 0.1
_LEAST_FOLD = 3.0
_LEAST_EDGE = 0.4
_FAINT_FOLD = 1.8
_PLAIN_FOLD = 5.0  # such a slice is marked whatever the others are like


class _SliceMargin(NamedTuple):
    spots: np.ndarray
    fold: float = 1.0  #: the tissue's median counts over the margin's
    edge: float = 0.0  #: the margin's share of the array's edge

    def reaches(self, fold: float) -> bool:
        return self.fold >= fold and self.edge >= _LEAST_EDGE and bool(self.spots.mean() >= _LEAST_SHARE)


def low_count_margin(positions: np.ndarray, slices: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Mark the spots of a low-count margin around the tissue, or return None if the slices show none."""
    members = np.split(np.argsort(slices, kind="stable"), np.cumsum(np.bincount(slices))[:-1])
    found = [_slice_margin(positions[rows, :2], counts[rows]) for rows in members]
    usual = np.mean([margin.reaches(_LEAST_FOLD) for margin in found]) >= 0.5
    marked = np.zeros(len(counts), bool)
    for rows, margin in zip(members, found, strict=True):
        if margin.fold >= _FAINT_FOLD if usual else margin.reaches(_PLAIN_FOLD):
            marked[rows] = margin.spots
    return marked if marked.any() else None


def _slice_margin(xy: np.ndarray, counts: np.ndarray) -> _SliceMargin:
    from skimage.filters import threshold_otsu

    none = _SliceMargin(np.zeros(len(xy), bool))
    if len(xy) < _FEWEST_SPOTS or not (extent := np.ptp(xy, axis=0)).all():
        return none
    pixel = max(np.sqrt(extent.prod() / len(xy)), extent.max() / _MOST_PIXELS)
    at = tuple(((xy - xy.min(axis=0)) / pixel).round().astype(int).T + 2)
    logs, (spots, sums) = np.log1p(counts), np.zeros((2, at[0].max() + 3, at[1].max() + 3))
    np.add.at(spots, at, 1)
    np.add.at(sums, at, logs)
    array = ndimage.binary_fill_holes(ndimage.binary_closing(spots > 0, np.ones((3, 3))))
    picture = ndimage.gaussian_filter(sums, _BLUR) / np.maximum(ndimage.gaussian_filter(spots, _BLUR), 1e-9)
    if np.ptp(picture[spots > 0]) < 1e-6:
        return none
    threshold = threshold_otsu(picture[spots > 0])
    outside = _outside(picture, array, threshold)
    # Where the two meet, the picture is blurred, and a spot's own counts decide.
    rim = ndimage.binary_dilation(outside) & ndimage.binary_dilation(array & ~outside)
    margin = np.where(rim[at], logs < threshold, outside[at])
    if not margin.any() or margin.all():
        return none
    fold = np.exp(np.median(logs[~margin]) - np.median(logs[margin]))
    return _SliceMargin(margin, float(fold), float(outside[array & ~ndimage.binary_erosion(array)].mean()))


def _outside(picture: np.ndarray, array: np.ndarray, threshold: float) -> np.ndarray:
    """Mark the pixels under the threshold that lie outside the tissue. `array` marks those that have spots."""
    from skimage.morphology import convex_hull_image
    from skimage.segmentation import watershed

    parts, _ = ndimage.label(array & (picture >= threshold))
    high = (parts > 0) & (np.bincount(parts.ravel())[parts] >= _SPECK * array.sum())
    if not high.any() or not (beyond := array & ~(hull := convex_hull_image(high))).any():
        return np.zeros_like(array)
    deep = ndimage.distance_transform_edt(hull) > _DEEP * np.sqrt(hull.sum())
    glass = np.median(picture[beyond])
    if np.median(picture[high]) - glass >= np.log(_EMPTY_FOLD):
        bare, _ = ndimage.label(array & ~high)
        deep &= ~np.isin(bare, bare[beyond])
    return np.asarray(watershed(picture, np.where(hull, 2 * deep, 1), mask=array & ~high) == 1)

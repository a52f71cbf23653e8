"""Where the spots and the slices' photographs are drawn: stacked, alone or side by side."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest.study.model._stacked import StackedData
from napari_mmtest.study.view._scene import CAMERAS, SlicePhoto, Vector
from napari_mmtest.study.view._view import View

_TILE_GAP = 1.14
_SPREAD_GAP = 1.15  # in slice widths: at this, the oblique view shows the slices clear of one another
#: Slices overlap like fanned cards where the stack would be deeper than both so many slice widths and so many spots.
#: Each would else be tiny; but coarse slices, which do not read as sheets, would merge.
_DEEPEST_IN_WIDTHS, _DEEPEST_IN_SPOTS = 4.8, 200
_IMAGE_MARGIN = 0.06


@dataclass(frozen=True, eq=False)
class SliceArrangement:
    positions: np.ndarray
    shown: np.ndarray  #: the spots of the slices on view, with those left out only if the view asks for them
    bounds: tuple[np.ndarray, np.ndarray]  #: the least and greatest x, y and z of all included spots
    flat: bool
    photos: tuple[SlicePhoto, ...]
    captions: tuple[tuple[str, Vector], ...]
    tags: tuple[tuple[str, Vector], ...]


def arrangement_of(stacked: StackedData, view: View) -> SliceArrangement:
    """Arrange the spots. While the arrangement stays the same, so does the object returned."""
    slices = view.single if view.layout == "single" else view.slice_range
    key = view.layout, slices, view.across, view.z_stretch, view.spread, view.y_up, view.left_out
    known, arrangement = stacked.cache.get("arrangement") or (None, None)
    if arrangement is None or known != key:
        arrangement = _arrange(stacked, view)
        stacked.cache.put("arrangement", (key, arrangement))
    return arrangement


def displayed(stacked: StackedData, view: View, points: np.ndarray) -> np.ndarray:
    """Take points from the data's unit to the stacked view."""
    return (points * stacked.source.scale * np.array([1, -1 if view.y_up else 1, view.z_stretch])).astype(np.float32)


def slice_sizes(stacked: StackedData) -> np.ndarray:
    """Return each included slice's extent in x, y and z, in the data's unit. A spot counts with its width."""
    slices = pd.DataFrame(stacked.positions[stacked.rows]).groupby(stacked.places[stacked.rows])
    return (slices.max() - slices.min()).to_numpy() + np.array([1, 1, 0]) * stacked.source.spacing


def _arrange(stacked: StackedData, view: View) -> SliceArrangement:
    slices = stacked.stack.included
    first, last = (view.single,) * 2 if view.layout == "single" else view.slice_range or (0, len(slices) - 1)
    shown = (stacked.places >= first) & (stacked.places <= last) & (stacked.included | view.left_out)
    positions = displayed(stacked, view, stacked.positions)
    flat = view.layout != "stack" or bool(stacked.is_plane)
    tags = []
    if flat:
        positions[:, 2] = 0
    elif view.spread and len(slices) > 1:
        width = np.median(slice_sizes(stacked)[:, 0])
        deepest = max(_DEEPEST_IN_WIDTHS * width, _DEEPEST_IN_SPOTS * stacked.source.spacing)
        gap = min(_SPREAD_GAP * width, deepest / (len(slices) - 1)) * stacked.source.scale
        within = stacked.positions[:, 2] - np.array([piece.z for piece in slices])[stacked.places]
        positions[:, 2] = stacked.places * gap + within * stacked.source.scale
        for place in np.unique(stacked.places[shown]):
            points = positions[shown & (stacked.places == place)]
            x, y, z = map(float, points[np.argmax(points @ CAMERAS["oblique"].basis()[1])])
            tags.append((slices[place].name, (x, y, z)))
    captions = []
    if view.layout == "side_by_side":
        members = [np.flatnonzero(stacked.places == place) for place in range(first, last + 1)]
        framed = [positions[rows[shown[rows]] if shown[rows].any() else rows] for rows in members]
        boxes = np.array([(points.min(axis=0), points.max(axis=0)) for points in framed])
        spacing = stacked.source.spacing * stacked.source.scale
        tile = ((boxes[:, 1] - boxes[:, 0]).max(axis=0) + spacing) * _TILE_GAP * np.array([1, 1.08, 1])
        across = int(np.clip(view.across or np.round(np.sqrt(len(members) * 1.2 * tile[1] / tile[0])), 1, len(members)))
        for i, (rows, box) in enumerate(zip(members, boxes, strict=True)):
            centre = np.array([i % across * tile[0], i // across * tile[1], 0])
            positions[rows] += (centre - box.mean(axis=0)).astype(np.float32)
            top = centre[1] - (box[1, 1] - box[0, 1]) / 2 - spacing
            captions.append((slices[first + i].name, (float(centre[0]), float(top), 0.0)))
    photos = (_photo(stacked, positions, shown, place) for place in range(first, last + 1))
    included = positions[stacked.rows]
    bounds = included.min(axis=0).astype(float), included.max(axis=0).astype(float)
    return SliceArrangement(
        positions, shown, bounds, flat, tuple(photo for photo in photos if photo), tuple(captions), tuple(tags)
    )


def _photo(stacked: StackedData, positions: np.ndarray, shown: np.ndarray, place: int) -> SlicePhoto | None:
    """Crop a slice's photograph to its spots and fit it to wherever those spots have been moved."""
    name = stacked.stack.included[place].name
    if name not in stacked.source.images:
        return None
    image, pixels_per_unit = stacked.source.images[name]
    rows = np.flatnonzero(stacked.places == place)
    pixels = np.asarray(stacked.source.adata.obsm[keys.SPATIAL])[rows, :2] * pixels_per_unit - 0.5
    framed = pixels[shown[rows]] if shown[rows].any() else pixels
    margin = _IMAGE_MARGIN * np.ptp(framed, axis=0).max() + 1
    low = np.maximum(framed.min(axis=0) - margin, 0).astype(int)
    high = np.minimum(framed.max(axis=0) + margin + 1, image.shape[1::-1]).astype(int)
    design = np.column_stack([pixels - low, np.ones(len(rows))])
    affine, _, rank, _ = np.linalg.lstsq(design, positions[rows, :2].astype(np.float64), rcond=1e-9)
    if rank < 3 or (high <= low).any():
        return None
    return SlicePhoto(name, image[low[1] : high[1], low[0] : high[0]], affine.T, float(np.median(positions[rows, 2])))

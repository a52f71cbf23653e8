"""Where the spots and the slices' photographs are drawn: stacked, alone or side by side."""

from dataclasses import dataclass

import numpy as np

from napari_mmtest._core import keys
from napari_mmtest.study.model._stacked import StackedData
from napari_mmtest.study.view._scene import SlicePhoto, Vector
from napari_mmtest.study.view._view import View

_TILE_GAP = 1.14
_IMAGE_MARGIN = 0.06
_GUESSED_DEPTH = 0.55


@dataclass(frozen=True, eq=False)
class SliceArrangement:
    positions: np.ndarray
    shown: np.ndarray
    flat: bool
    photos: tuple[SlicePhoto, ...]
    captions: tuple[tuple[str, Vector], ...]


def arrangement_of(stacked: StackedData, view: View) -> SliceArrangement:
    """Arrange the spots. While the arrangement stays the same, so does the object returned."""
    key = (view.layout, view.single if view.layout == "single" else view.slice_range, view.z_stretch, view.y_up)
    known, layout = stacked.memo.get("layout", (None, None))
    if known != key:
        layout = _arrange(stacked, view)
        stacked.memo["layout"] = key, layout
    return layout


def displayed(stacked: StackedData, view: View, points: np.ndarray) -> np.ndarray:
    """Take points from the data's unit to the stacked view."""
    return (points * stacked.source.scale * np.array([1, -1 if view.y_up else 1, view.z_stretch])).astype(np.float32)


def cut_away(stacked: StackedData, share: float) -> np.ndarray:
    """Mark the wedge, facing the oblique view, whose removal shows the inside."""
    x, _, z = stacked.positions.T
    (left, _, front), (right, _, back) = stacked.bounds
    return (x > (left + right) / 2) & (z <= front + share * (back - front))


def opening_stretch(stacked: StackedData) -> float:
    """Where z is only a guess, spread the slices so that they can be told apart; else keep true proportions."""
    extent = np.ptp(stacked.positions, axis=0)
    if stacked.stack.depth_from != "guess" or extent[2] == 0:
        return 1.0
    return float(max(1, round(_GUESSED_DEPTH * extent[:2].max() / extent[2])))


def _arrange(stacked: StackedData, view: View) -> SliceArrangement:
    slices = stacked.stack.included
    first, last = (view.single,) * 2 if view.layout == "single" else view.slice_range or (0, len(slices) - 1)
    shown = (stacked.places >= first) & (stacked.places <= last)
    positions = displayed(stacked, view, stacked.positions)
    flat = view.layout != "stack" or bool(stacked.is_plane)
    if flat:
        positions[:, 2] = 0
    captions = []
    if view.layout == "side_by_side":
        members = [np.flatnonzero(stacked.places == place) for place in range(first, last + 1)]
        boxes = np.array([(positions[rows].min(axis=0), positions[rows].max(axis=0)) for rows in members])
        spacing = stacked.source.spacing * stacked.source.scale
        tile = ((boxes[:, 1] - boxes[:, 0]).max(axis=0) + spacing) * _TILE_GAP * np.array([1, 1.08, 1])
        across = int(np.clip(np.round(np.sqrt(len(members) * 1.2 * tile[1] / tile[0])), 1, len(members)))
        for i, (rows, box) in enumerate(zip(members, boxes, strict=True)):
            centre = np.array([i % across * tile[0], i // across * tile[1], 0])
            positions[rows] += (centre - box.mean(axis=0)).astype(np.float32)
            top = centre[1] - (box[1, 1] - box[0, 1]) / 2 - spacing
            captions.append((slices[first + i].name, (float(centre[0]), float(top), 0.0)))
    photos = (_photo(stacked, positions, place) for place in range(first, last + 1))
    return SliceArrangement(positions, shown, flat, tuple(photo for photo in photos if photo), tuple(captions))


def _photo(stacked: StackedData, positions: np.ndarray, place: int) -> SlicePhoto | None:
    """Crop a slice's photograph to its spots and fit it to wherever those spots have been moved."""
    name = stacked.stack.included[place].name
    if name not in stacked.source.images:
        return None
    image, pixels_per_unit = stacked.source.images[name]
    rows = np.flatnonzero(stacked.places == place)
    pixels = np.asarray(stacked.source.adata.obsm[keys.SPATIAL])[rows, :2] * pixels_per_unit - 0.5
    margin = _IMAGE_MARGIN * np.ptp(pixels, axis=0).max() + 1
    low = np.maximum(pixels.min(axis=0) - margin, 0).astype(int)
    high = np.minimum(pixels.max(axis=0) + margin + 1, image.shape[1::-1]).astype(int)
    design = np.column_stack([pixels - low, np.ones(len(rows))])
    affine, _, rank, _ = np.linalg.lstsq(design, positions[rows, :2].astype(np.float64), rcond=1e-9)
    if rank < 3 or (high <= low).any():
        return None
    return SlicePhoto(name, image[low[1] : high[1], low[0] : high[0]], affine.T, float(np.median(positions[rows, 2])))

"""Where the spots and the slices' photographs are drawn: stacked, alone or side by side."""

from dataclasses import dataclass

import numpy as np

from napari_mmtest import _keys
from napari_mmtest.study._scene import Plane, Vector
from napari_mmtest.study._specimen import Specimen
from napari_mmtest.study._view import View

_TILE_GAP = 1.14
_IMAGE_MARGIN = 0.06
_GUESSED_DEPTH = 0.55


@dataclass(frozen=True, eq=False)
class Layout:
    positions: np.ndarray
    shown: np.ndarray
    flat: bool
    planes: tuple[Plane, ...]
    captions: tuple[tuple[str, Vector], ...]


def layout_of(specimen: Specimen, view: View) -> Layout:
    """Arrange the spots. While the arrangement stays the same, so does the object returned."""
    key = (view.layout, view.single if view.layout == "single" else view.slice_range, view.z_stretch, view.y_up)
    known, layout = specimen.memo.get("layout", (None, None))
    if known != key:
        layout = _arrange(specimen, view)
        specimen.memo["layout"] = key, layout
    return layout


def displayed(specimen: Specimen, view: View, points: np.ndarray) -> np.ndarray:
    """Take points from the data's unit to the stacked view."""
    return (points * specimen.source.scale * np.array([1, -1 if view.y_up else 1, view.z_stretch])).astype(np.float32)


def cut_away(specimen: Specimen, share: float) -> np.ndarray:
    """Mark the wedge, facing the oblique view, whose removal shows the inside."""
    x, _, z = specimen.positions.T
    (left, _, front), (right, _, back) = specimen.bounds
    return (x > (left + right) / 2) & (z <= front + share * (back - front))


def opening_stretch(specimen: Specimen) -> float:
    """Where z is only a guess, spread the slices so that they can be told apart; else keep true proportions."""
    extent = np.ptp(specimen.positions, axis=0)
    if specimen.stack.depth_from != "guess" or extent[2] == 0:
        return 1.0
    return float(max(1, round(_GUESSED_DEPTH * extent[:2].max() / extent[2])))


def _arrange(specimen: Specimen, view: View) -> Layout:
    slices = specimen.stack.included
    first, last = (view.single,) * 2 if view.layout == "single" else view.slice_range or (0, len(slices) - 1)
    shown = (specimen.places >= first) & (specimen.places <= last)
    positions = displayed(specimen, view, specimen.positions)
    flat = view.layout != "stack" or bool(specimen.is_plane)
    if flat:
        positions[:, 2] = 0
    captions = []
    if view.layout == "side_by_side":
        members = [np.flatnonzero(specimen.places == place) for place in range(first, last + 1)]
        boxes = np.array([(positions[rows].min(axis=0), positions[rows].max(axis=0)) for rows in members])
        spacing = specimen.source.spacing * specimen.source.scale
        tile = ((boxes[:, 1] - boxes[:, 0]).max(axis=0) + spacing) * _TILE_GAP * np.array([1, 1.08, 1])
        across = int(np.clip(np.round(np.sqrt(len(members) * 1.2 * tile[1] / tile[0])), 1, len(members)))
        for i, (rows, box) in enumerate(zip(members, boxes, strict=True)):
            centre = np.array([i % across * tile[0], i // across * tile[1], 0])
            positions[rows] += (centre - box.mean(axis=0)).astype(np.float32)
            top = centre[1] - (box[1, 1] - box[0, 1]) / 2 - spacing
            captions.append((slices[first + i].name, (float(centre[0]), float(top), 0.0)))
    planes = (_plane(specimen, positions, place) for place in range(first, last + 1))
    return Layout(positions, shown, flat, tuple(plane for plane in planes if plane), tuple(captions))


def _plane(specimen: Specimen, positions: np.ndarray, place: int) -> Plane | None:
    """Crop a slice's photograph to its spots and fit it to wherever those spots have been moved."""
    name = specimen.stack.included[place].name
    if name not in specimen.source.images:
        return None
    image, pixels_per_unit = specimen.source.images[name]
    rows = np.flatnonzero(specimen.places == place)
    pixels = np.asarray(specimen.source.adata.obsm[_keys.SPATIAL])[rows, :2] * pixels_per_unit - 0.5
    margin = _IMAGE_MARGIN * np.ptp(pixels, axis=0).max() + 1
    low = np.maximum(pixels.min(axis=0) - margin, 0).astype(int)
    high = np.minimum(pixels.max(axis=0) + margin + 1, image.shape[1::-1]).astype(int)
    design = np.column_stack([pixels - low, np.ones(len(rows))])
    affine, _, rank, _ = np.linalg.lstsq(design, positions[rows, :2].astype(np.float64), rcond=1e-9)
    if rank < 3 or (high <= low).any():
        return None
    return Plane(name, image[low[1] : high[1], low[0] : high[0]], affine.T, float(np.median(positions[rows, 2])))

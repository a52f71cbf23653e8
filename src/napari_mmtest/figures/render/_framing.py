"""Which part of the scene a picture shows. Boxes are in scene units, along the camera's right and down."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_mmtest.figures._page import FigurePanel
from napari_mmtest.study import CAMERAS, Camera, Scene, SlicePhoto

_ZOOMED_SHAPE = 4 / 3
_TAG_ROOM = 0.035  # of the width, under spread slices, for their names


@dataclass(frozen=True)
class ViewBox:
    x: float  #: of the middle
    y: float
    width: float
    height: float

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray) -> "ViewBox":
        return cls(*map(float, (low + high) / 2), *map(float, high - low))

    @property
    def low(self) -> np.ndarray:
        return np.array([self.x - self.width / 2, self.y - self.height / 2])

    @property
    def high(self) -> np.ndarray:
        return np.array([self.x + self.width / 2, self.y + self.height / 2])


def facing(panel: FigurePanel) -> Camera:
    """Return the panel's camera, turned to the front if the scene is flat."""
    camera, front = panel.camera, CAMERAS["front"]
    return Camera(front.forward, front.up, camera.centre, camera.span) if panel.scene.flat else camera


def corners(photo: SlicePhoto) -> np.ndarray:
    bottom, right = np.array(photo.image.shape[:2]) - 0.5
    xy = np.array([[-0.5, -0.5, 1], [right, -0.5, 1], [-0.5, bottom, 1], [right, bottom, 1]]) @ photo.affine.T
    return np.column_stack([xy, np.full(4, photo.z)])


def outline(scene: Scene) -> np.ndarray:
    """Return points that span all that is drawn, or all spots if nothing is."""
    parts = [scene.positions[scene.solid | scene.ghost], *(mesh.vertices for mesh in scene.surfaces)]
    points = np.concatenate(parts + [corners(photo) for photo in scene.photos])
    return points if len(points) else scene.positions


def margin_of(scene: Scene, spot_scale: float) -> float:
    """Return the room that keeps the outermost spots whole."""
    return 0.6 * scene.diameter * max(scene.ghost_scale, spot_scale)


def box_of(panel: FigurePanel, spot_scale: float = 1.0) -> ViewBox:
    """Frame what is drawn, or as much of it as a zoomed camera sees."""
    scene, camera = panel.scene, facing(panel)
    across = camera.basis()[:2]
    points = across @ outline(scene).T
    if scene.captions:
        points = np.hstack([points, across @ np.array([point for _, point in scene.captions]).T])
    margin = margin_of(scene, spot_scale)
    low, high = points.min(axis=1) - margin, points.max(axis=1) + margin
    if scene.tags:
        high[1] += _TAG_ROOM * (high - low)[0]
    if camera.span is None:
        return ViewBox.between(low, high)
    middle = (low + high) / 2 if camera.centre is None else across @ np.array(camera.centre)
    # A long tissue that the window shows whole must not lose its ends to a page of another shape.
    shape = (high - low)[0] / (high - low)[1]
    reach = camera.span / 2 * np.array([max(_ZOOMED_SHAPE, shape), max(1, 1 / shape)])
    inner_low, inner_high = np.maximum(low, middle - reach), np.minimum(high, middle + reach)
    if (inner_high <= inner_low).any():
        return ViewBox.between(middle - reach, middle + reach)
    return ViewBox.between(inner_low, inner_high)


def share_camera(panels: Sequence[FigurePanel]) -> bool:
    """Tell whether one scale bar and one orientation mark hold for all panels."""
    return len({(facing(panel), panel.scene.unit, panel.scene.true_depth) for panel in panels}) == 1


def boxes_of(panels: Sequence[FigurePanel], spot_scale: float) -> list[ViewBox]:
    """Frame panels. Under one camera they get one size, and one place unless they are slices lying far apart."""
    boxes = [box_of(panel, spot_scale) for panel in panels]
    if not share_camera(panels):
        return boxes
    whole = ViewBox.between(np.min([box.low for box in boxes], axis=0), np.max([box.high for box in boxes], axis=0))
    width, height = max(box.width for box in boxes), max(box.height for box in boxes)
    if all(panel.scene.flat for panel in panels) and max(whole.width / width, whole.height / height) > 1.25:
        return [ViewBox(box.x, box.y, width, height) for box in boxes]
    return [whole] * len(boxes)

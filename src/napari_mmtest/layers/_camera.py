"""napari's camera in the scene's terms. napari orders its axes z, y, x."""

from typing import Any

import numpy as np

from napari_mmtest.study import CAMERAS, Camera, Scene

_MARGIN = 1.14
_FRAMING_SAMPLE = 200_000


class CameraAdapter:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer

    @property
    def _size(self) -> np.ndarray:
        """Width and height of the picture, or of one of several side by side."""
        return np.maximum(self._viewer.canvas.viewbox_size(self._viewer.layers)[::-1], 1).astype(float)

    @property
    def current(self) -> Camera:
        camera = self._viewer.scene.camera
        span = float(self._size.min() / camera.zoom)
        z, y, x = map(float, camera.center)
        if self._viewer.dims.ndisplay == 2:
            return Camera(CAMERAS["front"].forward, CAMERAS["front"].up, (x, y, 0.0), span)
        return Camera(_flipped(camera.view_direction), _flipped(camera.up_direction), (x, y, z), span)

    @property
    def zoom(self) -> float:
        """Pixels to a unit of the scene."""
        return float(self._viewer.scene.camera.zoom)

    def look(self, camera: Camera, scene: Scene, at: np.ndarray | None = None) -> None:
        """Take this view. Without a centre of its own it frames the spots marked `at`, or all that are shown."""
        if scene.flat:
            camera = Camera(CAMERAS["front"].forward, CAMERAS["front"].up, camera.centre, camera.span)
        napari_camera = self._viewer.scene.camera
        # With z running away from the viewer, x, y, z is right-handed: the tissue is not seen in a mirror.
        napari_camera.orientation = ("away", "down", "right")
        napari_camera.perspective = 0
        basis = camera.basis()
        if not scene.flat:
            napari_camera.set_view_direction(_flipped(basis[2]), _flipped(-basis[1]))
        if camera.centre is not None and camera.span is not None:
            centre, zoom = np.array(camera.centre), self._size.min() / camera.span
        else:
            marked = scene.solid | scene.ghost if at is None else at
            points = scene.positions[marked] if marked.any() else scene.positions
            points = points[:: max(1, len(points) // _FRAMING_SAMPLE)]
            if at is None and scene.captions:
                points = np.vstack([points, [place for _, place in scene.captions]])
            if at is None and scene.section is not None:
                points = np.vstack([points, scene.section.outline])
            seen = points @ basis.T
            low, high = seen.min(axis=0), seen.max(axis=0)
            centre = (low + high) / 2 @ basis
            zoom = (self._size / ((high - low)[:2] + 3 * scene.diameter)).min() / _MARGIN
        napari_camera.center = _flipped(centre)
        napari_camera.zoom = float(zoom)

    def project(self, positions: np.ndarray) -> np.ndarray:
        """Return each position's pixel on the canvas (across, down) and its depth."""
        camera = self.current
        seen = (positions - np.array(camera.centre, np.float32)) @ camera.basis().T.astype(np.float32)
        seen[:, :2] = seen[:, :2] * self.zoom + self._size / 2
        return seen

    def pick(
        self, scene: Scene, among: np.ndarray, diameter: float, x: float, y: float, within: float = 4
    ) -> int | None:
        """Return the foremost of the spots `among` under a pixel, or else the nearest `within` so many pixels."""
        if not len(among):
            return None
        seen = self.project(scene.positions[among])
        distance = np.hypot(seen[:, 0] - x, seen[:, 1] - y)
        radius = diameter * self.zoom / 2
        under = np.flatnonzero(distance <= radius)
        if len(under) and not scene.flat:
            return int(among[under[seen[under, 2].argmin()]])
        return int(among[distance.argmin()]) if distance.min() <= radius + within else None


def _flipped(vector: Any) -> tuple[float, float, float]:
    return float(vector[2]), float(vector[1]), float(vector[0])

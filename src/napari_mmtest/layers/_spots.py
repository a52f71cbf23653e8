"""Points layers, kept in step with a scene by the cheapest change that napari allows."""

from functools import lru_cache
from typing import Any

import numpy as np
from napari.layers import Points

from napari_mmtest.layers.napari_internals import recolor_points
from napari_mmtest.study import GHOST_COLOR, Scene, rgba

MOST_DRAWN = 100_000
_MOST_GHOSTS = 25_000
_RIM = 0.62  # a darker rim parts each spot from those behind it, and leaves its face the legend's colour
_RIM_WIDTH = 0.09


def units_of(scene: Scene) -> tuple[str, ...]:
    return ({"µm": "um", "mm": "mm", "px": "pixel"}.get(scene.unit or "", "dimensionless"),) * 3


def layer_data(scene: Scene) -> tuple[np.ndarray, dict[str, Any], str]:
    """Describe the spots as napari's readers do, for callers without a window."""
    look = {"face_color": scene.colors / 255, "size": scene.diameter, "border_width": 0, "antialiasing": 0}
    return scene.positions[:, ::-1], look | {"name": scene.title, "units": units_of(scene)}, "points"


@lru_cache(maxsize=2)
def _drawing_order(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)


def even_subset(marked: np.ndarray, most: int) -> np.ndarray:
    """Return the marked spots, or `most` of them spread evenly and the same each time."""
    if np.count_nonzero(marked) <= most:
        return np.flatnonzero(marked)
    order = _drawing_order(len(marked))
    return np.sort(order[marked[order]][:most])


def _held_rows(marked: np.ndarray, most: int, hurried: bool) -> np.ndarray:
    """Return the spots for a layer to hold. Giving it others is slow, so in a hurry they do not depend on `marked`."""
    return even_subset(np.ones_like(marked) if hurried or len(marked) <= most else marked, most)


def _points(name: str, scene: Scene, rows: np.ndarray, **look: Any) -> Points:
    # napari ignores `shown` in 3D, so spots are hidden by a size of 0, which needs a lower limit of 0.
    return Points(
        scene.positions[rows, ::-1],
        ndim=3,
        name=name,
        antialiasing=0,
        canvas_size_limits=(0, 10_000),
        units=units_of(scene),
        axis_labels=("z", "y", "x"),
        **look,
    )


class SpotsLayer:
    """The solid spots. Up to `most`, the layer holds every spot in the data's order; beyond, an even subset.

    With `specks`, ghost spots are drawn as tiny dots in this same layer, as one cell of napari's grid needs.
    """

    def __init__(self, name: str, scene: Scene, most: int = MOST_DRAWN, specks: bool = False) -> None:
        self._most, self._specks = most, specks
        self._positions = scene.positions
        self.rows = self._rows_of(scene, False)
        sizes, colors = self._look(scene)
        self.layer = _points(
            name,
            scene,
            self.rows,
            size=sizes,
            face_color=colors,
            border_color=_rims(scene, colors),
            border_width=_RIM_WIDTH,
            blending="translucent",
        )

    def update(self, scene: Scene, hurried: bool = False) -> None:
        layer, rows = self.layer, self._rows_of(scene, hurried)
        moved = scene.positions is not self._positions or not np.array_equal(rows, self.rows)
        self._positions, self.rows = scene.positions, rows
        sizes, colors = self._look(scene)
        if moved or len(layer.data) != len(rows):
            layer.data = scene.positions[rows, ::-1]
        if not len(rows):
            return
        recolor_points(layer, colors, _rims(scene, colors))
        if np.array_equal(layer.size, sizes):
            layer.events.face_color()
        else:
            layer.size = sizes

    @property
    def drawn_diameter(self) -> float:
        """Half of the rim lies outside the spot."""
        return self.diameter * (1 + _RIM_WIDTH)

    def _rows_of(self, scene: Scene, hurried: bool) -> np.ndarray:
        return _held_rows(scene.solid | scene.ghost if self._specks else scene.solid, self._most, hurried)

    def _look(self, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
        solid = scene.solid[self.rows]
        self.drawn = self.rows[solid]
        self.diameter = scene.diameter * float(np.sqrt(max(1, np.count_nonzero(scene.solid) / max(1, len(self.drawn)))))
        sizes, colors = solid * self.diameter, scene.colors[self.rows]
        if self._specks:
            ghost = scene.ghost[self.rows]
            sizes[ghost], colors[ghost] = 0.22 * self.diameter, rgba(GHOST_COLOR)
        return sizes, colors.astype(np.float32) / 255


def _rims(scene: Scene, colors: np.ndarray) -> np.ndarray:
    return colors * np.array([_RIM, _RIM, _RIM, 1], np.float32) if scene.rims else colors


class GhostLayer:
    """The faint rest of the tissue. napari does not sort by depth, so it lies in a layer below, without depth."""

    def __init__(self, scene: Scene) -> None:
        self._held: tuple[np.ndarray, np.ndarray] | None = None
        self.layer = _points(
            "Rest of the tissue",
            scene,
            np.empty(0, int),
            face_color=GHOST_COLOR,
            border_width=0,
            blending="translucent_no_depth",
        )
        self.update(scene)

    def update(self, scene: Scene, hurried: bool = False) -> None:
        rows = _held_rows(scene.ghost, _MOST_GHOSTS, hurried)
        if self._held is None or self._held[0] is not scene.positions or not np.array_equal(self._held[1], rows):
            self._held = scene.positions, rows
            self.layer.data = scene.positions[rows, ::-1]
        drawn = scene.ghost[rows]
        points = scene.positions[rows[drawn]]
        diameter = scene.diameter * scene.ghost_scale * np.sqrt(np.count_nonzero(scene.ghost) / max(1, len(points)))
        if not np.array_equal(self.layer.size, drawn * diameter):
            self.layer.size = drawn * diameter
        if not len(points):
            return
        # However many spots lie behind one another, together they stay faint.
        width, height = np.sort(np.ptp(points, axis=0))[1:] + diameter
        behind = max(1.0, len(points) * diameter**2 / (width * height))
        if (opacity := float(1 - 0.74 ** (1 / behind))) != self.layer.opacity:
            self.layer.opacity = opacity


class CaptionsLayer:
    """The slices' names, where they lie side by side."""

    def __init__(self, scene: Scene) -> None:
        self._captions: Any = None
        self.layer = _points("Slice names", scene, np.empty(0, int), size=0, blending="translucent_no_depth")
        self.update(scene)

    def update(self, scene: Scene, hurried: bool = False) -> None:
        if scene.captions is not self._captions:
            self._captions = scene.captions
            self.layer.text = None
            self.layer.data = np.array([place[::-1] for _, place in scene.captions])
            self.layer.size = 0
            names = [name for name, _ in scene.captions]
            lift = (0, -0.02 * float(np.ptp(scene.positions, axis=0).max()), 0)  # the longer side sets the zoom
            self.layer.text = {"string": names, "size": 8, "color": GHOST_COLOR, "translation": lift}

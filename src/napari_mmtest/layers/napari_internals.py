"""All that leans on how napari is built inside, where it offers no public route.

tests/widgets/test_napari_internals.py checks each assumption, so that an upgrade of napari fails there and says why.
"""

import inspect
import traceback
from typing import Any

import numpy as np
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

_LAYER_DOCKS = ("layer controls", "layer list")


def unwrap(viewer: Any) -> Any:
    """Return the viewer behind the proxy that napari hands to plugins, which slows every access."""
    return getattr(viewer, "__wrapped__", viewer)


def main_window(viewer: Any) -> QMainWindow:
    return viewer.window.main_menu.parentWidget()


def layer_docks(viewer: Any) -> list[QDockWidget]:
    """Return napari's layer controls and layer list."""
    return [dock for name in _LAYER_DOCKS if (dock := main_window(viewer).findChild(QDockWidget, name))]


def canvas_holder(viewer: Any) -> QWidget:
    """Return the widget around the canvas. Widgets can be put in its margins, which napari leaves at 0."""
    return main_window(viewer).centralWidget()


def canvas_widget(viewer: Any) -> QWidget:
    """Return the widget that shows the layers and gets the mouse."""
    return next(child for child in canvas_holder(viewer).findChildren(QWidget) if child.inherits("QOpenGLWidget"))


def is_inside_open(viewer: Any) -> bool:
    """Whether `Viewer.open` is running. It turns the event loop between paths, and has no signal for its end."""
    code = inspect.unwrap(type(unwrap(viewer)).open).__code__
    return any(frame.f_code is code for frame, _ in traceback.walk_stack(inspect.currentframe()))


def recolor_points(layer: Any, faces: np.ndarray, borders: np.ndarray) -> None:
    """Write into a Points layer's own arrays, and leave the drawing to its next event.

    The setters would each check the colours and send them to the graphics card.
    """
    layer.face_color[:] = faces
    layer.border_color[:] = borders


def replace_mesh(layer: Any, vertices: np.ndarray, faces: np.ndarray, colors: np.ndarray) -> None:
    """Give a Surface layer a new mesh in one step. Its setters redraw each time, with colours that no longer fit."""
    layer._vertex_colors = colors
    layer.data = vertices, faces

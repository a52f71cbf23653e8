"""Each thing that layers/napari_internals.py assumes. If one fails after an upgrade of napari, repair it there."""

import numpy as np
from napari.layers import Points, Surface
from napari.utils._proxies import PublicOnlyProxy
from qtpy.QtWidgets import QMainWindow

from napari_mmtest.layers import napari_internals


def test_the_window_is_built_as_assumed(make_napari_viewer):
    viewer = make_napari_viewer(show=True)
    assert napari_internals.unwrap(PublicOnlyProxy(viewer)) is viewer, "the proxy hides its viewer in another way"
    window = napari_internals.main_window(viewer)
    assert isinstance(window, QMainWindow), "the menu bar does not belong to the main window"
    assert len(napari_internals.layer_docks(viewer)) == 2, "the layer docks have other names"
    holder, canvas = napari_internals.canvas_holder(viewer), napari_internals.canvas_widget(viewer)
    assert canvas is viewer.window._qt_viewer.canvas.native, "the canvas is not the first OpenGL widget"
    assert holder.contentsMargins().isNull(), "napari uses the margins in which the view bar and legend lie"


def test_a_reader_can_tell_that_open_is_running(make_napari_viewer, tmp_path):
    viewer, seen = make_napari_viewer(), []
    np.save(tmp_path / "a.npy", np.eye(3))
    viewer.layers.events.inserted.connect(lambda _: seen.append(napari_internals.is_inside_open(viewer)))
    viewer.open(tmp_path / "a.npy", plugin="napari")
    viewer.add_points()
    assert seen == [True, False], "Viewer.open is wrapped in a way that hides it from the call stack"


def test_layers_hand_out_their_own_arrays():
    points = Points(np.eye(3))
    napari_internals.recolor_points(points, np.full((3, 4), 0.25), np.full((3, 4), 0.5))
    assert (points.face_color == 0.25).all() and (points.border_color == 0.5).all(), "Points copies its colours"
    surface = Surface((np.eye(4, 3), np.array([[0, 1, 2], [1, 2, 3]])))
    napari_internals.replace_mesh(surface, np.eye(3), np.array([[0, 1, 2]]), np.full((3, 4), 0.5))
    assert np.array_equal(surface.vertex_colors, np.full((3, 4), 0.5)), "Surface keeps its colours under another name"

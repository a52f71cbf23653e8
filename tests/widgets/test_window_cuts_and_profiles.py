"""Cuts, smoothed genes, level surfaces and profiles, worked with the mouse and checked by the pixels on screen."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from driving import count_color, pixels_of
from qtpy.QtWidgets import QFileDialog
from studies import analysed

from napari_mmtest._core.palette import category_colors
from napari_mmtest.study import CAMERAS, analysis
from napari_mmtest.study.scene import MARKED_COLOR, expression_profile


@pytest.fixture
def brain(window):
    window.show(analysed())
    return window


def lit(window):
    """Mark the canvas's pixels that show tissue, above the scale bar."""
    return window.canvas_pixels()[:-60].max(axis=2) > 20


def right_edge(window):
    return np.flatnonzero(lit(window).any(axis=0)).max()


def test_the_plane_is_moved_and_tilted_with_the_mouse_and_seen_face_on(brain):
    bar, overlay, canvas, display = brain.frame.bar, brain.frame.overlay, brain.frame.canvas, brain.session.display
    brain.click(bar.cut)
    brain.click(bar.cameras["front"])
    _, middle, knob = overlay.handles()
    radius, camera = brain.scene.diameter * display.layers.camera.zoom / 2, display.camera
    assert right_edge(brain) == pytest.approx(middle[0], abs=radius + 3)
    assert count_color(pixels_of(overlay), "#3584e4", 20) > 100

    brain.drag(canvas, [middle, middle - (30, 0), middle - (70, 0)])
    assert right_edge(brain) == pytest.approx(middle[0] - 70, abs=radius + 3)
    _, middle, knob = overlay.handles()
    brain.drag(canvas, [knob, knob - (0, 30), middle - (-60, 60)])
    rows, columns = np.nonzero(lit(brain))
    middle = overlay.handles()[1]
    beyond = ((columns - middle[0]) - (rows - middle[1])) / np.sqrt(2)
    assert beyond.max() == pytest.approx(radius, abs=5)
    assert display.camera == camera and not brain.state.view.focus

    side = lit(brain).sum()
    bar.cut_bar.shape.value = "slab"
    brain.settle()
    assert lit(brain).sum() < 0.7 * side
    brain.click(bar.cut_bar.across["x"])
    brain.click(bar.cut_bar.face_on)
    np.testing.assert_allclose(display.camera.basis(), CAMERAS["side"].basis(), atol=1e-5)
    slab = lit(brain)
    brain.session.study.save_view("Sagittal", display.camera)
    brain.click(bar.cut)
    assert brain.scene.solid.all() and not overlay.isVisible() and not bar.cut_bar.isVisible()
    display.restore(brain.state.saved_views[0])
    brain.settle()
    assert (lit(brain) != slab).mean() < 0.002


@pytest.mark.slow
def test_a_smoothed_genes_surface_follows_its_level_and_the_plane(brain):
    study, layers = brain.session.study, brain.session.display.layers

    def surface_pixels():
        brain.settle()
        layers.layer("spots").visible = False
        return lit(brain).sum()

    study.show(brain.state.view.by_gene(brain.state.selected_genes[0]))
    plain, legend = brain.canvas_pixels(), pixels_of(brain.frame.legend).copy()
    study.set_view(smooth=True)
    brain.settle()
    assert (brain.canvas_pixels() != plain).any(axis=2).mean() > 0.05
    assert "averaged over neighbours" in brain.scene.legend.label and (pixels_of(brain.frame.legend) != legend).any()
    study.set_view(level=0.3, ghost=False)
    low, layer = surface_pixels(), layers.layer("surfaces")
    study.set_view(level=0.8)
    high = surface_pixels()
    brain.click(brain.frame.bar.cut)
    assert 0 < surface_pixels() < 0.9 * high < 0.9 * low and layers.layer("surfaces") is layer
    brain.viewer.layers.remove(layer)
    brain.settle()
    assert brain.state.view.level is None


@pytest.mark.slow
def test_a_drawn_line_gives_a_profile_with_its_numbers(brain, monkeypatch, tmp_path):
    bar, display = brain.frame.bar, brain.session.display
    brain.click(bar.layouts["single"])
    bar.slice.value = 4
    brain.click(bar.profile)
    tab = brain.panel.plots.plots.pages["profile"]
    assert "Draw line" in tab.plot.reason and tab.draw.isChecked()
    brain.wait(lambda: not brain.panel.plots.is_waiting)
    spots = np.flatnonzero(brain.scene.solid)
    ends = spots[np.argsort(brain.scene.positions[spots, 0])[[0, -1]]]
    brain.drag(brain.frame.canvas, display.layers.camera.project(brain.scene.positions[ends])[:, :2])
    assert brain.state.view.profile.line == tuple(ends) and not tab.draw.isChecked()
    assert count_color(pixels_of(brain.frame.overlay), "#ffffff", 40) > 100
    assert all(count_color(pixels_of(tab.plot), color, 25) > 100 for color in category_colors(3))

    gene = brain.state.source.genes[brain.state.selected_genes[5]]
    brain.type(tab.genes, gene.lower())
    assert not count_color(pixels_of(tab.plot), category_colors(2)[1], 25)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "a.csv"), "CSV (*.csv)"))
    for along in ("line", "slices", "border"):
        before = pixels_of(tab.plot).copy()
        tab.along.value = along
        if along == "border":
            tab.border.value = 0
        brain.settle()
        assert tab.plot.drawing is not None and (pixels_of(tab.plot) != before).any() == (along != "line")
        brain.click(tab.numbers)
        saved = pd.read_csv(tmp_path / "a.csv")
        assert set(saved["gene"]) == {gene}
        np.testing.assert_allclose(saved["mean"], expression_profile(brain.state).table["mean"])


@pytest.mark.slow
def test_spots_that_a_threshold_would_remove_turn_red_and_25_domains_are_all_named(brain):
    state, display = brain.state, brain.session.display
    before = brain.canvas_pixels()
    display.mark_spots(state.stacked.places == 0)
    brain.settle()
    assert count_color(brain.canvas_pixels(), MARKED_COLOR) > 1000 and brain.state is state
    assert f"{(state.stacked.places == 0).sum()} spots that would be left out" in brain.frame.legend.remarks()[0][0]
    display.mark_spots(None)
    brain.settle()
    np.testing.assert_array_equal(brain.canvas_pixels(), before)

    many = replace(state, clustering=replace(state.clustering, method="kmeans", n_domains=25))
    brain.show(replace(many, domains=analysis.find_domains(many)))
    tab = brain.plots("markers")
    brain.wait(lambda: not brain.panel.plots.is_waiting)
    brain.settle()
    labels = tab.plot.drawing.figure.axes[0].texts
    rows = [label for label in labels if not label.get_rotation()]
    assert [label.get_text() for label in rows] == list(brain.state.domains.names)
    assert min(label.get_size() for label in labels) >= 7.5 and len(labels) >= 45
    assert len({round(label.get_window_extent().x1) for label in rows}) == 1
    assert tab.scrolling.verticalScrollBar().maximum() == 0

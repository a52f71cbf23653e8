"""Each view, checked by the pixels that it puts on screen."""

from dataclasses import replace

import numpy as np
import pytest
from driving import CTRL, LEFT, NO_KEY, count_color, pixels_of
from qtpy.QtCore import QEvent, QPoint, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication
from studies import AWKWARD_NAMES, analysed, opened, small_brain, viewed

from napari_mmtest.study import CAMERAS, color_table, curation, derived
from napari_mmtest.study.model._results import Embedding
from napari_mmtest.widgets.common._controls import dock_of
from napari_mmtest.widgets.domains._list import NAME, SHOW, SURFACE
from napari_mmtest.widgets.genes._model import GENE


@pytest.fixture
def brain(window):
    window.show(analysed())
    return window


def visible_colors(window):
    pixels, found = window.canvas_pixels(), window.state.domains
    return {k for k in found.live if count_color(pixels, found.colors[k]) > 5}


def share_at_their_place(window):
    """The share of sampled pixels that have the colour of the spot which the product says is there."""
    pixels, scene, layers = window.canvas_pixels(), window.scene, window.session.display.layers
    places = layers.camera.project(scene.positions[scene.solid][::7])
    hits = []
    for x, y in np.floor(places[:, :2]).astype(int):
        spot = layers.pick(x + 0.5, y + 0.5)
        centre = layers.camera.project(scene.positions[[spot]])[0, :2]
        if np.hypot(*(centre - (x + 0.5, y + 0.5))) < 1.5:
            hits.append(np.abs(pixels[y, x].astype(int) - scene.colors[spot, :3]).max() <= 2)
    assert len(hits) > 15
    return np.mean(hits)


def test_points_are_where_and_what_the_scene_says_from_every_side(brain):
    assert brain.viewer.dims.ndisplay == 3 and len(brain.viewer.layers) == 1
    assert brain.viewer.canvas.overlays.scale_bar.visible
    for name, button in brain.frame.bar.cameras.items():
        brain.click(button)
        np.testing.assert_allclose(brain.session.display.camera.basis(), CAMERAS[name].basis(), atol=1e-5)
        assert share_at_their_place(brain) > 0.9, name
    brain.session.study.set_view(spread=True)
    brain.click(brain.frame.bar.cameras["oblique"])
    assert [name for name, _ in brain.frame.overlay.names()] == [piece.name for piece in brain.state.stack.included]
    assert all(count_color(brain.canvas_pixels(), color) for color in brain.state.domains.colors[:4])
    features = brain.viewer.layers[0].features
    assert list(features["domain"]) == [brain.state.domains.names[k] for k in brain.state.domains.labels]


@pytest.mark.slow
def test_hiding_focus_and_the_ghost(brain):
    tab = brain.tab("Domains")
    whole = (brain.canvas_pixels().max(axis=2) > 0).sum()
    assert 0 in visible_colors(brain)
    brain.click_cell(tab.list.table, 0, SHOW)
    assert 0 not in visible_colors(brain) and "1" not in [label for _, label in brain.frame.legend.entry_boxes]
    brain.click(tab.show_all)

    inner = next(k for k, name in derived.suggested_names(brain.state).items() if name == "Thalamus")
    brain.click_cell(tab.list.table, inner, NAME)
    for camera in ("oblique", "top", "side"):
        brain.click(brain.frame.bar.cameras[camera])
        assert visible_colors(brain) == {inner}
    brain.click(brain.frame.bar.cameras["oblique"])
    assert (brain.canvas_pixels().max(axis=2) > 0).sum() > 0.9 * whole
    brain.click(tab.alone)
    small = (brain.canvas_pixels().max(axis=2) > 0).sum()
    assert small < 0.4 * whole
    brain.click(tab.centre)
    assert (brain.canvas_pixels().max(axis=2) > 0).sum() > 2 * small
    brain.click_cell(tab.list.table, 0, NAME, CTRL)
    assert brain.state.view.focus == {0, inner}


@pytest.mark.slow
def test_cutting_open_shows_inner_domains(brain):
    found = brain.state.domains
    thalamus = found.colors[
        np.bincount(found.labels[brain.state.source.adata.obs["true_domain"] == "Thalamus"]).argmax()
    ]
    before = count_color(brain.canvas_pixels(), thalamus)
    brain.click(brain.frame.bar.cut)
    assert count_color(brain.canvas_pixels(), thalamus) > 3 * before + 500
    brain.frame.bar.cut_bar.shape.value = "wedge"
    brain.settle()
    assert brain.scene.section is None and count_color(brain.canvas_pixels(), thalamus) > 3 * before + 500


@pytest.mark.slow
def test_a_click_or_an_arrow_key_recolours_by_the_gene_with_a_colour_bar(brain):
    browser = brain.tab("Genes").browser
    first, second = browser.model.genes[:2]
    brain.click_cell(browser.table, 0, GENE)
    assert brain.state.view.genes == (first,) and share_at_their_place(brain) > 0.9
    before = brain.canvas_pixels()
    QTest.keyClick(browser.table, Qt.Key.Key_Down)
    brain.settle()
    assert brain.scene.legend.title == brain.state.source.genes[second]
    assert share_at_their_place(brain) > 0.9 and (brain.canvas_pixels() != before).any()
    assert count_color(pixels_of(brain.frame.legend), "#" + bytes(color_table("viridis")[128, :3]).hex(), 4) > 10


@pytest.mark.slow
def test_search_blend_score_similar_and_sorting(brain):
    browser, genes = brain.tab("Genes").browser, brain.state.source.genes
    top = [int(gene) for gene in brain.state.selected_genes[:5]]
    brain.type(browser.search, genes[top[0]].upper())
    brain.click(browser.blend)
    brain.type(browser.search, genes[top[1]])
    assert [gene for gene, *_ in brain.scene.legend.channels] == list(genes[top[:2]])
    assert all(count_color(pixels_of(brain.frame.legend), color, 12) for _, color, _ in brain.scene.legend.channels)
    brain.type(browser.search, "\n".join([*genes[top], "Nonesuch"]))
    assert brain.state.view.color_by == "score" and "Nonesuch" in brain.message and share_at_their_place(brain) > 0.9
    marks = brain.state.source.adata.var["true_marker_of"].to_numpy()
    marker = next(gene for gene in brain.state.selected_genes if marks[gene])
    brain.type(browser.search, genes[marker])
    brain.click(browser.similar)
    assert browser.model.genes[0] == marker and marks[browser.model.genes[1]] == marks[marker]
    browser.table.sortByColumn(GENE, Qt.SortOrder.DescendingOrder)
    assert browser.model.index(0, GENE).data() == max(genes)


@pytest.mark.slow
def test_hovering_names_a_spot_and_a_click_chooses_its_domain(brain):
    canvas, layers = brain.frame.canvas, brain.session.display.layers
    point = QPoint(canvas.width() // 2, canvas.height() // 2)
    spot = layers.pick(point.x(), point.y())
    move = QMouseEvent(
        QEvent.Type.MouseMove, QPointF(point), QPointF(point), Qt.MouseButton.NoButton, Qt.MouseButton.NoButton, NO_KEY
    )
    QApplication.sendEvent(canvas, move)
    brain.wait(brain.frame.pointer.label.isVisible, 20)
    assert brain.frame.pointer.label.text().split("\n")[0] == brain.state.source.adata.obs_names[spot]
    QTest.mouseClick(canvas, LEFT, NO_KEY, point)
    brain.settle()
    domain = brain.state.domains.labels[spot]
    assert visible_colors(brain) == {domain}
    assert [index.row() for index in brain.tab("Domains").list.table.selectionModel().selectedRows()] == [domain]


@pytest.mark.slow
def test_a_surface_covers_the_gaps_between_its_spots(brain):
    tab = brain.tab("Domains")
    brain.click_cell(tab.list.table, 4, SURFACE)
    brain.click(tab.alone)
    covered = (brain.canvas_pixels().max(axis=2) > 20).sum()
    brain.session.display.layers.layer("surfaces").visible = False
    assert covered > 1.5 * (brain.canvas_pixels().max(axis=2) > 20).sum()
    brain.viewer.layers.remove("Surfaces")
    brain.settle()
    assert not brain.state.view.surfaces and tab.list.table.item(4, SURFACE).checkState() == Qt.CheckState.Unchecked


@pytest.mark.slow
def test_single_slices_lie_on_their_photographs(window):
    adata = small_brain()
    adata.obsm["spatial"][:, :2] -= adata.obsm["spatial"][:, :2].min(axis=0) - 1000
    middle = int(adata.obsm["spatial"][:, 1].mean() * 0.02)
    image = np.full((300, 300, 3), (250, 0, 0), np.uint8)
    image[middle:] = (0, 0, 250)
    name = adata.obs["slice"].cat.categories[4]
    adata.uns["spatial"] = {name: {"images": {"hires": image}, "scalefactors": {"tissue_hires_scalef": 0.02}}}
    window.show(opened(adata))
    bar = window.frame.bar
    window.click(bar.layouts["single"])
    bar.slice.value = 4
    window.click(bar.fit)
    pixels = window.canvas_pixels()
    border = int(window.session.display.layers.camera.project(np.array([[0, middle / 0.02, 0]], np.float32))[0, 1])
    assert window.viewer.dims.ndisplay == 2 and share_at_their_place(window) > 0.9
    assert count_color(pixels[: border - 4], "#fa0000") > 5000 and count_color(pixels[border + 4 :], "#0000fa") > 5000
    assert count_color(pixels[border + 4 :], "#fa0000") == count_color(pixels[: border - 4], "#0000fa") == 0
    colors = window.state.source.slice_groups.colors
    assert [count_color(pixels, color) > 0 for color in colors] == [i == 4 for i in range(8)]

    window.click(bar.layouts["side_by_side"])
    assert all(count_color(window.canvas_pixels(), color) for color in colors)
    bar.more.menu().popup(bar.more.pos())
    bar.options.first.value, bar.options.last.value = 2, 3
    bar.more.menu().hide()
    window.viewer.dims.ndisplay = 3
    window.settle()
    assert window.state.view.layout == "stack"
    assert [count_color(window.canvas_pixels(), color) > 0 for color in colors] == [i in (1, 2) for i in range(8)]


@pytest.mark.slow
def test_a_lasso_on_the_tissue_or_the_umap_selects_in_both(brain):
    state = brain.state
    points = np.column_stack([state.domains.labels * 3.0, np.zeros(2400)]) + np.random.default_rng(0).random((2400, 2))
    brain.session.study.update(umap=Embedding(points.astype(np.float32), state.embedding_inputs))
    scatter = brain.plots("umap").scatter
    assert all(count_color(pixels_of(scatter), state.domains.colors[k], 8) for k in range(4))
    places = scatter.pixels_of_spots()[state.domains.labels == 2]
    (left, top), (right, bottom) = places.min(axis=0) - 4, places.max(axis=0) + 4
    brain.drag(scatter.lasso, [(left, top), (right, top), (right, bottom), (left, bottom)])
    assert np.array_equal(brain.state.selection, state.domains.labels == 2) and visible_colors(brain) == {2}
    assert not count_color(pixels_of(scatter), state.domains.colors[0], 8)

    tab = brain.tab("Domains")
    brain.click(tab.show_all)
    brain.click(brain.frame.bar.cameras["front"])
    brain.click(brain.frame.bar.lasso)
    half, height = brain.frame.canvas.width() // 2, brain.frame.canvas.height()
    brain.drag(brain.frame.pointer.lasso, [(1, 1), (half, 1), (half, height - 1), (1, height - 1)])
    x = state.stacked.positions[:, 0]
    assert np.mean(brain.state.selection == (x < (x.min() + x.max()) / 2)) > 0.98
    selected = brain.state.selection
    tab.edit_menu.fill()
    next(action for action in tab.edit_menu.actions() if action.text().startswith("Make a domain")).trigger()
    brain.settle()
    made = brain.state.domains
    assert np.array_equal(made.labels == made.names.index("Selection"), selected)
    brain.click(brain.panel.undo)
    assert brain.state.domains is state.domains


@pytest.mark.slow
def test_a_click_on_the_marker_plot_recolours_the_tissue(brain):
    page = brain.plots("markers")
    brain.settle()
    assert count_color(pixels_of(page.plot), brain.state.domains.colors[0], 30) > 0
    QTest.mouseClick(page.plot, LEFT, NO_KEY, QPoint(page.plot.width() // 2, page.plot.height() // 3))
    brain.settle()
    assert brain.state.view.genes[0] in set(derived.markers(brain.state)["gene"]) and share_at_their_place(brain) > 0.9
    page.kind.value = "table"
    brain.click_cell(page.table, 1, 1)
    assert brain.scene.legend.title == page.table.item(1, 1).text()


@pytest.mark.slow
def test_known_sets_sizes_and_labels(brain, monkeypatch):
    genes = brain.state.source.genes[derived.markers(brain.state, 5).query("domain == 1")["gene"]]
    monkeypatch.setattr("qtpy.QtWidgets.QInputDialog.getMultiLineText", lambda *_: (f"Mine: {', '.join(genes)}", True))
    labels = brain.plots("overlap")
    assert labels.score.text().startswith(f"ARI {derived.overlap(brain.state)[1]:.2f}") and labels.plot.drawing
    plots = brain.panel.plots.plots
    plots.setCurrentWidget(known := plots.pages["enrichment"])
    brain.click(known.paste)
    assert known.plot.drawing.pixels[..., 3].any()
    brain.click(known.name)
    assert brain.state.domains.names[:3] == ("1", "Mine", "3")
    plots.setCurrentWidget(sizes := plots.pages["sizes"])
    brain.settle()
    assert [sizes.table.item(1, at).text() for at in (0, 1)] == ["Mine", f"{brain.state.domains.partition.sizes[1]:,}"]
    assert float(sizes.table.item(1, 3).text()) > 0


@pytest.mark.slow
def test_methods_are_shown_side_by_side_in_matched_colours(brain):
    page = brain.plots("rivals")
    brain.click(page.compare)
    assert brain.viewer.canvas.grid.actual_shape(brain.viewer.layers) == (2, 3)
    cells = [cell for half in np.array_split(brain.canvas_pixels(), 2) for cell in np.array_split(half, 3, axis=1)]
    assert all(count_color(cell, brain.state.domains.colors[0]) for cell in cells[:3])
    brain.click(page.side_by_side)
    assert len(brain.viewer.layers) == 1 and brain.viewer.layers[0].visible and not brain.viewer.canvas.grid.enabled


@pytest.mark.slow
def test_a_neighbourhood_lights_up_and_follows_beta(brain):
    settings = brain.tab("Genes").settings
    brain.click(settings.light)
    assert "at one of the scales tested" in brain.frame.legend.remarks()[0][0]
    assert brain.scene.solid.sum() == pytest.approx(2400 ** derived.neighbourhood_beta(brain.state), rel=0.02, abs=8)
    brain.session.study.set_test(beta=0.9)
    brain.settle()
    large = brain.scene.solid.sum()
    settings.beta.value = 0.5
    brain.settle()
    assert large == pytest.approx(2400**0.9, rel=0.02) and brain.scene.solid.sum() == pytest.approx(2400**0.5, abs=8)
    assert "49 nearest (2%)" in settings.meaning.text()


@pytest.mark.slow
def test_an_atlas_is_drawn_as_an_even_subset_and_says_so(window, monkeypatch):
    from napari_mmtest.layers._spots import SpotsLayer

    monkeypatch.setattr(SpotsLayer.__init__, "__defaults__", (500, False))
    window.show(analysed())
    assert len(window.viewer.layers[0].data) == 500 and window.scene.solid.all()
    assert "Drawing 500 of 2,400 spots" in " ".join(text for text, _ in window.frame.legend.remarks())
    window.session.study.show(viewed(window.state, focus=frozenset({5})).view)
    window.settle()
    assert len(window.session.display.layers.layer("spots").data) == window.state.domains.partition.sizes[5]
    assert visible_colors(window) == {5}


@pytest.mark.parametrize("theme", ["dark", "light"])
@pytest.mark.slow
def test_the_panel_fits_a_small_screen_and_names_stay_text(window, theme):
    from qtpy.QtWidgets import QAbstractSlider, QLabel, QPushButton, QScrollArea

    adata = small_brain()
    adata.var_names = [*AWKWARD_NAMES, *adata.var_names[5:]]
    found = analysed().domains
    for k, name in enumerate(AWKWARD_NAMES):
        found = curation.rename(found, k, name)
    window.viewer.theme = theme
    window.show(replace(analysed(), source=opened(adata, "<b>" + "long name " * 20).source, domains=found))
    for name in ("Data", "Genes", "Domains", "Figure"):
        tab = window.tab(name)
        for fold in tab.findChildren(QPushButton):
            if fold.property("fold") and fold.isVisible():
                fold.setChecked(True)
        window.settle()
        area = next(area for area in window.panel.findChildren(QScrollArea) if area.widget() is tab)
        squashed = [child for child in tab.findChildren(QAbstractSlider) if child.isVisible() and child.height() < 12]
        assert not squashed, name
        assert tab.width() <= area.viewport().width(), name
    assert (window.session.window.width(), window.session.window.height()) == (1366, 768)
    assert [window.tab("Domains").list.table.item(k, NAME).text() for k in range(5)] == AWKWARD_NAMES
    assert [label for _, label in window.frame.legend.entry_boxes[:5]] == AWKWARD_NAMES
    marked_up = [label for label in window.panel.findChildren(QLabel) if "<b>" in label.text()]
    assert marked_up and all(label.textFormat() == Qt.TextFormat.PlainText for label in marked_up)


@pytest.mark.slow
def test_the_whole_tissue_stays_in_sight_whenever_the_plots_open(brain, qtbot):
    def is_whole():
        down = brain.session.display.layers.camera.project(brain.scene.positions)[:, 1]
        return 0 < down.min() < down.max() < len(brain.canvas_pixels()) < height

    height = len(brain.canvas_pixels())
    for _ in range(2):
        brain.viewer.scene.camera.zoom *= 2
        brain.plots("markers")
        qtbot.waitUntil(is_whole, timeout=20_000)
        dock_of(brain.panel.plots.plots).hide()
        low = brain.viewer.scene.camera.zoom
        qtbot.waitUntil(lambda low=low: brain.viewer.scene.camera.zoom > 1.2 * low, timeout=20_000)
        assert len(brain.canvas_pixels()) == height


@pytest.mark.slow
def test_naparis_editing_keys_leave_the_spots_alone(brain):
    brain.click(brain.frame.bar.layouts["side_by_side"])
    layer, before = brain.session.display.layers.spots.layer, brain.canvas_pixels()
    canvas = brain.viewer.window._qt_viewer.canvas.native
    for key in Qt.Key.Key_A, Qt.Key.Key_Delete, Qt.Key.Key_2:
        QTest.keyClick(canvas, key)
    brain.settle()
    assert (len(layer.data), layer.mode, brain.viewer.help) == (len(brain.scene.positions), "pan_zoom", "")
    np.testing.assert_array_equal(brain.canvas_pixels(), before)


@pytest.mark.parametrize("layout", ["stack", "single"])
@pytest.mark.slow
def test_rolling_or_transposing_naparis_axes_is_undone(brain, layout):
    bar = brain.frame.bar
    brain.click(bar.layouts[layout])
    before = brain.canvas_pixels()
    for change in brain.viewer.dims.roll, brain.viewer.dims.transpose:
        change()
        brain.settle()
        assert brain.viewer.dims.order == (0, 1, 2)
        assert (brain.canvas_pixels() != before).any(axis=2).mean() < 0.01

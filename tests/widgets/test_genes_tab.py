"""The Genes tab, checked by what it shows."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from driving import LEFT, NO_KEY, count_color, pixels_of
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QScrollArea
from studies import analysed, opened, small_brain

from napari_mmtest.study import Study, analysis, color_table
from napari_mmtest.study.scene import profile_genes
from napari_mmtest.widgets.figure._request import usual_genes
from napari_mmtest.widgets.genes._gene_text import scale_text, short_name
from napari_mmtest.widgets.genes._model import EFFECT, GENE, RANK, SCALE, STATISTIC


@cache
def with_patterns():
    study = Study(analysed())
    study.set_patterns(analysis.find_patterns(study.current))
    return study.current


def cells(table, column):
    assert not table.isColumnHidden(column)
    return [table.model().index(row, column).data() for row in range(table.model().rowCount())]


def heading(table, column):
    return table.model().headerData(column, Qt.Orientation.Horizontal)


def click_tile(window, k):
    tiles = window.panel.genes.gallery.tiles
    tiles.scrollToItem(tiles.item(k))
    QTest.mouseClick(tiles.viewport(), LEFT, NO_KEY, tiles.visualItemRect(tiles.item(k)).center())
    window.settle()


def test_all_scales_is_the_default_and_the_table_opens_on_the_largest_effects(window):
    window.show(with_patterns())
    tab, result = window.tab("Genes"), window.state.screening
    window.settle()
    settings, table = tab.settings, tab.browser.table
    area = next(a for a in window.panel.findChildren(QScrollArea) if a.widget() is tab)
    assert area.verticalScrollBar().maximum() == 0 and tab.width() <= area.viewport().width()
    assert table.viewport().height() >= 5 * table.rowHeight(0)
    best = result.table[result.table["mm_selected"]].sort_values(["mm_effect", "mm_rank"], ascending=[False, True])
    assert cells(table, GENE)[: len(best)] == list(best.index)
    assert cells(table, EFFECT)[0] == f"{best['mm_effect'].iloc[0]:.2f}"
    assert cells(table, SCALE)[0].startswith("about ") and cells(table, SCALE)[0].endswith("m")
    assert heading(table, EFFECT) == "Effect ▾" and not table.horizontalHeader().isSortIndicatorShown()
    assert list(window.state.source.genes[usual_genes(window.state)]) == cells(table, GENE)[:6]
    assert list(window.state.source.genes[list(profile_genes(window.state))]) == cells(table, GENE)[:3]

    rows_in_sight = tab.gallery.tiles.height()
    window.session.notices.say("A line of a message.\n" * 4 + "The last.", "warning")
    window.settle()
    assert tab.gallery.tiles.height() < rows_in_sight and area.verticalScrollBar().maximum() == 0
    window.session.notices.clear()
    window.settle()
    assert tab.gallery.tiles.height() == rows_in_sight

    tab.browser.statistics.trigger()
    table.sortByColumn(RANK, Qt.SortOrder.AscendingOrder)
    assert (heading(table, RANK), heading(table, EFFECT)) == ("Rank ▴", "Effect")
    assert cells(table, RANK)[:3] == ["1", "2", "3"] and cells(table, STATISTIC)[0]

    assert settings.all_scales.isChecked() and settings.beta.native.isVisible()
    settings.beta.value = 0.8
    window.settle()
    assert window.state.test.beta == 0.8 and not settings.all_scales.isChecked() and tab.stale.isVisible()
    window.click(settings.all_scales)
    assert window.state.test.beta == "all" and not tab.stale.isVisible()
    window.click(settings.more.heading)
    for shown, value in (("From total counts", "total"), ("Not adjusted", False), ("From flat genes", True)):
        settings.adjust_depth.native.setCurrentText(shown)
        assert window.state.test.adjust_depth == value


def test_a_pattern_colours_the_tissue_and_narrows_the_table(window):
    window.show(with_patterns())
    tab, found, names = window.tab("Genes"), window.state.patterns.found, window.state.source.genes
    window.settle()
    gallery, table = tab.gallery, tab.browser.table
    assert gallery.tiles.count() == gallery.number.value == found.n_patterns > 3
    brightest = "#{:02x}{:02x}{:02x}".format(*color_table(window.state.view.colormap)[-1])
    assert count_color(pixels_of(gallery.tiles), brightest, 25) > 50

    click_tile(window, 1)
    assert "Pattern 2" in window.scene.legend.title
    assert (window.scene.colors[window.state.patterns.scores[:, 1].argmax()] == color_table("viridis")[-1]).all()
    genes = list(names[found.genes_of(1)])
    assert cells(table, GENE) == genes
    window.click(gallery.copy)
    assert QApplication.clipboard().text().split("\n") == genes
    window.click_cell(table, 0, GENE)
    assert genes[0] in window.scene.legend.title and cells(table, GENE) == genes
    window.type(tab.browser.search, names[found.genes_of(0)[0]], enter=False)
    assert cells(table, GENE)[0] == names[found.genes_of(0)[0]]
    click_tile(window, 1)
    assert window.state.view.pattern == 1 and cells(table, GENE) == genes
    window.click(gallery.back)
    assert len(cells(table, GENE)) == len(names) and window.state.view.color_by == "groups"

    click_tile(window, 3)
    gallery.number.value = 2
    window.settle()
    assert gallery.tiles.count() == 2 and gallery.chosen is None and len(cells(table, GENE)) == len(names)
    window.click(gallery.automatic)
    assert gallery.tiles.count() == found.n_patterns

    tab.settings.fdr.value = 25
    window.settle()
    assert not gallery.tiles.isEnabled() and "Out of date" in gallery.find.text()
    window.click(gallery.find)
    assert gallery.tiles.isEnabled() and len(window.state.patterns.found.genes) > len(found.genes)

    click_tile(window, 0)
    table.sortByColumn(GENE, Qt.SortOrder.AscendingOrder)
    window.show(opened(small_brain()[:, :200].copy()))
    assert len(cells(window.tab("Genes").browser.table, GENE)) == 200 and not gallery.isVisible()
    assert heading(table, EFFECT) == "Effect ▾"


@pytest.mark.slow
def test_a_gene_can_be_smoothed_and_wrapped_in_a_surface(window):
    window.show(with_patterns())
    tab = window.tab("Genes")
    switches = tab.smoothing
    assert not switches.smooth.enabled and "Click a gene" in switches.smooth.native.toolTip()
    window.click_cell(tab.browser.table, 0, GENE)
    plain = window.canvas_pixels()
    window.click(switches.smooth)
    assert "smooth" in window.scene.legend.label.lower() or "neighbour" in window.scene.legend.label
    assert (window.canvas_pixels() != plain).any()
    window.click(switches.surface)
    (usual,) = window.scene.surfaces
    switches.level.value = 15
    window.settle()
    assert np.ptp(window.scene.surfaces[0].vertices, axis=0).prod() > np.ptp(usual.vertices, axis=0).prod()
    window.click(switches.smooth)
    assert not window.scene.surfaces and not switches.surface.value


@pytest.mark.slow
def test_ids_are_shortened_and_housekeeping_genes_marked(window):
    adata = small_brain()[::8].copy()
    adata.var_names = ["mt-Co1", "Rpl13", "Hbb-bs", *(f"ENSMUSG{64000 + j:011}.2" for j in range(adata.n_vars - 3))]
    window.show(opened(adata))
    browser = window.tab("Genes").browser
    assert browser.only_ids.isVisible() and cells(browser.table, GENE)[2:4] == ["Hbb-bs", "…064000"]
    marks = [browser.model.index(row, GENE).data(Qt.ItemDataRole.DecorationRole) is not None for row in range(4)]
    assert marks == [True, True, True, False]
    assert "ribosomal" in browser.model.index(1, GENE).data(Qt.ItemDataRole.ToolTipRole)
    browser.hide_marked.trigger()
    browser.copy_listed.trigger()
    assert cells(browser.table, GENE)[0] == "…064000"
    assert QApplication.clipboard().text().split() == list(adata.var_names[3:])
    window.type(browser.search, "rpl13")
    assert cells(browser.table, GENE) == ["Rpl13"]


@pytest.mark.parametrize(
    ("unit", "microns", "size", "text"),
    [
        ("µm", None, 312, "about 300 µm"),
        ("µm", None, 980, "about 1 mm"),
        ("mm", None, 0.14, "about 150 µm"),
        ("px", 0.5, 2900, "about 1.5 mm"),
    ],
)
def test_scales_are_rounded_in_a_true_length(unit, microns, size, text):
    state = analysed()
    source = replace(state.source, dataset=replace(state.dataset, unit=unit, microns_per_unit=microns))
    assert scale_text(size, replace(state, source=source)) == text


@pytest.mark.parametrize("unit", [None, "px"])
def test_without_a_true_length_scales_are_counted_in_spots(unit):
    state = analysed()
    source = replace(state.source, dataset=replace(state.dataset, unit=unit, microns_per_unit=None))
    assert scale_text(4.2 * source.spacing, replace(state, source=source)) == "≈ 4 spots"


def test_symbols_with_long_numbers_are_not_taken_for_ids():
    assert [short_name(n) for n in ("LOC100506990", "1700001C19Rik", "FBgn0000003")] == [
        "LOC100506990",
        "1700001C19Rik",
        "…000003",
    ]

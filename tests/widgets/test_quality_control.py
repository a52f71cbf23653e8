"""The Data tab on untidy tissue: two slices on a slide of bare glass, with ids for gene names."""

import anndata
import numpy as np
import pandas as pd
import pytest
from driving import LEFT, NO_KEY
from qtpy.QtCore import QPoint
from qtpy.QtTest import QTest
from studies import opened

from napari_mmtest.study import COUNTS, MITO
from napari_mmtest.widgets.data import _slices

SYMBOLS = [*(f"Gene{i}" for i in range(57)), "mt-Co1", "mt-Nd1", "Rpl13"]


def slide(depths=(1, 1)):
    """Return a disc of tissue in each 24 x 24 array. Ten genes, and the last three, mark its left half."""
    random = np.random.default_rng(0)
    xy = np.tile(np.indices((24, 24)).reshape(2, -1).T, (len(depths), 1)).astype(float)
    slices = np.repeat(np.arange(len(depths)), 24 * 24)
    on_tissue = np.hypot(*(xy - 11.5).T) < 9
    mean = np.full((len(xy), len(SYMBOLS)), 20.0)
    mean[np.ix_(xy[:, 0] < 12, [*range(10), -3, -2, -1])] *= 3
    mean *= (np.where(on_tissue, 1, 0.03) * np.array(depths)[slices])[:, None]
    obs = pd.DataFrame({"slice": pd.Categorical(slices.astype(str))}, index=[f"spot{i}" for i in range(len(xy))])
    counts = random.poisson(mean).astype(np.float32)
    return anndata.AnnData(counts, obs, pd.DataFrame(index=SYMBOLS), obsm={"spatial": xy}), on_tissue


def quality_page(window):
    tab = window.tab("Data")
    bar = tab.pages.tabBar()
    QTest.mouseClick(bar, LEFT, NO_KEY, bar.tabRect(1).center())
    window.settle()
    return tab.quality


def test_a_dragged_threshold_shows_what_would_go_and_is_one_step_of_undo(window):
    adata, on_tissue = slide()
    window.show(opened(adata))
    page = quality_page(window)
    assert window.state.view.column == COUNTS
    histogram, before = page.histogram, window.canvas_pixels()
    start, end = (QPoint(round(histogram.x_of(counts)), 30) for counts in (1500, 300))
    QTest.mousePress(histogram, LEFT, NO_KEY, start)
    QTest.mouseMove(histogram, end)
    window.settle()
    assert f"{(~on_tissue).sum()} of 1,152 spots would be left out" in page.outcome.text()
    assert window.state.stacked.included.all() and (window.canvas_pixels() != before).any()
    QTest.mouseRelease(histogram, LEFT, NO_KEY, end)
    window.settle()
    assert np.array_equal(window.scene.solid, on_tissue) and page.limit.value == pytest.approx(300, abs=10)

    window.click(page.metrics[MITO])
    page.limit.value = 7.5
    totals = adata.X.sum(axis=1)
    assert np.array_equal(window.scene.solid, on_tissue & (adata.X[:, -3:-1].sum(axis=1) <= 0.075 * totals))
    for _ in range(2):
        window.click(window.panel.undo)
    assert window.scene.solid.all() and page.limit.value == 0 and histogram.threshold is None


@pytest.mark.slow
def test_the_margin_a_lasso_and_marked_genes_reach_the_run(window):
    adata, on_tissue = slide()
    window.show(opened(adata))
    tab = window.tab("Data")
    window.click(tab.drop_margin)
    assert np.array_equal(window.scene.solid, on_tissue) and not tab.drop_margin.isVisible()
    page, fold = quality_page(window), on_tissue & (adata.obsm["spatial"][:, 1] < 6)
    assert not page.leave_out.isEnabled()
    window.session.study.select(fold)
    window.click(page.leave_out)
    window.click(page.skip_genes)
    window.run()
    state = window.state
    assert np.array_equal(state.domains.labels >= 0, on_tissue & ~fold)
    assert {57, 58, 59} <= set(state.selected_genes) and state.domains.n_genes == state.screening.n_selected - 3

    domains = window.tab("Domains")
    window.click_cell(domains.list.table, 0, 1)
    window.choose(domains.edit_menu, "Analyse alone")
    assert np.array_equal(window.state.stacked.included, state.domains.labels == 0) and window.state.test_is_stale
    window.click(window.panel.undo)
    assert not window.state.domains_are_stale


@pytest.mark.slow
def test_a_failed_slice_is_named(window):
    adata, on_tissue = slide(depths=(1, 0.05, 1))
    window.show(opened(adata[on_tissue].copy()))
    slices = window.tab("Data").slices
    totals = pd.Series(adata.X[on_tissue].sum(axis=1)).groupby(adata.obs["slice"].cat.codes.to_numpy()[on_tissue])
    assert [slices.table.item(row, _slices.COUNTS).text() for row in range(3)] == [f"{m:,.0f}" for m in totals.median()]
    assert "others: 1." in slices.failed.text()


@pytest.mark.slow
def test_symbols_dropped_later_name_the_genes_and_can_be_undone(window, tmp_path):
    adata, on_tissue = slide()
    adata.var_names = ids = [f"ENSMUSG{i:011d}" for i in range(len(SYMBOLS))]
    window.show(opened(adata[on_tissue].copy()))
    window.run()
    pd.DataFrame({"Gene stable ID": ids, "Gene name": SYMBOLS}).to_csv(tmp_path / "mart_export.txt", index=False)
    window.drop(tmp_path / "mart_export.txt")
    assert list(window.state.source.genes) == SYMBOLS
    assert window.state.domains is not None and not window.state.domains_are_stale
    window.click(window.panel.undo)
    assert list(window.state.source.genes) == ids


@pytest.mark.slow
def test_distant_pieces_can_be_joined(window):
    adata, on_tissue = slide()
    adata.obsm["spatial"][576:, 0] += 100
    del adata.obs["slice"]
    window.show(opened(adata[on_tissue].copy()))
    pieces = window.tab("Data").main_choices.controls["pieces"]
    assert pieces.visible and len(window.state.stack.slices) == 2 and window.state.test.slices == "separate"
    pieces.value = "join"
    window.settle()
    assert len(window.state.stack.slices) == 1
    window.click(window.panel.undo)
    assert len(window.state.stack.slices) == 2 and window.panel.data.main_choices.controls["pieces"].value == "split"

"""Automatic domains and their Detail, the paper's method, and slices that are no stack."""

import numpy as np
import pytest
from studies import analysed, opened, small_brain

import napari_mmtest as mm
from napari_mmtest.study import CONFIDENCE


def test_detail_recolours_at_once_and_a_drag_is_one_step_of_undo(window):
    window.show(analysed())
    tab, first = window.tab("Domains"), analysed().domains
    settings, started = tab.settings, []
    assert settings.detail.visible and not settings.resolution.visible and not settings.auto_detail.isEnabled()
    window.session.jobs.changed.connect(lambda: started.append(window.session.jobs.is_running("test", "domains")))
    for level in (5, 4, 3):
        settings.detail.value = level
        assert len(window.scene.legend.entries) == tab.list.table.rowCount() == level
    window.settle()
    assert not any(started) and not window.state.domains_are_stale
    window.click(window.panel.undo)
    assert np.array_equal(window.state.domains.labels, first.labels) and settings.detail.value == first.level

    tab.color_by.value = f"measure/{CONFIDENCE}"
    assert window.scene.legend.title == "Domain confidence"
    settings.method.value = "louvain"
    assert "as in the paper" in settings.method.current_choice
    assert settings.resolution.visible and not settings.detail.visible and window.panel.run.text() == "Find domains"
    window.click(window.panel.run)
    assert window.state.tested is analysed().tested and not window.state.domains.levels


def test_the_main_button_agrees_with_analyze_and_offers_to_align_loose_slices(window):
    adata = small_brain()
    adata = adata[adata.obs["slice"].isin(["04", "05"])].copy()
    xy = adata.obsm["spatial"][:, :2].copy()
    turned = (adata.obs["slice"] == "05").to_numpy()
    xy[turned] = xy[turned, ::-1] * [1, -1]
    adata.obsm["spatial"] = xy
    window.show(opened(adata.copy()))
    window.run()
    with pytest.warns(UserWarning, match="tested on its own"):
        mm.analyze(adata)
    state = window.state
    assert state.screening.settings.slices == "separate" and "tested on its own" in window.message
    assert np.array_equal(state.screening.table["mm_selected"], adata.var["mm_selected"])
    assert np.array_equal(state.domains.labels, adata.obs["domain"].cat.codes)
    window.answer("Align and run again")
    assert window.state.screening.settings.slices == "stack" and window.state.stack.moved
    assert not window.state.domains_are_stale and window.state.view.layout == "stack"

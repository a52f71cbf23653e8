"""Random sequences of what a user can do. After each step the legend, the tables and the points must agree."""

import os
import random

import anndata
import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QPushButton
from studies import analyse, opened

import napari_mmtest as mm
from napari_mmtest.study import Categories, analysis, derived, rgba, scene_of
from napari_mmtest.widgets.domains._list import NAME, SHOW, SPOTS, SURFACE
from napari_mmtest.widgets.genes._model import DOMAIN, GENE, RANK


@pytest.fixture(scope="module")
def small():
    return analyse(opened(mm.simulated_brain(n_spots=600, n_genes=120, n_slices=6)))


def rename_slices(adata):
    adata.obs["slice"] = adata.obs["slice"].cat.rename_categories(lambda name: f"s{name}")
    return adata


def shuffle_counts(adata):
    adata.X = adata.X[np.random.default_rng(0).permutation(adata.n_obs)]
    return adata


def flatten_depth(adata):
    adata.obsm["spatial"][:, 2] /= 3
    return adata


OUTSIDE_EDITS = [
    lambda adata: adata,
    rename_slices,
    shuffle_counts,
    flatten_depth,
    lambda adata: adata[::-1].copy(),
    lambda adata: adata[10:].copy(),
    lambda adata: adata[:, 3:].copy(),
]


def actions(window, chance, first, folder):
    panel, bar, study = window.panel, window.frame.bar, window.session.study

    def press(tab, find):
        button = find(window.tab(tab))
        if button.isEnabled() and button.isVisible():
            window.click(button, settle=False)

    def pick(tab, find, values=None):
        control = find(window.tab(tab))
        if control.enabled and control.native.isVisible():
            control.value = chance.choice(values or control.choices)

    def in_list(column):
        table = window.tab("Domains").list.table
        keys = chance.choice([Qt.KeyboardModifier.NoModifier, Qt.KeyboardModifier.ControlModifier])
        if table.rowCount() and not table.isColumnHidden(column):
            window.click_cell(table, chance.randrange(table.rowCount()), column, keys, settle=False)

    def edit():
        menu = window.tab("Domains").edit_menu
        menu.fill()
        usable = [
            a for a in menu.actions() if a.isEnabled() and a.text() and not a.text().startswith(("Rename", "Change"))
        ]
        if usable:
            chance.choice(usable).trigger()

    def rename():
        table = window.tab("Domains").list.table
        if (item := table.item(0, NAME)) and item.flags() & Qt.ItemFlag.ItemIsEditable:
            item.setText(chance.choice(["", "2", "<i>x", "海马"]))

    def data_page(name):
        tab = window.tab("Data")
        tab.pages.setCurrentWidget(page := getattr(tab, name))
        return page

    def quality(*names):
        press(
            "Data",
            lambda tab: getattr(control := getattr(data_page("quality"), chance.choice(names)), "native", control),
        )

    def threshold():
        histogram = data_page("quality").histogram
        x = chance.choice([0, 0.2, 0.4, 1]) * histogram.width()
        window.drag(histogram, [(histogram.width() / 2, 30), (x, 30)], settle=False)

    def lasso():
        study.select(window.scene.solid & (np.arange(len(window.scene.solid)) % 4 == chance.randrange(4)))
        if chance.random() < 0.5:
            quality("leave_out", "keep_only", "bring_back")

    def answer():
        buttons = [button for button in panel.footer.findChildren(QPushButton) if button.isVisible()]
        if buttons:
            window.click(chance.choice(buttons), settle=False)

    def edit_outside():
        path = folder / f"{chance.random()}.h5ad"
        window.session.documents.save_now(path)
        chance.choice(OUTSIDE_EDITS)(anndata.read_h5ad(path)).write_h5ad(path)
        window.drop(path)
        assert window.state.dataset.paths[0] == path, window.message
        assert_current_results_are_true(window.state)

    def tick_slice():
        table = data_page("slices").table
        table.item(chance.randrange(table.rowCount()), 0).setCheckState(
            chance.choice([Qt.CheckState.Checked, Qt.CheckState.Unchecked])
        )

    def delete_layer():
        window.viewer.layers.remove(chance.choice(list(window.viewer.layers)))
        window.settle()
        if window.state is None:
            window.answer("Bring it back") if chance.random() < 0.7 else window.show(first)

    def gene():
        table, keys = window.tab("Genes").browser.table, chance.choice(list(Qt.KeyboardModifier)[:3])
        window.click_cell(table, chance.randrange(min(9, table.model().rowCount())), GENE, keys, settle=False)

    return [
        lambda: press("Genes", lambda tab: panel.run),
        lambda: press(
            "Genes", lambda tab: chance.choice([panel.footer.cancel, tab.settings.light, tab.browser.similar])
        ),
        lambda: press("Domains", lambda tab: chance.choice([panel.run, tab.show_all, tab.alone, tab.centre])),
        lambda: press("Domains", lambda tab: chance.choice([panel.undo, panel.redo])),
        lambda: press("Domains", lambda tab: chance.choice([*bar.layouts.values(), bar.cut])),
        lambda: press("Domains", lambda tab: tab.plots[chance.choice(["markers", "overlap"])]),
        lambda: press(
            "Data", lambda tab: getattr(data_page("slices"), chance.choice(["separate", "one_tissue", "align"]))
        ),
        lambda: pick("Genes", lambda tab: tab.settings.beta, [0.5, 0.9]),
        lambda: pick("Genes", lambda tab: tab.settings.fdr, [0.5, 5, 20]),
        lambda: pick("Genes", lambda tab: tab.settings.family),
        lambda: window.session.runs.set_live(chance.random() < 0.4),
        lambda: study.set_view(hide_below=chance.choice([0, 0.5, 0.95])),
        lambda: press("Genes", lambda tab: chance.choice([tab.settings.all_scales, tab.smoothing.smooth.native])),
        lambda: pick("Domains", lambda tab: tab.settings.detail, [panel.domains.settings.detail.min, 2]),
        lambda: pick("Domains", lambda tab: tab.settings.detail, [panel.domains.settings.detail.max]),
        lambda: press("Domains", lambda tab: panel.undo),
        lambda: window.session.documents.reread(unit=chance.choice(["unknown", "mm"])),
        lambda: quality("skip_genes", "bring_back"),
        lambda: press("Data", lambda tab: chance.choice(list(data_page("quality").metrics.values()))),
        threshold,
        answer,
        edit_outside,
        lambda: pick("Domains", lambda tab: tab.color_by),
        lambda: pick("Domains", lambda tab: tab.settings.method),
        lambda: pick("Domains", lambda tab: tab.settings.resolution, [0.3, 1.4, 2.5]),
        lambda: pick("Domains", lambda tab: bar.slice, [0, 1]),
        lambda: in_list(NAME),
        lambda: in_list(chance.choice([SHOW, SURFACE])),
        lasso,
        edit,
        rename,
        tick_slice,
        delete_layer,
        gene,
    ]


def assert_current_results_are_true(state):
    if state.tested is not None and not state.test_is_stale:
        again = analysis.run_test(state).screening.table
        np.testing.assert_allclose(state.screening.table["mm_statistic"], again["mm_statistic"], rtol=1e-4, atol=1e-6)


def assert_agreement(window):
    state, scene, layer = window.state, window.scene, window.session.display.layers.layer("spots")
    expected = scene_of(state)
    assert scene.legend == expected.legend
    assert np.array_equal(layer.size > 0, expected.solid)
    assert np.array_equal(np.round(layer.face_color * 255), expected.colors)
    assert np.array_equal(layer.data[:, ::-1], expected.positions)
    assert (window.session.display.layers.layer("ghost") is not None) == expected.ghost.any()
    if isinstance(scene.legend, Categories):
        drawn = expected.colors[expected.solid]
        assert sum(entry.count for entry in scene.legend.entries) == len(drawn)
        assert {rgba(entry.color) for entry in scene.legend.entries} == set(map(tuple, drawn.tolist()))

    groups, table = state.groups(state.view.groups), window.tab("Domains").list.table
    assert table.rowCount() == len(groups.live)
    for row, group in enumerate(groups.live):
        assert table.item(row, NAME).text() == groups.names[group]
        assert table.item(row, SPOTS).text() == str((groups.labels == group).sum())
        assert (table.item(row, SHOW).checkState() == Qt.CheckState.Checked) == (group not in state.view.hidden)
        assert table.item(row, NAME).isSelected() == (group in state.view.focus)

    if state.domains is not None and len(state.domains.levels) > 1 and state.clustering.method == "auto":
        assert window.panel.domains.settings.detail.value == state.domains.level
    if state.domains is not None and not state.domains_are_stale:
        assert not (state.stacked.included & (state.domains.labels < 0)).any()
    if state.tested is None:
        return
    genes = window.tab("Genes")
    model, homes = genes.browser.model, state.domains and derived.gene_domains(state)
    assert genes.outcome.text().startswith(f"{state.screening.n_selected} of")
    assert genes.stale.isVisible() == (state.test_is_stale and not window.session.runs.live)
    for row, gene in enumerate(model.genes[:5]):
        assert model.index(row, RANK).data() in ("", str(state.screening.table["mm_rank"].iloc[gene]))
        assert model.index(row, DOMAIN).data() == (
            state.domains.names[homes[gene]] if state.domains and homes[gene] >= 0 else ""
        )
    marked = {model.genes[index.row()] for index in genes.browser.table.selectionModel().selectedRows()}
    assert marked == (set(state.view.genes) if state.view.color_by in ("gene", "blend", "score") else set())


@pytest.mark.parametrize("seed", range(int(os.environ.get("NAPARI_MMTEST_RANDOM_SEEDS", 2))))
@pytest.mark.slow
def test_any_sequence_of_actions(window, small, seed, tmp_path):
    chance = random.Random(seed)
    window.show(small)
    steps = actions(window, chance, small, tmp_path)
    window.frame.canvas.setUpdatesEnabled(False)  # the layers are checked, not their pixels
    for _ in range(25):
        if chance.random() < 0.2:
            window.session.runs.test()
        for step in chance.choices(steps, k=chance.choice([1, 2, 4])):  # all but the first may meet a running job
            step()
        window.settle()
        assert_agreement(window)
    assert_current_results_are_true(window.state)
    while window.panel.undo.isEnabled():
        window.click(window.panel.undo)
    assert_agreement(window)

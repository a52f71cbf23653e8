"""Random sequences of what a user can do. After each step the legend, the tables and the points must agree."""

import random

import numpy as np
import pytest
from qtpy.QtCore import Qt
from studies import analyse, opened

import napari_mmtest as mm
from napari_mmtest.study import Categories, derived, rgba, scene_of
from napari_mmtest.widgets.domains._list import NAME, SHOW, SPOTS, SURFACE
from napari_mmtest.widgets.genes._model import DOMAIN, GENE, RANK


@pytest.fixture(scope="module")
def small():
    return analyse(opened(mm.simulated_brain(n_spots=600, n_genes=120, n_slices=6)))


def actions(window, chance, first):
    panel, bar, study = window.panel, window.frame.bar, window.session.study

    def press(tab, find):
        button = find(window.tab(tab))
        if button.isEnabled() and button.isVisible():
            window.click(button, settle=False)

    def pick(tab, find, values=None):
        control = find(window.tab(tab))
        if control.enabled:
            control.value = chance.choice(values or control.choices)

    def in_list(column):
        table = window.tab("Domains").list.table
        keys = chance.choice([Qt.KeyboardModifier.NoModifier, Qt.KeyboardModifier.ControlModifier])
        if table.rowCount() and not table.isColumnHidden(column):
            window.click_cell(table, chance.randrange(table.rowCount()), column, keys)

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
        if (item := table.item(0, NAME)).flags() & Qt.ItemFlag.ItemIsEditable:
            item.setText(chance.choice(["", "2", "<i>x", "海马"]))

    def tick_slice():
        table = window.tab("Data").slices.table
        table.item(chance.randrange(6), 0).setCheckState(
            chance.choice([Qt.CheckState.Checked, Qt.CheckState.Unchecked])
        )

    def delete_layer():
        window.viewer.layers.remove(chance.choice(list(window.viewer.layers)))
        window.settle()
        if window.state is None:
            window.answer("Bring it back") if chance.random() < 0.7 else window.show(first)

    def gene():
        window.click_cell(
            window.tab("Genes").browser.table, chance.randrange(9), GENE, chance.choice(list(Qt.KeyboardModifier)[:3])
        )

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
            "Data", lambda tab: chance.choice([tab.slices.separate, tab.slices.one_tissue, tab.slices.align])
        ),
        lambda: pick("Genes", lambda tab: tab.settings.beta, [0.5, 0.9]),
        lambda: pick("Genes", lambda tab: tab.settings.fdr, [0.5, 5, 20]),
        lambda: pick("Genes", lambda tab: tab.settings.family),
        lambda: pick("Genes", lambda tab: tab.settings.live, [True, False]),
        lambda: pick("Genes", lambda tab: tab.colors.hide_below, [0, 50, 95]),
        lambda: pick("Domains", lambda tab: tab.color_by),
        lambda: pick("Domains", lambda tab: tab.settings.method),
        lambda: pick("Domains", lambda tab: tab.settings.resolution, [0.3, 1.4, 2.5]),
        lambda: pick("Domains", lambda tab: bar.slice, [0, 1]),
        lambda: in_list(NAME),
        lambda: in_list(chance.choice([SHOW, SURFACE])),
        lambda: study.select(window.scene.solid & (np.arange(600) % 4 == 0)),
        edit,
        rename,
        tick_slice,
        delete_layer,
        gene,
    ]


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

    genes = window.tab("Genes")
    model, homes = genes.browser.model, derived.gene_domains(state)
    assert genes.outcome.text().startswith(f"{state.screening.n_selected} of")
    assert genes.stale.isVisible() == (state.test_is_stale and not window.session.runs.live)
    for row, gene in enumerate(model.genes[:5]):
        assert model.index(row, RANK).data() in ("", str(state.screening.table["mm_rank"].iloc[gene]))
        assert model.index(row, DOMAIN).data() == (state.domains.names[homes[gene]] if homes[gene] >= 0 else "")
    marked = {model.genes[index.row()] for index in genes.browser.table.selectionModel().selectedRows()}
    assert marked == (set(state.view.genes) if state.view.color_by in ("gene", "blend", "score") else set())


@pytest.mark.parametrize("seed", range(2))
def test_any_sequence_of_actions(window, small, seed):
    chance = random.Random(seed)
    window.show(small)
    steps = actions(window, chance, small)
    for _ in range(35):
        for step in chance.choices(steps, k=chance.choice([1, 1, 3])):  # some come while a job still runs
            step()
        window.settle()
        assert_agreement(window)

"""A new user's first ten minutes, from end to end."""

import numpy as np
import pytest
from driving import Window, count_color
from meshes import holds
from PIL import Image
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QFileDialog, QLineEdit
from studies import small_brain

from napari_mmtest.study import derived
from napari_mmtest.widgets.domains._list import HINT, NAME, SURFACE


@pytest.fixture
def saving_as(monkeypatch):
    def answer(path):
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
        return path

    return answer


@pytest.mark.slow
def test_from_the_sample_to_a_figure_of_the_ca_and_dg(window, saving_as, tmp_path):
    assert not window.panel.tabs.isTabEnabled(1)
    window.click(window.panel.data.try_sample)

    window.click(window.panel.run)  # click 1
    table = window.tab("Domains").list.table  # click 2
    rows = {table.item(row, HINT).text(): row for row in range(table.rowCount())}
    window.click_cell(table, rows["CA"], SURFACE)  # click 3
    window.click_cell(table, rows["DG"], SURFACE)  # click 4

    found = window.state.domains
    assert len(window.scene.surfaces) == 2 and window.scene.ghost.sum() > 10_000
    for own, other in (("CA", "DG"), ("DG", "CA")):
        mesh = next(mesh for mesh in window.scene.surfaces if mesh.name == found.names[rows[own]])
        assert holds(mesh, window.scene.positions[found.labels == rows[own]]).mean() >= 0.9
        assert holds(mesh, window.scene.positions[found.labels == rows[other]]).mean() < 0.1
        assert count_color(window.canvas_pixels(), found.colors[rows[own]], 40) > 500

    path = saving_as(tmp_path / "hippocampus.png")
    window.click(window.tab("Figure").save)
    figure = np.asarray(Image.open(path).convert("RGB"))
    assert figure.shape[1] == round(180 / 25.4 * 600)
    assert all(count_color(figure[::4, ::4], found.colors[rows[name]], 40) > 500 for name in ("CA", "DG"))


def test_from_published_tables_to_a_saved_study_of_a_tumour(window, make_napari_viewer, real_data, saving_as, tmp_path):
    window.drop(real_data / "as_published" / "her2st_H")
    assert "1,726 spots in 3 slices" in window.panel.data.summary.text()
    window.click(window.panel.data.slices.align)
    window.click(window.panel.run)
    assert window.panel.genes.outcome.isVisible()
    found = window.state.domains
    assert window.viewer.dims.ndisplay == 3 and window.state.stack.moved
    assert sum(count_color(window.canvas_pixels(), color) > 50 for color in found.colors) >= 5
    assert window.plots("overlap").score.text().endswith("on 613 spots") and derived.overlap(window.state)[1] > 0.1

    tab = window.tab("Domains")
    window.click_cell(tab.list.table, 0, NAME)
    QTest.keyClick(tab.list.table, Qt.Key.Key_F2)
    window.type(tab.list.table.findChild(QLineEdit), "Stroma")
    window.click(window.frame.bar.cameras["top"])
    path = saving_as(tmp_path / "tumour.h5ad")
    window.click(window.panel.save)
    before = window.state
    window.close()

    again = Window(make_napari_viewer(show=True))
    assert again.session.notices.offer is None
    again.drop(path)
    assert again.state.domains.names[0] == "Stroma" and again.state.stack == before.stack
    assert not again.state.domains_are_stale and again.state.annotation == before.annotation
    assert count_color(again.canvas_pixels(), found.colors[0]) > 50
    assert again.session.display.camera.forward == pytest.approx((0, 1, 0), abs=1e-6)
    again.close()


def test_from_a_visium_slice_to_a_shared_page(window, real_data, saving_as, tmp_path):
    window.drop(real_data / "h5ad" / "visium_hippocampus.h5ad")
    tab = window.tab("Genes")
    tab.settings.beta.value, tab.settings.family.value, tab.settings.fdr.value = 0.7, "poisson", 1
    window.click(window.panel.run)
    used = window.state.screening.settings
    assert (used.beta, used.family, used.fdr) == (0.7, "poisson", 0.01) and tab.outcome.text().endswith("1% FDR")
    window.type(tab.browser.search, "prox1")
    assert window.scene.legend.title == "Prox1" and [layer.name for layer in window.viewer.layers][:1] == ["Histology"]
    assert count_color(window.canvas_pixels(), "#fde724") > 100
    window.click(tab.browser.blend)
    window.type(tab.browser.search, "neurod6")
    assert [gene for gene, *_ in window.scene.legend.channels] == ["Prox1", "Neurod6"]
    assert all(count_color(window.canvas_pixels(), color, 25) > 50 for _, color, _ in window.scene.legend.channels)
    path = saving_as(tmp_path / "hippocampus.html")
    window.click(window.tab("Figure").sharing.page)
    assert "Prox1" in path.read_text("utf-8")


def test_changing_ones_mind_about_a_heart(window, real_data):
    window.drop(real_data / "h5ad" / "heart_3d.h5ad")
    window.panel.data.slices.table.item(0, 0).setCheckState(Qt.CheckState.Unchecked)
    assert window.scene.solid.sum() == 1467 - 91
    run = window.panel.run
    window.click(run, settle=False)
    window.click(window.panel.footer.cancel)
    assert window.state.tested is None
    window.click(run, settle=False)
    window.drop(real_data / "h5ad" / "starmap_mpfc.h5ad")
    assert window.state.tested is None
    assert {layer.name: len(layer.data) for layer in window.viewer.layers} == {"starmap_mpfc": 3190, "Slice names": 3}
    window.click(window.panel.run, settle=False)
    window.viewer.layers.remove_selected()
    window.settle()
    assert window.state is None and window.panel.data.try_sample.isVisible() and "closed" in window.message


@pytest.mark.slow
def test_recovering_from_a_wrong_file_and_from_one_without_counts(window, tmp_path):
    (tmp_path / "paper.pdf").write_bytes(b"%PDF-1.4 not data")
    window.drop(tmp_path / "paper.pdf")
    assert "paper.pdf" in window.message and ".h5ad" in window.message and window.state is None

    adata = small_brain()
    adata.X = adata.X.astype(np.float32).log1p()
    adata.write_h5ad(tmp_path / "logged.h5ad")
    window.drop(tmp_path / "logged.h5ad")
    assert "Gaussian" in window.panel.data.warnings.text() and not window.message
    tab = window.tab("Genes")
    assert tab.settings.family.value == "gaussian"
    tab.settings.family.value = "negative_binomial"
    window.click(window.panel.run)
    assert "Gaussian" in window.message and window.state.tested is None
    tab.settings.family.value = "gaussian"
    window.click(window.panel.run)
    assert len(window.state.domains.live) > 5

import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from driving import LEFT, NO_KEY, count_color, pixels_of
from PIL import Image
from qtpy.QtCore import QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog, QPlainTextEdit, QPushButton, QScrollArea

import napari_mmtest as mm
from napari_mmtest import export, figures
from napari_mmtest.study import CAMERAS, Study, analysis, curation, opening


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "brain.h5ad"
    mm.simulated_brain(n_spots=1500, n_genes=100, n_slices=5).write_h5ad(path)
    study = Study(opening.open_files([path]))
    study.set_clustering(method="kmeans", n_domains=5)
    study.set_tested(analysis.run_test(study.current))
    study.set_domains(curation.rename(analysis.find_domains(study.current), 0, "</script><b>$x$"))
    return study.current


def open_tab(window, analysed):
    window.show(analysed)
    tab = window.tab("Figure")
    window.wait(lambda: tab.is_current)
    return tab


@pytest.fixture
def saving_as(monkeypatch, tmp_path):
    """Answer the next file dialog with this name, or with the one that it proposes."""

    def answer(name=None):
        def dialog(parent, title, proposed, kinds):
            return str(tmp_path / (name or Path(proposed).name)), kinds.split(";;")[0]

        monkeypatch.setattr(QFileDialog, "getSaveFileName", dialog)
        return tmp_path / (name or "")

    return answer


def preview(window, tab):
    window.wait(lambda: tab.is_current)
    return pixels_of(tab.preview).copy()


def small(image):
    return np.asarray(image.convert("RGB").resize((90, 70), Image.Resampling.BILINEAR), float)


def as_picture(image, folder):
    image.save(str(folder / "qt.png"))
    return Image.open(folder / "qt.png")


def test_the_preview_follows_the_view_and_is_what_gets_saved_and_copied(window, analysed, saving_as, tmp_path):
    tab = open_tab(window, analysed)
    area = tab.parentWidget().parentWidget()
    assert isinstance(area, QScrollArea)
    assert area.verticalScrollBar().maximum() == 0
    tab.more.heading.setChecked(True)
    assert tab.minimumSizeHint().width() <= 345

    first, colors = preview(window, tab), window.state.domains.colors
    assert count_color(first, colors[0], 12) > 50
    window.session.study.set_view(hidden=frozenset({0}))
    assert count_color(preview(window, tab), colors[0], 12) == 0
    before = small(as_picture(tab.preview.image, tmp_path))
    window.session.display.look(CAMERAS["front"])
    tab.options.background.value = "black"
    tab.options.size_preset.value = "One column"
    window.wait(lambda: tab.is_current)
    shown, camera = small(as_picture(tab.preview.image, tmp_path)), window.session.display.camera
    assert np.abs(shown - before).mean() > 30

    path = saving_as("figure.png")
    window.click(tab.save)
    saved = Image.open(path)
    assert saved.width == 2008
    assert f"{saved.width:,} × {saved.height:,} pixels" in tab.caption.text()
    assert np.abs(small(saved) - shown).mean() < 2
    assert window.message == "Saved figure.png."
    assert window.session.display.camera == camera

    window.click(tab.copy)
    assert np.abs(small(as_picture(QApplication.clipboard().image(), tmp_path)) - shown).mean() < 2

    # Neither the window's size nor its zoom changes the framing, unless that is asked for.
    window.session.window.resize(1100, 700)
    window.viewer.scene.camera.zoom *= 3
    window.settle()
    window.wait(lambda: tab.is_current)
    assert np.array_equal(small(as_picture(tab.preview.image, tmp_path)), shown)
    window.click(tab.options.zoomed)
    window.wait(lambda: tab.is_current)
    assert np.abs(small(as_picture(tab.preview.image, tmp_path)) - shown).mean() > 10


@pytest.mark.slow
def test_what_cannot_be_drawn_or_saved_says_why(window, analysed, saving_as):
    tab = open_tab(window, analysed)
    options = tab.options
    options.dpi.value = 30_000
    window.wait(lambda: tab.is_current)
    assert "The largest that works" in tab.caption.text()
    assert not tab.save.isEnabled()
    options.dpi.value = 100

    options.subject.value = "umap"
    window.wait(lambda: tab.is_current)
    assert (tab.preview.image, tab.preview.message) == (None, figures.PLOTS["umap"].available(window.state))
    options.subject.value = "genes"
    window.type(options.genes, "Nonesuch")
    window.wait(lambda: tab.is_current)
    assert "no gene called Nonesuch" in tab.preview.message

    names = list(window.state.source.genes[:3])
    window.type(options.genes, f"{names[0].upper()}, {names[1]} {names[2]}")
    window.type(options.title, "=1+1 海马")
    window.wait(lambda: tab.is_current)
    path = saving_as("genes.svg")
    window.click(tab.save)
    assert all(f">{text}</text>" in path.read_text("utf-8") for text in [*names, "c", "=1+1 海马 (simulated data)"])

    for subject in ("domains", "slices", "knockoffs", "markers"):
        options.subject.value = subject
        window.wait(lambda: tab.is_current)
        assert tab.preview.image is not None and tab.save.isEnabled()

    window.viewer.layers.clear()
    window.settle()
    window.wait(lambda: tab.preview.image is None)


@pytest.mark.slow
def test_named_views_come_back_and_make_panels(window, analysed, saving_as):
    tab = open_tab(window, analysed)
    session, views = window.session, tab.views
    tab.options.subject.value = "saved"
    window.wait(lambda: tab.is_current)
    assert "no named views" in tab.preview.message
    first_view, first_camera = window.state.view, session.display.camera
    window.type(views.name, "<b>a/b</b>")
    session.study.show(first_view.by_gene(3))
    session.display.look(CAMERAS["top"])
    window.click(views.keep)
    assert [views.list.item(i).text() for i in range(2)] == ["<b>a/b</b>", "View 1"]

    window.wait(lambda: tab.is_current)
    path = saving_as("views.svg")
    window.click(tab.save)
    assert all(f">{text}</text>" in path.read_text("utf-8") for text in ("&lt;b&gt;a/b&lt;/b&gt;", "View 1"))

    QTest.mouseClick(views.list.viewport(), LEFT, NO_KEY, views.list.visualItemRect(views.list.item(0)).center())
    window.settle()
    assert window.state.view == first_view
    assert session.display.camera.forward == pytest.approx(first_camera.forward, abs=1e-4)
    window.click(views.forget)
    assert [saved.name for saved in window.state.saved_views] == ["View 1"]


@pytest.mark.slow
def test_results_are_shared_and_a_movie_is_cancelled_while_the_window_turns(window, analysed, saving_as, tmp_path):
    tab = open_tab(window, analysed)
    saving_as()
    window.click(tab.sharing.report)
    window.click(tab.sharing.page)
    for action in tab.sharing.exports.values():
        action.trigger()
    window.settle()
    window.click(tab.sharing.methods)
    dialog = tab.sharing.dialog
    assert dialog.findChild(QPlainTextEdit).toPlainText() == export.methods_text(window.state)
    window.click(next(button for button in dialog.findChildren(QPushButton) if button.text() == "Copy"))
    assert "arXiv:2603.09061" in QApplication.clipboard().text()
    written = {path.name.removeprefix("brain (simulated) "): path for path in tmp_path.iterdir() if path.is_file()}
    tables = {f"{kind}.xlsx" for kind in ("genes", "markers", "domains", "spots")}
    assert set(written) == {*tables, "report.html", "view.html", "surfaces.glb", "analysis.py"}
    assert pd.read_excel(written["domains.xlsx"])["domain"][0] == "</script><b>$x$"

    turns, timer = [], QTimer()
    timer.timeout.connect(lambda: turns.append(time.monotonic()))
    timer.start(5)
    window.click(tab.movie, settle=False)
    job = window.session.jobs.foremost
    window.wait(lambda: job.fraction > 0.03)
    assert len(turns) > 10
    assert "Drawing frame" in window.panel.footer.step.text()
    window.click(window.panel.footer.cancel)
    window.wait(job.ended.is_set)
    assert {path for path in tmp_path.iterdir() if path.is_file()} == set(written.values())

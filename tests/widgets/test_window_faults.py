"""When something goes wrong, the user is told, and nothing is lost."""

import threading

import pytest
from qtpy.QtWidgets import QApplication
from studies import analysed, opened, small_brain

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.log import log_file
from napari_mmtest.study import curation, opening, recovery
from napari_mmtest.widgets.session import _documents, _session


@pytest.fixture
def slow_disk(monkeypatch):
    """Saves wait for the event that is returned. Those named full.h5ad then fail."""
    go, save_study = threading.Event(), _documents.save_study

    def save(state, path, progress):
        go.wait(30)
        if path.name == "full.h5ad":
            raise InputError("full.h5ad could not be saved: the disk is full.")
        save_study(state, path, progress)

    monkeypatch.setattr(_documents, "save_study", save)
    return go


def rename(window, name):
    window.session.study.edit_domains(curation.rename(window.state.domains, 0, name))


def test_a_failed_save_outlasts_the_next_and_saves_keep_their_order(window, slow_disk, tmp_path):
    window.show(analysed())
    window.session.documents.save(tmp_path / "full.h5ad")
    for name in ("first", "second", "last"):
        rename(window, name)
        window.session.documents.save(tmp_path / "study.h5ad")
    slow_disk.set()
    window.settle()
    assert "the disk is full" in window.message and "Saved study.h5ad" in window.message
    assert opening.open_files([tmp_path / "study.h5ad"]).domains.names[0] == "last"
    window.run()
    assert "the disk is full" in window.message


@pytest.mark.slow
def test_a_save_that_fails_while_the_window_closes_is_told_and_keeps_it_open(window, slow_disk, tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(_session, "confirm", lambda parent, question: asked.append(question))
    window.show(analysed())
    window.session.documents.save(tmp_path / "full.h5ad")
    threading.Timer(0.1, slow_disk.set).start()
    assert not window.session.window.close()
    assert len(asked) == 1 and "the disk is full" in asked[0]
    assert window.session.window.isVisible() and not window.session.closed


@pytest.mark.slow
def test_a_fault_in_drawing_is_said_to_be_ours_and_the_edit_is_kept(window, monkeypatch, caplog, tmp_path):
    small_brain().write_h5ad(tmp_path / "brain.h5ad")
    window.drop(tmp_path / "brain.h5ad")
    secret = "patient 7"

    def broken():
        raise KeyError(secret)

    with monkeypatch.context() as patch:
        patch.setattr(window.session.display, "follow", broken)
        window.session.study.set_stack(window.state.stack.thinned(3), "choosing slices")
        window.wait(recovery.waiting, 20)
    assert len(recovery.recover(recovery.waiting()[0]).stack.included) == 3
    assert "a fault in napari-mmtest" in window.message and secret in log_file().read_text("utf-8")
    window.session.display.follow()
    window.answer("Copy details")
    details = QApplication.clipboard().text()
    assert "KeyError" in details and "numpy" in details and secret not in details
    caplog.clear()


@pytest.mark.slow
def test_the_offer_of_edited_domains_goes_with_undo(window):
    window.show(analysed())
    rename(window, "mine")
    window.session.runs.domains()
    window.settle()
    assert "My edited domains 1" in window.message
    window.click(window.panel.undo)
    assert window.state.domains.names[0] == "mine" and not window.message


@pytest.mark.slow
def test_the_main_button_stays_where_it_is(window):
    window.show(opened(small_brain()))
    run, places = window.panel.run, set()
    for tab in ("Data", "Genes", "Domains"):
        for text in ("", "Short.", "A long message, of several lines. " * 8):
            window.tab(tab)
            window.session.notices.say(text, actions=[("Do it", print)]) if text else window.session.notices.clear()
            window.settle()
            corner = run.mapToGlobal(run.rect().topLeft())
            places.add((corner.x(), corner.y(), run.width(), run.isVisible()))
    assert len(places) == 1 and places.pop()[-1]

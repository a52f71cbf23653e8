"""Asking where to write, and writing in the background."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QWidget

from napari_mmtest._core.progress import Progress
from napari_mmtest.widgets.common._dialogs import ask_save_path
from napari_mmtest.widgets.session._session import Session

_OTHER_SPELLINGS = {"tif": " *.tiff"}


def ask_and_save(
    parent: QWidget,
    session: Session,
    what: str,
    word: str,
    formats: Mapping[str, str],
    write: Callable[[Path, Progress], object],
) -> None:
    """Save `what` ("the figure") under a name that ends in `word`. A later export does not cancel this one."""
    kinds = ";;".join(f"{label} (*.{end}{_OTHER_SPELLINGS.get(end, '')})" for end, label in formats.items())
    state = session.study.current
    path = ask_save_path(parent, state, f"Save {what}", word, kinds)
    if path is None:
        return

    stale = state.test_is_stale or state.domains_are_stale

    def done(_: object) -> None:
        # Opening a script may run it.
        places = {"Show the folder": path.parent} | ({} if path.suffix == ".py" else {"Open": path})
        actions = [(label, partial(_open, place)) for label, place in reversed(places.items())]
        warning = " Its results are out of date: they were made with other settings than those in the panel." * stale
        session.notices.say(f"Saved {path.name}.{warning}", "warning" if stale else "plain", actions)

    session.notices.clear()
    session.jobs.start(f"export {path}", f"Saving {what}", partial(write, path), done, lane="export", must_finish=True)


def _open(path: Path) -> None:
    QDesktopServices.openUrl(QUrl.fromLocalFile(str(path.absolute())))

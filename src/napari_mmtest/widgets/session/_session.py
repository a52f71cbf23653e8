"""The one object that all views of a window share."""

from functools import partial
from typing import Any

from qtpy.QtCore import QEvent, QEventLoop, QObject
from qtpy.QtWidgets import QApplication, QMainWindow

from napari_mmtest.figures import Page
from napari_mmtest.layers import napari_internals
from napari_mmtest.widgets.common._dialogs import confirm
from napari_mmtest.widgets.session._context import SessionContext
from napari_mmtest.widgets.session._display import Display
from napari_mmtest.widgets.session._documents import Documents
from napari_mmtest.widgets.session._runs import Runs
from napari_mmtest.widgets.session._unsaved import UnsavedWork


class Session(SessionContext):
    """Joins a study to a napari window. It belongs to the window, so closing the dock loses nothing.

    Views read `state` and redraw on `changed`. They ask `study` for quick changes, `runs` for computations,
    `documents` for opening and saving, and `display` for the camera.
    """

    def __init__(self, viewer: Any, window: QMainWindow) -> None:
        super().__init__(viewer, window)
        self.page = Page()  #: the size and look set in the Figure tab, at which plots are saved too
        self.unsaved = UnsavedWork(self)
        self.runs = Runs(self)
        self.documents = Documents(self, self.unsaved, self.runs, camera=lambda: self.display.camera)
        self.display = Display(self, self.documents)
        self.runs.aligned.connect(self.display.fit)
        self.study.changed.connect(self._on_change)
        window.installEventFilter(self)
        QApplication.instance().aboutToQuit.connect(self.close)

    @classmethod
    def of(cls, viewer: Any) -> "Session":
        viewer = napari_internals.unwrap(viewer)
        window = napari_internals.main_window(viewer)
        return window.findChild(cls) or cls(viewer, window)

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self.unsaved.keep()
            self.jobs.close()

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        # napari may still ask whether to close; only an accepted Close takes the window away.
        if event.type() != QEvent.Type.Close:
            return False
        if not self._may_close(by_user=event.spontaneous()):
            event.ignore()
            return True
        watched.removeEventFilter(self)
        QApplication.sendEvent(watched, event)
        self.close() if event.isAccepted() else watched.installEventFilter(self)
        return True

    def _may_close(self, *, by_user: bool) -> bool:
        """Wait for the files being written. If one of them fails, say so and ask."""
        known = list(self.notices.pinned.values())
        self.unsaved.keep()
        # When a program closes the window, napari has taken its canvas apart already and cannot draw.
        redraw = partial(QApplication.processEvents, QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)
        self.jobs.finish_writing(redraw) if by_user else self.jobs.finish_writing()
        failures = [notice.text for notice in self.notices.pinned.values() if notice not in known]
        return not failures or confirm(self.window, "\n\n".join([*failures, "Close the window all the same?"]))

    def _on_change(self) -> None:
        if self.closed:
            return
        # Each part follows whatever befalls the others, and the user's work is kept aside first.
        for part in (self.unsaved, self.notices, self.display, self.runs):
            try:
                part.follow()
            except Exception as error:
                self.notices.show_error(error)
        self.changed.emit()

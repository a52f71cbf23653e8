"""The one object that all views of a window share."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QEvent, QObject, QTimer, Signal
from qtpy.QtWidgets import QApplication, QMainWindow

from napari_mmtest.figures import Page
from napari_mmtest.study import State, Study
from napari_mmtest.widgets.session._display import Display
from napari_mmtest.widgets.session._documents import Documents
from napari_mmtest.widgets.session._jobs import Jobs
from napari_mmtest.widgets.session._notices import Notices
from napari_mmtest.widgets.session._runs import Runs
from napari_mmtest.widgets.session._unsaved import UnsavedWork


class Session(QObject):
    """Joins a study to a napari window. It belongs to the window, so closing the dock loses nothing.

    Views read `state` and redraw on `changed`. They ask `study` for quick changes, `runs` for computations,
    `documents` for opening and saving, and `display` for the camera.
    """

    changed = Signal()
    tab_requested = Signal(str)
    plot_requested = Signal(str)

    def __init__(self, viewer: Any, window: QMainWindow) -> None:
        super().__init__(window)
        self.viewer = viewer
        self.closed = False
        self.page = Page()  #: the size and look set in the Figure tab, at which plots are saved too
        self.study = Study()
        self.notices = Notices(self)
        self.jobs = Jobs(self.notices.complain, self)
        self.documents = Documents(self)
        self.unsaved = UnsavedWork(self)
        self.display = Display(self)
        self.runs = Runs(self)
        self.study.changed.connect(self._on_change)
        window.installEventFilter(self)
        QApplication.instance().aboutToQuit.connect(self.close)

    @classmethod
    def of(cls, viewer: Any) -> "Session":
        viewer = getattr(viewer, "__wrapped__", viewer)  # napari hands plugins a proxy, which slows every access
        window = viewer.window.main_menu.parentWidget()
        return window.findChild(cls) or cls(viewer, window)

    @property
    def window(self) -> QMainWindow:
        """napari's main window. It is looked up, not held, so that a closed one can be freed."""
        return self.parent()

    @property
    def state(self) -> State | None:
        return self.study.state

    def attempt(self, action: Callable[[], object]) -> None:
        """Do what the user asked. If it cannot be done, say why and put the controls back."""
        try:
            action()
        except Exception as error:
            self.notices.complain(error)
            self.changed.emit()

    def timer(self, milliseconds: int, action: Callable[[], object]) -> QTimer:
        """Return a timer that, each time it is started, acts once after a pause, if the window is still there."""
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.setInterval(milliseconds)
        timer.timeout.connect(lambda: None if self.closed else self.attempt(action))
        return timer

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self.unsaved.keep()
            self.jobs.close()

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        # napari may still ask whether to close; only an accepted Close takes the window away.
        if event.type() == QEvent.Type.Close:
            watched.removeEventFilter(self)
            QApplication.sendEvent(watched, event)
            self.close() if event.isAccepted() else watched.installEventFilter(self)
            return True
        return False

    def _on_change(self) -> None:
        if not self.closed:
            self.display.follow()
            self.runs.follow()
            self.unsaved.follow()
            self.changed.emit()

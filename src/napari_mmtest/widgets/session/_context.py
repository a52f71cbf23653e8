"""What every part of a session needs: the study, the jobs, the messages, and the signals to the views."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal
from qtpy.QtWidgets import QMainWindow

from napari_mmtest.study import State, Study
from napari_mmtest.widgets.session._jobs import Jobs
from napari_mmtest.widgets.session._notices import Notices


class SessionContext(QObject):
    """The half of `Session` that its parts may know, so that none of them imports the whole."""

    changed = Signal()
    tab_requested = Signal(str)
    plot_requested = Signal(str)

    def __init__(self, viewer: Any, window: QMainWindow) -> None:
        super().__init__(window)
        self.viewer = viewer
        self.closed = False
        self.study = Study()
        self.notices = Notices(self)
        self.jobs = Jobs(self.notices, self)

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
            self.notices.show_error(error)
            self.changed.emit()

    def timer(self, milliseconds: int, action: Callable[[], object]) -> QTimer:
        """Return a timer that, each time it is started, acts once after a pause, if the window is still there."""
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.setInterval(milliseconds)
        timer.timeout.connect(lambda: None if self.closed else self.attempt(action))
        return timer

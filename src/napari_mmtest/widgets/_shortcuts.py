"""Save, undo and redo from the keyboard."""

from collections.abc import Callable, Mapping
from typing import Any

from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtGui import QKeySequence

from napari_mmtest.widgets.session._session import Session


class Shortcuts(QObject):
    """While the study's layer is selected, these go before napari's keys, whose Save would write bare points."""

    def __init__(
        self, session: Session, actions: Mapping[QKeySequence.StandardKey, Callable[[], object]], parent: QObject
    ) -> None:
        super().__init__(parent)
        self._session, self._actions = session, actions
        self._pressed: Callable[[], object] | None = None
        self._soon = QTimer(self)
        self._soon.setSingleShot(True)
        self._soon.timeout.connect(self._act)
        session.window.installEventFilter(self)

    def eventFilter(self, watched: QObject, event: Any) -> bool:
        if event.type() != QEvent.Type.ShortcutOverride:
            return False
        layer = self._session.display.layers.layer("spots")
        action = next((action for keys, action in self._actions.items() if event.matches(keys)), None)
        if action is None or layer is None or self._session.viewer.layers.selection.active is not layer:
            return False
        self._pressed = action
        self._soon.start(0)  # one key press can be announced more than once
        event.accept()
        return True

    def _act(self) -> None:
        if self._pressed is not None:
            self._pressed()

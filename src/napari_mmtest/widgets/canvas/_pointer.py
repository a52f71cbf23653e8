"""The mouse on the tissue: hovering names a spot, a click chooses its domain, the lasso selects."""

from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, QObject, QPointF, Qt, Signal
from qtpy.QtWidgets import QLabel, QWidget

from napari_mmtest.study import describe_spot
from napari_mmtest.widgets.common._lasso import Lasso, inside
from napari_mmtest.widgets.session._session import Session

_ADDING = Qt.KeyboardModifier.ControlModifier | Qt.KeyboardModifier.ShiftModifier


def choose_group(session: Session, group: int, modifiers: Any) -> None:
    """Focus on a group, or with Ctrl or Shift add it. Choosing it again takes it back."""
    view = session.study.current.view
    focus = view.focus ^ {group} if modifiers & _ADDING or view.focus == {group} else frozenset({group})
    session.study.update(view=view.focused_on(focus), selection=None)


class Pointer(QObject):
    mode_changed = Signal()

    def __init__(self, session: Session, canvas: QWidget) -> None:
        super().__init__(session)
        self._session = session
        self._pressed: QPointF | None = None
        self._at = QPointF()
        self._rested = session.timer(50, self._name_spot)
        self.label = QLabel(canvas)
        self.label.setTextFormat(Qt.TextFormat.PlainText)
        self.label.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.label.setStyleSheet("background: rgba(32, 35, 42, 235); color: white; padding: 5px; border-radius: 4px")
        self.label.hide()
        self.lasso = Lasso(canvas)
        self.lasso.hide()
        self.lasso.drawn.connect(self._select)
        self.lasso.clicked.connect(self._leave_lasso)
        session.display.drawn.connect(self.label.hide)
        canvas.installEventFilter(self)

    @property
    def is_lasso(self) -> bool:
        return not self.lasso.isHidden()

    def set_lasso(self, active: bool) -> None:
        self.lasso.setVisible(active)
        self.mode_changed.emit()

    def eventFilter(self, watched: QObject, event: Any) -> bool:
        kind = event.type()
        if kind in (QEvent.Type.MouseMove, QEvent.Type.Leave, QEvent.Type.Wheel):
            self.label.hide()
            self._rested.stop()
            if kind == QEvent.Type.MouseMove and event.buttons() == Qt.MouseButton.NoButton:
                self._at = event.position()
                self._rested.start()
        elif kind == QEvent.Type.MouseButtonPress:
            self._pressed = event.position() if event.button() == Qt.MouseButton.LeftButton else None
        elif kind == QEvent.Type.MouseButtonRelease and self._pressed is not None:
            pressed, self._pressed = self._pressed, None
            if (event.position() - pressed).manhattanLength() < 4:
                self._session.attempt(lambda: self._click(pressed, event.modifiers()))
        return False

    def _spot_at(self, point: QPointF) -> int | None:
        display = self._session.display
        return display.layers.pick(point.x(), point.y()) if display.state is self._session.state else None

    def _name_spot(self) -> None:
        spot, state = self._spot_at(self._at), self._session.display.state
        if spot is None or state is None:
            return
        self.label.setText("\n".join(describe_spot(state, spot)))
        self.label.adjustSize()
        canvas = self.label.parentWidget()
        x, y = int(self._at.x()) + 16, int(self._at.y()) + 16
        if x + self.label.width() > canvas.width():
            x -= self.label.width() + 32
        self.label.move(max(0, x), min(y, canvas.height() - self.label.height()))
        self.label.show()

    def _click(self, point: QPointF, modifiers: Any) -> None:
        session, state, scene = self._session, self._session.state, self._session.display.scene
        if (
            state is None
            or scene is None
            or session.viewer.layers.selection.active is not session.display.layers.layer("spots")
        ):
            return
        spot = self._spot_at(point)
        if spot is None and not state.view.compare:
            spot = session.display.layers.camera.pick(
                scene, np.flatnonzero(scene.ghost), scene.diameter, point.x(), point.y()
            )
        groups = state.groups(state.view.groups)
        if spot is None:
            if state.selection is not None:
                session.study.update(selection=None)
        elif state.view.neighbourhood is not None:
            session.study.set_view(neighbourhood=spot)
        elif groups is not None and groups.labels[spot] >= 0:
            choose_group(session, int(groups.labels[spot]), modifiers)

    def _select(self, loop: np.ndarray, adding: bool) -> None:
        display, state = self._session.display, self._session.state
        if state is not None and (scene := display.scene) is not None:
            # With a selection on show, the other spots are ghosts; a new loop may still take them.
            candidates = scene.solid if state.selection is None else scene.solid | scene.ghost
            caught = candidates & inside(loop, display.layers.camera.project(scene.positions)[:, :2])
            self._session.attempt(lambda: self._session.study.select(caught, adding=adding))
        if not adding:
            self.set_lasso(False)

    def _leave_lasso(self, *_: float) -> None:
        self.set_lasso(False)

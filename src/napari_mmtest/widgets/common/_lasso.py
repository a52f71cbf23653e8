"""Drawing a loop over another widget."""

from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, QObject, QPointF, Qt, Signal
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget


def inside(loop: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Mark the points (across, down, in pixels) that lie within the loop."""
    from skimage.draw import polygon2mask

    low = np.floor(loop.min(axis=0))
    area = polygon2mask(tuple(np.ceil(loop.max(axis=0) - low).astype(int) + 1), loop - low)
    cells = np.round(np.nan_to_num(points, nan=-1e6) - low)
    near = np.flatnonzero(((cells >= 0) & (cells < area.shape)).all(axis=1))
    marked = np.zeros(len(points), bool)
    marked[near] = area[tuple(cells[near].astype(int).T)]
    return marked


class Lasso(QWidget):
    """A clear sheet over its parent that, while shown, turns a drag into a loop and a click into a point."""

    drawn = Signal(object, bool)  #: the loop, (corners, 2), and whether Shift asked to add to the selection
    clicked = Signal(float, float)

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self._corners: list[QPointF] = []
        self.setStyleSheet("background: transparent")
        self.setCursor(Qt.CursorShape.CrossCursor)
        self.setGeometry(parent.rect())
        parent.installEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Resize:
            self.setGeometry(self.parentWidget().rect())
        return False

    def mousePressEvent(self, event: Any) -> None:
        self._corners = [event.position()]

    def mouseMoveEvent(self, event: Any) -> None:
        if self._corners:
            self._corners.append(event.position())
            self.update()

    def mouseReleaseEvent(self, event: Any) -> None:
        loop = np.array([(corner.x(), corner.y()) for corner in [*self._corners, event.position()]])
        self._corners = []
        self.update()
        if np.ptp(loop, axis=0).max() < 5:
            self.clicked.emit(*map(float, loop[-1]))
        else:
            self.drawn.emit(loop, bool(event.modifiers() & Qt.KeyboardModifier.ShiftModifier))

    def paintEvent(self, event: Any) -> None:
        if len(self._corners) > 1:
            painter = QPainter(self)
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QPen(QColor("#3584e4"), 2))
            painter.setBrush(QColor(53, 132, 228, 50))
            painter.drawPolygon(QPolygonF(self._corners))

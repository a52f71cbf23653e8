"""A small histogram with a threshold to drag."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QSizePolicy, QWidget

_BINS = 48
_SIDE, _TOP, _FOOT = 10, 8, 30  # pixels around the bars; the foot holds the slices' medians and the axis
_KEPT, _DROPPED = "#5b9be6", "#e5484d"


@dataclass(frozen=True, eq=False)
class Distribution:
    """Values in bins of equal width on screen."""

    low: float
    high: float
    log: bool
    heights: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, *, log: bool) -> "Distribution":
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        axis = cls(low, high if high > low else low + 1, log, np.empty(0))
        places = axis.place(values)
        if log:  # Small whole numbers would leave empty bins between them, so each is spread up to the next.
            places = axis.place(values + np.arange(len(values)) * 0.618034 % 1)
        return cls(axis.low, axis.high, log, np.histogram(places, _BINS, (0, 1))[0])

    def place(self, value: Any) -> Any:
        """Where a value lies on the axis, from 0 to 1."""
        low, high, value = ((np.log1p if self.log else np.asarray)(v) for v in (self.low, self.high, value))
        return np.clip((value - low) / (high - low), 0, 1)

    def value(self, place: float) -> float:
        """The value at a place on the axis, to two significant digits."""
        ends = [self.low, self.high]
        exact = np.expm1(np.interp(place, [0, 1], np.log1p(ends))) if self.log else np.interp(place, [0, 1], ends)
        return float(f"{exact:.2g}")

    def ticks(self) -> list[float]:
        if self.log:
            candidates = [step * 10.0**power for power in range(9) for step in (1, 3)]
            inside = [tick for tick in candidates if self.low <= tick <= self.high]
            inside = inside if len(inside) <= 6 else [tick for tick in inside if tick in candidates[::2]]
            if len(inside) > 1:
                return inside
        return [self.value(place) for place in (0.05, 0.35, 0.65, 0.95)]


class ThresholdHistogram(QWidget):
    """Bars beyond the threshold are red. Dragged to the end at which nothing is dropped, the threshold is None."""

    dragged = Signal(object)
    released = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.distribution = Distribution.of(np.empty(0), log=False)
        self.threshold: float | None = None
        self.drops_high = False  #: whether it is the values above the threshold that go
        self.marks: Sequence[tuple[float, str]] = ()  #: values and colours of dots under the bars
        self.as_text: Callable[[float], str] = str
        self.ink = QColor()
        self.is_dragging = False
        self.setFixedHeight(100)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setCursor(Qt.CursorShape.SplitHCursor)

    def x_of(self, value: float) -> float:
        return _SIDE + float(self.distribution.place(value)) * (self.width() - 2 * _SIDE)

    def mousePressEvent(self, event: Any) -> None:
        self.is_dragging = event.button() == Qt.MouseButton.LeftButton
        self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: Any) -> None:
        if self.is_dragging:
            self._move_to(event.position().x())
            self.dragged.emit(self.threshold)

    def mouseReleaseEvent(self, event: Any) -> None:
        if self.is_dragging:
            self.is_dragging = False
            self._move_to(event.position().x())
            self.released.emit(self.threshold)

    def _move_to(self, x: float) -> None:
        place = (x - _SIDE) / (self.width() - 2 * _SIDE)
        off = place >= 1 if self.drops_high else place <= 0
        self.threshold = None if off else self.distribution.value(place)
        self.update()

    def paintEvent(self, event: Any) -> None:
        painter = QPainter(self)
        floor, heights = self.height() - _FOOT, self.distribution.heights
        rest = self.width() - _SIDE if self.drops_high else _SIDE
        line = rest if self.threshold is None else self.x_of(self.threshold)
        left, right = QRectF(0, 0, line, floor), QRectF(line, 0, self.width(), floor)
        edges = np.linspace(_SIDE, self.width() - _SIDE, _BINS + 1).round()
        tall = np.ceil(heights / max(heights.max(), 1) * (floor - _TOP))
        for side, color in zip((right, left) if self.drops_high else (left, right), (_DROPPED, _KEPT), strict=True):
            painter.setClipRect(side)
            for start, end, height in zip(edges[:-1], edges[1:], tall, strict=True):
                painter.fillRect(QRectF(start, floor - height, end - start - 1, height), QColor(color))
        painter.setClipping(False)
        painter.setPen(self.ink)
        painter.drawLine(_SIDE, floor, self.width() - _SIDE, floor)
        for tick in self.distribution.ticks():
            text, x = self.as_text(tick), self.x_of(tick)
            wide = self.fontMetrics().horizontalAdvance(text)
            painter.drawLine(QPointF(x, floor), QPointF(x, floor + 3))
            painter.drawText(QPointF(np.clip(x - wide / 2, 0, self.width() - wide), self.height() - 3), text)

        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(Qt.PenStyle.NoPen)
        for value, color in self.marks:
            painter.setBrush(QColor(color))
            painter.drawEllipse(QPointF(self.x_of(value), floor + 8), 3.5, 3.5)
        painter.setBrush(QColor(_DROPPED))
        painter.drawPolygon(QPolygonF([QPointF(line - 7, 0), QPointF(line + 7, 0), QPointF(line, 10)]))
        painter.setPen(QPen(QColor(_DROPPED), 2))
        painter.drawLine(QPointF(line, 2), QPointF(line, floor))

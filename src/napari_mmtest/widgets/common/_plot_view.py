"""A plot of `figures`, drawn in the background and shown as a picture that can be clicked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QColor, QPainter

from napari_mmtest import figures
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.study import DOMAINS, State
from napari_mmtest.widgets.common._controls import image_of
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.common._theme import theme_colors
from napari_mmtest.widgets.session._session import Session

DPI = 96


@dataclass(frozen=True, eq=False)
class _Drawing:
    pixels: np.ndarray
    figure: Any
    pick: Any
    state: State


class PlotView(Pane):
    clicked = Signal()

    def __init__(self, session: Session, name: str, channel: str) -> None:
        super().__init__(session)
        self.name, self._channel = name, channel
        self.drawing: _Drawing | None = None
        self.reason = ""
        self._wanted: Any = None
        self.setCursor(Qt.CursorShape.PointingHandCursor)

    def show_nothing(self) -> None:
        self.drawing = self._wanted = None

    def show_state(self, state: State) -> None:
        ink, ratio = theme_colors(self.session.viewer)["text"], self.devicePixelRatioF()
        name, size = self.name, (max(self.width(), 120), max(self.height(), 80))
        wanted = name, size, ink, figures.PLOTS[name].inputs(state)
        if wanted == self._wanted and (self.drawing or self.reason or self.session.jobs.is_running(self._channel)):
            return
        if self._wanted is None or self._wanted[0] != name or self._wanted[3][0] is not state.source:
            self.drawing = None
        self._wanted = wanted
        self.reason = figures.PLOTS[name].available(state) or ""
        self.update()
        if self.reason:
            self.drawing = None
            self.session.jobs.cancel(self._channel)
            return

        def draw(progress: Progress) -> _Drawing:
            from matplotlib.backends.backend_agg import FigureCanvasAgg
            from matplotlib.figure import Figure

            figure = Figure((size[0] / DPI, size[1] / DPI), DPI * ratio, facecolor="none")
            canvas = FigureCanvasAgg(figure)
            pick = figures.PLOTS[name].draw(figure, state, ink)
            progress(0.5, "")
            canvas.draw()
            return _Drawing(np.array(canvas.buffer_rgba()), figure, pick, state)

        self.session.jobs.start(self._channel, None, draw, self._take, failed=self._explain, lane="matplotlib")

    def _take(self, drawing: _Drawing) -> None:
        self.drawing = drawing
        self.update()

    def _explain(self, error: Exception) -> None:
        self.drawing, self.reason = None, str(error)
        self.update()
        if not isinstance(error, InputError):
            self.session.notices.show_error(error)

    def resizeEvent(self, event: Any) -> None:
        self.redraw()

    def paintEvent(self, event: Any) -> None:
        painter = QPainter(self)
        if self.drawing is None:
            painter.setPen(QColor(theme_colors(self.session.viewer)["muted"]))
            flags = Qt.AlignmentFlag.AlignCenter.value | Qt.TextFlag.TextWordWrap.value
            painter.drawText(self.rect().adjusted(20, 0, -20, 0), flags, self.reason)
            return
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        painter.drawImage(self.rect(), image_of(self.drawing.pixels))

    def mousePressEvent(self, event: Any) -> None:
        self.clicked.emit()
        self.session.attempt(lambda: self._pick(event.position().x(), event.position().y()))

    def _pick(self, x: float, y: float) -> None:
        drawing, state = self.drawing, self.session.state
        if drawing is None or state is None or drawing.pick is None or drawing.state.domains is not state.domains:
            return
        height, width = drawing.pixels.shape[:2]
        point = x * width / self.width(), height - y * height / self.height()
        gene, domain = drawing.pick(*drawing.figure.axes[0].transData.inverted().transform(point))
        if gene is not None:
            self.study.update(view=state.view.by_gene(gene).showing_all(), selection=None)
        elif domain is not None:
            self.study.update(view=state.view.by_groups(DOMAINS).focused_on(frozenset({int(domain)})), selection=None)

"""Makes room around napari's canvas for the view bar above it and the legend beside it."""

from typing import Any

from qtpy.QtCore import QEvent, QObject, Signal
from qtpy.QtWidgets import QWidget

from napari_mmtest.layers import napari_internals
from napari_mmtest.widgets._drops import Drops
from napari_mmtest.widgets.canvas._bar import ViewBar
from napari_mmtest.widgets.canvas._legend import LegendView
from napari_mmtest.widgets.canvas._overlay import CanvasOverlay
from napari_mmtest.widgets.canvas._pointer import Pointer
from napari_mmtest.widgets.common._theme import style_sheet, theme_colors
from napari_mmtest.widgets.session._session import Session

_LEGEND_WIDTH = 148


class CanvasFrame(QObject):
    """The bar and the legend lie in the margins of the window's central widget, so they never cover the tissue."""

    theme_changed = Signal()

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._session = session
        self.pointer = Pointer(session, self.canvas)
        self.overlay = CanvasOverlay(session, self.canvas)
        self.bar, self.legend = ViewBar(session, self.pointer), LegendView(session)
        for widget in (self.bar, self.legend):
            widget.setParent(self._centre)
            widget.hide()
        drops = Drops(session, self)
        for widget in (self._centre, *self._centre.findChildren(QWidget)):
            if widget.acceptDrops():
                widget.installEventFilter(drops)
        self._centre.installEventFilter(self)
        session.display.about_to_draw.connect(self._arrange)
        session.changed.connect(self._arrange)
        session.viewer.events.theme.connect(self._on_theme)
        self._on_theme()

    @property
    def _centre(self) -> QWidget:
        return napari_internals.canvas_holder(self._session.viewer)

    @property
    def canvas(self) -> QWidget:
        return napari_internals.canvas_widget(self._session.viewer)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Resize and not self._session.closed:
            self._place()
        return False

    def _arrange(self) -> None:
        shown = self._session.state is not None
        self.bar.setVisible(shown)
        self.legend.setVisible(shown)
        self.bar.redraw()  # The cut's controls add a row, and the canvas must have its size before it is framed.
        top = shown * self.bar.sizeHint().height()
        if top == self._centre.contentsMargins().top():
            return
        self._centre.setContentsMargins(0, top, shown * _LEGEND_WIDTH, 0)
        self._centre.layout().activate()
        self._place()

    def _place(self) -> None:
        top, width, height = self._centre.contentsMargins().top(), self._centre.width(), self._centre.height()
        edges = self._centre.layout().contentsMargins()
        self.bar.setGeometry(0, 0, width, top)
        left = width - _LEGEND_WIDTH - edges.right() - 2
        self.legend.setGeometry(left, top + 1, _LEGEND_WIDTH + 2, height - top - edges.bottom() - 2)

    def _on_theme(self, event: Any = None) -> None:
        if not self._session.closed:
            self.bar.setStyleSheet(style_sheet(self._session.viewer))
            self.legend.set_colors(theme_colors(self._session.viewer))
            self.theme_changed.emit()

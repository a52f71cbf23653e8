"""The few building blocks of every view."""

import html
from typing import Any

import numpy as np
from qtpy.QtCore import Qt, QTimer
from qtpy.QtGui import QColor, QIcon, QImage, QPainter, QPixmap
from qtpy.QtWidgets import (
    QAbstractItemView,
    QDockWidget,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QTableView,
    QVBoxLayout,
    QWidget,
)

from napari_mmtest.widgets.common._theme import restyle


def tip(text: str) -> str:
    """Make a tooltip that wraps and that shows any text as it is."""
    return f"<p>{html.escape(text).replace(chr(10), '<br>')}</p>" if text else ""


def on_button(text: str) -> str:
    """Keep Qt from reading an ampersand as a keyboard shortcut."""
    return text.replace("&", "&&")


def swatch(color: str) -> QIcon:
    pixmap = QPixmap(28, 28)
    pixmap.fill(Qt.GlobalColor.transparent)
    painter = QPainter(pixmap)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(QColor(color))
    painter.drawEllipse(2, 2, 24, 24)
    painter.end()
    icon = QIcon(pixmap)
    icon.addPixmap(pixmap, QIcon.Mode.Selected)
    return icon


def image_of(pixels: np.ndarray) -> QImage:
    """Copy (height, width, 4) uint8 pixels into an image."""
    height, width = pixels.shape[:2]
    return QImage(pixels.tobytes(), width, height, 4 * width, QImage.Format.Format_RGBA8888).copy()


class Text(QLabel):
    """Plain, wrapped text that takes no room while it is empty."""

    def __init__(self, text: str = "", tone: str = "plain") -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.setSizePolicy(policy)
        self.setProperty("tone", tone)
        self.setText(text)
        if not text:
            self.hide()

    @staticmethod
    def fixed(text: str) -> QLabel:
        """Make a label of one line that keeps its width, for use in a row."""
        label = QLabel(text)
        label.setTextFormat(Qt.TextFormat.PlainText)
        return label

    def say(self, text: str | None, tone: str | None = None) -> None:
        self.setText(text or "")
        self.setVisible(bool(text))
        if tone and tone != self.property("tone"):
            restyle(self, "tone", tone)


def column(*items: Any, margin: int = 0, spacing: int = 5) -> QVBoxLayout:
    """Stack widgets, magicgui widgets and layouts; None is a stretch."""
    return _filled(QVBoxLayout(), items, margin, spacing)


def row(*items: Any, margin: int = 0, spacing: int = 4) -> QHBoxLayout:
    return _filled(QHBoxLayout(), items, margin, spacing)


def _filled(layout: Any, items: tuple[Any, ...], margin: int, spacing: int) -> Any:
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(spacing)
    for item in items:
        if item is None:
            layout.addStretch(1)
        elif isinstance(item, QLayout):
            layout.addLayout(item)
        else:
            layout.addWidget(getattr(item, "native", item))
    return layout


def dock_of(widget: QWidget) -> QDockWidget:
    while not isinstance(widget, QDockWidget):
        widget = widget.parentWidget()
    return widget


def boxed(layout: QLayout) -> QWidget:
    widget = QWidget()
    widget.setLayout(layout)
    return widget


def card(layout: QLayout) -> QFrame:
    """Put a layout on a raised background, to set a message and its buttons apart."""
    frame = QFrame()
    frame.setProperty("card", True)
    frame.setLayout(layout)
    return frame


def form(*rows: tuple[str, Any]) -> QFormLayout:
    """Lay out labelled controls. A label takes its control's tooltip."""
    layout = QFormLayout()
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setVerticalSpacing(4)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for caption, item in rows:
        field = getattr(item, "native", item)
        label = Text.fixed(caption)
        if isinstance(field, QWidget):
            label.setToolTip(field.toolTip())
        layout.addRow(label, field)
    return layout


def show_row(layout: QFormLayout, item: Any, shown: bool) -> None:
    layout.setRowVisible(getattr(item, "native", item), shown)


def set_enabled(widget: Any, reason: str | None) -> None:
    """Enable a control, or disable it and give the reason as its tooltip."""
    widget = getattr(widget, "native", widget)
    if widget.property("usual_tip") is None:
        widget.setProperty("usual_tip", widget.toolTip())
    widget.setEnabled(reason is None)
    widget.setToolTip(tip(reason) if reason else widget.property("usual_tip"))


def plain_table(table: QTableView) -> None:
    """Give a table the panel's look: compact rows, selected whole."""
    table.verticalHeader().hide()
    table.verticalHeader().setMinimumSectionSize(10)
    table.verticalHeader().setDefaultSectionSize(table.fontMetrics().height() + 6)
    table.horizontalHeader().setHighlightSections(False)
    table.horizontalHeader().setMinimumSectionSize(24)
    table.setShowGrid(False)
    table.setWordWrap(False)
    table.setTabKeyNavigation(False)
    table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
    table.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    table.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
    table.setMinimumHeight(130)


class Fold(QWidget):
    """A heading that opens to show more."""

    def __init__(self, title: str, layout: QLayout) -> None:
        super().__init__()
        self._title = title
        self.heading = QPushButton(f"▸  {title}")
        self.heading.setCheckable(True)
        self.heading.setProperty("fold", True)
        self.heading.toggled.connect(self._on_toggled)
        self.body = boxed(layout)
        self.body.hide()
        self._laid_out = QTimer(self, singleShot=True, interval=50)
        self._laid_out.timeout.connect(self._scroll_into_sight)
        self.setLayout(column(self.heading, self.body, spacing=2))

    def set_title(self, title: str) -> None:
        self._title = title
        self.heading.setText(f"{'▾' if self.heading.isChecked() else '▸'}  {title}")

    def _on_toggled(self, opened: bool) -> None:
        self.set_title(self._title)
        self.body.setVisible(opened)
        if opened:
            self._laid_out.start()

    def _scroll_into_sight(self) -> None:
        area = self.parentWidget()
        while area is not None and not isinstance(area, QScrollArea):
            area = area.parentWidget()
        if area is not None:
            area.ensureWidgetVisible(self, 0, 0)

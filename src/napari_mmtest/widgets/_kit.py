"""The few building blocks of every view."""

import html
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui import widgets as mgui
from napari.utils.theme import get_theme
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QColor, QIcon, QImage, QPainter, QPixmap
from qtpy.QtWidgets import (
    QAbstractItemView,
    QAbstractSlider,
    QAbstractSpinBox,
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QSizePolicy,
    QTableView,
    QVBoxLayout,
    QWidget,
)

from napari_mmtest.study import State

if TYPE_CHECKING:
    from napari_mmtest.widgets._session import Session

_TONES = {"dark": {"warning": "#f2c14e", "error": "#ff9187"}, "light": {"warning": "#8a5300", "error": "#b3261e"}}


def theme_colors(viewer: Any) -> dict[str, str]:
    """Name the theme's colours: text, canvas, background, foreground, primary, muted, warning, error."""
    theme = get_theme(viewer.theme)
    colors = {
        name: QColor(*getattr(theme, name).as_rgb_tuple()[:3])
        for name in ("text", "canvas", "background", "foreground", "primary")
    }
    dark = colors["background"].lightness() < 128
    named = {name: color.name() for name, color in colors.items()}
    return named | _TONES["dark" if dark else "light"] | {"muted": "#aab1bd" if dark else "#5d6068"}


def style_sheet(viewer: Any) -> str:
    colors = theme_colors(viewer)
    return """
        QLabel[tone="muted"] {{ color: {muted}; }}
        QLabel[tone="warning"] {{ color: {warning}; }}
        QLabel[tone="error"] {{ color: {error}; }}
        QLabel[tone="strong"] {{ font-weight: 600; }}
        QPushButton {{ padding: 4px 8px; }}
        QPushButton::menu-indicator {{ width: 0; }}
        QPushButton[main="true"]:enabled {{ background: #1d6fd1; color: white; font-weight: 600; }}
        QPushButton[main="true"]:hover {{ background: #3584e4; }}
        QPushButton[fold="true"], QPushButton[fold="true"]:checked {{
            background: transparent; text-align: left; padding: 2px 0; color: {muted}; }}
        QPushButton[fold="true"]:hover {{ color: {text}; }}
        QFrame[card="true"] {{ background: {foreground}; border-radius: 4px; }}
        QTabBar::tab {{ padding: 5px 8px; }}
        QTabBar::tab:disabled {{ color: {muted}; }}
        QTabWidget::pane {{ border: 0; border-top: 1px solid {primary}; }}
        QTableView::item:selected {{ background: #1d6fd1; color: white; }}
        QTableView::indicator {{ width: 13px; height: 13px; border-radius: 2px; background: {primary}; }}
        QTableView::indicator:checked {{ image: url("theme_{theme}:/check.svg"); }}
        QAbstractSpinBox[readout="true"] {{ min-width: 40px; max-width: 40px; padding: 0; }}
        QProgressBar {{ border: 0; background: {primary}; }}
        QProgressBar::chunk {{ background: #3584e4; }}
    """.format(theme=viewer.theme, **colors)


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


def restyle(widget: QWidget, name: str, value: Any) -> None:
    if widget.property(name) != value:
        widget.setProperty(name, value)
        widget.style().unpolish(widget)
        widget.style().polish(widget)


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


def boxed(layout: QLayout) -> QWidget:
    widget = QWidget()
    widget.setLayout(layout)
    return widget


def form(*rows: tuple[str, Any]) -> QFormLayout:
    """Lay out labelled controls. A label takes its control's tooltip."""
    layout = QFormLayout()
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setVerticalSpacing(4)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for words, item in rows:
        field = getattr(item, "native", item)
        label = Text.fixed(words)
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
        self.setLayout(column(self.heading, self.body, spacing=2))

    def _on_toggled(self, opened: bool) -> None:
        self.heading.setText(f"{'▾' if opened else '▸'}  {self._title}")
        self.body.setVisible(opened)


class _WheelGuard(QObject):
    """Scrolling past a control scrolls the tab; it must not change a setting unnoticed."""

    def eventFilter(self, watched: Any, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Wheel and not watched.hasFocus():
            event.ignore()
            return True
        return False


class Pane(QWidget):
    """A view of the session. It is redrawn, by `show_state`, when the study changes while it is in sight."""

    def __init__(self, session: "Session") -> None:
        super().__init__()
        self.session, self.study = session, session.study
        self._redrawing = False
        self._bound: list[Callable[[State], None]] = []
        self._wheel_guard = _WheelGuard(self)
        session.changed.connect(self.redraw)

    def show_state(self, state: State) -> None:
        """Bring whatever is not a bound control up to date."""

    def show_nothing(self) -> None:
        """Show that no data is open."""

    def redraw(self) -> None:
        if not self.isVisible() or self.session.closed:
            return
        with self.quietly():
            state = self.session.state
            if state is None:
                self.show_nothing()
                return
            self.show_state(state)
            for update in self._bound:
                update(state)

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self.redraw()

    @contextmanager
    def quietly(self) -> Iterator[None]:
        """Change controls without that counting as the user's doing."""
        before, self._redrawing = self._redrawing, True
        try:
            yield
        finally:
            self._redrawing = before

    def handler(self, action: Callable[..., object]) -> Callable[..., None]:
        """Wrap an action for a signal: it is skipped during a redraw, and an error becomes a sentence."""

        def handle(*args: Any) -> None:
            if not self._redrawing:
                self.session.attempt(lambda: action(*args))

        return handle

    def button(self, text: str, tooltip: str, action: Callable[[], object], *, main: bool = False) -> QPushButton:
        button = QPushButton(on_button(text))
        button.setToolTip(tip(tooltip))
        button.setProperty("main", main)
        button.clicked.connect(self.handler(lambda *_: action()))
        return button

    def bind(self, control: Any, tooltip: str, get: Callable[[State], Any] | None, put: Callable[[Any], object]) -> Any:
        """Tie a magicgui control to the study: it shows `get(state)`, and the user's value goes to `put`."""
        control.native.setToolTip(tip(tooltip))
        handle = self.handler(put)
        control.changed.connect(lambda value: handle(round(value, 6) if isinstance(value, float) else value))
        for kind in (QComboBox, QAbstractSpinBox, QAbstractSlider):
            for widget in [control.native, *control.native.findChildren(kind)]:
                if isinstance(widget, kind):
                    self._tame(widget)
        if isinstance(control, mgui.Slider | mgui.FloatSlider):
            control.native.findChild(QAbstractSpinBox).setProperty("readout", True)
        if get is not None:
            self._bound.append(lambda state: _show_value(control, get(state)))
        return control

    def choice(self, choices: Mapping[Any, str], tooltip: str, get: Any, put: Callable[[Any], object]) -> Any:
        return self.bind(mgui.ComboBox(choices=[(words, value) for value, words in choices.items()]), tooltip, get, put)

    def check(self, text: str, tooltip: str, get: Any, put: Callable[[Any], object]) -> Any:
        return self.bind(mgui.CheckBox(text=on_button(text)), tooltip, get, put)

    def optional_count(self, most: int, without: str, tooltip: str, get: Any, put: Callable[[Any], object]) -> Any:
        """A whole number that at its lowest shows the words `without` and stands for None."""
        control = mgui.FloatSpinBox(min=0, max=most, step=1)  # magicgui's box for integers cannot show words
        control.native.setDecimals(0)
        control.native.setSpecialValueText(without)
        return self.bind(control, tooltip, lambda state: get(state) or 0, lambda number: put(int(number) or None))

    def _tame(self, widget: QWidget) -> None:
        widget.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        widget.installEventFilter(self._wheel_guard)
        if isinstance(widget, QAbstractSpinBox):
            widget.setKeyboardTracking(False)
        elif isinstance(widget, QComboBox):
            widget.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            widget.setMinimumContentsLength(6)


def set_choices(control: Any, choices: Mapping[Any, str]) -> None:
    """Change a drop-down's entries. Call it during a redraw."""
    entries = [(words, value) for value, words in choices.items()]
    if control.native.property("entries") != repr(entries):
        control.native.setProperty("entries", repr(entries))
        control.choices = []
        control.choices = entries


def _show_value(control: Any, value: Any) -> None:
    if value is None or control.value == value:
        return
    if hasattr(control, "max") and not isinstance(value, tuple):
        # A value from a saved study or from Python may lie outside what the control offers.
        control.min, control.max = min(control.min, value), max(control.max, value)
    control.value = value

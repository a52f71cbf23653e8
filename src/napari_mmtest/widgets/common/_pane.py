"""The base of every view: it redraws when the study changes, and ties controls to it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from magicgui import widgets as mgui
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import (
    QAbstractSlider,
    QAbstractSpinBox,
    QComboBox,
    QPushButton,
    QWidget,
)

from napari_mmtest.study import State
from napari_mmtest.widgets.common._controls import on_button, tip
from napari_mmtest.widgets.session._session import Session


class _WheelGuard(QObject):
    """Scrolling past a control scrolls the tab; it must not change a setting unnoticed."""

    def eventFilter(self, watched: Any, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Wheel and not watched.hasFocus():
            event.ignore()
            return True
        return False


class Pane(QWidget):
    """A view of the session. It is redrawn, by `show_state`, when the study changes while it is in sight."""

    def __init__(self, session: Session) -> None:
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
        state = self.session.state
        try:
            with self.quietly():
                if state is None:
                    self.show_nothing()
                    return
                self.show_state(state)
                for update in self._bound:
                    update(state)
        except Exception as error:
            self.session.notices.show_error(error)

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
        step = control.step if isinstance(control, mgui.FloatSlider) else None  # a drag does not keep to it by itself
        control.changed.connect(lambda value: handle(_tidy(value, step)))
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
        return self.bind(mgui.ComboBox(choices=[(label, value) for value, label in choices.items()]), tooltip, get, put)

    def check(self, text: str, tooltip: str, get: Any, put: Callable[[Any], object]) -> Any:
        return self.bind(mgui.CheckBox(text=on_button(text)), tooltip, get, put)

    def optional_count(self, most: int, without: str, tooltip: str, get: Any, put: Callable[[Any], object]) -> Any:
        """A number, whole unless its box is given decimals, that at its lowest shows `without` and stands for None."""
        control = mgui.FloatSpinBox(min=0, max=most, step=1)  # magicgui's box for integers cannot show words
        control.native.setDecimals(0)
        control.native.setSpecialValueText(without)

        def put_number(number: float) -> None:
            put((number if control.native.decimals() else int(number)) or None)

        return self.bind(control, tooltip, lambda state: get(state) or 0, put_number)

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
    entries = [(label, value) for value, label in choices.items()]
    if control.native.property("entries") != repr(entries):
        control.native.setProperty("entries", repr(entries))
        control.choices = []
        control.choices = entries


def _tidy(value: Any, step: float | None) -> Any:
    if step:
        value = round(value / step) * step
    return round(value, 6) if isinstance(value, float) else value


def _show_value(control: Any, value: Any) -> None:
    if value is None or control.value == value:
        return
    if hasattr(control, "max"):
        # A value from a saved study or from Python may lie outside what the control offers.
        control.min, control.max = min(control.min, value), max(control.max, value)
    control.value = value

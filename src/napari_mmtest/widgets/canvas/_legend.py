"""The legend or colour bar beside the tissue."""

from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, QRect, Qt
from qtpy.QtGui import QColor, QFont, QImage, QLinearGradient, QPainter
from qtpy.QtWidgets import QToolTip, QWidget

from napari_mmtest._core.words import counted
from napari_mmtest.study import DOMAINS, BlendKey, Categories, ColorBar, State, color_table, derived
from napari_mmtest.study.scene import is_spread
from napari_mmtest.widgets.canvas._pointer import choose_group
from napari_mmtest.widgets.common._controls import tip
from napari_mmtest.widgets.session._session import Session

_LEFT, _TOP = 8, 10
_WRAPPED = Qt.TextFlag.TextWordWrap.value | Qt.AlignmentFlag.AlignLeft.value


class LegendView(QWidget):
    """Painted from the very scene that is on screen, so the two cannot disagree."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._colors: dict[str, str] = {}
        self.entry_boxes: list[tuple[QRect, str]] = []
        session.display.drawn.connect(self.update)
        session.display.line_mode_changed.connect(self.update)

    def set_colors(self, colors: dict[str, str]) -> None:
        self._colors = colors
        self.update()

    def remarks(self) -> list[tuple[str, str]]:
        """What a viewer must know about the picture, each with its tone."""
        display = self._session.display
        state, scene, spots = display.state, display.scene, display.layers.spots
        if state is None or scene is None:
            return []
        said = []
        if state.view.groups == DOMAINS and state.view.color_by == "groups" and state.domains_are_stale:
            said.append(("Out of date: the settings have changed.", "warning"))
        solid = int(np.count_nonzero(scene.solid))
        if display.is_drawing_line:
            said.append(("Drag across the tissue to draw the line.", "text"))
        if display.marked is not None:
            marked = np.count_nonzero(display.marked & (state.stacked.places >= 0))
            said.append((f"In red: {counted(int(marked), 'spot')} that would be left out.", "text"))
        elif state.view.left_out and (left_out := int(np.count_nonzero(state.stacked.filtered_out))):
            said.append((f"Faint: {counted(left_out, 'spot')} left out.", "muted"))
        if state.selection is not None:
            said.append((f"{solid:,} spots selected.", "text"))
        elif state.view.neighbourhood is not None:
            said.append(
                (f"One spot's neighbourhood{_which_scale(state)}: {solid:,} spots. Click a spot to move it.", "text")
            )
        if spots is not None and len(spots.drawn) < solid:
            said.append((f"Drawing {len(spots.drawn):,} of {solid:,} spots. Results and figures use all.", "muted"))
        if not scene.true_depth:
            said.append((_depth_remark(state), "muted"))
        if scene.unit is None:
            said.append(("The scale bar is in the file's own, unknown unit.", "muted"))
        return said + [("Simulated data", "muted")] * state.source.simulated

    def paintEvent(self, event: Any) -> None:
        painter = QPainter(self)
        painter.fillRect(self.rect(), QColor(self._colors["canvas"]))
        scene, self.entry_boxes = self._session.display.scene, []
        if scene is None:
            return
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        bottom = self.height() - 4
        for caption, tone in reversed(self.remarks()):
            bottom -= self._write(painter, caption, bottom, tone, upwards=True) + 4
        legend = scene.legend
        if isinstance(legend, BlendKey):
            self._paint_blend(painter, legend)
            return
        top = _TOP + self._write(painter, legend.title, _TOP, bold=True) + 4
        if isinstance(legend, Categories):
            self._paint_categories(painter, legend, top, bottom)
        else:
            self._paint_bar(painter, legend, top, bottom)

    def _write(
        self, painter: QPainter, text: str, y: int, tone: str = "text", bold: bool = False, upwards: bool = False
    ) -> int:
        font = QFont(self.font())
        font.setBold(bold)
        painter.setFont(font)
        painter.setPen(QColor(self._colors[tone]))
        box = painter.boundingRect(QRect(_LEFT, y, self.width() - _LEFT - 4, 500), _WRAPPED, text)
        painter.drawText(box.translated(0, -box.height() * upwards), _WRAPPED, text)
        painter.setFont(self.font())
        return box.height()

    def _paint_categories(self, painter: QPainter, legend: Categories, top: int, bottom: int) -> None:
        metrics, entries = painter.fontMetrics(), legend.entries
        line, room = metrics.height(), max(1, (bottom - top) // metrics.height())
        widest = max((metrics.horizontalAdvance(entry.label) for entry in entries[:200]), default=0) + 22
        columns = int(np.clip(-(-len(entries) // room), 1, max(1, (self.width() - _LEFT) // widest)))
        shown = entries if len(entries) <= room * columns else entries[: (room - 1) * columns]
        rows, width = max(1, -(-len(shown) // columns)), (self.width() - _LEFT) // columns
        line = min(line + 4, (bottom - top) // rows) if len(shown) == len(entries) else line
        for i, entry in enumerate(shown):
            box = QRect(_LEFT + i // rows * width, top + i % rows * line, width, line)
            self.entry_boxes.append((box, entry.label))
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(QColor(entry.color))
            painter.drawEllipse(box.left(), box.center().y() - 4, 11, 11)
            painter.setPen(QColor(self._colors["text"]))
            caption = metrics.elidedText(entry.label, Qt.TextElideMode.ElideMiddle, width - 19)
            painter.drawText(box.adjusted(17, 0, 0, 0), Qt.AlignmentFlag.AlignVCenter.value, caption)
        if len(shown) < len(entries):
            self._write(painter, f"and {len(entries) - len(shown):,} more", top + rows * line, "muted")

    def _paint_bar(self, painter: QPainter, legend: ColorBar, top: int, bottom: int) -> None:
        if legend.label:
            top += self._write(painter, legend.label, top, "muted")
        box = QRect(_LEFT, top + 12, 16, max(30, min(190, bottom - top - 28)))
        table = color_table(legend.colormap)[::-1].tobytes()
        painter.drawImage(box, QImage(table, 1, 256, QImage.Format.Format_RGBA8888))
        painter.setPen(QColor(self._colors["text"]))
        for share in (0, 0.5, 1):
            value, y = legend.low + share * (legend.high - legend.low), round(box.bottom() - share * box.height())
            painter.drawText(box.right() + 7, y + 5, f"{'≥ ' * (share == 1 and legend.clipped)}{_number(value)}")

    def _paint_blend(self, painter: QPainter, legend: BlendKey) -> None:
        top = _TOP
        for gene, color, high in legend.channels:
            top += self._write(painter, gene, top, bold=True) + 2
            box = QRect(_LEFT, top, self.width() - _LEFT - 14, 12)
            gradient = QLinearGradient(box.left(), 0, box.right(), 0)
            gradient.setColorAt(0, QColor(legend.base))
            gradient.setColorAt(1, QColor(color))
            painter.fillRect(box, gradient)
            under = box.adjusted(0, 14, 0, 20)
            painter.drawText(under, Qt.AlignmentFlag.AlignLeft.value, "low")
            painter.drawText(under, Qt.AlignmentFlag.AlignRight.value, f"≥ {_number(high)}")
            top += 40
        self._write(painter, f"{legend.label}. Where genes meet, their colours add up to paler ones.", top, "muted")

    def _entry_at(self, point: Any) -> str | None:
        return next((label for box, label in self.entry_boxes if box.contains(point)), None)

    def mousePressEvent(self, event: Any) -> None:
        label, state = self._entry_at(event.position().toPoint()), self._session.state
        groups = state and state.groups(state.view.groups)
        group = next((k for k in groups.live if groups.names[k] == label), None) if groups else None
        if group is not None:
            self._session.attempt(lambda: choose_group(self._session, group, event.modifiers()))

    def event(self, event: Any) -> bool:
        if event.type() == QEvent.Type.ToolTip and (label := self._entry_at(event.pos())):
            QToolTip.showText(event.globalPos(), tip(f"{label}\nClick to show it alone; click again for all."), self)
            return True
        return super().event(event)


def _which_scale(state: State) -> str:
    """With all scales tested, a spot has a neighbourhood at each, and one of them is shown."""
    if state.test.beta != "all":
        return ""
    return f", at one of the scales tested (β {derived.neighbourhood_beta(state):.2f})"


def _depth_remark(state: State) -> str:
    if state.stack.depth_from == "guess":
        return "Depth is not to scale: z is not known."
    if is_spread(state):
        return "Depth is not to scale: the slices are spread apart."
    return f"Depth stretched {state.view.z_stretch:g}×."


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

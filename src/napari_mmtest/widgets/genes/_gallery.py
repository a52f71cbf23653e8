"""The patterns as small pictures. A click colours the tissue by one, and narrows the table to its genes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from magicgui import widgets as mgui
from qtpy.QtCore import QRect, QSize, Qt, Signal
from qtpy.QtGui import QColor, QFont, QFontMetrics, QImage, QPainter, QPen
from qtpy.QtWidgets import QFrame, QListWidget, QListWidgetItem, QSizePolicy, QStyle, QStyledItemDelegate

from napari_mmtest._core.progress import Progress
from napari_mmtest._core.words import counted
from napari_mmtest.study import PatternResult, State, Thumbnail, color_table, pipeline, thumbnails
from napari_mmtest.widgets.common._controls import Text, column, image_of, row, set_enabled, tip
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.genes._gene_text import short_name
from napari_mmtest.widgets.session._session import Session

_TILE_WIDTH = 64
_PICTURE = 58
_GENES_NAMED = 2
_GENES_IN_TIP = 12
_ROWS_IN_SIGHT = 2
_CHOSEN = "#3584e4"
_CHANNEL = "thumbnails"


@dataclass(frozen=True)
class _Tile:
    name: str
    count: int
    top_genes: tuple[str, ...]
    picture: QImage


class _TilePainter(QStyledItemDelegate):
    """Draws a picture with the pattern's number and size on it, and its top genes below."""

    def sizeHint(self, option: Any, index: Any) -> QSize:
        return _tile_size(option.font)

    def paint(self, painter: Any, option: Any, index: Any) -> None:
        tile, font = index.data(Qt.ItemDataRole.UserRole), _small(option.font)
        metrics, cell, flags = QFontMetrics(font), option.rect, Qt.AlignmentFlag
        line, frame = metrics.height() - 1, QRect(cell.left() + 2, cell.top() + 2, cell.width() - 4, _PICTURE)
        painter.save()
        painter.setRenderHints(QPainter.RenderHint.SmoothPixmapTransform | QPainter.RenderHint.Antialiasing)
        painter.setOpacity(1.0 if option.state & QStyle.StateFlag.State_Enabled else 0.4)
        painter.setFont(font)
        painter.fillRect(frame, QColor("black"))
        painter.drawImage(QRect(frame.center().x() - _PICTURE // 2 + 1, frame.top(), _PICTURE, _PICTURE), tile.picture)
        if option.state & QStyle.StateFlag.State_Selected:
            painter.setPen(QPen(QColor(_CHOSEN), 3))
            painter.drawRect(frame)
        painter.setPen(QColor("white"))
        inner = frame.adjusted(2, 1, -2, 0)
        for text, corner in (
            (tile.name, flags.AlignLeft | flags.AlignTop),
            (f"{tile.count:,}", flags.AlignRight | flags.AlignBottom),
        ):
            painter.fillRect(
                painter.boundingRect(inner, corner, text).adjusted(-1, 0, 1, 0) & frame, QColor(0, 0, 0, 170)
            )
            painter.drawText(inner, corner, text)
        painter.setPen(option.palette.text().color())
        for at, gene in enumerate(tile.top_genes):
            shown = metrics.elidedText(gene, Qt.TextElideMode.ElideMiddle, cell.width() - 2)
            painter.drawText(
                QRect(cell.left(), frame.bottom() + 1 + at * line, cell.width(), line + 1), flags.AlignCenter, shown
            )
        painter.restore()


def _small(font: QFont) -> QFont:
    small = QFont(font)
    small.setPixelSize(max(10, round(0.72 * QFontMetrics(font).height())))
    return small


def _tile_size(font: QFont) -> QSize:
    return QSize(_TILE_WIDTH, _PICTURE + 5 + _GENES_NAMED * (QFontMetrics(_small(font)).height() - 1))


class _Tiles(QListWidget):
    def sizeHint(self) -> QSize:
        return QSize(_TILE_WIDTH, self.maximumHeight())


class PatternGallery(Pane):
    #: The chosen pattern's genes, the most typical first, or None for all genes.
    narrowed = Signal(object)
    copy_requested = Signal()

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.chosen: int | None = None  #: stays while single genes of the pattern are looked at
        self._result: PatternResult | None = None
        self._drawn: Any = None
        self.number = self.bind(
            mgui.SpinBox(min=1, max=99),
            "The number of patterns. Changing it needs no new run.",
            None,
            lambda number: self.study.set_pattern_settings(n_patterns=number),
        )
        self.number.native.setStyleSheet("min-width: 30px")
        self.number.native.setFixedWidth(88)
        self.automatic = self.button(
            "Auto", "Let the data choose the number.", lambda: self.study.set_pattern_settings(n_patterns=None)
        )
        self.unassigned = Text.fixed("")
        self.unassigned.setProperty("tone", "muted")
        self.unassigned.setToolTip(tip("These selected genes have a shape of their own, or too faint a one to tell."))
        self.copy = self.button("Copy", "Copy this pattern's genes, for an enrichment tool.", self.copy_requested.emit)
        self.back = self.button("All genes", "List all genes again.", self._choose_none)
        self.find = self.button("Find patterns", "Group the selected genes by their shape in space.", self._find)
        self.note = Text(tone="muted")

        self.tiles = _Tiles()
        self.tiles.setItemDelegate(_TilePainter(self.tiles))
        self.tiles.setFlow(QListWidget.Flow.LeftToRight)
        self.tiles.setWrapping(True)
        self.tiles.setResizeMode(QListWidget.ResizeMode.Adjust)
        self.tiles.setFrameShape(QFrame.Shape.NoFrame)
        self.tiles.setStyleSheet("QListWidget { background: transparent; padding: 0; margin: 0; }")
        self.tiles.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.tiles.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Maximum)
        self.tiles.viewport().setCursor(Qt.CursorShape.PointingHandCursor)
        self.tiles.itemSelectionChanged.connect(self.handler(self._show_selected))
        self.tiles.itemClicked.connect(self.handler(lambda _: self._show_selected()))
        header = row(
            Text.fixed("Patterns"), self.number, self.automatic, None, self.unassigned, self.copy, self.back, self.find
        )
        self.setLayout(column(header, self.note, self.tiles, spacing=2))

    @property
    def spare_height(self) -> int:
        """The pixels of the rows after the first."""
        return self.tiles.maximumHeight() - self.tiles.minimumHeight() if self.tiles.isVisible() else 0

    def show_nothing(self) -> None:
        self._result = self._drawn = None
        self.tiles.clear()
        self._narrow(None)

    def show_state(self, state: State) -> None:
        result, stale = state.patterns, state.patterns_are_stale
        count = result.found.n_patterns if result else 0
        if result is not self._result or (state.view.pattern is not None and state.view.pattern != self.chosen):
            self._result = result
            self._narrow(state.view.pattern if count else None)
        self._draw(state)
        self.tiles.setVisible(count > 0)
        self.tiles.setEnabled(not stale)
        self.tiles.setCurrentRow(-1 if self.chosen is None else self.chosen)
        if self.chosen is None:
            self.tiles.clearSelection()
        self._fit_height(count)

        current = count > 0 and not stale
        self.number.native.setVisible(current)
        self.automatic.setVisible(current and state.pattern_settings.n_patterns is not None)
        self.unassigned.setVisible(current and self.chosen is None)
        for button in (self.copy, self.back):
            button.setVisible(self.chosen is not None)
        self.find.setVisible((result is None or stale) and not state.test_is_stale)
        self.find.setText("Out of date: update" if stale else "Find patterns")
        set_enabled(self.find, pipeline.PATTERNS.why_not(state))
        self.note.say(" ".join(result.found.notes) if result and not stale else None)
        if result and count:
            self.number.max, self.number.value = result.found.n_max, count
            left = result.found.n_unassigned
            self.unassigned.setText(f"{left:,} unassigned" if left else "")

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._fit_height(self._result.found.n_patterns if self._result else 0)

    def _fit_height(self, count: int) -> None:
        """Show two rows, more on a tall screen or one where room is short, and leave the rest to the scroll bar."""
        height = _tile_size(self.tiles.font()).height()
        rows = -(-count // max(1, (self.width() - 20) // _TILE_WIDTH))
        room = max(_ROWS_IN_SIGHT, self.window().height() // 4 // height)
        self.tiles.setMinimumHeight(height + 2)
        self.tiles.setMaximumHeight(height * max(1, min(rows, room)) + 2)

    def _draw(self, state: State) -> None:
        result, view, source = state.patterns, state.view, state.source
        wanted = result, source, state.stack, view.colormap, view.y_up
        if wanted == self._drawn and (self.tiles.count() or self.session.jobs.is_running(_CHANNEL)):
            return
        if self._drawn is None or self._drawn[1] is not source:
            self.tiles.clear()
        self._drawn = wanted
        if result is None or not result.found.n_patterns:
            self.session.jobs.cancel(_CHANNEL)
            self.tiles.clear()
            return

        def paint(progress: Progress) -> list[Thumbnail]:
            return thumbnails(state.stacked.positions, source.tissue.slices, result.scores)

        def fill(pictures: list[Thumbnail]) -> None:
            with self.quietly():
                self.tiles.clear()
                for k, picture in enumerate(pictures):
                    self.tiles.addItem(_item(state, result, k, picture))
            self.redraw()

        self.session.jobs.start(_CHANNEL, None, paint, fill)

    def _narrow(self, pattern: int | None) -> None:
        self.chosen = pattern
        self.narrowed.emit(None if pattern is None or self._result is None else self._result.found.genes_of(pattern))

    def _show_selected(self) -> None:
        view = self.study.current.view
        for index in self.tiles.selectedIndexes():
            if view.pattern != index.row():
                self.study.show(view.by_pattern(index.row()))
            self._narrow(self.study.current.view.pattern)

    def _choose_none(self) -> None:
        view = self.study.current.view
        if view.pattern is not None:
            self.study.show(view.by_groups(view.groups))
        self._narrow(None)
        self.redraw()

    def _find(self) -> None:
        step = pipeline.PATTERNS
        self.session.runs.start(
            step.name, step.title, step.work, lambda found: step.apply(self.study, found), step.inputs
        )


def _item(state: State, result: PatternResult, k: int, picture: Thumbnail) -> QListWidgetItem:
    image = picture.image[::-1] if state.view.y_up else picture.image
    pixels = color_table(state.view.colormap)[(255 * np.nan_to_num(image)).astype(np.uint8)]
    pixels[np.isnan(image)] = 0
    name, genes, slices = result.found.names[k], result.found.genes_of(k), state.source.tissue.slice_names
    top = [str(gene) for gene in state.source.genes[genes[:_GENES_IN_TIP]]]
    title = f"Pattern {name}: {counted(len(genes), 'gene')}"
    item = QListWidgetItem(title)
    item.setData(
        Qt.ItemDataRole.UserRole, _Tile(name, len(genes), tuple(map(short_name, top[:_GENES_NAMED])), image_of(pixels))
    )
    where = f"\nPictured in slice {slices[picture.slice]}." if len(slices) > 1 else ""
    item.setToolTip(tip(f"{title}\n{', '.join(top)}{', …' * (len(genes) > len(top))}{where}"))
    return item

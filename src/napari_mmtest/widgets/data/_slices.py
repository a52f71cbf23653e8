"""The slice list: which take part, in what order, how far apart, and whether they are one tissue."""

from typing import Any

import numpy as np
from magicgui import widgets as mgui
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QRadioButton, QTableWidget, QTableWidgetItem

from napari_mmtest._core.errors import InputError
from napari_mmtest.study import State
from napari_mmtest.widgets.common._controls import (
    Fold,
    Text,
    boxed,
    column,
    form,
    plain_table,
    row,
    set_enabled,
    swatch,
    tip,
)
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.common._theme import restyle
from napari_mmtest.widgets.data._by_hand import ByHand
from napari_mmtest.widgets.session._session import Session

_NAME, _SPOTS, _DEPTH = range(3)


class Slices(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._listed: Any = None
        self.one_tissue, self.separate = QRadioButton("one tissue"), QRadioButton("separate samples")
        self.one_tissue.setToolTip(tip("Cut one after another from one block: spots are neighbours across slices."))
        self.separate.setToolTip(tip("Different animals or blocks: spots are compared only within their own slice."))
        self.separate.toggled.connect(
            self.handler(lambda on: self.study.set_test(slices="separate" if on else "stack"))
        )
        self.warning = Text(tone="warning")
        self.align = self.button(
            "Align slices",
            "Turn, shift and, if need be, mirror each slice to lie on the one before.",
            session.runs.align,
        )

        self.table = QTableWidget(0, 3)
        plain_table(self.table)
        self.table.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.table.horizontalHeader().setSectionResizeMode(_NAME, QHeaderView.ResizeMode.Stretch)
        self.table.setColumnWidth(_SPOTS, 62)
        self.table.setColumnWidth(_DEPTH, 84)
        self.table.itemChanged.connect(self.handler(self._on_edit))
        self.table.itemSelectionChanged.connect(self.handler(self._on_selection))
        self.earlier = self.button("▲", "Move the selected slice towards the front.", lambda: self._move(-1))
        self.later = self.button("▼", "Move the selected slice towards the back.", lambda: self._move(1))

        self.count = self.bind(
            mgui.SpinBox(min=1, max=2),
            "Use this many evenly spread slices. Tick them in the list to choose others.",
            lambda state: len(state.stack.included),
            lambda count: self.study.set_stack(
                self.study.current.stack.thinned(count), "choosing slices", continued=True
            ),
        )
        self.spacing = self.bind(
            mgui.LineEdit(),
            "The distance from one slice to the next. Type a number and press Enter.",
            None,
            lambda _: None,
        )
        self.spacing.native.editingFinished.connect(self.handler(self._set_spacing))
        self.depth_note = Text(tone="muted")
        self._form = form(("Slices used", self.count), ("Spacing", self.spacing))
        self.by_hand = ByHand(session, self.table.currentRow)
        self.by_hand_fold = Fold("More: move a slice by hand", column(self.by_hand))
        listing = boxed(column(self.table))  # a bare table's least height is not counted beside wrapped text
        layout = column(
            row(Text.fixed("Slices are"), self.one_tissue, self.separate, None, spacing=5),
            self.warning,
            row(self.align, self.earlier, self.later),
            listing,
            self._form,
            self.depth_note,
            self.by_hand_fold,
        )
        layout.itemAt(2).setStretch(0, 1)
        layout.setStretchFactor(listing, 1)
        self.setLayout(layout)

    def show_state(self, state: State) -> None:
        stack, stacked, unit = state.stack, state.test.slices == "stack", state.source.unit
        (self.one_tissue if stacked else self.separate).setChecked(True)
        warning = self.session.runs.unregistered if stacked else None
        self.warning.say(warning)
        restyle(self.align, "main", bool(warning))
        too_few = "Tick at least two slices." if len(stack.included) < 2 else None
        set_enabled(self.align, too_few if stacked else "Separate samples need no alignment.")
        self.count.max = max(2, len(stack.slices))
        self._form.labelForField(self.spacing.native).setText(f"Spacing ({unit})" if unit else "Spacing")
        gaps = np.diff([piece.z for piece in stack.slices]) * state.source.scale
        even = len(gaps) and np.allclose(gaps, gaps[0], rtol=1e-3)
        if not self.spacing.native.isModified():
            self.spacing.value = f"{gaps[0]:.5g}" if even else ""
        self.spacing.native.setPlaceholderText("uneven")
        guessed = stack.depth_from == "guess" and stacked
        self.depth_note.say(
            "The files give no z, so slices are put one spot apart. Enter the true spacing if you know it." * guessed
        )
        if (state.source, stack) != self._listed:
            if self._listed is not None and self._listed[0].tissue.slice_names != state.source.tissue.slice_names:
                self.table.setRowCount(0)
            self._listed = state.source, stack
            self._fill(state)
        self._enable_moves()

    def _fill(self, state: State) -> None:
        groups, unit = state.source.slice_groups, state.source.unit
        self.table.setHorizontalHeaderLabels(["Slice", "Spots", f"z ({unit})" if unit else "z"])
        self.table.setRowCount(len(state.stack.slices))
        plain = Qt.ItemFlag.ItemIsEnabled | Qt.ItemFlag.ItemIsSelectable
        for place, piece in enumerate(state.stack.slices):
            group = groups.names.index(piece.name)
            texts = piece.name, f"{groups.partition.sizes[group]:,}", f"{piece.z * state.source.scale:.5g}"
            for at, (text, ability) in enumerate(
                zip(texts, (Qt.ItemFlag.ItemIsUserCheckable, plain, Qt.ItemFlag.ItemIsEditable), strict=True)
            ):
                if self.table.item(place, at) is None:
                    self.table.setItem(place, at, QTableWidgetItem())
                item = self.table.item(place, at)
                item.setText(text)
                item.setFlags(plain | ability)
                if at != _NAME:
                    item.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
            name = self.table.item(place, _NAME)
            name.setIcon(swatch(groups.colors[group]))
            name.setCheckState(Qt.CheckState.Checked if piece.included else Qt.CheckState.Unchecked)
            name.setToolTip(tip(f"{piece.name}\nUntick it to leave it out of the analysis."))
            self.table.item(place, _DEPTH).setToolTip("Double-click to change.")

    def _enable_moves(self) -> None:
        place, last = self.table.currentRow(), self.table.rowCount() - 1
        for button, possible in ((self.earlier, place > 0), (self.later, 0 <= place < last)):
            set_enabled(button, None if possible else "Select a slice in the list that can move this way.")

    def _on_selection(self) -> None:
        self._enable_moves()
        self.by_hand.redraw()

    def _on_edit(self, item: QTableWidgetItem) -> None:
        state, self._listed = self.study.current, None
        if item.column() == _DEPTH:
            z = _number(item.text()) / state.source.scale
            self.study.set_stack(state.stack.with_depth(item.row(), z), "changing a slice's z")
        else:
            ticked = {
                i
                for i in range(self.table.rowCount())
                if self.table.item(i, _NAME).checkState() == Qt.CheckState.Checked
            }
            self.study.set_stack(state.stack.including(ticked), "choosing slices")

    def _set_spacing(self) -> None:
        field = self.spacing.native
        if field.isModified():
            field.setModified(False)
            state = self.study.current
            gap = _number(field.text()) / state.source.scale
            self.study.set_stack(state.stack.with_spacing(gap), "changing the spacing")

    def _move(self, step: int) -> None:
        place = self.table.currentRow()
        self.study.set_stack(self.study.current.stack.swapped(place, place + step), "changing the order")
        self.table.selectRow(place + step)


def _number(text: str) -> float:
    whole, comma, rest = text.strip().partition(",")
    try:
        if comma and len(rest) == 3 and whole.strip("-") != "0":  # 1,000 is a thousand to some and one to others
            raise ValueError
        return float(text.replace(",", "."))
    except ValueError:
        raise InputError(f"“{text}” is not a plain number. Type one such as 1200 or 12.5.") from None

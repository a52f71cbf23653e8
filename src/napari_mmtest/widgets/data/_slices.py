"""The slice list: which take part, in what order, how far apart, and whether they are one tissue."""

from typing import Any

import numpy as np
from magicgui import widgets as mgui
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QRadioButton, QTableWidget, QTableWidgetItem

from napari_mmtest._core.errors import InputError
from napari_mmtest.study import State, derived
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
from napari_mmtest.widgets.common._theme import restyle, theme_colors
from napari_mmtest.widgets.data._by_hand import SlicePoseControls
from napari_mmtest.widgets.session._session import Session

NAME, SPOTS, COUNTS, DEPTH = range(4)


class SliceList(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._listed: Any = None
        self.one_tissue, self.separate = QRadioButton("one tissue"), QRadioButton("separate samples")
        self.one_tissue.setToolTip(tip("Cut one after another from one block: spots are neighbours across slices."))
        self.separate.setToolTip(tip("Different animals or blocks: spots are compared only within their own slice."))
        for button, mode in ((self.one_tissue, "stack"), (self.separate, "separate")):
            button.clicked.connect(self.handler(lambda *_, mode=mode: self.study.set_test(slices=mode)))
        self.warning, self.failed = Text(tone="warning"), Text(tone="warning")
        self.align = self.button(
            "Align slices",
            "Turn, shift and, if need be, mirror each slice to lie on the one before.",
            session.runs.align,
        )

        self.table = QTableWidget(0, 4)
        plain_table(self.table)
        self.table.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.table.horizontalHeader().setSectionResizeMode(NAME, QHeaderView.ResizeMode.Stretch)
        for at, width in {SPOTS: 58, COUNTS: 60, DEPTH: 64}.items():
            self.table.setColumnWidth(at, width)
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
        self.by_hand = SlicePoseControls(session, self.table.currentRow)
        self.by_hand_fold = Fold("More: spacing, and moving a slice by hand", column(self._form, self.by_hand))
        listing = boxed(column(self.table))  # a bare table's least height is not counted beside wrapped text
        layout = column(
            row(Text.fixed("Slices are"), self.one_tissue, self.separate, None, spacing=5),
            self.warning,
            row(self.align, self.earlier, self.later),
            listing,
            self.failed,
            self.depth_note,
            self.by_hand_fold,
        )
        layout.itemAt(2).setStretch(0, 1)
        layout.setStretchFactor(listing, 1)
        self.setLayout(layout)

    def show_state(self, state: State) -> None:
        stack, stacked, unit = state.stack, state.test.slices == "stack", state.source.unit
        (self.one_tissue if stacked else self.separate).setChecked(True)
        warning = self.session.runs.unregistered if stacked else state.separate_because
        self.warning.say(warning)
        restyle(self.align, "main", bool(warning) and (stacked or state.can_align))
        too_few = "Tick at least two slices." if len(stack.included) < 2 else None
        set_enabled(self.align, too_few if stacked or state.can_align else "Separate samples need no alignment.")
        self.count.max = max(2, len(stack.slices))
        self._form.labelForField(self.spacing.native).setText(f"Spacing ({unit})" if unit else "Spacing")
        gaps = np.diff([piece.z for piece in stack.slices]) * state.source.scale
        even = len(gaps) and np.allclose(gaps, gaps[0], rtol=1e-3)
        if not self.spacing.native.isModified():
            self.spacing.value = f"{gaps[0]:.5g}" if even else ""
        self.spacing.native.setPlaceholderText("uneven")
        guessed = stack.depth_from == "guess" and stacked
        self.depth_note.say("The files give no z: set the spacing under More." * guessed)
        if (listed := (state.source, state.stacked.input_key, stack, self.session.viewer.theme)) != self._listed:
            if self._listed is not None and self._listed[0].tissue.slice_names != state.source.tissue.slice_names:
                self.table.setRowCount(0)
            self._listed = listed
            self._fill(state)
        self.table.setColumnHidden(DEPTH, not stacked)
        self._enable_moves()

    def _fill(self, state: State) -> None:
        groups, unit, table = state.source.slice_groups, state.source.unit, self.table
        quality, colors = derived.slice_quality(state), theme_colors(self.session.viewer)
        table.setHorizontalHeaderLabels(["Slice", "Spots", "Counts", f"z ({unit})" if unit else "z"])
        table.horizontalHeaderItem(COUNTS).setToolTip(tip("The median counts of a spot. A failed slice stands out."))
        table.setColumnHidden(COUNTS, state.source.metrics.counts is None)
        table.setRowCount(len(state.stack.slices))
        plain = Qt.ItemFlag.ItemIsEnabled | Qt.ItemFlag.ItemIsSelectable
        digits = 3 if state.stack.depth_from == "guess" else 5
        abilities = {NAME: Qt.ItemFlag.ItemIsUserCheckable, DEPTH: Qt.ItemFlag.ItemIsEditable}
        for place, piece in enumerate(state.stack.slices):
            medians = quality.loc[piece.name]
            spots = medians["kept"] if piece.included else medians["spots"]
            texts = piece.name, f"{spots:,}", f"{medians['counts']:,.0f}", f"{piece.z * state.source.scale:.{digits}g}"
            for at, text in enumerate(texts):
                if table.item(place, at) is None:
                    table.setItem(place, at, QTableWidgetItem())
                item = table.item(place, at)
                item.setText(text)
                item.setFlags(plain | abilities.get(at, plain))
                if at != NAME:
                    item.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
            name = table.item(place, NAME)
            name.setIcon(swatch(groups.colors[groups.names.index(piece.name)]))
            name.setCheckState(Qt.CheckState.Checked if piece.included else Qt.CheckState.Unchecked)
            name.setToolTip(tip(f"{piece.name}\nUntick it to leave it out of the analysis."))
            table.item(place, COUNTS).setForeground(QColor(colors["warning" if medians["low"] else "text"]))
            table.item(place, COUNTS).setToolTip(tip(_describe_medians(medians)))
            table.item(place, DEPTH).setToolTip("Double-click to change.")
        low = [piece.name for piece in state.stack.included if quality.loc[piece.name, "low"]]
        self.failed.say(f"Far fewer counts than the others: {', '.join(low)}. Untick a slice that failed." * bool(low))

    def _enable_moves(self) -> None:
        place, last = self.table.currentRow(), self.table.rowCount() - 1
        for button, possible in ((self.earlier, place > 0), (self.later, 0 <= place < last)):
            set_enabled(button, None if possible else "Select a slice in the list that can move this way.")

    def _on_selection(self) -> None:
        self._enable_moves()
        self.by_hand.redraw()

    def _on_edit(self, item: QTableWidgetItem) -> None:
        state, self._listed = self.study.current, None
        if item.column() == DEPTH:
            z = _number(item.text()) / state.source.scale
            self.study.set_stack(state.stack.with_depth(item.row(), z), "changing a slice's z")
        else:
            ticked = {
                i
                for i in range(self.table.rowCount())
                if self.table.item(i, NAME).checkState() == Qt.CheckState.Checked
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


def _describe_medians(medians: Any) -> str:
    mito = f", {medians['mito']:.1%} mitochondrial" if np.isfinite(medians["mito"]) else ""
    return f"The median spot has {medians['counts']:,.0f} counts of {medians['genes']:,.0f} genes{mito}."


def _number(text: str) -> float:
    whole, comma, rest = text.strip().partition(",")
    try:
        if comma and len(rest) == 3 and whole.strip("-") != "0":  # 1,000 is a thousand to some and one to others
            raise ValueError
        return float(text.replace(",", "."))
    except ValueError:
        raise InputError(f"“{text}” is not a plain number. Type one such as 1200 or 12.5.") from None

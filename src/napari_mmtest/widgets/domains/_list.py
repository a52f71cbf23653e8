"""The legend as a list, in which a domain is chosen, hidden, given a surface or renamed."""

from dataclasses import replace
from typing import Any

from qtpy.QtCore import QEvent, QItemSelection, QItemSelectionModel, QObject, QPoint, Qt, Signal
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidget, QTableWidgetItem

from napari_mmtest._core.errors import InputError
from napari_mmtest.study import DOMAINS, Groups, State, curation, derived
from napari_mmtest.widgets.common._controls import column, plain_table, swatch, tip
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.common._theme import theme_colors
from napari_mmtest.widgets.session._session import Session

SHOW, NAME, HINT, SPOTS, SURFACE = range(5)

_TIPS = {
    SHOW: "Untick to hide it.",
    NAME: "Click to show it inside the faint tissue; Ctrl-click (⌘ on a Mac) for several. Double-click to rename.",
    HINT: "The marker set or the label that fits it best or, where there are none, its best genes.",
    SURFACE: "Tick to wrap it in a 3D surface.",
}


class GroupList(Pane):
    menu_requested = Signal(QPoint)

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.groups: list[int] = []  #: the group in each row
        self._listed: Any = None
        self._marked: Any = None
        self.table = QTableWidget(0, 5)
        plain_table(self.table)
        self.table.setEditTriggers(
            QAbstractItemView.EditTrigger.DoubleClicked | QAbstractItemView.EditTrigger.EditKeyPressed
        )
        header = self.table.horizontalHeader()
        for at, width in {SHOW: 26, SPOTS: 52, SURFACE: 56}.items():
            self.table.setColumnWidth(at, width)
        header.setSectionResizeMode(HINT, QHeaderView.ResizeMode.Stretch)
        self.table.itemChanged.connect(self.handler(self._rename))
        self.table.itemSelectionChanged.connect(self.handler(self._focus))
        self.table.viewport().installEventFilter(self)
        self.setLayout(column(self.table))

    def start_renaming(self, group: int) -> None:
        self.table.editItem(self.table.item(self.groups.index(group), NAME))

    def eventFilter(self, watched: QObject, event: Any) -> bool:
        """A click anywhere in a tick box's cell toggles it, and leaves the selection of rows alone."""
        kind = event.type()
        if kind == QEvent.Type.ContextMenu:
            self.menu_requested.emit(event.globalPos())
            return True
        if kind not in (
            QEvent.Type.MouseButtonPress,
            QEvent.Type.MouseButtonDblClick,
            QEvent.Type.MouseButtonRelease,
            QEvent.Type.MouseMove,
        ):
            return False
        index = self.table.indexAt(event.position().toPoint())
        if index.column() not in (SHOW, SURFACE):
            return False
        if (
            kind in (QEvent.Type.MouseButtonPress, QEvent.Type.MouseButtonDblClick)
            and event.button() == Qt.MouseButton.LeftButton
        ):
            self.session.attempt(lambda: self._toggle(self.groups[index.row()], index.column()))
        return True

    def show_state(self, state: State) -> None:
        view, groups = state.view, state.groups(state.view.groups)
        assert groups is not None
        hinted = view.groups == DOMAINS and derived.has_profile(state)
        listed = view.groups, groups.partition, groups.names, groups.colors, self.session.viewer.theme
        listed += (hinted and (state.annotation, state.marker_sets, state.tested),)  # type: ignore[assignment]
        if listed != self._listed:
            self._listed, self._marked = listed, None
            self._fill(state, groups, _hints(state) if hinted else {})
        self.table.setColumnHidden(SURFACE, state.stacked.is_plane or state.test.slices == "separate")
        marked = view.hidden, view.surfaces, view.focus
        if marked != self._marked:
            self._marked = marked
            self._mark(state)

    def _fill(self, state: State, groups: Groups, hints: dict[int, str]) -> None:
        table, muted = self.table, QColor(theme_colors(self.session.viewer)["muted"])
        self.groups = groups.live
        table.setHorizontalHeaderLabels(["", groups.title, "Looks like" if hints else "", "Spots", "Surface"])
        for at, label in _TIPS.items():
            table.horizontalHeaderItem(at).setToolTip(tip(label))
        table.setRowCount(len(self.groups))
        plain = Qt.ItemFlag.ItemIsEnabled | Qt.ItemFlag.ItemIsSelectable
        for place, group in enumerate(self.groups):
            texts = "", groups.names[group], hints.get(group, ""), f"{groups.partition.sizes[group]:,}", ""
            for at, text in enumerate(texts):
                if table.item(place, at) is None:
                    table.setItem(place, at, QTableWidgetItem())
                table.item(place, at).setText(text)
                table.item(place, at).setFlags(plain)
                table.item(place, at).setToolTip(tip(f"{text}\n{_TIPS.get(at, '')}".strip()))
            table.item(place, NAME).setIcon(swatch(groups.colors[group]))
            if state.view.groups == DOMAINS:
                table.item(place, NAME).setFlags(plain | Qt.ItemFlag.ItemIsEditable)
            table.item(place, HINT).setForeground(muted)
            table.item(place, SPOTS).setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        widest = max(table.fontMetrics().horizontalAdvance(groups.names[k]) for k in self.groups) if self.groups else 0
        table.setColumnWidth(NAME, min(max(widest + 36, 72), 130) if hints else 180)

    def _mark(self, state: State) -> None:
        view, table, selection = state.view, self.table, QItemSelection()
        for place, group in enumerate(self.groups):
            for at, ticked in ((SHOW, group not in view.hidden), (SURFACE, group in view.surfaces)):
                table.item(place, at).setCheckState(Qt.CheckState.Checked if ticked else Qt.CheckState.Unchecked)
            if group in view.focus:
                selection.select(table.model().index(place, 0), table.model().index(place, SURFACE))
        if self._chosen() != view.focus:
            table.selectionModel().select(selection, QItemSelectionModel.SelectionFlag.ClearAndSelect)
            if len(view.focus) == 1:
                table.scrollToItem(table.item(self.groups.index(*view.focus), NAME))

    def _chosen(self) -> frozenset[int]:
        return frozenset(self.groups[index.row()] for index in self.table.selectionModel().selectedIndexes())

    def _focus(self) -> None:
        self.study.update(view=self.study.current.view.focused_on(self._chosen()), selection=None)

    def _toggle(self, group: int, at: int) -> None:
        view = self.study.current.view
        if at == SHOW:
            self.study.show(replace(view, hidden=view.hidden ^ {group}, focus=view.focus - {group}))
        else:
            shown = group not in view.surfaces
            view = replace(view, layout="stack", compare=False) if shown else view
            self.study.update(view=view.with_surface(group, shown), selection=None)

    def _rename(self, item: QTableWidgetItem) -> None:
        found, self._listed = self.study.current.domains, None
        if found is not None and item.column() == NAME:
            self.study.edit_domains(curation.rename(found, self.groups[item.row()], item.text()))


def _hints(state: State) -> dict[int, str]:
    best = derived.markers(state, 2)
    genes = state.source.genes
    hints = {int(domain): ", ".join(genes[rows["gene"].to_numpy()]) for domain, rows in best.groupby("domain")}
    try:
        names = state.domains.names if state.domains else ()
        return hints | {k: name for k, name in derived.suggested_names(state).items() if name != names[k]}
    except InputError:  # marker sets for other genes than this data has
        return hints

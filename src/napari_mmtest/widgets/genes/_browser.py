"""Searching and picking genes. What is picked here colours the tissue, and a gene picked elsewhere is shown here."""

from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, QItemSelection, QItemSelectionModel, QObject, QSize, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QApplication, QHeaderView, QLineEdit, QMenu, QTableView

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.words import counted
from napari_mmtest.study import State
from napari_mmtest.widgets.common._controls import Text, column, plain_table, row, set_enabled, tip
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.common._theme import theme_colors
from napari_mmtest.widgets.genes._gene_text import mostly_ids
from napari_mmtest.widgets.genes._model import (
    AS_GIVEN,
    DOMAIN,
    EFFECT,
    GENE,
    LIKENESS,
    QVALUE,
    RANK,
    SCALE,
    STATISTIC,
    GeneModel,
    search_terms,
)
from napari_mmtest.widgets.session._session import Session

_WIDTHS = {RANK: 48, EFFECT: 56, SCALE: 92, QVALUE: 56, STATISTIC: 66, DOMAIN: 54, LIKENESS: 72}
_HEADING_MARGINS = 8
_MOST_BLENDED = 3
_PROMPT = "Search or paste"
_ONLY_IDS = "For gene symbols, drop a table of ids and symbols here: a features.tsv, a BioMart export or a GTF."


class GeneBrowser(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._marked: Any = None
        self._genes: Any = None
        self.search = QLineEdit()
        self.search.setMaxLength(1_000_000)
        self.search.setClearButtonEnabled(True)
        self.search.setToolTip(
            tip("Type symbols or ids and press Enter. Two or three genes are blended; more give their mean score.")
        )
        self.search.textChanged.connect(self.handler(self._filter))
        self.search.returnPressed.connect(self.handler(self._show_searched))
        self.search.installEventFilter(self)
        self.blend = self.button("Blend…", "Pick another gene to show together with this one.", self._ask_for_partner)
        self.blend.setCheckable(True)
        self.similar = self.button(
            "Similar", "List the genes whose pattern is most like this one's.", self._find_similar
        )
        self.similar.setCheckable(True)
        self.options = self.button("List ▾", "Copy the list, or choose what it shows.", lambda: None)
        self.options.setMenu(menu := QMenu(self.options))
        self.copy_listed = menu.addAction("Copy the listed genes", self.handler(self._copy_listed))
        self.copy_tested = menu.addAction("Copy all tested genes, as a background", self.handler(self._copy_tested))
        menu.addSeparator()
        self.hide_marked = menu.addAction("Hide mitochondrial, ribosomal and haemoglobin genes")
        self.statistics = menu.addAction("Show rank and statistic")
        for action in (self.hide_marked, self.statistics):
            action.setCheckable(True)
            action.toggled.connect(self.handler(lambda _: self._apply_options()))
        menu.aboutToShow.connect(self._name_actions)
        self.only_ids = Text(tone="muted")

        self.model, self.table = GeneModel(), QTableView()
        self.table.setModel(self.model)
        plain_table(self.table)
        self.table.setIconSize(QSize(12, 12))
        self.table.setMinimumHeight(100)
        self.table.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.table.horizontalHeader().setSectionResizeMode(GENE, QHeaderView.ResizeMode.Stretch)
        self.table.sortByColumn(EFFECT, Qt.SortOrder.DescendingOrder)
        self.table.setSortingEnabled(True)
        # Qt's arrow lies on the heading's text, and on some systems points the other way. The model writes its own.
        self.table.horizontalHeader().setSortIndicatorShown(False)
        self.table.selectionModel().selectionChanged.connect(self.handler(lambda *_: self._show_rows()))
        self.model.modelReset.connect(self._after_reset)
        layout = column(
            row(self.search, self.blend, self.similar, self.options, spacing=3), self.only_ids, self.table, spacing=3
        )
        layout.setStretchFactor(self.table, 1)
        self.setLayout(layout)

    def eventFilter(self, watched: QObject, event: Any) -> bool:
        if event.type() == QEvent.Type.KeyPress and event.key() == Qt.Key.Key_Down:
            self.table.setFocus()
            self.table.selectRow(0)
            return True
        return False

    def show_state(self, state: State) -> None:
        self.model.muted = QColor(theme_colors(self.session.viewer)["muted"])
        if self._genes is not None and not self._genes.equals(state.source.genes):
            self.search.clear()
            self.model.search("")
            self.table.sortByColumn(EFFECT, Qt.SortOrder.DescendingOrder)
        if self._genes is not state.source.genes:
            self.only_ids.say(_ONLY_IDS if mostly_ids(state.source.genes) else None)
        self._genes = state.source.genes
        self.model.show(state)
        genes = state.view.shown_genes
        alike = self.model.likeness is not None
        self.similar.setChecked(alike or self.session.jobs.is_running("similar"))
        set_enabled(self.similar, None if len(genes) == 1 or alike else "Click one gene first.")
        full = "Three genes is the most that can be blended." if genes else "Click a gene first."
        set_enabled(self.blend, None if 0 < len(genes) < _MOST_BLENDED else full)
        self.blend.setChecked(self.blend.isChecked() and self.blend.isEnabled())
        self.search.setPlaceholderText("Pick the gene to blend in" if self.blend.isChecked() else _PROMPT)
        self._mark(genes)

    def narrow(self, genes: np.ndarray | None) -> None:
        """List only these genes, in this order; or, for None, all again."""
        if genes is None and self.model.only is None:
            return
        self.model.only = genes
        with self.quietly():
            self.search.clear()
            self.model.search("")
            self._list_by(None)

    def copy_pattern(self) -> None:
        if self.model.only is not None:
            self._copy(self.model.unhidden(self.model.only))

    def _listed(self) -> np.ndarray:
        """The genes worth copying: what a search found, or else the selected among the rows."""
        genes = self.model.genes
        return genes if self.search.text().strip() else genes[self.model.selected[genes]]

    def _name_actions(self) -> None:
        state, listed = self.study.current, len(self._listed())
        what = "listed" if self.search.text().strip() or state.screening is None else "selected"
        self.copy_listed.setText(f"Copy the {counted(listed, f'{what} gene')}")
        self.copy_listed.setEnabled(listed > 0)
        self.copy_tested.setEnabled(state.screening is not None)
        marked = int((state.source.gene_kinds != "").sum())
        self.hide_marked.setText(f"Hide mitochondrial, ribosomal and haemoglobin genes ({marked:,})")

    def _copy_listed(self) -> None:
        self._copy(self._listed())

    def _copy_tested(self) -> None:
        if (result := self.study.current.screening) is not None:
            self._copy(np.flatnonzero(result.table[keys.STATISTIC].notna()))

    def _copy(self, genes: np.ndarray) -> None:
        QApplication.clipboard().setText("\n".join(map(str, self.study.current.source.genes[genes])))
        self.session.notices.say(f"Copied {counted(len(genes), 'gene')}, one to a line.")

    def _apply_options(self) -> None:
        self.model.hide_marked = self.hide_marked.isChecked()
        self.model.arrange()

    def _columns(self) -> set[int]:
        """Choose the columns for which there is room."""
        has = self.model.has
        if has(LIKENESS):
            return {EFFECT, QVALUE, DOMAIN, LIKENESS}
        if self.statistics.isChecked():
            return {RANK, EFFECT, QVALUE, STATISTIC}
        return {EFFECT if has(EFFECT) else RANK, SCALE if has(SCALE) else STATISTIC, QVALUE, DOMAIN}

    def _after_reset(self) -> None:
        shown, metrics = self._columns(), self.table.horizontalHeader().fontMetrics()
        for at, width in _WIDTHS.items():
            self.table.setColumnHidden(at, at not in shown or not self.model.has(at))
            heading = self.model.headerData(at, Qt.Orientation.Horizontal)
            self.table.setColumnWidth(at, max(width, metrics.horizontalAdvance(heading) + _HEADING_MARGINS))
        self._marked = None
        if self.session.state is not None:
            with self.quietly():
                self._mark(self.session.state.view.shown_genes, scroll=False)

    def _mark(self, genes: tuple[int, ...], scroll: bool = True) -> None:
        if genes == self._marked:
            return
        self._marked = genes
        rows = np.flatnonzero(np.isin(self.model.genes, genes))
        selection, last = QItemSelection(), self.model.columnCount() - 1
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(rows) else ():
            selection.select(self.model.index(int(run[0]), 0), self.model.index(int(run[-1]), last))
        selector = self.table.selectionModel()
        selector.select(selection, QItemSelectionModel.SelectionFlag.ClearAndSelect)
        if len(rows) and scroll:
            selector.setCurrentIndex(self.model.index(int(rows[0]), GENE), QItemSelectionModel.SelectionFlag.NoUpdate)
            self.table.scrollTo(self.model.index(int(rows[0]), GENE))

    def _filter(self, text: str) -> None:
        self.model.search(text)

    def _show_rows(self) -> None:
        spans = self.table.selectionModel().selection()
        rows = dict.fromkeys(row for span in spans for row in range(span.top(), span.bottom() + 1))
        if rows:
            genes = [int(self.model.genes[row]) for row in rows]
            self._marked = tuple(genes)
            self._show(genes)

    def _show_searched(self) -> None:
        source, text = self.study.current.source, self.search.text().strip()
        if not text:
            return
        genes, missing = source.find_genes([text])
        if not genes:
            genes, missing = source.find_genes(search_terms(text))
        if len(missing) == 1 and not genes and len(self.model.genes):
            genes, missing = [int(self.model.genes[0])], []
        named = ", ".join(missing[:8]) + (f" and {len(missing) - 8:,} more" if len(missing) > 8 else "")
        if not genes:
            raise InputError(f"This data has no gene called {named}. Check the spelling and the species.")
        self._show(genes)
        if missing:
            self.session.notices.say(f"Not in this data, and so left out: {named}.", "warning")

    def _show(self, genes: list[int]) -> None:
        state = self.study.current
        if self.blend.isChecked():
            genes = list(dict.fromkeys([*state.view.shown_genes, *genes]))
            self.blend.setChecked(False)
        self.study.show(state.view.by_genes(genes, blend=len(genes) <= _MOST_BLENDED))
        self.redraw()

    def _ask_for_partner(self) -> None:
        if self.blend.isChecked():
            self.search.clear()
            self.search.setFocus()
        self.redraw()

    def _find_similar(self) -> None:
        if self.similar.isChecked():
            self.session.runs.similar(self.study.current.view.shown_genes[0], self._list_by)
        else:
            self.session.jobs.cancel("similar")
            self._list_by(None)

    def _list_by(self, likeness: np.ndarray | None) -> None:
        self.model.likeness = likeness
        self.search.clear()
        usual = EFFECT if self.model.only is None else AS_GIVEN
        self.table.sortByColumn(usual if likeness is None else LIKENESS, Qt.SortOrder.DescendingOrder)
        self.table.scrollToTop()
        self.redraw()

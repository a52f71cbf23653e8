"""The table of all genes. Rows are filtered and sorted as arrays, so 30,000 take no time."""

import re
from typing import Any

import numpy as np
import pandas as pd
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtGui import QColor

from napari_mmtest._core import keys
from napari_mmtest.study import State, derived
from napari_mmtest.widgets.common._controls import swatch, tip

RANK, GENE, QVALUE, STATISTIC, DOMAIN, LIKENESS = range(6)

_HEADINGS = (
    ("Rank", "1 is the gene with the strongest evidence of a spatial pattern."),
    ("Gene", "Click a gene to colour the tissue by it. Hold Ctrl (⌘ on a Mac) to add more."),
    ("q-value", "The lowest FDR target at which the gene is selected. Genes that are not selected are grey."),
    ("Statistic", "The MM-test statistic: larger is stronger evidence."),
    ("Domain", "The domain in which the gene is highest."),
    ("Likeness", "Correlation, over the spots, with the gene that you chose."),
)
_ROOT = QModelIndex()


def search_terms(text: str) -> list[str]:
    return [term for term in re.split(r"[\s,;]+", text) if term]


class GeneModel(QAbstractTableModel):
    def __init__(self) -> None:
        super().__init__()
        self.genes = np.empty(0, np.intp)  #: the gene in each row
        self.muted = QColor("grey")
        self.likeness: np.ndarray | None = None
        self._state: State | None = None
        self._shown: Any = None
        self._values: dict[int, np.ndarray] = {}
        self._selected = np.empty(0, bool)
        self._text, self._order = "", (RANK, False)
        self._icons: dict[str, Any] = {}

    def show(self, state: State) -> None:
        """Follow the study; nothing is done unless what the table shows has changed."""
        shown = state.source, state.tested, state.domains, derived.has_profile(state)
        before, self._state = self._state, state
        if shown == self._shown:
            return
        self._shown = shown
        if before is None or before.source is not state.source:
            self.likeness, self._values = None, {}
            self._names = state.source.genes.to_numpy(object)
            self._folded = pd.Series(self._names).str.casefold()
            ids = state.source.gene_ids
            self._searched = self._folded if ids is None else self._folded + " " + ids.str.casefold().to_numpy(object)
        self._values = {}
        self._selected = np.ones(len(self._names), bool)
        if state.screening is not None:
            table = state.screening.table
            self._selected = table[keys.SELECTED].to_numpy()
            self._values = {
                RANK: table[keys.RANK].to_numpy(np.float64),
                QVALUE: table[keys.QVALUE].to_numpy(),
                STATISTIC: table[keys.STATISTIC].to_numpy(),
            }
            if derived.has_profile(state):
                homes = derived.gene_domains(state)
                self._values[DOMAIN] = np.where(homes < 0, np.nan, homes)
        self._arrange()

    def has(self, column: int) -> bool:
        return column == GENE or self._column(column) is not None

    def search(self, text: str) -> None:
        self._text = text
        self._arrange()

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        self._order = column, order == Qt.SortOrder.DescendingOrder
        self._arrange()

    def _column(self, column: int) -> np.ndarray | None:
        return self.likeness if column == LIKENESS else self._values.get(column)

    def _arrange(self) -> None:
        if self._state is None:
            return
        column, descending = self._order
        genes = np.argsort(self._values[RANK], kind="stable") if RANK in self._values else np.arange(len(self._names))
        if (values := self._column(column)) is not None:
            genes = genes[np.argsort(-values[genes] if descending else values[genes], kind="stable")]
        elif column == GENE:
            genes = np.argsort(self._folded.to_numpy(str), kind="stable")[:: -1 if descending else 1]
        text = self._text.strip()
        if text:
            whole, _ = self._state.source.find_genes([text])
            terms = [text] if whole else search_terms(text)
            exact = np.isin(genes, self._state.source.find_genes(terms)[0])
            # The last word may be only begun.
            begun = (
                self._searched.str.contains(terms[-1].casefold(), regex=False).to_numpy(bool)[genes] if terms else exact
            )
            genes = np.concatenate([genes[exact], genes[begun & ~exact]])
        self.beginResetModel()
        self.genes = genes
        self.endResetModel()

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self.genes)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(_HEADINGS)

    def headerData(self, section: int, orientation: Any, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        if orientation != Qt.Orientation.Horizontal:
            return None
        if role == Qt.ItemDataRole.ToolTipRole:
            return tip(_HEADINGS[section][1])
        return _HEADINGS[section][0] if role == Qt.ItemDataRole.DisplayRole else None

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        column = index.column()
        if role == Qt.ItemDataRole.TextAlignmentRole:
            side = Qt.AlignmentFlag.AlignLeft if column in (GENE, DOMAIN) else Qt.AlignmentFlag.AlignRight
            return side | Qt.AlignmentFlag.AlignVCenter
        gene = self.genes[index.row()]
        if role == Qt.ItemDataRole.DisplayRole:
            return self._words(gene, column)
        if role == Qt.ItemDataRole.ToolTipRole and column in (GENE, DOMAIN):
            return tip(self._words(gene, column))
        if role == Qt.ItemDataRole.ForegroundRole and not self._selected[gene]:
            return self.muted
        if role == Qt.ItemDataRole.DecorationRole and column == DOMAIN and self._words(gene, column):
            assert self._state and self._state.domains
            color = self._state.domains.colors[int(self._values[DOMAIN][gene])]
            return self._icons.get(color) or self._icons.setdefault(color, swatch(color))
        return None

    def _words(self, gene: int, column: int) -> str:
        if column == GENE:
            return str(self._names[gene])
        values = self._column(column)
        if values is None:
            return ""
        value, untested = values[gene], STATISTIC in self._values and np.isnan(self._values[STATISTIC][gene])
        if np.isnan(value) or (untested and column in (RANK, QVALUE)):
            return "not tested" if column == STATISTIC else ""
        if column == DOMAIN:
            assert self._state and self._state.domains
            return self._state.domains.names[int(value)]
        if column == LIKENESS:
            return f"{value:.2f}"
        if column == QVALUE:
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        return f"{value:,.0f}" if column == RANK or value >= 100 else f"{value:.3g}"

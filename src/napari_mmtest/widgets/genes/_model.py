"""The table of all genes. Rows are filtered and sorted as arrays, so 30,000 take no time."""

import re
from typing import Any

import numpy as np
import pandas as pd
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtGui import QColor, QIcon, QPainter, QPixmap

from napari_mmtest._core import keys
from napari_mmtest.study import State, derived
from napari_mmtest.widgets.common._controls import swatch, tip
from napari_mmtest.widgets.genes._gene_text import scale_text, short_name

RANK, GENE, EFFECT, SCALE, QVALUE, STATISTIC, DOMAIN, LIKENESS = range(8)
#: In place of a column to sort by: the order in which the genes were given.
AS_GIVEN = -1

_HEADINGS = (
    ("Rank", "1 is the gene with the strongest evidence of a spatial pattern. Abundant genes tend to lead."),
    ("Gene", "Click a gene to colour the tissue by it. Hold Ctrl (⌘ on a Mac) to add more."),
    (
        "Effect",
        "How strong the pattern is, whatever the gene's abundance: about 0.1 for a doubling in half the tissue, 0.5 "
        "for a clear marker of one region. Selected genes come first.",
    ),
    ("Scale", "The width of the gene's patches or bands."),
    ("q-value", "The lowest FDR target at which the gene is selected. Genes that are not selected are grey."),
    ("Statistic", "The MM-test statistic: larger is stronger evidence."),
    ("Domain", "The domain in which the gene is highest."),
    ("Likeness", "Correlation, over the spots, with the gene that you chose."),
)
_RESULTS = {RANK: keys.RANK, EFFECT: keys.EFFECT, SCALE: keys.SCALE, QVALUE: keys.QVALUE, STATISTIC: keys.STATISTIC}
_ROOT = QModelIndex()


def search_terms(text: str) -> list[str]:
    return [term for term in re.split(r"[\s,;]+", text) if term]


def _badge(letter: str, color: QColor) -> QIcon:
    pixmap = QPixmap(24, 24)
    pixmap.fill(Qt.GlobalColor.transparent)
    painter = QPainter(pixmap)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(color)
    painter.drawRoundedRect(pixmap.rect(), 5, 5)
    font = painter.font()
    font.setPixelSize(19)
    font.setBold(True)
    painter.setFont(font)
    painter.setPen(QColor("black" if color.lightness() > 127 else "white"))
    painter.drawText(pixmap.rect(), Qt.AlignmentFlag.AlignCenter, letter)
    painter.end()
    return QIcon(pixmap)


class GeneModel(QAbstractTableModel):
    def __init__(self) -> None:
        super().__init__()
        self.genes = np.empty(0, np.intp)  #: the gene in each row
        self.muted = QColor("grey")
        self.likeness: np.ndarray | None = None
        self.only: np.ndarray | None = None  #: list just these genes, except in a search or by likeness
        self.hide_marked = False  #: leave out mitochondrial, ribosomal and haemoglobin genes, likewise
        self.selected = np.empty(0, bool)
        self._state: State | None = None
        self._shown: Any = None
        self._values: dict[int, np.ndarray] = {}
        self._text, self._order = "", (EFFECT, True)
        self._icons: dict[str, QIcon] = {}

    def show(self, state: State) -> None:
        """Follow the study; nothing is done unless what the table shows has changed."""
        shown = state.source, state.tested, state.domains, derived.has_profile(state)
        before, self._state = self._state, state
        if shown == self._shown:
            return
        self._shown = shown
        if before is None or before.source is not state.source:
            self.likeness = None
            self._names = state.source.genes.to_numpy(object)
            self._folded = pd.Series(self._names).str.casefold()
            ids = state.source.gene_ids
            self._searched = self._folded if ids is None else self._folded + " " + ids.str.casefold().to_numpy(object)
        self._values = {}
        self.selected = np.ones(len(self._names), bool)
        if state.screening is not None:
            table = state.screening.table
            self.selected = table[keys.SELECTED].to_numpy()
            columns = {at: table[key].to_numpy(np.float64) for at, key in _RESULTS.items() if key in table}
            # One β gives no scale, and the results of format 1 have no effect either.
            self._values = {at: v for at, v in columns.items() if at not in (EFFECT, SCALE) or np.isfinite(v).any()}
            if derived.has_profile(state):
                homes = derived.gene_domains(state)
                self._values[DOMAIN] = np.where(homes < 0, np.nan, homes)
        self.arrange()

    def has(self, column: int) -> bool:
        return column == GENE or self._column(column) is not None

    def unhidden(self, genes: np.ndarray) -> np.ndarray:
        return genes[self._state.source.gene_kinds[genes] == ""] if self._state and self.hide_marked else genes

    def search(self, text: str) -> None:
        self._text = text
        self.arrange()

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        self._order = column, order == Qt.SortOrder.DescendingOrder
        self.arrange()

    def _column(self, column: int) -> np.ndarray | None:
        return self.likeness if column == LIKENESS else self._values.get(column)

    def arrange(self) -> None:
        """Filter and sort the rows anew."""
        if self._state is None:
            return
        column, descending = self._order
        genes = np.argsort(self._values[RANK], kind="stable") if RANK in self._values else np.arange(len(self._names))
        text = self._text.strip()
        if not text:
            if self.only is not None and self.likeness is None:
                genes = self.only[self.only < len(self._names)]
            genes = self.unhidden(genes)
        if (values := self._column(column)) is not None:
            genes = genes[np.argsort(-values[genes] if descending else values[genes], kind="stable")]
            if column in (EFFECT, SCALE):  # in a gene that is not selected, both are mostly chance
                genes = genes[np.argsort(~self.selected[genes], kind="stable")]
        elif column == GENE:
            genes = genes[np.argsort(self._folded.to_numpy(str)[genes], kind="stable")][:: -1 if descending else 1]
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
        if orientation != Qt.Orientation.Horizontal or section == AS_GIVEN:
            return None
        if role == Qt.ItemDataRole.ToolTipRole:
            return tip(_HEADINGS[section][1])
        column, descending = self._order
        arrow = (" ▾" if descending else " ▴") * (section == column)
        return _HEADINGS[section][0] + arrow if role == Qt.ItemDataRole.DisplayRole else None

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        column = index.column()
        if role == Qt.ItemDataRole.TextAlignmentRole:
            side = Qt.AlignmentFlag.AlignLeft if column in (GENE, DOMAIN) else Qt.AlignmentFlag.AlignRight
            return side | Qt.AlignmentFlag.AlignVCenter
        gene = self.genes[index.row()]
        if role == Qt.ItemDataRole.DisplayRole:
            return self._cell_text(gene, column)
        if role == Qt.ItemDataRole.ToolTipRole and column in (GENE, DOMAIN):
            return tip(self._describe(gene) if column == GENE else self._cell_text(gene, column))
        if role == Qt.ItemDataRole.ForegroundRole and not self.selected[gene]:
            return self.muted
        if role == Qt.ItemDataRole.DecorationRole and column == DOMAIN and self._cell_text(gene, column):
            assert self._state and self._state.domains
            color = self._state.domains.colors[int(self._values[DOMAIN][gene])]
            return self._icons.get(color) or self._icons.setdefault(color, swatch(color))
        if role == Qt.ItemDataRole.DecorationRole and column == GENE and (kind := self._kind(gene)):
            key = kind + self.muted.name()
            return self._icons.get(key) or self._icons.setdefault(key, _badge(kind[0].upper(), self.muted))
        return None

    def _kind(self, gene: int) -> str:
        return str(self._state.source.gene_kinds[gene]) if self._state else ""

    def _describe(self, gene: int) -> str:
        """Return the gene's whole name, its kind, and what the columns out of sight would say."""
        lines = [str(self._names[gene]), *([f"A {kind} gene"] if (kind := self._kind(gene)) else [])]
        cells = {_HEADINGS[at][0]: self._cell_text(gene, at) for at in (RANK, STATISTIC)}
        return "\n".join([*lines, *(f"{title}: {text}" for title, text in cells.items() if text)])

    def _cell_text(self, gene: int, column: int) -> str:
        if column == GENE:
            return short_name(str(self._names[gene]))
        values = self._column(column)
        if values is None:
            return ""
        value, untested = values[gene], STATISTIC in self._values and np.isnan(self._values[STATISTIC][gene])
        if np.isnan(value) or (untested and column in (RANK, QVALUE)):
            return "untested" if column == QVALUE else ""
        if column == SCALE:
            assert self._state
            return scale_text(value, self._state) if self.selected[gene] else ""
        if column == DOMAIN:
            assert self._state and self._state.domains
            return self._state.domains.names[int(value)]
        if column in (LIKENESS, EFFECT):
            return "<0.01" if column == EFFECT and value < 0.005 else f"{value:.2f}"
        if column == QVALUE:
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        return f"{value:,.0f}" if column == RANK or value >= 100 else f"{value:.3g}"

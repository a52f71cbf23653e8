"""Quality control: which spots, and which kinds of genes, take no part in the analysis."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from magicgui import widgets as mgui
from qtpy.QtGui import QColor

from napari_mmtest.study import COUNTS, GENES_DETECTED, MITO, State, derived, wording
from napari_mmtest.widgets.common._controls import Text, boxed, column, row, set_enabled, tip
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.common._theme import theme_colors
from napari_mmtest.widgets.data._histogram import Distribution, ThresholdHistogram
from napari_mmtest.widgets.session._session import Session


@dataclass(frozen=True)
class _Metric:
    title: str
    name: str  #: in `source.metrics`, and among the columns of `derived.slice_quality`
    setting: str  #: its threshold in `state.quality`
    rule: str
    is_share: bool = False  #: a share is shown in percent, and it is the high values that go

    def as_text(self, value: float) -> str:
        return f"{100 * value:.3g}%" if self.is_share else f"{value:,.0f}"


_METRICS = {
    COUNTS: _Metric("Counts", "counts", "min_counts", "Leave out under (counts)"),
    GENES_DETECTED: _Metric("Genes", "genes", "min_genes", "Leave out under (genes)"),
    MITO: _Metric("Mitochondrial", "mito", "max_mito", "Leave out over (%)", is_share=True),
}


class QualityControl(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._key = COUNTS
        self._binned: Any = None
        self.metrics = {
            key: self.button(metric.title, "Colour the tissue by it, and set its limit.", partial(self.choose, key))
            for key, metric in _METRICS.items()
        }
        for button in self.metrics.values():
            button.setCheckable(True)
        self.histogram = ThresholdHistogram()
        self.histogram.setToolTip(tip("Drag the red line. The dots under the bars are the slices' medians."))
        self.histogram.dragged.connect(self.handler(self._preview))
        self.histogram.released.connect(self.handler(self._set_limit))
        self.rule = Text.fixed("")
        self.limit = self.optional_count(
            10_000_000, "no limit", "Type a limit, or drag the red line above.", self._typed_limit, self._type_limit
        )
        self._thresholds = boxed(column(row(*self.metrics.values()), self.histogram, row(self.rule, self.limit)))
        self.margin = self._tick(
            "drop_margin", "Leave out the low-count margin", "Spots around the tissue that look like bare glass."
        )
        self.skip_genes = self._tick(
            "skip_mito_ribo_hb",
            "No mito, ribosomal or Hb genes in domains",
            "Mitochondrial, ribosomal and haemoglobin genes often follow damage, depth or blood and not anatomy. "
            "They are still tested.",
        )
        self.leave_out = self.button(
            "Leave out", "Leave out a fold or debris.", lambda: self.study.leave_out(self._selected())
        )
        self.keep_only = self.button(
            "Analyse alone", "Leave out all other spots.", lambda: self.study.keep_only(self._selected())
        )
        self.bring_back = self.button(
            "Bring back", "Bring back the spots left out by hand.", self.study.bring_back_spots
        )
        self.outcome = Text()
        by_hand = column(
            Text("Spots chosen with the Lasso", "muted"),
            row(self.leave_out, self.keep_only, self.bring_back),
            spacing=3,
        )
        self.setLayout(column(self._thresholds, self.outcome, self.margin, by_hand, self.skip_genes, None, spacing=8))

    def _tick(self, setting: str, text: str, tooltip: str) -> mgui.CheckBox:
        return self.check(
            text,
            tooltip,
            lambda state: getattr(state.quality, setting),
            lambda on: self.study.set_quality(**{setting: on}),
        )

    def choose(self, key: str) -> None:
        self._key = key
        self.study.show(self.study.current.view.by_column(key))
        self.redraw()

    def show_nothing(self) -> None:
        self._binned = None

    def show_state(self, state: State) -> None:
        source, view = state.source, state.view
        usable = [key for key, metric in _METRICS.items() if getattr(source.metrics, metric.name) is not None]
        self._thresholds.setVisible(bool(usable))
        if view.color_by == "column" and view.column in usable:
            self._key = view.column
        elif self._key not in usable:
            self._key = next(iter(usable), COUNTS)
        for key, button in self.metrics.items():
            button.setChecked(key == self._key)
            lacking = "No gene's name marks it as mitochondrial." if key == MITO else "The values are not counts."
            set_enabled(button, None if key in usable else lacking)
        if usable:
            self._show_histogram(state, _METRICS[self._key])
        self.margin.visible = source.margin is not None or state.quality.drop_margin
        marked = (source.gene_kinds != "").any() or state.quality.skip_mito_ribo_hb
        set_enabled(self.skip_genes, None if marked else "No gene's symbol marks it as one of these.")
        for button in (self.leave_out, self.keep_only):
            set_enabled(button, None if state.selection is not None else "Press Lasso, and draw a loop on the tissue.")
        set_enabled(self.bring_back, None if state.left_out else "No spot was left out by hand.")
        self.outcome.say(
            " ".join([*wording.left_out(state), *wording.without_effect(state)])
            or "Drag the red line to leave out poor spots."
        )

    def _show_histogram(self, state: State, metric: _Metric) -> None:
        histogram, slices = self.histogram, state.source.slice_groups
        if (binned := (state.source, metric, state.stack.included)) != self._binned:
            self._binned = binned
            values = getattr(state.source.metrics, metric.name)[state.stacked.places >= 0]
            histogram.distribution = Distribution.of(values, log=not metric.is_share)
        medians = derived.slice_quality(state)[metric.name].dropna()
        histogram.marks = [(value, slices.colors[slices.names.index(name)]) for name, value in medians.items()]
        histogram.drops_high, histogram.as_text = metric.is_share, metric.as_text
        histogram.ink = QColor(theme_colors(self.session.viewer)["muted"])
        if not histogram.is_dragging:
            histogram.threshold = getattr(state.quality, metric.setting)
        histogram.update()
        self.rule.setText(metric.rule)
        self.limit.native.setDecimals(1 if metric.is_share else 0)

    def _as_setting(self, threshold: float | None) -> dict[str, Any]:
        metric = _METRICS[self._key]
        if threshold is not None and not metric.is_share:
            threshold = round(threshold) or None
        return {metric.setting: threshold}

    def _preview(self, threshold: float | None) -> None:
        state = self.study.current
        dropped = derived.would_drop(state, replace(state.quality, **self._as_setting(threshold)))
        self.session.display.mark_spots(dropped)
        with self.quietly():
            self.limit.value = (threshold or 0) * (100 if _METRICS[self._key].is_share else 1)
        at = "With no limit" if threshold is None else f"At {_METRICS[self._key].as_text(threshold)}"
        total = int((state.stacked.places >= 0).sum())
        self.outcome.say(f"{at}, {dropped.sum():,} of {total:,} spots would be left out.")

    def _set_limit(self, threshold: float | None) -> None:
        self.session.display.mark_spots(None)
        self.study.set_quality(**self._as_setting(threshold))
        self.redraw()

    def _typed_limit(self, state: State) -> float | None:
        metric = _METRICS[self._key]
        limit = getattr(state.quality, metric.setting)
        return round(100 * limit, 6) if limit and metric.is_share else limit

    def _type_limit(self, number: float | None) -> None:
        self._set_limit(min(number / 100, 1) if number and _METRICS[self._key].is_share else number)

    def _selected(self) -> np.ndarray:
        selection = self.study.current.selection
        assert selection is not None
        return selection

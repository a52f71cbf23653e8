"""The tabs that check domains: by their markers, by known sets, against labels, by size, and against rivals."""

from dataclasses import replace
from typing import Any

import numpy as np
from qtpy.QtWidgets import QInputDialog, QStackedWidget

from napari_mmtest._core.words import counted
from napari_mmtest.study import DOMAINS, SLICES, State, analysis, curation, derived, opening
from napari_mmtest.widgets.common._controls import Text, row, set_enabled, swatch
from napari_mmtest.widgets.common._dialogs import ask_files
from napari_mmtest.widgets.common._pane import set_choices
from napari_mmtest.widgets.plots._tab import PlotTab, SinglePlotTab, TextTable
from napari_mmtest.widgets.session._session import Session

_KNOCKOFF_NOTE = "A knockoff is a gene with its values shuffled among the spots: what no pattern would score."
_SIZES_NOTE = "The outermost bars also hold patterns finer or broader than those tested. Click a bar for its best gene."
_MARKER_HEADINGS = {
    "Domain": "",
    "Gene": "Click a row to colour the tissue by its gene.",
    "log2 fold": "The log2 ratio of the gene's mean inside the domain to that outside.",
    "Effect size": "The difference of the means, in standard deviations.",
    "% inside": "The share of the domain's spots in which the gene is seen.",
    "% outside": "The same for all other spots.",
}


class MarkersTab(SinglePlotTab):
    title = "Markers"

    def __init__(self, session: Session) -> None:
        super().__init__(session, "markers")
        self._listed: Any = None
        self._genes: list[int] = []
        self.table, self._views = TextTable(), QStackedWidget()
        self.table.currentCellChanged.connect(self.handler(self._show_gene))
        self._views.addWidget(self.scrolling)
        self._views.addWidget(self.table)
        self.kind = self.choice(
            {"markers": "Dot plot", "heatmap": "Heat map", "table": "Table"}, "", None, self._choose
        )
        note = "Click a gene to see it in the tissue. There are no p-values: the domains came from these same genes."
        self.lay_out(self._views, self.kind, Text(note, "muted"))

    @property
    def is_table(self) -> bool:
        return self.kind.value == "table"

    @property
    def exported(self) -> str:
        return "markers" if self.is_table else self.plot.name

    def _choose(self, kind: str) -> None:
        self._views.setCurrentWidget(self.table if kind == "table" else self.scrolling)
        self._switch(self.plot.name if kind == "table" else kind)

    def show_state(self, state: State) -> None:
        super().show_state(state)
        listed = state.domains, state.tested, derived.has_profile(state)
        if not self.is_table or listed == self._listed:
            return
        self._listed, self._genes, rows = listed, [], []
        if state.domains is not None and derived.has_profile(state):
            for marker in derived.markers(state).itertuples():
                self._genes.append(int(marker.gene))
                names = [state.domains.names[marker.domain], str(state.source.genes[marker.gene])]
                effects = [
                    f"{value:.2f}" if np.isfinite(value) else ""
                    for value in (marker.log2_fold_change, marker.effect_size)
                ]
                rows.append([*names, *effects, f"{marker.detected_in:.0%}", f"{marker.detected_out:.0%}"])
        self.table.fill(_MARKER_HEADINGS, rows)

    def _show_gene(self, place: int, *_: int) -> None:
        if 0 <= place < len(self._genes):
            self.study.show(self.study.current.view.by_gene(self._genes[place]))


class KnownSetsTab(SinglePlotTab):
    title = "Known markers"

    def __init__(self, session: Session) -> None:
        super().__init__(session, "enrichment")
        self.load = self.button("Load…", "Open marker sets from a CSV, Excel or GMT file.", self._load)
        self.paste = self.button("Paste…", "Type or paste marker sets.", self._paste)
        self.found = Text(tone="muted")
        self.name = self.button(
            "Name domains", "Name each numbered domain after the set that fits it best.", self._name
        )
        self.lay_out(self.scrolling, row(self.load, self.paste), self.found, self.name)

    def show_state(self, state: State) -> None:
        super().show_state(state)
        genes = {gene for members in state.marker_sets.values() for gene in members}
        missing = state.source.find_genes(genes)[1]
        found = f"{len(genes) - len(missing):,} of their {len(genes):,} genes are in this data"
        sets = f"{counted(len(state.marker_sets), 'set')}; {found}."
        self.found.say(sets if genes else "Lists of genes known to mark regions or cell types.")
        set_enabled(self.name, None if genes and derived.has_profile(state) else "Needs domains and marker sets.")

    def _load(self) -> None:
        if paths := ask_files(
            self, self.session.state, "Open marker sets", "Marker sets (*.gmt *.csv *.tsv *.txt *.xlsx)"
        ):
            self.session.jobs.start(
                "marker sets", "Reading marker sets", lambda _: opening.marker_sets(paths), self._take
            )

    def _paste(self) -> None:
        known = "\n".join(f"{name}: {', '.join(genes)}" for name, genes in self.study.current.marker_sets.items())
        text, accepted = QInputDialog.getMultiLineText(
            self, "Marker sets", "One set a line, such as   DG: Prox1, C1ql2", known
        )
        if accepted:
            self._take(opening.marker_sets(text))

    def _take(self, sets: dict[str, tuple[str, ...]]) -> None:
        self.study.update(marker_sets=sets)

    def _name(self) -> None:
        state = self.study.current
        assert state.domains is not None
        named = curation.adopt_names(state.domains, derived.suggested_names(state))
        if named is state.domains:
            self.session.notices.say("No numbered domain clearly matches one of these sets.")
        self.study.edit_domains(named)


class LabelsTab(SinglePlotTab):
    title = "vs labels"

    def __init__(self, session: Session) -> None:
        super().__init__(session, "overlap")
        self.annotation = self.choice(
            {"": ""},
            "The labels to check the domains against.",
            self._chosen,
            lambda key: self.study.update(annotation=key or None),
        )
        self.score = Text(tone="strong")
        meaning = Text(
            "Numbers count spots; colours give their share of the domain. "
            "The adjusted Rand index (ARI) is 1 for the same grouping and 0 for chance agreement.",
            "muted",
        )
        self.lay_out(self.scrolling, self.annotation, self.score, meaning)

    @staticmethod
    def _chosen(state: State) -> str:
        return state.annotation if state.annotation and state.annotation in state.groupings() else ""

    def show_state(self, state: State) -> None:
        super().show_state(state)
        groupings = {key: title for key, title in state.groupings().items() if key not in (DOMAINS, SLICES)}
        set_choices(self.annotation, {"": "Choose labels"} | groupings | {SLICES: "Slice"})
        other = state.groups(state.annotation) if state.annotation else None
        shared = (
            0
            if other is None or state.domains is None
            else np.count_nonzero((other.labels >= 0) & (state.domains.labels >= 0))
        )
        self.score.say(f"ARI {derived.overlap(state)[1]:.2f}, on {shared:,} spots" if shared else None)


class SizesTab(PlotTab):
    title = "Sizes"
    exported = "domains"
    is_table = True

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._listed: Any = None
        self._domains: list[int] = []
        self.table, self.note = TextTable(), Text(tone="muted")
        self.table.cellClicked.connect(self.handler(self._focus))
        self.lay_out(self.table, self.note)

    def show_state(self, state: State) -> None:
        super().show_state(state)
        listed = state.domains, state.source, state.stack, state.test.slices
        if listed != self._listed:
            self._listed, self._domains = listed, []
            self.table.setRowCount(0)
            if state.domains is not None:
                self.session.jobs.start("sizes", None, lambda _: (state, derived.domain_table(state)), self._fill)

    def _fill(self, result: tuple[State, Any]) -> None:
        state, table = result
        unit, volumes = state.source.unit, table["volume"].to_numpy()
        if unit == "µm" and np.nansum(volumes) > 1e8:
            unit, volumes = "mm", volumes / 1e9
        rows = [
            [
                str(domain.domain),
                f"{domain.spots:,}",
                str(domain.slices),
                f"{volume:.3g}" if np.isfinite(volume) else "–",
            ]
            for domain, volume in zip(table.itertuples(), volumes, strict=True)
        ]
        self.table.fill(dict.fromkeys(["Domain", "Spots", "Slices", f"Volume ({unit or 'units'}³)"], ""), rows)
        for place, color in enumerate(table["color"]):
            self.table.item(place, 0).setIcon(swatch(color))
        self._domains = list(table.index)
        self.note.say(
            "A volume is the tissue that the domain's spots stand for, half-way to the next slices."
            if np.isfinite(volumes).any()
            else "Volumes need up-to-date domains in a stack of slices whose spacing is set in the Data tab."
        )

    def _focus(self, place: int, _: int) -> None:
        view = self.study.current.view.by_groups(DOMAINS)
        self.study.update(view=view.focused_on(frozenset({self._domains[place]})), selection=None)


class MethodsTab(SinglePlotTab):
    title = "vs methods"

    def __init__(self, session: Session) -> None:
        super().__init__(session, "rivals")
        self.compare = self.button(
            "Compare methods",
            "Choose genes by five other methods and cluster each choice in the same way.",
            session.runs.compare,
            main=True,
        )
        self.side_by_side = self.check(
            "Tissues side by side",
            "One picture a method, with matched colours.",
            lambda state: state.view.compare,
            self._show,
        )
        note = Text("Each method's genes are clustered into as many domains as the MM-test has.", "muted")
        self.lay_out(self.scrolling, self.compare, self.side_by_side, note)

    def show_state(self, state: State) -> None:
        super().show_state(state)
        stale = (
            "Find the domains with the present settings first."
            if not state.domains or state.domains_are_stale
            else None
        )
        set_enabled(self.compare, analysis.why_no_domains(state) or stale)
        set_enabled(self.side_by_side, None if state.comparison else "Compare methods first.")

    def _show(self, shown: bool) -> None:
        self.study.show(replace(self.study.current.view.by_groups(DOMAINS), compare=shown))


class KnockoffsTab(SinglePlotTab):
    title = "Knockoffs and scales"

    def __init__(self, session: Session) -> None:
        super().__init__(session, "knockoffs")
        self.kind = self.choice(
            {"knockoffs": "Knockoffs", "beta": "Genes by scale"}, "", lambda _: self.plot.name, self._switch
        )
        self.note = Text(tone="muted")
        self.lay_out(self.scrolling, self.kind, self.note)

    def show_state(self, state: State) -> None:
        super().show_state(state)
        by_size = state.screening is not None and state.screening.beta == "all"
        self.note.say(_KNOCKOFF_NOTE if self.plot.name == "knockoffs" else _SIZES_NOTE if by_size else None)

    def asked_for(self, name: str) -> None:
        self._switch(name)

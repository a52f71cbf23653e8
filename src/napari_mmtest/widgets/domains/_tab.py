"""The Domains tab: find domains, choose which to look at, check them and edit them."""

from dataclasses import replace
from functools import partial

from qtpy.QtWidgets import QPushButton

from napari_mmtest._core.words import counted
from napari_mmtest.study import PATTERN, State, analysis
from napari_mmtest.widgets.common._controls import Text, column, form, row, set_enabled
from napari_mmtest.widgets.common._pane import Pane, set_choices
from napari_mmtest.widgets.domains._edit import EditMenu
from napari_mmtest.widgets.domains._list import GroupList
from napari_mmtest.widgets.domains._settings import ClusteringSettings
from napari_mmtest.widgets.session._session import Session

_GENE, _MEASURE = "gene", "measure/"
_PLOTS = {
    "markers": ("Markers", "Each domain's best genes, as a dot plot, heat map or table."),
    "umap": ("UMAP", "The spots, placed by how alike their selected genes are."),
    "overlap": ("vs labels", "Check the domains against an annotation."),
    "rivals": ("vs methods", "Compare methods: the domains that other ways of choosing genes would give."),
}


class DomainsTab(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.settings = ClusteringSettings(session)
        self.status = Text()
        self.color_by = self.choice({_GENE: ""}, "What the spots' colours stand for.", _color_key, self._color_by)
        self.list = GroupList(session)
        self.show_all = self.button("Show all", "Show every spot again.", self._show_all)
        self.alone = self.button(
            "Alone", "Show the selected domains without the faint rest of the tissue.", self._toggle_ghost
        )
        self.alone.setCheckable(True)
        self.centre = self.button("Centre", "Centre on the selected domain.", session.display.centre_on_solid)
        self.edit = QPushButton("Edit ▾")
        self.edit_menu = EditMenu(session, self.list)
        self.edit.setMenu(self.edit_menu)
        self.list.menu_requested.connect(self.edit_menu.popup)
        self.plots = {
            name: self.button(label, tooltip, partial(session.plot_requested.emit, name))
            for name, (label, tooltip) in _PLOTS.items()
        }
        layout = column(
            self.settings,
            self.status,
            form(("Colour by", self.color_by)),
            self.list,
            row(self.show_all, self.alone, self.centre, self.edit),
            row(*self.plots.values()),
            margin=6,
        )
        layout.setStretchFactor(self.list, 1)
        self.setLayout(layout)

    def show_state(self, state: State) -> None:
        view, found, reason = state.view, state.domains, analysis.why_no_domains(state)
        if found is None:
            self.status.say(reason, "muted")
        elif state.domains_are_stale:
            self.status.say(f"Out of date. {reason or 'The settings have changed: press Find domains.'}", "warning")
        else:
            edited = ", edited by you" if found.edits else ""
            counts = f"{counted(len(found.live), 'domain')} from {counted(found.n_genes, 'gene')}{edited}."
            self.status.say(" ".join([counts, *found.notes]), "plain")
        numbers = {_MEASURE + key: title for key, title in state.measures().items() if not key.startswith(PATTERN)}
        gene = {_GENE: "As chosen in the Genes tab"} if _color_key(state) == _GENE else {}
        set_choices(self.color_by, state.groupings() | numbers | gene)
        narrowed = view != view.showing_all() or state.selection is not None
        unchosen = None if view.focus or state.selection is not None else "Click a domain in the list first."
        set_enabled(self.show_all, None if narrowed else "Everything is shown.")
        set_enabled(self.centre, unchosen)
        set_enabled(self.alone, unchosen)
        self.alone.setChecked(not view.ghost and unchosen is None)
        for button in (self.edit, *self.plots.values()):
            set_enabled(button, None if found else "Find domains first.")

    def _color_by(self, key: str) -> None:
        state = self.study.current
        if key.startswith(_MEASURE):
            self.study.show(state.view.by_column(key.removeprefix(_MEASURE)))
        elif key != _GENE:
            self.study.show(state.view.by_groups(key))

    def _show_all(self) -> None:
        self.study.update(view=replace(self.study.current.view.showing_all(), ghost=True), selection=None)

    def _toggle_ghost(self) -> None:
        self.study.set_view(ghost=not self.alone.isChecked())


def _color_key(state: State) -> str:
    view = state.view
    if view.color_by == "column" and (view.column or "").startswith(PATTERN):
        return _GENE
    return {"groups": view.groups, "column": f"{_MEASURE}{view.column}"}.get(view.color_by, _GENE)

"""The menu of edits to domains."""

from collections.abc import Callable
from functools import partial

from qtpy.QtGui import QColor
from qtpy.QtWidgets import QColorDialog, QMenu

from napari_mmtest.study import DOMAINS, Domains, analysis, curation, derived
from napari_mmtest.widgets.domains._list import GroupList
from napari_mmtest.widgets.session._session import Session


class EditMenu(QMenu):
    """Filled each time that it opens. An entry that cannot be used says what it needs."""

    def __init__(self, session: Session, group_list: GroupList) -> None:
        super().__init__(group_list)
        self._session, self._list = session, group_list
        self.aboutToShow.connect(self.fill)

    @property
    def _domains(self) -> Domains:
        found = self._session.study.current.domains
        assert found is not None
        return found

    def fill(self) -> None:
        self.clear()
        session, state = self._session, self._session.state
        if state is None or state.domains is None:
            self._entry("Edit", "find domains first", lambda: None)
            return
        chosen = sorted(state.view.focus) if state.view.groups == DOMAINS else []
        one = None if len(chosen) == 1 else "select one domain"
        self._entry("Rename", one, lambda: self._list.start_renaming(chosen[0]))
        self._entry("Change colour…", one, lambda: self._recolor(chosen[0]))
        self._entry("Merge", None if len(chosen) > 1 else "select two or more", lambda: self._merge(chosen))
        unsplittable = one or ("run the test again" if analysis.why_no_domains(state) else None)
        for parts, label in ((2, "two"), (3, "three")):
            self._entry(f"Split in {label}", unsplittable, partial(self._split, chosen, parts))
        self._entry(
            "Make a domain of the selection",
            None if state.selection is not None else "use the Lasso",
            self._from_selection,
        )
        self.addSeparator()
        nameable = (state.marker_sets or state.annotation) and derived.has_profile(state)
        self._entry(
            "Name all by what they look like", None if nameable else "needs labels or marker sets", self._adopt_names
        )
        self.addSeparator()
        needs = None if chosen or state.selection is not None else "select domains, or use the Lasso"
        self._entry("Analyse alone", needs, partial(self._keep_only, chosen))
        self._entry("Leave out of the analysis", needs, partial(self._leave_out, chosen))
        for place in range(len(state.kept)):
            self._entry(f"Go back to my edited domains {place + 1}", None, partial(session.study.bring_back, place))

    def _entry(self, label: str, needs: str | None, action: Callable[[], object]) -> None:
        entry = self.addAction(f"{label} ({needs})" if needs else label)
        entry.setEnabled(needs is None)
        entry.triggered.connect(lambda *_: self._session.attempt(action))

    def _recolor(self, domain: int) -> None:
        before = self._domains
        color = QColorDialog.getColor(QColor(before.colors[domain]), self._list, "Colour of the domain")
        if color.isValid() and self._domains.partition is before.partition:
            self._session.study.edit_domains(curation.recolor(self._domains, domain, color.name()))

    def _merge(self, chosen: list[int]) -> None:
        self._session.study.edit_domains(curation.merge(self._domains, chosen))

    def _split(self, chosen: list[int], parts: int) -> None:
        self._session.runs.split(chosen[0], parts)

    def _from_selection(self) -> None:
        selection, found = self._session.study.current.selection, self._domains
        assert selection is not None
        self._session.study.edit_domains(
            curation.from_selection(found, selection), focus=frozenset({found.partition.count})
        )

    def _keep_only(self, chosen: list[int]) -> None:
        study = self._session.study
        selection = study.current.selection
        study.keep_only_domains(chosen) if selection is None else study.keep_only(selection)

    def _leave_out(self, chosen: list[int]) -> None:
        selection = self._session.study.current.selection
        self._session.study.leave_out(self._domains.partition.holds(chosen) if selection is None else selection)

    def _adopt_names(self) -> None:
        study = self._session.study
        study.edit_domains(curation.adopt_names(self._domains, derived.suggested_names(study.current)))

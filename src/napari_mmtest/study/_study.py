"""The study that is open: its present state, the signal that it changed, and undo."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from psygnal import Signal

from napari_mmtest._core.errors import InputError
from napari_mmtest.study.actions._opening import carried_over, same_slices
from napari_mmtest.study.model import _derived
from napari_mmtest.study.model._results import Domains, TestResult
from napari_mmtest.study.model._stack import Stack
from napari_mmtest.study.model._state import State
from napari_mmtest.study.view._scene import Camera
from napari_mmtest.study.view._view import DOMAINS, KEPT, SavedView, View

_UNDO_STEPS = 100


@dataclass(frozen=True)
class _Step:
    words: str
    fields: dict[str, Any]


class Study:
    """Holds the present `State`. Use it from one thread."""

    changed = Signal()

    def __init__(self, state: State | None = None) -> None:
        self.state = state
        self._undo: list[_Step] = []
        self._redo: list[_Step] = []

    @property
    def current(self) -> State:
        if self.state is None:
            raise InputError("Open some data first.")
        return self.state

    def open(self, state: State | None) -> None:
        self._undo.clear()
        self._redo.clear()
        self.state = state and replace(state, view=state.fit(state.view))
        self.changed.emit()

    def reopen(self, fresh: State) -> None:
        """Go on with the same files, newly understood."""
        old = self.current
        if not same_slices(old, fresh):
            self._undo.clear()
            self._redo.clear()
        self._commit(carried_over(old, fresh))

    def update(self, **fields: Any) -> None:
        self._commit(replace(self.current, **fields))

    def show(self, view: View) -> None:
        if view != self.current.view:
            self.update(view=view)

    def set_view(self, **changes: Any) -> None:
        self.show(replace(self.current.view, **changes))

    def select(self, spots: np.ndarray, *, adding: bool = False) -> None:
        """Select the marked spots, or add them to the selection. With none marked, nothing is selected."""
        before = self.current.selection
        spots = spots | before if adding and before is not None else spots
        self.update(selection=spots if spots.any() else None)

    def set_test(self, **changes: Any) -> None:
        """Change the test's settings. A new FDR target applies to the result at once."""
        state = self.current
        test = replace(state.test, **changes)
        if test == state.test:
            return
        view = state.view
        if test.slices != state.test.slices and view.layout != "single":
            view = replace(view, layout="stack" if test.slices == "stack" else "side_by_side")
        self.update(test=test, tested=_at_fdr(state.tested, test.fdr), view=view)

    def set_clustering(self, **changes: Any) -> None:
        clustering = replace(self.current.clustering, **changes)
        if clustering != self.current.clustering:
            self.update(clustering=clustering)

    def set_stack(self, stack: Stack, words: str, *, continued: bool = False) -> None:
        """Rearrange the slices. With `continued`, repeats of one edit are undone together, as for a slider."""
        state = self.current
        if stack == state.stack:
            return
        if not (continued and self._undo and self._undo[-1].words == words and not self._redo):
            self._remember(words, "stack")
        # The opening stretch made up for a guessed z; real depths are shown in true proportions.
        guessed = state.stack.depth_from == "guess" and stack.depth_from != "guess"
        self.update(stack=stack, selection=None, view=replace(state.view, z_stretch=1.0) if guessed else state.view)

    def set_tested(self, tested: TestResult) -> None:
        self.update(tested=_at_fdr(tested, self.current.test.fdr))

    def set_domains(self, domains: Domains, *, show: bool = True) -> None:
        """Take a new clustering. Domains that the user had edited are kept beside it."""
        state = self.current
        kept = _kept(state, state.kept)
        if state.domains:
            self._remember("finding domains again", "domains", "kept")
        self._redo.clear()
        state = _following(state, replace(state, domains=domains, kept=kept, selection=None))
        self._commit(replace(state, view=state.view.by_groups(DOMAINS)) if show else state)

    def set_domains_aside(self) -> None:
        """Go on without domains. Edited ones are kept."""
        state = self.current
        self.update(domains=None, kept=_kept(state, state.kept))

    def edit_domains(self, domains: Domains, *, focus: frozenset[int] | None = None) -> None:
        """Take the result of a function of `curation`."""
        state = self.current
        if domains is state.domains:
            return
        self._remember("the edit: " + domains.edits[-1], "domains", "kept")
        state = _following(state, replace(state, domains=domains))
        if focus is not None:
            state = replace(state, view=state.view.by_groups(DOMAINS).focused_on(focus), selection=None)
        self._commit(state)

    def bring_back(self, place: int) -> None:
        """Make edited domains that a new clustering replaced the present ones again."""
        state = self.current
        others = (*state.kept[:place], *state.kept[place + 1 :])
        kept = _kept(state, others)
        self._remember("going back to the edited domains", "domains", "kept")
        annotation = None if (state.annotation or "").startswith(KEPT) else state.annotation
        state = _following(state, replace(state, domains=state.kept[place], kept=kept, annotation=annotation))
        self._commit(replace(state, view=state.view.by_groups(DOMAINS)))

    def save_view(self, name: str, camera: Camera) -> None:
        """Keep the present view under a name, in place of any other of that name."""
        if not name.strip():
            raise InputError("A view needs a name. Type one first.")
        state, saved = self.current, SavedView(name.strip(), self.current.view, camera)
        views = {view.name: view for view in state.saved_views} | {saved.name: saved}
        self.update(saved_views=tuple(views.values()))

    def forget_view(self, name: str) -> None:
        self.update(saved_views=tuple(view for view in self.current.saved_views if view.name != name))

    @property
    def undoable(self) -> str | None:
        return self._undo[-1].words if self._undo else None

    @property
    def redoable(self) -> str | None:
        return self._redo[-1].words if self._redo else None

    def undo(self) -> None:
        self._travel(self._undo, self._redo)

    def redo(self) -> None:
        self._travel(self._redo, self._undo)

    def _travel(self, taken: list[_Step], left: list[_Step]) -> None:
        if taken:
            state, step = self.current, taken.pop()
            left.append(_Step(step.words, {name: getattr(state, name) for name in step.fields}))
            self._commit(_following(state, replace(state, **step.fields)))

    def _remember(self, words: str, *fields: str) -> None:
        self._undo.append(_Step(words, {name: getattr(self.current, name) for name in fields}))
        del self._undo[:-_UNDO_STEPS]
        self._redo.clear()

    def _commit(self, state: State) -> None:
        self.state = replace(state, view=state.fit(state.view))
        self.changed.emit()


def _kept(state: State, kept: tuple[Domains, ...]) -> tuple[Domains, ...]:
    return (*kept, state.domains) if state.domains and state.domains.edits else kept


def _at_fdr(tested: TestResult | None, fdr: float) -> TestResult | None:
    if tested is None or tested.screening.settings.fdr == fdr:
        return tested
    return replace(tested, screening=tested.screening.at_fdr(fdr))


def _following(old: State, new: State) -> State:
    """Let the views follow their domains' spots into other domains."""
    if old.domains is None or new.domains is None or old.domains.partition is new.domains.partition:
        return new
    successors = _derived.successors(old.domains, new.domains)

    def follow(view: View) -> View:
        return view.renumbered(successors) if view.groups == DOMAINS else view

    views = tuple(replace(saved, view=follow(saved.view)) for saved in new.saved_views)
    return replace(new, view=follow(new.view), saved_views=views)

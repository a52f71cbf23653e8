"""The study that is open: its present state, the signal that it changed, and undo."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from psygnal import Signal

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.words import counted
from napari_mmtest.study._following import ViewFollower
from napari_mmtest.study.actions import _slice_check
from napari_mmtest.study.actions._detail import at_level
from napari_mmtest.study.actions._opening import carried_over, same_genes, same_spots
from napari_mmtest.study.model._groups import Groups
from napari_mmtest.study.model._results import Domains, PatternResult, TestResult
from napari_mmtest.study.model._stack import Stack
from napari_mmtest.study.model._state import State
from napari_mmtest.study.quality._filter import FEWEST_SPOTS, LeftOut, check_thresholds
from napari_mmtest.study.scene._first_view import first_view
from napari_mmtest.study.view._scene import Camera
from napari_mmtest.study.view._view import DOMAINS, KEPT, SavedView, View

_UNDO_STEPS = 100
_UNDO_READINGS = 2  # each may hold a copy of the matrix
_QUALITY_STEPS = {
    "min_counts": "the threshold on counts",
    "min_genes": "the threshold on genes",
    "max_mito": "the threshold on the mitochondrial share",
    "drop_margin": "the choice about the margin",
    "skip_mito_ribo_hb": "the choice about mitochondrial, ribosomal and haemoglobin genes",
}


@dataclass(frozen=True)
class _UndoStep:
    description: str
    fields: dict[str, Any]  #: of the state, as they were


class Study:
    """Holds the present `State`. Use it from one thread."""

    changed = Signal()

    def __init__(self, state: State | None = None) -> None:
        self.state = state
        self._undo: list[_UndoStep] = []
        self._redo: list[_UndoStep] = []
        self._views = ViewFollower()

    @property
    def current(self) -> State:
        if self.state is None:
            raise InputError("Open some data first.")
        return self.state

    def open(self, state: State | None) -> None:
        self._undo.clear()
        self._redo.clear()
        self._views = ViewFollower()
        self.state = state and replace(state, view=state.fit(state.view))
        self.changed.emit()

    def reopen(self, fresh: State, description: str = "reading the data in another way") -> None:
        """Go on with the same files, newly understood."""
        old = self.current
        new = carried_over(old, fresh)
        names = [field.name for field in fields(State)]
        if same_spots(old, fresh) and same_genes(old, fresh):
            settings = ("test", "slices_chosen", "separate_because", "quality", "annotation", "view")
            names = ["source", "stack", *(name for name in settings if getattr(new, name) != getattr(old, name))]
        else:  # Whatever is computed from here on is of no use with the earlier spots or genes.
            self._views = ViewFollower()
        self._remember(description, *names)
        readings = [i for i, step in enumerate(self._undo) if "source" in step.fields]
        if len(readings) > _UNDO_READINGS:
            del self._undo[: readings[0] + 1]
        self._commit(new)

    def update(self, **changes: Any) -> None:
        self._commit(replace(self.current, **changes))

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
        old = state = self.current
        if "slices" in changes and not old.slices_chosen:
            state = replace(state, slices_chosen=True, separate_because=None)
        test = replace(state.test, **changes)
        if test != old.test or state is not old:
            self._commit(_rearranged(old, replace(state, test=test, tested=_at_fdr(state.tested, test.fdr))))

    def settle_slices(self) -> None:
        """Act on what `analysis.check_slices` has found about the present stack."""
        if _slice_check.settled(self.current) is not self.current:
            self._commit(self.current)

    def set_clustering(self, **changes: Any) -> None:
        """Change how domains are found. Another number of automatic domains is had at once, from their tree."""
        state = self.current
        clustering = replace(state.clustering, **changes)
        if clustering == state.clustering:
            return
        levels = state.domains.levels if state.domains and not state.domains_are_stale else ()
        only_number = vars(clustering) | {"n_domains": None} == vars(state.clustering) | {"n_domains": None}
        if only_number and levels and clustering.n_domains in (None, *levels):
            self.set_detail(clustering.n_domains)
        else:
            self.update(clustering=clustering)

    def set_detail(self, level: int | None, *, continued: bool = False) -> None:
        """Cut the domains' tree at another level; None is the one that the data chose."""
        state = self.current
        if state.domains is None:
            raise InputError("There are no domains yet. Run the MM-test first.")
        domains = at_level(state.domains, level)
        if domains is not state.domains:
            self._remember("changing the detail", "domains", "kept", continued=continued)
            self._commit(self._followed(replace(state, domains=domains)))

    def set_stack(self, stack: Stack, description: str, *, continued: bool = False) -> None:
        """Rearrange the slices. With `continued`, repeats of one edit are undone together, as for a slider."""
        old = self.current
        if stack == old.stack:
            return
        state = _with_enough_spots(replace(old, stack=stack, selection=None))
        self._remember(description, "stack", continued=continued)
        if old.stack.depth_from == "guess" != stack.depth_from:  # the first stretch made up for a guessed z
            view = replace(state.view.arranged_like(first_view(state)), layout=state.view.layout)
            state = replace(state, view=view)
        self._commit(state)

    def set_quality(self, *, continued: bool = False, **changes: Any) -> None:
        """Change the thresholds on spots, or which genes domains and patterns are found from."""
        old = self.current
        quality = replace(old.quality, **changes)
        changed = [name for name in changes if getattr(quality, name) != getattr(old.quality, name)]
        if changed:
            check_thresholds(changes, old.source.metrics)
            state = _with_enough_spots(replace(old, quality=quality))
            self._remember(_QUALITY_STEPS[changed[0]], "quality", continued=continued)
            self._commit(state)

    def leave_out(self, spots: np.ndarray, how: str = "selected by hand") -> None:
        """Go on without the marked spots."""
        self._leave_out(spots, f"{counted(int((spots & self.current.stacked.included).sum()), 'spot')} {how}")

    def keep_only(self, spots: np.ndarray) -> None:
        kept = int((spots & self.current.stacked.included).sum())
        self._leave_out(~spots, f"all but {counted(kept, 'spot')} selected by hand")

    def keep_only_domains(self, chosen: Collection[int], among: Groups | None = None) -> None:
        domains = among or self.current.domains
        if domains is None or not chosen:
            raise InputError("Choose the domains to analyse first.")
        names = ", ".join(domains.names[k] for k in sorted(chosen))
        which = f"{'domain' if len(chosen) == 1 else 'domains'} {names}"
        self._leave_out(~domains.partition.holds(chosen), f"all spots outside {which} of an earlier clustering")

    def _leave_out(self, spots: np.ndarray, step: str) -> None:
        old = self.current
        if not (spots & old.stacked.included).any():
            raise InputError("That would leave out no spot. Select other spots or domains.")
        before = old.left_out or LeftOut(np.zeros(len(spots), bool), ())
        left_out = LeftOut(before.mask | spots, (*before.steps, step))
        state = _with_enough_spots(replace(old, left_out=left_out, selection=None))
        self._remember("leaving out spots", "left_out")
        self._commit(state)

    def bring_back_spots(self) -> None:
        """Let the spots that were left out by hand take part again."""
        if self.current.left_out is not None:
            self._remember("bringing the spots back", "left_out")
            self.update(left_out=None)

    def set_tested(self, tested: TestResult) -> None:
        old = self.current
        state = replace(old, tested=_at_fdr(tested, old.test.fdr))
        if state.gene_inputs == old.gene_inputs and not np.array_equal(state.selected_genes, old.selected_genes):
            # The earlier test came from another release, or from data that has changed in a way it did not record.
            outdated: dict[str, Any] = {name: _outdated(getattr(old, name)) for name in ("domains", "patterns", "umap")}
            state = replace(state, **outdated)
        self._commit(state)

    def set_patterns(self, result: PatternResult) -> None:
        self.update(patterns=_cut(result, self.current.pattern_settings.n_patterns))

    def set_pattern_settings(self, **changes: Any) -> None:
        """Another number of patterns is had at once, from their tree."""
        state = self.current
        settings = replace(state.pattern_settings, **changes)
        if settings != state.pattern_settings:
            self.update(
                pattern_settings=settings, patterns=state.patterns and _cut(state.patterns, settings.n_patterns)
            )

    def set_domains(self, domains: Domains, *, show: bool = True) -> None:
        """Take a new clustering. Domains that the user had edited are kept beside it."""
        state = self.current
        kept = _kept(state, state.kept)
        if state.domains:
            self._remember("finding domains again", "domains", "kept")
        self._redo.clear()
        state = self._followed(replace(state, domains=domains, kept=kept, selection=None))
        self._commit(replace(state, view=state.view.by_groups(DOMAINS)) if show else state)

    def set_results_aside(self) -> None:
        """Go on without what was found from the selected genes. Edited domains are kept."""
        state = self.current
        self.update(domains=None, patterns=None, kept=_kept(state, state.kept))

    def edit_domains(self, domains: Domains, *, focus: frozenset[int] | None = None) -> None:
        """Take the result of a function of `curation`."""
        state = self.current
        if domains is state.domains:
            return
        self._remember("the edit: " + domains.edits[-1], "domains", "kept")
        state = self._followed(replace(state, domains=domains))
        if focus is not None:
            state = replace(state, view=state.view.by_groups(DOMAINS).focused_on(focus), selection=None)
        self._commit(state)

    def bring_back(self, place: int) -> None:
        """Make edited domains that a new clustering replaced the present ones again."""
        state = self.current
        if not 0 <= place < len(state.kept):
            raise InputError("Those domains are no longer set aside.")
        others = (*state.kept[:place], *state.kept[place + 1 :])
        kept = _kept(state, others)
        self._remember("going back to the edited domains", "domains", "kept")
        annotation = None if (state.annotation or "").startswith(KEPT) else state.annotation
        state = self._followed(replace(state, domains=state.kept[place], kept=kept, annotation=annotation))
        self._commit(replace(state, view=state.view.by_groups(DOMAINS)))

    def save_view(self, name: str, camera: Camera) -> None:
        """Keep the present view under a name, in place of any other of that name."""
        if not name.strip():
            raise InputError("A view needs a name. Type one first.")
        state, saved = self.current, SavedView(name.strip(), self.current.view, camera)
        self._views.forget(saved.name)
        views = {view.name: view for view in state.saved_views} | {saved.name: saved}
        self.update(saved_views=tuple(views.values()))

    def forget_view(self, name: str) -> None:
        self.update(saved_views=tuple(view for view in self.current.saved_views if view.name != name))

    @property
    def undoable(self) -> str | None:
        return self._undo[-1].description if self._undo else None

    @property
    def redoable(self) -> str | None:
        return self._redo[-1].description if self._redo else None

    def undo(self) -> None:
        self._travel(self._undo, self._redo)

    def redo(self) -> None:
        self._travel(self._redo, self._undo)

    def _travel(self, taken: list[_UndoStep], left: list[_UndoStep]) -> None:
        if not taken:
            return
        old, step = self.current, taken.pop()
        left.append(_UndoStep(step.description, {name: getattr(old, name) for name in step.fields}))
        state = replace(old, **step.fields)
        if "source" in step.fields:
            self._views = ViewFollower()
            self._commit(replace(state, tested=_at_fdr(state.tested, state.test.fdr)))
        else:
            self._commit(self._followed(state))

    def _remember(self, description: str, *names: str, continued: bool = False) -> None:
        if continued and self.undoable == description and not self._redo:
            return
        self._undo.append(_UndoStep(description, {name: getattr(self.current, name) for name in names}))
        del self._undo[:-_UNDO_STEPS]
        self._redo.clear()

    def _followed(self, new: State) -> State:
        """Let the views follow the new domains, and the number asked for follow another level of the same tree."""
        old = self.current
        was, now = old.domains, new.domains
        same_tree = was and now and was.detail and now.detail and was.detail.tree is now.detail.tree
        if was and now and same_tree and old.clustering.method == "auto":
            number = now.inputs.clustering.n_domains
            if number != was.inputs.clustering.n_domains:
                new = replace(new, clustering=replace(new.clustering, n_domains=number))
        return self._views.follow(old, new)

    def _commit(self, state: State) -> None:
        state = _with_gene_names(_rearranged(state, _slice_check.settled(state)))
        self.state = replace(state, view=state.fit(state.view))
        self.changed.emit()


def _rearranged(old: State, new: State) -> State:
    """Lay the slices side by side when they become separate samples, and stack them when they become one tissue."""
    if new.test.slices == old.test.slices:
        return new
    return replace(new, view=new.view.arranged_like(first_view(new)))


def _with_gene_names(state: State) -> State:
    """Let the test's table follow the genes to other names, as when their symbols are added."""
    tested, genes = state.tested, state.source.genes
    if tested is None or tested.screening.table.index.equals(genes):
        return state
    result = replace(tested.screening, table=tested.screening.table.set_axis(genes))
    return replace(state, tested=replace(tested, screening=result))


def _with_enough_spots(state: State) -> State:
    kept = len(state.stacked.rows)
    if kept < FEWEST_SPOTS and state.stacked.filtered_out.any():
        raise InputError(f"That would leave {counted(kept, 'spot')} to analyse. Leave out fewer.")
    return state


def _kept(state: State, kept: tuple[Domains, ...]) -> tuple[Domains, ...]:
    return (*kept, state.domains) if state.domains and state.domains.edits else kept


def _at_fdr(tested: TestResult | None, fdr: float) -> TestResult | None:
    if tested is None or tested.screening.settings.fdr == fdr:
        return tested
    return replace(tested, screening=tested.screening.at_fdr(fdr))


def _cut(result: PatternResult, n_patterns: int | None) -> PatternResult:
    return result if result.found.wanted == n_patterns else replace(result, found=result.found.cut(n_patterns))


def _outdated(result: Any) -> Any:
    return result and replace(
        result, inputs=replace(result.inputs, input_key=replace(result.inputs.input_key, data=""))
    )

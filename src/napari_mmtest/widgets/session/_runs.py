"""The computations that the user starts, and what is done with their results."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_mmtest._core.progress import Progress
from napari_mmtest.study import DOMAINS, Comparison, Domains, Stack, State, analysis, curation, derived, wording
from napari_mmtest.widgets.session._context import SessionContext

_SETTLE_MS = 120


def _test_inputs(state: State) -> Any:
    return state.stacked.basis, vars(state.test) | {"fdr": None}, state.model_in_use


def _domain_inputs(state: State) -> Any:
    return state.recipe, state.test_is_stale


def _domains_as_they_are(state: State) -> Any:
    return state.domains and state.domains.partition, _domain_inputs(state)


class Runs(QObject):
    """A job whose inputs change under it is started again or dropped, so no result arrives for other settings."""

    aligned = Signal()

    def __init__(self, session: SessionContext) -> None:
        super().__init__(session)
        self._session = session
        self.live = False  #: run again whenever a setting changes
        self.find_domains_too = True
        self.unregistered: str | None = None  #: a warning about the present stack
        self._watched: dict[str, tuple[Callable[[State], Any], Any, Callable[[], None] | None]] = {}
        self._warmed = False
        self._checked: Any = None
        self._last_live: Any = None
        self._profiling: Any = None
        self._settled = session.timer(_SETTLE_MS, self._run_live)
        self._stack_settled = session.timer(400, self._check_stack)

    @property
    def is_waiting(self) -> bool:
        return self._settled.isActive() or self._stack_settled.isActive()

    @property
    def only_domains_due(self) -> bool:
        """Whether the genes are current, and the domains missing or out of date."""
        state = self._session.study.current
        return (state.domains is None or state.domains_are_stale) and not analysis.why_no_domains(state)

    def test(self, *, show: bool = True) -> None:
        def done(tested: Any) -> None:
            study = self._session.study
            study.set_tested(tested)
            state = study.current
            if state.test.beta == "auto":
                chosen = f"β {tested.screening.beta:.1f} found the most genes."
                self._session.notices.say(
                    chosen, actions=[("See the plot", lambda: self._session.plot_requested.emit("beta"))]
                )
            if not self.find_domains_too or not tested.screening.n_tested:
                return
            if reason := analysis.why_no_domains(state):
                self._session.notices.say(reason, "warning")
            elif state.domains is None or state.domains_are_stale:
                self.domains(show=show)
            elif show:
                study.show(state.view.by_groups(DOMAINS))

        self._session.jobs.cancel("domains")
        self.start("test", "MM-test", analysis.run_test, done, _test_inputs, again=lambda: self.test(show=show))

    def test_in_sight(self) -> None:
        """Run the test, and turn to the tab where its outcome will be."""
        self._session.tab_requested.emit("Genes")
        self.test()

    def domains(self, *, show: bool = True) -> None:
        def done(found: Domains) -> None:
            study = self._session.study
            before = study.current
            study.set_domains(found, show=show or before.domains is None)
            if len(study.current.kept) > len(before.kept):
                place, edited = len(before.kept), study.current.kept[-1]
                self._session.notices.say(
                    f"The domains that you had edited are kept as “My edited domains {place + 1}”, under Colour by.",
                    "warning",
                    [("Go back to them", lambda: study.bring_back(place))],
                    holds=lambda: study.state is not None and study.state.kept[place : place + 1] == (edited,),
                )

        def again() -> None:
            if not analysis.why_no_domains(self._session.study.current):
                self.domains(show=show)
            elif self._session.study.current.test_is_stale:
                self.test(show=show)

        self.start("domains", "Domains", analysis.find_domains, done, _domain_inputs, again=again)

    def shuffled(self) -> None:
        def done(result: Any) -> None:
            self._session.notices.say(wording.shuffled_outcome(result))

        self.start("shuffled", "Checking on shuffled data", analysis.run_shuffled, done, _test_inputs)

    def align(self) -> None:
        def done(stack: Stack) -> None:
            self._session.study.set_stack(stack, "aligning the slices")
            self.aligned.emit()
            flipped = [piece.name for piece in stack.included if piece.pose.mirrored]
            mirrored = f" Mirrored: {', '.join(flipped)}." if flipped else ""
            self._session.notices.say(f"Aligned {len(stack.included)} slices.{mirrored} Check them from the front.")

        self.start("align", "Aligning slices", analysis.align, done, lambda state: state.stacked.basis)

    def umap(self) -> None:
        def done(embedding: Any) -> None:
            self._session.study.update(umap=embedding)

        self.start("umap", "UMAP", analysis.embed, done, lambda state: (state.embedding_recipe, state.test_is_stale))

    def split(self, domain: int, parts: int) -> None:
        def done(labels: np.ndarray) -> None:
            found = self._session.study.current.domains
            assert found is not None
            edited = curation.split(found, domain, labels)
            pieces = frozenset({domain, *range(found.partition.count, edited.partition.count)})
            self._session.study.edit_domains(edited, focus=pieces)

        def work(state: State, progress: Progress) -> np.ndarray:
            return analysis.split_domain(state, domain, parts, progress)

        self.start("split", "Splitting the domain", work, done, _domains_as_they_are)

    def compare(self) -> None:
        def done(comparison: Comparison) -> None:
            state = self._session.study.current
            view = replace(state.view.by_groups(DOMAINS), compare=True)
            self._session.study.update(compared=comparison, view=view, selection=None)

        self.start("compare", "Comparing methods", analysis.compare_methods, done, _domains_as_they_are)

    def similar(self, gene: int, done: Callable[[np.ndarray], None]) -> None:
        def work(state: State, progress: Progress) -> np.ndarray:
            return analysis.similar_genes(state, gene, progress)

        self.start("similar", "Finding similar genes", work, done, lambda state: state.stacked.basis)

    def follow(self) -> None:
        jobs, state = self._session.jobs, self._session.state
        if state is None:
            self.unregistered = self._checked = self._profiling = None
            return
        for channel, (inputs_of, inputs, again) in list(self._watched.items()):
            if jobs.is_running(channel) and inputs_of(state) != inputs:
                jobs.cancel(channel)
                if again and not self.live:
                    again()
                elif not again:
                    self._session.notices.say("The computation was stopped, because its settings or data changed.")
        if not self._warmed:
            self._warmed = True
            jobs.start("warm up", None, lambda progress: analysis.warm_up(state, progress))
        if self.live:
            self._settled.start()
        if (state.source, state.stack) != self._checked:
            self._checked, self.unregistered = (state.source, state.stack), None
            jobs.cancel("stack")
            self._stack_settled.start()
        if state.domains is not None and not derived.has_profile(state):
            wanted = state.domains.partition, state.source
            if wanted != self._profiling or not jobs.is_running("profile"):
                self._profiling = wanted
                jobs.start("profile", None, lambda progress: derived.profile(state, progress), self._tell)

    def _tell(self, _: object = None) -> None:
        self._session.changed.emit()

    def start(
        self,
        channel: str,
        title: str,
        work: Callable[[State, Progress], Any],
        done: Callable[[Any], None],
        inputs_of: Callable[[State], Any],
        again: Callable[[], None] | None = None,
    ) -> None:
        """Run `work` on the present state, with progress and Cancel, and hand its result to `done`.

        If `inputs_of(state)` changes meanwhile, the job is cancelled, and `again` is called if there is one.
        """
        state = self._session.study.current
        if channel != "domains":  # which may follow a test that has something to say
            self._session.notices.clear()
        self._watched[channel] = inputs_of, inputs_of(state), again
        self._session.jobs.start(channel, title, lambda progress: work(state, progress), done)

    def _run_live(self) -> None:
        state, jobs = self._session.state, self._session.jobs
        if state is None or not self.live or jobs.is_running("test", "domains", "open"):
            return
        # Settings whose run failed or was cancelled are not tried over and over.
        wanted = _test_inputs(state), state.test.fdr, state.clustering
        if wanted == self._last_live:
            return
        self._last_live = wanted
        if state.tested is None or state.test_is_stale:
            self.test(show=False)
        elif state.domains_are_stale and self.find_domains_too and not analysis.why_no_domains(state):
            self.domains(show=False)

    def set_live(self, live: bool) -> None:
        self.live, self._last_live = live, None
        self._run_live()

    def _check_stack(self) -> None:
        state = self._session.state

        def done(warning: str | None) -> None:
            self.unregistered = warning
            self._tell()

        if state is not None:
            self._session.jobs.start("stack", None, lambda progress: analysis.registration_warning(state), done)

"""The computations that the user starts, and what is done with their results."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_mmtest._core.progress import Progress
from napari_mmtest.study import (
    DOMAINS,
    Comparison,
    Domains,
    Stack,
    State,
    analysis,
    curation,
    derived,
    pipeline,
    wording,
)
from napari_mmtest.widgets.session._context import SessionContext
from napari_mmtest.widgets.session._notices import Action

_SETTLE_MS = 120


def _data_inputs(state: State) -> Any:
    return state.stacked.input_key


def _domains_as_they_are(state: State) -> Any:
    return state.domains and state.domains.partition, pipeline.DOMAINS.inputs(state)


class Runs(QObject):
    """A job whose inputs change under it is started again or dropped, so no result arrives for other settings."""

    aligned = Signal()

    def __init__(self, session: SessionContext) -> None:
        super().__init__(session)
        self._session = session
        self.live = False  #: run again whenever a setting changes
        self.find_domains_too = True
        self.unregistered: str | None = None  #: why the slices do not look like one stack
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
    def next_step(self) -> pipeline.Step | None:
        """The first step of the pipeline that is missing or out of date, and can be taken."""
        return pipeline.next_step(self._session.study.current, self._skipped)

    @property
    def _skipped(self) -> tuple[pipeline.Step, ...]:
        return () if self.find_domains_too else (pipeline.DOMAINS, pipeline.PATTERNS)

    def test(self, *, show: bool = True) -> None:
        """Run the whole pipeline. With `show`, the tissue is coloured by domain at the end."""
        self._take(pipeline.TEST, show)

    def domains(self, *, show: bool = True) -> None:
        self._take(pipeline.DOMAINS, show)

    def run_what_is_due(self) -> None:
        """Do as the main button does. A test turns to the tab where its outcome will be."""
        step = self.next_step or pipeline.TEST
        if step is pipeline.TEST:
            self._session.tab_requested.emit("Genes")
        self._take(step, show=True)

    def _take(self, step: pipeline.Step, show: bool, taken: tuple[pipeline.Step, ...] = ()) -> None:
        """Start a step, and after it each other one that is due. `taken` are those of this run so far."""
        session, study = self._session, self._session.study

        def go_on(taken: tuple[pipeline.Step, ...]) -> None:
            if following := pipeline.next_step(study.current, (*taken, *self._skipped)):
                self._take(following, show, taken)

        def done(result: Any) -> None:
            if step is pipeline.DOMAINS:
                self._show_domains(result, show)
            else:
                step.apply(study, result)
            if step is pipeline.TEST:
                self._after_test(show)
            go_on((*taken, step))

        if not taken:
            session.notices.clear()
        session.jobs.cancel(*(other.name for other in pipeline.STEPS))
        self._watch(step.name, step.title, step.work, done, step.inputs, again=lambda: go_on(()))

    def _after_test(self, show: bool) -> None:
        session, study, notices = self._session, self._session.study, self._session.notices
        state = study.current
        assert state.screening is not None
        answer: Action
        if offer := wording.margin_offer(state):
            answer = "Leave them out and run again", partial(self._run_with, drop_margin=True)
            notices.say(offer, "warning", [answer], self._while_same(_data_inputs))
        elif state.separate_because and state.can_align:
            answer = "Align and run again", lambda: self.align(then_run=True)
            notices.say(state.separate_because, "warning", [answer], self._while_same(lambda now: now.separate_because))
        elif state.screening.n_tested and self.find_domains_too and (reason := analysis.why_no_domains(state)):
            notices.say(reason, "warning", holds=self._while_same(analysis.why_no_domains))
        elif state.test.beta == "auto":
            answer = "See the plot", lambda: session.plot_requested.emit("beta")
            notices.say(f"β {state.screening.beta:.1f} found the most genes.", actions=[answer])
        if show and self.find_domains_too and not pipeline.DOMAINS.is_due(state):
            study.show(state.view.by_groups(DOMAINS))

    def _run_with(self, **quality: bool) -> None:
        self._session.study.set_quality(**quality)
        self.run_what_is_due()

    def _show_domains(self, found: Domains, show: bool) -> None:
        study = self._session.study
        before = study.current
        study.set_domains(found, show=show or before.domains is None)
        if len(study.current.kept) > (place := len(before.kept)):
            self._session.notices.say(
                f"The domains that you had edited are kept as “My edited domains {place + 1}”, under Colour by.",
                "warning",
                [("Go back to them", lambda: study.bring_back(place))],
                self._while_same(lambda state: state.kept),
            )
        elif self._session.notices.latest is None and (offer := wording.skip_offer(study.current)):
            answer = "Find domains without them", partial(self._run_with, skip_mito_ribo_hb=True)
            self._session.notices.say(offer, "warning", [answer], self._while_same(lambda state: state.domains))

    def _while_same(self, part_of: Callable[[State], Any]) -> Callable[[], bool]:
        """Return a test of whether this part of the state is still as it is now."""
        study = self._session.study
        now = part_of(study.current)
        return lambda: study.state is not None and part_of(study.state) == now

    def shuffled(self) -> None:
        def done(result: Any) -> None:
            self._session.notices.say(wording.shuffled_outcome(result))

        self.start("shuffled", "Checking on shuffled data", analysis.run_shuffled, done, pipeline.TEST.inputs)

    def align(self, *, then_run: bool = False) -> None:
        def done(stack: Stack) -> None:
            self._session.study.set_stack(stack, "aligning the slices")
            self.aligned.emit()
            flipped = [piece.name for piece in stack.included if piece.pose.mirrored]
            mirrored = f" Mirrored: {', '.join(flipped)}." if flipped else ""
            if then_run:
                self.test()
            check = "Check them side by side", partial(self._session.study.set_view, layout="side_by_side")
            text = f"Aligned {len(stack.included)} slices.{mirrored}"
            self._session.notices.say(text, actions=[check], holds=self._while_same(lambda state: state.stack))

        self.start("align", "Aligning slices", analysis.align, done, _data_inputs)

    def umap(self) -> None:
        def done(embedding: Any) -> None:
            self._session.study.update(umap=embedding)

        self.start("umap", "UMAP", analysis.embed, done, lambda state: (state.embedding_inputs, state.test_is_stale))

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

        self.start("similar", "Finding similar genes", work, done, _data_inputs)

    def follow(self) -> None:
        jobs, state = self._session.jobs, self._session.state
        if state is None:
            self.unregistered = self._checked = self._profiling = None
            self._watched.clear()
            return
        for channel in list(self._watched):
            inputs_of, inputs, again = self._watched[channel]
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
        self._session.notices.clear()
        self._watch(channel, title, work, done, inputs_of, again)

    def _watch(
        self,
        channel: str,
        title: str,
        work: Callable[[State, Progress], Any],
        done: Callable[[Any], None],
        inputs_of: Callable[[State], Any],
        again: Callable[[], None] | None,
    ) -> None:
        state = self._session.study.current
        self._watched[channel] = inputs_of, inputs_of(state), again
        self._session.jobs.start(channel, title, lambda progress: work(state, progress), done)

    def _run_live(self) -> None:
        state, jobs = self._session.state, self._session.jobs
        if state is None or not self.live or jobs.is_running("open", *(step.name for step in pipeline.STEPS)):
            return
        # Settings whose run failed or was cancelled are not tried over and over.
        wanted = state.test.fdr, [step.inputs(state) for step in pipeline.STEPS]
        if wanted != self._last_live and (step := self.next_step):
            self._last_live = wanted
            self._take(step, show=False)

    def set_live(self, live: bool) -> None:
        self.live, self._last_live = live, None
        self._run_live()

    def _check_stack(self) -> None:
        state = self._session.state

        def done(warning: str | None) -> None:
            self.unregistered = warning
            self._session.study.settle_slices()
            self._tell()

        if state is not None:
            self._session.jobs.start("stack", None, partial(analysis.check_slices, state), done)

"""Opening, saving and closing data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QObject

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.layers import napari_internals
from napari_mmtest.study import COUNTS, Ambiguous, Camera, ReadOptions, State, opening, recovery, save_study
from napari_mmtest.widgets.session._context import SessionContext
from napari_mmtest.widgets.session._runs import Runs
from napari_mmtest.widgets.session._unsaved import UnsavedWork


class Documents(QObject):
    def __init__(self, session: SessionContext, unsaved: UnsavedWork, runs: Runs, camera: Callable[[], Camera]) -> None:
        super().__init__(session)
        self._session, self.unsaved, self._runs, self._camera = session, unsaved, runs, camera
        unsaved.restore_requested.connect(self.restore)
        self.saved_to: Path | None = None
        self._arriving: list[Path] = []
        self._gathered = session.timer(30, self._open_arrived)

    @property
    def is_waiting(self) -> bool:
        return self._gathered.isActive()

    def receive(self, paths: Sequence[Path]) -> None:
        """Open paths that napari hands over one at a time, together once the last has come."""
        self._arriving += paths
        self._gathered.start()

    def _open_arrived(self) -> None:
        # napari turns the event loop between paths, for its progress bar, so this may be called before the last.
        if napari_internals.is_inside_open(self._session.viewer):
            self._gathered.start()
        else:
            paths, self._arriving = self._arriving, []
            self.open(paths)

    def open(self, paths: Sequence[Path], options: ReadOptions | None = None, *, run: bool = False) -> None:
        """Open data or, where every file is a table of labels or gene symbols, add them to the open data."""
        state = self._session.state

        def work(progress: Progress) -> tuple[State, bool]:
            if state is not None and options is None and all(opening.is_addition(path) for path in paths):
                return opening.add_labels(state, paths, progress), True
            return opening.open_files(paths, options, progress), False

        def done(result: tuple[State, bool]) -> None:
            self._continue_with(result[0], f"adding {paths[0].name}") if result[1] else self.begin(
                _first_colours(result[0])
            )
            if run:
                self._runs.run_what_is_due()

        def failed(error: Exception) -> None:
            self._ask_or_show_error(
                error, lambda **answer: self.open(paths, replace(options or ReadOptions(), **answer))
            )

        self._load(f"Opening {paths[0].name}", work, done, failed)

    def open_sample(self, key: str, *, run: bool = False) -> None:
        def done(state: State) -> None:
            self.begin(state)
            if key == opening.SIMULATED_BRAIN:  # a real sample is looked over in the Data tab first, like any data
                self._session.tab_requested.emit("Genes")
            if run:
                self._runs.run_what_is_due()

        self._load("Opening the sample", partial(opening.open_sample, key), done)

    def add_labels(self, paths: Sequence[Path]) -> None:
        work = partial(opening.add_labels, self._session.study.current, paths)
        self._load(f"Adding {paths[0].name}", work, lambda fresh: self._continue_with(fresh, f"adding {paths[0].name}"))

    def reread(self, **changes: Any) -> None:
        """Correct a guess about the open data."""
        state = self._session.study.current

        def done(fresh: State) -> None:
            now = self._session.study.current
            rearranged = now.stack != now.source.stack and not opening.same_slices(now, fresh)
            if not rearranged and (opening.same_spots(now, fresh) or not recovery.is_worth_keeping(now)):
                self._continue_with(fresh)
                return
            lost = "arrangement of the slices" if opening.same_spots(now, fresh) else "edits"
            self._session.notices.say(
                f"With that choice, your {lost} would no longer apply.",
                "warning",
                [("Change it all the same", lambda: self._start_over(fresh))],
                holds=lambda: self._session.state is not None and self._session.state.source is now.source,
            )
            self._session.changed.emit()

        def failed(error: Exception) -> None:
            self._ask_or_show_error(error, lambda **answer: self.reread(**changes | answer))

        work = partial(opening.reread, state, replace(state.dataset.options, **changes))
        self._load("Reading the data again", work, done, failed)

    def _start_over(self, fresh: State) -> None:
        """Go on as with other data, so that the work left behind stays kept aside and is offered back."""
        state = opening.carried_over(self._session.study.current, fresh)
        self.begin(state, self.unsaved.new_file(state))

    def restore(self, unsaved: recovery.Unsaved) -> None:
        self._load(
            "Restoring your work", partial(recovery.recover, unsaved), lambda state: self.begin(state, unsaved.path)
        )

    def close_data(self) -> None:
        state, unsaved = self._session.study.current, self.unsaved
        bring_back = partial(self.begin, state, unsaved.file if unsaved.exists else None)
        self.begin(None)
        text = f"The layer was deleted, so {state.source.name} was closed."
        self._session.notices.say(text, actions=[("Bring it back", bring_back)])

    def save(self, path: Path) -> None:
        state, kept_in = self._as_seen(), self.unsaved.file

        def done(_: None) -> None:
            self._note_saved(state, path, kept_in)
            self._session.notices.say(f"Saved {path.name}. Drop it on the window to go on where you left off.")

        work = partial(save_study, state, path)
        self._session.jobs.start(f"save {path}", f"Saving {path.name}", work, done, lane="save", must_finish=True)

    def save_now(self, path: Path) -> None:
        """Save on this thread, as napari's writers must."""
        state = self._as_seen()
        save_study(state, path)
        self._note_saved(state, path, self.unsaved.file)

    def _as_seen(self) -> State:
        return replace(self._session.study.current, camera=self._camera())

    def _note_saved(self, state: State, path: Path, kept_in: Path | None) -> None:
        if kept_in == self.unsaved.file:
            self.saved_to = path
        self.unsaved.note_saved(state, kept_in)
        self._session.changed.emit()

    def _load(
        self,
        title: str,
        work: Callable[[Progress], Any],
        done: Callable[[Any], None],
        failed: Callable[[Exception], None] | None = None,
    ) -> None:
        self._session.notices.clear()
        self._session.jobs.start("open", title, work, done, failed=failed)

    def _ask_or_show_error(self, error: Exception, answer: Callable[..., None]) -> None:
        if isinstance(error, Ambiguous):
            choice = error.choice
            answers = [(label, partial(answer, **{choice.field: value})) for value, label in choice.alternatives]
            self._session.notices.say(str(error), "warning", answers)
        else:
            self._session.notices.show_error(error if not isinstance(error, OSError) else InputError(str(error)))
        self._session.changed.emit()

    def begin(self, state: State | None, unsaved_in: Path | None = None) -> None:
        """Go on with another study, or with none."""
        session, leaving, left_unsaved = self._session, self._session.state, self.unsaved.exists
        self.unsaved.begin(state, unsaved_in)
        session.jobs.cancel_all()
        if leaving is not None:
            session.jobs.interpreter.release()
        is_study = state is not None and state.dataset.format == "saved study"
        self.saved_to = Path(state.dataset.paths[0]) if state and is_study else None
        session.study.open(state)
        session.tab_requested.emit("Domains" if state and state.domains else "Data")
        self.unsaved.offer() if state else session.notices.make_offer(None)
        if left_unsaved and leaving and state:
            session.notices.say(
                f"Your unsaved work on {leaving.source.name} is kept, and offered when you open it again."
            )

    def _continue_with(self, fresh: State, description: str = "reading the data in another way") -> None:
        known = {note.text for note in self._session.study.current.dataset.notes}
        self._session.study.reopen(fresh, description)
        if news := [note for note in fresh.dataset.notes if note.text not in known]:
            self._session.notices.say(
                " ".join(n.text for n in news), "warning" if any(n.warning for n in news) else "plain"
            )


def _first_colours(state: State) -> State:
    """Colour a lone slice of new data by its counts: by slice it would be all of one colour."""
    new = state.tested is None and state.dataset.format != "saved study"
    if new and len(state.stack.slices) == 1 and COUNTS in state.measures():
        return replace(state, view=state.view.by_column(COUNTS))
    return state

"""Work by hand that is not yet saved: kept aside as it is done, and offered back."""

import uuid
from pathlib import Path
from typing import Any

from qtpy.QtCore import QObject, Signal

from napari_mmtest._core.progress import Progress
from napari_mmtest.study import State, recovery
from napari_mmtest.widgets.session._context import SessionContext
from napari_mmtest.widgets.session._notices import Notice


def _hand_work(state: State) -> Any:
    return state.stack, state.domains, state.kept, state.saved_views, state.left_out, state.quality


class UnsavedWork(QObject):
    restore_requested = Signal(object)

    def __init__(self, session: SessionContext) -> None:
        super().__init__(session)
        self._session = session
        self.file: Path | None = None  #: where the open study's unsaved work is kept
        self._saved: Any = None
        self._kept: Any = None
        self._paused = session.timer(300, self.keep)

    @property
    def is_waiting(self) -> bool:
        return self._paused.isActive()

    @property
    def exists(self) -> bool:
        state = self._session.state
        return state is not None and recovery.is_worth_keeping(state) and _hand_work(state) != self._saved

    def begin(self, state: State | None, unsaved_in: Path | None) -> None:
        """Put the work so far aside, and watch another study. `unsaved_in` is the file of work that it already has."""
        self.keep()
        self._saved = self._kept = _hand_work(state) if state and not unsaved_in else None
        self.file = unsaved_in or (self.new_file(state) if state else None)

    @staticmethod
    def new_file(state: State) -> Path:
        return recovery.path_for(state, uuid.uuid4().hex[:8])

    def note_saved(self, state: State, file: Path | None) -> None:
        """Learn that `state`, whose unsaved work was in `file`, is saved. Other data may be open by now."""
        if file == self.file:
            self._saved = _hand_work(state)
            self.keep()
        elif file:
            file.unlink(missing_ok=True)

    def follow(self) -> None:
        state = self._session.state
        if state is not None and _hand_work(state) != self._kept:
            self._paused.start()

    def keep(self) -> None:
        """Write unsaved work aside, or remove what was written once there is none."""
        state, path = self._session.state, self.file
        if state is None or path is None:
            return
        self._paused.stop()
        self._kept, unsaved = _hand_work(state), self.exists

        def work(progress: Progress) -> None:
            recovery.keep(state, path) if unsaved else path.unlink(missing_ok=True)

        def failed(error: Exception) -> None:
            text = f"Your edits could not be kept aside ({error}). Press Save soon."
            self._session.notices.pin("keep", Notice(text, "warning"))

        if unsaved or path.exists() or self._session.jobs.is_running("keep"):
            self._session.jobs.start(
                "keep", None, work, lambda _: self._kept_aside(path), failed=failed, must_finish=True
            )

    def _kept_aside(self, path: Path) -> None:
        if path != self.file and self._session.state is not None:
            self.offer()

    def offer(self) -> None:
        """Offer the newest unsaved work: on the open data or, with none open, on any."""
        state, notices = self._session.state, self._session.notices
        origin = state and recovery.origin_of(state)
        waiting = [found for found in recovery.waiting() if origin in (None, found.origin) and found.path != self.file]
        if not waiting:
            notices.make_offer(None)
            return
        unsaved = waiting[0]

        def discard() -> None:
            unsaved.discard()
            self.offer()

        text = f"You have unsaved work on {unsaved.name}, from {unsaved.when:%d %b %H:%M}."
        answers = [("Restore", lambda: self.restore_requested.emit(unsaved)), ("Discard", discard)]
        notices.make_offer(Notice(text, "warning", answers))

"""Background work. A newer job on a channel cancels the older one, whose result is then never delivered."""

import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from napari_mmtest._core.errors import Cancelled
from napari_mmtest._core.progress import Progress
from napari_mmtest.widgets.session._interpreter import InterpreterTuning
from napari_mmtest.widgets.session._notices import Notices, describe_error

_POLL_MS = 15


@dataclass(eq=False)
class BackgroundJob:
    channel: str
    title: str | None  #: shown with a progress bar and Cancel; None works unseen
    done: Callable[[Any], None]
    failed: Callable[[Exception], None]
    must_finish: bool
    fraction: float = 0.0
    message: str = ""
    cancelled: bool = False
    result: Any = None
    error: Exception | None = None
    ended: threading.Event = field(default_factory=threading.Event)

    def report(self, fraction: float, message: str) -> None:
        if self.cancelled:
            raise Cancelled
        self.fraction, self.message = fraction, message


class Jobs(QObject):
    """Workers never touch Qt: the window's thread collects their results, so none can reach a closed widget."""

    changed = Signal()  #: a job began or ended
    progressed = Signal()

    def __init__(self, notices: Notices, parent: QObject) -> None:
        super().__init__(parent)
        self._notices = notices
        self._active: list[BackgroundJob] = []
        self._lane_ends: dict[str, threading.Event] = {}
        self.interpreter = InterpreterTuning()
        self._closed = False
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MS)
        self._timer.timeout.connect(self._collect)

    def start(
        self,
        channel: str,
        title: str | None,
        work: Callable[[Progress], Any],
        done: Callable[[Any], None] = lambda result: None,
        *,
        failed: Callable[[Exception], None] | None = None,
        lane: str | None = None,
        must_finish: bool = False,
    ) -> None:
        """Run `work(progress)` on a thread, then `done(result)` on the window's.

        Jobs in one `lane` (by default, the channel) run in the order in which they were started. A job that
        `must_finish`, such as a save, outlives later jobs, the data and the window. Its failure stays in sight until
        it is dismissed or a later job on its channel succeeds.
        """
        if self._closed:
            return

        def pin(error: Exception) -> None:
            self._notices.pin(channel, describe_error(error, title[0].lower() + title[1:] if title else ""))

        self._drop(job for job in self._active if job.channel == channel and not job.must_finish)
        job = BackgroundJob(
            channel, title, done, failed or (pin if must_finish else self._notices.show_error), must_finish
        )
        self._active.append(job)
        earlier, self._lane_ends[lane or channel] = self._lane_ends.get(lane or channel), job.ended

        def run() -> None:
            try:
                if earlier is not None:
                    earlier.wait()
                job.report(0, "")
                job.result = work(job.report)
            except Exception as error:
                job.error = error
            finally:
                job.ended.set()

        self.interpreter.begin()
        threading.Thread(target=run, name=f"napari-mmtest {channel}", daemon=False).start()
        self._timer.start()
        self.changed.emit()

    def is_running(self, *channels: str) -> bool:
        """Whether any of these channels, or with none given any at all, has a job."""
        return any(job.channel in channels or not channels for job in self._active)

    @property
    def foremost(self) -> BackgroundJob | None:
        """The latest job that the user should see."""
        return next((job for job in reversed(self._active) if job.title), None)

    def cancel(self, *channels: str) -> None:
        if self._drop(job for job in self._active if job.channel in channels):
            self.changed.emit()

    def cancel_foremost(self) -> None:
        if self._drop(job for job in self._active if job is self.foremost):
            self.changed.emit()

    def cancel_all(self) -> None:
        if self._drop(job for job in self._active if not job.must_finish):
            self.changed.emit()

    def finish_writing(self, meanwhile: Callable[[], object] = lambda: None) -> None:
        """Wait for the jobs that must finish, and deliver their results. `meanwhile` is called 20 times a second."""
        while job := next((job for job in self._active if job.must_finish), None):
            if job.ended.wait(0.05):
                self._deliver(job)
            else:
                meanwhile()

    def close(self) -> None:
        self._closed = True
        self.cancel_all()
        self._active.clear()
        self._rest()
        self.interpreter.release()

    def _drop(self, jobs: Iterable[BackgroundJob]) -> bool:
        dropped = list(jobs)
        for job in dropped:
            job.cancelled = True
            self._active.remove(job)
        return bool(dropped)

    def _rest(self) -> None:
        self._timer.stop()
        self.interpreter.end()

    def _collect(self) -> None:
        # One result a turn, so that the window can draw between them.
        job = next((job for job in self._active if job.ended.is_set()), None)
        self._deliver(job) if job else self.progressed.emit()
        if not self._active:
            self._rest()

    def _deliver(self, job: BackgroundJob) -> None:
        self._active.remove(job)
        try:
            if job.error is None:
                self._notices.pin(job.channel, None)
                job.done(job.result)
            else:
                job.failed(job.error)
        except Exception as fault:
            self._notices.show_error(fault)
        self.changed.emit()

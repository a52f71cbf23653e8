"""Background work. A newer job on a channel cancels the older one, whose result is then never delivered."""

import sys
import threading
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from napari_mmtest._core.errors import Cancelled
from napari_mmtest._core.progress import Progress

_POLL_MS = 15
# A busy Python thread keeps the interpreter for 5 ms each time that the window lets go of it, and drawing lets go
# hundreds of times a frame.
_SWITCH_SECONDS = 0.0002


@dataclass(eq=False)
class Job:
    title: str | None  #: shown with a progress bar and Cancel; None works unseen
    done: Callable[[Any], None]
    failed: Callable[[Exception], None]
    must_finish: bool
    fraction: float = 0.0
    message: str = ""
    cancelled: bool = False
    outcome: list[tuple[Any, Exception | None]] = field(default_factory=list)

    def report(self, fraction: float, message: str) -> None:
        if self.cancelled:
            raise Cancelled
        self.fraction, self.message = fraction, message


class Jobs(QObject):
    """Workers never touch Qt: the window's thread collects their results, so none can reach a closed widget."""

    changed = Signal()  #: a job began or ended
    progressed = Signal()

    def __init__(self, on_error: Callable[[Exception], None], parent: QObject) -> None:
        super().__init__(parent)
        self._on_error = on_error
        self._active: dict[str, Job] = {}
        self._lanes: dict[str, threading.Lock] = defaultdict(threading.Lock)
        self._usual_switch = sys.getswitchinterval()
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

        Jobs in one `lane` (by default, the channel) run one after another. A job that `must_finish`, such as a
        save, outlives the data being closed and the window.
        """
        if self._closed:
            return
        if earlier := self._active.pop(channel, None):
            earlier.cancelled = not earlier.must_finish
        job = self._active[channel] = Job(title, done, failed or self._on_error, must_finish)
        turn = self._lanes[lane or channel]

        def run() -> None:
            try:
                with turn:
                    job.report(0, "")
                    job.outcome.append((work(job.report), None))
            except Exception as error:
                job.outcome.append((None, error))

        sys.setswitchinterval(_SWITCH_SECONDS)
        threading.Thread(target=run, name=f"napari-mmtest {channel}", daemon=False).start()
        self._timer.start()
        self.changed.emit()

    def is_running(self, *channels: str) -> bool:
        """Whether any of these channels, or with none given any at all, has a job."""
        return any(channel in self._active for channel in channels) if channels else bool(self._active)

    @property
    def foremost(self) -> Job | None:
        """The latest job that the user should see."""
        return next((job for job in reversed(self._active.values()) if job.title), None)

    def cancel(self, *channels: str) -> None:
        stopped = [self._active.pop(channel) for channel in channels if channel in self._active]
        for job in stopped:
            job.cancelled = True
        if stopped:
            self.changed.emit()

    def cancel_foremost(self) -> None:
        job = self.foremost
        self.cancel(*(channel for channel, active in self._active.items() if active is job))

    def cancel_all(self) -> None:
        self.cancel(*(channel for channel, job in self._active.items() if not job.must_finish))

    def close(self) -> None:
        self._closed = True
        self.cancel_all()
        self._active.clear()
        self._rest()

    def _rest(self) -> None:
        self._timer.stop()
        sys.setswitchinterval(self._usual_switch)

    def _collect(self) -> None:
        # One result a turn, so that the window can draw between them.
        channel = next((channel for channel, job in self._active.items() if job.outcome), None)
        if channel is None:
            self.progressed.emit()
        else:
            job = self._active.pop(channel)
            result, error = job.outcome[0]
            try:
                job.done(result) if error is None else job.failed(error)
            except Exception as fault:
                self._on_error(fault)
            self.changed.emit()
        if not self._active:
            self._rest()

"""A helper process for libraries that cannot share one with a window.

igraph holds the GIL while it clusters and umap-learn compiles for many seconds; neither can be interrupted. In a
process of their own they stall nothing, and cancelling is killing it. It is started as a plain script, so users'
scripts need no ``__main__`` guard, and it is kept for a while so that the next request finds it warm.
"""

import atexit
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_mmtest._core.progress import Progress
from napari_mmtest._core.threads import map_in_threads

_IDLE_SECONDS = 600
# On one thread sums are taken in one order, so a seed always gives the same result, and the window keeps a core.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")


def _inherited(descriptor: int) -> tuple[int, dict[str, Any]]:
    """Return the number under which a child finds this open file, and the arguments of `Popen` that pass it on."""
    if sys.platform == "win32":
        import msvcrt

        handle = msvcrt.get_osfhandle(descriptor)
        os.set_handle_inheritable(handle, True)
        startup = subprocess.STARTUPINFO(lpAttributeList={"handle_list": [handle]})
        return handle, {"startupinfo": startup, "creationflags": subprocess.CREATE_NO_WINDOW}
    return descriptor, {"pass_fds": [descriptor]}


class _Process:
    def __init__(self) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        # Requests have a pipe of their own. On Windows, loading SciPy's libraries waits for any thread that is
        # reading stdin, and the helper always has a thread that waits for the next request.
        theirs, ours = os.pipe()
        self._requests = os.fdopen(ours, "wb")
        try:
            number, inheritance = _inherited(theirs)
            self._process = subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("_main.py")), str(number)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env={**os.environ, **_ONE_THREAD, "PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))},
                **inheritance,
            )
        finally:
            os.close(theirs)
        self.report = (0.0, "")

    def alive(self) -> bool:
        return self._process.poll() is None

    def ask(self, job: str, arguments: tuple[Any, ...]) -> Any:
        assert self._process.stdout is not None
        try:
            pickle.dump((job, arguments), self._requests, protocol=5)
            self._requests.flush()
            while (reply := pickle.load(self._process.stdout))[0] == "progress":
                self.report = reply[1]
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            self._log.seek(0)
            last_output = self._log.read()[-500:].decode(errors="replace")
            raise RuntimeError(
                f"The helper process stopped, perhaps for lack of memory. Free some and try again. {last_output}"
            ) from error
        if reply[0] == "error":
            raise RuntimeError(f"The helper process failed: {reply[1]}")
        return reply[1]

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        for stream in (self._requests, self._process.stdout, self._log):
            with suppress(OSError):
                assert stream is not None
                stream.close()


class Worker:
    """Runs the jobs of `_main`. Any number of threads may ask at once; one idle process is kept."""

    def __init__(self) -> None:
        self._forget()
        atexit.register(self.stop)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._idle: tuple[_Process, threading.Timer] | None = None

    def warm(self) -> None:
        """Start the process now, so that its start-up overlaps other work."""
        self._keep(self._take() or _Process())

    def run(self, job: str, arguments: tuple[Any, ...], progress: Progress, message: str) -> Any:
        """Return the job's result. If `progress` raises, the process is killed."""
        process = self._take() or _Process()
        process.report = (0.0, message)
        try:
            (result,) = map_in_threads(
                lambda _: process.ask(job, arguments), [None], 1, lambda *_: progress(*process.report), ""
            )
        except BaseException:
            process.stop()
            raise
        self._keep(process)
        return result

    def stop(self) -> None:
        """End the idle process, if there is one."""
        if process := self._take():
            process.stop()

    def _take(self) -> _Process | None:
        with self._lock:
            idle, self._idle = self._idle, None
        if idle is None:
            return None
        process, timer = idle
        timer.cancel()
        if process.alive():
            return process
        process.stop()
        return None

    def _keep(self, process: _Process) -> None:
        timer = threading.Timer(_IDLE_SECONDS, self.stop)
        timer.daemon = True
        with self._lock:
            spare, self._idle = self._idle, (process, timer)
            timer.start()
        if spare:
            spare[1].cancel()
            spare[0].stop()


# One each, so that cancelling a clustering does not throw away UMAP's compiled code.
CLUSTERING_WORKER = Worker()
UMAP_WORKER = Worker()

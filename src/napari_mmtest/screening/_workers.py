"""Running tasks on threads or on a dask cluster, while the calling thread reports progress and can cancel."""

import math
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from napari_mmtest._core.errors import Cancelled, InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest._core.threads import map_in_threads, usable_cores

T = TypeVar("T")
CACHE_LINE = 64
_POLL = 0.01  # seconds between looks at the cluster


def aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Return an empty array that starts on a cache line. Elsewhere, every other load would straddle two."""
    buffer = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % CACHE_LINE)


class TaskContext:
    """Lets a task report its share done and reuse memory. `stop[0]` is set when it is cancelled, for kernels to see."""

    def __init__(self, stop: np.ndarray | None = None, buffers: threading.local | None = None) -> None:
        self.stop = np.zeros(1, np.uint8) if stop is None else stop
        self.done = 0.0
        self._buffers = buffers or threading.local()

    def scratch(self, name: str, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        """Return an array with any contents, in memory that the thread's next task uses again.

        Fresh memory costs the operating system a page fault for every page.
        """
        size = math.prod(shape)
        if len(getattr(self._buffers, name, ())) < size:
            setattr(self._buffers, name, aligned((size,), dtype))
        return getattr(self._buffers, name)[:size].reshape(shape)

    def report(self, done: float) -> None:
        """Note the share done, and leave the task if it is no longer wanted."""
        self.done = done
        if self.stop[0]:
            raise Cancelled


class Workers:
    """A task is a function that takes a `TaskContext` and then its own arguments."""

    def __init__(self, n_threads: int | None = None, client: Any = None) -> None:
        if n_threads is not None and not (isinstance(n_threads, Integral) and n_threads >= 1):
            raise InputError(f"n_threads cannot be {n_threads!r}. Set it to a whole number, 1 or more.")
        if client is not None and not hasattr(client, "nthreads"):
            raise InputError("client must be a dask.distributed.Client. Make one with Client(address), or give none.")
        self.threads = int(n_threads or usable_cores())
        self.client = client

    def count(self, remote: bool) -> int:
        """Return how many tasks can run at once."""
        return max(1, sum(self.client.nthreads().values())) if remote else self.threads

    def call(self, function: Callable[..., T], arguments: tuple, progress: Progress, message: str) -> T:
        """Run one task here, off the calling thread."""
        return self.map(function, [arguments], progress, message)[0]

    def map(
        self,
        function: Callable[..., T],
        tasks: Sequence[tuple],
        progress: Progress,
        message: str,
        *,
        remote: bool = False,
        at_once: int | None = None,
        pack: Callable[..., tuple] | None = None,
    ) -> list[T]:
        """Return the tasks' results in order. `pack` turns a task into what is sent to the cluster."""
        progress(0.0, message)
        if remote:
            sent = (pack(*task) for task in tasks) if pack else tasks
            return self.call(_on_cluster, (self.client, function, sent, len(tasks)), progress, message)
        stop, buffers = np.zeros(1, np.uint8), threading.local()
        contexts = [TaskContext(stop, buffers) for _ in tasks]

        def report(*_: object) -> None:
            progress(sum(context.done for context in contexts) / len(contexts), message)

        def work(k: int) -> T:
            return function(contexts[k], *tasks[k])

        try:
            count = len(tasks)
            return list(
                map_in_threads(work, range(count), count, report, message, at_once or self.threads, ahead=count)
            )
        finally:
            stop[0] = 1


def _sealed(value: Any) -> bytes:
    """Pickle a task or its result, so that dask neither searches it for tasks nor carries its arrays.

    dask leaves arrays unaligned in its buffers, where numpy adds them up in another order. Protocol 4 aligns them.
    """
    from distributed.protocol.pickle import dumps

    return dumps(value, protocol=4)


def _run_sealed(task: bytes) -> bytes:
    function, arguments = pickle.loads(task)
    return _sealed(function(TaskContext(), *arguments))


def _on_cluster(
    context: TaskContext, client: Any, function: Callable[..., T], tasks: Iterable[tuple], total: int
) -> list[T]:
    """Keep the cluster fed. Nothing is scattered, so the scheduler can repeat whatever a lost worker held."""
    # For good, as `catch_warnings` is not safe on a thread. Sending the genes with their task is deliberate.
    warnings.filterwarnings("ignore", "Sending large graph", module="distributed")
    waiting = enumerate(tasks)
    running: dict[Any, int] = {}
    results: dict[int, T] = {}
    try:
        while len(results) < total:
            room = 2 * max(1, sum(client.nthreads().values())) - len(running)
            for _, (index, task) in zip(range(room), waiting, strict=False):
                key = f"{function.__name__}-{uuid.uuid4().hex}"
                running[client.submit(_run_sealed, _sealed((function, task)), key=key)] = index
                context.report(len(results) / total)
            time.sleep(_POLL)
            for future in [future for future in running if future.done()]:
                index = running.pop(future)
                results[index] = pickle.loads(future.result())
            context.report(len(results) / total)
    finally:
        if running:
            client.cancel(list(running))
    return [results[index] for index in range(total)]

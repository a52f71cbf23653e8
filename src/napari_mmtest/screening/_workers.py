"""Running tasks on threads or on a dask cluster, while the calling thread reports progress and can cancel."""

import math
import os
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from napari_mmtest._core.errors import Cancelled, InputError
from napari_mmtest._core.progress import Progress

T = TypeVar("T")
_TICK = 0.1  # seconds between reports


class Job:
    """A task's line to its caller. Kernels that may run long watch `stop[0]`."""

    def __init__(self, stop: np.ndarray | None = None, desk: threading.local | None = None) -> None:
        self.stop = np.zeros(1, np.uint8) if stop is None else stop
        self.done = 0.0
        self._desk = desk or threading.local()

    def scratch(self, name: str, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        """Return an array with any contents, in memory that the thread's next task uses again.

        Fresh memory costs the operating system a page fault for every page.
        """
        size = math.prod(shape)
        if len(getattr(self._desk, name, ())) < size:
            setattr(self._desk, name, np.empty(size, dtype))
        return getattr(self._desk, name)[:size].reshape(shape)

    def report(self, done: float) -> None:
        """Note the share done, and leave the task if it is no longer wanted."""
        self.done = done
        if self.stop[0]:
            raise Cancelled


class Workers:
    """A task is a function that takes a `Job` and then its own arguments."""

    def __init__(self, n_threads: int | None = None, client: Any = None) -> None:
        if n_threads is not None and not (isinstance(n_threads, Integral) and n_threads >= 1):
            raise InputError(f"n_threads cannot be {n_threads!r}. Set it to a whole number, 1 or more.")
        if client is not None and not hasattr(client, "nthreads"):
            raise InputError("client must be a dask.distributed.Client. Make one with Client(address), or give none.")
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.threads = int(n_threads or cores or 1)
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
        stop, desk = np.zeros(1, np.uint8), threading.local()
        jobs = [Job(stop, desk) for _ in tasks]
        pool = ThreadPoolExecutor(at_once or self.threads, thread_name_prefix="mm-test")
        try:
            futures = [pool.submit(function, job, *task) for job, task in zip(jobs, tasks, strict=True)]
            while True:
                finished, running = wait(futures, _TICK, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if not running:
                    return [future.result() for future in futures]
                progress(sum(job.done for job in jobs) / len(jobs), message)
        finally:
            # Nobody waits for the threads: one may be inside the compiler, which cannot be interrupted.
            stop[0] = 1
            pool.shutdown(wait=False, cancel_futures=True)


class _Sealed:
    """Keeps dask from searching a task's arguments for tasks."""

    def __init__(self, function: Callable[..., Any], arguments: tuple) -> None:
        self.function, self.arguments = function, arguments


def _run_sealed(task: _Sealed) -> Any:
    return task.function(Job(), *task.arguments)


def _on_cluster(job: Job, client: Any, function: Callable[..., T], tasks: Iterable[tuple], total: int) -> list[T]:
    """Keep the cluster fed. Nothing is scattered, so the scheduler can repeat whatever a lost worker held."""
    waiting = enumerate(tasks)
    running: dict[Any, int] = {}
    results: dict[int, T] = {}
    try:
        while len(results) < total:
            room = 2 * max(1, sum(client.nthreads().values())) - len(running)
            for _, (index, task) in zip(range(room), waiting, strict=False):
                key = f"{function.__name__}-{uuid.uuid4().hex}"
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    running[client.submit(_run_sealed, _Sealed(function, task), key=key)] = index
                job.report(len(results) / total)
            time.sleep(_TICK / 10)
            for future in [future for future in running if future.done()]:
                index = running.pop(future)
                results[index] = future.result()
            job.report(len(results) / total)
    finally:
        if running:
            client.cancel(list(running))
    return [results[index] for index in range(total)]

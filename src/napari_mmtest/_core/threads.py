"""Work done on other threads, while the calling thread keeps reporting progress and so can be cancelled."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from napari_mmtest._core.progress import Progress

T = TypeVar("T")
R = TypeVar("R")

_HEARTBEAT = 0.1
_MOST_THREADS = 8
_BLAS_LOCK = threading.Lock()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_in_threads(
    work: Callable[[T], R],
    items: Iterable[T],
    total: int,
    progress: Progress,
    message: str,
    threads: int | None = None,
    ahead: int | None = None,
) -> Iterator[R]:
    """Yield `work(item)` in the items' order, from a pool of threads. At most `ahead` items, or one a thread, wait.

    When it is cancelled, nobody waits for the threads: one may be inside the compiler, which cannot be interrupted.
    """
    threads = threads or min(usable_cores(), _MOST_THREADS)
    pool = ThreadPoolExecutor(threads, "mm-test")
    running: deque[Future[R]] = deque()
    done = 0

    def oldest() -> R:
        nonlocal done
        future = running.popleft()
        while True:
            progress(min(1.0, done / max(1, total)), message)
            if wait([future], _HEARTBEAT).done:
                done += 1
                return future.result()

    try:
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > (ahead or threads):
                yield oldest()
        while running:
            yield oldest()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run_in_thread(work: Callable[[], R], progress: Progress, message: str) -> R:
    """Return `work()`. If cancelled meanwhile, it runs to its end unwatched, so it must take seconds at most."""
    (result,) = map_in_threads(lambda _: work(), [None], 1, progress, message)
    return result


def on_one_core(work: Callable[..., R], *arguments: Any) -> R:
    """Return `work(*arguments)` with BLAS held to one thread.

    Its threads wait for each other by spinning, which makes small factorisations many times slower as soon as
    anything else, such as drawing, wants a core. The limit is the whole process's, hence the lock.
    """
    with _BLAS_LOCK, _blas().limit(limits=1, user_api="blas"):
        return work(*arguments)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def spans(n: int, step: int) -> list[slice]:
    """Cut 0..n into slices of at most `step`."""
    step = max(1, step)
    return [slice(start, min(n, start + step)) for start in range(0, n, step)]

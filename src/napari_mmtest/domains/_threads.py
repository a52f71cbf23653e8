"""Work done on other threads, while the calling thread keeps reporting progress and so can be cancelled."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from napari_mmtest._progress import Progress

T = TypeVar("T")
R = TypeVar("R")

_HEARTBEAT = 0.1
_MOST_THREADS = 8


def each(
    work: Callable[[T], R], items: Iterable[T], total: int, progress: Progress, message: str, threads: int | None = None
) -> Iterator[R]:
    """Yield `work(item)` in the items' order, from a pool of threads. Few items are held at a time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = threads or min(cores, _MOST_THREADS)
    pool = ThreadPoolExecutor(threads, "mmtest-domains")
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
            if len(running) > threads:
                yield oldest()
        while running:
            yield oldest()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def aside(work: Callable[[], R], progress: Progress, message: str) -> R:
    """Return `work()`. If cancelled meanwhile, it runs to its end unwatched, so it must take seconds at most."""
    (result,) = each(lambda _: work(), [None], 1, progress, message)
    return result


def spans(n: int, step: int) -> list[slice]:
    """Cut 0..n into slices of at most `step`."""
    step = max(1, step)
    return [slice(start, min(n, start + step)) for start in range(0, n, step)]

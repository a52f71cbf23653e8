"""How long computations report, and how they are stopped."""

from collections.abc import Callable

#: Called with the share done (0 to 1) and a few plain words, from the thread that started the work, at least
#: twice a second. It stops the work by raising `Cancelled`.
Progress = Callable[[float, str], None]


def silent(fraction: float, message: str) -> None:
    """Report nothing."""


def subprogress(progress: Progress | None, start: float, stop: float) -> Progress:
    """Return a reporter for one step, which takes the whole from `start` to `stop`."""
    report = progress or silent
    return lambda fraction, message: report(start + (stop - start) * fraction, message)

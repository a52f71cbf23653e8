"""Reporting our own faults: a log file on the user's machine, and details that are safe to send to us."""

import logging
import os
import platform
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from importlib import metadata
from logging.handlers import RotatingFileHandler
from pathlib import Path

FOLDER_VARIABLE = "NAPARI_MMTEST_LOGS"
_MAX_LOG_BYTES = 1_000_000
_LIBRARIES = (
    *("napari-mmtest", "napari", "PyQt6", "PySide6", "PyQt5", "vispy", "anndata", "numpy", "scipy", "pandas"),
    *("numba", "scikit-learn", "igraph", "h5py", "zarr", "pyarrow", "rdata", "matplotlib"),
)
_writing = threading.Lock()


@dataclass(frozen=True)
class BugReport:
    """What to tell the user about an exception that we did not expect."""

    #: Says that the fault is ours, and where the log is.
    message: str
    #: Versions and the traceback. Exceptions' texts and folders are left out: they can name samples, genes or people.
    details: str


def log_file() -> Path:
    """Return the log's path: in the folder that NAPARI_MMTEST_LOGS names, or else in the system's folder for logs."""
    from platformdirs import user_log_path

    folder = os.environ.get(FOLDER_VARIABLE) or user_log_path("napari-mmtest", appauthor=False)
    return Path(folder) / "napari-mmtest.log"


def report_bug(error: BaseException, action: str = "") -> BugReport:
    """Log `error` in full and return what to show. Safe on any thread, and where the log cannot be written.

    `action` completes "Something went wrong while ...", as in "reading the data". It is not part of the details.
    """
    versions = _versions()
    message = (
        f"Something went wrong{f' while {action}' if action else ''} ({type(error).__name__}). "
        "This is a fault in napari-mmtest, not in your data."
    )
    with suppress(OSError):
        _append(f"{message}\n{versions}", error)
        message += f" It is logged in {log_file()}"
    return BugReport(message, "\n".join([versions, "", *_traceback_without_data(error, set())]))


def _append(text: str, error: BaseException) -> None:
    """Add to the log and close it again, since on Windows a file that another process holds open cannot be rotated."""
    path = log_file()
    path.parent.mkdir(parents=True, exist_ok=True)
    record = logging.makeLogRecord({"msg": text, "exc_info": (type(error), error, error.__traceback__)})
    with _writing, closing(RotatingFileHandler(path, "a", _MAX_LOG_BYTES, 1, "utf-8", errors="replace")) as handler:
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        handler.emit(record)


def _versions() -> str:
    installed = []
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            installed.append(f"{name} {metadata.version(name)}")
    return f"Python {platform.python_version()} on {platform.platform()}\n{', '.join(installed)}"


def _traceback_without_data(error: BaseException, seen: set[int]) -> Iterator[str]:
    """Yield the lines of a traceback, causes first, with each exception's type but not its text."""
    seen.add(id(error))
    cause = error.__cause__ or error.__context__
    for earlier in (cause, *(error.exceptions if isinstance(error, BaseExceptionGroup) else ())):
        if earlier is not None and id(earlier) not in seen:
            yield from _traceback_without_data(earlier, seen)
            yield "\nwhich led to:\n"
    yield "Traceback (most recent call last):"
    for frame in traceback.extract_tb(error.__traceback__):
        if place := _library_path(frame.filename):
            yield f'  File "{place}", line {frame.lineno}, in {frame.name}\n    {frame.line}'
        else:
            yield "  (the user's own code)"
    yield f"{type(error).__module__}.{type(error).__qualname__}".removeprefix("builtins.")


def _library_path(filename: str) -> str | None:
    """Return a path such as "numpy/lib/_npyio.py" for a file of ours, of Python or of an installed package."""
    path, ours = Path(filename), Path(__file__).parents[1]
    if path.is_relative_to(ours):
        return path.relative_to(ours.parent).as_posix()
    installed = [Path(folder) for folder in sys.path if Path(folder).name in ("site-packages", "dist-packages")]
    for root in (*installed, Path(traceback.__file__).parent):
        if path.is_relative_to(root):
            return path.relative_to(root).as_posix()
    return None

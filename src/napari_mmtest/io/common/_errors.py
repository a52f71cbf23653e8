"""Telling a damaged file from a fault of ours, and keeping libraries' warnings about a file from the user."""

import lzma
import threading
import traceback
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_mmtest._core.errors import Cancelled, InputError

#: Libraries that parse files. What they raise when our code hands them a file is about that file.
_PARSERS = (
    *("anndata", "bz2", "codecs", "csv", "encodings", "gzip", "h5py", "json", "lzma", "openpyxl", "pandas.io", "PIL"),
    *("pyarrow.parquet", "rdata", "scipy.sparse._compressed", "scipy.sparse._coo", "shapely", "tarfile", "zarr"),
    "zipfile",
)
_CUT_SHORT = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def _damaged(path: Path, error: Exception) -> InputError:
    is_cut = isinstance(error, _CUT_SHORT) or "truncated" in str(error).lower()
    cause = "is cut short or damaged" if is_cut else "is damaged, or is not the kind of file that its name says"
    return InputError(f"{path.name} {cause}. Download, copy or export it again.")


def _raised_by_parser(error: Exception) -> bool:
    """Tell whether the last call that our code made before the error went into a parser."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    ours = max(i for i, module in enumerate(modules) if module.startswith("napari_mmtest") or i == 0)
    called = next((module for module in modules[ours + 1 :] if module != "contextlib"), "")
    return any(called == name or called.startswith(f"{name}.") for name in _PARSERS)


@contextmanager
def wrap_read_errors(path: Path) -> Iterator[None]:
    """Turn what the system or a parser raises on this file into an `InputError`. Our own faults pass through."""
    try:
        yield
    except (InputError, Cancelled):
        raise
    except MemoryError as error:
        raise InputError(f"{path.name} does not fit in memory. Close other programs, or open less at once.") from error
    except PermissionError as error:
        raise InputError(f"You may not read {path}. Copy it to a folder of your own, or ask for access.") from error
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path} does not exist. Check whether it was moved or renamed.") from error
    except BlockingIOError as error:
        raise InputError(f"{path.name} is being written by another program. Close it there and try again.") from error
    except Exception as error:
        if isinstance(error, (OSError, UnicodeError, *_CUT_SHORT)) or _raised_by_parser(error):
            raise _damaged(path, error) from error
        raise


@contextmanager
def expect_layout(path: Path) -> Iterator[None]:
    """Mark a few lines that take fields from a file, where a missing or mistyped field means that it is damaged."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise _damaged(path, error) from error


class _Quiet(threading.local):
    def __init__(self) -> None:
        self.blocks: list[None] = []


_quiet = _Quiet()


class _OnQuietThreads(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return bool(_quiet.blocks)


class _QuietedWarning(Warning, metaclass=_OnQuietThreads):
    """As a filter's category, it matches every warning of a thread inside `quiet_warnings`, and no other."""


@contextmanager
def quiet_warnings() -> Iterator[None]:
    """Ignore this thread's warnings.

    ``warnings.catch_warnings`` swaps the filters of the whole process, so two threads that overlap in it can leave
    all warnings off for good. The filter added here stays, and does nothing outside such a block.
    """
    warnings.filterwarnings("ignore", category=_QuietedWarning)
    blocks = _quiet.blocks
    blocks.append(None)
    try:
        yield
    finally:
        blocks.pop()

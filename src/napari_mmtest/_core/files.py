"""Writing files so that a crash or a full disk never damages an earlier one."""

import errno
import os
import re
import secrets
import shutil
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

from napari_mmtest._core.errors import InputError

_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f\x7f]')
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
_NAME_BYTES = 120


def safe_name(text: str) -> str:
    """Turn any text into one file name that is valid on Windows, macOS and Linux. Letters of every script are kept."""
    name = _FORBIDDEN.sub("_", unicodedata.normalize("NFC", text))
    name = name.encode(errors="replace")[:_NAME_BYTES].decode(errors="ignore").replace("?", "_").strip(" .")
    return f"_{name}" if _WINDOWS_DEVICE.fullmatch(name) else name or "unnamed"


def format_of(path: str | Path, formats: Mapping[str, str], what: str) -> str:
    """Return the ending of `path`, or refuse one that is not among `formats`."""
    ending = Path(path).suffix.lower().removeprefix(".").replace("tiff", "tif")
    if ending not in formats:
        *others, last = (f".{name}" for name in formats)
        raise InputError(f"“{Path(path).name}” is no name for {what}. End it with {', '.join(others)} or {last}.")
    return ending


@contextmanager
def replacing(
    path: str | os.PathLike[str], unlock: Callable[[], AbstractContextManager[object]] = nullcontext
) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with the same suffix, which takes its place once it is complete.

    On any failure the temporary file is removed and `path` is left as it was. `unlock` closes our own handles on
    `path` for a moment, for Windows, which will not replace a file that is open.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.part{target.suffix}")
    try:
        if target.is_dir():
            raise IsADirectoryError(errno.EISDIR, "Is a directory")
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, temporary)
        try:
            temporary.replace(target)
        except PermissionError:
            with unlock():
                temporary.replace(target)
    except OSError as error:
        raise InputError(f"{target.name} could not be saved: {_cause(error, target.parent)}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _cause(error: OSError, folder: Path) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "the disk is full. Free some space or choose another folder; any earlier file is unchanged."
    if error.errno in (errno.ENOENT, errno.ENOTDIR):
        return f"the folder {folder} does not exist. Create it or choose another."
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        return (
            f"you may not write in {folder}, or another program has the file open. Close it or choose another folder."
        )
    if error.errno == errno.EISDIR:
        return "a folder has that name. Choose another name."
    return f"{error.strerror or error}. Try another name or folder; any earlier file is unchanged."

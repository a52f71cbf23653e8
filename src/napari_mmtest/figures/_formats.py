"""The kinds of picture that can be written, by ending. The first is the usual one."""

from collections.abc import Mapping
from pathlib import Path

from napari_mmtest._core.errors import InputError

FIGURE_FORMATS = {"png": "PNG picture", "tif": "TIFF picture", "pdf": "PDF, editable text", "svg": "SVG, editable text"}


def format_of(path: str | Path, formats: Mapping[str, str], what: str) -> str:
    """Return the ending of `path`, or refuse one that is not among `formats`."""
    ending = Path(path).suffix.lower().removeprefix(".").replace("tiff", "tif")
    if ending not in formats:
        *others, last = (f".{name}" for name in formats)
        raise InputError(f"“{Path(path).name}” is no name for {what}. End it with {', '.join(others)} or {last}.")
    return ending

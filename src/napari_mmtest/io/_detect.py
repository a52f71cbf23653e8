"""Telling quickly whether files are ours."""

import os
from collections.abc import Iterable
from pathlib import Path

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def as_paths(paths: Paths) -> tuple[Path, ...]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    return tuple(dict.fromkeys(Path(os.path.abspath(Path(path).expanduser())) for path in listed))  # noqa: PTH100


def can_open(paths: Paths) -> bool:
    return any(path.suffix == ".h5ad" for path in as_paths(paths))


def is_label_table(path: str | os.PathLike[str]) -> bool:
    return False

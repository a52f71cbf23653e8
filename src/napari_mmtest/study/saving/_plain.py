"""Frozen dataclasses of plain values to JSON and back, led by their annotations, so a new field needs no code here."""

from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np


def to_plain(value: Any) -> Any:
    """Turn dataclasses, tuples, frozensets and numpy's scalars, at any depth, into what JSON holds."""
    if is_dataclass(value):
        return {field.name: to_plain(getattr(value, field.name)) for field in fields(value) if field.init}
    if isinstance(value, tuple | list | frozenset):
        return [to_plain(item) for item in (sorted(value, key=repr) if isinstance(value, frozenset) else value)]
    return value.item() if isinstance(value, np.generic) else value


def from_plain(kind: Any, plain: Any) -> Any:
    """Rebuild a value of this type. Absent fields take their defaults, and unknown ones are passed over."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        # Of several dataclasses, the one that has most of the saved fields.
        fitting = [part for part in parts if _could_be(part, plain)] or [Any]
        if isinstance(plain, dict) and len(fitting) > 1:
            fitting.sort(key=lambda part: len(_hints(part).keys() ^ plain.keys()))
        return from_plain(fitting[0], plain)
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(**{name: from_plain(hint, plain[name]) for name, hint in _hints(kind).items() if name in plain})
    if origin is tuple and parts[-1] is not Ellipsis:
        return tuple(from_plain(part, item) for part, item in zip(parts, plain, strict=True))
    if origin in (tuple, frozenset):
        return origin(from_plain(parts[0], item) for item in plain)
    return plain


@cache
def _hints(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind) if field.init}


def _could_be(kind: Any, plain: Any) -> bool:
    if isinstance(plain, list):
        return get_origin(kind) in (tuple, frozenset)
    return isinstance(plain, dict) and is_dataclass(kind)

"""What one run leaves for the next."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Cache:
    """Finished steps of earlier runs on one tissue. The least recently used go when `limit` bytes are passed.

    A step is stored only once it is whole, so a cancelled run leaves nothing false behind.
    """

    def __init__(self, limit: int = 2**30) -> None:
        self.limit = limit
        self._lock = threading.Lock()
        self._entries: dict[Hashable, tuple[Any, int]] = {}
        self._owners: dict[Hashable, tuple[object, object]] = {}

    @property
    def nbytes(self) -> int:
        with self._lock:
            return sum(size for _, size in self._entries.values())

    def token(self, role: Hashable, owner: object) -> object:
        """Return a part for keys that stays the same while this very object has the role."""
        with self._lock:
            if role not in self._owners or self._owners[role][0] is not owner:
                self._owners[role] = owner, object()
            return self._owners[role][1]

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries[key] = self._entries.pop(key)
            return self._entries[key][0]

    def put(self, key: Hashable, value: Any) -> None:
        size = _bytes_of(value)
        if size > self.limit:
            return
        with self._lock:
            self._entries.pop(key, None)
            held = size + sum(size for _, size in self._entries.values())
            while held > self.limit:
                held -= self._entries.pop(next(iter(self._entries)))[1]
            self._entries[key] = value, size

    def fetch(self, key: Hashable, make: Callable[[], T]) -> T:
        value = self.get(key)
        if value is None:
            value = make()
            self.put(key, value)
        return value


def _bytes_of(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    parts = value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
    return 64 + sum(map(_bytes_of, parts))

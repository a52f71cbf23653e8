"""rdata's parser, made to stream. This is the one module that leans on rdata's internals.

rdata alone unpacks the whole file in memory, and builds objects for every string and for every cell's outline. A Seurat
object holds several times its counts in matrices that we never use. Here the file is walked once, large vectors are
passed over, and those that are asked for are fetched afterwards. Code in the file is parsed as data and never run.
"""

import bz2
import gzip
import io
import lzma
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectInfo, RObjectType
from rdata.parser._parser import BYTECODE_SPECIAL_SET, Parser, format_float_with_scipen, parse_r_object_info

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.io.common._errors import expect_layout
from napari_mmtest.io.common._limits import check_memory

NA_INTEGER = np.iinfo(np.int32).min

_BLOCK_BYTES = 1 << 23
#: A vector above the first size is fetched only on demand. Once the second is held, so is any above the third.
_LARGE_BYTES, _HELD_BYTES, _SMALL_BYTES = 16e6, 250e6, 4e3
_BYTES_PER_STRING = 72
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_TWO_INTEGERS = struct.Struct(">ii")

# Type codes and flags, from R's serialize.c.
_PAIR, _CHAR, _STRINGS, _LIST, _S4, _NULL, _REFERENCE = 2, 9, 16, 19, 25, 254, 255
_NUMBERS: dict[int, np.dtype] = {10: np.dtype("i4"), 13: np.dtype("i4"), 14: np.dtype("f8"), 24: np.dtype("u1")}
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
#: rdata lacks these. The base namespace and "unbound" are read as the global environment, a package as a namespace.
_READ_AS = {250: 253, 252: 253, 248: 249}
_CODE_PARTS = {kind.value for kind in BYTECODE_SPECIAL_SET}


@dataclass(frozen=True)
class Deferred:
    """A vector that is still in the file."""

    size: int  #: In bytes, once it is fetched.
    fetch: Callable[[], np.ndarray]


@contextmanager
def parse_r_file(path: Path, progress: Progress) -> Iterator[tuple[RObject, bool]]:
    """Yield the file's object and whether it is a workspace (.rda). `Deferred` vectors can be fetched in the block."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        start = file.peek(5)
        unpack = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
        stream = stack.enter_context(io.BufferedReader(unpack(file), 1 << 16)) if unpack else file
        is_workspace = stream.peek(3).startswith(b"RDX")
        if not stream.read(7 if is_workspace else 2).endswith(b"X\n"):
            raise InputError(
                f"{path.name} is not an R file in the usual binary form, packed with gzip, bzip2 or xz. "
                "In R, save it again with saveRDS(object, file) and no other arguments."
            )
        parser = _StreamingParser(path, file, stream, subprogress(progress, 0, 0.6))
        try:
            with expect_layout(path):
                parsed = parser.parse_all()
        except (NotImplementedError, RecursionError, AssertionError) as error:
            raise InputError(
                f"{path.name} holds a kind of R value that cannot be read, or is damaged. In R, empty the object's "
                "misc, tools or metadata and save it again, or export it as .h5ad."
            ) from error
        stream.read(1)  # The checksum is compared at the end of the stream.
        parser.progress = subprogress(progress, 0.6, 1)
        yield parsed.object, is_workspace


def _numbers_as_text(state: RObject) -> tuple[RObjectInfo, np.ndarray | Deferred]:
    """Expand what R's as.character left as numbers. rdata's own expansion has no missing values."""
    stored, penalty = state.value[0].value, int(state.value[1].value[0])

    def expand() -> np.ndarray:
        numbers, codes = np.unique(stored.fetch() if isinstance(stored, Deferred) else stored, return_inverse=True)
        values = np.array([format_float_with_scipen(number, penalty).decode() for number in numbers], object)
        values[np.isnan(numbers) | (numbers == NA_INTEGER)] = None
        return values[codes]

    return parse_r_object_info(_STRINGS), Deferred(stored.size, expand) if isinstance(stored, Deferred) else expand()


class _StreamingParser(Parser):
    def __init__(self, path: Path, file: IO[bytes], stream: IO[bytes], progress: Progress) -> None:
        expansions = {b"deferred_string": _numbers_as_text, b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"]}
        super().__init__(altrep_constructor_dict={**DEFAULT_ALTREP_MAP, **expansions})
        self.progress = progress
        self._name, self._file_size, self._file, self._stream = path.name, path.stat().st_size, file, stream
        self._encoding = "utf-8"
        self._put_back: int | None = None
        self._last_symbol: bytes | None = None
        self._held = self._objects = 0

    def parse_string(self, length: int) -> bytes:
        data = self._stream.read(length) if length > 0 else b""
        if len(data) != length:
            raise EOFError
        return data

    def parse_int(self) -> int:
        if (value := self._put_back) is None:
            return int.from_bytes(self.parse_string(4), signed=True)
        self._put_back = None
        return value

    def parse_extra_info(self, versions: Any) -> Any:
        extra = super().parse_extra_info(versions)
        self._encoding = extra.encoding or self._encoding
        return extra

    def parse_R_object(self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None) -> Any:
        references = [] if reference_list is None else reference_list
        if info_int in _CODE_PARTS:
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        self._objects += 1
        if self._objects % 5000 == 0:
            self._report_progress()
        flags = self.parse_int()
        kind, follows = flags & 0xFF, self._last_symbol
        self._last_symbol = None
        value: Any
        if kind in _NUMBERS or kind == _STRINGS:
            value = self._vector(_NUMBERS.get(kind), self._length())
        elif kind == _LIST and follows == b"polygons":
            value = np.array([self._outline_centre(references) for _ in range(self._length())]).reshape(-1, 2)
        else:
            self._put_back = _READ_AS.get(kind, flags)
            found = super().parse_R_object(references)
            if (symbol := found.referenced_object or found).info.type is RObjectType.SYM:
                self._last_symbol = symbol.value.value
            return found
        attributes = self.parse_R_object(references) if flags & _HAS_ATTRIBUTES else None
        return RObject(parse_r_object_info(flags), value, attributes)

    def _parse_vector_value(self, reference_list: Any, bytecode_rep_list: Any = None) -> list[RObject]:
        return [self.parse_R_object(reference_list) for _ in range(self._length())]

    def _parse_array_values(self, dtype: Any, length: int) -> np.ndarray:
        values = np.empty(length, dtype)
        step = _BLOCK_BYTES // values.itemsize
        for start in range(0, length, step):
            if start:
                self._report_progress()
            part = values[start : start + step]
            part[:] = np.frombuffer(self.parse_string(part.nbytes), values.dtype.newbyteorder(">"))
        return values

    def _length(self) -> int:
        length = self.parse_int()
        return length if length >= 0 else int.from_bytes(self.parse_string(8))

    def _vector(self, dtype: np.dtype | None, length: int) -> np.ndarray | Deferred:
        """Read a vector of numbers, or of strings where `dtype` is None, unless it is large."""
        size = length * (_BYTES_PER_STRING if dtype is None else dtype.itemsize)

        def read() -> np.ndarray:
            return self._strings(length, keep=True) if dtype is None else self._parse_array_values(dtype, length)

        if size <= (_LARGE_BYTES if self._held < _HELD_BYTES else _SMALL_BYTES):
            self._held += size
            return read()
        start = self._stream.tell()
        if dtype is None:
            self._strings(length, keep=False)
        else:
            self._move_to(start + size)

        def fetch() -> np.ndarray:
            check_memory(self._name, size)
            self._move_to(start)
            return read()

        return Deferred(size, fetch)

    def _strings(self, length: int, *, keep: bool) -> np.ndarray:
        """Read strings as str, or None for NA. Equal ones share one object."""
        values, known = np.empty(length if keep else 0, object), dict[bytes, str]()
        for i in range(length):
            if i % 200_000 == 199_999:
                self._report_progress()
            flags, size = _TWO_INTEGERS.unpack(self.parse_string(8))
            if flags & 0xFF != _CHAR:
                raise ValueError("not a string")
            if size >= 0:
                data = self.parse_string(size)
                if keep:
                    values[i] = known.get(data) or known.setdefault(data, self._decode(data, flags >> 12))
        return values

    def _decode(self, data: bytes, marks: int) -> str:
        if data.isascii():
            return data.decode()
        marked = "cp1252" if marks & CharFlags.LATIN1 else "utf-8" if marks & CharFlags.UTF8 else self._encoding
        for encoding in (marked, "utf-8"):
            try:
                return data.decode(encoding)
            except (LookupError, UnicodeDecodeError):
                continue
        return data.decode("latin-1")

    def _outline_centre(self, references: list[RObject]) -> np.ndarray:
        """Pass over one of sp's Polygons, which is some eighty R objects, and return its first pair of numbers."""
        self._objects += 1
        if self._objects % 1000 == 0:
            self._report_progress()
        centre, pending, read = None, 1, self.parse_string
        while pending:
            flags = int.from_bytes(read(4), signed=True)
            kind = flags & 0xFF
            pending -= 1
            if kind in (_REFERENCE, _NULL):
                continue
            if kind == _PAIR:
                pending += 3 if flags & _HAS_TAG else 2
            elif kind in (_LIST, _STRINGS):
                pending += self._length()
            elif kind == _CHAR:
                read(max(0, self.parse_int()))
            elif kind in _NUMBERS:
                data = read(self._length() * _NUMBERS[kind].itemsize)
                if centre is None and _NUMBERS[kind].kind == "f" and len(data) == 16:
                    centre = np.frombuffer(data, ">f8").astype(float)
            elif kind != _S4:
                self._put_back = flags
                self.parse_R_object(references)
                continue
            pending += bool(flags & _HAS_ATTRIBUTES)
        return np.full(2, np.nan) if centre is None else centre

    def _move_to(self, position: int) -> None:
        """Seek in steps, since a packed file is unpacked on the way, from its start if we go back."""
        if position < self._stream.tell():
            self._stream.seek(0)
        while (here := self._stream.tell()) < position:
            self._report_progress()
            self._stream.seek(min(position, here + _BLOCK_BYTES) - 1)
            self.parse_string(1)

    def _report_progress(self) -> None:
        self.progress(self._file.tell() / self._file_size, f"Reading {self._name}")

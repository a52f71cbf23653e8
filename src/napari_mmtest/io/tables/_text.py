"""The one place where bytes become rows of cells: compression, encodings, delimiters, quotes and workbooks."""

import bz2
import codecs
import csv
import datetime
import gzip
import io
import lzma
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.memory import size_in_words
from napari_mmtest.io.common._errors import quiet_warnings
from napari_mmtest.io.common._limits import MAX_LINE_BYTES, MAX_WORKBOOK_BYTES
from napari_mmtest.io.common._report import ReadReport

#: Stands between the cells of a row once its delimiters and quotes have been dealt with.
CELL = "\x1f"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = {
    "cp1252": "Western European (Windows)",
    "cp1250": "Central European",
    "cp1251": "Cyrillic",
    "gbk": "Chinese, simplified",
    "big5": "Chinese, traditional",
    "cp932": "Japanese",
    "cp949": "Korean",
    "mac_roman": "Western European (Mac)",
}
_LOOK_ALIKES = {
    **{ord(letter) + 0xFEE0: letter for letter in map(chr, range(128)) if letter.isalnum() or letter in ".-"},
    **dict.fromkeys(map(ord, "\u00a0\u202f"), " "),
    **dict.fromkeys(map(ord, "\ufeff\u200b"), ""),
}
_UNDECODED = re.compile("[\udc80-\udcff]")


@contextmanager
def open_bytes(path: Path) -> Iterator[tuple[Any, IO[bytes]]]:
    """Yield the content, decompressed if need be whatever the name says, and the file, to tell how far we are."""
    with path.open("rb") as file:
        start = file.peek(10)
        if start.startswith(b"\x1f\x8b"):
            yield gzip.GzipFile(fileobj=file), file
        elif start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
            yield bz2.BZ2File(file), file
        elif start.startswith(b"\xfd7zXZ"):
            with lzma.LZMAFile(file) as content:
                yield content, file
        else:
            yield file, file


def text_blocks(path: Path, encoding: str | None, report: ReadReport, size: int) -> Iterator[tuple[str, float]]:
    """Yield whole lines, about `size` characters at a time, with the share of the file read.

    `encoding` applies only to text that is not Unicode.
    """
    with open_bytes(path) as (content, file):
        start = content.read(4096)
        content.seek(0)
        unicode = _unicode_of(start, path)
        stream = io.TextIOWrapper(content, unicode, errors="surrogateescape" if "8" in unicode else "strict")
        total = max(1, path.stat().st_size)
        while block := stream.read(size):
            rest = [] if block.endswith("\n") else [stream.readline(size)]
            while rest and rest[-1] and not rest[-1].endswith("\n"):
                if len(rest) * size > MAX_LINE_BYTES:
                    raise InputError(f"{path.name} has a line of over {size_in_words(MAX_LINE_BYTES)}: it is no table.")
                rest.append(stream.readline(size))
            block += "".join(rest)
            for _ in range(20):  # A quoted cell may hold line breaks.
                if block.count('"') % 2 == 0:
                    break
                block += stream.readline(size)
            if not block.isascii():
                block = _tidied(_decoded(block, path, encoding, report))
            if "```" in block:
                block = re.sub(r"(?m)^```\w*$", "", block)
            yield block.replace("\x00", "").rstrip("\x1a"), file.tell() / total


def _tidied(text: str) -> str:
    """Give one spelling to letters that look the same, and remove the invisible ones."""
    return unicodedata.normalize("NFC", text).translate(_LOOK_ALIKES)


def _unicode_of(start: bytes, path: Path) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 5 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if start.rstrip(b"\x00").count(0) > len(start) / 300 + 1 or (start and not start.strip(b"\x00")):
        raise InputError(
            f"{path.name} is not a text table. Save it as CSV or .xlsx, or check that it is the right file."
        )
    if re.match(rb"\s*<(!doctype|html|\?xml)", start, re.IGNORECASE):
        raise InputError(f"{path.name} is a web page, not a table: its download probably failed. Download it again.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path.name} is only a Git LFS pointer to the data. Download the file itself.")
    return "utf-8"


def _decoded(block: str, path: Path, encoding: str | None, report: ReadReport) -> str:
    found = _UNDECODED.search(block)
    if not found:
        return block
    code_page = encoding or "cp1252"

    def decode(piece: str) -> str:
        return piece.encode(errors="surrogateescape").decode(code_page, errors="replace")

    # A stray byte in text that is otherwise UTF-8 must not spoil the rest.
    stray = len(_UNDECODED.findall(block)) < len(re.findall("[^\x00-\x7f]", block)) / 2 and encoding is None
    try:
        text = _UNDECODED.sub(lambda byte: decode(byte[0]), block) if stray else decode(block)
    except LookupError as error:
        raise InputError(f"There is no encoding {encoding!r}. Choose one of {', '.join(_CODE_PAGES)}.") from error
    report.settle("encoding", code_page, "Text encoding", {code_page: code_page} | _CODE_PAGES)
    start = f"{path.name} does not say how its letters are encoded."
    if encoding is None and not any(note.text.startswith(start) for note in report.notes):
        example = re.search(r"[^,;\t\n\"]{0,15}[^\x00-\x7f][^,;\t\n\"]{0,15}", text)
        report.warn(
            f"{start} Read as Western European, it has “{example[0] if example else ''}”. "
            "If that is wrong, choose another encoding or save it as UTF-8."
        )
    return text


def split_cells(block: str, delimiter: str) -> str:
    """Put `CELL` between the cells of each line. Line breaks inside quotes become spaces."""
    if delimiter != " " and '"' not in block:
        return block.replace(delimiter, CELL)
    lines = block.split("\n")
    for i, line in enumerate(lines):
        if line.count('"') % 2 and re.search(f'(^|{re.escape(delimiter)})"[^"]*(""[^"]*)*$', line):
            end = next((j for j in range(i + 1, min(i + 20, len(lines))) if lines[j].count('"') % 2), i)
            line, lines[i + 1 : end + 1] = " ".join(lines[i : end + 1]), [""] * (end - i)
        lines[i] = _separated_line(line, delimiter)
    return "\n".join(lines)


def _separated_line(line: str, delimiter: str) -> str:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
        line = re.sub("  +", " ", line) if "  " in line else line
    if '"' not in line:
        return line.replace(delimiter, CELL)
    end = line.find(delimiter, line.rfind('"'))
    quoted, rest = (line, "") if end < 0 else (line[:end], line[end:])
    try:
        cells = next(csv.reader([quoted], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = quoted.split(delimiter)
    return CELL.join(cells) + rest.replace(delimiter, CELL)


def delimiter_of(text: str) -> str:
    """Return the delimiter that gives most lines the same number of cells."""
    if stated := re.match(r'"?sep=(.)"?\s*\n', text, re.IGNORECASE):
        return stated[1]
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("#")]
    text = "\n".join(lines)
    scores: dict[str, float] = {}
    for delimiter in ("\t", ";", "|", ",", " "):
        if delimiter in text and not (delimiter == " " and max(scores.values(), default=0) >= 0.5):
            widths = [line.count(CELL) for line in split_cells(text, delimiter).split("\n") if line]
            usual = max(set(widths), key=lambda width: (widths.count(width) * bool(width), width))
            alike = sum(width > 0 and abs(width - usual) <= 1 for width in widths)
            scores[delimiter] = alike / len(widths)
    return max(scores, key=scores.__getitem__, default=",")


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import openpyxl

    with path.open("rb") as file, quiet_warnings():
        if sum(item.file_size for item in zipfile.ZipFile(file).infolist()) > MAX_WORKBOOK_BYTES:
            raise InputError(f"{path.name} unpacks to over {size_in_words(MAX_WORKBOOK_BYTES)}. Save it as CSV.")
        yield openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)


def sheet_names(path: Path) -> list[str]:
    with _workbook(path) as book:
        return [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]


def sheet_blocks(path: Path, name: str, size: int) -> Iterator[tuple[str, float]]:
    """Yield a sheet's rows as `text_blocks` and `split_cells` would. Formulas give their stored values."""
    with _workbook(path) as book:
        sheet = book[name]
        total = sheet.max_row or 0
        sheet.reset_dimensions()
        lines, length = [], 0
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            lines.append(CELL.join(map(_cell_text, row)) + "\n")
            length += len(lines[-1])
            if length > size:
                yield _tidied("".join(lines)), number / max(total, number)
                lines, length = [], 0
        yield _tidied("".join(lines)), 1.0


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return f"{value:%Y-%m-%d}"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value).replace("\n", " ").replace("\r", "")

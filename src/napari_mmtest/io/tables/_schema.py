"""A table's header and the role of its columns, judged from its first rows. Needs only the standard library."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import islice, zip_longest
from pathlib import Path

from napari_mmtest._core.errors import InputError
from napari_mmtest.io.common._names import (
    ABOUT_SPOTS,
    ANIMAL_COLUMNS,
    EMBEDDING,
    GENE_COLUMNS,
    GENE_ID,
    GENE_ID_COLUMNS,
    GENE_NAME,
    GRID_NAME,
    GROUPING,
    ROW_COLUMNS,
    SLICE_COLUMNS,
    SPOT_COLUMNS,
    SPOT_NAME,
    SYMBOL_COLUMNS,
    extension,
    is_statistic,
    normalized,
    position_columns,
    share_matching,
    stem,
)
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.tables._text import CELL, delimiter_of, sheet_blocks, sheet_names, split_cells, text_blocks

WORKBOOKS = (".xlsx", ".xlsm")
GENE_MODELS = (".gtf", ".gff", ".gff3")
TABLES = (".csv", ".tsv", ".txt", ".tab", ".gem", ".parquet", *WORKBOOKS)
MISSING = frozenset(["", "na", "nan", "n/a", "#n/a", "null", "none", "<na>", "-", "–", "—", "."])
#: What is meant as a number, in any country's spelling. `Table.numbers` reads it or says why it cannot.
NUMBER = re.compile(
    r"['(€$£]?[-+−]?(\d[\d.,'’ ]*|[.,]\d+)(e[-+]?\d+)?[-)]? ?([µμum]m|px|[%€])?|[-+]?inf", re.IGNORECASE
)
COUNT_COLUMNS = ("midcount", "midcounts", "umicount", "umicounts", "count", "counts", "umi", "umis", "value")
VISIUM_COLUMNS = ("barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres")

_POSITION_FILE = re.compile(
    r"coor|locs?\b|locs?_|locat|(?<![a-z])(pos(?![a-z])|position|spatial|xy|centro)", re.IGNORECASE
)
_ID_COLUMNS = frozenset((*SPOT_COLUMNS, *ROW_COLUMNS, *GENE_COLUMNS))
_UNIT = re.compile(r"\W*([µμum]m|microns?|px|pixels?|counts?|umis?|units?)?\W*", re.IGNORECASE)
#: How gene symbols are written, unlike most names of measurements.
_SYMBOL = re.compile(r"[A-Z][A-Za-z]{0,7}|[A-Za-z][\w.-]*\d[\w.-]*")
_ABOUT_GENES = re.compile(r"start|end$|endbp|endposition|strand|chr|length|version|gccontent|entrez|ncbi|hgnc|taxid")
_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 200_000


class TableSchema:
    """One table in a text file, a workbook's sheet or a Parquet file."""

    def __init__(self, path: Path, options: ReadOptions, report: ReadReport, sheet: str | None = None) -> None:
        self.path, self.options, self.report, self.sheet = path, options, report, sheet
        self.name = path.name if sheet is None else f"{path.name} (sheet {sheet})"
        self.delimiter = CELL
        self.has_header = True
        self.header_line = ""  #: As it stands in the file, to know it when it is repeated.
        self.skip = 0  #: Lines above the first row of data.
        self.preamble = ""
        if extension(path) == ".parquet":
            self._read_parquet()
        else:
            self._find_header(self._first_lines())

    def blocks(self, size: int) -> Iterator[tuple[str, float]]:
        """Yield lines with `CELL` between their cells, and the share of the file read."""
        if extension(self.path) in WORKBOOKS:
            yield from sheet_blocks(self.path, self.sheet or sheet_names(self.path)[0], size // 20)
        else:
            for block, done in text_blocks(self.path, self.options.encoding, self.report, size):
                yield split_cells(block, self.delimiter), done

    def _first_lines(self) -> list[str]:
        workbook = extension(self.path) in WORKBOOKS
        text = ""
        for block, _ in (
            self.blocks(50_000) if workbook else text_blocks(self.path, self.options.encoding, ReadReport(), 50_000)
        ):
            text += block
            if text.count("\n") > (_SAMPLE_ROWS if len(text) < 2 * _SAMPLE_CELLS else 5):
                break
        text = "\n".join(text.split("\n")[: 2 * _SAMPLE_ROWS])
        if not workbook:
            self.delimiter = delimiter_of(text)
            text = split_cells(text, self.delimiter)
        return text.split("\n")

    def _read_parquet(self) -> None:
        import pyarrow.parquet as pq

        with pq.ParquetFile(self.path) as file:
            names = file.schema_arrow.names
            batch = next(file.iter_batches(batch_size=20), None)
        if batch is None:
            raise InputError(f"{self.name} has no rows. Export it again.")
        self.width = len(names)
        self.kept = sorted(range(self.width), key=lambda i: not names[i].startswith("__index_level"))
        self.header = ["" if names[i].startswith("__index_level") else names[i] for i in self.kept]
        columns = [["" if value is None else str(value) for value in batch[i].to_pylist()] for i in self.kept]
        self.sample = [list(row) for row in zip(*columns, strict=True)]

    def _find_header(self, lines: list[str]) -> None:
        rows = {i: [cell.strip() for cell in line.split(CELL)] for i, line in enumerate(lines)}
        rows = {i: row for i, row in rows.items() if any(row) and not row[0].lower().startswith("sep=")}
        plain = {i: row for i, row in rows.items() if not row[0].startswith("#")}
        if not plain:
            raise InputError(f"{self.name} is empty. Download, copy or export it again.")
        widths = Counter(len(row) for row in plain.values() if _filled(row) > 1)
        width = max(widths, key=lambda n: (widths[n], n), default=1)
        if extension(self.path) in WORKBOOKS:
            width = max(map(len, plain.values()))
        body = [i for i, row in plain.items() if _filled(row) >= min(2, width) and len(row) > width / 2] or list(plain)
        first, header_at = _first_row(plain, body, width)
        if header_at is None:
            comments = [i for i in rows if i < first and rows[i][0].startswith("#") and _filled(rows[i]) == width > 1]
            header_at = comments[-1] if comments else None
        self.skip = first
        self.preamble = "\n".join(lines[: first if header_at is None else header_at])
        sample = [row for i, row in plain.items() if i >= first and i in body]
        header = [] if header_at is None else [rows[header_at][0].lstrip("# "), *rows[header_at][1:]]
        while len(header) > width and not header[-1]:
            header.pop()
        if header_at is not None:
            self.header_line = lines[header_at]
            if not any(header_at < i < first for i in plain):
                self.skip = header_at + 1
            sample = [row for row in sample if row != rows[header_at]]
            if not sample:
                raise InputError(f"{self.name} has a header but no rows. Download, copy or export it again.")
        self.width = width = max(width, len(header))
        sample = [(row + [""] * width)[:width] for row in sample]
        last_used = any(row[-1] for row in sample)
        # R leaves out the header of the row names. A spreadsheet that saves such a table pads the header's end.
        padded = len(header) == width and header[0] and not header[-1] and not _is_number(sample[0][0])
        padded = padded and normalized(header[0]) not in _ID_COLUMNS and _is_number(sample[0][-1])
        if header and last_used and (len(header) == width - 1 or padded):
            header = ["", *header[: width - 1]]
        self.has_header = bool(header)
        header += [""] * (width - len(header))
        self.kept = [j for j in range(width) if header[j] or any(row[j] for row in sample)]
        self.header = [header[j] for j in self.kept]
        self.sample = sample if len(self.kept) == width else [[row[j] for j in self.kept] for row in sample]
        self._name_columns()

    def _name_columns(self) -> None:
        """Name the columns of a positions table that has no header, or one that says nothing."""
        numeric, n = self.numeric, len(self.header)
        if (
            not self.has_header
            and n == 6
            and numeric == [False, *[True] * 5]
            and {r[1] for r in self.sample} <= {"0", "1"}
        ):
            self.header = list(VISIUM_COLUMNS)
            return
        name = stem(self.path) if self.sheet is None else self.sheet
        of_positions = _POSITION_FILE.search(name) and not re.search("count|expr|matrix", name, re.IGNORECASE)
        if self.has_header and (not of_positions or position_columns(self.header)):
            return
        if any(map(EMBEDDING.search, (name, *self.header[:4]))):
            return
        running = [row[0] for row in self.sample[:3]] in (["0", "1", "2"], ["1", "2", "3"])
        named = not numeric[0] or (
            n > 2 and (running or (self.has_header and normalized(self.header[0]) in _ID_COLUMNS))
        )
        if all(numeric[named:]) and n - named in (2, 3):
            last = normalized(self.header[-1])
            kept = self.header[-1:] if n - named == 3 and (ABOUT_SPOTS.fullmatch(last) or last in SLICE_COLUMNS) else []
            self.header = [*(["spot"] * named), *"xyz"[: n - named - len(kept)], *kept]
        elif not self.has_header and n == 2:
            self.header = ["spot", stem(self.path)]

    @cached_property
    def numeric(self) -> list[bool]:
        return _numeric_columns(self.sample, len(self.header))

    @cached_property
    def keys(self) -> list[str]:
        return [normalized(name) for name in self.header]

    @cached_property
    def axes(self) -> list[tuple[str, ...]]:
        """The sets of columns that hold positions. In a wide table, a z far from its x and y is a gene."""
        at = self.header.index
        found = position_columns(self.header)
        told = tuple(name.strip() for name in (self.options.positions or "").removeprefix("obs/").split(","))
        if len(told) > 1 and set(told) <= set(self.header) and not any(told[:2] == axes[:2] for axes in found):
            found.append(told)
        return [axes[:2] if abs(at(axes[-1]) - at(axes[1])) > 10 else axes for axes in found]

    @cached_property
    def name_column(self) -> int | None:
        """The column that names the rows."""
        for known in (SPOT_COLUMNS, GENE_COLUMNS):
            found = [self.keys.index(key) for key in known if key in self.keys[:12]]
            if found:
                return found[0]
        in_axes = any(self.header[0] in axes for axes in self.axes)
        if not in_axes and self.keys[0] not in SLICE_COLUMNS and not self.numeric[0]:
            return 0
        named = [
            j
            for j in range(min(12, len(self.keys)))
            if share_matching([row[j] for row in self.sample], SPOT_NAME) > 0.8
        ]
        named += [j for j, key in enumerate(self.keys[:12]) if key in ROW_COLUMNS and (key or self.has_header)]
        return named[0] if named else 0 if self.header[0] == "X" and not in_axes else None

    @cached_property
    def value_columns(self) -> list[int]:
        """The numeric columns that may hold expression values."""
        positions = {name for axes in self.axes for name in axes}
        at = [j for j, name in enumerate(self.header) if name in positions]
        # Whatever stands before the positions, at the start of a wide table, describes the spots.
        start = at[0] if at and at[0] < min(15, len(self.header) - at[-1] - 1) else 0
        described = {*_ID_COLUMNS, *SLICE_COLUMNS, *ANIMAL_COLUMNS} - {""}
        if self.has_header and not self.header[0]:  # Row numbers, as R and pandas write them before the names.
            start = max(start, 1)
        # Where the columns are spots, their names may hold any word.
        of_spots = bool(at) or (len(self.keys) < 100 and not self._rows_are_genes)
        return [
            j
            for j, key in enumerate(self.keys)
            if self.numeric[j]
            and j >= start
            and j != self.name_column
            and self.header[j] not in positions
            and key not in described
            and not ABOUT_SPOTS.fullmatch(key)
            and not (of_spots and is_statistic(self.header[j]))
        ]

    @property
    def _rows_are_genes(self) -> bool:
        j = self.name_column
        named = j is not None and (self.keys[j] in GENE_COLUMNS or any(GENE_NAME.fullmatch(r[j]) for r in self.sample))
        return named or share_matching(self.header, SPOT_NAME) > 0.5

    @cached_property
    def symbol_columns(self) -> tuple[list[int], int] | None:
        """The columns of gene ids and the column of symbols, if the table is a list of genes and no more."""
        if self.axes or not 1 < len(self.keys) < 40:
            return None
        columns = [[row[j] for row in self.sample if row[j]] for j in range(len(self.keys))]
        ids = [j for j, cells in enumerate(columns) if share_matching(cells, GENE_ID) > 0.5]
        if any(row[2:3] == ["Gene Expression"] for row in self.sample[:3]) and not ids:
            ids = [0]
        named = [self.keys.index(key) for key in SYMBOL_COLUMNS if key in self.keys]
        if any(self.keys[j] != "name" for j in named):
            ids += [j for j, key in enumerate(self.keys) if key in GENE_ID_COLUMNS and j not in ids]
        varied = [j for j, cells in enumerate(columns) if not self.numeric[j] and len(set(cells)) > 0.7 * len(cells)]
        varied = [
            j for j in varied if share_matching(columns[j], _SYMBOL) > 0.5 and not columns[j][0].startswith("ENS")
        ]
        symbols = [j for j in (*named, *varied) if j not in ids]
        values = [j for j in self.value_columns if j not in ids and not _ABOUT_GENES.search(self.keys[j])]
        return (ids, symbols[0]) if ids and symbols and len(values) < 2 and not self.is_long else None

    @cached_property
    def label_columns(self) -> list[int]:
        """The columns of text or of a few whole numbers that neither name nor place the rows."""
        taken = {name for axes in self.axes for name in axes}
        unused = {*SPOT_COLUMNS, *ROW_COLUMNS, *SLICE_COLUMNS, "intissue", "selected", "fov"} - {"name", "celllabel"}
        found = []
        for j, key in enumerate(self.keys):
            if j == self.name_column or key in unused or self.header[j] in taken:
                continue
            cells = [row[j] for row in self.sample if row[j].lower() not in MISSING]
            grouping = GROUPING.search(key)
            if (
                not self.numeric[j]
                or not cells
                or ((grouping or len(self.keys) == 2) and 2 * sum(map(_is_whole, cells)) > len(cells))
            ):
                found.append(j)
        if not found and not self.axes and self.name_column is not None:  # As Loupe exports a split into samples.
            return [j for j, key in enumerate(self.keys) if key in SLICE_COLUMNS]
        return found

    @property
    def lists_molecules(self) -> bool:
        """Whether each row is one transcript, with its gene and its own position."""
        return bool(self.axes) and not self.is_long and not {*self.keys[:20]}.isdisjoint((*GENE_COLUMNS, "target"))

    @property
    def is_long(self) -> bool:
        """Whether each row is one gene at one place, as in a GEM file."""
        keys = set(self.keys)
        placed = self.axes or keys & set(SPOT_COLUMNS)
        return bool(len(keys) < 20 and placed and keys & set(GENE_COLUMNS) and keys & set(COUNT_COLUMNS))

    @property
    def holds_values(self) -> bool:
        """Whether this looks like an expression table rather than a table about spots."""
        values = self.value_columns
        if self.symbol_columns or len(values) < 2:
            return False
        if not self.axes:
            return len(values) >= len(self.keys) / 3
        names = [self.header[j] for j in values]
        symbols = any(map(GENE_NAME.fullmatch, names)) or share_matching(names, _SYMBOL) >= 0.5
        whole = all(_is_whole(row[j] or "0") for row in self.sample[:20] for j in values[:30])
        # A few columns among many that describe the spots are more of the same, under names that we do not know.
        if len(values) < 30 and not (symbols or whole):
            return len(values) > len(self.keys) - len(values) - len(self.axes[0]) and len(self.keys) < 12
        measured = sum(self.numeric) - len(values) - sum(map(len, self.axes))
        return len(values) > len(self.label_columns) and (self.names_genes or len(values) > measured)

    @property
    def names_genes(self) -> bool:
        j = self.name_column
        return any(map(GENE_NAME.fullmatch, (*self.header, *(row[j] for row in self.sample if j is not None))))

    @property
    def names_grid(self) -> bool:
        """Whether the rows or the columns have names such as 10x11, which are positions."""
        rows = [] if self.name_column is None else [row[self.name_column] for row in self.sample]
        return max(share_matching(rows, GRID_NAME), share_matching(self.header, GRID_NAME)) > 0.9

    @property
    def holds_many_genes(self) -> bool:
        """Whether it has more genes than a table about the spots would bring along."""
        return self.holds_values and self.names_genes and len(self.value_columns) > 20

    @property
    def holds_labels(self) -> bool:
        if self.holds_values or self.is_long or self.symbol_columns or self.lists_molecules or not self.label_columns:
            return False
        j = self.name_column
        if j is not None and self.keys[j] in GENE_COLUMNS:
            return False
        named = j is not None and (
            self.keys[j] in (*SPOT_COLUMNS, "", "id", "x", "rownames")
            or share_matching([r[j] for r in self.sample], SPOT_NAME) > 0.5
        )
        return bool(named or self.axes)


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"-?\d+([.,]0+)?|-?\d([.,]\d+)?[eE]\+?\d+", cell))


def _is_number(cell: str) -> bool:
    return cell.isdecimal() or bool(NUMBER.fullmatch(cell))


def _numeric_columns(rows: list[list[str]], width: int) -> list[bool]:
    """Mark the columns that are mostly numbers. One stray word does not hide a column: it is reported when read."""
    rows = rows[: max(3, _SAMPLE_CELLS // 4 // max(1, width))]
    marks: list[bool | None] = []
    for column in islice(zip_longest(*rows, [""] * width, fillvalue=""), width):
        if "".join(column).isdecimal():
            marks.append(True)
            continue
        cells = [cell for cell in column if cell.lower() not in MISSING]
        marks.append(2 * sum(map(_is_number, cells)) > len(cells) if cells else None)
    among_numbers = marks.count(True) >= max(4, width / 2)
    return [among_numbers and j > 0 if mark is None else mark for j, mark in enumerate(marks)]


def _first_row(rows: dict[int, list[str]], body: list[int], width: int) -> tuple[int, int | None]:
    """Return the line numbers of the first row of data and of the header, if there is one."""
    later = [rows[i] for i in body[1:]] or [rows[body[0]]]
    numeric = [j for j, mark in enumerate(_numeric_columns(later[len(later) // 4 :], width)) if mark]

    def is_data(row: list[str]) -> bool:
        cells = [row[j] for j in numeric[:500] if j < len(row) and row[j]]
        numbers = sum(_is_number(cell) or cell.lower() in ("na", "nan") for cell in cells)
        return (numbers > 0 and 2 * numbers >= len(cells)) or names_a_spot(row)

    def names_a_spot(row: list[str]) -> bool:
        return bool(SPOT_NAME.fullmatch(row[0])) and not any(map(SPOT_NAME.fullmatch, row[1:3]))

    def could_head(row: list[str]) -> bool:
        # A single word can head only a column that follows the row names; anything else is a title.
        alone = _filled(row) == 1 and (width > 2 or (row[0] and (len(row) > 1 or " " in row[0])))
        return len(row) >= width - 1 and not (alone and width > 1)

    def is_known(row: list[str]) -> bool:
        return len(row) >= width and any(normalized(cell) in _ID_COLUMNS for cell in row[:12] if cell)

    def after(i: int) -> int:
        return next((j for j in rows if j > i), i + 1)

    if numeric:
        first = next((i for i in body if is_data(rows[i])), body[-1] + 1)
        above = [i for i in rows if i < first and could_head(rows[i])]
        if above:
            header = max(above, key=lambda i: (min(len(set(rows[i]) - {""}), width - 1), is_known(rows[i]), i))
            # Rows between the header and the first numbers are data too, unless they only give units.
            below = rows.get(after(header), [])
            units = all(_UNIT.fullmatch(cell) for cell in below) and after(header) < first
            return after(after(header)) if units else after(header), header
        row = rows.get(first, [""])
        start = next((j for j in range(len(row)) if any(other[j : j + 1] != [""] for other in later)), 0)
        numbered = len(row) == width - 1 or (width > 2 and normalized(row[start]) in _ID_COLUMNS)
        return (after(first), first) if numbered else (first, None)
    heads = [i for i, row in rows.items() if could_head(row)] or body
    known = [i for i in heads[:5] if is_known(rows[i])]
    first = (known or heads)[0]
    return (first, None) if SPOT_NAME.fullmatch(rows[first][0]) else (after(first), first)


def is_napari_table(table: TableSchema) -> bool:
    return "axis0" in table.keys[:6] and "axis1" in table.keys[:6]

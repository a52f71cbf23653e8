"""Reading a whole table in blocks, as a data frame or straight into a sparse matrix."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.io.common._limits import check_memory, check_shape
from napari_mmtest.io.common._matrices import compact, stack_rows
from napari_mmtest.io.common._names import SYMBOL_COLUMNS, extension
from napari_mmtest.io.common._plain import unique_names
from napari_mmtest.io.common._report import Ambiguous, Choice
from napari_mmtest.io.tables._schema import MISSING, NUMBER, WORKBOOKS, TableSchema
from napari_mmtest.io.tables._text import CELL

_BLOCK_CHARACTERS = 2_000_000
_SPACES = " \t\r"
_MARKS = {".": "Point: 1,234.5", ",": "Comma: 1.234,5"}
_TOTAL = rf"(?i)^(grand )?(totals?|sum|summe|gesamt):? *{CELL}"


@dataclass(frozen=True)
class RowBlock:
    """A block of rows: all their cells in one array, row after row, and each row's line in the file."""

    cells: pa.Array
    lines: np.ndarray
    width: int

    def column(self, index: int) -> pa.Array:
        return pc.utf8_trim(self.cells.take(np.arange(index, len(self.cells), self.width)), _SPACES)


def _may_have_marks(cells: pa.Array) -> bool:
    characters = np.frombuffer(cells.buffers()[2] or b"", np.uint8)
    return bool(((characters == ord(".")) | (characters == ord(","))).any())


class Table(TableSchema):
    """A table that can be read to its end."""

    decimal: str | None = None

    def rows(self, progress: Progress, *, pad: bool = False) -> Iterator[RowBlock]:
        """Yield the rows of data. Short rows are refused unless `pad`."""
        if extension(self.path) == ".parquet":
            yield from self._parquet_rows(progress)
            return
        pad, seen = pad or extension(self.path) in WORKBOOKS, 0
        for block, done in self.blocks(_BLOCK_CHARACTERS):
            progress(done, f"Reading {self.path.name}")
            lines = pc.split_pattern(pa.array([block.removesuffix("\n")], pa.large_string()), "\n").flatten()
            numbers = np.arange(seen + 1, seen + 1 + len(lines))
            seen += len(lines)
            trimmed = pc.utf8_trim(lines, CELL + _SPACES)
            skipped = pc.or_(pc.equal(trimmed, ""), pc.equal(lines, self.header_line))
            keep = ~skipped.to_numpy(zero_copy_only=False) & (numbers > self.skip)
            totals = pc.match_substring_regex(trimmed, _TOTAL).to_numpy(zero_copy_only=False) & keep
            if totals.any():
                self.report.note(f"Line {numbers[totals][0]:,} of {self.name} is a total and is left out.")
                keep &= ~totals
            lone = pc.less(pc.find_substring(trimmed, CELL), 0).to_numpy(zero_copy_only=False) & (self.width > 1)
            remark = pc.starts_with(lines, "# ").to_numpy(zero_copy_only=False)
            cells = pc.split_pattern(lines, CELL)
            odd = np.flatnonzero(keep & (lone | remark | (pc.list_value_length(cells).to_numpy() != self.width)))
            if len(odd):
                texts = lines.to_pylist()
                for i in odd:
                    texts[i] = self._fixed_line(texts[i], int(numbers[i]), pad)
                    keep[i] = bool(texts[i])
                cells = pc.split_pattern(pa.array(texts, pa.large_string()), CELL)
            if keep.any():
                yield RowBlock((cells if keep.all() else cells.filter(keep)).flatten(), numbers[keep], self.width)

    def _fixed_line(self, line: str, number: int, pad: bool) -> str:
        """Return the line with the right number of cells, or "" if it is a remark."""
        cells = line.split(CELL)
        used = [cell for cell in cells if cell.strip(_SPACES)]
        if line.startswith("#"):
            return ""
        if not pad or self.width > 2:
            prose = " " in used[0].strip() and not any(cell.strip().isdecimal() for cell in used[1:])
            if prose and (len(used) == 1 or len(cells) < self.width / 2):
                self.report.note(f"Line {number:,} of {self.name} is a remark and is passed over: “{used[0][:60]}”.")
                return ""
        if (len(cells) < self.width and not pad and len(cells) <= self.kept[-1]) or any(
            cell.strip(_SPACES) for cell in cells[self.width :]
        ):
            cause = "The file may be cut short" if len(cells) < self.width else "A cell may hold the delimiter"
            raise InputError(
                f"Line {number:,} of {self.name} has {len(cells):,} cells where the others have {self.width:,}. "
                f"{cause}: correct that line, or download or export the file again."
            )
        return CELL.join((cells + [""] * self.width)[: self.width])

    def _parquet_rows(self, progress: Progress) -> Iterator[RowBlock]:
        import pyarrow.parquet as pq

        self.decimal, seen = ".", 0
        with pq.ParquetFile(self.path) as file:
            for batch in file.iter_batches(batch_size=max(200, 1_000_000 // self.width)):
                progress(seen / file.metadata.num_rows, f"Reading {self.path.name}")
                cells = pa.concat_arrays([column.cast(pa.large_string()).fill_null("") for column in batch.columns])
                order = np.arange(len(cells)).reshape(self.width, -1).T.ravel()
                yield RowBlock(cells.take(order), np.arange(seen + 1, seen + 1 + len(batch)), self.width)
                seen += len(batch)

    def numbers(self, cells: pa.Array, where: Callable[[int], str] | None = None) -> np.ndarray | None:
        """Return the cells as floats, NaN where missing. Other text gives `None`, or an error that says `where`."""
        if self.decimal is None and _may_have_marks(cells):
            self._find_decimal(cells)
        if self.decimal != ",":
            try:
                return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
            except pa.ArrowInvalid:
                pass
        text = pc.replace_substring(pc.utf8_trim(cells, _SPACES + "'"), "−", "-")
        text = pc.replace_substring_regex(text, r" ?([µμum]m|px)$", "")
        text = pc.replace_substring_regex(text, r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2")
        groups = "[" + ("." if self.decimal == "," else ",") + "'’ ]"
        grouped = pc.match_substring_regex(text, rf"^[-+]?[1-9]\d{{0,2}}({groups}\d{{3}})+([.,]\d+)?$")
        text = pc.if_else(grouped, pc.replace_substring_regex(text, groups, ""), text)
        mark = "," if self.decimal == "," else r"\."
        valid = pc.match_substring_regex(text, rf"(?i)^[-+]?((\d+{mark}?\d*|{mark}\d+)(e[-+]?\d+)?|inf)$")
        wrong = pc.invert(pc.or_(valid, pc.is_in(pc.utf8_lower(text), pa.array(sorted(MISSING), text.type))))
        if pc.any(wrong).as_py():
            if where is None:
                return None
            i = pc.index(wrong, True).as_py()
            raise InputError(
                f"{where(i)} of {self.name} has “{cells[i].as_py()[:40]}” where a number belongs. Correct it."
            )
        text = pc.if_else(valid, pc.replace_substring(text, ",", "."), pa.scalar("nan", text.type))
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False)

    def _find_decimal(self, cells: pa.Array) -> None:
        """Settle the decimal mark at the first number that has a point or a comma."""
        marked = cells.filter(pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ",")))
        pattern = re.compile(r"[-+−]?[\d.,'’ ]*[.,]\d+([eE][-+]?\d+)?")
        found = [cell.strip() for cell in marked[:5000].to_pylist() if pattern.fullmatch(cell.strip())]
        if not found:
            return
        found += [cell for row in self.sample for cell in row[:200] if pattern.fullmatch(cell)]
        votes = {".": 0, ",": 0}
        for cell in found:
            mark = re.findall("[.,]", cell)[-1]
            if cell.count(mark) > 1:
                votes["," if mark == "." else "."] += bool(re.fullmatch(r"[-+−]?\d{1,3}([.,]\d{3})+", cell))
            elif not re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell):
                votes[mark] += 1
        if any(votes.values()):
            self.decimal = max(votes, key=votes.__getitem__)
            return
        # Every such number reads like 1,234: a thousand and more, or one and a bit.
        usual = "," if self.delimiter == ";" else "."
        doubtful = next((cell for cell in found if usual not in cell), None)
        if (
            not doubtful
            and pc.any(pc.match_substring_regex(cells, r"^[1-9]\d{0,2}$")).as_py()
            and self.delimiter != CELL
        ):
            doubtful = found[0]  # Whole numbers, of which only those from 1,000 up have a mark.
        if doubtful and self.options.decimal is None:
            raise Ambiguous(
                f"“{doubtful}” in {self.name} can be read as a whole number or as a fraction. "
                "Say whether the decimal mark is a point or a comma.",
                Choice("decimal", "Decimal mark", None, tuple(_MARKS.items())),
            )
        self.decimal = self.options.decimal or usual
        if doubtful or self.delimiter != ",":
            self.report.settle("decimal", self.decimal, "Decimal mark", _MARKS)

    def frame(self, progress: Progress) -> pd.DataFrame:
        """Read a table about spots. Columns of numbers become numeric."""
        if extension(self.path) == ".parquet":
            import pyarrow.parquet as pq

            with pq.ParquetFile(self.path) as file:
                check_shape(self.name, file.metadata.num_rows, 0)
                check_memory(self.name, file.metadata.num_rows * (80 + 16 * self.width))
                frame = file.read().select(self.kept).to_pandas(ignore_metadata=True)
            return frame.set_axis(unique_names(self.header), axis=1)
        everything = list(range(len(self.header)))
        return self.matrix([], everything, progress)[1]

    def matrix(
        self, values: list[int], others: list[int], progress: Progress
    ) -> tuple[sparse.csr_matrix, pd.DataFrame]:
        """Read the columns `values` into a sparse matrix and the columns `others` into a frame."""
        place = np.full(self.width, -1, np.int32)
        place[[self.kept[j] for j in values]] = np.arange(len(values))
        pieces, texts, n, stored = [], {j: [] for j in others}, 0, 0  # type: ignore[var-annotated]
        for rows in self.rows(progress, pad=not values):
            for j in others:
                texts[j].append(rows.column(self.kept[j]))
            pieces.append(self._sparse(rows, place, len(values)) if values else sparse.csr_matrix((len(rows.lines), 0)))
            n, stored = n + len(rows.lines), stored + pieces[-1].nnz
            check_shape(self.name, n, 0)
            check_memory(self.name, 8 * stored + 60 * n * len(others))
        if not n:
            raise InputError(f"{self.name} has a header but no rows. Download, copy or export it again.")
        names, columns = unique_names(self.header[j] for j in others), {}
        for name, j in zip(names, others, strict=True):
            progress(1.0, f"Reading {self.path.name}")
            columns[name] = self._typed(pa.concat_arrays(texts.pop(j)), j)
        return stack_rows(pieces, len(values)), pd.DataFrame(columns, index=pd.RangeIndex(n))

    def _sparse(self, rows: RowBlock, place: np.ndarray, width: int) -> sparse.csr_matrix:
        at = pc.indices_nonzero(pc.not_equal(rows.cells, "0")).to_numpy().astype(np.int64)
        at = at[place[at % self.width] >= 0]
        row, column = np.divmod(at, self.width)

        def where(i: int) -> str:
            return f"Line {rows.lines[row[i]]:,}, column “{self.header[self.kept.index(column[i])]}”"

        data = self.numbers(rows.cells.take(at), where)
        assert data is not None
        used = data != 0
        indptr = np.searchsorted(row[used], np.arange(len(rows.lines) + 1))
        return sparse.csr_matrix((compact(data[used]), place[column[used]], indptr), shape=(len(rows.lines), width))

    def _typed(self, cells: pa.Array, j: int) -> pd.Series:
        """Return a column as numbers if it is all numbers. Names, and ids too long for a float, stay text."""
        is_position = any(self.header[j] in axes for axes in self.axes)
        is_id = j == self.name_column or pc.any(pc.match_substring_regex(cells, r"^(0\d+|\d{16,})$")).as_py()
        values = self.numbers(cells) if is_position or (self.numeric[j] and not is_id) else None
        if values is None and is_position and self.numeric[j]:
            # Words among the positions become missing positions, which are counted and reported.
            digits = pc.match_substring_regex(cells, f"(?i)^({NUMBER.pattern})$")
            values = self.numbers(pc.if_else(digits, cells, pa.scalar("", cells.type)))
        if values is not None:
            return pd.Series(
                values.astype(np.int64) if (values == np.rint(values)).all() and np.isfinite(values).all() else values
            )
        is_name = j == self.name_column or self.keys[j] in SYMBOL_COLUMNS  # The fly has a gene called nan.
        absent = pc.is_in(cells, pa.array([""] if is_name else ["", "NA", "NaN", "nan", "N/A", "#N/A"], cells.type))
        return pd.Series(pc.if_else(absent, None, cells).to_numpy(zero_copy_only=False), dtype=object)

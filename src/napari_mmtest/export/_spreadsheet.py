"""A table as CSV or xlsx, in which text stays text."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.files import format_of, replacing
from napari_mmtest._core.progress import Progress
from napari_mmtest.export._formats import TABLE_FORMATS

_EXCEL_ROWS = 1_048_575
_ROWS_AT_ONCE = 2_000
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NOT_A_FORMULA = re.compile(r"[+-]?(\d+\.?\d*(e[+-]?\d+)?)?", re.IGNORECASE)
_ILLEGAL_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def save_frame(table: pd.DataFrame, path: str | Path, sheet: str, progress: Progress) -> None:
    """Write any table as CSV, or as xlsx on a sheet of this name, by the ending of `path`."""
    kind = format_of(path, TABLE_FORMATS, "a table")
    if kind == "xlsx" and len(table) > _EXCEL_ROWS:
        raise InputError(f"Excel holds {_EXCEL_ROWS:,} rows and this table has {len(table):,}. Save it as .csv.")
    with replacing(Path(path)) as temporary:
        if kind == "csv":
            _write_csv(table, temporary, progress)
        else:
            _write_xlsx(table, temporary, sheet, progress)


def _defused(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NOT_A_FORMULA.fullmatch(value):
        return f"'{value}"
    return value


def _write_csv(table: pd.DataFrame, path: Path, progress: Progress) -> None:
    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    header = [_defused(str(name)) for name in table]
    # Without the byte-order mark Excel misreads every letter outside ASCII.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        for start in range(0, max(1, len(table)), _ROWS_AT_ONCE):
            progress(start / max(1, len(table)), "Writing the table")
            rows = table.iloc[start : start + _ROWS_AT_ONCE].copy()
            for name in texts:
                rows[name] = rows[name].astype(object).map(_defused)
            rows.to_csv(file, index=False, header=header if start == 0 else False)


def _write_xlsx(table: pd.DataFrame, path: Path, title: str, progress: Progress) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(table.shape[1])}{len(table) + 1}"
    for i, name in enumerate(table, start=1):
        longest = max(len(str(value)) for value in [name, *table[name].head(200)])
        sheet.column_dimensions[get_column_letter(i)].width = min(longest + 4, 40)

    def cell(value: Any, bold: bool = False) -> Any:
        if isinstance(value, str):
            text = WriteOnlyCell(sheet, _ILLEGAL_IN_XML.sub(" ", value))
            text.data_type = "s"  # openpyxl takes "=..." for a formula
            if bold:
                text.font = Font(bold=True)
            return text
        return None if pd.isna(value) or (isinstance(value, float) and np.isinf(value)) else value

    try:
        sheet.append([cell(str(name), bold=True) for name in table])
        for start in range(0, len(table), _ROWS_AT_ONCE // 4):
            progress(0.9 * start / len(table), "Writing the table")
            for row in table.iloc[start : start + _ROWS_AT_ONCE // 4].astype(object).to_numpy():
                sheet.append([cell(value) for value in row])
    except BaseException:
        sheet.close()
        raise
    book.save(path)

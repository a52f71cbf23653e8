"""Expression tables with genes in rows or in columns: supplements, MERSCOPE, CosMx and Slide-seq."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.io.common._limits import check_memory, check_shape
from napari_mmtest.io.common._matrices import add_hints, compact, make_anndata
from napari_mmtest.io.common._names import (
    ABOUT_SPOTS,
    GENE_COLUMNS,
    GENE_NAME,
    NUMBER_PAIR,
    SLICE_COLUMNS,
    SPOT_COLUMNS,
    SPOT_NAME,
    normalized,
    position_columns,
    share_matching,
)
from napari_mmtest.io.common._plain import text_index
from napari_mmtest.io.common._report import Ambiguous, Choice, first_few
from napari_mmtest.io.tables._table import Table

if TYPE_CHECKING:
    from anndata import AnnData

_LAYOUTS = {"columns": "Columns (a row is a spot)", "rows": "Rows (a column is a spot)"}


def read_count_table(table: Table, placed: Callable[[pd.Index], float], progress: Progress) -> "AnnData":
    """Read one expression table. `placed` tells how well a list of names fits the positions that came with it."""
    if not table.has_header:
        raise InputError(f"{table.name} has no header that names its genes or spots. Add one as the first row.")
    values = table.value_columns
    others = sorted(set(range(len(table.header))) - set(values))
    if len(others) > 500:
        raise InputError(
            f"Many columns of {table.name} hold text where counts belong. Check that it is the right file."
        )
    matrix, about = table.matrix(values, others, progress)
    columns = text_index(table.header[j] for j in values)
    rows = text_index(range(1, len(about) + 1))
    if table.name_column is not None:
        names = about.pop(about.columns[others.index(table.name_column)])
        rows = text_index(names.fillna("unnamed"))
        fov = next((name for name in about if normalized(name) == "fov"), None)
        if fov and table.keys[table.name_column] == "cellid" and rows.str.isdecimal().all():
            about[table.header[table.name_column]] = rows.astype(np.int64)
            rows = text_index(about[fov].astype(str) + "_" + names)
    about = about.drop(columns="", errors="ignore")

    layout, sure = (table.options.genes_in, False) if table.options.genes_in else _layout(table, rows, columns, placed)
    table.report.settle("genes_in", layout, "Genes are in", None if sure else _LAYOUTS)
    if layout == "columns":
        obs, var = about.set_axis(rows), pd.DataFrame(index=columns)
        described = _measurements(matrix)
    else:
        check_memory(table.name, 8 * matrix.nnz)
        matrix, obs, var = matrix.T.tocsr(), pd.DataFrame(index=columns), about.set_axis(rows)
        axes = {name for names in position_columns(rows) for name in names}
        described = np.array(
            [
                name in axes or normalized(name) in SLICE_COLUMNS or bool(ABOUT_SPOTS.fullmatch(normalized(name)))
                for name in rows
            ]
        )
    check_shape(table.name, *matrix.shape)
    if described.any():
        for name, column in zip(var.index[described], matrix[:, described].toarray().T, strict=True):
            obs[name] = column
        matrix, var = matrix[:, ~described], var[~described]
        matrix.data = compact(matrix.data)
    axes = {name for names in position_columns(obs.columns) for name in names}
    aside = [name for name in obs if name not in axes]
    if aside:
        table.report.note(f"Read as facts about the spots, not as genes: {first_few(aside, 8)}.")
    adata = make_anndata(matrix, obs, var)
    if layout == "columns" and table.name_column is None:
        add_hints(adata, unnamed_rows=True)
    return adata


def _layout(table: Table, rows: pd.Index, columns: pd.Index, placed: Callable[[pd.Index], float]) -> tuple[str, bool]:
    """Tell which way the table lies, by the surest sign that speaks, and whether that is beyond doubt."""
    corner = "" if table.name_column is None else table.keys[table.name_column]

    def genes(names: pd.Index) -> float:
        return float(any(GENE_NAME.fullmatch(name) for name in names[:5000]))

    signs: tuple[Callable[[], float], ...] = (
        lambda: bool(table.axes) or -bool(position_columns(rows[:20].append(rows[-20:]))),
        lambda: round(share_matching(rows, SPOT_NAME) - share_matching(columns, SPOT_NAME)),
        lambda: placed(rows) - placed(columns),
        lambda: round(share_matching(rows, NUMBER_PAIR) - share_matching(columns, NUMBER_PAIR)),
        lambda: genes(columns) - genes(rows),
        lambda: (corner in SPOT_COLUMNS or table.name_column is None) - (corner in GENE_COLUMNS),
    )
    for rank, sign in enumerate(signs):
        if for_columns := sign():
            return "columns" if for_columns > 0 else "rows", rank < 2
    if not placed(rows):
        return "columns", False  # Neither way has positions, which is the fault to report.
    raise Ambiguous(
        f"{table.name} does not show whether its genes are the rows ({first_few(rows, 2)}) or the columns "
        f"({first_few(columns, 2)}). Say which they are.",
        Choice("genes_in", "Genes are in", None, tuple(_LAYOUTS.items())),
    )


def _measurements(matrix: sparse.csr_matrix) -> np.ndarray:
    """Mark the few columns of fractions, such as an area or a score, in a table that is otherwise counts."""
    marks = np.zeros(matrix.shape[1], bool)
    if matrix.dtype.kind == "f":
        fractions = np.bincount(matrix.indices[matrix.data > np.floor(matrix.data)], minlength=len(marks))
        if np.count_nonzero(fractions) <= min(20, len(marks) / 5):
            marks = fractions > matrix.shape[0] / 2
    return marks

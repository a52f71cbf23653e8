"""Giving genes the symbols that came in a table of their own."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.words import counted
from napari_mmtest.io.common._matrices import hints_of, shallow_copy
from napari_mmtest.io.common._names import GENE_ID_COLUMNS, normalized, plain_gene_id
from napari_mmtest.io.common._plain import texts, unique_names
from napari_mmtest.io.common._report import ReadReport

if TYPE_CHECKING:
    from anndata import AnnData


def with_symbols(adata: "AnnData", symbols: Mapping[str, str], file: str, report: ReadReport) -> "AnnData | None":
    """Return a shallow copy whose ``var`` has a column of these symbols, or None if under a tenth of the ids match."""
    tables = [adata.var] if adata.raw is None else [adata.var, adata.raw.var]
    found = [_look_up(var, symbols) for var in tables]
    matched, total = max((np.count_nonzero(names != ""), len(names)) for names in found)
    if matched < max(1, total / 10):
        return None
    column = unique_names([*dict.fromkeys(name for var in tables for name in var), "gene_symbol"])[-1]
    named = [var.assign(**{column: names}) for var, names in zip(tables, found, strict=True)]
    raw = None if adata.raw is None else {"X": adata.raw.X, "var": named[1], "varm": dict(adata.raw.varm)}
    copy = shallow_copy(adata, var=named[0], raw=raw)
    copy.uns[keys.SOURCE] = {**hints_of(adata), "gene_names": f"var/{column}"}
    rest = " The others keep their ids." if matched < total else ""
    report.note(f"{file} gives the symbols of {matched:,} of {counted(total, 'gene')}.{rest}")
    return copy


def _look_up(var: pd.DataFrame, symbols: Mapping[str, str]) -> np.ndarray:
    """Return each gene's symbol, or "", by the index or by the column of ids that matches most."""
    ids = [var.index, *(var[name] for name in var if normalized(name) in GENE_ID_COLUMNS)]
    found = (np.array([symbols.get(plain_gene_id(name), "") for name in texts(names)], object) for names in ids)
    return max(found, key=lambda names: np.count_nonzero(names != ""))

"""Long tables with a row for each gene at each place: Stereo-seq's GEM, and spot, gene, count."""

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.words import counted
from napari_mmtest.io.common._limits import check_memory, check_shape
from napari_mmtest.io.common._matrices import compact, make_anndata
from napari_mmtest.io.common._names import GENE_COLUMNS, SLICE_COLUMNS, SPOT_COLUMNS, extension
from napari_mmtest.io.common._plain import text_index
from napari_mmtest.io.tables._schema import COUNT_COLUMNS
from napari_mmtest.io.tables._table import RowBlock, Table

if TYPE_CHECKING:
    from anndata import AnnData

_USUAL_BIN = 50
_BINS = (1, 10, 20, 50, 100, 200)
_CELLS = 0
_PITCH_UM = 0.5  # between the DNA nanoballs of a Stereo-seq chip


def is_gem(table: Table) -> bool:
    named = extension(table.path) == ".gem" or any(key.startswith(("midcount", "umicount")) for key in table.keys)
    return named and bool(table.axes)


class _Numbering(dict):
    """Numbers the names in the order in which they are met."""

    def codes(self, cells: pa.Array) -> np.ndarray:
        encoded = cells.dictionary_encode()
        known = np.array([self.setdefault(name, len(self)) for name in encoded.dictionary.to_pylist()], np.int64)
        return known[encoded.indices.to_numpy()]


def read_long_table(table: Table, progress: Progress) -> "AnnData":
    def find(wanted: tuple[str, ...]) -> int | None:
        return next((table.keys.index(key) for key in wanted if key in table.keys), None)

    def numbers(rows: RowBlock, j: int) -> np.ndarray:
        values = table.numbers(rows.column(table.kept[j]), lambda i: f"Line {rows.lines[i]:,}")
        assert values is not None
        if not np.isfinite(values).all():
            line = rows.lines[np.argmin(np.isfinite(values))]
            raise InputError(f"Line {line:,} of {table.name} has no {table.header[j]}. Correct or remove that line.")
        return values

    gem = is_gem(table)
    symbol, count, piece = find(GENE_COLUMNS), find(COUNT_COLUMNS), find(SLICE_COLUMNS)
    gene, spot = find(("geneid", *GENE_COLUMNS)), find((*SPOT_COLUMNS, "label") if gem else SPOT_COLUMNS)
    assert gene is not None and symbol is not None and count is not None
    axes = [table.header.index(name) for name in table.axes[0]] if table.axes else []
    size = _bin_size(table, spot is not None) if gem else None
    spot = None if size else spot

    genes, spots, pieces = _Numbering(), _Numbering(), _Numbering()
    symbols: dict[int, str] = {}
    blocks, places, stored, step = [], [], 0, 0
    for rows in table.rows(subprogress(progress, 0, 0.9)):
        codes, values = genes.codes(rows.column(table.kept[gene])), numbers(rows, count)
        if symbol != gene:
            new, first = np.unique(codes, return_index=True)
            symbols.update(zip(new.tolist(), rows.column(table.kept[symbol]).take(first).to_pylist(), strict=True))
        frame = pd.DataFrame({axis: numbers(rows, j) for axis, j in zip("xyz", axes, strict=False)})
        if gem:
            step = np.gcd(step, np.gcd.reduce(np.diff(frame["x"].to_numpy().astype(np.int64)), initial=0))
        if size:
            frame[["x", "y"]] = frame[["x", "y"]] // size * size + (size - 1) / 2
        by = list(frame.columns) if spot is None else ["spot"]
        if spot is not None:
            frame["spot"] = spots.codes(rows.column(table.kept[spot]))
        if piece is not None:
            frame["piece"], by = pieces.codes(rows.column(table.kept[piece])), [*by, "piece"]
        if size == _CELLS:
            frame["squares"] = frame["x"] ** 2 + frame["y"] ** 2
        groups = frame.assign(rows=1).groupby(by, sort=False)
        places.append(groups.sum().reset_index())
        block = sparse.csr_matrix((values, (groups.ngroup().to_numpy(), codes)), shape=(len(places[-1]), len(genes)))
        block.data = compact(block.data)
        blocks.append(block)
        stored += block.nnz + 4 * block.shape[0]
        check_memory(table.name, 24 * stored)
    if not stored:
        raise InputError(f"{table.name} has a header but no counts. Download, copy or export it again.")

    progress(0.9, "Adding up the counts")
    groups = pd.concat(places, ignore_index=True).groupby(by)
    obs, row_of = groups.sum().reset_index(), groups.ngroup().to_numpy()
    check_shape(table.name, len(obs), len(genes))
    for block in blocks:
        block.resize(block.shape[0], len(genes))
    adding = sparse.csr_matrix((np.ones(len(row_of), np.int8), (row_of, np.arange(len(row_of)))))
    matrix = adding @ sparse.vstack(blocks, format="csr")
    matrix.sort_indices()

    weights = obs.pop("rows")
    if spot is None:
        corner = (size - 1) / 2 if size else 0
        obs.index = text_index(f"{x - corner:.10g}_{y - corner:.10g}" for x, y in zip(obs["x"], obs["y"], strict=True))
    else:
        obs[list("xyz"[: len(axes)])] = obs[list("xyz"[: len(axes)])].div(weights, axis=0)
        obs.index = text_index(spots)[obs.pop("spot").to_numpy()]
    if piece is not None:
        obs[keys.SLICE] = text_index(pieces)[obs.pop("piece").to_numpy()]
    var = pd.DataFrame(index=text_index(genes))
    if symbols:
        var = pd.DataFrame(
            {keys.GENE_IDS: list(genes)}, index=text_index(symbols[i] or name for name, i in genes.items())
        )
    if size == _CELLS:
        spread = (obs.pop("squares") / weights.to_numpy() - obs["x"] ** 2 - obs["y"] ** 2).clip(lower=0) ** 0.5
        if (zero := obs.index == "0").any() and _is_background(spread.to_numpy(), zero, table):
            table.report.note(f"Left out {counted(weights[zero].sum(), 'row')} of {table.name} that lie in no cell.")
            matrix, obs = matrix[~zero], obs[~zero].copy()
    adata = make_anndata(matrix, obs, var)
    if gem:
        _place_on_chip(adata, table, int(step))
    return adata


def _stated(table: Table, key: str) -> int:
    """Return a number from the lines above a GEM's header, or 0."""
    return int(found[1]) if (found := re.search(rf"{key}\s*=\s*(-?\d+)", table.preamble, re.IGNORECASE)) else 0


def _is_background(spread: np.ndarray, zero: np.ndarray, table: Table) -> bool:
    """Tell a mask's label 0, which lies between all the cells, from SAW's first cell, which is as small as any."""
    if zero.all() or spread[zero].max() > 2 * spread[~zero].max() + 1:
        return not zero.all()
    return len(spread) < 5 and "cellbin" not in table.preamble.lower()


def _place_on_chip(adata: "AnnData", table: Table, step: int) -> None:
    """Add the file's offsets and the size of its unit. `step` divides all differences between the file's x."""
    binned = _stated(table, "BinSize")
    nanoballs = binned if binned > 1 and step % binned else 1  # A binned file may count in bins or in nanoballs.
    for axis in "xy":
        adata.obs[axis] += _stated(table, f"Offset{axis}") / nanoballs
    adata.uns[keys.UNIT] = "px"
    entry = {"scalefactors": {"microns_per_pixel": _PITCH_UM * nanoballs}}
    adata.uns[keys.IMAGES] = dict.fromkeys(
        adata.obs[keys.SLICE].unique() if keys.SLICE in adata.obs else ["chip"], entry
    )


def _bin_size(table: Table, has_cells: bool) -> int:
    binned = _stated(table, "BinSize") > 1
    size = table.options.bin_size
    if size is None:
        size = _CELLS if has_cells else 1 if binned else _USUAL_BIN
    if size == _CELLS and not has_cells:
        raise InputError(f"{table.name} does not assign its counts to cells. Choose a bin size, such as {_USUAL_BIN}.")
    labels = {_CELLS: "Segmented cells"} if has_cells else {}
    labels |= {n: f"{n} × {n}" if n > 1 else "As in the file" for n in sorted({*_BINS, size} - {_CELLS})}
    table.report.settle("bin_size", size, "Bin size", labels)
    if size > 1:
        table.report.note(f"Counts are added up in bins of {size} × {size}, each placed at its centre.")
    return size

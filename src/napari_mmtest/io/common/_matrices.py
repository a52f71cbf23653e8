"""Checking, subsetting and joining matrices without holding their values twice."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from napari_mmtest._core import keys
from napari_mmtest._core.data.matrix import Matrix, in_memory, row_blocks
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.io.common._errors import quiet_warnings
from napari_mmtest.io.common._limits import check_memory

_BLOCK = 4_000_000


def layers_of(adata: "AnnData") -> dict[str, Matrix]:
    """Return the named layers. Newer versions of anndata list X among them."""
    return {name: layer for name, layer in adata.layers.items() if name is not None}


def check_structure(matrix: Matrix) -> None:
    """Refuse a sparse matrix that points outside itself, which compiled code would not survive."""
    if not sparse.issparse(matrix) or matrix.format not in ("csr", "csc") or not len(matrix.indices):
        return
    width = matrix.shape[matrix.format == "csr"]
    if matrix.indices.min() < 0 or matrix.indices.max() >= width or (np.diff(matrix.indptr) < 0).any():
        raise InputError("The count matrix is damaged: it names spots or genes that do not exist. Export it again.")


def subset(matrix: Matrix, rows: np.ndarray, columns: np.ndarray, zero_missing: bool, progress: Progress) -> Matrix:
    """Return these rising rows and columns as sorted CSR, sharing memory where nothing changes, or as a disk view."""
    check_structure(matrix)
    whole = (len(rows), len(columns)) == matrix.shape and not zero_missing
    if not in_memory(matrix):
        from napari_mmtest.io.common._disk import DiskView, by_rows

        if getattr(matrix, "format", None) == "csc":
            matrix = by_rows(matrix, progress)
        return matrix if whole else DiskView(matrix, rows, columns, zero_missing)
    if matrix.dtype in (np.bool_, np.float16):
        matrix = matrix.astype(np.float32)
    if sparse.issparse(matrix):
        matrix = matrix if isinstance(matrix, sparse.csr_matrix) else sparse.csr_matrix(matrix)
        if whole and matrix.has_canonical_format:
            return matrix
    pieces = []
    for start, block in row_blocks(matrix, _BLOCK):
        progress(start / matrix.shape[0], "Arranging the counts")
        low, high = np.searchsorted(rows, [start, start + block.shape[0]])
        block = block[rows[low:high] - start]
        block = block[:, columns] if len(columns) < matrix.shape[1] else block
        if zero_missing:
            block.data[~np.isfinite(block.data)] = 0
        block.sum_duplicates()
        block.eliminate_zeros()
        pieces.append(block)
    return stack_rows(pieces, len(columns))


def compact(values: np.ndarray) -> np.ndarray:
    """Return counts as int32, and other values as they are."""
    if values.dtype == np.int32 or not len(values):
        return values.astype(np.int32, copy=False)
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int32)
    return whole if (whole == values).all() else values


def make_anndata(matrix: Matrix, obs: pd.DataFrame, var: pd.DataFrame, **more: Any) -> "AnnData":
    """Make an AnnData without its warnings about repeated names, which are dealt with and reported later."""
    from anndata import AnnData

    with quiet_warnings():
        return AnnData(X=matrix, obs=obs, var=var, **more)


def stack_rows(pieces: list[sparse.csr_matrix], width: int) -> sparse.csr_matrix:
    """Join blocks of rows, emptying `pieces` on the way so that the values are never held twice."""
    total = sum(piece.nnz for piece in pieces)
    check_memory("The data", 2 * total)
    index_type = np.int32 if total < 2**31 else np.int64
    data = np.empty(total, np.result_type(*{piece.dtype for piece in pieces}) if pieces else np.int32)
    indices, indptr, done = np.empty(total, index_type), [np.zeros(1, index_type)], 0
    pieces.reverse()
    while pieces:
        piece = pieces.pop()
        data[done : done + piece.nnz], indices[done : done + piece.nnz] = piece.data, piece.indices
        indptr.append(piece.indptr[1:].astype(index_type) + done)
        done += piece.nnz
    starts = np.concatenate(indptr)
    return sparse.csr_matrix((data, indices, starts), shape=(len(starts) - 1, width))


def shallow_copy(adata: "AnnData", **changes: Any) -> "AnnData":
    """Copy the tables and the lists of fields, and share the arrays. `changes` are fields to use in their place."""
    fields: dict[str, Any] = {key: dict(getattr(adata, key)) for key in ("obsm", "varm", "obsp", "varp", "uns")}
    fields |= {key: getattr(adata, key).copy() for key in ("obs", "var") if key not in changes}
    if (raw := adata.raw) is not None:  # Given as a dict it is shared, where the setter would copy it.
        fields["raw"] = {"X": raw.X, "var": raw.var, "varm": dict(raw.varm)}
    return make_anndata(adata.X, layers=layers_of(adata), **fields | changes)


def hints_of(adata: "AnnData") -> dict[str, Any]:
    """Return a copy of what the readers noted in ``uns`` for the interpretation, such as where the positions are."""
    hints = adata.uns.get(keys.SOURCE)
    return dict(hints) if isinstance(hints, Mapping) else {}


def add_hints(adata: "AnnData", **hints: Any) -> None:
    adata.uns[keys.SOURCE] = hints_of(adata) | hints

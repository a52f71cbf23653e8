"""Matrices that stay on disk."""

import tempfile
import weakref
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from anndata.io import sparse_dataset
from scipy import sparse

from napari_mmtest._core.data.matrix import Matrix, stored_values
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.memory import free_memory
from napari_mmtest._core.progress import Progress
from napari_mmtest.io.common._anndata_internals import accepted_as_matrix

_BLOCK = 4_000_000


@accepted_as_matrix
class DiskView:
    """Some rows and columns of a matrix on disk, in a form that AnnData accepts as X.

    Unlike anndata's own datasets it has no ``group``, through which a caller would read what was left out.
    """

    format = "csr"

    def __init__(self, matrix: Matrix, rows: np.ndarray, columns: np.ndarray, zero_missing: bool = False) -> None:
        self.matrix, self.rows, self.columns, self.zero_missing = matrix, rows, columns, zero_missing

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def backend(self) -> str:
        return getattr(self.matrix, "backend", "hdf5" if isinstance(self.matrix, h5py.Dataset) else "zarr")

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel as an address, so that a worker reads the file itself."""
        store = self.matrix.group if hasattr(self.matrix, "group") else self.matrix
        address = (store.file.filename, store.name) if self.backend == "hdf5" else store
        return _reopened, (address, self.rows, self.columns, self.zero_missing)

    def __getitem__(self, index: Any) -> sparse.csr_matrix:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        wanted, back = np.unique(self.rows[rows], return_inverse=True)
        columns = np.atleast_1d(self.columns[columns])
        step = max(1, _BLOCK * self.matrix.shape[0] // max(1, stored_values(self.matrix)))
        pieces = [sparse.csr_matrix((0, len(columns)), dtype=self.dtype)]
        for run in np.split(wanted, np.flatnonzero(np.diff(wanted // step)) + 1) if len(wanted) else ():
            block = sparse.csr_matrix(self.matrix[int(run[0]) : int(run[-1]) + 1])
            pieces.append(block[run - run[0]][:, columns])
        result = sparse.vstack(pieces, format="csr")[back.ravel()]
        if self.zero_missing:
            result.data[~np.isfinite(result.data)] = 0
        return result

    def to_memory(self) -> sparse.csr_matrix:
        return self[:]


def _reopened(address: Any, rows: np.ndarray, columns: np.ndarray, zero_missing: bool) -> DiskView:
    store = h5py.File(address[0], "r")[address[1]] if isinstance(address, tuple) else address
    return DiskView(store if hasattr(store, "dtype") else sparse_dataset(store), rows, columns, zero_missing)


def by_rows(matrix: Matrix, progress: Progress) -> Matrix:
    """Copy a matrix that is stored gene by gene to a temporary file, spot by spot, in little memory."""
    group, (n, p) = matrix.group, matrix.shape
    starts, total = np.asarray(group["indptr"][:], np.int64), stored_values(matrix)
    lengths = np.zeros(n, np.int64)
    for low in range(0, total, _BLOCK):
        progress(0.1 * low / total, "Rearranging the counts on disk")
        lengths += np.bincount(group["indices"][low : low + _BLOCK], minlength=n)
    indptr = np.concatenate([[0], np.cumsum(lengths)])
    held = int(np.clip(free_memory() // 120, _BLOCK, 8 * _BLOCK))
    edges = np.unique([0, *np.searchsorted(indptr, np.arange(held, total, held)), n])
    try:
        folder = tempfile.TemporaryDirectory(prefix="napari-mmtest-", ignore_cleanup_errors=True)
        out = h5py.File(Path(folder.name) / "counts.h5", "w").create_group("X")
        out.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": (n, p)})
        out["indptr"] = indptr
        data, indices = (
            out.create_dataset("data", (total,), matrix.dtype),
            out.create_dataset("indices", (total,), "i4"),
        )
        for band, (first, last) in enumerate(pairwise(edges)):
            pieces = [(np.empty(0, matrix.dtype), np.empty(0, np.int32), np.empty(0, np.int32))]
            for low in range(0, total, _BLOCK):
                progress(0.1 + 0.9 * (band + low / total) / (len(edges) - 1), "Rearranging the counts on disk")
                rows = group["indices"][low : low + _BLOCK]
                at = np.flatnonzero((rows >= first) & (rows < last))
                genes = np.searchsorted(starts, low + at, side="right") - 1
                values = group["data"][low : low + _BLOCK][at]
                pieces.append((values, (rows[at] - first).astype(np.int32), genes.astype(np.int32)))
            values, rows, genes = map(np.concatenate, zip(*pieces, strict=True))
            order = np.argsort(rows, kind="stable")
            data[indptr[first] : indptr[last]], indices[indptr[first] : indptr[last]] = values[order], genes[order]
        out.file.close()
    except OSError as error:
        raise InputError(
            f"The counts are stored gene by gene, and {tempfile.gettempdir()} has no room to rearrange them. "
            "Free some disk space, or save the file with X in CSR format."
        ) from error
    result = sparse_dataset(h5py.File(Path(folder.name) / "counts.h5", "r")["X"])
    weakref.finalize(result, folder.cleanup)
    return result

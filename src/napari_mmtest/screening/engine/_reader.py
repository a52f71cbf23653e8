"""Any matrix, in memory or on disk, as compressed chunks that the kernels can walk."""

from collections.abc import Callable, Iterator
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from napari_mmtest._core.data.matrix import Matrix, in_memory
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.jit import kernel
from napari_mmtest._core.progress import Progress
from napari_mmtest.screening._workers import Workers

T = TypeVar("T")
CHUNK_VALUES = 4_000_000
DAMAGED = "The expression matrix is damaged: its index points outside it. Export or download the file again."
_NATIVE = {np.dtype(name) for name in ("float32", "float64", "int32", "int64")}


class MatrixChunk(NamedTuple):
    """Some rows (CSR) or some columns (CSC), placed in the whole by `first_row` and `first_gene`."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    by_row: bool
    first_row: int
    first_gene: int


class MatrixReader:
    """A spots x genes matrix. One that is on disk is pickled as its address, so that a worker reads it itself."""

    def __init__(self, matrix: Matrix, first_gene: int = 0) -> None:
        if sparse.issparse(matrix) and matrix.format not in ("csr", "csc"):
            matrix = matrix.tocsr()
        if np.dtype(matrix.dtype).kind not in "biuf":
            raise InputError("The expression values are not numbers. Store the counts as numbers.")
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.first_gene = first_gene
        self.on_disk = not in_memory(matrix)
        self.layout = matrix.format if sparse.issparse(matrix) or hasattr(matrix, "group") else "dense"
        self._store: Any = getattr(matrix, "group", matrix)
        self._address: tuple[str, str, str] | None = None

    @property
    def by_row(self) -> bool:
        return self.layout != "csc"

    @property
    def lines(self) -> int:
        """The number of rows, or of columns where the matrix is stored by column."""
        return self.shape[0 if self.by_row else 1]

    @property
    def chunk_values(self) -> int:
        """Fewer on disk, where a chunk is a copy, and the memory that it took is seldom given back."""
        return CHUNK_VALUES // 4 if self.on_disk else CHUNK_VALUES

    def columns(self, low: int, high: int) -> "MatrixReader":
        """Return what a remote worker needs for these genes: their values, or only the address."""
        return self if self.on_disk else MatrixReader(self._store[:, low:high], low)

    def genes(self, low: int, high: int, *, merge: bool = False) -> Iterator[tuple[float, MatrixChunk]]:
        """Yield the share done and a chunk, over at least these genes. `merge` adds up repeated entries."""
        if self.layout == "dense":
            return self._tiles(0, self.shape[0], low - self.first_gene, high - self.first_gene)
        first, last = (0, self.lines) if self.by_row else (low - self.first_gene, high - self.first_gene)
        return self._compressed(first, last, merge)

    def stretch(self, first: int, last: int) -> Iterator[tuple[float, MatrixChunk]]:
        """Yield the share done and a chunk, over these `lines`."""
        if self.layout == "dense":
            return self._tiles(first, last, 0, self.shape[1])
        return self._compressed(first, last, False)

    def map_lines(
        self,
        function: Callable[..., T],
        arguments: tuple,
        workers: Workers,
        progress: Progress,
        message: str,
        most: int | None = None,
    ) -> list[T]:
        """Share the `lines` out among tasks ``function(task, reader, first, last, *arguments)``, at `most` so many.

        A matrix on disk is read by the cluster, if there is one.
        """
        remote = self.on_disk and workers.client is not None
        shares = min(self.lines, 2 * workers.count(remote) if most is None else min(most, workers.count(remote)))
        edges = (np.arange(shares + 1) * self.lines // shares).tolist()
        tasks = [(self, first, last, *arguments) for first, last in pairwise(edges)]
        return workers.map(function, tasks, progress, message, remote=remote)

    def _compressed(self, first: int, last: int, merge: bool) -> Iterator[tuple[float, MatrixChunk]]:
        store = self._open()
        data, indices, indptr = (
            store[name] if self.on_disk else getattr(store, name) for name in ("data", "indices", "indptr")
        )
        ends = np.asarray(indptr[first : last + 1], dtype=np.int64)
        stored = min(data.shape[0], indices.shape[0])
        if len(ends) != last - first + 1 or ends[0] < 0 or ends[-1] > stored or (ends[1:] < ends[:-1]).any():
            raise InputError(DAMAGED)
        packed = (getattr(data, "chunks", None) or [0])[0]  # What is packed together is unpacked whole at each read.
        a, step = 0, max(self.chunk_values, min(CHUNK_VALUES, 3 * packed))
        while a < last - first:
            b = max(a + 1, int(np.searchsorted(ends, ends[a] + step, side="right")) - 1)
            part = slice(int(ends[a]), int(ends[b]))
            arrays = _native(data[part]), _native(indices[part], np.int64), ends[a : b + 1] - ends[a]
            if merge:
                merged = sparse.csr_matrix(arrays, shape=(b - a, self.shape[1 if self.by_row else 0]), copy=True)
                merged.sum_duplicates()
                arrays = merged.data, merged.indices, merged.indptr.astype(np.int64)
            row, gene = (first + a, 0) if self.by_row else (0, first + a)
            yield b / (last - first), MatrixChunk(*arrays, self.by_row, row, self.first_gene + gene)
            a = b

    def _tiles(self, first: int, last: int, low: int, high: int) -> Iterator[tuple[float, MatrixChunk]]:
        """Walk a matrix that can only be sliced. Its slices may be dense, sparse or lazy."""
        store = self._open()
        chunks = getattr(store, "chunks", None)
        if isinstance(chunks, tuple) and isinstance(chunks[0], int):  # Read whole chunks, so each is unpacked once.
            width = min(high - low, chunks[1] * max(1, self.chunk_values // (chunks[0] * chunks[1])))
            height = chunks[0] * max(1, self.chunk_values // (chunks[0] * width))
        else:
            width = high - low
            height = max(1, self.chunk_values // (self.shape[1] if self.on_disk else 8 * width))
        corners = list(product(range(first, last, height), range(low, high, width)))
        for k, (row, gene) in enumerate(corners):
            block = store[row : min(row + height, last), gene : min(gene + width, high)]
            data, indices, indptr = _compressed_rows(block.compute() if hasattr(block, "compute") else block)
            indices[: indptr[-1]] += gene - low
            yield (k + 1) / len(corners), MatrixChunk(data, indices, indptr, True, row, self.first_gene + low)

    def _open(self) -> Any:
        if self._store is None and self._address is not None:
            self._store = _reopen(*self._address)
        return self._store

    def __getstate__(self) -> dict[str, Any]:
        address = self._address or (_address_of(self._store) if self.on_disk else None)
        return self.__dict__ | ({"_store": None, "_address": address} if address else {})


def _native(array: Any, otherwise: type | None = None) -> np.ndarray:
    """Return the array in one of the few types that the kernels are compiled for."""
    array = np.asarray(array)
    if array.dtype in _NATIVE:
        return np.ascontiguousarray(array)
    return np.ascontiguousarray(array, otherwise or (np.float32 if array.dtype.itemsize <= 2 else np.float64))


def _compressed_rows(block: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if sparse.issparse(block):
        block = sparse.csr_matrix(block, copy=True)
        block.sum_duplicates()
        return _native(block.data), block.indices, block.indptr.astype(np.int64)
    block = _native(block)
    arrays = np.empty(block.size, block.dtype), np.empty(block.size, np.int32), np.zeros(len(block) + 1, np.int64)
    _compress(block, *arrays)
    return arrays


def _address_of(store: Any) -> tuple[str, str, str] | None:
    if hasattr(store, "file"):
        return "hdf5", str(Path(store.file.filename).resolve()), store.name
    root = getattr(getattr(store, "store", None), "root", None)
    return ("zarr", str(root.resolve()), store.path) if isinstance(root, Path) else None


def _reopen(kind: str, path: str, name: str) -> Any:
    if not Path(path).exists():
        raise InputError(f"A worker cannot find {path}. Put the data on a disk that every worker sees at that path.")
    if kind == "zarr":
        import zarr

        return zarr.open(path, path=name, mode="r")
    import h5py

    try:
        return h5py.File(path, "r")[name]
    except OSError:  # The caller has it open for writing, or the file system has no locks.
        return h5py.File(path, "r", locking=False)[name]


@kernel()
def _compress(block: np.ndarray, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> None:
    k = np.uint64(0)
    for row in range(block.shape[0]):
        for column in range(block.shape[1]):
            data[k] = block[row, column]
            indices[k] = column
            k += np.uint64(block[row, column] != 0)
        indptr[row + 1] = k

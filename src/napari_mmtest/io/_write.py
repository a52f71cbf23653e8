"""Saving an AnnData as one ordinary .h5ad file."""

import errno
import gc
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from napari_mmtest._core.data.matrix import Matrix, row_blocks
from napari_mmtest._core.files import replacing
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.io.common._anndata_internals import rebind
from napari_mmtest.io.common._errors import quiet_warnings
from napari_mmtest.io.common._matrices import layers_of
from napari_mmtest.io.common._plain import plain_frame, plain_key, plain_value

if TYPE_CHECKING:
    from anndata import AnnData

_BLOCK = 2_000_000
_PACKED = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
#: Larger matrices are written uncompressed, which is many times quicker to save and to stream.
_PACK_UP_TO = 20_000_000


def write_h5ad(adata: "AnnData", path: str | os.PathLike[str], progress: Progress | None = None) -> None:
    """Save `adata`, leaving it unchanged. An earlier file at `path` stays whole until the new one is complete.

    Names that HDF5 or anndata forbid are changed: a column "_index" becomes "original_index", and "/" in a key
    becomes the look-alike "∕". Columns of mixed types are saved as text.
    """
    import h5py

    with replacing(path, unlock=partial(_released, adata, Path(path).expanduser())) as temporary, quiet_warnings():
        # Through a Python file, a full disk is an ordinary OSError that HDF5 can recover from.
        try:
            with temporary.open("wb+") as stream, h5py.File(stream, "w") as file:
                _write(file, adata, progress or silent)
        except RuntimeError as error:
            number = re.search(r"errno = (\d+)", str(error))
            raise OSError(int(number[1]) if number else errno.EIO, "the disk refused the data") from error


def _matrices_by_key(adata: "AnnData") -> dict[str, Matrix]:
    matrices = {"X": adata.X} | {f"layers/{plain_key(name)}": layer for name, layer in layers_of(adata).items()}
    matrices["raw/X"] = None if adata.raw is None else adata.raw.X
    return {key: matrix for key, matrix in matrices.items() if matrix is not None}


@contextmanager
def _released(adata: "AnnData", path: Path) -> Iterator[None]:
    """Close `path` while it is replaced, if `adata` streams from it: Windows does not replace an open file.

    The matrices then read from the new file, or from the old one if it could not be replaced after all.
    """
    import h5py
    from anndata.io import sparse_dataset

    gc.collect()  # An earlier reading of the same file may only be waiting to be freed.
    streamed = []
    for key, matrix in _matrices_by_key(adata).items():
        stored = getattr(matrix, "group", matrix)
        if isinstance(stored, h5py.HLObject) and path.samefile(stored.file.filename):
            streamed.append((matrix, stored.name, key, stored.file))
    for *_, file in streamed:
        file.close()
    replaced = False
    try:
        yield
        replaced = True
    finally:
        file = h5py.File(path, "r") if streamed else {}
        for matrix, old_key, new_key, _ in streamed:
            stored = file[new_key if replaced else old_key]
            rebind(matrix, stored if isinstance(stored, h5py.Dataset) else sparse_dataset(stored))


def _write(file: Any, adata: "AnnData", progress: Progress) -> None:
    from anndata.io import write_elem

    file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
    elements = {"obs": plain_frame(adata.obs), "var": plain_frame(adata.var), "layers": {}}
    elements |= {key: plain_value(dict(getattr(adata, key))) for key in ("obsm", "varm", "obsp", "varp", "uns")}
    matrices = _matrices_by_key(adata)
    for key, element in elements.items():
        progress(0.0, "Saving")
        write_elem(file, key, element)
    if adata.raw is not None:
        raw = file.create_group("raw")
        raw.attrs.update({"encoding-type": "raw", "encoding-version": "0.1.0"})
        write_elem(raw, "var", plain_frame(adata.raw.var))
        write_elem(raw, "varm", plain_value(dict(adata.raw.varm)))
    for i, (key, matrix) in enumerate(matrices.items()):
        _write_matrix(file, key, matrix, subprogress(progress, i / len(matrices), (i + 1) / len(matrices)))
    progress(1.0, "Saving")


def _write_matrix(file: Any, key: str, matrix: Matrix, progress: Progress) -> None:
    if isinstance(matrix, np.ndarray) or hasattr(matrix, "chunks"):
        _copy(file, key, matrix, progress).attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        return
    group = file.create_group(key)
    kind = "csc" if getattr(matrix, "format", None) == "csc" else "csr"
    group.attrs.update({"encoding-type": f"{kind}_matrix", "encoding-version": "0.1.0", "shape": matrix.shape})
    if sparse.issparse(matrix):
        matrix = matrix.asformat(kind)
        arrays = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
    else:
        arrays = getattr(matrix, "group", {})
    if "indptr" in arrays:
        for name, start, stop in (("data", 0, 0.5), ("indices", 0.5, 0.99), ("indptr", 0.99, 1)):
            _copy(group, name, arrays[name], subprogress(progress, start, stop))
        return
    data, indices = (
        group.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**16,))
        for name, dtype in (("data", matrix.dtype), ("indices", np.int32))
    )
    indptr = [np.zeros(1, np.int64)]
    for start, block in row_blocks(matrix, _BLOCK):
        progress(start / matrix.shape[0], "Saving")
        done = len(data)
        for stored, values in ((data, block.data), (indices, block.indices)):
            stored.resize((done + block.nnz,))
            stored[done:] = values
        indptr.append(block.indptr[1:].astype(np.int64) + done)
    group["indptr"] = np.concatenate(indptr)


def _copy(group: Any, key: str, array: Any, progress: Progress) -> Any:
    n, width = array.shape[0], int(np.prod(array.shape[1:]))
    packing = _PACKED if 1000 < n * width <= _PACK_UP_TO else {}
    chunks = (min(n, max(1, 2**16 // width)), *array.shape[1:]) if packing else None
    stored = group.create_dataset(key, array.shape, array.dtype, chunks=chunks, **packing)
    step = max(1, _BLOCK // max(1, width))
    for start in range(0, n, step):
        progress(start / n, "Saving")
        stored[start : start + step] = array[start : start + step]
    return stored

"""AnnData in .h5ad and .zarr, with large matrices read in blocks or left on disk."""

import json
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from napari_mmtest._core.data.matrix import Matrix
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.memory import free_memory, size_in_words
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.io.common._errors import quiet_warnings
from napari_mmtest.io.common._limits import check_memory, check_shape
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._report import ReadReport

if TYPE_CHECKING:
    from anndata import AnnData

_BLOCK = 4_000_000
#: Matrices are left on disk when they would take more than this share of the free memory.
_MEMORY_SHARE = 0.35
_SMALL_BYTES = 50e6


def read_h5ad(path: Path, options: ReadOptions, report: ReadReport, progress: Progress) -> "AnnData":
    import anndata
    import h5py

    file = h5py.File(path, "r")
    on_disk = False
    try:
        if "obs" not in file or "var" not in file:
            raise InputError(f"{path.name} is not an AnnData file: it lists no spots and genes. Export it again.")
        on_disk = _stays_on_disk(file, path.name, options, report)
        if on_disk or "encoding-type" in file.attrs:
            return _read_group(file, path.name, on_disk, report, progress)
        with quiet_warnings():
            return anndata.read_h5ad(path)
    finally:
        if not on_disk:
            file.close()


def read_zarr(path: Path, options: ReadOptions, report: ReadReport, progress: Progress) -> "AnnData":
    return read_zarr_group(open_zarr(path), path.name, options, report, progress)


def read_zarr_group(group: Any, name: str, options: ReadOptions, report: ReadReport, progress: Progress) -> "AnnData":
    import anndata

    if "obs" not in group or "var" not in group:
        raise InputError(f"{name} holds no table of spots and genes. Open an AnnData or SpatialData store.")
    on_disk = _stays_on_disk(group, name, options, report)
    if on_disk or "encoding-type" in group.attrs:
        return _read_group(group, name, on_disk, report, progress)
    with quiet_warnings():
        return anndata.read_zarr(group)


def open_zarr(path: Path) -> Any:
    """Open a store, unless it holds pickled objects: reading those would run code."""
    import zarr

    for text in _array_descriptions(path):
        description = json.loads(text)
        codecs = [description.get(key) for key in ("filters", "compressor", "codecs")]
        if "pickle" in json.dumps(codecs).lower():
            raise InputError(
                f"{path.name} holds pickled Python objects, which could run code when read. "
                "Ask its author for an .h5ad file."
            )
    if path.is_dir():
        return zarr.open_group(path, mode="r", use_consolidated=False)
    with zipfile.ZipFile(path) as archive:
        roots = [name.rpartition("/")[0] for name in archive.namelist() if name.endswith((".zgroup", "zarr.json"))]
    store = zarr.storage.ZipStore(path, mode="r")
    return zarr.open_group(store, mode="r", path=min(roots, key=len, default=""), use_consolidated=False)


def _array_descriptions(path: Path) -> Iterator[bytes]:
    if not path.is_dir():
        with zipfile.ZipFile(path) as archive:
            yield from (archive.read(name) for name in archive.namelist() if name.endswith((".zarray", "zarr.json")))
        return
    texts = [(path / name).read_bytes() for name in (".zarray", "zarr.json") if (path / name).is_file()]
    yield from texts
    # Below an array there are only its chunks.
    if (path / ".zgroup").exists() or not texts or not all("shape" in json.loads(text) for text in texts):
        for child in path.iterdir():
            if child.is_dir():
                yield from _array_descriptions(child)


def _matrix_keys(group: Any) -> list[str]:
    layers = [f"layers/{name}" for name in group["layers"]] if "layers" in group else []
    return [key for key in ("X", *layers, "raw/X", "raw.X") if key in group and len(_shape(group[key])) == 2]


def _shape(element: Any) -> tuple[int, ...]:
    if hasattr(element, "dtype"):
        return element.shape or ()
    return tuple(map(int, element.attrs.get("shape", element.attrs.get("h5sparse_shape", ()))))


def _bytes(element: Any) -> int:
    if hasattr(element, "dtype"):
        return math.prod(element.shape or ()) * np.dtype(element.dtype).itemsize
    return sum(_bytes(element[key]) for key in element)


def _stays_on_disk(group: Any, name: str, options: ReadOptions, report: ReadReport) -> bool:
    keys = _matrix_keys(group)
    for key in keys:
        check_shape(name, *_shape(group[key]))
    size = sum(_bytes(group[key]) for key in keys)
    large = size > _SMALL_BYTES and size > _MEMORY_SHARE * free_memory()
    on_disk = large if options.on_disk is None else options.on_disk
    on_disk &= not hasattr(group["obs"], "dtype")  # Files from before anndata 0.7 can only be loaded whole.
    check_memory(name, _bytes(group) - size * on_disk)
    places = {False: "Load into memory", True: "Leave on disk (slower)"}
    report.settle("on_disk", on_disk, "Counts", places if on_disk or size > 500e6 else None)
    if on_disk:
        report.note(f"The counts ({size_in_words(size)}) stay on disk. Keep {name} where it is while you work.")
    return on_disk


def _read_group(group: Any, name: str, on_disk: bool, report: ReadReport, progress: Progress) -> "AnnData":
    from anndata import AnnData
    from anndata.io import read_elem

    def optional(parent: Any, key: str) -> dict[str, Any]:
        found = {}
        for item in parent.get(key, ()):
            progress(0.95, f"Reading {name}")
            try:
                found[item] = read_elem(parent[key][item])
            except Exception:  # An extra that only its own tool can read is no reason to refuse the counts.
                report.warn(f"{key}[{item!r}] in {name} could not be read and is left out.")
        return found

    keys = _matrix_keys(group)
    with quiet_warnings():
        matrices = {
            key: _read_matrix(
                group[key], name, on_disk, subprogress(progress, 0.9 * i / len(keys), 0.9 * (i + 1) / len(keys))
            )
            for i, key in enumerate(keys)
        }
        raw = None
        if "raw/X" in matrices:
            raw = {"X": matrices["raw/X"], "var": read_elem(group["raw/var"]), "varm": optional(group["raw"], "varm")}
        return AnnData(
            X=matrices.get("X"),
            obs=read_elem(group["obs"]),
            var=read_elem(group["var"]),
            layers={key.removeprefix("layers/"): value for key, value in matrices.items() if key.startswith("layers/")},
            raw=raw,
            **{key: optional(group, key) for key in ("obsm", "varm", "obsp", "varp", "uns")},
        )


def _read_matrix(element: Any, name: str, on_disk: bool, progress: Progress) -> Matrix:
    from anndata.io import sparse_dataset

    if hasattr(element, "dtype"):
        return element if on_disk else read_array(element, f"Reading {name}", progress)
    if on_disk:
        return sparse_dataset(element)
    kind = element.attrs.get("encoding-type", element.attrs.get("h5sparse_format"))
    data = read_array(element["data"], f"Reading {name}", subprogress(progress, 0, 0.5))
    indices = read_array(element["indices"], f"Reading {name}", subprogress(progress, 0.5, 1))
    build = sparse.csc_matrix if "csc" in str(kind) else sparse.csr_matrix
    return build((data, indices, element["indptr"][:]), shape=_shape(element))


def read_array(stored: Any, message: str, progress: Progress) -> np.ndarray:
    """Load an HDF5 or Zarr array a block at a time."""
    array = np.empty(stored.shape, np.dtype(stored.dtype).newbyteorder("="))
    step = max(1, _BLOCK // max(1, math.prod(stored.shape[1:])))
    if stored.chunks and stored.chunks[0] < 4 * step:
        step = math.ceil(step / stored.chunks[0]) * stored.chunks[0]
    for start in range(0, len(array), step):
        progress(start / len(array), message)
        array[start : start + step] = stored[start : start + step]
    return array

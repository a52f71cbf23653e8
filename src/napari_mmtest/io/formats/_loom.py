"""Loom files: a dense matrix of genes by cells, further layers, and attributes of the rows and the columns."""

import html
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.io.common._limits import check_memory, check_shape
from napari_mmtest.io.common._matrices import compact, make_anndata, stack_rows
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import text_index, texts
from napari_mmtest.io.common._report import ReadReport

_BLOCK = 8_000_000
#: As loompy, anndata and Seurat's converter name them.
_SPOT_NAMES = ("CellID", "obs_names", "cell_names", "cell_id", "barcode")
_GENE_NAMES = ("Gene", "var_names", "gene_names", "gene_name", "gene", "Accession")
#: By Loom's conventions, _X and _Y are an embedding and not positions in the tissue.
_RENAMED = {"Accession": keys.GENE_IDS, "_X": "embedding_1", "_Y": "embedding_2"}


def read(path: Path, options: ReadOptions, report: ReadReport, progress: Progress) -> AnnData:
    with h5py.File(path, "r") as file:
        main = file.get("matrix")
        if not isinstance(main, h5py.Dataset) or main.ndim != 2 or main.dtype.kind not in "biuf":
            raise InputError(f"{path.name} is not a Loom file: it has no matrix of genes by cells. Export it again.")
        n_genes, n_spots = main.shape
        check_shape(path.name, n_spots, n_genes)
        obs, obsm = _attributes(file, "col_attrs", n_spots, _SPOT_NAMES)
        var, _ = _attributes(file, "row_attrs", n_genes, _GENE_NAMES)
        layers = {key: layer for key, layer in file.get("layers", {}).items() if layer.shape == main.shape}
        matrices = [
            _transposed(stored, path.name, subprogress(progress, i / (len(layers) + 1), (i + 1) / (len(layers) + 1)))
            for i, stored in enumerate([main, *layers.values()])
        ]
    return make_anndata(matrices[0], obs, var, obsm=obsm, layers=dict(zip(layers, matrices[1:], strict=True)))


def _attributes(
    file: h5py.File, group: str, length: int, names: tuple[str, ...]
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Return the attributes of one value each, indexed by the first of `names`, and those of several numbers."""
    columns, arrays = {}, {}
    for key, stored in file.get(group, {}).items():
        if getattr(stored, "shape", ())[:1] != (length,):
            raise InputError(f"{group}/{key} in {Path(file.filename).name} does not fit the matrix. Export it again.")
        if stored.ndim == 2 and stored.dtype.kind in "iuf":
            arrays[key] = stored[:]
        elif stored.ndim == 1 and stored.dtype.kind in "biuf":
            columns[key] = stored[:]
        elif stored.ndim == 1 and stored.dtype.kind in "SO":
            values = texts(stored[:])
            # Fixed-width text is ASCII, with other letters as XML character references.
            columns[key] = texts(map(html.unescape, values)) if stored.dtype.kind == "S" else values
    key = next((key for key in names if key in columns), None)
    index = text_index(columns.pop(key) if key else range(length))
    renamed = {old: new for old, new in _RENAMED.items() if new not in columns}
    return pd.DataFrame(columns, index=index).rename(columns=renamed), arrays


def _transposed(stored: h5py.Dataset, name: str, progress: Progress) -> sparse.csr_matrix:
    n_genes, n_spots = stored.shape
    chunk = min(stored.chunks[1], 1024) if stored.chunks else 1
    step = max(1, _BLOCK // max(1, n_genes) // chunk) * chunk
    pieces, held = [], 0
    for start in range(0, n_spots, step):
        progress(start / n_spots, f"Reading {name}")
        block = stored[:, start : start + step]
        piece = sparse.csr_matrix(block.astype(np.promote_types(block.dtype, np.float32), copy=False).T)
        piece.data = compact(piece.data)
        pieces.append(piece)
        held += 8 * piece.nnz
        check_memory(name, held / min(n_spots, start + step) * n_spots - held)
    return stack_rows(pieces, n_genes)

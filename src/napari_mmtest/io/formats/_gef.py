"""Stereo-seq's GEF files, of square bins or of cells.

Both kinds keep one long list of counts, and a table that says which stretch of it belongs to each gene or cell.
Positions are in steps between the chip's spots, counted from an offset.
"""

from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.io.common._errors import expect_layout
from napari_mmtest.io.common._limits import check_memory, check_shape
from napari_mmtest.io.common._matrices import check_structure, make_anndata, stack_rows
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import text_index, texts
from napari_mmtest.io.common._report import ReadReport

_BLOCK = 4_000_000
_CELLS = 0
_USUAL_BIN = 50
_BINS = (1, 10, 20, 50, 100, 200)
_USUAL_PITCH_NM = 500


def read(path: Path, options: ReadOptions, report: ReadReport, progress: Progress) -> AnnData:
    with h5py.File(path, "r") as file, expect_layout(path):
        stored = sorted(int(key[3:]) for key in file.get("geneExp", ()) if key[3:].isdecimal())
        if "cellBin" not in file and not stored:
            raise InputError(f"{path.name} is not a GEF file of bins or cells. Open the .tissue.gef or .cellbin.gef.")
        size = _bin_size(path.name, stored, "cellBin" in file, options, report)
        if size == _CELLS:
            adata, attributes = _read_cells(file["cellBin"], path.name, progress), file.attrs
            offset = [_number(attributes, key, 0) for key in ("offsetX", "offsetY")]
        else:
            # Versions disagree on what the positions of stored bins mean, so the finest ones are added up.
            finest = next(each for each in stored if size % each == 0)
            group = file[f"geneExp/bin{finest}"]
            adata, attributes = _read_bins(group, finest, size, path.name, progress), group["expression"].attrs
            offset = [_number(attributes, key, 0) for key in ("minX", "minY")]
        adata.obsm[keys.SPATIAL] += offset
        pitch = _number(attributes, "resolution", 0) or _USUAL_PITCH_NM
        if texts(np.ravel(file.attrs.get("omics", "Transcriptomics")))[0].startswith("Prote"):
            report.warn(f"{path.name} counts proteins, not genes.")
    adata.uns[keys.UNIT] = "px"
    adata.uns[keys.IMAGES] = {"chip": {"scalefactors": {"microns_per_pixel": pitch / 1000}}}
    return adata


def _number(attributes: Any, key: str, default: int) -> int:
    return int(np.ravel(attributes.get(key, default))[0])


def _bin_size(name: str, stored: list[int], has_cells: bool, options: ReadOptions, report: ReadReport) -> int:
    def possible(size: int) -> bool:
        return has_cells if size == _CELLS else any(size % each == 0 for each in stored)

    size = options.bin_size
    if size is None:
        size = next(filter(possible, (_CELLS, _USUAL_BIN, *stored)))
    if not possible(size):
        holds = f"bins of {stored[0]} × {stored[0]}. Choose a multiple of that" if stored else "cells. Choose 0"
        raise InputError(f"{name} cannot be read with the bin size {size}: it holds {holds}, or open another file.")
    sizes = filter(possible, sorted({_CELLS, *_BINS, *stored, size}))
    report.settle("bin_size", size, "Bin size", {n: f"{n} × {n}" if n else "Segmented cells" for n in sizes})
    if size > 1:
        report.note(f"Counts are added up in bins of {size} × {size}, each placed at its centre.")
    return size


def _genes(table: np.ndarray) -> pd.DataFrame:
    """SAW 8 gives ids and symbols; earlier versions give one name."""
    fields = table.dtype.names or ()
    names = text_index(table["geneName" if "geneName" in fields else "gene"])
    return pd.DataFrame({keys.GENE_IDS: texts(table["geneID"])} if "geneID" in fields else {}, index=names)


def _stretches(stored: h5py.Dataset, length_field: str, total: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a table's rows in the order of their stretches, and where each stretch starts and the last one ends."""
    check_memory(name, 2 * stored.nbytes)
    table = stored[:]
    table = table[np.argsort(table["offset"], kind="stable")]
    starts = np.append(0, np.cumsum(table[length_field], dtype=np.int64))
    if starts[-1] != total or ((starts[:-1] != table["offset"]) & (table[length_field] > 0)).any():
        raise InputError(f"{name} is damaged: its counts do not fit its list of genes or cells. Export it again.")
    if not total:
        raise InputError(f"{name} holds no counts. Download, copy or export it again.")
    return table, starts


def _read_cells(group: h5py.Group, name: str, progress: Progress) -> AnnData:
    entries = group["cellExp"]
    check_shape(name, len(group["cell"]), len(group["gene"]))
    check_memory(name, 8 * len(entries))
    cells, starts = _stretches(group["cell"], "geneCount", len(entries), name)
    genes, counts = np.empty(len(entries), np.int32), np.empty(len(entries), np.int32)
    for start in range(0, len(entries), _BLOCK):
        progress(start / len(entries), f"Reading {name}")
        block = entries[start : start + _BLOCK]
        genes[start : start + _BLOCK], counts[start : start + _BLOCK] = block["geneID"], block["count"]
    matrix = sparse.csr_matrix((counts, genes, starts), shape=(len(cells), len(group["gene"])))
    check_structure(matrix)
    fields = cells.dtype.names or ()
    obs = pd.DataFrame(index=text_index(cells["id"] if "id" in fields else range(len(cells))))
    for field in ("area", "dnbCount"):
        if field in fields:
            obs[field] = cells[field]
    if "clusterID" in fields and np.ptp(cells["clusterID"]):
        obs["clusterID"] = pd.Categorical(cells["clusterID"])
    positions = np.column_stack([cells["x"], cells["y"]]).astype(float)
    return make_anndata(matrix, obs, _genes(group["gene"][:]), obsm={keys.SPATIAL: positions})


def _read_bins(group: h5py.Group, stored_size: int, size: int, name: str, progress: Progress) -> AnnData:
    entries = group["expression"]
    check_shape(name, 0, len(group["gene"]))
    genes, starts = _stretches(group["gene"], "count", len(entries), name)
    # A stored bin's position is its corner in recent versions, and its number along the axis in early ones.
    sample = entries[:_BLOCK] if stored_size > 1 else None
    step = 1 if sample is None or not ((sample["x"] % stored_size) | (sample["y"] % stored_size)).any() else stored_size
    cuts = np.unique([0, *np.searchsorted(starts, np.arange(0, len(entries), _BLOCK)), len(genes)])
    bins, pieces, held = pd.Index([], dtype=np.int64), [], 0
    for first, last in pairwise(cuts):
        progress(0.9 * starts[first] / len(entries), f"Reading {name}")
        check_memory(name, 60 * (starts[last] - starts[first]))
        block = entries[starts[first] : starts[last]]
        x, y = (block[axis].astype(np.int64) * step // size for axis in "xy")
        codes, met = pd.factorize((x << 32) + y)
        bins = bins.append(pd.Index(met[bins.get_indexer(met) < 0]))
        check_shape(name, len(bins), len(genes))
        parts = block["count"].astype(np.int32), bins.get_indexer(met)[codes], starts[first : last + 1] - starts[first]
        piece = sparse.csr_matrix(parts, shape=(last - first, len(bins)))
        piece.sum_duplicates()
        pieces.append(piece.copy())  # Without the room that the duplicates took.
        held += 8 * piece.nnz
        check_memory(name, held + 200 * len(bins))

    progress(0.9, "Adding up the counts")
    by_gene, order = stack_rows(pieces, len(bins)), bins.argsort()
    by_gene.indices = np.argsort(order).astype(by_gene.indices.dtype)[by_gene.indices]
    x, y = np.divmod(bins.to_numpy()[order] + (1 << 31), 1 << 32)
    corners = np.column_stack([x, y - (1 << 31)]) * size
    obs = pd.DataFrame(index=text_index(f"{x}_{y}" for x, y in corners.tolist()))
    return make_anndata(by_gene.T.tocsr(), obs, _genes(genes), obsm={keys.SPATIAL: corners + (size - 1) / 2})

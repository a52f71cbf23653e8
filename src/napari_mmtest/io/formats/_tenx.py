"""10x Genomics' count matrices, in HDF5 or Matrix Market files."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.io.common._errors import expect_layout, wrap_read_errors
from napari_mmtest.io.common._limits import check_memory, check_shape
from napari_mmtest.io.common._matrices import check_structure, compact, make_anndata
from napari_mmtest.io.common._names import GENE_ID, share_matching
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import text_index, texts
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.formats._anndata import read_array
from napari_mmtest.io.tables._schema import NUMBER
from napari_mmtest.io.tables._text import open_bytes, text_blocks

if TYPE_CHECKING:
    from anndata import AnnData


def read_h5(path: Path, progress: Progress) -> "AnnData":
    import h5py

    with h5py.File(path, "r") as file:
        groups = [
            group for group in file.values() if isinstance(group, h5py.Group) and {"barcodes", "indptr"} <= {*group}
        ]
        if len(groups) != 1:
            raise InputError(
                f"{path.name} is not a 10x count matrix. Open filtered_feature_bc_matrix.h5, or its folder."
            )
        group = groups[0]
        with expect_layout(path):
            genes, spots = map(int, group["shape"][:])
        check_shape(path.name, spots, genes)
        check_memory(path.name, group["data"].nbytes + group["indices"].nbytes + 8 * group["data"].size + 100 * spots)
        data = compact(read_array(group["data"], f"Reading {path.name}", subprogress(progress, 0, 0.5)))
        indices = read_array(group["indices"], f"Reading {path.name}", subprogress(progress, 0.5, 1))
        if indices.dtype.kind == "f":
            indices = indices.astype(np.int64)
        matrix = sparse.csr_matrix((data, indices, group["indptr"][:].astype(np.int64)), shape=(spots, genes))
        check_structure(matrix)
        matrix.sum_duplicates()
        paths = ("features/name", "features/id") if "features" in group else ("gene_names", "genes")
        stored = {keys.GENE_IDS: paths[1], keys.FEATURE_TYPES: "features/feature_type", "genome": "features/genome"}
        columns = {name: texts(group[key][:]) for name, key in stored.items() if key in group}
        var = pd.DataFrame(columns, index=text_index(group[paths[0]][:]))
        return make_anndata(matrix, pd.DataFrame(index=text_index(group["barcodes"][:])), var)


def read_mtx(
    path: Path, barcodes: Path, features: Path, options: ReadOptions, report: ReadReport, progress: Progress
) -> "AnnData":
    spots, genes = _name_list(barcodes, options, report), _name_list(features, options, report)
    with open_bytes(path) as (content, file):
        banner = line = content.readline(1000).lower()
        if b"matrixmarket" not in banner or b"coordinate" not in banner or b"general" not in banner:
            raise InputError(f"{path.name} is not a sparse Matrix Market file. Download or export it again.")
        while line and (b"%" in line or not line.strip()):
            line = content.readline(100_000)
        with expect_layout(path):
            height, width, stored = map(int, line.split())
        # Lists exported from R or pandas may have a header.
        fits = [(h, w) for h, w in ((height, width), (width, height)) if {len(genes) - h, len(spots) - w} <= {0, 1}]
        if not fits:
            raise InputError(
                f"{path.name} is {height:,} by {width:,}, but {features.name} lists {len(genes):,} genes and "
                f"{barcodes.name} {len(spots):,} spots. Use the three files of one run."
            )
        n_genes, n_spots = min(fits, key=lambda fit: (len(genes) != fit[0]) + (len(spots) != fit[1]))
        for names, n, source in ((genes, n_genes, features), (spots, n_spots, barcodes)):
            if len(names) > n and not re.fullmatch(
                r"(?i)|x|0|v1|id|name|(barcode|cell|spot|gene|feature)\D*", names[0][0]
            ):
                raise InputError(f"{source.name} lists one name more than {path.name} has. Use the files of one run.")
        check_memory(path.name, 28 * stored)
        rows, columns, data = _entries(
            content, stored, path, lambda: progress(file.tell() / path.stat().st_size, f"Reading {path.name}")
        )
    if (n_genes, n_spots) == (height, width):
        rows, columns = columns, rows
    matrix = sparse.csr_matrix((data, (rows, columns)), shape=(n_spots, n_genes))
    obs = pd.DataFrame(
        index=text_index(row[-1] if row[0].isdecimal() else row[0] for row in spots[len(spots) - n_spots :])
    )
    return make_anndata(matrix, obs, _features(genes[len(genes) - n_genes :]))


def _entries(content: Any, stored: int, path: Path, tick: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    pieces = [(np.empty(0, np.int32),) * 3]
    for chunk in (
        pd.read_csv(content, sep=r"\s+", names=range(3), dtype=np.float64, chunksize=500_000) if stored else ()
    ):
        tick()
        values = chunk.dropna().to_numpy()
        pieces.append((values[:, 0].astype(np.int32) - 1, values[:, 1].astype(np.int32) - 1, compact(values[:, 2])))
    rows, columns, data = map(np.concatenate, zip(*pieces, strict=True))
    if len(data) != stored:
        raise InputError(
            f"{path.name} is cut short or damaged: it holds {len(data):,} of its {stored:,} counts. "
            "Download or copy it again."
        )
    return rows, columns, data


def _name_list(path: Path, options: ReadOptions, report: ReadReport) -> list[list[str]]:
    with wrap_read_errors(path):
        text = "".join(block for block, _ in text_blocks(path, options.encoding, report, 1_000_000))
    lines = [line.replace('"', "") for line in text.split("\n") if line.strip(" \t,;")]
    delimiter = next((mark for mark in "\t;," if lines and mark in lines[-1]), "\t")
    return [[cell.strip() for cell in line.rstrip(delimiter).split(delimiter)] for line in lines]


def _features(rows: list[list[str]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    if table.shape[1] == 1:
        return pd.DataFrame(index=text_index(table[0]))
    ids, names = table[0], table[1].fillna(table[0])
    if share_matching(names.to_numpy(), GENE_ID) > share_matching(ids.to_numpy(), GENE_ID):
        ids, names = names, ids
    if (
        share_matching(names.to_numpy(), NUMBER) > 0.9 > share_matching(ids.to_numpy(), NUMBER)
    ):  # A statistic, as scanpy's var has.
        return pd.DataFrame(index=text_index(ids))
    if names.nunique() < len(names) / 3:
        names = ids
    var = pd.DataFrame({keys.GENE_IDS: texts(ids)}, index=text_index(names))
    if table.shape[1] > 2:
        var[keys.FEATURE_TYPES] = texts(table[2])
    return var

"""Short digests of what a result was made from, by which to tell later whether it still holds."""

import hashlib
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest._core.data.matrix import Matrix, row_blocks
from napari_mmtest._core.progress import silent
from napari_mmtest._core.threads import map_in_threads, spans, usable_cores


def digest(*parts: np.ndarray | str) -> str:
    """Hash arrays, by their bytes, and texts."""
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part.encode("utf-8", "replace") if isinstance(part, str) else np.ascontiguousarray(part).data)
        hashed.update(b"\n")
    return hashed.hexdigest()[:16]


def row_hashes(block: sparse.csr_matrix, rows: slice = slice(None)) -> np.ndarray:
    """Hash each row to 32 bits. Sums of integers wrap exactly, so order, stored zeros and type make no difference."""
    bits = np.ascontiguousarray(block.data, np.float32).view(np.uint32)
    weights = np.arange(1, block.shape[1] + 1, dtype=np.uint32) * np.uint32(0x9E3779B1)
    weights = (weights ^ (weights >> 15)) * np.uint32(0x85EBCA6B) | np.uint32(1)
    low, high, _ = rows.indices(block.shape[0])
    stored, part = slice(block.indptr[low], block.indptr[high]), sparse.csr_matrix((high - low, block.shape[1]))
    # Given to the constructor, the views would be copied.
    part.data, part.indices = bits[stored], block.indices[stored]
    part.indptr = block.indptr[low : high + 1] - block.indptr[low]
    return part @ weights


def counts_fingerprint(matrix: Matrix) -> str:
    """Identify a matrix's values in one pass, however they are stored."""
    if sparse.issparse(matrix) and matrix.format == "csr" and matrix.dtype == np.float32:
        parts = spans(matrix.shape[0], matrix.shape[0] // usable_cores() + 1) or [slice(0)]  # Nothing is copied.
        return digest(np.concatenate(list(map_in_threads(partial(row_hashes, matrix), parts, len(parts), silent, ""))))
    return digest(np.concatenate([row_hashes(block) for _, block in row_blocks(matrix)]))


def positions_fingerprint(coordinates: np.ndarray, slices: np.ndarray) -> str:
    """Identify the stored x, y and z, and which spots share a slice. The slices' names and order do not count."""
    return digest(np.asarray(coordinates, np.float64), pd.factorize(slices)[0].astype(np.int64))

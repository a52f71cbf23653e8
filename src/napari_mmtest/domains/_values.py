"""Expression values as the analyses need them, read a block at a time from any matrix."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from napari_mmtest._core.data.matrix import Matrix, row_blocks, stored_values
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest._core.threads import map_in_threads, spans

R = TypeVar("R")

BLOCK_VALUES = 2_000_000


class CsrRows(NamedTuple):
    """Consecutive rows in CSR form, in the one set of types that the kernels are compiled for."""

    starts: np.ndarray  #: int64
    columns: np.ndarray  #: int32
    values: np.ndarray  #: float32

    def rows(self, span: slice) -> "CsrRows":
        """Return some of the rows, without copying their values."""
        starts = self.starts[span.start : span.stop + 1]
        stored = slice(starts[0], starts[-1])
        return CsrRows(starts - starts[0], self.columns[stored], self.values[stored])

    def pieces(self) -> list["CsrRows"]:
        n = len(self.starts) - 1
        return [self.rows(span) for span in spans(n, BLOCK_VALUES * n // max(1, len(self.values)))]


@dataclass(frozen=True)
class SpotTotals:
    """What one pass over a matrix tells about its spots."""

    scale: np.ndarray  #: the factor that brings each spot to the mean depth; 1 for values that are not counts
    found: np.ndarray  #: each spot's non-zeros among the wanted genes


def over_blocks(work: Callable[[slice, CsrRows], R], matrix: Matrix, progress: Progress, message: str) -> Iterator[R]:
    """Yield `work(rows, block)` for all rows in order. The blocks are worked on by several threads."""

    def run(item: tuple[int, CsrRows]) -> R:
        first, raw = item
        # Borrowed arrays may be read-only or of other types; each variant would be compiled anew.
        types = (np.int64, np.int32, np.float32)
        block = CsrRows(*(np.require(array, kind, ["C", "W", "E"]) for array, kind in zip(raw, types, strict=True)))
        return work(slice(first, first + len(block.starts) - 1), _summed(block, matrix.shape[1]))

    return map_in_threads(run, _blocks(matrix), stored_values(matrix) // BLOCK_VALUES + 1, progress, message)


def _blocks(matrix: Matrix) -> Iterator[tuple[int, CsrRows]]:
    whole = sparse.issparse(matrix) and matrix.format == "csr"
    # Cutting rows out of a CSC matrix walks all of it, so it is cut into few parts.
    size = 4 * BLOCK_VALUES if getattr(matrix, "format", "") == "csc" else BLOCK_VALUES
    for first, part in [(0, matrix)] if whole else row_blocks(matrix, size):
        for piece in CsrRows(part.indptr, part.indices, part.data).pieces():
            yield first, piece
            first += len(piece.starts) - 1


def _summed(block: CsrRows, n_genes: int) -> CsrRows:
    """Sort each row and add up entries that are stored twice."""
    matrix = sparse.csr_matrix((len(block.starts) - 1, n_genes), dtype=np.float32)
    # Set directly, as the constructor copies views of a larger array.
    matrix.indptr, matrix.indices, matrix.data = block.starts.astype(np.int32), block.columns, block.values
    if matrix.has_canonical_format:
        return block
    matrix = matrix.copy()
    matrix.sum_duplicates()
    return CsrRows(matrix.indptr.astype(np.int64), matrix.indices, matrix.data)


def places(genes: np.ndarray, n_genes: int) -> np.ndarray:
    """Return for each column of the matrix its place in `genes`, or -1."""
    place = np.full(n_genes, -1, np.int32)
    place[genes] = np.arange(len(genes))
    return place


def spot_totals(
    matrix: Matrix, place: np.ndarray, counts: bool, progress: Progress, depth: np.ndarray | None = None
) -> SpotTotals:
    """Check that the values can be used, and scale the spots by `depth`, or else by their sum over all genes."""

    def add_up(rows: slice, block: CsrRows) -> tuple[np.ndarray, np.ndarray, float]:
        from napari_mmtest.domains._kernels import row_totals

        return row_totals(*block, place)

    parts = list(over_blocks(add_up, matrix, progress, "Measuring depth"))
    sums, found = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    if not np.isfinite(sums).all():
        raise InputError("Some expression values are missing or infinite. Replace them with 0, or remove those spots.")
    if not counts:
        return SpotTotals(np.ones(len(sums)), found)
    if min(part[2] for part in parts) < 0:
        raise InputError(
            "Some expression values are negative, so they are not counts. Choose the matrix that holds the counts, "
            "or run the test with the Gaussian family."
        )
    depth = sums if depth is None else np.asarray(depth, np.float64)
    return SpotTotals(depth.mean() / np.where(depth > 0, depth, np.inf), found)


def logged(
    block: CsrRows, rows: np.ndarray, scale: np.ndarray, place: np.ndarray, counts: bool, out: CsrRows
) -> CsrRows:
    """Fill `out` with the wanted genes of some rows of a block, scaled and, for counts, as log1p."""
    from napari_mmtest.domains._kernels import gather

    gather(*block, rows, scale, place, out.columns, out.values)
    if counts:
        np.log1p(out.values, out=out.values)
    return out


def empty_block(found: np.ndarray) -> CsrRows:
    """Allocate rows with these numbers of values."""
    starts = np.concatenate([[0], np.cumsum(found)]).astype(np.int64)
    return CsrRows(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32))


def load_rows(
    matrix: Matrix, rows: np.ndarray, place: np.ndarray, totals: SpotTotals, counts: bool, progress: Progress
) -> CsrRows:
    """Return the wanted genes of the rows with these rising indices, as `logged` gives them."""
    out = empty_block(totals.found[rows])

    def fill(span: slice, block: CsrRows) -> None:
        low, high = np.searchsorted(rows, [span.start, span.stop])
        logged(block, rows[low:high] - span.start, totals.scale[span], place, counts, out.rows(slice(low, high)))

    list(over_blocks(fill, matrix, progress, "Reading the selected genes"))
    return out

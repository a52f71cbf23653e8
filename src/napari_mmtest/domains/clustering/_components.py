"""Principal components of the selected genes, computed without making the matrix dense."""

from functools import partial

import numpy as np
from scipy import sparse

from napari_mmtest._core.data.matrix import Matrix
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import map_in_threads, on_one_core, run_in_thread, spans
from napari_mmtest.domains._values import (
    BLOCK_VALUES,
    CsrRows,
    empty_block,
    load_rows,
    logged,
    over_blocks,
    places,
    spot_totals,
)

N_COMPONENTS = 30
Z_CLIP = 10.0
#: The axes are learnt on at most this many spots, holding at most this many non-zeros (8 bytes each).
MOST_SPOTS = 100_000
MOST_VALUES = 64_000_000

_EXACT_UP_TO = 1_000
_WIDTH = 32
_PASSES = 12
_MESSAGE = "Finding principal components"


def principal_components(
    matrix: Matrix, genes: np.ndarray, counts: bool, seed: int, progress: Progress, depth: np.ndarray | None = None
) -> np.ndarray:
    """Return (spots, up to 30) float32 scores of the genes' depth-scaled, logged and clipped z-scores."""
    n = matrix.shape[0]
    rng = np.random.default_rng(seed)
    place = places(np.sort(genes), matrix.shape[1])
    totals = spot_totals(matrix, place, counts, subprogress(progress, 0, 0.08), depth)
    rows = even_sample(n, min(MOST_SPOTS, int(MOST_VALUES / max(1.0, totals.found.mean()))), seed)
    pieces = load_rows(matrix, rows, place, totals, counts, subprogress(progress, 0.08, 0.2)).pieces()

    from napari_mmtest.domains import _kernels

    def averages(start: float) -> np.ndarray:
        report = subprogress(progress, start, start + 0.03)
        sums = map_in_threads(
            lambda p: _kernels.moments(p.columns, p.values, len(genes)), pieces, len(pieces), report, _MESSAGE
        )
        return np.ascontiguousarray(sum(sums, np.zeros((len(genes), 2))).T) / len(rows)

    mean, square = averages(0.2)
    variance = square - mean**2
    varies = variance > 1e-12 * square
    if not varies.any():
        raise InputError("The selected genes are the same in all of these spots, so they cannot tell them apart.")
    inverse_sd = np.where(varies, variance, np.inf) ** -0.5

    def standardise(piece: CsrRows) -> None:
        _kernels.standardise(piece.columns, piece.values, mean, inverse_sd, Z_CLIP)

    list(map_in_threads(standardise, pieces, len(pieces), subprogress(progress, 0.23, 0.27), _MESSAGE))
    centre = averages(0.27)[0]
    wanted = min(N_COMPONENTS, int(varies.sum()), len(rows) - 1)
    if len(genes) <= _EXACT_UP_TO:
        axes = _exact_axes(pieces, centre, subprogress(progress, 0.3, 0.85))
    else:
        axes = _krylov_axes(pieces, centre, rng, subprogress(progress, 0.3, 0.85))
    # The loops are fastest at their full width.
    basis = np.zeros((len(genes), _WIDTH), np.float32)
    basis[:, :wanted] = axes[:, :wanted] * np.sign(axes[np.abs(axes[:, :wanted]).argmax(axis=0), np.arange(wanted)])
    offset = np.einsum("g,gk->k", centre, basis).astype(np.float32)

    def project(piece: CsrRows) -> np.ndarray:
        return _kernels.multiply(*piece, basis, offset, basis[:0])[:, :wanted]

    def read_and_project(span: slice, block: CsrRows) -> np.ndarray:
        every = np.arange(span.stop - span.start)
        piece = logged(block, every, totals.scale[span], place, counts, empty_block(totals.found[span]))
        standardise(piece)
        return project(piece)

    if len(rows) == n:
        return np.concatenate(
            list(map_in_threads(project, pieces, len(pieces), subprogress(progress, 0.85, 1), _MESSAGE))
        )
    pieces.clear()
    return np.concatenate(list(over_blocks(read_and_project, matrix, subprogress(progress, 0.85, 1), _MESSAGE)))


def even_sample(n: int, most: int, seed: int) -> np.ndarray:
    """Return all of 0..n, or `most` of them drawn at random, in rising order."""
    return np.arange(n) if n <= most else np.sort(np.random.default_rng(seed).choice(n, most, replace=False))


def _exact_axes(pieces: list[CsrRows], centre: np.ndarray, progress: Progress) -> np.ndarray:
    """Return the eigenvectors of the covariance matrix, largest first."""
    parts = [piece.rows(span) for piece in pieces for span in spans(len(piece.starts) - 1, BLOCK_VALUES // len(centre))]

    def products(piece: CsrRows) -> np.ndarray:
        dense = sparse.csr_matrix(piece[::-1], (len(piece.starts) - 1, len(centre))).toarray()
        dense -= centre.astype(np.float32)
        return on_one_core(np.matmul, dense.T, dense)

    shares = map_in_threads(products, parts, len(parts), subprogress(progress, 0, 0.8), _MESSAGE)
    covariance = sum(shares, np.zeros((len(centre),) * 2))
    return run_in_thread(partial(on_one_core, np.linalg.eigh, covariance), subprogress(progress, 0.8, 1), _MESSAGE)[1][
        :, ::-1
    ]


def _krylov_axes(pieces: list[CsrRows], centre: np.ndarray, rng: np.random.Generator, progress: Progress) -> np.ndarray:
    """Approximate the leading eigenvectors from a few passes over the values (block Krylov iteration)."""
    from napari_mmtest.domains._kernels import multiply

    def covariance_times(vectors: np.ndarray, report: Progress) -> np.ndarray:
        basis, offset = (
            np.ascontiguousarray(vectors, np.float32),
            np.einsum("g,gk->k", centre, vectors).astype(np.float32),
        )

        def share(piece: CsrRows) -> np.ndarray:
            back = np.zeros_like(basis)
            multiply(*piece, basis, offset, back)
            return back

        # The scores sum to zero over the spots, so the transposed factor needs no centring.
        return sum(map_in_threads(share, pieces, len(pieces), report, _MESSAGE), np.zeros(basis.shape))

    space = images = np.empty((len(centre), 0))
    vectors = rng.standard_normal((len(centre), _WIDTH))
    for step in range(_PASSES):
        report = subprogress(progress, step / _PASSES, (step + 1) / _PASSES)
        vectors = run_in_thread(partial(on_one_core, _orthonormal, vectors, space), subprogress(report, 0, 0), _MESSAGE)
        space = np.hstack([space, vectors])
        vectors = covariance_times(vectors, report)
        images = np.hstack([images, vectors])

    def leading() -> np.ndarray:
        return space @ np.linalg.eigh(images.T @ space)[1][:, -_WIDTH:]

    return run_in_thread(partial(on_one_core, leading), subprogress(progress, 1, 1), _MESSAGE)[:, ::-1]


def _orthonormal(vectors: np.ndarray, space: np.ndarray) -> np.ndarray:
    """Return orthonormal vectors that extend `space`. Doing it twice removes what rounding leaves behind."""
    for _ in range(2):
        vectors = np.linalg.qr(vectors - space @ (space.T @ vectors))[0]
    return vectors

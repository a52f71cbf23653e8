"""Two views of every spot, its own expression and that of its surroundings, smoothed as far as the data asks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize, sparse

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import on_one_core, run_in_thread
from napari_mmtest.domains._spatial import spatial_neighbours
from napari_mmtest.domains.clustering._components import even_sample

#: A spot's first ring of neighbours. The second ring holds twice as many.
NEIGHBOURS = 6
#: A direction is spatial if neighbours agree in it at least this share as well as in the best one.
WEAKEST_DIRECTION = 1 / 6
#: The smoothed view mixes the values after so many rounds of averaging with the first ring.
ROUNDS = (0, 1, 2, 4, 8, 16)
#: Tissue has structure if neighbours agree this many times as well as they do with the spots shuffled.
ABOVE_SHUFFLED = 1.5
#: The radius of the half sphere on which the smoothed view lies, in units of the spots' spread.
SPHERE_RADIUS = 0.5

_SPOTS_PER_DIMENSION = 8
_MOST_MEASURED = 50_000
_MESSAGE = "Smoothing over neighbours"


@dataclass(frozen=True, eq=False)
class SpotViews:
    """What the mixture knows about each spot."""

    own: np.ndarray  #: (spots, up to 30) float32: the principal components, each scaled to variance 1
    smoothed: np.ndarray  #: (spots, a few) float32: the spatial directions, without their noise
    graph: sparse.csr_matrix  #: averages over each spot's first ring
    trust: float  #: 0 to 1: the share of a spot's difference from its neighbours that is not noise
    structured: bool  #: whether neighbours agree more than chance explains

    def take(self, rows: np.ndarray) -> "SpotViews":
        """Keep these spots, and the links among them."""
        if len(rows) == len(self.own):
            return self
        graph = _averaging(self.graph[rows][:, rows])
        return SpotViews(self.own[rows], self.smoothed[rows], graph, self.trust, self.structured)


def spot_views(
    scores: np.ndarray, positions: np.ndarray, apart: np.ndarray | None, seed: int, progress: Progress
) -> SpotViews:
    """Measure how far neighbours agree in the components `scores`, and smooth them accordingly."""
    n = len(scores)
    around = spatial_neighbours(positions, 3 * NEIGHBOURS, apart=apart, progress=subprogress(progress, 0, 0.3))
    report = subprogress(progress, 0.3, 0.35)
    graph = run_in_thread(lambda: _mutual_graph(around[:, :NEIGHBOURS]), report, _MESSAGE)
    own, spread = run_in_thread(lambda: on_one_core(_whitened, scores), report, _MESSAGE)
    rows = even_sample(n, _MOST_MEASURED, seed)
    field = run_in_thread(lambda: on_one_core(_SpatialField.of, own, positions, around[rows], rows), report, _MESSAGE)
    values = own @ field.axes
    smoothed = _denoised(values, field.noise, graph, rows, subprogress(progress, 0.35, 1))

    # Where spots can be trusted, directions count by their variance in the genes, as in clustering by expression.
    # Where they cannot, that variance is mostly noise or cell type, and all spatial directions count alike.
    turn, lengths, _ = np.linalg.svd(field.axes.T * spread, full_matrices=False)
    smoothed = smoothed @ (turn * lengths**field.trust).astype(np.float32)
    return SpotViews(own, _compressed(smoothed), graph, field.trust, field.structured)


@dataclass(frozen=True, eq=False)
class _SpatialField:
    """The directions in which neighbours agree, and how much of each is noise of the single spot."""

    axes: np.ndarray  #: (components, directions), orthonormal
    noise: np.ndarray  #: each direction's share of variance that no neighbour, however near, would have in common
    trust: float
    structured: bool

    @classmethod
    def of(cls, own: np.ndarray, positions: np.ndarray, around: np.ndarray, rows: np.ndarray) -> "_SpatialField":
        rings = around[:, :NEIGHBOURS], around[:, NEIGHBOURS:]
        first, second = (_agreement(own, rows, ring) for ring in rings)
        correlations, axes = np.linalg.eigh(first)
        shuffled = _agreement(own[np.random.default_rng(0).permutation(len(own))], rows, rings[0])
        structured = correlations[-1] > ABOVE_SHUFFLED * np.abs(np.linalg.eigvalsh(shuffled)).max()
        axes = axes[:, correlations >= min(correlations[-1], WEAKEST_DIRECTION * correlations[-1])]

        # Among patches with borders, correlation falls linearly with distance. So the line through the two rings
        # meets distance 0 at the share that is not noise.
        near, far = (np.einsum("cd,ce,ed->d", axes, ring, axes).clip(0, 0.999) for ring in (first, second))
        inner, outer = (
            np.median(np.linalg.norm(positions[ring[::5]] - positions[rows[::5], None], axis=2).mean(axis=1))
            for ring in rings
        )
        reach = min(inner / (outer - inner), 4.0) if outer > inner else 0.0
        noise = np.clip(1 - near - (near - far) * reach, 0, 1 - near)
        trust = 1 - np.average(noise / (1 - near), weights=near**2 + 1e-12)
        return cls(axes.astype(np.float32), noise, float(trust), bool(structured))


def _agreement(own: np.ndarray, rows: np.ndarray, ring: np.ndarray) -> np.ndarray:
    """Return the covariance of the spots `rows` with their neighbours `ring`. A spot is not its own neighbour."""
    real = ring != rows[:, None]
    links = sparse.csr_matrix(
        (real.ravel().astype(np.float32), ring.ravel(), np.arange(len(ring) + 1) * ring.shape[1]), (len(ring), len(own))
    )
    products = (own[rows].T @ (links @ own)).astype(np.float64) / max(1, real.sum())
    return (products + products.T) / 2


def _whitened(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return uncorrelated components of variance 1, as many as the spots can support, and their standard deviations."""
    scores = scores - scores.mean(axis=0, dtype=np.float64).astype(np.float32)
    variances, axes = np.linalg.eigh((scores.T @ scores).astype(np.float64) / len(scores))
    variances = np.maximum(variances, 1e-12)
    kept = np.flatnonzero(variances >= 1e-5 * variances[-1])[::-1][: max(1, len(scores) // _SPOTS_PER_DIMENSION)]
    spread = np.sqrt(variances[kept])
    return scores @ (axes[:, kept] / spread).astype(np.float32), spread


def _mutual_graph(ring: np.ndarray) -> sparse.csr_matrix:
    n, k = ring.shape
    links = sparse.csr_matrix((np.ones(n * k, np.float32), ring.ravel(), np.arange(n + 1) * k), (n, n))
    return _averaging(links + links.T)


def _averaging(links: sparse.csr_matrix) -> sparse.csr_matrix:
    """Scale each row to sum 1. An empty row stays empty."""
    sums = np.asarray(links.sum(axis=1), np.float32).ravel()
    links.data /= np.repeat(sums, np.diff(links.indptr))
    return links


def _denoised(
    values: np.ndarray, noise: np.ndarray, graph: sparse.csr_matrix, rows: np.ndarray, progress: Progress
) -> np.ndarray:
    """Mix each column with its ever smoother copies, in the proportions of least error by Stein's unbiased estimate."""
    n, width = values.shape
    # Random signs are smoothed along: what comes back of them is the weight that a spot has in its own average.
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (n, max(1, 20_000 // n)))
    both = np.hstack([values, signs])
    copies = np.stack([copy[rows] for copy in _ever_smoother(both, graph, subprogress(progress, 0, 0.5))])
    own_weights = (copies[:, :, width:] * signs[rows]).mean(axis=(1, 2))
    shares = np.empty((len(ROUNDS), width), np.float32)
    for column in range(width):
        basis = copies[:, :, column].astype(np.float64)
        products = np.einsum("as,bs->ab", basis, basis) / len(rows)
        root = np.linalg.cholesky(products + 1e-7 * np.eye(len(ROUNDS)))
        with_signal = products[0] - noise[column] * own_weights
        shares[:, column] = optimize.nnls(root.T, np.linalg.solve(root, with_signal))[0]
    # A direction that is all noise is smoothed to the full, so that even such tissue can be cut when the user asks.
    shares[-1, ~shares.any(axis=0)] = 1e-3
    smoother = copies[:, :, :width] if len(rows) == n else _ever_smoother(values, graph, subprogress(progress, 0.5, 1))
    mixed = np.zeros_like(values)
    for share, copy in zip(shares, smoother, strict=True):
        mixed += share * copy
    return mixed


def _ever_smoother(values: np.ndarray, graph: sparse.csr_matrix, progress: Progress) -> Iterator[np.ndarray]:
    """Yield the values after each of `ROUNDS` rounds of averaging every spot with its first ring."""
    step = (sparse.identity(len(values), np.float32, "csr") + NEIGHBOURS * graph) / np.float32(NEIGHBOURS + 1)
    step = step.astype(np.float32)
    for done in range(ROUNDS[-1] + 1):
        if done:
            report = subprogress(progress, (done - 1) / ROUNDS[-1], done / ROUNDS[-1])
            values = run_in_thread(partial(step.dot, values), report, _MESSAGE)
        if done in ROUNDS:
            yield values


def _compressed(points: np.ndarray) -> np.ndarray:
    """Project the points on a half sphere, so that a few extreme spots take no domains."""
    points = points - points.mean(axis=0, dtype=np.float64).astype(np.float32)
    squares = np.einsum("sd,sd->s", points, points)
    radius = np.float32(SPHERE_RADIUS * np.sqrt(squares.mean()) or 1)
    points = np.column_stack([points, np.full(len(points), radius)]) / np.sqrt(squares + radius**2)[:, None]
    return points - points.mean(axis=0, dtype=np.float64).astype(np.float32)

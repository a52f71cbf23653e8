"""The `smoothing` option of Louvain, Leiden and k-means."""

from collections.abc import Callable

import numpy as np

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import map_in_threads, spans
from napari_mmtest.domains._spatial import spatial_neighbours
from napari_mmtest.domains.clustering._components import even_sample

SPATIAL_NEIGHBOURS = 18

#: One step measures the noise, one is the plain mix, and three favour like neighbours.
_STEPS = 5
_SMOOTHING = "Smoothing over neighbours"


def smoothed(
    scores: np.ndarray, positions: np.ndarray, apart: np.ndarray | None, amount: float, progress: Progress
) -> np.ndarray:
    """Mix each spot with its nearest spots in space. Spots that differ in `apart` are never mixed.

    Directions in which neighbours disagree are noise as far as domains go, so they are first scaled down. After one
    plain mix, further rounds favour the neighbours that resemble the spot, which keeps borders and thin bands.
    """
    # In a very small tissue, 18 neighbours would be most of it.
    k = int(np.clip(len(positions) // 10, 1, SPATIAL_NEIGHBOURS))
    around = spatial_neighbours(positions, k, apart=apart, progress=subprogress(progress, 0, 0.3))
    parts = spans(len(scores), 5_000)

    def over_spots(work: Callable[[slice], np.ndarray], step: int) -> list[np.ndarray]:
        report = subprogress(subprogress(progress, 0.3, 1), step / _STEPS, (step + 1) / _STEPS)
        return list(map_in_threads(work, parts, len(parts), report, _SMOOTHING))

    def disagreement(span: slice) -> np.ndarray:
        residuals = (scores[span] - scores[around[span]].mean(axis=1)).astype(np.float64)
        return residuals.T @ residuals

    noise, axes = np.linalg.eigh(np.sum(over_spots(disagreement, 0), axis=0))
    noise = np.maximum(noise / noise.max(), 1e-3) if noise.max() > 0 else np.ones_like(noise)
    own = mixed = scores @ (axes * noise ** (-amount / 2)).astype(np.float32)
    sample = even_sample(len(scores), 5_000, 0)

    def unlikeness(rows: slice | np.ndarray) -> np.ndarray:
        differences = mixed[around[rows]] - mixed[rows, None]
        return np.einsum("skc,skc->sk", differences, differences)

    def mix(span: slice) -> np.ndarray:
        distances = unlikeness(span)
        weights = np.exp((distances.min(axis=1, keepdims=True) - distances) / usual)
        mean = np.einsum("sk,skc->sc", weights / weights.sum(axis=1, keepdims=True), mixed[around[span]])
        return (1 - amount) * own[span] + amount * mean

    usual = np.inf
    for step in range(1, _STEPS):
        mixed = np.concatenate(over_spots(mix, step))
        usual = float(np.median(unlikeness(sample))) or np.inf
    return mixed


def reordered(scores: np.ndarray) -> np.ndarray:
    """Turn the axes so that they are again in order of falling variance. Distances stay as they are."""
    scores = scores - scores.mean(axis=0, dtype=np.float64).astype(np.float32)
    axes = np.linalg.eigh((scores.T @ scores).astype(np.float64))[1][:, ::-1]
    return scores @ axes.astype(np.float32)

"""Optional steps between the principal components and clustering: slice shifts out, spatial neighbours in."""

import numpy as np
from scipy.spatial import cKDTree

from napari_mmtest._progress import Progress, part
from napari_mmtest.domains._components import even_sample
from napari_mmtest.domains._neighbours import group_means, nearest
from napari_mmtest.domains._threads import aside, each, spans

SPATIAL_NEIGHBOURS = 18

_SHIFT_SPOTS = 50_000
_SHIFT_GROUPS = 30
_SHIFT_ROUNDS = 20


def without_slice_shifts(scores: np.ndarray, slices: np.ndarray, seed: int, progress: Progress) -> np.ndarray:
    """Subtract from each slice the shift that its spots share, compared with like spots of other slices.

    Slices through an organ hold different regions, so a slice's mean is part artefact and part anatomy. Starting from
    the means, the model ``spot = centre of its group + shift of its slice`` is fitted, which gives the anatomy back.
    """
    message = "Removing shifts between slices"
    slices = np.unique(slices, return_inverse=True)[1]
    shifts = group_means(scores, slices)[0].astype(np.float64)
    rows = np.union1d(even_sample(len(scores), _SHIFT_SPOTS, seed), np.unique(slices, return_index=True)[1])
    points, of_slice = scores[rows], slices[rows]
    slice_means, slice_sizes = group_means(points, of_slice)
    first = even_sample(len(rows), int(np.clip(len(rows) // 50, 1, _SHIFT_GROUPS)), seed)
    centres = points[first] - shifts[of_slice[first]]
    for step in range(_SHIFT_ROUNDS):
        report = part(progress, step / _SHIFT_ROUNDS, (step + 1) / _SHIFT_ROUNDS)
        groups = np.unique(nearest(points - shifts[of_slice], centres, 1, report, message), return_inverse=True)[
            1
        ].ravel()
        means, sizes = group_means(points, groups)
        table = np.zeros((len(sizes), len(shifts)))
        np.add.at(table, (groups, of_slice), 1)
        for _ in range(5):
            centres = means - table @ shifts / sizes[:, None]
            shifts = slice_means - table.T @ centres / slice_sizes[:, None]
    return scores - shifts.astype(np.float32)[slices]


def smoothed(
    scores: np.ndarray, positions: np.ndarray, apart: np.ndarray | None, amount: float, progress: Progress
) -> np.ndarray:
    """Mix each spot with the mean of its nearest spots in space. Spots that differ in `apart` are never mixed."""
    message = "Smoothing over neighbours"
    if apart is not None:
        # Moving the samples far from each other lets one search serve them all.
        positions = positions.copy()
        positions[:, 2] = apart * (4 * np.ptp(positions[:, :2], axis=0).sum() + 1)
    tree = aside(lambda: cKDTree(positions, balanced_tree=False), part(progress, 0, 0.1), message)
    k = min(SPATIAL_NEIGHBOURS + 1, len(scores))
    out = np.empty_like(scores)

    def mix(span: slice) -> None:
        own = np.arange(span.start, span.stop)[:, None]
        around = tree.query(positions[span], k)[1]
        weights = (around != own).astype(np.float32)
        if apart is not None:
            weights *= apart[around] == apart[own]
        # A spot with no neighbour keeps its own scores.
        weights[around == own] = 1e-6
        mean = np.einsum("sk,skc->sc", weights / weights.sum(axis=1, keepdims=True), scores[around])
        out[span] = (1 - amount) * scores[span] + amount * mean

    parts = spans(len(scores), 10_000)
    list(each(mix, parts, len(parts), part(progress, 0.1, 1), message))
    return out


def reordered(scores: np.ndarray) -> np.ndarray:
    """Turn the axes so that they are again in order of falling variance. Distances stay as they are."""
    scores = scores - scores.mean(axis=0, dtype=np.float64).astype(np.float32)
    axes = np.linalg.eigh((scores.T @ scores).astype(np.float64))[1][:, ::-1]
    return scores @ axes.astype(np.float32)

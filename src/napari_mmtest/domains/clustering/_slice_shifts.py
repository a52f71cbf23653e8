"""Remove from the components what all spots of a slice share for technical reasons."""

from dataclasses import dataclass

import numpy as np

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.domains.clustering._components import even_sample
from napari_mmtest.domains.clustering._neighbours import group_means, nearest

SHIFT_GROUPS = 30
#: A shift is believed if what it matches with other slices varies at least this share as much as a usual slice.
LEAST_MATCHED = 0.15

_MOST_SPOTS = 50_000
_ROUNDS = 20
#: A group is matched in full if it is at most this many times as common in a slice as in the others.
_COMMONER = 3


@dataclass(frozen=True, eq=False)
class _ShiftFit:
    """The model ``spot = centre of its group + shift of its slice``."""

    shifts: np.ndarray  #: (slices, components)
    centres: np.ndarray  #: (groups, components)
    table: np.ndarray  #: (groups, slices): the spots of each
    noise: float  #: the variance that is left, in one component


def without_slice_shifts(
    scores: np.ndarray, slices: np.ndarray, seed: int, progress: Progress, *, cautious: bool = False
) -> np.ndarray:
    """Subtract from each slice the shift that its spots share, compared with like spots of other slices.

    Slices through an organ hold different regions, so a slice's mean is part artefact and part anatomy. Starting from
    the means, groups of like spots and the slices' shifts are fitted together, which gives the anatomy back.

    Any one region can be shifted onto any other, though. With `cautious`, a slice whose shift matches no more than
    one region with the other slices is fitted again from no shift, so that a region of its own survives.
    """
    slices = np.unique(slices, return_inverse=True)[1]
    means = group_means(scores, slices)[0].astype(np.float64)
    rows = np.union1d(even_sample(len(scores), _MOST_SPOTS, seed), np.unique(slices, return_index=True)[1])
    points, of_slice = scores[rows], slices[rows]
    first = even_sample(len(rows), int(np.clip(len(rows) // 50, 1, SHIFT_GROUPS)), seed)
    fit = _fit(points, of_slice, means, points[first] - means[of_slice[first]], subprogress(progress, 0, 0.5))
    if cautious and not (believed := _believed(fit)).all():
        usual = np.median(fit.shifts[believed], axis=0) if believed.any() else 0
        start = np.where(believed[:, None], fit.shifts, usual)
        centres = np.vstack([fit.centres, (means - start)[~believed]])
        fit = _fit(points, of_slice, start, centres, subprogress(progress, 0.5, 1))
    return scores - fit.shifts.astype(np.float32)[slices]


def _fit(
    points: np.ndarray, slices: np.ndarray, shifts: np.ndarray, centres: np.ndarray, progress: Progress
) -> _ShiftFit:
    slice_means, slice_sizes = group_means(points, slices)
    for step in range(_ROUNDS):
        report = subprogress(progress, step / _ROUNDS, (step + 1) / _ROUNDS)
        closest = nearest(points - shifts[slices], centres, 1, report, "Removing shifts between slices")
        groups = np.unique(closest[:, 0], return_inverse=True)[1]
        means, sizes = group_means(points, groups)
        table = np.zeros((len(sizes), len(shifts)))
        np.add.at(table, (groups, slices), 1)
        for _ in range(5):
            centres = means - table @ shifts / sizes[:, None]
            shifts = slice_means - table.T @ centres / slice_sizes[:, None]
    return _ShiftFit(shifts, centres, table, float(np.mean((points - centres[groups] - shifts[slices]) ** 2)))


def _believed(fit: _ShiftFit) -> np.ndarray:
    """Tell for each slice whether the groups that it shares with other slices differ enough to fix its shift.

    A shift of the size that is usual among such slices is believed too.
    """

    def variance(shares: np.ndarray) -> np.ndarray:
        sums = shares.T @ fit.centres
        return shares.T @ (fit.centres**2).sum(axis=1) - (sums**2).sum(axis=1) / np.maximum(shares.sum(axis=0), 1e-12)

    sizes, others = fit.table.sum(axis=0), fit.table.sum(axis=1, keepdims=True) - fit.table
    shares = fit.table / sizes
    matched = np.minimum(shares, _COMMONER * others / others.sum(axis=0))
    by_chance = 2 * np.log(len(fit.centres)) * fit.noise  # what cutting one region into so many groups can give
    usual = np.average(variance(shares), weights=sizes) - by_chance
    believed = (variance(matched) - by_chance >= LEAST_MATCHED * usual) | (usual <= by_chance / 2)
    if believed.any():
        lengths = np.linalg.norm(fit.shifts - np.median(fit.shifts[believed], axis=0), axis=1)
        believed |= lengths <= 2 * np.median(lengths[believed])
    return believed

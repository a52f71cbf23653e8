"""Register a whole stack: find the best few poses of each slice on the one before, then choose among them."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.slices._features import SamplingLimits, sample_slices
from napari_mmtest.slices._map import SliceMap, map_slices
from napari_mmtest.slices._match import PoseScore, candidates, optimise_pose, refine_pose, same_shape, score_pose
from napari_mmtest.slices._pose import Pose

_THOROUGH = SamplingLimits(spots_per_slice=20_000, stored_values=30_000_000, patches=3000, genes=800)

# Choosing among a slice's best poses, in units of `PoseScore.score`. Doubt is 1 less the best pose's correlation.
_SHAPE = 1.0
_SECOND_BELOW = 0.25  # the say of the slice before the previous one
_MIRROR_COST = 0.02  # many organs are nearly symmetric, and few slices are mounted face down
_MIRROR_COST_IN_DOUBT = 0.1
_UPRIGHT = 0.25
_UPRIGHT_DEGREES = 20

Candidate = tuple[Pose, PoseScore]


def register(
    tissue: Tissue, *, counts: bool = True, mirror: bool = True, seed: int = 0, progress: Progress | None = None
) -> tuple[Pose, ...]:
    """Return a pose for each slice that lays it on the one before. The first stays where it is.

    `counts` says whether the matrix holds counts; other values are taken as they are.
    """
    n = len(tissue.slice_names)
    if n < 2:
        return (Pose(),) * n
    samples = sample_slices(tissue, counts, _THOROUGH, seed, subprogress(progress, 0.0, 0.2))
    maps = map_slices(samples, seed, subprogress(progress, 0.2, 0.25))
    bases = [0]  # slice k is laid on slice bases[k]
    options = []
    for k in range(1, n):
        bases.append(bases[k - 1] if maps[k - 1].is_scrap else k - 1)
        report = subprogress(progress, 0.25 + 0.65 * (k - 1) / (n - 1), 0.25 + 0.65 * k / (n - 1))
        options.append(_local_optima(maps[bases[k]], maps[k], mirror, report, f"Aligning slice {k + 1} of {n}"))
    chain = _choose(maps, bases, options, subprogress(progress, 0.9, 1.0))
    offsets = [samples[0].centre - sample.centre for sample in samples]
    return tuple(replace(p, dx=p.dx + float(x), dy=p.dy + float(y)) for p, (x, y) in zip(chain, offsets, strict=True))


def _local_optima(fixed: SliceMap, moving: SliceMap, mirror: bool, progress: Progress, message: str) -> list[Candidate]:
    """Return the locally best poses of one slice on another, the one nearest to no turn at all among them."""
    starts = [Pose()]
    for mirrored in (False, True) if mirror else (False,):
        progress(0.2 * mirrored, message)
        starts += candidates(fixed, moving, mirrored, angles=60, pixels=40, keep=3)
    found = []
    for i, start in enumerate(starts):
        progress(0.4 + 0.6 * i / len(starts), message)
        found.append(refine_pose(fixed, moving, start, tolerance=0.01))
    return found


def _choose(maps: list[SliceMap], bases: list[int], options: list[list[Candidate]], progress: Progress) -> list[Pose]:
    """Pick a pose for each slice. Return them as motions from its centred positions to those of the first slice."""
    # Where most slices were mounted alike, a doubtful one probably was too.
    alike = np.median([_upright(_best(o for o in found if not o[0].mirrored)[0]) for found in options]) > 0.5
    chain = [Pose()]

    def merit(k: int, doubt: float, pose: Pose) -> float:
        base, below, moving = bases[k], bases[bases[k]], maps[k]
        placed = chain[base].after(pose)
        score = score_pose(maps[base], moving, pose).score
        if below != base:
            second = score_pose(maps[below], moving, chain[below].inverse().after(placed))
            score += _SECOND_BELOW * (second.score - score)
        hints = _SHAPE * same_shape(maps[base], moving, pose) + alike * _UPRIGHT * _upright(pose)
        return score + doubt * hints - placed.mirrored * (_MIRROR_COST + doubt * _MIRROR_COST_IN_DOUBT)

    for k, found in enumerate(options, start=1):
        progress(k / len(options), "Stacking")
        merit_of = partial(merit, k, 1 - float(np.clip(_best(found)[1].correlation, 0, 1)))
        start = max([Pose(), *(pose for pose, _ in found)], key=merit_of)
        chain.append(chain[bases[k]].after(optimise_pose(merit_of, start, maps[k].radius, tolerance=0.002)))
    return chain


def _best(options: Iterable[Candidate]) -> Candidate:
    return max(options, key=lambda option: option[1].score)


def _upright(pose: Pose) -> float:
    """Return 1 for a pose with no turn, falling to 0 for a large turn or a mirror."""
    return 0.0 if pose.mirrored else float(np.exp(-((((pose.angle + 180) % 360 - 180) / _UPRIGHT_DEGREES) ** 2)))

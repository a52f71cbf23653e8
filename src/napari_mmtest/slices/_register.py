"""Register a whole stack, and tell whether one needs it."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest._core.tissue import Tissue
from napari_mmtest.slices._match import Fit, candidates, climb, judge, polish, same_shape
from napari_mmtest.slices._patterns import Budget, sample_slices
from napari_mmtest.slices._picture import Picture, draw
from napari_mmtest.slices._pose import Pose

_THOROUGH = Budget(spots_per_slice=20_000, stored_values=30_000_000, patches=3000, genes=800)
_GLANCE = Budget(spots_per_slice=1000, stored_values=3_000_000, patches=600, genes=200)
_FEWEST_SPOTS = 10  # a smaller scrap is placed, but nothing is laid on it

# Choosing among a slice's best poses, in units of `Fit.score`. Doubt is 1 less the best pose's likeness.
_SHAPE = 1.0
_SECOND_BELOW = 0.25  # the say of the slice before the previous one
_MIRROR_COST = 0.02  # many organs are nearly symmetric, and few slices are mounted face down
_MIRROR_COST_IN_DOUBT = 0.1
_UPRIGHT = 0.25
_UPRIGHT_DEGREES = 20

_APART = 0.4  # an overlap below this is no stack
_PLAINLY_BETTER = 0.3
_PAIRS_SEARCHED = 3

Option = tuple[Pose, Fit]


def register(
    tissue: Tissue, *, counts: bool = True, mirror: bool = True, seed: int = 0, progress: Progress | None = None
) -> tuple[Pose, ...]:
    """Return a pose for each slice that lays it on the one before. The first stays where it is.

    `counts` says whether the matrix holds counts; other values are taken as they are.
    """
    n = len(tissue.slice_names)
    if n < 2:
        return (Pose(),) * n
    pictures, centres = _pictures(tissue, counts, _THOROUGH, seed, subprogress(progress, 0.0, 0.25))
    bases = [0]  # slice k is laid on slice bases[k]
    options = []
    for k in range(1, n):
        bases.append(k - 1 if len(pictures[k - 1].probes) >= _FEWEST_SPOTS else bases[k - 1])
        report = subprogress(progress, 0.25 + 0.65 * (k - 1) / (n - 1), 0.25 + 0.65 * k / (n - 1))
        options.append(_options(pictures[bases[k]], pictures[k], mirror, report, f"Aligning slice {k + 1} of {n}"))
    chain = _choose(pictures, bases, options, subprogress(progress, 0.9, 1.0))
    offsets = centres[0] - centres
    return tuple(replace(p, dx=p.dx + float(x), dy=p.dy + float(y)) for p, (x, y) in zip(chain, offsets, strict=True))


def looks_unregistered(tissue: Tissue, *, counts: bool = True) -> str | None:
    """Return a sentence if neighbouring slices plainly do not lie on one another, else None."""
    names = tissue.slice_names
    if len(names) < 2:
        return None
    pictures, centres = _pictures(tissue, counts, _GLANCE, 0, silent)
    pairs = list(pairwise(k for k, picture in enumerate(pictures) if len(picture.probes) >= _FEWEST_SPOTS))
    now = {(a, b): judge(pictures[a], pictures[b], Pose(0.0, False, *(centres[b] - centres[a]))) for a, b in pairs}
    for a, b in sorted(pairs, key=lambda pair: now[pair].score)[:_PAIRS_SEARCHED]:
        fixed, moving = pictures[a], pictures[b]
        if now[a, b].overlap < _APART:
            fault = "hardly overlap"
        else:
            poses = [candidates(fixed, moving, hand, angles=24, pixels=24, keep=1)[0] for hand in (False, True)]
            start = max(poses, key=lambda pose: judge(fixed, moving, pose).score)
            best = polish(fixed, moving, start, tolerance=0.03)[1]
            # Between slices with little in common, some pose always fits somewhat better by chance.
            if best.score - now[a, b].score < _PLAINLY_BETTER + max(0.0, 0.5 - best.likeness):
                continue
            fault = "would match much better turned, flipped or shifted"
        return (
            f"The slices do not seem to lie on one another: slices {names[a]} and {names[b]} {fault}. "
            "Align them, or treat them as separate samples."
        )
    return None


def _pictures(
    tissue: Tissue, counts: bool, budget: Budget, seed: int, progress: Progress
) -> tuple[list[Picture], np.ndarray]:
    samples = sample_slices(tissue, counts, budget, seed, subprogress(progress, 0.0, 0.8))
    extent = max(float(np.abs(sample.xy).max()) for sample in samples) or 1.0
    pictures = []
    for k, sample in enumerate(samples):
        progress(0.8 + 0.2 * k / len(samples), "Tracing outlines")
        pictures.append(draw(sample, extent / 20, seed))
    return pictures, np.array([sample.centre for sample in samples])


def _options(fixed: Picture, moving: Picture, mirror: bool, progress: Progress, message: str) -> list[Option]:
    """Return the locally best poses of one slice on another, the one nearest to no turn at all among them."""
    starts = [Pose()]
    for mirrored in (False, True) if mirror else (False,):
        progress(0.2 * mirrored, message)
        starts += candidates(fixed, moving, mirrored, angles=60, pixels=40, keep=3)
    found = []
    for i, start in enumerate(starts):
        progress(0.4 + 0.6 * i / len(starts), message)
        found.append(polish(fixed, moving, start, tolerance=0.01))
    return found


def _choose(pictures: list[Picture], bases: list[int], options: list[list[Option]], progress: Progress) -> list[Pose]:
    """Pick a pose for each slice. Return them as motions from its centred positions to those of the first slice."""
    # Where most slices were mounted alike, a doubtful one probably was too.
    alike = np.median([_upright(_best(o for o in found if not o[0].mirrored)[0]) for found in options]) > 0.5
    chain = [Pose()]

    def merit(k: int, doubt: float, pose: Pose) -> float:
        base, below, moving = bases[k], bases[bases[k]], pictures[k]
        placed = chain[base].after(pose)
        score = judge(pictures[base], moving, pose).score
        if below != base:
            second = judge(pictures[below], moving, chain[below].inverse().after(placed))
            score += _SECOND_BELOW * (second.score - score)
        hints = _SHAPE * same_shape(pictures[base], moving, pose) + alike * _UPRIGHT * _upright(pose)
        return score + doubt * hints - placed.mirrored * (_MIRROR_COST + doubt * _MIRROR_COST_IN_DOUBT)

    for k, found in enumerate(options, start=1):
        progress(k / len(options), "Stacking")
        merit_of = partial(merit, k, 1 - float(np.clip(_best(found)[1].likeness, 0, 1)))
        start = max([Pose(), *(pose for pose, _ in found)], key=merit_of)
        chain.append(chain[bases[k]].after(climb(merit_of, start, pictures[k].radius, tolerance=0.002)))
    return chain


def _best(options: Iterable[Option]) -> Option:
    return max(options, key=lambda option: option[1].score)


def _upright(pose: Pose) -> float:
    """Return 1 for a pose with no turn, falling to 0 for a large turn or a mirror."""
    return 0.0 if pose.mirrored else float(np.exp(-((((pose.angle + 180) % 360 - 180) / _UPRIGHT_DEGREES) ** 2)))

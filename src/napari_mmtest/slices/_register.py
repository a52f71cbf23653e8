"""Register a whole stack, and tell whether one needs it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from napari_mmtest._progress import Progress, part, silent
from napari_mmtest._tissue import Tissue
from napari_mmtest.slices._match import candidates, judge, polish
from napari_mmtest.slices._patterns import Budget, sample_slices
from napari_mmtest.slices._picture import Picture, draw
from napari_mmtest.slices._pose import Pose

_THOROUGH = Budget(spots_per_slice=20_000, stored_values=30_000_000, patches=3000, genes=800)
_GLANCE = Budget(spots_per_slice=1000, stored_values=3_000_000, patches=600, genes=200)

_FEWEST_SPOTS = 10  # a smaller scrap is placed, but nothing is laid on it
_MIRROR_MARGIN = 0.03  # by which a mirror image must score better
_APART = 0.4  # an overlap below this is no stack
_PLAINLY_BETTER = 0.3
_PAIRS_SEARCHED = 3


def register(
    tissue: Tissue, *, counts: bool = True, mirror: bool = True, seed: int = 0, progress: Progress | None = None
) -> tuple[Pose, ...]:
    """Return a pose for each slice that lays it on the one before. The first stays where it is.

    `counts` says whether the matrix holds counts; other values are taken as they are.
    """
    n = len(tissue.slice_names)
    if n < 2:
        return (Pose(),) * n
    pictures, centres = _pictures(tissue, counts, _THOROUGH, seed, part(progress, 0.0, 0.25))
    chain = [Pose()]  # from each slice's centred positions to those of the first
    base = 0
    for k in range(1, n):
        report = part(progress, 0.25 + 0.75 * (k - 1) / (n - 1), 0.25 + 0.75 * k / (n - 1))
        unmirrored = chain[base].mirrored  # undoes the mirror of the slice below
        hands = (unmirrored, not unmirrored) if mirror else (unmirrored,)
        message = f"Aligning slice {k + 1} of {n}"
        chain.append(chain[base].after(_best_pose(pictures[base], pictures[k], hands, report, message)))
        if len(pictures[k].probes) >= _FEWEST_SPOTS:
            base = k
    (progress or silent)(1.0, "Aligned")
    offsets = centres[0] - centres
    return tuple(replace(p, dx=p.dx + float(x), dy=p.dy + float(y)) for p, (x, y) in zip(chain, offsets, strict=True))


def looks_unregistered(tissue: Tissue, *, counts: bool = True) -> str | None:
    """Return a sentence if neighbouring slices plainly do not lie on one another, else None."""
    names = tissue.slice_names
    if len(names) < 2:
        return None
    pictures, centres = _pictures(tissue, counts, _GLANCE, 0, silent)
    usable = [k for k, picture in enumerate(pictures) if len(picture.probes) >= _FEWEST_SPOTS]
    pairs = list(pairwise(usable))
    now = {(a, b): judge(pictures[a], pictures[b], Pose(0.0, False, *(centres[b] - centres[a]))) for a, b in pairs}
    for a, b in sorted(pairs, key=lambda pair: now[pair].score)[:_PAIRS_SEARCHED]:
        fixed, moving = pictures[a], pictures[b]
        if now[a, b].overlap < _APART:
            fault = "hardly overlap"
        else:
            poses = [candidates(fixed, moving, hand, angles=24, pixels=24, keep=1)[0] for hand in (False, True)]
            start = max(poses, key=lambda pose: judge(fixed, moving, pose).score)
            if polish(fixed, moving, start, tolerance=0.03)[1].score - now[a, b].score < _PLAINLY_BETTER:
                continue
            fault = "would match much better turned, flipped or shifted"
        return (
            f"The slices do not seem to lie on one another: {names[a]} and {names[b]} {fault}. "
            "Align them, or treat them as separate samples."
        )
    return None


def _pictures(
    tissue: Tissue, counts: bool, budget: Budget, seed: int, progress: Progress
) -> tuple[list[Picture], np.ndarray]:
    samples = sample_slices(tissue, counts, budget, seed, part(progress, 0.0, 0.8))
    extent = max(float(np.abs(sample.xy).max()) for sample in samples) or 1.0
    pictures = []
    for k, sample in enumerate(samples):
        progress(0.8 + 0.2 * k / len(samples), "Tracing outlines")
        pictures.append(draw(sample, extent / 20, seed))
    return pictures, np.array([sample.centre for sample in samples])


def _best_pose(fixed: Picture, moving: Picture, hands: tuple[bool, ...], progress: Progress, message: str) -> Pose:
    """Search each handedness; the second must earn its place, since many organs are nearly symmetric."""
    found = []
    for i, mirrored in enumerate(hands):
        progress(i / len(hands), message)
        starts = candidates(fixed, moving, mirrored, angles=60, pixels=40, keep=3)
        for j, start in enumerate(starts):
            progress((i + (j + 1) / (len(starts) + 1)) / len(hands), message)
            pose, fit = polish(fixed, moving, start, tolerance=0.01)
            found.append((fit.score - i * _MIRROR_MARGIN, pose))
    return polish(fixed, moving, max(found, key=lambda entry: entry[0])[1])[0]

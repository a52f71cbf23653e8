"""Tell whether slices lie on one another, so that they may be tested as one volume.

A z for each slice, or an alignment, declares the slices a stack, and that holds unless they plainly contradict it:
published registrations are often off by a spot or two. Without either, nothing says that the slices share a frame
(each instrument run has its own), so they count as a stack only if aligning them would change next to nothing.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from napari_mmtest._core.data.tissue import Tissue, spot_spacing
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.slices._features import SamplingLimits, sample_slices
from napari_mmtest.slices._map import SliceMap, map_slices, reliability
from napari_mmtest.slices._match import PoseScore, candidates, refine_pose, score_pose
from napari_mmtest.slices._pose import Pose

_QUICK = SamplingLimits(spots_per_slice=3000, stored_values=8_000_000, patches=1200, genes=200, hold_out=True)
_BLUR = 2.0  # pixels of a map; single cells are compared as regions
_PAIRS_SEARCHED = 8

_LEAST_OVERLAP = 0.4
_RELIABLE = 0.4  # a pair with this reliability has patterns that it should share
_LEAST_SHARED = 0.25  # of its reliability
# What a better pose must add to `PoseScore.score`.
_PLAIN_GAIN = 0.25
_SLIGHT_GAIN = 0.04
_NOISE_GAIN = 0.05  # more, where the maps are all noise


@dataclass(frozen=True, eq=False)
class _SlicePair:
    """Two neighbouring slices as they lie."""

    names: str  #: "A and B"
    fixed: SliceMap
    moving: SliceMap
    pose: Pose
    now: PoseScore
    reliability: float  #: the correlation that they would have if they were alike and registered


def looks_unregistered(
    tissue: Tissue, *, counts: bool = True, declared: bool | None = None, progress: Progress | None = None
) -> str | None:
    """Return a sentence that says which neighbouring slices do not lie on one another and why, or None if all do.

    `counts` says whether the matrix holds counts. `declared` says whether the slices came with a z or were aligned; by
    default they did unless z is what `Tissue.from_adata` makes up.
    """
    if len(tissue.slice_names) < 2:
        return None
    pairs = _neighbouring_pairs(tissue, counts, subprogress(progress, 0.0, 0.8))
    declared = _has_own_z(tissue) if declared is None else declared
    fault = _find_fault(pairs, declared, subprogress(progress, 0.8, 1.0))
    return f"Slices {fault[0].names} do not lie on one another: {fault[1]}." if fault else None


def _has_own_z(tissue: Tissue) -> bool:
    made_up = tissue.slices * spot_spacing(tissue.positions[:, :2], tissue.slices)
    return not np.allclose(tissue.positions[:, 2], made_up, rtol=1e-9, atol=0)


def _neighbouring_pairs(tissue: Tissue, counts: bool, progress: Progress) -> list[_SlicePair]:
    samples = sample_slices(tissue, counts, _QUICK, 0, subprogress(progress, 0.0, 0.7))
    maps = map_slices(samples, 0, subprogress(progress, 0.7, 0.9), _BLUR)
    reliabilities = {}
    for k, (sample, whole) in enumerate(zip(samples, maps, strict=True)):
        progress(0.9 + 0.1 * k / len(maps), "Comparing slices")
        if not whole.is_scrap:
            reliabilities[k] = reliability(sample, whole)
    pairs = []
    for a, b in pairwise(reliabilities):
        pose = Pose(0.0, False, *(samples[b].centre - samples[a].centre))
        names = f"{tissue.slice_names[a]} and {tissue.slice_names[b]}"
        both = float(np.sqrt(reliabilities[a] * reliabilities[b]))
        pairs.append(_SlicePair(names, maps[a], maps[b], pose, score_pose(maps[a], maps[b], pose), both))
    return pairs


def _find_fault(pairs: list[_SlicePair], declared: bool, progress: Progress) -> tuple[_SlicePair, str] | None:
    """Return a pair that is out of place, with the reason. The plainest kinds of fault are looked for first."""
    for pair in pairs:
        if pair.now.overlap < _LEAST_OVERLAP:
            return pair, "they hardly overlap"

    slightly_off = None
    suspects = sorted(pairs, key=lambda pair: pair.now.score - pair.reliability)[:_PAIRS_SEARCHED]
    for done, pair in enumerate(suspects):
        progress(done / len(suspects), "Comparing slices")
        best = _best_score(pair)
        # Between slices with little in common, some pose always fits somewhat better by chance.
        gain = best.score - pair.now.score - max(0.0, 0.5 - best.correlation)
        if gain > _PLAIN_GAIN:
            return pair, "they would match much better turned, flipped or shifted"
        if gain > _SLIGHT_GAIN + _NOISE_GAIN * (1 - pair.reliability):
            slightly_off = slightly_off or pair

    # In a declared stack one such pair may be the step from one organ to the next.
    patterned = [pair for pair in pairs if pair.reliability > _RELIABLE]
    unlike = [pair for pair in patterned if pair.now.correlation < _LEAST_SHARED * pair.reliability]
    if len(unlike) > (len(patterned) / 2 if declared else 0):
        return unlike[0], "each has clear patterns, but not in the same places"
    if slightly_off and not declared:
        return slightly_off, "they have no z, and would match better moved a little"
    return None


def _best_score(pair: _SlicePair) -> PoseScore:
    """Search coarsely over all turns and mirror images, and finely near the best of them and near the present pose."""
    fixed, moving = pair.fixed, pair.moving
    found = [candidates(fixed, moving, mirrored, angles=24, pixels=24, keep=1)[0] for mirrored in (False, True)]
    far = max(found, key=lambda pose: score_pose(fixed, moving, pose).score)
    scores = (refine_pose(fixed, moving, start, tolerance=0.02)[1] for start in (pair.pose, far))
    return max(scores, key=lambda result: result.score)

"""Lay one slice on another: try every angle and shift coarsely, then refine the best few."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from napari_mmtest.slices._map import SliceMap, correlate
from napari_mmtest.slices._pose import Pose

#: What it is worth for tissue to lie on tissue. Matching expression adds up to 1, opposite expression takes 1.
_OUTLINE = 0.5
#: A slight pull between the centroids settles what nothing else does, such as a small slice inside a large one.
_PULL = 0.1


@dataclass(frozen=True)
class PoseScore:
    """How well two slices agree under a pose."""

    overlap: float  #: share of the smaller slice that lies on the other
    correlation: float  #: of the expression features, over the overlap
    score: float  #: overlap times (0.5 + correlation), averaged over both slices


def score_pose(fixed: SliceMap, moving: SliceMap, pose: Pose) -> PoseScore:
    """Score `moving` on `fixed`, looking from each slice's spots into the other's map."""
    linear, shift = pose.linear, np.array([pose.dx, pose.dy])
    overlaps, correlations = [], []
    for source, target, xy in (
        (moving, fixed, moving.probes @ linear.T + shift),
        (fixed, moving, (fixed.probes - shift) @ linear),
    ):
        found = target.at(xy)
        on = found[:, 0]
        weights = on / max(float(on.sum()), 1e-9)
        overlaps.append(float(on.mean()))
        # Over the overlap alone: a torn slice has another mean and spread as a whole.
        correlations.append(correlate(found[:, 1:], source.probe_features, weights))
    gain = np.dot(overlaps, np.add(correlations, _OUTLINE)) / 2
    pull = _PULL * (shift @ shift) / (fixed.radius**2 + moving.radius**2)
    return PoseScore(max(overlaps), float(np.mean(correlations)), float(gain - pull))


def same_shape(fixed: SliceMap, moving: SliceMap, pose: Pose) -> float:
    """Return the outlines' overlap once both are centred and of one size, which tells how a small slice was turned."""
    ratio = fixed.radius / moving.radius
    there, back = fixed.at(moving.probes @ pose.linear.T * ratio), moving.at(fixed.probes @ pose.linear / ratio)
    return float(there[:, 0].mean() + back[:, 0].mean()) / 2


def candidates(fixed: SliceMap, moving: SliceMap, mirrored: bool, *, angles: int, pixels: int, keep: int) -> list[Pose]:
    """Return the poses at the best peaks over the angle, best first. All shifts are scored at once by FFT."""
    reach = max(fixed.reach, moving.reach)
    axis = np.linspace(-reach, reach, pixels)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    size = fft.next_fast_len(pixels * 3 // 2, real=True)
    steps = fft.fftfreq(size, 1 / size) * (axis[1] - axis[0])
    pull = _PULL * np.add.outer(steps**2, steps**2) / (fixed.radius**2 + moving.radius**2)

    def spectrum(found: np.ndarray, is_fixed: bool) -> np.ndarray:
        # outline + 1 - |f - g|^2 / 2, as a sum of products of something fixed and something moving
        on, features = found[:, :1], found[:, 1:]
        own = on * ((_OUTLINE + 1) / 2 - (features**2).sum(axis=1, keepdims=True) / 2)
        channels = np.hstack([on, own, on * features] if is_fixed else [own, on, on * features])
        return fft.rfft2(channels.T.reshape(-1, pixels, pixels), (size, size))

    still = fixed.at(grid)
    target = spectrum(still, True)
    per_area = sum(0.5 / max(float(found[:, 0].sum()), 1e-9) for found in (still, moving.at(grid)))
    poses, scores = [], np.empty(angles)
    for i, angle in enumerate(np.arange(angles) * 360 / angles):
        turned = spectrum(moving.at(grid @ Pose(angle, mirrored).linear), False)
        surface = fft.irfft2((target * turned.conj()).sum(axis=0), (size, size)) * per_area - pull
        x, y = np.unravel_index(surface.argmax(), surface.shape)
        poses.append(Pose(float(angle), mirrored, float(steps[x]), float(steps[y])))
        scores[i] = surface[x, y]
    peaks = np.flatnonzero((scores >= np.roll(scores, 1)) & (scores >= np.roll(scores, -1)))
    return [poses[i] for i in peaks[np.argsort(-scores[peaks], kind="stable")][:keep]]


def optimise_pose(merit: Callable[[Pose], float], start: Pose, radius: float, tolerance: float) -> Pose:
    """Go from `start` to the nearest best pose. The tolerance is in radians and in radii of the slice."""

    def pose_at(step: np.ndarray) -> Pose:
        dx, dy = step[1:] * radius
        return Pose(start.angle + float(np.degrees(step[0])), start.mirrored, start.dx + dx, start.dy + dy)

    best = optimize.minimize(
        lambda step: -merit(pose_at(step)),
        np.zeros(3),
        method="Nelder-Mead",
        options={"initial_simplex": 0.06 * np.eye(4, 3, -1), "xatol": tolerance, "fatol": np.inf, "maxfev": 200},
    )
    return pose_at(best.x)


def refine_pose(fixed: SliceMap, moving: SliceMap, start: Pose, tolerance: float) -> tuple[Pose, PoseScore]:
    """Return the nearest best pose by the score of this pair alone, and that score."""
    pose = optimise_pose(lambda pose: score_pose(fixed, moving, pose).score, start, moving.radius, tolerance)
    return pose, score_pose(fixed, moving, pose)

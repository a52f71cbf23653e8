"""Where a slice is put: a rigid motion about its own centroid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Pose:
    """Mirror x, then rotate by `angle` degrees (from x towards y), both about the slice's centroid; then shift."""

    angle: float = 0.0
    mirrored: bool = False
    dx: float = 0.0
    dy: float = 0.0

    @property
    def linear(self) -> np.ndarray:
        """The mirror and the rotation, as a 2 x 2 matrix that acts on columns."""
        cos, sin = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
        flip = -1.0 if self.mirrored else 1.0
        return np.array([[flip * cos, -sin], [flip * sin, cos]])

    def matrix(self, centre: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return the (2, 3) affine matrix that takes (x, y, 1) to its new place, for a slice with this centroid."""
        middle, linear = np.asarray(centre, np.float64)[:2], self.linear
        return np.column_stack([linear, middle - linear @ middle + (self.dx, self.dy)])

    def after(self, first: "Pose") -> "Pose":
        """Return the pose that applies `first` and then this one, for positions centred on the origin."""
        angle = self.angle + (-first.angle if self.mirrored else first.angle)
        dx, dy = self.linear @ (first.dx, first.dy) + (self.dx, self.dy)
        return Pose(float((angle + 180) % 360 - 180), self.mirrored != first.mirrored, float(dx), float(dy))

    def inverse(self) -> "Pose":
        """Return the pose that undoes this one, for positions centred on the origin."""
        dx, dy = -self.linear.T @ (self.dx, self.dy)
        return Pose(self.angle if self.mirrored else -self.angle, self.mirrored, float(dx), float(dy))


def place(xy: np.ndarray, slices: np.ndarray, poses: Sequence[Pose]) -> np.ndarray:
    """Return the (spots, 2) positions with slice k moved by ``poses[k]``."""
    placed = np.array(np.asarray(xy)[:, :2], np.float64)
    for code, pose in enumerate(poses):
        if pose == Pose():
            continue
        rows = np.flatnonzero(slices == code)
        if len(rows):
            points = placed[rows]
            matrix = pose.matrix(points.mean(axis=0))
            placed[rows] = points @ matrix[:, :2].T + matrix[:, 2]
    return placed

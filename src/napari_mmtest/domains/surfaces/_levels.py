"""The tissue as a stack of flat levels, each drawn on a grid of pixels. Surfaces and volumes both start from it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

_PITCH_NEIGHBOURS = 18
_MOST_LEVELS = 60
_SLAB = 0.6
#: The radius, in pitches, of the smallest hole in the tissue, and the most it grows to where spots are sparse.
_DISC = 1.5
_LARGEST_DISC = 6


@dataclass(frozen=True, eq=False)
class Levels:
    """Spots sorted into levels. A level is usually a slice; a solid cloud of cells is cut into levels."""

    frame: np.ndarray  #: a rotation whose columns are two directions within the levels and the one across them
    flat: np.ndarray  #: (spots, 2) positions within the level
    level: np.ndarray  #: each spot's level
    members: list[np.ndarray]  #: each level's spots
    heights: np.ndarray  #: each level's place across the stack, rising, with one more at either end
    pitch: float  #: the side of a square with the area that one spot stands for

    @classmethod
    def of(cls, positions: np.ndarray, slices: np.ndarray) -> "Levels":
        positions = np.asarray(positions, np.float64)
        in_slices = [rows for rows in _members(np.asarray(slices)) if len(rows)]
        frame = _frame(positions, in_slices)
        positions = positions @ frame
        heights, level = _levels(positions, in_slices)
        members = _members(level)
        pitch = _pitch([positions[rows, :2] for rows in sorted(members, key=len)[-3:]])
        if len(heights) > 1:
            steps = heights[1] - heights[0], heights[-1] - heights[-2]
        else:
            steps = (max(_SLAB * pitch, 3 * np.quantile(np.abs(positions[:, 2] - heights[0]), 0.95)),) * 2
        heights = np.concatenate([[heights[0] - steps[0]], heights, [heights[-1] + steps[1]]])
        return cls(frame, positions[:, :2], level, members, heights, pitch)

    def thickness(self) -> np.ndarray:
        """Return the slab that each level stands for: from halfway to the level before to halfway to the next."""
        return (self.heights[2:] - self.heights[:-2]) / 2

    def draw(self, level: int, corner: np.ndarray, pixel: float, shape: tuple[int, ...]) -> np.ndarray:
        """Return for each pixel the nearest spot of the level, or -1 outside the tissue. `corner` is pixel (0, 0)."""
        rows = self.members[level]
        at = np.rint((self.flat[rows] - corner) / pixel).astype(np.int64)
        seen = ((at >= 0) & (at < shape)).all(axis=1)
        spots = np.full(shape, -1)
        spots[tuple(at[seen].T)] = rows[seen]
        if not seen.any():
            return spots
        distance, nearest = ndimage.distance_transform_edt(spots < 0, return_indices=True)
        tissue = ~_outside(distance, nearest, self.pitch / pixel)
        return np.where(tissue, spots[tuple(nearest)], -1)


def grid(
    points: np.ndarray, pitch: float, most_pixels: float, margin: float
) -> tuple[np.ndarray, float, tuple[int, ...]]:
    """Return corner, pixel size and shape of a grid that covers the points, with `margin` pitches to spare."""
    extent = np.ptp(points, axis=0) + 2 * margin * pitch
    pixel = max(pitch / 4, float(np.sqrt(extent.prod() / most_pixels)), float(extent.max()) / 2_000)
    spare = np.ceil(margin * pitch / pixel) + 2
    shape = np.ceil(np.ptp(points, axis=0) / pixel) + 2 * spare + 1
    return points.min(axis=0) - spare * pixel, pixel, tuple(int(side) for side in shape)


def _outside(distance: np.ndarray, nearest: np.ndarray, pitch: float) -> np.ndarray:
    """Mark the pixels beyond the tissue, given each pixel's distance from the nearest spot and that spot's pixel.

    Outside is wherever an empty disc fits, less half a pitch around the spots. The disc is larger where spots are
    sparse, so that a region of few cells is not mistaken for holes.
    """
    empty = distance > _DISC * pitch
    if empty.any():
        rims, rim_of = np.unique(np.ravel_multi_index(tuple(nearest[:, empty]), empty.shape), return_inverse=True)
        tree = cKDTree(np.argwhere(distance == 0), balanced_tree=False)
        to_fourth = tree.query(np.column_stack(np.unravel_index(rims, empty.shape)), [5])[0][:, 0]
        empty[empty] = distance[empty] > np.minimum(_DISC * to_fourth, _LARGEST_DISC * pitch)[rim_of]
    empty[[0, -1]] = empty[:, [0, -1]] = True
    from_centre, centre = ndimage.distance_transform_edt(~empty, return_indices=True)
    return (from_centre < distance[tuple(centre)] - 0.5 * pitch) & (distance > 0.5 * pitch)


def _members(groups: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


def _frame(positions: np.ndarray, in_slices: list[np.ndarray]) -> np.ndarray:
    """Find the direction in which the slices are flat. It is z unless the tissue was turned after cutting."""
    within = np.concatenate(
        [positions[rows[:: len(rows) // 500 + 1]] - positions[rows].mean(axis=0) for rows in in_slices]
    )
    spread, axes = np.linalg.eigh(within.T @ within)
    if within[:, 2] @ within[:, 2] <= 1.5 * spread[0] + 1e-12 * spread[2] or spread[0] > 0.01 * spread[1]:
        return np.eye(3)
    return np.column_stack([axes[:, 2], np.cross(axes[:, 0], axes[:, 2]), axes[:, 0]])


def _levels(positions: np.ndarray, in_slices: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels' heights and each spot's level."""
    z = positions[:, 2]
    width = float(np.ptp(positions[:, :2], axis=0).max())
    middle = np.empty(len(z))
    for rows in in_slices:
        middle[rows] = np.median(z[rows])
    heights = _distinct(middle, width)
    wobble = np.quantile(np.abs(z - middle), 0.95)
    if wobble > (np.median(np.diff(heights)) / 2 if len(heights) > 1 else 0.01 * width):
        # The slices, if any are named, do not describe the heights.
        heights, middle = _distinct(z, width), z
        if len(heights) > min(len(z) / 20, 5 * _MOST_LEVELS):
            step = max(_pitch([positions]), np.ptp(z) / _MOST_LEVELS)
            edges = np.linspace(z.min(), z.max(), max(2, round(np.ptp(z) / step)) + 1)
            heights = (edges[1:] + edges[:-1]) / 2
    used, level = np.unique(np.searchsorted((heights[1:] + heights[:-1]) / 2, middle), return_inverse=True)
    return heights[used], level


def _distinct(values: np.ndarray, width: float) -> np.ndarray:
    values = np.unique(values)
    return values[np.diff(values, prepend=-np.inf) > 1e-7 * width]


def _pitch(clouds: list[np.ndarray]) -> float:
    """Estimate the side of the square (or cube) per point from the distances to its neighbours."""
    sides = []
    for points in clouds:
        k, dimensions = min(_PITCH_NEIGHBOURS, len(points) - 1), points.shape[1]
        if k > 0:
            distances = cKDTree(points, balanced_tree=False).query(points[:: len(points) // 1_000 + 1], k + 1)[0]
            # Among evenly spread points, the ball that reaches the i-th neighbour holds i points' worth of room.
            balls = (np.pi if dimensions == 2 else 4 / 3 * np.pi) * distances[:, 1:] ** dimensions
            sides.append((balls.mean(axis=1) / ((k + 1) / 2)) ** (1 / dimensions))
    found = np.concatenate([np.empty(0), *sides])
    return float(np.median(found[found > 0])) if (found > 0).any() else 1.0

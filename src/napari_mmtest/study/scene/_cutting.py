"""Cutting the displayed stack: by a plane, to a slab, or by a wedge."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np

from napari_mmtest.study.model._stacked import StackedData
from napari_mmtest.study.scene._arrangement import SliceArrangement
from napari_mmtest.study.view._scene import Camera, CutSection, Vector
from napari_mmtest.study.view._view import CutPlane, View

_CORNERS = np.array(list(product((-0.5, 0.5), repeat=3)))
_EDGES = np.array([pair for pair in combinations(range(8), 2) if np.abs(np.diff(_CORNERS[[*pair]], axis=0)).sum() == 1])
_ON_PLANE = 1e-5  # of the tissue's extent: a slice that lies in the plane is kept whole, whatever the rounding


def wedge(stacked: StackedData, share: float) -> np.ndarray:
    """Mark the wedge, facing the oblique view, whose removal shows the inside."""
    x, _, z = stacked.positions.T
    (left, _, front), (right, _, back) = stacked.bounds
    return (x > (left + right) / 2) & (z <= front + share * (back - front))


def cut_by_plane(
    stacked: StackedData, arrangement: SliceArrangement, view: View, diameter: float
) -> tuple[CutSection, np.ndarray]:
    """Place `view.plane` in the scene, and mark the spots that it keeps. A slab always holds some."""
    plane, (low, high) = view.plane, arrangement.bounds
    assert plane is not None
    middle, size = (low + high) / 2, np.where(high > low, high - low, diameter)
    axes = size * (1, -1 if view.y_up else 1, 1)
    normal = np.array(plane.normal) / axes
    normal /= np.linalg.norm(normal)
    along = (arrangement.positions - middle.astype(np.float32)) @ normal.astype(np.float32)
    included = along[stacked.rows]
    first, travel = float(included.min()), max(float(np.ptp(included)), 1e-6 * diameter)
    at = first + plane.position * travel
    if plane.thickness is None:
        near, far = at + _ON_PLANE * travel, -np.inf
    else:
        half = max(plane.thickness * travel / 2, diameter / 2, float(np.abs(included - at).min())) + _ON_PLANE * travel
        near, far = at + half, at - half
    outline = middle + _outline(size + 2 * diameter, normal, at)
    shift = float(middle @ normal)
    section = CutSection(normal, far + shift, near + shift, outline, travel, axes)
    return section, (along >= far) & (along <= near)


def tilted(plane: CutPlane, section: CutSection, normal: np.ndarray) -> CutPlane:
    """Return the plane turned to have this normal in the scene."""
    x, y, z = normal * section.axes / np.linalg.norm(normal * section.axes)
    return replace(plane, normal=(float(x), float(y), float(z)))


def face_on(section: CutSection) -> Camera:
    """Return the view straight at the cut face, upright where the plane allows it."""
    x, y, z = -section.normal
    up: Vector = (0, -1, 0) if abs(y) < 0.95 else (0, 0, 1)
    return Camera((float(x), float(y), float(z)), up)


def clip_mesh(
    vertices: np.ndarray, faces: np.ndarray, normal: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """Keep the part of a mesh where `vertices @ normal` is at most `most`. Cut triangles keep their winding."""
    height = vertices @ normal - most
    kept = (height <= 0)[faces]
    count = kept.sum(axis=1)
    if (count == 3).all():
        return vertices, faces
    crossing = (count == 1) | (count == 2)
    tip_kept = count[crossing] == 1
    # Each crossing triangle is turned to begin with the corner that is alone on its side.
    start = (kept[crossing] == tip_kept[:, None]).argmax(axis=1)
    tip, b, c = np.take_along_axis(faces[crossing], (start[:, None] + np.arange(3)) % 3, axis=1).T
    ends = np.sort(np.column_stack([np.tile(tip, 2), np.concatenate([b, c])]), axis=1).astype(np.int64)
    edges, new = np.unique(ends[:, 0] * len(vertices) + ends[:, 1], return_inverse=True)
    one, other = np.divmod(edges, len(vertices))
    share = (height[one] / (height[one] - height[other]))[:, None]
    points = np.vstack([vertices, vertices[one] + share * (vertices[other] - vertices[one])])
    on_b, on_c = len(vertices) + new.reshape(2, -1)
    pieces = [
        faces[count == 3],
        np.column_stack([tip, on_b, on_c])[tip_kept],
        np.column_stack([on_b, b, c])[~tip_kept],
        np.column_stack([on_b, c, on_c])[~tip_kept],
    ]
    triangles = np.vstack(pieces)
    used = np.bincount(triangles.ravel(), minlength=len(points)) > 0
    return points[used].astype(vertices.dtype), (np.cumsum(used) - 1)[triangles].astype(faces.dtype)


def _outline(size: np.ndarray, normal: np.ndarray, at: float) -> np.ndarray:
    """Return, in order, the corners of the polygon in which a plane meets a box around the origin."""
    one, other = (_CORNERS * size)[_EDGES.T]
    a, b = one @ normal - at, other @ normal - at
    crossing = (a < 0) != (b < 0)
    corners = (one + (a / np.where(crossing, a - b, 1))[:, None] * (other - one))[crossing]
    spokes = corners - corners.mean(axis=0)
    return corners[np.argsort(np.arctan2(spokes @ np.cross(normal, spokes[0]), spokes @ spokes[0]))]

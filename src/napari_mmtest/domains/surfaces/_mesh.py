"""Closed triangle meshes."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

MOST_FACES = 30_000
_RELAXATIONS = 25


@dataclass(frozen=True, eq=False)
class Surface:
    """A closed surface, perhaps in several pieces."""

    vertices: np.ndarray  #: (vertices, 3): x, y, z
    faces: np.ndarray  #: (faces, 3), anticlockwise when seen from outside
    volume: float | None  #: what it encloses; None for a single slice


def contour(field: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return vertices (in voxels) and outward faces around where `field` exceeds `level`."""
    from skimage.measure import marching_cubes

    coarse, step = field, 1.0
    for _ in range(8):
        # Each voxel edge that the surface crosses is a vertex, and a closed mesh has two faces to a vertex.
        faces = 2 * sum(np.count_nonzero(np.diff(coarse > level, axis=axis)) for axis in range(3))
        if faces <= MOST_FACES:
            break
        wider = step * 1.02 * np.sqrt(faces / MOST_FACES)
        shape = tuple(int(side / wider) + 1 for side in field.shape)
        resampled = ndimage.affine_transform(field, np.full(3, wider), output_shape=shape, order=1)
        if resampled.max() <= level:
            break
        coarse, step = resampled, wider
    vertices, triangles, *_ = marching_cubes(np.pad(coarse, 1), level, gradient_direction="ascent")
    return _relaxed((vertices.astype(np.float64) - 1) * step, triangles), triangles.astype(np.int32)


def enclosed_volume(vertices: np.ndarray, faces: np.ndarray) -> float:
    a, b, c = (vertices - vertices.mean(axis=0))[faces.T]
    return float((a * np.cross(b, c)).sum() / 6)


def _relaxed(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Even out the triangles without shrinking the shape (Taubin's two-step smoothing)."""
    edges = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    links = sparse.csr_matrix((np.ones(faces.size), edges), (len(vertices),) * 2)
    degree = np.maximum(np.bincount(edges[0], minlength=len(vertices)), 1)[:, None]
    for factor in (0.5, -0.53) * _RELAXATIONS:
        vertices = vertices + factor * (links @ vertices / degree - vertices)
    return vertices

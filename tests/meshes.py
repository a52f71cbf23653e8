"""A check of surfaces that owes nothing to the code that made them."""

import numpy as np


def holds(mesh, points):
    """Whether the mesh winds once around each point, from the solid angles of its faces."""
    corners = mesh.vertices[mesh.faces.T].transpose(0, 2, 1).astype(np.float32)
    turns = []
    for point in np.asarray(points, np.float32):
        rays = corners - point[:, None]
        a, b, c = rays / np.sqrt((rays**2).sum(axis=1, keepdims=True))
        triple = (a * (b[[1, 2, 0]] * c[[2, 0, 1]] - b[[2, 0, 1]] * c[[1, 2, 0]])).sum(axis=0)
        turns.append(np.arctan2(triple, 1 + (a * b + b * c + c * a).sum(axis=0)).sum() / (2 * np.pi))
    return np.array(turns) > 0.5

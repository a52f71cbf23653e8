"""Surface layers: the domains' surfaces, and the slices' photographs as textured planes."""

from typing import Any

import numpy as np
from napari.layers import Surface

from napari_mmtest.layers._spots import units_of
from napari_mmtest.layers.napari_internals import replace_mesh
from napari_mmtest.study import Camera, Scene, SlicePhoto, rgba

_LIGHT = np.array([-0.36, -0.48, -0.8])  # towards the lamp: above the viewer's left shoulder
_ATLAS_SIDE = 4096  # what every graphics card takes as one texture


class SurfacesLayer:
    """All surfaces in one layer, so that one inside another shows through.

    napari neither sorts translucent faces nor lights their backs, so `face` does both whenever the view has turned.
    """

    def __init__(self, scene: Scene) -> None:
        self._join(scene)
        self.layer = Surface(
            (self._vertices[:, ::-1], self._faces.copy()),
            vertex_colors=np.zeros((len(self._vertices), 4)),
            name="Surfaces",
            blending="translucent",
            shading="none",
            units=units_of(scene),
        )

    def update(self, scene: Scene, hurried: bool = False) -> None:
        """Take new meshes. They reach the layer with the next `face`."""
        if _digest(scene) != self._shown:
            self._join(scene)

    def _join(self, scene: Scene) -> None:
        self._shown = _digest(scene)
        starts = np.cumsum([0, *(len(mesh.vertices) for mesh in scene.surfaces)])
        self._vertices = np.vstack([mesh.vertices for mesh in scene.surfaces])
        self._faces = np.vstack([mesh.faces + start for mesh, start in zip(scene.surfaces, starts, strict=False)])
        self._colors = np.repeat([rgba(mesh.color)[:3] for mesh in scene.surfaces], np.diff(starts), axis=0) / 255
        self._normals = _normals(self._vertices, self._faces)
        self._facing: Any = None

    def face(self, camera: Camera) -> None:
        if (camera.forward, camera.up) == self._facing:
            return
        self._facing = camera.forward, camera.up
        basis = camera.basis()
        normals = self._normals @ basis.T
        front = normals[:, 2] < 0
        lit = np.clip(np.where(front, 1, -1) * (normals @ _LIGHT), 0, 1)[:, None]
        colors = np.clip(self._colors * (0.5 + 0.55 * lit) + 0.22 * lit**24, 0, 1)
        alpha = 0.42 + 0.5 * (1 - np.abs(normals[:, 2])) ** 2  # denser at the outline, like glass
        depth = (self._vertices @ basis[2])[self._faces].sum(axis=1)
        replace_mesh(self.layer, self._vertices[:, ::-1], self._faces[np.argsort(-depth)], np.c_[colors, alpha])


class PhotosLayer:
    """Every slice's photograph in one layer and one texture: a layer each would be slow to add and to move."""

    def __init__(self, scene: Scene) -> None:
        self.key = self.key_of(scene)
        self._photos = scene.photos
        atlas, corners = _atlas(scene.photos)
        quads = 4 * np.arange(len(scene.photos))[:, None, None]
        self.layer = Surface(
            (_corners(scene.photos), (quads + np.array([[0, 1, 2], [0, 2, 3]])).reshape(-1, 3)),
            texture=atlas,
            texcoords=corners,
            vertex_colors=np.ones((len(corners), 4)),
            name="Histology",
            opacity=1.0 if scene.flat else 0.55,
            blending="translucent_no_depth",
            shading="none",
            units=units_of(scene),
        )

    @staticmethod
    def key_of(scene: Scene) -> Any:
        return scene.flat, [(photo.name, photo.image.shape) for photo in scene.photos]

    def update(self, scene: Scene, hurried: bool = False) -> None:
        if scene.photos is not self._photos:
            self._photos = scene.photos
            self.layer.vertices = _corners(scene.photos)


def _digest(scene: Scene) -> Any:
    return [(mesh.color, len(mesh.faces), mesh.vertices.sum(axis=0).tolist()) for mesh in scene.surfaces]


def _normals(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    a, b, c = vertices[faces].astype(np.float64).transpose(1, 0, 2)
    areas = np.repeat(np.cross(b - a, c - a), 3, axis=0)
    normals = np.column_stack([np.bincount(faces.ravel(), along, len(vertices)) for along in areas.T])
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)


def _corners(photos: tuple[SlicePhoto, ...]) -> np.ndarray:
    vertices = []
    for photo in photos:
        height, width = photo.image.shape[:2]
        pixels = np.array([[0, 0], [width, 0], [width, height], [0, height]]) - 0.5
        xy = np.column_stack([pixels, np.ones(4)]) @ photo.affine.T
        vertices.append(np.column_stack([np.full(4, photo.z), xy[:, ::-1]]))
    return np.vstack(vertices)


def _atlas(photos: tuple[SlicePhoto, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Tile the images, thinned where they must be, and return their corners as texture coordinates."""
    across = int(np.ceil(np.sqrt(len(photos))))
    steps = [int(np.ceil(max(photo.image.shape[:2]) / (_ATLAS_SIDE // across))) for photo in photos]
    tiles = [photo.image[::step, ::step] for photo, step in zip(photos, steps, strict=True)]
    side = max(max(tile.shape[:2]) for tile in tiles)
    atlas = np.full((across * side, across * side, 3), 255, np.uint8)
    corners = []
    for i, tile in enumerate(tiles):
        (top, left), (height, width) = (side * part for part in divmod(i, across)), tile.shape[:2]
        atlas[top : top + height, left : left + width] = tile
        corners += [(left, top), (left + width, top), (left + width, top + height), (left, top + height)]
    coordinates = np.array(corners) / len(atlas)
    coordinates[:, 1] = 1 - coordinates[:, 1]
    return atlas, coordinates

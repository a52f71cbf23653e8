"""A scene as pixels, with neither OpenGL nor a display."""

import numpy as np
from scipy import ndimage

from napari_mmtest._core.progress import Progress, silent
from napari_mmtest.figures.render import _kernels
from napari_mmtest.figures.render._framing import ViewBox
from napari_mmtest.figures.render._kernels import Balls, Band, GhostShading, SpotShading, Triangles
from napari_mmtest.study import GHOST_COLOR, Camera, Mesh, Scene, SlicePhoto

_BAND_SAMPLES = 600_000
_SKETCH_WIDTH = 320
_CORE = 0.42  # the share of a spot's radius that keeps its exact colour
_GHOST_OPACITY = 0.33  # where the tissue is thick
_STACKED_PHOTO_OPACITY = 0.75
_RING = 1.13  # a spot on a photograph has a white ring out to this many radii, or the stain would drown its colour
_LIGHT = np.array([-0.42, -0.58, -0.70])


def rgb(color: str) -> np.ndarray:
    return np.array([int(color[i : i + 2], 16) for i in (1, 3, 5)], float)


def render(
    scene: Scene,
    camera: Camera,
    box: ViewBox,
    size: tuple[int, int],
    *,
    spot_scale: float = 1.0,
    shading: bool = True,
    progress: Progress = silent,
) -> np.ndarray:
    """Return (height, width, 4) uint8 with straight alpha. The box's width spans `size[0]` square pixels."""
    width, height = size
    samples = 2 if width * height > 700_000 else 3
    scale = width * samples / box.width
    basis = camera.basis()
    # Depths are taken from the middle of the tissue, so that single precision is enough wherever it lies.
    origin = np.array([box.x, box.y, basis[2] @ scene.positions[0]])
    shift = np.array([width, height, 0]) * samples / 2 - origin * scale

    def project(points: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(points @ (basis.T * scale) + shift)

    radius = max(scene.diameter * spot_scale / 2 * scale, 0.72)
    ghost_radius = max(scene.diameter * scene.ghost_scale / 2 * scale, 0.72)
    drawn = scene.solid & (spot_scale > 0)
    solid = Balls(project(scene.positions[drawn]), float(radius))
    ghost = Balls(project(scene.positions[scene.ghost & ~scene.solid]), float(ghost_radius))
    shaded = shading and not scene.flat
    core = max(_CORE * radius, 1.2 * samples) if shaded else np.inf
    progress(0.0, "Drawing the tissue")
    shape = height * samples, width * samples
    shadow = _shadows(solid, shape) if core < radius else np.zeros(len(solid.xyz))
    spot_shading = SpotShading(np.ascontiguousarray(scene.colors[drawn]), shadow, float(core))
    relief = _relief(ghost, shape) if shaded and len(ghost.xyz) else np.ones((1, 1))
    ghost_shading = GhostShading(rgb(GHOST_COLOR), _ghost_opacity(ghost, shape), relief, _SKETCH_WIDTH / max(shape))
    photos = _photos(scene.photos, basis * scale, shift, radius)
    photo_opacity = 1.0 if scene.flat or len(photos) == 1 else _STACKED_PHOTO_OPACITY
    vertices, vertex_colors, faces = _triangles(scene.surfaces, basis)
    triangles = Triangles(project(vertices), vertex_colors, faces)

    pixels = np.zeros((height, width, 4), np.uint8)
    step = max(1, _BAND_SAMPLES // (width * samples * samples))
    for first in range(0, height, step):
        progress(first / height, "Drawing the tissue")
        rows = pixels[first : first + step]
        band = Band.empty(first * samples, (len(rows) * samples, width * samples))
        _kernels.draw_spots(solid, band)
        _kernels.shade_spots(solid, spot_shading, band)
        for image, lookup in photos:
            _kernels.draw_photo(image, lookup, photo_opacity, band)
        if len(ghost.xyz):
            _kernels.shade_ghost(_kernels.count_discs(ghost, band), ghost_shading, band)
        if photos and scene.flat:
            rings = _kernels.count_discs(Balls(solid.xyz, _RING * solid.radius), band)
            band.paint[(rings > 0) & (band.owner < 0)] = 255, 255, 255, 1
        if len(faces):
            _kernels.draw_triangles(triangles, band)
        _kernels.resolve(band.paint, samples, rows)
    return pixels


def _sketch(balls: Balls, shape: tuple[int, int]) -> tuple[Balls, Band]:
    """Shrink to a small picture whose size does not depend on the DPI, so that a preview is lit as the print is."""
    factor = _SKETCH_WIDTH / max(shape)
    small = Balls(balls.xyz * factor, max(balls.radius * factor, 0.72))
    return small, Band.empty(0, (int(shape[0] * factor) + 1, int(shape[1] * factor) + 1))


def _smooth_front(balls: Balls, band: Band, reach: float) -> np.ndarray:
    """Return the depth of the tissue's near side, blurred over `reach`."""
    _kernels.draw_spots(balls, band)
    seen = np.isfinite(band.depth)
    weight = ndimage.gaussian_filter(seen.astype(float), reach)
    return ndimage.gaussian_filter(np.where(seen, band.depth, 0).astype(float), reach) / np.maximum(weight, 1e-9)


def _shadows(balls: Balls, shape: tuple[int, int]) -> np.ndarray:
    """Return how far each spot lies in a hollow or behind an edge, from 0 to 1."""
    small, band = _sketch(balls, shape)
    reach = float(np.clip(2.5 * small.radius, 5, 40))
    around = _smooth_front(small, band, reach)
    rows, columns = (np.clip(small.xyz[:, 1 - axis], 0, around.shape[axis] - 1).astype(int) for axis in (0, 1))
    return np.clip((small.xyz[:, 2] - small.radius - around[rows, columns]) / (1.5 * reach), 0, 1)


def _relief(balls: Balls, shape: tuple[int, int]) -> np.ndarray:
    """Return a small picture of factors that make the ghost denser where it curves away, like frosted glass."""
    small, band = _sketch(balls, shape)
    if min(band.depth.shape) < 2:
        return np.ones((1, 1))
    down, right = np.gradient(_smooth_front(small, band, float(np.clip(1.8 * small.radius, 4, 30))))
    lit = (_LIGHT[0] * right + _LIGHT[1] * down - _LIGHT[2]) / np.sqrt(1 + right**2 + down**2)
    return 0.55 + np.clip(1 - lit, 0, 1)


def _ghost_opacity(balls: Balls, shape: tuple[int, int]) -> np.ndarray:
    """Return the opacity of 0, 1, 2... overlapping ghost spots: faint however thick the tissue is."""
    small, band = _sketch(balls, shape)
    count = _kernels.count_discs(small, band)
    enlarged = (small.radius * max(shape) / _SKETCH_WIDTH / balls.radius) ** 2
    thick = max(1.3, np.percentile(count[count > 0], 95) / enlarged) if count.any() else 1.0
    layers = np.arange(int(4 * thick) + 2)
    # The root lifts the thin edge, so that the outline shows.
    return _GHOST_OPACITY * np.sqrt(1.6 * (1 - np.exp(-layers / thick)))


def _photos(
    photos: tuple[SlicePhoto, ...], turn: np.ndarray, shift: np.ndarray, radius: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, from far to near, each photograph with its map from a sample to (column, row, depth)."""
    found = []
    for photo in sorted(photos, key=lambda photo: -photo.z * turn[2, 2]):
        to_picture = turn @ np.vstack([photo.affine, [0, 0, photo.z]])
        to_picture[:, 2] += shift
        tilt = abs(turn[2, 2]) / np.linalg.norm(turn[2])
        if tilt < 1e-3:
            continue
        from_picture = np.linalg.inv(np.vstack([to_picture[:2], [0, 0, 1]]))
        # Pushed back just enough to leave the spots that lie on it whole.
        depth = to_picture[2] @ from_picture + [0, 0, radius / tilt]
        found.append((np.ascontiguousarray(photo.image), np.vstack([from_picture[:2], depth])))
    return found


def _triangles(meshes: tuple[Mesh, ...], basis: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join the surfaces: vertices, their lit colours with opacity, and faces from far to near."""
    meshes = tuple(mesh for mesh in meshes if len(mesh.faces))
    if not meshes:
        return np.empty((0, 3)), np.empty((0, 4)), np.empty((0, 3), np.int64)
    vertices = np.concatenate([mesh.vertices for mesh in meshes]).astype(float)
    starts = np.cumsum([0] + [len(mesh.vertices) for mesh in meshes])
    faces = np.concatenate([mesh.faces.astype(np.int64) + start for mesh, start in zip(meshes, starts, strict=False)])
    base = np.repeat([rgb(mesh.color) for mesh in meshes], np.diff(starts), axis=0)

    turned = vertices @ basis.T
    corner = turned[faces]
    face_normals = np.cross(corner[:, 1] - corner[:, 0], corner[:, 2] - corner[:, 0])
    normals = np.column_stack(
        [np.bincount(faces.ravel(), np.repeat(face_normals[:, axis], 3), len(vertices)) for axis in range(3)]
    )
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    frontal = np.abs(normals[:, 2])
    # Both sides are lit alike. Light from the side fades at the outline, where the two meet, to leave no seam.
    towards = normals * np.where(normals[:, 2:] > 0, -1, 1)
    diffuse = 0.80 * frontal + (towards[:, :2] @ _LIGHT[:2]) * np.minimum(1, 3 * frontal)
    halfway = _LIGHT + np.array([0, 0, -1])
    gloss = 0.42 * np.clip(towards @ halfway / np.linalg.norm(halfway), 0, 1) ** 36
    lit = base * (0.62 + 0.46 * np.clip(diffuse, -0.3, 1))[:, None]
    lit = np.clip(lit + (255 - lit) * gloss[:, None], 0, 255)
    opacity = 0.50 + 0.42 * (1 - frontal) ** 2 + 0.3 * gloss
    return vertices, np.column_stack([lit, opacity]), faces[np.argsort(-corner[:, :, 2].sum(axis=1))]

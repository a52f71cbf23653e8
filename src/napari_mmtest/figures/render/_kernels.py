"""The inner loops of the renderer. Each fills one band of rows of the picture, several samples to a pixel.

Coordinates are in samples: x right, y down from the top of the whole picture, z away from the viewer.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_mmtest._core.jit import inline, kernel


class Band(NamedTuple):
    """Some rows of the picture's samples, as they are drawn so far."""

    top: int  #: the row of the whole picture at which it starts
    depth: np.ndarray  #: (rows, columns) float32: of the nearest solid spot, or infinity
    owner: np.ndarray  #: (rows, columns) int32: that spot, or -1
    paint: np.ndarray  #: (rows, columns, 4) float32: colour from 0 to 255 times opacity, and opacity

    @classmethod
    def empty(cls, top: int, shape: tuple[int, int]) -> "Band":
        depth, owner = np.full(shape, np.inf, np.float32), np.full(shape, -1, np.int32)
        return cls(top, depth, owner, np.zeros((*shape, 4), np.float32))


class Balls(NamedTuple):
    """Spots of one size."""

    xyz: np.ndarray
    radius: float


class SpotShading(NamedTuple):
    colors: np.ndarray  #: (spots, 4) uint8
    shadow: np.ndarray  #: how far each spot lies in a hollow, from 0 to 1
    core: float  #: the radius within which a spot has exactly its colour


class GhostShading(NamedTuple):
    color: np.ndarray
    opacity: np.ndarray  #: by the number of discs over a sample
    relief: np.ndarray  #: a small picture of factors for the opacity
    shrink: float  #: its size over the whole picture's


class Triangles(NamedTuple):
    xyz: np.ndarray
    rgba: np.ndarray  #: of each vertex: colour from 0 to 255, opacity from 0 to 1
    faces: np.ndarray  #: from far to near


@kernel()
def draw_spots(balls: Balls, band: Band) -> None:
    """Record, for every sample, the nearest of these balls and its depth."""
    (xyz, radius), (top, depth, owner, _) = balls, band
    rows, columns = depth.shape
    for spot in range(len(xyz)):
        y = xyz[spot, 1] - top - 0.5
        if y < -radius or y > rows + radius:
            continue
        x, z = xyz[spot, 0] - 0.5, xyz[spot, 2]
        for row in range(max(0, math.ceil(y - radius)), min(rows, math.floor(y + radius) + 1)):
            room = max(0.0, radius * radius - (row - y) ** 2)
            reach = math.sqrt(room)
            for column in range(max(0, math.ceil(x - reach)), min(columns, math.floor(x + reach) + 1)):
                if z - reach < depth[row, column]:
                    near = z - math.sqrt(max(0.0, room - (column - x) ** 2))
                    if near < depth[row, column]:
                        depth[row, column] = near
                        owner[row, column] = spot


@kernel()
def count_discs(balls: Balls, band: Band) -> np.ndarray:
    """Count the balls over every sample."""
    (xyz, radius), top = balls, band.top
    rows, columns = band.depth.shape
    count = np.zeros((rows, columns), np.int32)
    for spot in range(len(xyz)):
        y = xyz[spot, 1] - top - 0.5
        if y < -radius or y > rows + radius:
            continue
        x = xyz[spot, 0] - 0.5
        for row in range(max(0, math.ceil(y - radius)), min(rows, math.floor(y + radius) + 1)):
            reach = math.sqrt(max(0.0, radius * radius - (row - y) ** 2))
            for column in range(max(0, math.ceil(x - reach)), min(columns, math.floor(x + reach) + 1)):
                count[row, column] += 1
    return count


@kernel()
def shade_spots(balls: Balls, shading: SpotShading, band: Band) -> None:
    """Paint each spot in its own colour within its core, and darker towards its lower right rim."""
    (xyz, radius), (colors, shadow, core), (top, _, owner, paint) = balls, shading, band
    for row in range(owner.shape[0]):
        for column in range(owner.shape[1]):
            spot = owner[row, column]
            if spot < 0:
                continue
            light = 1.0
            if core < radius:
                dx, dy = column + 0.5 - xyz[spot, 0], row + top + 0.5 - xyz[spot, 1]
                distance = math.sqrt(dx * dx + dy * dy)
                if distance > core:
                    rim = min(1.0, (distance - core) / (radius - core))
                    away = 0.5 + 0.5 * (0.6 * dx + 0.8 * dy) / distance
                    light = 1.0 - rim * rim * (0.08 + 0.24 * away) - shadow[spot] * rim * (0.12 + 0.16 * away)
            for channel in range(3):
                paint[row, column, channel] = colors[spot, channel] * light
            paint[row, column, 3] = 1.0


@inline
def _cover(paint: np.ndarray, row: int, column: int, red: float, green: float, blue: float, alpha: float) -> None:
    rest = 1.0 - alpha
    paint[row, column, 0] = red * alpha + paint[row, column, 0] * rest
    paint[row, column, 1] = green * alpha + paint[row, column, 1] * rest
    paint[row, column, 2] = blue * alpha + paint[row, column, 2] * rest
    paint[row, column, 3] = alpha + paint[row, column, 3] * rest


@kernel()
def draw_photo(image: np.ndarray, lookup: np.ndarray, alpha: float, band: Band) -> None:
    """Paint a photograph over what lies behind it. `lookup` takes a sample (x, y, 1) to (column, row, depth)."""
    top, depth, _, paint = band
    height, width = image.shape[:2]
    mixed = np.empty(3)
    for row in range(depth.shape[0]):
        y = row + top + 0.5
        for column in range(depth.shape[1]):
            x = column + 0.5
            u = lookup[0, 0] * x + lookup[0, 1] * y + lookup[0, 2]
            v = lookup[1, 0] * x + lookup[1, 1] * y + lookup[1, 2]
            if not (-0.5 <= u <= width - 0.5 and -0.5 <= v <= height - 0.5):
                continue
            if lookup[2, 0] * x + lookup[2, 1] * y + lookup[2, 2] >= depth[row, column]:
                continue
            u, v = max(u, 0.0), max(v, 0.0)
            u0, v0 = int(u), int(v)
            u1, v1 = min(u0 + 1, width - 1), min(v0 + 1, height - 1)
            for channel in range(3):
                upper = image[v0, u0, channel] * (1 - u + u0) + image[v0, u1, channel] * (u - u0)
                lower = image[v1, u0, channel] * (1 - u + u0) + image[v1, u1, channel] * (u - u0)
                mixed[channel] = upper * (1 - v + v0) + lower * (v - v0)
            _cover(paint, row, column, mixed[0], mixed[1], mixed[2], alpha)


@kernel()
def shade_ghost(count: np.ndarray, shading: GhostShading, band: Band) -> None:
    """Paint the ghost, from its `count_discs`, wherever no solid spot is."""
    (color, opacity, relief, shrink), (top, _, owner, paint) = shading, band
    last_row, last_column = relief.shape[0] - 1, relief.shape[1] - 1
    for row in range(count.shape[0]):
        v = min((row + top) * shrink, last_row)
        line = relief[int(v)] * (1 - v % 1) + relief[min(int(v) + 1, last_row)] * (v % 1)
        for column in range(count.shape[1]):
            if count[row, column] and owner[row, column] < 0:
                u = min(column * shrink, last_column)
                left = int(u)
                factor = line[left] + (line[min(left + 1, last_column)] - line[left]) * (u - left)
                alpha = factor * opacity[min(count[row, column], len(opacity) - 1)]
                _cover(paint, row, column, color[0], color[1], color[2], alpha)


@kernel()
def draw_triangles(triangles: Triangles, band: Band) -> None:
    """Paint translucent triangles, blending the colours of their corners."""
    (xyz, rgba, faces), (top, depth, _, paint) = triangles, band
    rows, columns = depth.shape
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        ax, ay, bx, by, cx, cy = xyz[a, 0], xyz[a, 1], xyz[b, 0], xyz[b, 1], xyz[c, 0], xyz[c, 1]
        first, last = max(0, math.ceil(min(ay, by, cy) - top - 0.5)), min(rows - 1, math.floor(max(ay, by, cy) - top))
        area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        if first > last or area == 0:
            continue
        left, right = max(0, math.ceil(min(ax, bx, cx) - 0.5)), min(columns - 1, math.floor(max(ax, bx, cx)))
        for row in range(first, last + 1):
            # The odd offsets keep samples off shared edges, which would be painted twice.
            y = row + top + 0.50013
            for column in range(left, right + 1):
                x = column + 0.50031
                wa = ((bx - x) * (cy - y) - (by - y) * (cx - x)) / area
                wb = ((cx - x) * (ay - y) - (cy - y) * (ax - x)) / area
                wc = 1.0 - wa - wb
                if min(wa, wb, wc) < 0 or wa * xyz[a, 2] + wb * xyz[b, 2] + wc * xyz[c, 2] >= depth[row, column]:
                    continue
                _cover(
                    paint,
                    row,
                    column,
                    wa * rgba[a, 0] + wb * rgba[b, 0] + wc * rgba[c, 0],
                    wa * rgba[a, 1] + wb * rgba[b, 1] + wc * rgba[c, 1],
                    wa * rgba[a, 2] + wb * rgba[b, 2] + wc * rgba[c, 2],
                    wa * rgba[a, 3] + wb * rgba[b, 3] + wc * rgba[c, 3],
                )


@kernel()
def resolve(paint: np.ndarray, samples: int, pixels: np.ndarray) -> None:
    """Average premultiplied samples into pixels with straight alpha."""
    for row in range(pixels.shape[0]):
        for column in range(pixels.shape[1]):
            red = green = blue = alpha = 0.0
            for y in range(row * samples, (row + 1) * samples):
                for x in range(column * samples, (column + 1) * samples):
                    red += paint[y, x, 0]
                    green += paint[y, x, 1]
                    blue += paint[y, x, 2]
                    alpha += paint[y, x, 3]
            if alpha > 0:
                pixels[row, column, 0] = min(255, int(red / alpha + 0.5))
                pixels[row, column, 1] = min(255, int(green / alpha + 0.5))
                pixels[row, column, 2] = min(255, int(blue / alpha + 0.5))
                pixels[row, column, 3] = min(255, int(255 * alpha / (samples * samples) + 0.5))

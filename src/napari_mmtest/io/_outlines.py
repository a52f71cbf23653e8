"""The centres of cell outlines."""

import struct

import numpy as np


def centre_of(polygons: list[list[np.ndarray]]) -> np.ndarray:
    """Return the centre of area of polygons, each a closed outer ring followed by its holes."""
    origin = polygons[0][0][0, :2]
    area, moment = 0.0, np.zeros(2)
    for rings in polygons:
        for i, ring in enumerate(rings):
            points = ring[:, :2] - origin
            cross = points[:-1, 0] * points[1:, 1] - points[1:, 0] * points[:-1, 1]
            cross *= np.sign(cross.sum()) * (-1 if i else 1)
            area, moment = area + cross.sum(), moment + cross @ (points[:-1] + points[1:]) / 3
    return origin + moment / area if area > 0 else polygons[0][0][:, :2].mean(axis=0)


def centre_of_wkb(data: bytes) -> np.ndarray:
    """Return x, y of a point, polygon or multipolygon in well-known binary, as GeoParquet stores them."""
    at = 0

    def take(form: str) -> tuple:
        nonlocal at
        values = struct.unpack_from(form, data, at)
        at += struct.calcsize(form)
        return values

    def shape() -> list[list[np.ndarray]]:
        order = "<" if take("B")[0] else ">"
        (code,) = take(f"{order}I")
        extra, kind = divmod(code & 0xFFFF, 1000)
        width = 2 + (extra + 1) // 2 + (code >> 31)

        def points(n: int) -> np.ndarray:
            return np.array(take(f"{order}{n * width}d")).reshape(n, width)

        if kind == 1:
            return [[points(1)]]
        (n,) = take(f"{order}I")
        if kind == 3:
            return [[points(take(f"{order}I")[0]) for _ in range(n)]] if n else []
        if kind == 6:
            return [polygon for _ in range(n) for polygon in shape()]
        return []

    polygons = shape()
    if not polygons:
        return np.full(2, np.nan)
    return polygons[0][0][0, :2] if len(polygons[0][0]) == 1 else centre_of(polygons)

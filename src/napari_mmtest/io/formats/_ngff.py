"""The coordinate transformations and images of a SpatialData store, which follow OME-NGFF."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress

#: An image is shown with at most this many pixels, and read only if some level has at most the second number.
_SHOWN_PIXELS, _READ_PIXELS = 20_000_000, 500_000_000
_RESAMPLED_PIXELS = 9_000_000

#: A transformation by the name of the coordinate system that it leads to.
Systems = dict[str, Mapping[str, Any]]


def systems_of(attributes: Mapping[str, Any]) -> Systems:
    return {move["output"]["name"]: move for move in attributes.get("coordinateTransformations", [])}


def pyramid_of(group: Any) -> Mapping[str, Any]:
    """Return the description of an image or a mask: its axes, levels and transformations."""
    attributes = dict(group.attrs)
    return attributes.get("ome", attributes)["multiscales"][0]


def transformed(points: pd.DataFrame, move: Mapping[str, Any], axes: list[str] | None = None) -> pd.DataFrame:
    """Apply an OME-NGFF coordinate transformation."""

    def names(side: str) -> list[str]:
        return (
            [axis["name"] for axis in move[side]["axes"]]
            if isinstance(move.get(side), Mapping)
            else axes or list(points)
        )

    given, kind = points.reindex(columns=names("input"), fill_value=0.0), move["type"]
    if kind == "identity":
        return points
    if kind == "scale":
        return given * move["scale"]
    if kind == "translation":
        return given + move["translation"]
    if kind == "affine":
        matrix = np.array(move["affine"], float)[: len(names("output"))]
        result = given.to_numpy() @ matrix[:, :-1].T + matrix[:, -1]
        return pd.DataFrame(result, index=points.index, columns=names("output"))
    if kind == "mapAxis":
        return pd.DataFrame({axis: given[source] for axis, source in move["mapAxis"].items() if source in given})
    if kind == "sequence":
        for step in move["transformations"]:
            points = transformed(points, step, names("input"))
        return points
    raise InputError(f"The store uses a “{kind}” transformation, which is not read. Save it as an affine one.")


def plane_affine(move: Mapping[str, Any]) -> np.ndarray:
    """Return what a transformation does to x and y, as a 3 x 3 matrix for columns (x, y, 1)."""
    origin, *ends = transformed(pd.DataFrame({"x": [0.0, 1, 0], "y": [0.0, 0, 1]}), move)[["x", "y"]].to_numpy()
    return np.vstack([np.column_stack([*(ends - origin), origin]), [0, 0, 1]])


@dataclass(frozen=True, eq=False)
class StoreImage:
    name: str
    levels: list[Any]  #: (channels, height, width) each, the largest first, not yet read.
    systems: Systems  #: From the pixels of the largest level.

    @property
    def is_colour(self) -> bool:
        return self.levels[0].shape[0] == 3 or (self.levels[0].shape[0] == 4 and self.levels[0].dtype == np.uint8)

    def covers(self, placement: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """Mark the positions that lie in the image. `placement` takes its pixels to positions."""
        pixels = (xy - placement[:2, 2]) @ np.linalg.inv(placement[:2, :2]).T
        return ((pixels >= 0) & (pixels <= self.levels[0].shape[:0:-1])).all(axis=1)

    def read(self, most_pixels: float) -> tuple[np.ndarray, float]:
        """Return (height, width, 3) uint8, in colour or as the first channel in grey, and its share of the width."""
        level = next((each for each in self.levels if math.prod(each.shape[1:]) <= most_pixels), self.levels[-1])
        step = math.ceil(math.sqrt(math.prod(level.shape[1:]) / most_pixels))
        pixels = np.moveaxis(level[: 3 if self.is_colour else 1, ::step, ::step], 0, -1)
        if pixels.dtype != np.uint8:
            white = np.nanpercentile(pixels[::4, ::4], 99.8) or 1
            pixels = (np.nan_to_num(pixels / np.float32(white)).clip(0, 1) * 255).astype(np.uint8)
        shrunk = level.shape[2] / self.levels[0].shape[2] / step
        return np.ascontiguousarray(np.broadcast_to(pixels, (*pixels.shape[:2], 3))), shrunk


def store_images(root: Any) -> list[StoreImage]:
    """Return the flat images that are small enough to read."""
    found = []
    for name, group in sorted(root["images"].groups()) if "images" in root else ():
        with suppress(KeyError):
            pyramid = pyramid_of(group)
            levels = [group[level["path"]] for level in pyramid["datasets"]]
            flat = [axis["name"] for axis in pyramid["axes"]] == list("cyx")
            if flat and math.prod(levels[-1].shape[1:]) <= _READ_PIXELS:
                found.append(StoreImage(name, levels, systems_of(pyramid)))
    return found


def image_entry(placed: Mapping[StoreImage, np.ndarray], xy: np.ndarray, progress: Progress) -> dict[str, Any] | None:
    """Return, in scanpy's layout, the picture under these spots: one image, or several that each hold a part.

    `placed` has each image's matrix from its pixels to positions. In that layout a picture starts at position 0, so
    an image that is shifted or turned is drawn anew, and spots at negative positions cannot have one.
    """
    if not len(xy) or (xy < 0).any(axis=1).mean() > 0.5:
        return None
    sharpness = {image: abs(np.linalg.det(matrix)) ** -0.5 for image, matrix in placed.items()}
    bare, used = np.ones(len(xy), bool), []
    for image in sorted(placed, key=lambda image: (not image.is_colour, -sharpness[image])):
        inside = image.covers(placed[image], xy)
        if (inside & bare).sum() > inside.sum() / 2:
            used.append(image)
            bare &= ~inside
    if not used:
        return None
    first, scale = placed[used[0]], sharpness[used[0]]
    if len(used) == 1 and np.allclose(first[:2] * scale, np.eye(2, 3), atol=[1e-4, 1e-4, 0.5]):
        picture, shrunk = used[0].read(_SHOWN_PIXELS)
        scale *= shrunk
    else:
        corner = xy.max(axis=0) + 0.05 * np.ptp(xy, axis=0) + 1 / scale
        scale = min(scale, math.sqrt(_RESAMPLED_PIXELS / corner.prod()))
        picture = _mosaic(
            {image: np.diag([scale, scale, 1]) @ placed[image] for image in used}, corner * scale, progress
        )
    return {"images": {"hires": picture}, "scalefactors": {"tissue_hires_scalef": float(scale)}}


def _mosaic(placed: Mapping[StoreImage, np.ndarray], size: np.ndarray, progress: Progress) -> np.ndarray:
    """Draw images on one canvas of this width and height. `placed` takes their pixels to the canvas's."""
    from PIL import Image

    canvas = None
    for i, (image, matrix) in enumerate(placed.items()):
        progress(i / len(placed), "Reading the images")
        height, width = image.levels[0].shape[1:]
        pixels, shrunk = image.read(min(_SHOWN_PIXELS, 4 * width * height * abs(np.linalg.det(matrix)) + 1))
        if canvas is None:
            canvas = Image.new("RGB", tuple(np.ceil(size).astype(int)), "white" if pixels.mean() > 127 else "black")
        corners = (matrix @ [[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]])[:2]
        low, high = corners.min(axis=1).clip(0).astype(int), np.ceil(np.minimum(corners.max(axis=1), size)).astype(int)
        if (high > low).all():
            back = np.diag([shrunk, shrunk, 1]) @ np.linalg.inv(matrix) @ [[1, 0, low[0]], [0, 1, low[1]], [0, 0, 1]]
            tile = (
                Image.fromarray(pixels)
                .convert("RGBA")
                .transform(
                    tuple(high - low), Image.Transform.AFFINE, tuple(back[:2].ravel()), Image.Resampling.BILINEAR
                )
            )
            canvas.paste(tile, tuple(low), tile)
    return np.asarray(canvas)

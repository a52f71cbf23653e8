"""The coordinate transformations and images of a SpatialData store, which follow OME-NGFF."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from napari_mmtest._core.errors import InputError

#: Larger levels of an image's pyramid are passed over.
_MAX_PIXELS = 20_000_000


@dataclass(frozen=True, eq=False)
class StoreImage:
    """A colour image at a level of its pyramid that is small enough to show."""

    pixels: Any  #: (3 or 4, height, width), not yet read.
    shrunk: float  #: Its size over that of the full image.
    moves: list[Any]  #: From the full image's pixels to the store's coordinate systems.


def colour_images(root: Any) -> list[StoreImage]:
    found = []
    for _, group in sorted(root["images"].groups()) if "images" in root else ():
        with suppress(KeyError, StopIteration):
            attrs = dict(group.attrs)
            pyramid = attrs.get("ome", attrs)["multiscales"][0]
            levels = [group[level["path"]] for level in pyramid["datasets"]]
            if [axis["name"] for axis in pyramid["axes"]] == list("cyx") and levels[0].shape[0] in (3, 4):
                level = next(level for level in levels if level.shape[1] * level.shape[2] <= _MAX_PIXELS)
                if level.dtype == np.uint8:
                    found.append(
                        StoreImage(level, level.shape[2] / levels[0].shape[2], pyramid["coordinateTransformations"])
                    )
    return found


def image_entry(
    pictures: list[StoreImage], centres: pd.DataFrame, moves: list[Any], positions: np.ndarray
) -> dict[str, Any] | None:
    """Return, in scanpy's layout, the sharpest image in which these spots lie at a multiple of their positions."""
    systems = {move["output"]["name"]: move for move in moves}
    known = np.isfinite(centres[["x", "y"]].to_numpy() + positions).all(axis=1)
    centres, positions = centres[known], positions[known].astype(float)
    fits = []
    for picture, move in [(each, step) for each in pictures for step in each.moves if positions.any()]:
        if (system := systems.get(move["output"]["name"])) is None:
            continue
        with suppress(InputError, np.linalg.LinAlgError):
            corners = transformed(pd.DataFrame({"x": [0.0, 1, 0], "y": [0.0, 0, 1]}), move)[["x", "y"]].to_numpy()
            spots = transformed(centres, system)[["x", "y"]].to_numpy()
            pixels = (spots - corners[0]) @ np.linalg.inv(corners[1:] - corners[0]) * picture.shrunk
            scale = float((pixels * positions).sum() / (positions**2).sum())
            if scale > 0 and np.abs(pixels - scale * positions).max() < 2:
                fits.append((scale, picture))
    # Images of several samples that all claim one coordinate system do not say which is whose.
    sharpest = [picture for scale, picture in fits if np.isclose(scale, max(fit[0] for fit in fits), rtol=0.2)]
    if len(set(sharpest)) != 1:
        return None
    scale, picture = max(fits, key=lambda fit: fit[0])
    image = np.ascontiguousarray(np.moveaxis(picture.pixels[:3], 0, -1))
    return {"images": {"hires": image}, "scalefactors": {"tissue_hires_scalef": scale}}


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
    if kind == "sequence":
        for step in move["transformations"]:
            points = transformed(points, step, names("input"))
        return points
    raise InputError(
        f'The store places its spots by a “{kind}” transformation. Save their positions in obsm["spatial"].'
    )

"""The slices' tissue images, from scanpy's layout in ``uns["spatial"]``."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmtest._core import keys
from napari_mmtest._core.data.tissue import slices_of

if TYPE_CHECKING:
    from anndata import AnnData

#: Stands for "/" in the keys of a saved file, where HDF5 would take it for a folder.
SAVED_SLASH = "\N{DIVISION SLASH}"


def slice_images(adata: "AnnData") -> dict[str, tuple[np.ndarray, float]]:
    """Return, for each slice that has one, its sharpest image as (H, W, 3) uint8 and its pixels per position unit.

    A spot at x, y in ``obsm["spatial"]`` lies at column ``x * scale`` and row ``y * scale``. Blank images and
    images without a scale are skipped.
    """
    found = {}
    for name, entry in image_entries(adata.uns, slices_of(adata)[1]).items():
        images = entry.get("images")
        if not isinstance(images, Mapping):
            continue
        scales = {key: scale_factor(entry, f"tissue_{key}_scalef") for key in images}
        for scale, key in sorted(((scale, key) for key, scale in scales.items() if scale), reverse=True):
            image = _as_rgb(images[key])
            if image is not None:
                found[name] = (image, scale)
                break
    return found


def image_entries(uns: Mapping[str, Any], slice_names: tuple[str, ...]) -> dict[str, Mapping[str, Any]]:
    """Match the entries of ``uns["spatial"]`` to slices. A single entry belongs to a single slice whatever its key."""
    stored = uns.get(keys.IMAGES)
    if not isinstance(stored, Mapping):
        return {}
    entries = {str(key).replace("/", SAVED_SLASH): entry for key, entry in stored.items() if isinstance(entry, Mapping)}
    entry_names = {name: name.replace("/", SAVED_SLASH) for name in slice_names}
    if len(entries) == len(slice_names) == 1:
        entry_names = {slice_names[0]: next(iter(entries))}
    return {name: entries[key] for name, key in entry_names.items() if key in entries}


def scale_factor(entry: Mapping[str, Any], key: str) -> float | None:
    """Return one of an entry's scale factors, if it is there and is a positive number."""
    try:
        value = float(np.asarray(entry["scalefactors"][key]).item())
    except (KeyError, IndexError, TypeError, ValueError):
        return None
    return value if 0 < value < np.inf else None


def _as_rgb(stored: Any) -> np.ndarray | None:
    image = np.asarray(stored)
    if image.ndim == 2:
        image = image[..., None]
    if image.ndim != 3 or image.dtype.kind not in "uif":
        return None
    if image.shape[0] <= 4 < image.shape[2]:
        image = np.moveaxis(image, 0, -1)
    if min(image.shape[:2]) < 2 or not 1 <= image.shape[2] <= 4:
        return None
    image = image[..., :3] if image.shape[2] >= 3 else np.repeat(image[..., :1], 3, axis=2)
    if image.dtype != np.uint8:
        image = np.nan_to_num(image.astype(np.float32), copy=False, posinf=0, neginf=0)
        top = float(image.max())
        white = 1.0 if top <= 1 else max(top, 255.0)
        image = np.rint(image.clip(0) * (255 / white)).astype(np.uint8)
    return np.ascontiguousarray(image) if (image != image[0, 0]).any() else None

"""What the tissue looks like around each spot, as a few numbers (the paper's section 3.3)."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from napari_mmtest._core import keys
from napari_mmtest._core.data.images import slice_images
from napari_mmtest._core.data.tissue import coordinates_of, slices_of, spot_spacing
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent
from napari_mmtest._core.threads import run_in_thread

if TYPE_CHECKING:
    from anndata import AnnData

_LEAST_PIXELS = 8  # a patch is one spot spacing wide, but never less than this
_COMPONENTS = 16  # a network's hundreds of features are cut to these, so that neighbours are quick to find
_SAMPLE = 5000
_NOTICEABLE = 1.0  # in CIELAB; a measure that varies less is noise, and is not scaled up

#: Turns patches, (n, side, side, 3) uint8, into (n, features).
Describe = Callable[[np.ndarray], np.ndarray]


def histology_features(adata: "AnnData", *, model: str | None = None, progress: Progress | None = None) -> None:
    """Describe the image around each spot, so that the MM-test can compare spots that look alike.

    Each slice's own mean is removed, since sections are stained and lit differently.

    Parameters
    ----------
    adata
        Spots with positions in ``obsm["spatial"]`` and an image for every slice in ``uns["spatial"]``.
    model
        By default colour and texture are measured. Otherwise the name or folder of a pretrained vision network,
        such as ``"facebook/dinov2-small"``. That needs the extra ``histology``, and a download at first use.
    progress
        Called with the share done and a few words. It may raise `Cancelled`.

    Returns
    -------
    None
        Writes ``obsm["X_histology"]``: a row for each spot, with at most 16 columns.

    Raises
    ------
    InputError
        If an image is missing, blank or not under its spots, or the network cannot be loaded.

    Examples
    --------
    >>> import napari_mmtest as mm
    >>> adata = mm.read("my_visium_run/outs")  # doctest: +SKIP
    >>> mm.histology_features(adata)  # doctest: +SKIP
    >>> mm.mm_test(adata, distance="position+histology")  # doctest: +SKIP
    """
    slices, names = slices_of(adata)
    xy = coordinates_of(adata, keys.SPATIAL)
    adata.obsm[keys.HISTOLOGY] = histology_of(slice_images(adata), xy, slices, names, model=model, progress=progress)


def histology_of(
    images: Mapping[str, tuple[np.ndarray, float]],
    xy: np.ndarray,
    slices: np.ndarray,
    slice_names: Sequence[str],
    *,
    model: str | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Return (spots, features) from each slice's (image, pixels per unit) and the positions before alignment."""
    report = progress or silent
    members = {name: np.flatnonzero(slices == code) for code, name in enumerate(slice_names)}
    members = {name: rows for name, rows in members.items() if len(rows)}
    for name, rows in members.items():
        _check(name, images.get(name), xy[rows, :2])
    describe, side, batch = (_colour_and_texture, 16, 256) if model is None else _load_network(model, report)

    features: np.ndarray | None = None
    done = 0
    for name, rows in members.items():
        image, scale = images[name]
        pixels = xy[rows, :2] * scale
        width = max(_LEAST_PIXELS, round(spot_spacing(pixels, np.zeros(len(rows), int))))
        for start in range(0, len(rows), batch):
            report((done + start) / len(xy), "Reading the images")
            found = describe(_patches(image, pixels[start : start + batch], width, side))
            if features is None:
                features = np.empty((len(xy), found.shape[1]), np.float32)
            features[rows[start : start + batch]] = found
        assert features is not None
        if len(rows) > 1 and np.ptp(features[rows], axis=0).max() < 1e-4:
            raise InputError(f"The image of slice {name} is blank under its spots. Use position in place of histology.")
        features[rows] -= features[rows].mean(axis=0, dtype=np.float64)
        done += len(rows)
    if features is None:
        raise InputError("There are no spots to describe. Include at least one slice.")

    if model is None:
        return features / np.maximum(features.std(axis=0), _NOTICEABLE)
    sample = features[:: 1 + len(features) // _SAMPLE]
    return features @ np.linalg.eigh(sample.T @ sample)[1][:, ::-1][:, :_COMPONENTS]


def _check(name: str, entry: tuple[np.ndarray, float] | None, xy: np.ndarray) -> None:
    if entry is None:
        raise InputError(
            f"Slice {name} has no image. Open the data with its images, leave that slice out, or use position in "
            "place of histology."
        )
    image, scale = entry
    outside = int(((xy * scale < -1) | (xy * scale > np.add(image.shape[1::-1], 1))).any(axis=1).sum())
    if outside > 0.1 * len(xy):
        raise InputError(
            f"{outside:,} of the {len(xy):,} spots of slice {name} lie outside its image. Use the positions that came "
            "with the image, in its pixels, or use position in place of histology."
        )


def _patches(image: np.ndarray, centres: np.ndarray, width: int, side: int) -> np.ndarray:
    """Cut a square around each (x, y) and resize it. At the image's edge the square is moved inwards."""
    from PIL import Image

    width = min(width, *image.shape[:2])
    corners = np.clip(np.rint(centres - (width - 1) / 2), 0, np.subtract(image.shape[1::-1], width)).astype(int)
    squares = (Image.fromarray(np.ascontiguousarray(image[y : y + width, x : x + width])) for x, y in corners)
    return np.stack([np.asarray(square.resize((side, side), Image.Resampling.BICUBIC)) for square in squares])


def _colour_and_texture(patches: np.ndarray) -> np.ndarray:
    """Return 13 measures, none of which changes when a slice is turned by a right angle or flipped."""
    from skimage.color import rgb2hed, rgb2lab

    n = len(patches)
    colours = patches.astype(np.float32) / 255
    lab = rgb2lab(colours)
    lightness = lab[..., 0]
    columns = [
        lab.mean(axis=(1, 2)),
        lab.std(axis=(1, 2)),
        100 * rgb2hed(colours)[..., :2].mean(axis=(1, 2)),  # haematoxylin and eosin, on a like scale
        np.quantile(lightness.reshape(n, -1), [0.1, 0.9], axis=1).T,  # nuclei and gaps
    ]
    for _ in range(3):  # contrast between neighbouring pixels, at full, half and quarter resolution
        columns.append(sum(np.abs(np.diff(lightness, axis=axis)).mean(axis=(1, 2)) for axis in (1, 2)))
        half = lightness.shape[1] // 2
        lightness = lightness.reshape(n, half, 2, half, 2).mean(axis=(2, 4))
    return np.column_stack(columns)


def _load_network(name: str, progress: Progress) -> tuple[Describe, int, int]:
    """Load on another thread, so that a download can be cancelled."""
    return run_in_thread(lambda: _network(name), progress, f"Loading {name}")


def _network(name: str) -> tuple[Describe, int, int]:
    """Return the describing function, the side of its patches and how many it takes at a time."""
    try:
        import torch
        from transformers import AutoModel
        from transformers.image_processing_base import ImageProcessingMixin
    except ImportError as error:
        raise InputError(
            "A vision network needs torch and transformers. Install the extra 'histology' "
            '(pip install ".[histology]" in the project folder), or use colour and texture.'
        ) from error
    try:
        network = AutoModel.from_pretrained(name, use_safetensors=True, trust_remote_code=False).eval()
        if "pixel_values" not in inspect.signature(network.forward).parameters:
            raise ValueError("it does not take images")
        settings = ImageProcessingMixin.get_image_processor_dict(name)[0]
    except (OSError, ValueError) as error:
        raise InputError(
            f"The vision network {name!r} could not be loaded. Check its name and, at first use, the internet "
            "connection, or use colour and texture."
        ) from error
    mean, spread = (torch.tensor(settings.get(key, [0.5] * 3)).view(3, 1, 1) for key in ("image_mean", "image_std"))

    def describe(patches: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            output = network(pixel_values=(torch.from_numpy(patches).permute(0, 3, 1, 2) / 255 - mean) / spread)
        pooled = getattr(output, "pooler_output", None)
        return (output.last_hidden_state.mean(dim=1) if pooled is None else pooled.flatten(1)).float().numpy()

    # DINOv2 takes any size, and a spot's patch seldom holds more detail than 112 pixels show.
    if network.config.model_type.startswith("dinov2"):
        return describe, 112, 4
    return describe, getattr(network.config, "image_size", 224), 1

"""A slice as a small smooth image, which can be read at any position."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from napari_mmtest._core.progress import Progress
from napari_mmtest.slices._features import SliceSample

_PIXELS = 96
_PROBES = 1000
_FEWEST_SPOTS = 10


@dataclass(frozen=True, eq=False)
class SliceMap:
    """Outline and expression features of one slice, about its centroid."""

    image: np.ndarray  #: (x, y, 1 + features): the share of tissue from 0 to 1, then the features
    reach: float  #: the image spans -reach to reach
    radius: float  #: root mean square distance of the spots from the centroid
    blur: float  #: the width, in pixels, of the Gaussian that smoothed the features
    probes: np.ndarray  #: the positions of some spots
    probe_features: np.ndarray  #: the smoothed features there, with mean 0 and total variance 1

    @property
    def is_scrap(self) -> bool:
        """Whether the slice has too few spots for another to be laid on it."""
        return len(self.probes) < _FEWEST_SPOTS

    def at(self, xy: np.ndarray) -> np.ndarray:
        """Interpolate all channels. The image's rim holds no tissue, and stands for all that is beyond it."""
        return _interpolate(self.image, self.reach, xy)


def map_slices(samples: list[SliceSample], seed: int, progress: Progress, least_blur: float = 0.0) -> list[SliceMap]:
    """Smooth each slice's spots into a map, over about one spacing or `least_blur` pixels, whichever is more."""
    extent = max(float(np.abs(sample.xy).max()) for sample in samples) or 1.0
    maps = []
    for k, sample in enumerate(samples):
        progress(k / len(samples), "Tracing outlines")
        maps.append(_map_slice(sample, extent / 20, least_blur, seed))
    return maps


def reliability(sample: SliceSample, whole: SliceMap) -> float:
    """Return the correlation that a map would have with that of a second slice just like it: 0 for noise, up to 1.

    The maps of the held-out spots and of the others are correlated, and Spearman and Brown's formula scales that to
    all spots.
    """
    inside = np.abs(sample.xy).max(axis=1) < whole.reach
    halves = [inside & (sample.held_out == held) for held in (False, True)]
    if not (sample.features.shape[1] and halves[0].any() and halves[1].any()):
        return 0.0
    images = (_smooth(sample.xy[half], sample.features[half], whole.reach, whole.blur) for half in halves)
    one, other = (_interpolate(image, whole.reach, whole.probes) for image in images)
    half = max(0.0, correlate(one, other, np.full(len(one), 1 / len(one))))
    return 2 * half / (1 + half)


def correlate(a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> float:
    """Correlate two (spots, features) arrays as wholes. `weights` add up to 1. With no features the answer is 1."""
    if not a.shape[1]:
        return 1.0
    a, b = a - weights @ a, b - weights @ b
    ab, aa, bb = (float(weights @ np.einsum("ij,ij->i", u, v)) for u, v in ((a, b), (a, a), (b, b)))
    return ab / np.sqrt(aa * bb + 1e-12)


def _map_slice(sample: SliceSample, fallback_gap: float, least_blur: float, seed: int) -> SliceMap:
    """`fallback_gap` is the spacing assumed where the slice has but one position."""
    distinct = np.unique(sample.outline @ (1, 1j))
    tree = cKDTree(np.column_stack([distinct.real, distinct.imag]))
    # The third neighbour is one step away on a grid, and sees past the chance pairs of scattered cells.
    third = min(4, len(distinct))
    gap = float(np.median(tree.query(sample.outline[:2000], k=[third])[0])) if third > 1 else fallback_gap
    from_centre = np.hypot(*sample.xy.T)
    edge = min(from_centre.max(), 1.25 * np.quantile(from_centre, 0.98))  # stray spots do not set the scale
    reach = 1.08 * edge + 3 * gap
    pixel = 2 * reach / (_PIXELS - 1)
    kept = from_centre <= edge
    xy, features = sample.xy[kept], sample.features[kept]

    axis = np.linspace(-reach, reach, _PIXELS)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    near = max(gap, pixel)
    # Growing and then shrinking closes the chance holes between scattered cells.
    grown = tree.query(grid, distance_upper_bound=1.7 * near)[0] < np.inf
    inside = ndimage.distance_transform_edt(grown) * pixel > 0.8 * near + pixel / 2
    tissue = ndimage.gaussian_filter(inside.astype(np.float32), 0.6 * near / pixel, mode="constant")
    tissue[[0, -1], :] = tissue[:, [0, -1]] = 0

    blur = max(least_blur, 0.8 * max(pixel, gap * np.sqrt(len(sample.outline) / len(sample.xy))) / pixel)
    smooth = _smooth(xy, features, reach, blur)

    probes = xy[np.random.default_rng(seed).permutation(len(xy))[:_PROBES]]
    seen = _interpolate(smooth, reach, probes)
    middle, spread = seen.mean(axis=0), np.sqrt(seen.var(axis=0).sum())
    scale = 1 / spread if spread > 0 else 0.0
    image = np.concatenate([tissue[..., None], (smooth - middle) * scale], axis=-1).astype(np.float32)
    radius = max(gap, float(np.sqrt(np.mean(from_centre[kept] ** 2))))
    return SliceMap(image, reach, radius, blur, probes, ((seen - middle) * scale).astype(np.float32))


def _smooth(xy: np.ndarray, features: np.ndarray, reach: float, blur: float) -> np.ndarray:
    """Return the (x, y, features) image of the features' local means, less their mean over all spots."""
    pixels = np.rint((xy + reach) * ((_PIXELS - 1) / (2 * reach))).astype(np.intp) @ (_PIXELS, 1)
    columns = [np.ones(len(xy)), *(features - features.mean(axis=0)).T]
    sums = np.stack([np.bincount(pixels, column, _PIXELS**2) for column in columns], axis=-1)
    sums = ndimage.gaussian_filter(sums.reshape(_PIXELS, _PIXELS, -1), (blur, blur, 0), mode="constant")
    return sums[..., 1:] / (sums[..., :1] + 1e-4 * sums[..., 0].max())


def _interpolate(image: np.ndarray, reach: float, xy: np.ndarray) -> np.ndarray:
    size = len(image)
    position = np.clip((xy + reach) * ((size - 1) / (2 * reach)), 0, size - 1 - 1e-6)
    corner = position.astype(np.intp)
    share = (position - corner).astype(np.float32)
    u, v = share[:, :1], share[:, 1:]
    flat, first = image.reshape(size * size, image.shape[2]), corner[:, 0] * size + corner[:, 1]
    a, b, c, d = (flat.take(first + step, axis=0) for step in (0, 1, size, size + 1))
    low, high = a + (b - a) * v, c + (d - c) * v
    return low + (high - low) * u

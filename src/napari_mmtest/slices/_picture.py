"""A slice as a small smooth image, which can be read at any position."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from napari_mmtest.slices._patterns import Sample

_PIXELS = 96
_PROBES = 1000


@dataclass(frozen=True, eq=False)
class Picture:
    """Outline and expression patterns of one slice, about its centroid."""

    image: np.ndarray  #: (x, y, 1 + patterns): the share of tissue from 0 to 1, then the patterns
    reach: float  #: the image spans -reach to reach
    radius: float  #: root mean square distance of the spots from the centroid
    probes: np.ndarray  #: the positions of some spots
    probe_patterns: np.ndarray  #: the smoothed patterns there, with mean 0 and total variance 1

    def at(self, xy: np.ndarray) -> np.ndarray:
        """Interpolate all channels. The image's rim holds no tissue, and stands for all that is beyond it."""
        return _interpolate(self.image, self.reach, xy)


def draw(sample: Sample, fallback_gap: float, seed: int) -> Picture:
    """Smooth a slice's spots into a picture. `fallback_gap` is the spacing assumed where it has but one position."""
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
    xy, patterns = sample.xy[kept], sample.patterns[kept]

    axis = np.linspace(-reach, reach, _PIXELS)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    near = max(gap, pixel)
    # Growing and then shrinking closes the chance holes between scattered cells.
    grown = tree.query(grid, distance_upper_bound=1.7 * near)[0] < np.inf
    inside = ndimage.distance_transform_edt(grown) * pixel > 0.8 * near + pixel / 2
    tissue = ndimage.gaussian_filter(inside.astype(np.float32), 0.6 * near / pixel, mode="constant")
    tissue[[0, -1], :] = tissue[:, [0, -1]] = 0

    cells = np.rint((xy + reach) / pixel).astype(np.intp) @ (_PIXELS, 1)
    columns = [np.ones(len(xy)), *(patterns - patterns.mean(axis=0)).T]
    sums = np.stack([np.bincount(cells, column, _PIXELS**2) for column in columns], axis=-1)
    blur = 0.8 * max(pixel, gap * np.sqrt(len(sample.outline) / len(sample.xy))) / pixel
    sums = ndimage.gaussian_filter(sums.reshape(_PIXELS, _PIXELS, -1), (blur, blur, 0), mode="constant")
    smooth = sums[..., 1:] / (sums[..., :1] + 1e-4 * sums[..., 0].max())

    probes = xy[np.random.default_rng(seed).permutation(len(xy))[:_PROBES]]
    seen = _interpolate(smooth, reach, probes)
    middle, spread = seen.mean(axis=0), np.sqrt(seen.var(axis=0).sum())
    scale = 1 / spread if spread > 0 else 0.0
    image = np.concatenate([tissue[..., None], (smooth - middle) * scale], axis=-1).astype(np.float32)
    radius = max(gap, float(np.sqrt(np.mean(from_centre[kept] ** 2))))
    return Picture(image, reach, radius, probes, ((seen - middle) * scale).astype(np.float32))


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

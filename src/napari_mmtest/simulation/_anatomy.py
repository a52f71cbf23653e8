"""The shape of the simulated brain: which region lies at a point of a coronal section.

Lengths are in mm. `u` is the distance from the midline, `y` runs down from the crown, and `t` runs from 0 at the
olfactory bulbs to 1 at the midbrain. Every shape is given at a few values of `t` and blended between them. Thin
structures are drawn thicker than life, so that spots 0.3 mm apart still trace them.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import PchipInterpolator, make_interp_spline

REGIONS = (
    "Cortex layer 2/3",
    "Cortex layer 5",
    "Cortex layer 6",
    "Cingulate cortex",
    "Piriform cortex",
    "Olfactory bulb",
    "Amygdala",
    "Striatum",
    "Septum",
    "Fibre tracts",
    "Ventricles",
    "Thalamus",
    "Hypothalamus",
    "Midbrain",
    "Hippocampal neuropil",
    "CA",
    "DG",
)
LENGTH = 8.55
HALF_WIDTH = 5.4
HEIGHT = 7.2

_PIXEL = 0.05
_U, _Y = np.meshgrid(np.arange(0, HALF_WIDTH, _PIXEL), np.arange(-0.2, HEIGHT, _PIXEL), indexing="ij")
_BULBS_END = 0.13
_LAYER_FLOORS = (0.54, 0.93, 1.3)
_CORTEX = _LAYER_FLOORS[-1]
_WHITE_MATTER = _CORTEX + 0.3

# half width, top, bottom
_HEMISPHERE = {
    0.0: (1.45, 2.5, 4.7),
    0.05: (1.85, 2.1, 5.05),
    0.11: (1.75, 2.2, 5.1),
    0.15: (2.9, 1.25, 5.2),
    0.25: (3.7, 0.7, 5.75),
    0.42: (4.55, 0.25, 6.35),
    0.62: (5.05, 0.03, 6.65),
    0.82: (5.2, 0.0, 6.65),
    1.0: (5.1, 0.05, 6.5),
}
# Ellipses: centre u, centre y, radius along u, radius along y.
_STRIATUM = {0.2: (1.4, 3.9, 0, 0), 0.26: (1.5, 3.8, 1.5, 1.7), 0.42: (2.2, 3.6, 1.6, 2.1), 0.58: (3.1, 3.7, 1.0, 1.5),
             0.72: (3.6, 4.0, 0, 0)}  # fmt: skip
_SEPTUM = {0.25: (0, 3.5, 0, 0), 0.33: (0, 3.6, 0.75, 1.5), 0.48: (0, 3.3, 1.0, 1.4), 0.56: (0, 2.6, 0, 0)}
_THALAMUS = {0.47: (0.5, 4.0, 0, 0), 0.56: (0.8, 3.9, 1.3, 1.2), 0.72: (1.05, 4.3, 1.75, 1.2),
             1.0: (1.4, 4.75, 1.05, 0.85)}  # fmt: skip
_HYPOTHALAMUS = {0.38: (0, 5.6, 0, 0), 0.48: (0, 5.6, 1.4, 0.95), 0.7: (0, 6.0, 1.7, 1.0), 1.0: (0, 6.0, 1.4, 0.8)}
_MIDBRAIN = {0.78: (0, 4.3, 0, 0), 0.86: (0, 4.1, 0.95, 1.25), 1.0: (0, 4.05, 1.15, 1.45)}
_AMYGDALA = {0.5: (2.8, 5.5, 0, 0), 0.6: (2.9, 5.5, 1.0, 0.75), 0.8: (3.0, 5.7, 1.2, 0.85), 1.0: (2.9, 5.7, 1.0, 0.6)}
_LATERAL_VENTRICLE = {0.24: (0.8, 3.0, 0, 0), 0.33: (0.9, 3.0, 0.25, 0.9), 0.48: (1.2, 2.7, 0.4, 0.9),
                      0.58: (2.6, 2.6, 0.4, 0.55), 0.72: (3.75, 3.7, 0.25, 0.5), 0.85: (3.9, 4.4, 0, 0)}  # fmt: skip
_THIRD_VENTRICLE = {0.44: (0, 5.4, 0, 0), 0.52: (0, 5.5, 0.2, 0.8), 0.8: (0, 5.9, 0.2, 0.7), 0.88: (0, 4.2, 0.2, 0.35),
                    1.0: (0, 3.9, 0.28, 0.4)}  # fmt: skip

_HIPPOCAMPUS_FROM = 0.56
# The CA runs from the midline over the top and hooks back. The DG is two blades that meet at the middle point.
_CA = {
    0.56: ((0.4, 2.0), (0.9, 1.85), (1.5, 1.9), (1.95, 2.25), (1.75, 2.6)),
    0.7: ((0.55, 1.95), (1.5, 1.8), (2.5, 2.1), (3.15, 2.85), (2.6, 3.25)),
    0.85: ((0.8, 1.9), (1.9, 1.85), (3.0, 2.5), (3.55, 3.6), (3.0, 4.1)),
    1.0: ((0.85, 1.95), (2.1, 1.95), (3.15, 2.7), (3.5, 3.9), (3.0, 4.55)),
}
_DG = {
    0.56: ((1.1, 2.45), (0.35, 2.65), (1.0, 2.95)),
    0.7: ((2.1, 2.55), (0.5, 2.7), (1.85, 3.35)),
    0.85: ((2.6, 2.95), (0.9, 2.6), (2.15, 3.75)),
    1.0: ((2.7, 3.0), (0.95, 2.65), (2.3, 4.0)),
}
_BAND = 0.175


class Section:
    """One coronal section, drawn on a fine grid."""

    def __init__(self, t: float) -> None:
        self._t = t
        hemisphere = _hemisphere(t)
        tissue = hemisphere | self._ellipse(_HYPOTHALAMUS)
        self._margin = (ndimage.distance_transform_edt(tissue) - ndimage.distance_transform_edt(~tissue)) * _PIXEL
        self._regions = np.full(_U.shape, REGIONS.index("Olfactory bulb"), np.int8)
        if t > _BULBS_END:
            self._draw_cerebrum(_depth(t))

    def margin(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return how far inside the outline the points lie; negative outside it."""
        return ndimage.map_coordinates(self._margin, self._pixels(x, y), order=1, mode="nearest")

    def regions(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return each point's index into `REGIONS`."""
        return ndimage.map_coordinates(self._regions, self._pixels(x, y), order=0, mode="nearest")

    @staticmethod
    def _pixels(x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        return [np.abs(x) / _PIXEL, (y - _Y[0, 0]) / _PIXEL]

    def _ellipse(self, keys: Mapping[float, tuple], grow: float = 0.0) -> np.ndarray:
        u, y, wide, tall = _blend(keys, self._t)
        if min(wide, tall) < _PIXEL:
            return np.zeros(_U.shape, bool)
        return np.hypot((_U - u) / (wide + grow), (_Y - y) / (tall + grow)) < 1

    def _paint(self, region: str, where: np.ndarray) -> None:
        self._regions[where] = REGIONS.index(region)

    def _draw_cerebrum(self, depth: np.ndarray) -> None:
        width, top, bottom = _blend(_HEMISPHERE, self._t)
        # 0 at the crown, 90 at the side, 180 at the base.
        angle = np.degrees(np.arctan2(_U / width, ((top + bottom) / 2 - _Y) / (bottom - top) * 2))
        # The cortex thins towards the base.
        depth = depth * np.interp(angle, [55, 115], [1, 1.22])
        roof = angle < 112

        self._paint("Fibre tracts", _U >= 0)
        inner = (depth > _WHITE_MATTER) | ~roof
        self._paint("Striatum", self._ellipse(_STRIATUM) & inner)
        self._paint("Septum", self._ellipse(_SEPTUM) & inner)
        self._paint("Piriform cortex", ~roof & (depth < np.interp(self._t, [0.25, 0.4], [1.3, 1.0])))
        self._paint("Amygdala", self._ellipse(_AMYGDALA))
        self._paint("Thalamus", self._ellipse(_THALAMUS))
        self._paint(
            "Hypothalamus",
            self._ellipse(_HYPOTHALAMUS) | (self._ellipse(_HYPOTHALAMUS, 0.5) & (depth < 1) & (self._t > 0.4)),
        )
        self._paint("Midbrain", self._ellipse(_MIDBRAIN) & (depth > _WHITE_MATTER))
        self._paint("Ventricles", self._ellipse(_LATERAL_VENTRICLE) | self._ellipse(_THIRD_VENTRICLE))
        for layer in reversed(range(len(_LAYER_FLOORS))):
            self._paint(REGIONS[layer], roof & (depth < _LAYER_FLOORS[layer]))
        midline = np.interp(self._t, [0.15, 0.5, 1], [0.3, 0.55, 0.85]) > _U
        self._paint("Cingulate cortex", midline & roof & (depth < _CORTEX))
        if self._t >= _HIPPOCAMPUS_FROM:
            self._draw_hippocampus(depth > _CORTEX + 0.2)

    def _draw_hippocampus(self, below_cortex: np.ndarray) -> None:
        blades = _blend(_DG, self._t)
        to_ca, to_dg = _distance_to_curve(_blend(_CA, self._t), 3), _distance_to_curve(blades, 1)
        to_hilus = _distance_to_curve([blades[1], (blades[0] + blades[2]) / 2], 1)
        around = (to_dg < 0.25) | (to_hilus < 0.4) | (to_ca + to_dg < max(1.0, 1.3 * self._t))
        self._paint("Hippocampal neuropil", below_cortex & around)
        self._paint("CA", to_ca < _BAND)
        self._paint("DG", to_dg < _BAND)


def _blend(keys: Mapping[float, tuple], t: float) -> np.ndarray:
    times = list(keys)
    return PchipInterpolator(times, list(keys.values()))(np.clip(t, times[0], times[-1]))


def _hemisphere(t: float) -> np.ndarray:
    """Draw an egg that leans on the midline, which leaves a groove between the two sides."""
    width, top, bottom = _blend(_HEMISPHERE, t)
    down = (2 * _Y - top - bottom) / (bottom - top)
    centre = width * (0.53 if t <= _BULBS_END else 0.38 + 0.08 * np.clip(down, -1, 1))
    reach = np.where(centre < _U, width - centre, centre * (0.9 if t <= _BULBS_END else 1.4))
    return np.abs((_U - centre) / reach) ** 2.15 + np.abs(down) ** 2.15 < 1


def _depth(t: float) -> np.ndarray:
    """Return the depth under the brain's surface, measured in 3D so that the layers close over the front."""
    depth = np.full(_U.shape, (t - _BULBS_END) * LENGTH * 1.3)
    for ahead in np.arange(0, min(1.0, (t - _BULBS_END) * LENGTH), 0.25):
        across = ndimage.distance_transform_edt(_hemisphere(t - ahead / LENGTH)) * _PIXEL
        depth = np.minimum(depth, np.hypot(across, ahead))
    return depth


def _distance_to_curve(points: ArrayLike, degree: int) -> np.ndarray:
    points = np.asarray(points)
    u, y = make_interp_spline(np.linspace(0, 1, len(points)), points, k=degree)(np.linspace(0, 1, 301)).T
    off_curve = np.ones(_U.shape, bool)
    off_curve[np.rint(u / _PIXEL).astype(int), np.rint((y - _Y[0, 0]) / _PIXEL).astype(int)] = False
    return ndimage.distance_transform_edt(off_curve) * _PIXEL

"""Colours for domains, slices and other categories."""

from functools import cache

import numpy as np

# The colours seen most often are fixed. The first twelve stay apart under red and green blindness.
_LEADING = (
    "#498bef", "#ed9f08", "#2bb085", "#9cdaff", "#de2b3f", "#eb8ec3", "#7450c8", "#edd634",
    "#087c59", "#137ba1", "#b8a6ff", "#d92b8d", "#8dd271", "#58e2c7", "#995e08", "#ce58da",
    "#ffbc9e", "#ff6e7a", "#879811", "#9e3878",
)  # fmt: skip
_GHOST = "#8c93a0"
_LEVELS = 18
#: How far a shade may be from its base colour: in hue (radians), and in all (OKLab).
_SHADE_TURN = 0.25
_SHADE_REACH = 0.2

# Linear RGB as seen with normal vision, protanopia and deuteranopia (Machado, Oliveira and Fernandes 2009).
_VISIONS = np.array(
    [
        np.eye(3),
        [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
        [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.011820, 0.042940, 0.968881]],
    ]
)
# Linear RGB to OKLab (Ottosson 2020), in which distance follows perceived difference.
_TO_CONES = np.array([[0.412221, 0.536333, 0.051446], [0.211903, 0.680700, 0.107397], [0.088302, 0.281719, 0.629979]])
_TO_LAB = np.array([[0.210454, 0.793618, -0.004072], [1.977998, -2.428592, 0.450594], [0.025904, 0.782772, -0.808676]])
_LUMINANCE = np.array([0.2126, 0.7152, 0.0722])


def category_colors(n: int) -> list[str]:
    """Return `n` colours as '#rrggbb' that read on black and on white. A longer list starts with the shorter one."""
    colors = _LEADING if n <= len(_LEADING) else _all_colors()
    return [colors[i % len(colors)] for i in range(n)]


def shades(bases: list[str], taken: list[str]) -> list[str]:
    """Return for each of `bases` a colour of nearly its hue, as unlike `taken` and the shades before it as can be."""
    pool, looks = _pool(0.06, 0.8, 0.04)
    nearest = np.min([_distance(looks, color, 1.0) for color in (*taken, _GHOST)], axis=0)
    hues = np.arctan2(looks[0, :, 2], looks[0, :, 1])
    found = []
    for base in bases:
        seen = _appearance(_rgb(base))[0, 0]
        turn = np.abs((hues - np.arctan2(seen[2], seen[1]) + np.pi) % (2 * np.pi) - np.pi)
        related = (turn < _SHADE_TURN) & (np.linalg.norm(looks[0] - seen, axis=1) < _SHADE_REACH)
        found.append(_hex(pool[np.where(related, nearest, -turn).argmax()]))
        nearest = np.minimum(nearest, _distance(looks, found[-1], 1.0))
    return found


@cache
def _all_colors() -> tuple[str, ...]:
    """Extend the fixed colours to 256, each time by the one least like any before it."""
    pool, looks = _pool(0.11, 0.62, 0.075)
    colors = list(_LEADING)
    # Shading changes a point's lightness, so hue counts for more.
    nearest = np.min([_distance(looks, color, 0.6) for color in (*colors, _GHOST)], axis=0)
    while len(colors) < 256:
        colors.append(_hex(pool[nearest.argmax()]))
        nearest = np.minimum(nearest, _distance(looks, colors[-1], 0.6))
    return tuple(colors)


@cache
def _pool(darkest: float, lightest: float, greyest: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of 8-bit colours within these limits of luminance and chroma, and their `_appearance`."""
    steps = np.linspace(17, 255, _LEVELS).round()
    pool = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    luminance = _linear(pool) @ _LUMINANCE
    chroma = np.hypot(*_appearance(pool)[0, :, 1:].T)
    pool = pool[(luminance > darkest) & (luminance < lightest) & (chroma > greyest) & (chroma < 0.22)]
    return pool, _appearance(pool)


def _distance(looks: np.ndarray, color: str, lightness_weight: float) -> np.ndarray:
    """Return how unlike `color` each of `looks` is, to normal and to colour-blind eyes together."""
    apart = np.linalg.norm((looks - _appearance(_rgb(color))) * [lightness_weight, 1, 1], axis=2)
    return np.minimum(apart[0], 0.5 * apart[0] + apart[1:].min(axis=0))


def _rgb(color: str) -> np.ndarray:
    return np.array([list(bytes.fromhex(color[1:]))])


def _hex(rgb: np.ndarray) -> str:
    return "#" + bytes(rgb.astype(np.uint8)).hex()


def _linear(rgb: np.ndarray) -> np.ndarray:
    share = rgb / 255
    return np.where(share <= 0.04045, share / 12.92, ((share + 0.055) / 1.055) ** 2.4)


def _appearance(rgb: np.ndarray) -> np.ndarray:
    """Return (visions, colours, 3) OKLab coordinates of 8-bit colours."""
    seen = np.clip(_linear(rgb) @ _VISIONS.transpose(0, 2, 1), 0, 1)
    return np.cbrt(seen @ _TO_CONES.T) @ _TO_LAB.T

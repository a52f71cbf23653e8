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


@cache
def _all_colors() -> tuple[str, ...]:
    """Extend the fixed colours to 256, each time by the one least like any before it."""
    steps = np.linspace(17, 255, _LEVELS).round()
    pool = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    luminance = _linear(pool) @ _LUMINANCE
    chroma = np.hypot(*_appearance(pool)[0, :, 1:].T)
    pool = pool[(luminance > 0.11) & (luminance < 0.62) & (chroma > 0.075) & (chroma < 0.22)]
    looks = _appearance(pool)

    def distance(color: str) -> np.ndarray:
        # Shading changes a point's lightness, so hue counts for more.
        seen = _appearance(np.array([list(bytes.fromhex(color[1:]))]))
        apart = np.linalg.norm((looks - seen) * [0.6, 1, 1], axis=2)
        return np.minimum(apart[0], 0.5 * apart[0] + apart[1:].min(axis=0))

    colors = list(_LEADING)
    nearest = np.min([distance(color) for color in (*colors, _GHOST)], axis=0)
    while len(colors) < 256:
        colors.append("#" + bytes(pool[nearest.argmax()].astype(np.uint8)).hex())
        nearest = np.minimum(nearest, distance(colors[-1]))
    return tuple(colors)


def _linear(rgb: np.ndarray) -> np.ndarray:
    share = rgb / 255
    return np.where(share <= 0.04045, share / 12.92, ((share + 0.055) / 1.055) ** 2.4)


def _appearance(rgb: np.ndarray) -> np.ndarray:
    """Return (visions, colours, 3) OKLab coordinates of 8-bit colours."""
    seen = np.clip(_linear(rgb) @ _VISIONS.transpose(0, 2, 1), 0, 1)
    return np.cbrt(seen @ _TO_CONES.T) @ _TO_LAB.T

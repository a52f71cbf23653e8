"""The scale bar and the orientation mark, in a strip under a picture, and the profile's line on it."""

import math

import numpy as np

from napari_mmtest._core.keys import MICRONS
from napari_mmtest.figures.page._painter import PagePainter
from napari_mmtest.figures.page._text import number, text_width
from napari_mmtest.study import Camera, Scene

STRIP = 4.4  #: the strip's height in ems


def round_length(most: float, unit: str | None) -> tuple[float, str]:
    """Return the longest 1, 2 or 5 times a power of ten up to `most`, and its label."""
    power = 10.0 ** math.floor(math.log10(most) + 1e-9)
    length = power * max(step for step in (1, 2, 5) if step * power <= most * (1 + 1e-8))
    if unit not in MICRONS:
        return length, f"{number(length)} {unit or ('unit' if length == 1 else 'units')}"
    microns = float(f"{length * MICRONS[unit]:.3g}")
    return length, f"{number(microns / 1000)} mm" if microns >= 1000 else f"{number(microns)} µm"


def draw_scale_bar(
    painter: PagePainter, right: float, top: float, width: float, scale: float, scene: Scene, camera: Camera
) -> None:
    """Draw a bar for a picture `width` points wide, with `scale` points to a scene unit.

    Where depth is not to scale, a level bar would be untrue in a tilted view. It is then drawn along an axis
    of the slices, shortened as that axis is.
    """
    em, basis = painter.em, camera.basis()
    along, note = np.array([1.0, 0.0]), ""
    most = max(0.24 * width, min(0.45 * width, 6 * em))
    if not scene.true_depth and abs(basis[2, 2]) < 0.9999:
        note = "z not to scale"
        if abs(basis[0, 2]) > 0.01:
            axis = int(np.argmax(2 * np.abs(basis[0, :2]) + np.abs(basis[1, :2])))  # the longer and more level
            along = basis[:2, axis] * (1 if basis[0, axis] >= 0 else -1)
            note = f"along {'xy'[axis]}; {note}"
            most = min(most, (STRIP - 0.8) * em / max(abs(along[1]), 1e-9))
    length, label = round_length(most / scale, scene.unit)
    dx, dy = along * length * scale
    middle = top + STRIP * em / 2
    if abs(dy) > 0.2 * em:
        painter.line([(right - dx, middle - dy / 2), (right, middle + dy / 2)], 0.22 * em, gid="scale-bar")
        painter.text(right - dx - 0.7 * em, middle - 0.6 * em, label, align="right", gid="scale-label")
        painter.text(
            right - dx - 0.7 * em, middle + 0.6 * em, note, size=0.86 * em, align="right", color=painter.soft_ink
        )
        return
    centre = right - max(dx, text_width(label, em), text_width(note, 0.86 * em)) / 2
    y = middle + (0.2 if note else 0.9) * em
    painter.line([(centre - dx / 2, y - dy / 2), (centre + dx / 2, y + dy / 2)], 0.22 * em, gid="scale-bar")
    painter.text(centre, y - 0.95 * em, label, align="center", gid="scale-label")
    if note:
        painter.text(centre, y + 0.95 * em, note, size=0.86 * em, align="center", color=painter.soft_ink)


def draw_arrow(painter: PagePainter, start: np.ndarray, end: np.ndarray) -> None:
    """Draw in black on a white edge, which shows on any colour."""
    em = painter.em
    ahead = (end - start) / max(float(np.linalg.norm(end - start)), 1e-9) * em
    side = 0.45 * np.array([-ahead[1], ahead[0]])
    for width, color in ((0.4 * em, "#ffffff"), (0.17 * em, "#1a1a1a")):
        for points in ([start, end], [end - 0.9 * ahead + side, end, end - 0.9 * ahead - side]):
            painter.line([tuple(point) for point in points], width, color, gid="profile-line")


def draw_orientation(painter: PagePainter, left: float, top: float, camera: Camera, y_up: bool) -> None:
    """Draw the x, y and z axes as the camera sees them. An axis that points at the viewer is left out."""
    em = painter.em
    axes = camera.basis()[:2].T * [[1], [-1 if y_up else 1], [1]]
    arms = {name: arm for name, arm in zip("xyz", axes, strict=True) if np.linalg.norm(arm) > 0.2}
    labels = {name: arm * 2.1 * em + arm / np.linalg.norm(arm) * 0.6 * em for name, arm in arms.items()}
    reach = np.array([[0, 0], *labels.values()])
    low, high = reach.min(axis=0), reach.max(axis=0)
    origin = np.array([left + 0.4 * em - low[0], top + STRIP * em / 2 - (low[1] + high[1]) / 2])
    for name, arm in arms.items():
        tip, ahead = origin + arm * 2.1 * em, arm / np.linalg.norm(arm) * em
        neck, side = tip - 0.48 * ahead, 0.18 * np.array([-ahead[1], ahead[0]])
        painter.line([tuple(origin), tuple(neck + 0.05 * ahead)], 0.08 * em, painter.soft_ink)
        painter.polygon([tuple(tip), tuple(neck + side), tuple(neck - side)], painter.soft_ink)
        x, y = origin + labels[name]
        painter.text(x, y - 0.12 * em, name, size=0.9 * em, align="center", color=painter.soft_ink)

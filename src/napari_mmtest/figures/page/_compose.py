"""Panels to a page."""

from collections.abc import Sequence

import numpy as np

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.figures._page import POINTS_PER_MM, FigurePanel, Page, check_panel_count
from napari_mmtest.figures.page._layout import TITLE_LINE, TITLE_SIZE, PanelSlot, lay_out
from napari_mmtest.figures.page._marks import draw_arrow, draw_orientation, draw_scale_bar
from napari_mmtest.figures.page._painter import PageFigure, PagePainter
from napari_mmtest.figures.page._text import shorten, text_width
from napari_mmtest.figures.render._framing import ViewBox, boxes_of, facing
from napari_mmtest.figures.render._render import render

_TAG_SIZE = 0.86  # ems


def compose(
    panels: Sequence[FigurePanel],
    page: Page,
    progress: Progress | None = None,
    *,
    boxes: Sequence[ViewBox] | None = None,
) -> PageFigure:
    """Draw panels with their titles, legends, scale bar and orientation mark.

    Several panels are lettered. Those under one camera have one scale, and legends that agree are drawn once.
    `boxes` fixes what each picture frames.
    """
    check_panel_count(len(panels))
    boxes = boxes or boxes_of(panels, page.spot_scale)
    layout = lay_out(panels, boxes, page)
    figure = PageFigure(page, layout.height / POINTS_PER_MM)
    painter = PagePainter(figure, page.text_pt, page.ink)
    draw_title(painter, layout.title, layout.margin)
    for i, (panel, box, slot) in enumerate(zip(panels, boxes, layout.slots, strict=True)):
        _draw_picture(painter, page, panel, box, slot, subprogress(progress, i / len(panels), (i + 1) / len(panels)))
        if slot.marks is not None:
            _draw_marks(painter, page, panel, slot, slot.left, slot.left + slot.width, slot.marks)
    if layout.marks is not None:
        _draw_marks(painter, page, panels[0], layout.slots[0], *layout.marks)
    for drawable, x, y in layout.drawables:
        drawable.draw(painter, x, y)
    return figure


def draw_title(painter: PagePainter, lines: Sequence[str], margin: float) -> None:
    for i, line in enumerate(lines):
        painter.text(
            margin, margin + (0.7 + TITLE_LINE * i) * painter.em, line, size=TITLE_SIZE * painter.em, bold=True
        )


def _draw_picture(
    painter: PagePainter, page: Page, panel: FigurePanel, box: ViewBox, slot: PanelSlot, progress: Progress
) -> None:
    scene, camera = panel.scene, facing(panel)
    size = painter.pixels(box.width * slot.scale), painter.pixels(box.height * slot.scale)
    # The frame grows to whole pixels; the scale stays exactly that of the bar.
    width, height = (side * 72 / page.dpi for side in size)
    frame = ViewBox(box.x, box.y, width / slot.scale, height / slot.scale)
    pixels = render(scene, camera, frame, size, spot_scale=page.spot_scale, shading=page.shading, progress=progress)
    left = slot.left + (slot.width - width) / 2
    painter.raster(left, slot.picture_top, pixels, gid="tissue")

    def on_picture(points: np.ndarray) -> np.ndarray:
        return (points @ camera.basis()[:2].T - frame.low) * slot.scale

    if scene.line is not None:
        ends = on_picture(scene.line)
        if ((ends >= 0) & (ends <= (width, height))).all():
            draw_arrow(painter, *(ends + np.array([left, slot.picture_top])))
    if scene.tags:
        feet = on_picture(np.array([point for _, point in scene.tags]))
        feet[:, 1] += 0.6 * scene.diameter * page.spot_scale * slot.scale
        for text, x, y in _tags([name for name, _ in scene.tags], feet, pixels[..., 3], page):
            painter.text(left + x, slot.picture_top + y, text, size=_TAG_SIZE * painter.em, gid="slice-name")
    if not scene.captions:
        return
    places = on_picture(np.array([point for _, point in scene.captions]))
    # Captions shrink to fit between the rows of slices.
    drawn = on_picture(scene.positions[scene.solid | scene.ghost])[:, 1]
    gap = min(y - drawn[drawn < y].max(initial=-np.inf) for y in np.unique(places[:, 1]))
    em = float(np.clip(gap / 1.6, 0.6 * painter.em, painter.em))
    for (text, _), (x, y) in zip(scene.captions, places, strict=True):
        if 0 <= x <= width and -1 <= y <= height:
            in_line = np.abs(places[np.abs(places[:, 1] - y) < em, 0] - x)
            room = in_line[in_line > 0].min(initial=width) - 0.4 * em
            painter.text(left + x, slot.picture_top + y - 0.7 * em, shorten(text, em, room), size=em, align="center")


def _tags(names: list[str], feet: np.ndarray, alpha: np.ndarray, page: Page) -> list[tuple[str, float, float]]:
    """Place each name under its slice, in points on the picture. If any would touch tissue or another, place none."""
    size, taken = _TAG_SIZE * page.text_pt, alpha > 0
    height, width = np.array(alpha.shape) * 72 / page.dpi
    placed = []
    for name, (x, y) in zip(names, feet, strict=True):
        text = shorten(name, size, 0.3 * width)
        length = text_width(text, size)
        for left in np.clip([x - length / 2, x - size, x + size], 0, width - length):
            top = y + 0.35 * size
            x0, x1, y0, y1 = (round(at * page.dpi / 72) for at in (left, left + length, top, top + size))
            if 0 <= top <= height - size and not taken[y0:y1, x0:x1].any():
                taken[y0:y1, x0:x1] = True
                placed.append((text, float(left), float(top + size / 2)))
                break
        else:
            return []
    return placed


def _draw_marks(
    painter: PagePainter, page: Page, panel: FigurePanel, slot: PanelSlot, left: float, right: float, top: float
) -> None:
    if page.orientation:
        draw_orientation(painter, left, top, facing(panel), panel.scene.y_up)
    if page.scale_bar:
        draw_scale_bar(painter, right, top, slot.width, slot.scale, panel.scene, facing(panel))

"""Panels to a page."""

from collections.abc import Sequence

import numpy as np

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.figures._page import POINTS_PER_MM, Page, Panel, check_panel_count
from napari_mmtest.figures.page._layout import TITLE_LINE, TITLE_SIZE, Cell, lay_out
from napari_mmtest.figures.page._marks import draw_orientation, draw_scale_bar
from napari_mmtest.figures.page._sheet import PageFigure, Sheet
from napari_mmtest.figures.page._text import shorten
from napari_mmtest.figures.render._framing import Box, boxes_of, facing
from napari_mmtest.figures.render._render import render


def compose(
    panels: Sequence[Panel], page: Page, progress: Progress | None = None, *, boxes: Sequence[Box] | None = None
) -> PageFigure:
    """Draw panels with their titles, legends, scale bar and orientation mark.

    Several panels are lettered. Those under one camera have one scale, and legends that agree are drawn once.
    `boxes` fixes what each picture frames.
    """
    check_panel_count(len(panels))
    boxes = boxes or boxes_of(panels, page.spot_scale)
    layout = lay_out(panels, boxes, page)
    figure = PageFigure(page, layout.height / POINTS_PER_MM)
    sheet = Sheet(figure, page.text_pt, page.ink)
    draw_title(sheet, layout.title, layout.margin)
    for i, (panel, box, cell) in enumerate(zip(panels, boxes, layout.cells, strict=True)):
        _draw_picture(sheet, page, panel, box, cell, subprogress(progress, i / len(panels), (i + 1) / len(panels)))
        if cell.marks is not None:
            _draw_marks(sheet, page, panel, cell, cell.left, cell.left + cell.width, cell.marks)
    if layout.marks is not None:
        _draw_marks(sheet, page, panels[0], layout.cells[0], *layout.marks)
    for block, x, y in layout.blocks:
        block.draw(sheet, x, y)
    return figure


def draw_title(sheet: Sheet, lines: Sequence[str], margin: float) -> None:
    for i, line in enumerate(lines):
        sheet.text(margin, margin + (0.7 + TITLE_LINE * i) * sheet.em, line, size=TITLE_SIZE * sheet.em, bold=True)


def _draw_picture(sheet: Sheet, page: Page, panel: Panel, box: Box, cell: Cell, progress: Progress) -> None:
    scene, camera = panel.scene, facing(panel)
    size = sheet.pixels(box.width * cell.scale), sheet.pixels(box.height * cell.scale)
    # The frame grows to whole pixels; the scale stays exactly that of the bar.
    width, height = (side * 72 / page.dpi for side in size)
    frame = Box(box.x, box.y, width / cell.scale, height / cell.scale)
    pixels = render(scene, camera, frame, size, spot_scale=page.spot_scale, shading=page.shading, progress=progress)
    left = cell.left + (cell.width - width) / 2
    sheet.raster(left, cell.picture_top, pixels, gid="tissue")
    if not scene.captions:
        return

    def on_picture(points: np.ndarray) -> np.ndarray:
        return (points @ camera.basis()[:2].T - frame.low) * cell.scale

    places = on_picture(np.array([point for _, point in scene.captions]))
    # Captions shrink to fit between the rows of slices.
    drawn = on_picture(scene.positions[scene.solid | scene.ghost])[:, 1]
    gap = min(y - drawn[drawn < y].max(initial=-np.inf) for y in np.unique(places[:, 1]))
    em = float(np.clip(gap / 1.6, 0.6 * sheet.em, sheet.em))
    for (text, _), (x, y) in zip(scene.captions, places, strict=True):
        if 0 <= x <= width and -1 <= y <= height:
            in_line = np.abs(places[np.abs(places[:, 1] - y) < em, 0] - x)
            room = in_line[in_line > 0].min(initial=width) - 0.4 * em
            sheet.text(left + x, cell.picture_top + y - 0.7 * em, shorten(text, em, room), size=em, align="center")


def _draw_marks(sheet: Sheet, page: Page, panel: Panel, cell: Cell, left: float, right: float, top: float) -> None:
    if page.orientation:
        draw_orientation(sheet, left, top, facing(panel), panel.scene.y_up)
    if page.scale_bar:
        draw_scale_bar(sheet, right, top, cell.width, cell.scale, panel.scene, facing(panel))

"""Where everything goes on a page, in points. The layout does not depend on the DPI."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_lowercase

from napari_mmtest._core.errors import InputError
from napari_mmtest.figures._page import POINTS_PER_MM, FigurePanel, Page
from napari_mmtest.figures.page._legends import Drawable, below, beside, common_legend, names_itself
from napari_mmtest.figures.page._marks import STRIP
from napari_mmtest.figures.page._painter import PagePainter
from napari_mmtest.figures.page._text import shorten, text_width, wrap
from napari_mmtest.figures.render._framing import ViewBox, share_camera

TITLE_SIZE = 1.3  # lengths are in ems
TITLE_LINE = 1.7
_HEADING = 1.7
_HEADING_LINES = 3
_CAPTION = 1.5
_GUTTER = 1.6
_SLICE_MM = 10


@dataclass(frozen=True)
class PanelSlot:
    """A panel's place. Its picture is centred between `left` and `left + width`."""

    left: float
    width: float
    picture_top: float
    scale: float  #: points to a scene unit
    marks: float | None  #: the top of its own scale bar and orientation mark


@dataclass(frozen=True)
class PageLayout:
    height: float
    margin: float
    title: list[str]
    slots: list[PanelSlot]
    drawables: list[tuple[Drawable, float, float]]  #: headings and legends, each with its x and y
    marks: tuple[float, float, float] | None  #: left, right and top of the strip that all panels share


def lay_out(panels: Sequence[FigurePanel], boxes: Sequence[ViewBox], page: Page) -> PageLayout:
    """Arrange the page, with as many columns as give the largest pictures on a page of pleasant shape."""
    count = len(panels)
    if page.columns or count == 1:
        options = [min(count, page.columns or 1)]
    elif page.height_mm:
        options = list(range(1, count + 1))
    else:
        shape = max(box.height / box.width for box in boxes)
        slices = max(1, len(panels[0].scene.tags))

        def awkwardness(columns: int) -> float:
            """Count against a grid its empty places, a page far from 5:4, and spread slices too small to read."""
            page_shape = math.ceil(count / columns) * (shape + 0.25) / columns
            cramped = max(0.0, math.log(_SLICE_MM * slices * columns / page.width_mm)) if slices > 1 else 0.0
            return abs(math.log(page_shape / 0.8)) + 2.5 * (-count % columns) / count + 3 * cramped

        options = sorted(range(1, count + 1), key=awkwardness)
    best = None
    for columns in options:
        layout = _arrange(panels, boxes, page, columns)
        if layout and not page.height_mm:
            return layout
        if layout and (best is None or layout.slots[0].scale > best.slots[0].scale):
            best = layout
    if best is None:
        raise InputError(
            "The pictures and their text do not fit on this page. Choose a larger page, smaller text or fewer panels."
        )
    return best


def _letter(index: int) -> str:
    """Return a, b, ... z, aa, ab, ..."""
    return (_letter(index // 26 - 1) if index >= 26 else "") + ascii_lowercase[index % 26]


def _heading(index: int, title: str, em: float, width: float) -> Drawable:
    """A panel's letter and title. A long title is set smaller, on several lines."""
    mark = _letter(index)
    indent = text_width(mark, 1.2 * em, True) + 0.6 * em
    room = width - indent + 0.3 * em
    size = em if text_width(title, em) <= room else 0.86 * em
    lines = wrap(title, size, room)
    if len(lines) > _HEADING_LINES:
        lines[_HEADING_LINES - 1 :] = [shorten(" ".join(lines[_HEADING_LINES - 1 :]), size, room)]

    def draw(painter: PagePainter, x: float, y: float) -> None:
        painter.text(x, y + 0.53 * em, mark, size=1.2 * em, bold=True)
        for i, line in enumerate(lines):
            painter.text(x + indent, y + 0.6 * em + 1.2 * size * i, line, size=size)

    return Drawable(width, _HEADING * em + 1.2 * size * max(0, len(lines) - 1), draw)


def _arrange(panels: Sequence[FigurePanel], boxes: Sequence[ViewBox], page: Page, columns: int) -> PageLayout | None:
    em, several = page.text_pt, len(panels) > 1
    margin = (1.6 if page.height_mm else 0.8) * em
    inner, rows, gutter = page.width_pt - 2 * margin, math.ceil(len(panels) / columns), _GUTTER * em
    title_text = page.title_for("" if several else panels[0].scene.title, any(panel.simulated for panel in panels))
    title = wrap(title_text, TITLE_SIZE * em, inner, bold=True)
    top = margin + (len(title) * TITLE_LINE + 0.5) * em if title else margin

    shared = share_camera(panels)
    strip = STRIP * em if page.scale_bar or page.orientation else 0.0
    shared_strip, own_strip = (strip, 0.0) if shared else (0.0, strip)
    captions = _CAPTION * em * any(panel.scene.captions for panel in panels)
    shape = max(box.height / box.width for box in boxes)
    fixed = page.height_mm * POINTS_PER_MM if page.height_mm else None

    keyed = page.legend and not (several and all(names_itself(panel.scene) for panel in panels))
    legend = common_legend([panel.scene.legend for panel in panels]) if keyed else None
    side = None
    if legend is not None:
        guess = rows * (_HEADING * em * several + captions + min(shape, 1.0) * 0.8 * inner / columns) + strip
        side = beside(legend, em, 0.3 * inner, fixed - top - margin if fixed else guess)
    foot = below(legend, em, inner) if legend is not None and side is None else Drawable()
    grid_width = inner - (side.width + 1.4 * gutter if side and side.width else 0)
    width = (grid_width - gutter * (columns - 1)) / columns
    if width < 4 * em:
        return None
    headings = [_heading(i, panel.scene.title, em, width) if several else Drawable() for i, panel in enumerate(panels)]
    heads = [captions + max(b.height for b in headings[row * columns : (row + 1) * columns]) for row in range(rows)]
    own = [
        below(panel.scene.legend, em, width, panel.scene.title) if keyed and legend is None else Drawable()
        for panel in panels
    ]
    keys = [max(drawable.height for drawable in own[row * columns : (row + 1) * columns]) for row in range(rows)]
    keys = [key + 0.6 * em if key else 0.0 for key in keys]
    foot_height = foot.height + 0.4 * em if foot.height else 0.0
    around = rows * own_strip + sum(heads) + sum(keys) + (rows - 1) * gutter + shared_strip + foot_height
    if fixed:
        room = fixed - top - margin - around
        height = min(room / rows, shape * width)
        top += (room - rows * height) / 2
        if height < min(3 * em, shape * width):
            return None
    else:
        height = min(shape, 1.5 if columns > 1 else 1.0) * width

    slots, drawables, y = [], [], top
    for row, head in enumerate(heads):
        for i in range(row * columns, min(len(panels), (row + 1) * columns)):
            left = margin + (i % columns) * (width + gutter)
            scale = min(width / boxes[i].width, height / boxes[i].height)
            picture_top = y + head + (height - scale * boxes[i].height) / 2
            under = y + head + height
            slots.append(PanelSlot(left, width, picture_top, scale, under if own_strip else None))
            drawables.append((headings[i], left, y))
            drawables.append((own[i], left + (width - own[i].width) / 2, under + own_strip + 0.6 * em))
        y += head + height + own_strip + keys[row] + gutter
    y -= gutter
    marks = (margin, margin + grid_width, y) if shared_strip else None
    bottom = y + shared_strip + foot_height
    if side is not None:
        highest = margin + len(title) * TITLE_LINE * em if fixed else top
        at = max(highest, (top + y - side.height) / 2)
        at = min(at, fixed - margin - side.height) if fixed else at
        drawables.append((side, page.width_pt - margin - side.width, at))
        bottom = max(bottom, at + side.height)
    drawables.append((foot, margin, bottom - foot.height))
    return PageLayout(fixed or bottom + margin, margin, title, slots, drawables, marks)

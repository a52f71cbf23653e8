"""A figure as pixels, or as a file."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from napari_mmtest._core.files import format_of, replacing
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.figures._formats import FIGURE_FORMATS
from napari_mmtest.figures._page import POINTS_PER_MM, Page
from napari_mmtest.figures.page._compose import compose, draw_title
from napari_mmtest.figures.page._layout import TITLE_LINE, TITLE_SIZE
from napari_mmtest.figures.page._painter import PageFigure, PagePainter
from napari_mmtest.figures.page._panels import view_panels
from napari_mmtest.figures.page._text import wrap
from napari_mmtest.figures.plots import PLOTS
from napari_mmtest.study import Camera, State

_EDITABLE_TEXT = {"pdf.fonttype": 42, "pdf.use14corefonts": False, "svg.fonttype": "none", "svg.image_inline": True}
_settings_lock = threading.Lock()


def save_view(
    state: State,
    path: str | Path,
    *,
    camera: Camera | None = None,
    page: Page = Page(),  # noqa: B008 (immutable)
    progress: Progress | None = None,
) -> None:
    """Save the present view as a figure."""
    format_of(path, FIGURE_FORMATS, "a figure")
    figure = compose(view_panels(state, camera, subprogress(progress, 0, 0.1)), page, subprogress(progress, 0.1, 0.7))
    save_figure(figure, path, page, subprogress(progress, 0.7, 1))


def save_plot(state: State, name: str, path: str | Path, page: Page = Page()) -> None:  # noqa: B008 (immutable)
    """Save one of `PLOTS` as a figure."""
    save_figure(plot_figure(state, name, page), path, page)


def plot_figure(state: State, name: str, page: Page) -> PageFigure:
    """Draw one of `PLOTS` on a page, under a title."""
    plot, em = PLOTS[name], page.text_pt
    margin = (1.6 if page.height_mm else 0.8) * em
    title = wrap(page.title_for(plot.title, state.source.simulated), TITLE_SIZE * em, page.width_pt - 2 * margin, True)
    top = margin + len(title) * TITLE_LINE * em
    height = max(plot.shape * page.width_pt, 18 * em)
    figure = PageFigure(page, page.height_mm or (top + height) / POINTS_PER_MM)
    plot.draw(figure, state, page.ink, text_pt=em, top_pt=top)
    draw_title(PagePainter(figure, em, page.ink), title, margin)
    figure.set_facecolor(page.paper)
    return figure


def pixels_of(figure: Figure) -> np.ndarray:
    """Return a figure as (height, width, 4) uint8 at its own DPI."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def save_figure(figure: Figure, path: str | Path, page: Page, progress: Progress | None = None) -> None:
    """Write PNG, TIFF, PDF or SVG, by the ending of `path`. An earlier file stays whole if this fails."""
    kind, report = format_of(path, FIGURE_FORMATS, "a figure"), progress or silent
    report(0, "Writing the file")
    with replacing(path) as temporary:
        if kind in ("pdf", "svg"):
            with _editable_text():
                figure.savefig(temporary, format=kind, dpi=page.dpi, facecolor=page.paper, transparent=False)
        else:
            image = Image.fromarray(pixels_of(figure))
            report(0.3, "Writing the file")
            if page.background != "transparent":
                image = image.convert("RGB")  # journals' checks reject an alpha channel
            if kind == "png":
                image.save(temporary, "PNG", dpi=(page.dpi, page.dpi), compress_level=4)
            else:
                _save_tiff(np.asarray(image), temporary, page.dpi)
        report(1, "Writing the file")  # a Cancel that came meanwhile still leaves no file


def _save_tiff(pixels: np.ndarray, path: Path, dpi: float) -> None:
    """Compress with Deflate, which is lossless like LZW. Pillow's writer would hold the interpreter throughout."""
    import tifffile

    tifffile.imwrite(
        path,
        pixels,
        photometric="rgb",
        extrasamples=["unassalpha"] * (pixels.shape[2] - 3),
        compression="adobe_deflate",
        resolution=(dpi, dpi),
        resolutionunit="inch",
        metadata=None,
    )


@contextmanager
def _editable_text() -> Iterator[None]:
    """Change the few settings that matplotlib offers only globally.

    `rc_context` would put all settings back afterwards, undoing whatever another thread set meanwhile.
    """
    wanted = _EDITABLE_TEXT | {"savefig.bbox": None}
    settings: Any = matplotlib.rcParams
    with _settings_lock:
        before = {key: settings[key] for key in wanted}
        settings.update(wanted)
        try:
            yield
        finally:
            settings.update(before)

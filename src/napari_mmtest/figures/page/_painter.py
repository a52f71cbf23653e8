"""Drawing on a matplotlib figure in points, whatever its DPI."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Polygon
from matplotlib.patheffects import Normal
from matplotlib.text import Text
from matplotlib.transforms import Affine2D, ScaledTranslation
from PIL import Image

from napari_mmtest.figures._page import Page
from napari_mmtest.figures.page._text import one_line, style

Point = tuple[float, float]

_CAP_HEIGHT = 0.72  # of the font size
_STRIP_ROWS = 256


class PageFigure(Figure):
    """A figure with exactly the page's pixels. `height_mm` is its height before rounding to them."""

    def __init__(self, page: Page, height_mm: float) -> None:
        super().__init__(dpi=page.dpi, facecolor=page.paper)
        self.set_layout_engine("none")
        self.page = page
        self.set_height(height_mm)
        # matplotlib's one lock for all figures guards its TeX parser, which pages never use. Sharing it would
        # stall the window's plots while a large page is written.
        self._render_lock = threading.RLock()

    def set_height(self, height_mm: float) -> None:
        # The hair's breadth keeps matplotlib, which rounds down, from losing a pixel.
        width, height = ((side + 1e-6) / self.page.dpi for side in self.page.pixels(height_mm))
        self.set_size_inches(width, height)
        self.height_mm = height_mm


class _TrueText(Text):
    """Text that is as wide in a PNG of any DPI as in a PDF. Fitting letters to pixels would stretch long lines."""

    def draw(self, renderer: Any) -> None:
        self.set_path_effects([Normal()] if isinstance(renderer, RendererAgg) else [])
        super().draw(renderer)


class Raster(Artist):
    """Pixels that reach the file as they are. matplotlib's own images are resampled, slowly, which alters colours."""

    def __init__(self, pixels: np.ndarray, corner: Point, dpi: float) -> None:
        super().__init__()
        self.pixels, self.corner, self.dpi = pixels, corner, dpi

    def draw(self, renderer: Any) -> None:
        pixels, magnification = self.pixels, renderer.get_image_magnification()
        zoom = self.figure.dpi * magnification / self.dpi
        if abs(zoom - 1) > 1e-9:
            size = max(1, round(pixels.shape[1] * zoom)), max(1, round(pixels.shape[0] * zoom))
            pixels = np.asarray(Image.fromarray(pixels).resize(size, Image.Resampling.LANCZOS))
        left, top = np.round(self.get_transform().transform(self.corner) * magnification)
        context = renderer.new_gc()
        context.set_gid(self.get_gid())
        # Agg holds the interpreter while it copies, so it gets a strip at a time. A vector file gets one picture.
        step = _STRIP_ROWS if isinstance(renderer, RendererAgg) else len(pixels)
        for first in range(0, len(pixels), step):
            strip = pixels[first : first + step][::-1].copy()
            renderer.draw_image(context, left / magnification, (top - first - len(strip)) / magnification, strip)
        context.restore()


class PagePainter:
    """Draws in points, right and down from `origin` (in shares of the figure). `em` is the size of the text."""

    def __init__(self, figure: Figure, em: float, ink: str, origin: Point = (0, 1)) -> None:
        self.figure, self.em, self.ink = figure, em, ink
        self.soft_ink = to_hex(tuple(0.55 * np.array(to_rgb(ink)) + 0.45 * 0.55))
        shares: Any = figure.transFigure
        to_origin = ScaledTranslation(origin[0], origin[1], shares)
        self._place = Affine2D().scale(1 / 72, -1 / 72) + figure.dpi_scale_trans + to_origin

    def text(
        self,
        x: float,
        y: float,
        text: str,
        *,
        size: float | None = None,
        align: str = "left",
        bold: bool = False,
        color: str | None = None,
        rotation: float = 0,
        gid: str | None = None,
    ) -> None:
        """Write one line whose capitals are centred on `y`."""
        size = size or self.em
        if not rotation:
            y += _CAP_HEIGHT * size / 2
        kind = _TrueText if isinstance(self.figure, PageFigure) else Text
        label = kind(x, y, one_line(text), color=color or self.ink, size=size, ha=align, va="baseline", **style(text))
        label.set(weight="bold" if bold else "normal", rotation=rotation, rotation_mode="anchor")
        self._add(label, gid)

    def line(self, points: Sequence[Point], width: float, color: str | None = None, gid: str | None = None) -> None:
        x, y = zip(*points, strict=True)
        self._add(Line2D(x, y, linewidth=width, color=color or self.ink, solid_capstyle="butt", snap=False), gid)

    def polygon(self, points: Sequence[Point], color: str, gid: str | None = None) -> None:
        self._add(Polygon(points, facecolor=color, edgecolor="none", linewidth=0, snap=False), gid)

    def disc(self, x: float, y: float, radius: float, color: str, gid: str | None = None) -> None:
        self._add(Circle((x, y), radius, facecolor=color, edgecolor="none", linewidth=0), gid)

    def pixels(self, length: float) -> int:
        return max(1, round(length / 72 * self.figure.dpi))

    def raster(self, x: float, y: float, pixels: np.ndarray, gid: str | None = None) -> None:
        """Place an RGBA picture, one pixel to a pixel, with its top left corner at (x, y)."""
        raster = Raster(pixels, (x, y), self.figure.dpi)
        raster.set_zorder(0)
        self._add(raster, gid)

    def _add(self, artist: Artist, gid: str | None) -> None:
        artist.set_transform(self._place)
        if gid:
            artist.set_gid(gid)
        self.figure.add_artist(artist)

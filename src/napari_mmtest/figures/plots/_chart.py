"""Axes with margins that are fixed in points. matplotlib's layout engines are too slow for the window."""

from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox, ScaledTranslation, Transform

from napari_mmtest.figures._page import POINTS_PER_MM
from napari_mmtest.figures.page._legends import Drawable
from napari_mmtest.figures.page._painter import PageFigure, PagePainter
from napari_mmtest.figures.page._text import one_line, style

#: From the data coordinates of a click to the gene and the domain there.
Pick = Callable[[float, float], tuple[int | None, int | None]]

BLUE = "#3d8bf2"
ORANGE = "#f59e1b"
GREY = "#8c93a0"


class Chart:
    """Lengths are in points."""

    def __init__(self, figure: Figure, ink: str, em: float, top: float) -> None:
        figure.clear()
        figure.set_layout_engine("none")
        figure.set_facecolor("none")
        self.figure, self.ink, self.em, self.top = figure, ink, em, top
        self.width, self.height = figure.get_figwidth() * 72, figure.get_figheight() * 72 - top
        self.corner = PagePainter(figure, em, ink, origin=(1, 1))  #: draws from the top right corner
        self.soft_ink = self.corner.soft_ink

    @property
    def can_grow(self) -> bool:
        """Whether this is a page whose height follows its content."""
        return isinstance(self.figure, PageFigure) and self.figure.page.height_mm is None

    def grow(self, height: float) -> None:
        """Become at least this high, if the page allows it."""
        if isinstance(self.figure, PageFigure) and self.can_grow and height > self.height:
            self.figure.set_height((self.top + height) / POINTS_PER_MM)
            self.height = height

    def axes(self, left: float, right: float, top: float, bottom: float, *, framed: bool = True) -> Axes:
        def place(*_: object) -> Bbox:
            width, height = self.figure.get_size_inches() * 72
            x, y = min(left / width, 0.6), min(bottom / height, 0.85)
            return Bbox([[x, y], [max(1 - right / width, x + 0.1), max(1 - (top + self.top) / height, y + 0.1)]])

        axes = self.figure.add_axes(place().bounds, facecolor="none")
        axes.set_axes_locator(place)
        if not framed:
            axes.set_axis_off()
            return axes
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set(color=self.soft_ink, linewidth=0.07 * self.em)
        axes.tick_params(
            color=self.soft_ink,
            labelcolor=self.ink,
            labelsize=0.92 * self.em,
            labelfontfamily=style()["fontfamily"],
            length=0.3 * self.em,
            width=0.07 * self.em,
            pad=0.25 * self.em,
        )
        return axes

    def label(
        self, axes: Axes, x: float, y: float, text: str, where: Transform, shift: Sequence[float] = (0, 0), **look: Any
    ) -> None:
        """Write text at (x, y) of `where`, moved right and up by `shift` ems."""
        moved = where + ScaledTranslation(shift[0] * self.em / 72, shift[1] * self.em / 72, self.figure.dpi_scale_trans)
        usual: dict[str, Any] = {"color": self.ink, "size": self.em, "va": "center_baseline", "rotation_mode": "anchor"}
        axes.text(x, y, one_line(text), transform=moved, **style(text), **usual | look)

    def name_axes(self, axes: Axes, x: str, y: str, *, below: float, beside: float) -> None:
        """Name the axes, so many ems away from them."""
        self.label(axes, 0.5, 0, x, axes.transAxes, (0, -below), ha="center")
        self.label(axes, 0, 0.5, y, axes.transAxes, (-beside, 0), ha="center", rotation=90)

    def key(self, drawable: Drawable, top: float, width: float | None = None) -> None:
        """Draw a legend against the right edge."""
        drawable.draw(self.corner, -(width or drawable.width) - 0.6 * self.em, self.top + top)

"""The size and look of a page, and what goes on it."""

import math
from dataclasses import dataclass
from typing import Literal

from napari_mmtest._core.errors import InputError
from napari_mmtest.study import Camera, Scene

Background = Literal["white", "black", "transparent"]

MM_PER_INCH = 25.4
POINTS_PER_MM = 72 / MM_PER_INCH
MIN_WIDTH_MM = 40
MAX_WIDTH_MM = 2000
MIN_DPI = 10
MAX_PIXELS = 120_000_000  # held three times over while saving: 1.5 GB
MAX_SIDE = 32_000
MAX_PANELS = 120


@dataclass(frozen=True)
class FigurePanel:
    """One picture of a figure. Its title is the scene's."""

    scene: Scene
    camera: Camera
    simulated: bool = False


@dataclass(frozen=True)
class Page:
    """How a figure is laid out. Only its sharpness depends on `dpi`."""

    width_mm: float = 180
    dpi: float = 600
    background: Background = "white"
    title: str | None = None  #: None takes the view's own title; "" leaves it out
    height_mm: float | None = None  #: None follows the content
    font_pt: float | None = None  #: None is 7 pt at journal widths, and grows with wider pages
    columns: int | None = None  #: panels in a row
    spot_scale: float = 1.0  #: of the solid spots; at 0 only surfaces, photographs and the ghost are left
    shading: bool = True
    legend: bool = True
    scale_bar: bool = True
    orientation: bool = True

    def __post_init__(self) -> None:
        for side, value in (("width", self.width_mm), ("height", self.height_mm)):
            if value is not None and not MIN_WIDTH_MM <= value <= MAX_WIDTH_MM:
                raise InputError(
                    f"A figure cannot have a {side} of {value:g} mm. "
                    f"Choose between {MIN_WIDTH_MM} and {MAX_WIDTH_MM:,} mm."
                )
        if not MIN_DPI <= self.dpi < math.inf:
            raise InputError(f"A figure cannot have {self.dpi:g} DPI. Journals usually ask for 300 or 600.")
        if self.background not in ("white", "black", "transparent"):
            raise InputError(f"There is no background {self.background!r}. Choose white, black or transparent.")

    @property
    def width_pt(self) -> float:
        return self.width_mm * POINTS_PER_MM

    @property
    def text_pt(self) -> float:
        return self.font_pt or 7 * max(1.0, self.width_mm / 185)

    @property
    def ink(self) -> str:
        return "#f2f2f2" if self.background == "black" else "#1a1a1a"

    @property
    def paper(self) -> str:
        return "none" if self.background == "transparent" else self.background

    def title_for(self, usual: str, simulated: bool) -> str:
        """Return the title. Simulated data is always called so, lest it pass for a finding."""
        title = usual if self.title is None else self.title
        if not simulated or "simulated" in title.casefold():
            return title
        return f"{title} (simulated data)" if title.strip() else "Simulated data"

    def pixels(self, height_mm: float) -> tuple[int, int]:
        """Return the page's width and height in pixels, or refuse a size that cannot be made."""
        inches = self.width_mm / MM_PER_INCH, height_mm / MM_PER_INCH
        width, height = (max(1, round(side * self.dpi)) for side in inches)
        largest = math.floor(min(math.sqrt(MAX_PIXELS / (inches[0] * inches[1])), MAX_SIDE / max(inches)))
        if self.dpi > largest:
            raise InputError(
                f"{self.width_mm:g} mm at {self.dpi:,g} DPI would be {width:,} × {height:,} pixels, too many to save. "
                f"The largest that works at this width is {largest:,} DPI."
            )
        return width, height


def check_panel_count(count: int) -> None:
    if not 0 < count <= MAX_PANELS:
        raise InputError(f"A figure takes 1 to {MAX_PANELS} panels, and this would have {count:,}. Show more or fewer.")


PRESETS = {
    "One column": Page(85, 600),
    "Two columns": Page(180, 600),
    "Slide": Page(338.67, 288, height_mm=190.5, font_pt=15),
}

from ._formats import FIGURE_FORMATS
from ._page import MAX_WIDTH_MM, MIN_WIDTH_MM, PRESETS, FigurePanel, Page
from ._save import pixels_of, plot_figure, save_figure, save_plot, save_view
from .page._compose import compose
from .page._fonts import font_warning
from .page._painter import PageFigure
from .page._panels import domain_panels, gene_panels, pattern_panels, saved_panels, slice_panels, view_panels
from .plots import PLOTS, Plot

__all__ = [
    "FIGURE_FORMATS",
    "MAX_WIDTH_MM",
    "MIN_WIDTH_MM",
    "PLOTS",
    "PRESETS",
    "FigurePanel",
    "Page",
    "PageFigure",
    "Plot",
    "compose",
    "domain_panels",
    "font_warning",
    "gene_panels",
    "pattern_panels",
    "pixels_of",
    "plot_figure",
    "save_figure",
    "save_plot",
    "save_view",
    "saved_panels",
    "slice_panels",
    "view_panels",
]

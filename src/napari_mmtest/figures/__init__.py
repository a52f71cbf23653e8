"""All that leaves the program: figures, plots, movies, tables, meshes, methods, a script and a web page.

Panels are drawn by `_render`, with no OpenGL, and put on a page by `_compose`; the preview takes the same way.
matplotlib and numba load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from napari_mmtest.figures._fonts import font_warning
from napari_mmtest.figures._formats import FIGURE_FORMATS, MESH_FORMATS, MOVIE_FORMATS, TABLE_FORMATS
from napari_mmtest.figures._methods import methods_text
from napari_mmtest.figures._page import MAX_WIDTH_MM, MIN_WIDTH_MM, PRESETS, Page, Panel
from napari_mmtest.figures._panels import domain_panels, gene_panels, saved_panels, slice_panels, view_panels
from napari_mmtest.figures._plots import PLOTS, Plot
from napari_mmtest.figures._script import script_text
from napari_mmtest.figures._tables import save_surfaces, save_table, save_text
from napari_mmtest.figures._web import save_page

if TYPE_CHECKING:
    from napari_mmtest.figures._compose import compose
    from napari_mmtest.figures._movie import save_movie
    from napari_mmtest.figures._save import pixels_of, plot_figure, save_figure, save_plot, save_view
    from napari_mmtest.figures._sheet import PageFigure

__all__ = [
    "FIGURE_FORMATS",
    "MAX_WIDTH_MM",
    "MESH_FORMATS",
    "MIN_WIDTH_MM",
    "MOVIE_FORMATS",
    "PLOTS",
    "PRESETS",
    "TABLE_FORMATS",
    "Page",
    "PageFigure",
    "Panel",
    "Plot",
    "compose",
    "domain_panels",
    "font_warning",
    "gene_panels",
    "methods_text",
    "pixels_of",
    "plot_figure",
    "save_figure",
    "save_movie",
    "save_page",
    "save_plot",
    "save_surfaces",
    "save_table",
    "save_text",
    "save_view",
    "saved_panels",
    "script_text",
    "slice_panels",
    "view_panels",
]

_HOMES = {
    "PageFigure": "_sheet",
    "compose": "_compose",
    "save_movie": "_movie",
    **dict.fromkeys(["pixels_of", "plot_figure", "save_figure", "save_plot", "save_view"], "_save"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

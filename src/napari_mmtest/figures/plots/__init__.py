"""The plots. Each draws itself into any matplotlib figure: one in the window, or a page."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from napari_mmtest._core.errors import InputError
from napari_mmtest.study import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: From the data coordinates of a click to the gene and the domain there.
Pick = Callable[[float, float], tuple[int | None, int | None]]


@dataclass(frozen=True)
class Plot:
    title: str
    available: Callable[[State], str | None]  #: says why it cannot be drawn yet, or gives None
    home: str  #: its module and function, which load with matplotlib on first use
    shape: float = 0.5  #: height over width on a page, which grows where the content needs it

    def draw(self, figure: "Figure", state: State, ink: str, *, text_pt: float = 8.0, top_pt: float = 0.0) -> Pick:
        """Clear the figure and draw on no background, with text in `ink`. The plot's own axes come first.

        The margins hold when the figure is resized; draw again to let the number of labels follow.
        """
        from napari_mmtest.figures.plots._chart import Chart

        if reason := self.available(state):
            raise InputError(reason)
        module, function = self.home.split(".")
        draw = getattr(import_module(f"{__name__}.{module}"), function)
        return draw(Chart(figure, ink, text_pt, top_pt), state)


def _tested(state: State) -> str | None:
    return None if state.screening is not None and state.screening.n_tested else "Run the MM-test first."


def _betas_tried(state: State) -> str | None:
    if state.screening is not None and state.screening.beta_scan:
        return None
    return "Let the test choose β, in the Genes tab, to see how many genes each β finds."


def _clustered(state: State) -> str | None:
    return "There are no domains yet. Run the MM-test first." if state.domains is None else None


def _marked(state: State) -> str | None:
    if state.domains is None or (len(state.domains.live) > 1 and len(state.selected_genes)):
        return _clustered(state)
    return "Markers need two or more domains and some selected genes."


def _sets_loaded(state: State) -> str | None:
    return _clustered(state) or (None if state.marker_sets else "Load or paste known marker sets first.")


def _embedded(state: State) -> str | None:
    return "Compute the UMAP first, in the Domains tab." if state.umap is None else None


def _annotated(state: State) -> str | None:
    known = state.annotation is not None and state.groups(state.annotation) is not None
    return _clustered(state) or (None if known else "Choose an annotation, or drop a table of labels on the window.")


def _compared(state: State) -> str | None:
    return "Compare methods first." if state.comparison is None else None


PLOTS = {
    "knockoffs": Plot("Genes against knockoffs", _tested, "_test.knockoffs"),
    "beta": Plot("Genes found against β", _betas_tried, "_test.beta"),
    "markers": Plot("Marker dot plot", _marked, "_grids.markers", 0),
    "heatmap": Plot("Marker heat map", _marked, "_grids.heatmap", 0),
    "enrichment": Plot("Known marker sets", _sets_loaded, "_grids.enrichment", 0),
    "umap": Plot("UMAP", _embedded, "_umap.umap", 0.7),
    "overlap": Plot("Domains against an annotation", _annotated, "_grids.overlap", 0),
    "rivals": Plot("Overlap of methods' genes", _compared, "_grids.rivals", 0.55),
}

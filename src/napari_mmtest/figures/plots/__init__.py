"""The plots. Each draws itself into any matplotlib figure: one in the window, or a page."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from napari_mmtest._core.errors import InputError
from napari_mmtest.study import State, derived
from napari_mmtest.study.scene import profile_genes, why_no_profile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from napari_mmtest.figures.plots._chart import Pick


_ROW = 1.15  # in ems
_AROUND_ROWS = 6


@dataclass(frozen=True)
class Plot:
    title: str
    available: Callable[[State], str | None]  #: says why it cannot be drawn yet, or gives None
    home: str  #: its module and function, which load with matplotlib on first use
    #: What it is drawn from. The window draws it again only when one of these has changed.
    inputs: Callable[[State], tuple[Any, ...]]
    shape: float = 0.5  #: height over width on a page, or 0 where that follows the number of domains

    def least_height(self, state: State, text_pt: float = 8.0) -> float:
        """The height in points at which a plot with a row for each domain can name them all at full size."""
        rows = len(state.domains.live) if state.domains and not self.shape else 0
        return (_ROW * rows + _AROUND_ROWS) * text_pt if rows else 0.0

    def draw(self, figure: "Figure", state: State, ink: str, *, text_pt: float = 8.0, top_pt: float = 0.0) -> "Pick":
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


def _scales_tried(state: State) -> str | None:
    result = state.screening
    if result is not None and result.beta == "all":
        return None if result.n_selected else "No gene was selected, at any scale."
    if result is not None and result.beta_scan:
        return None
    return "Run the test with All scales, in the Genes tab, to see at which scale genes are found."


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


def _of_test(state: State) -> tuple[Any, ...]:
    return state.source, state.tested


def _of_domains(state: State) -> tuple[Any, ...]:
    checks = state.annotation, state.marker_sets, state.comparison
    return *_of_test(state), state.domains, derived.has_profile(state), *checks


def _of_umap(state: State) -> tuple[Any, ...]:
    return state.source, state


def _of_profile(state: State) -> tuple[Any, ...]:
    view, genes = state.view, profile_genes(state)
    values = genes or (view.color_by, view.genes, view.column, state.patterns)
    groups = state.groups(view.groups) if view.profile.along == "border" else None
    border = groups and (groups.partition, groups.names, view.border)
    return *_of_test(state), state.stacked, state.test.slices, view.profile, view.scale, values, border


PLOTS = {
    "knockoffs": Plot("Genes against knockoffs", _tested, "_test.knockoffs", _of_test),
    "beta": Plot("Genes found at each scale", _scales_tried, "_test.scales", _of_test),
    "profile": Plot("Profile", why_no_profile, "_profile.profile", _of_profile, 0.45),
    "markers": Plot("Marker dot plot", _marked, "_grids.markers", _of_domains, 0),
    "heatmap": Plot("Marker heat map", _marked, "_grids.heatmap", _of_domains, 0),
    "enrichment": Plot("Known marker sets", _sets_loaded, "_grids.enrichment", _of_domains, 0),
    "umap": Plot("UMAP", _embedded, "_umap.umap", _of_umap, 0.7),
    "overlap": Plot("Domains against an annotation", _annotated, "_grids.overlap", _of_domains, 0),
    "rivals": Plot("Overlap of methods' genes", _compared, "_grids.rivals", _of_domains, 0.55),
}

"""The figure that the user has asked for. The preview, the file and the clipboard are all drawn from it."""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from napari_mmtest import figures
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.study import Camera, State, derived, prepare
from napari_mmtest.study.scene import strongest_genes

if TYPE_CHECKING:
    from napari_mmtest.figures import PageFigure

TISSUES = {
    "view": "The view on screen",
    "genes": "A panel for each gene",
    "patterns": "A panel for each pattern",
    "domains": "A panel for each domain",
    "slices": "A panel for each slice",
    "saved": "A panel for each named view",
}
_FIRST_GENES = 6


@dataclass(frozen=True)
class FigureRequest:
    subject: str = "view"  #: a key of `TISSUES` or of `figures.PLOTS`
    page: figures.Page = figures.PRESETS["Two columns"]
    genes: str = ""  #: as typed
    zoomed: bool = False
    one_camera: bool = False  #: for named views

    @property
    def file_word(self) -> str:
        return {"view": "figure", "saved": "views"}.get(self.subject, self.subject)

    def camera(self, on_screen: Camera) -> Camera | None:
        """Return as much of the window's camera as the figure depends on."""
        if self.subject not in ("view", "genes", "patterns", "domains") and not (
            self.subject == "saved" and self.one_camera
        ):
            return None
        return on_screen if self.zoomed else Camera(on_screen.forward, on_screen.up)

    def draw(self, state: State, camera: Camera | None, progress: Progress, dpi: float | None = None) -> "PageFigure":
        page, first = replace(self.page, dpi=dpi or self.page.dpi), subprogress(progress, 0, 0.2)
        if self.subject in figures.PLOTS:
            prepare(state, first)
            if state.domains is not None:
                derived.profile(state, first)
            return figures.plot_figure(state, self.subject, page)
        if self.subject == "genes":
            panels = figures.gene_panels(state, typed_genes(state, self.genes) or usual_genes(state), camera, first)
        elif self.subject == "patterns":
            panels = figures.pattern_panels(state, camera, first)
        elif self.subject == "domains":
            panels = figures.domain_panels(state, camera, first)
        elif self.subject == "slices":
            panels = figures.slice_panels(state, first)
        elif self.subject == "saved":
            panels = figures.saved_panels(state, camera, first)
        else:
            panels = figures.view_panels(state, camera, first)
        return figures.compose(panels, page, subprogress(progress, 0.2, 1))


def typed_genes(state: State, text: str) -> list[int]:
    """Find the genes of a typed list. Names may hold spaces, so spaces part them only where that finds them."""
    names = [name.strip() for name in re.split(r"[,;\n\t]", text) if name.strip()]
    parts = [part for name in names for part in (name.split() if state.source.find_genes([name])[1] else [name])]
    found, missing = state.source.find_genes(parts)
    if missing:
        raise InputError(f"This data has no gene called {', '.join(missing[:5])}. Check the spelling.")
    return found


def usual_genes(state: State) -> list[int]:
    """The genes drawn while none is typed: those blended or scored on screen, else the strongest."""
    if state.view.color_by in ("blend", "score"):
        return list(state.view.genes[: 2 * _FIRST_GENES])
    return strongest_genes(state)[:_FIRST_GENES].tolist() or list(state.view.genes)

"""The clustering's settings."""

from typing import Any

from magicgui import widgets as mgui

from napari_mmtest.study import State
from napari_mmtest.widgets.common._controls import Fold, column, form, set_enabled
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.session._session import Session

_USUAL_COUNT = 8


class ClusteringSettings(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.resolution = self._setting(
            "resolution",
            mgui.FloatSlider(min=0.1, max=3, step=0.05),
            "Higher gives more, smaller domains. The paper uses 1.4.",
        )
        self.smoothing = self._setting(
            "smoothing",
            mgui.FloatSlider(min=0, max=1, step=0.05),
            "Mixes each spot with its neighbours in 3D, for more solid domains. 0 is the paper's pipeline; "
            "high values blur thin structures.",
        )
        self.method = self.choice(
            {"louvain": "Louvain", "leiden": "Leiden", "kmeans": "k-means"},
            "The paper uses Louvain on real data. k-means needs a number of domains.",
            lambda state: state.clustering.method,
            self._set_method,
        )
        self.count = self._optional("n_domains", 200, "by resolution", "Ask for exactly this many domains.")
        self.top_genes = self._optional("top_genes", 100_000, "all selected", "Use only this many of the best genes.")
        self.top_genes.native.setSingleStep(100)
        self.seed = self._setting("seed", mgui.SpinBox(min=0, max=999_999), "The same seed gives the same domains.")
        self.shifts = self._setting(
            "remove_slice_shifts",
            mgui.CheckBox(text="Remove differences between slices"),
            "Use this where domains follow the slices instead of the anatomy.",
        )
        more = form(
            ("Method", self.method), ("Domains", self.count), ("Top genes", self.top_genes), ("Seed", self.seed)
        )
        self.more = Fold("More", column(more, self.shifts))
        self.setLayout(
            column(form(("Resolution", self.resolution), ("Smoothing", self.smoothing)), self.more, spacing=2)
        )

    def _setting(self, name: str, control: Any, tooltip: str) -> Any:
        return self.bind(
            control,
            tooltip,
            lambda state: getattr(state.clustering, name),
            lambda v: self.study.set_clustering(**{name: v}),
        )

    def _optional(self, name: str, most: int, without: str, tooltip: str) -> Any:
        return self.optional_count(
            most,
            without,
            tooltip,
            lambda state: getattr(state.clustering, name),
            lambda number: self.study.set_clustering(**{name: number}),
        )

    def _set_method(self, method: str) -> None:
        state = self.study.current
        count = state.clustering.n_domains
        if method == "kmeans" and count is None:
            count = len(state.domains.live) if state.domains else _USUAL_COUNT
        self.study.set_clustering(method=method, n_domains=count)

    def show_state(self, state: State) -> None:
        count = state.clustering.n_domains
        set_enabled(self.resolution, f"Not used while {count} domains are asked for, under More." if count else None)
        set_enabled(self.shifts, None if len(state.stack.included) > 1 else "There is only one slice.")

"""The clustering's settings. Only those that the chosen method uses are shown."""

from typing import Any

from magicgui import widgets as mgui

from napari_mmtest.study import AUTO_IGNORES, METHOD_TITLES, State
from napari_mmtest.widgets.common._controls import Fold, boxed, column, form, row, set_enabled, show_row
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.session._session import Session

_USUAL_COUNT = 8


class ClusteringSettings(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.method = self.choice(
            METHOD_TITLES,
            "Anatomy weighs each spot with its surroundings, and needs no settings. The others go by expression "
            "alone, so on single cells they find cell types.",
            lambda state: state.clustering.method,
            self._set_method,
        )
        self.detail = self.bind(
            mgui.Slider(min=1, max=2),
            "The number of domains, from coarse to fine. Each step splits one domain, and needs no new run.",
            lambda state: state.domains.level if state.domains and state.domains.levels else None,
            lambda level: self.study.set_detail(level, continued=True),
        )
        self.auto_detail = self.button(
            "Auto", "Go back to the number that the data chose.", lambda: self.study.set_detail(None)
        )
        self._detail_row = boxed(row(self.detail, self.auto_detail))
        self.resolution = self._setting(
            "resolution",
            mgui.FloatSlider(min=0.1, max=3, step=0.05),
            "Higher gives more, smaller domains. The paper uses 1.4.",
        )
        self.smoothing = self._setting(
            "smoothing",
            mgui.FloatSlider(min=0, max=1, step=0.05),
            "Mixes each spot with its neighbours in 3D. 0 is the paper's pipeline; high values blur thin structures.",
        )
        self.count = self._optional("n_domains", 200, "automatic", "Ask for exactly this many domains.")
        self.top_genes = self._optional("top_genes", 100_000, "all selected", "Use only this many of the best genes.")
        self.top_genes.native.setSingleStep(100)
        self.seed = self._setting("seed", mgui.SpinBox(min=0, max=999_999), "The same seed gives the same domains.")
        self.remove_slice_shifts = self._setting(
            "remove_slice_shifts",
            mgui.CheckBox(text="Remove differences between slices"),
            "Use this where domains follow the slices instead of the anatomy.",
        )
        self._main = form(("Find", self.method), ("Detail", self._detail_row), ("Resolution", self.resolution))
        self._more = form(
            ("Smoothing", self.smoothing),
            ("Domains", self.count),
            ("Top genes", self.top_genes),
            ("Seed", self.seed),
            ("", self.remove_slice_shifts),
        )
        self.more = Fold("More", self._more)
        self.setLayout(column(self._main, self.more, spacing=2))

    def _setting(self, name: str, control: Any, tooltip: str) -> Any:
        return self.bind(
            control,
            tooltip,
            lambda state: getattr(state.clustering, name),
            lambda value: self.study.set_clustering(**{name: value}),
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
        # A number set for one method is not carried to the next unseen; only k-means cannot do without.
        found = self.study.current.domains
        count = max(2, len(found.live) if found else _USUAL_COUNT) if method == "kmeans" else None
        self.study.set_clustering(method=method, n_domains=count)

    def show_state(self, state: State) -> None:
        automatic, count, found = state.clustering.method == "auto", state.clustering.n_domains, state.domains
        show_row(self._main, self._detail_row, automatic)
        for name in AUTO_IGNORES:
            show_row(self._main if name == "resolution" else self._more, getattr(self, name), not automatic)
        levels = found.levels if found else range(0)
        if len(levels) > 1:
            self.detail.min, self.detail.max = levels[0], levels[-1]
        no_levels = "The tissue shows no finer structure." if levels else "Find domains first."
        set_enabled(self.detail, None if len(levels) > 1 else no_levels)
        chosen_by_data = "This is the number that the data chose." if count is None else None
        set_enabled(self.auto_detail, chosen_by_data if levels else no_levels)
        set_enabled(self.resolution, f"Not used while {count} domains are asked for, under More." if count else None)
        set_enabled(self.remove_slice_shifts, None if len(state.stack.included) > 1 else "There is only one slice.")

"""The test's settings: three in sight, the rest under More."""

from dataclasses import replace
from typing import Any

import numpy as np
from magicgui import widgets as mgui
from qtpy.QtWidgets import QGraphicsOpacityEffect

from napari_mmtest._core import keys
from napari_mmtest.study import STORED_FEATURES, State, wording
from napari_mmtest.widgets.common._controls import Fold, Text, column, form, row, set_enabled, show_row
from napari_mmtest.widgets.common._pane import Pane, set_choices
from napari_mmtest.widgets.session._session import Session

_VISION_MODEL = "facebook/dinov2-small"
_HISTOLOGY_SOURCES = {"": "Colour and texture", _VISION_MODEL: "Vision network (downloads)"}
_USUAL_BETA = 0.9


def _one_beta(state: State) -> float | None:
    """Return the β that is set or was chosen, if there is one."""
    beta = state.screening.beta if state.test.beta == "auto" and state.screening else state.test.beta
    return None if isinstance(beta, str) else float(beta)


class ScreeningControls(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.all_scales = self.button(
            "All scales",
            "Test each gene at every scale and keep its best. This is ours; the slider gives the paper's test.",
            self._toggle_all_scales,
        )
        self.all_scales.setCheckable(True)
        self.beta = self.bind(
            mgui.FloatSlider(min=0.3, max=0.99, step=0.01, value=_USUAL_BETA),
            "Move it for the paper's test, at one size of neighbourhood. The paper's 0.9 suits broad regions; lower "
            "values find thin layers.",
            _one_beta,
            lambda beta: self.study.set_test(beta=round(beta, 2)),
        )
        self._unused = QGraphicsOpacityEffect(self)
        self._unused.setOpacity(0.45)
        self.beta.native.setGraphicsEffect(self._unused)
        self.light = self.button("Show", "Light up one spot's neighbourhood in the tissue.", self._light_up)
        self.light.setCheckable(True)
        self.meaning = Text(tone="muted")
        self.family = self._setting(
            "family",
            wording.FAMILY_NAMES,
            "How noise grows with expression. Negative binomial suits most counts; Gaussian is for other values.",
        )
        self.fdr = self.bind(
            mgui.FloatSlider(min=0.5, max=25, step=0.5, value=5),
            "The share of false finds that you accept among the selected genes. Changing it needs no new run.",
            lambda state: round(100 * state.test.fdr, 6),
            lambda percent: self.study.set_test(fdr=round(percent / 100, 8)),
        )
        meaning = row(self.meaning, self.light)
        meaning.setStretch(0, 1)
        others = form(("Variance family", self.family), ("FDR target (%)", self.fdr))
        main = column(row(self.all_scales, Text.fixed(" or β"), self.beta), meaning, others, spacing=3)
        self.more = Fold("More", self._more())
        self.setLayout(column(main, self.more, spacing=2))

    def _setting(self, name: str, control: Any, tooltip: str) -> Any:
        def get(state: State) -> Any:
            return getattr(state.test, name)

        def put(value: Any) -> None:
            self.study.set_test(**{name: value})

        return (
            self.choice(control, tooltip, get, put)
            if isinstance(control, dict)
            else self.bind(control, tooltip, get, put)
        )

    def _more(self) -> Any:
        runs = self.session.runs
        self.live = self.check(
            "Update as I change settings", "Run again by itself after each change.", lambda _: runs.live, runs.set_live
        )
        self.domains_too = self.check(
            "Find domains and patterns after the test",
            "Untick to find only the genes.",
            lambda _: runs.find_domains_too,
            lambda on: setattr(runs, "find_domains_too", on),
        )
        self.adjust_depth = self._setting(
            "adjust_depth",
            {True: "From flat genes", "total": "From total counts", False: "Not adjusted"},
            "Sequencing depth varies smoothly over tissue, and so makes flat genes look spatial. Total counts are a "
            "false measure of it where strong markers take a large share of them.",
        )
        self.exact = self._setting(
            "exact",
            mgui.CheckBox(text="Exact computation (slow)"),
            "Use no grouping of spots or values. The ranking hardly changes.",
        )
        self.distance = self._setting("distance", {"position": "Position"}, "What makes two spots neighbours.")
        self.weight = self._setting(
            "histology_weight", mgui.FloatSlider(min=0, max=1, step=0.05), "0 is position alone, 1 is histology alone."
        )
        self.model = self.choice(
            _HISTOLOGY_SOURCES,
            "How each spot's patch of the photograph is described. The network needs the histology extra.",
            lambda state: state.histology_model or "",
            lambda model: self.study.update(histology_model=model or None),
        )
        self.rule = self._setting(
            "rule",
            {"knockoff+": "Knockoff+ (safer)", "paper": "As in the paper"},
            "The paper's rule often selects a few genes even where none is spatial. Knockoff+ does not.",
        )
        self.draws = self.optional_count(
            1000,
            "automatic",
            "Random copies of each gene to compare with. More draws let a short list of genes be certified.",
            lambda state: state.test.knockoff_draws,
            lambda draws: self.study.set_test(knockoff_draws=draws),
        )
        self.min_spots = self._setting(
            "min_spots", mgui.SpinBox(min=1, max=100_000), "Genes seen in fewer spots are not tested."
        )
        self.seed = self._setting("seed", mgui.SpinBox(min=0, max=999_999), "The same seed gives the same result.")
        self.shuffle = self.button(
            "Check on shuffled data",
            "Run these settings with the positions shuffled: next to no gene should pass.",
            runs.shuffled,
        )
        self.auto = self.button(
            "Choose one β for me", "Try 0.5 to 0.9, and keep the one that finds most genes.", self._choose_beta
        )
        self.auto.setCheckable(True)
        self._form = form(
            ("Depth", self.adjust_depth),
            ("Neighbours by", self.distance),
            ("Histology weight", self.weight),
            ("Histology from", self.model),
            ("FDR rule", self.rule),
            ("Knockoff draws", self.draws),
            ("Fewest spots", self.min_spots),
            ("Seed", self.seed),
        )
        return column(self._form, self.live, self.domains_too, self.exact, row(self.auto, self.shuffle))

    def show_state(self, state: State) -> None:
        test, source = state.test, state.source
        self.meaning.say(wording.beta_meaning(state))
        self.all_scales.setChecked(test.beta == "all")
        self._unused.setEnabled(test.beta == "all")
        self.auto.setChecked(test.beta == "auto")
        self.light.setChecked(state.view.neighbourhood is not None)
        set_enabled(self.adjust_depth, None if test.counts else "Only counts are adjusted for depth.")
        distances = {"position": "Position"}
        stored = keys.HISTOLOGY in source.adata.obsm
        sources = _HISTOLOGY_SOURCES if all(piece.name in source.images for piece in state.stack.included) else {}
        sources = sources | ({STORED_FEATURES: "Features stored in the file"} if stored else {})
        model = state.histology_model or ""
        set_choices(
            self.model, sources if model in sources else sources | {model: _HISTOLOGY_SOURCES.get(model, model)}
        )
        if sources:
            distances |= {"histology": "Histology", "position+histology": "Position and histology"}
        distances |= {key: key for key in source.embeddings if key not in distances}
        set_choices(
            self.distance, distances if test.distance in distances else distances | {test.distance: test.distance}
        )
        show_row(self._form, self.distance, len(self.distance.choices) > 1)
        show_row(self._form, self.weight, test.distance == "position+histology")
        show_row(self._form, self.model, test.distance in ("histology", "position+histology"))

    def _toggle_all_scales(self) -> None:
        self.study.set_test(beta="all" if self.all_scales.isChecked() else round(self.beta.value, 2))

    def _choose_beta(self) -> None:
        if not self.auto.isChecked():
            self.study.set_test(beta=round(self.beta.value, 2))
            return
        self.study.set_test(beta="auto")
        self.session.runs.test()

    def _light_up(self) -> None:
        state = self.study.current
        spot = None
        if self.light.isChecked():
            # The spot nearest to the viewer, whose neighbourhood is not hidden behind others.
            rows, scene = state.stacked.rows, self.session.display.scene
            rows = rows[(scene.solid | scene.ghost)[rows]] if scene and (scene.solid | scene.ghost).any() else rows
            points = (scene.positions if scene else state.stacked.positions)[rows]
            aim = points.mean(axis=0) - np.array(self.session.display.camera.forward) * np.ptp(points, axis=0) / 2
            spot = int(rows[np.linalg.norm(points - aim, axis=1).argmin()])
        self.study.update(view=replace(state.view, neighbourhood=spot), selection=None)

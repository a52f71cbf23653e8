"""How values become colours and surfaces."""

from magicgui import widgets as mgui

from napari_mmtest._core.errors import InputError
from napari_mmtest.study import COLORMAPS, ColorBar, State
from napari_mmtest.study.scene import why_no_surface
from napari_mmtest.study.view import USUAL_LEVEL
from napari_mmtest.widgets.common._controls import Text, boxed, column, form, row, set_enabled, show_row
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.session._session import Session

_NOTHING_SHOWN = "Click a gene or a pattern first."


class Smoothing(Pane):
    """The two switches that make a sparse gene readable."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.smooth = self.check(
            "Smooth",
            "Show each spot's mean with its neighbours. Only the picture changes, not the test.",
            lambda state: state.view.smooth or state.view.level is not None,
            lambda on: self.study.set_view(smooth=on, limits=None, **({} if on else {"level": None})),
        )
        self.surface = self.check(
            "Surface",
            "Draw a 3D surface around the spots where the smoothed value is high.",
            lambda state: state.view.level is not None,
            lambda on: self.study.set_view(level=USUAL_LEVEL if on else None, limits=None),
        )
        self.level = self.bind(
            mgui.Slider(min=5, max=95, value=round(100 * USUAL_LEVEL)),
            "The surface's level, in percent of the colour range.",
            lambda state: None if state.view.level is None else round(100 * state.view.level),
            lambda percent: self.study.set_view(level=percent / 100),
        )
        layout = row(self.smooth, self.surface, self.level, None, spacing=8)
        layout.setStretchFactor(self.level.native, 100)
        self.setLayout(layout)

    def show_state(self, state: State) -> None:
        reason = None if state.view.shows_expression else _NOTHING_SHOWN
        set_enabled(self.smooth, reason)
        set_enabled(self.surface, reason := reason or why_no_surface(state))
        self.level.native.setVisible(state.view.level is not None and reason is None)


class GeneColors(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.hint = Text(_NOTHING_SHOWN, "muted")
        self.colormap = self.choice(
            COLORMAPS,
            "All of these can be read by colour-blind people.",
            lambda state: state.view.colormap,
            lambda name: self.study.set_view(colormap=name),
        )
        self.scale = self.choice(
            {"log": "Log of depth-adjusted counts", "adjusted": "Depth-adjusted counts", "raw": "Raw counts"},
            "Depth-adjusted counts are scaled as if every spot had the same depth.",
            lambda state: state.view.scale,
            lambda scale: self.study.set_view(scale=scale, limits=None),
        )
        self.together = self.choice(
            {"blend": "A colour each", "score": "Their mean score"},
            "The score is the mean of the genes' z-scores.",
            lambda state: "score" if state.view.color_by == "score" else "blend",
            lambda way: self.study.set_view(color_by=way, limits=None),
        )
        self.low, self.high = (
            self.bind(mgui.FloatSpinBox(min=-1e9, max=1e9, step=0.1), words, None, lambda _: self._set_range())
            for words in ("The value at the foot of the colour bar.", "The value at the top of the colour bar.")
        )
        for box in (self.low, self.high):
            box.native.setStyleSheet("min-width: 40px")
            box.native.setFixedWidth(92)
        self.automatic = self.button(
            "Auto", "Let the range follow the values.", lambda: self.study.set_view(limits=None)
        )
        self.hide_below = self.bind(
            mgui.Slider(min=0, max=95),
            "Fade the spots under this share of the colour range, so that the inside of the tissue shows.",
            lambda state: round(100 * state.view.hide_below),
            lambda percent: self.study.set_view(hide_below=percent / 100),
        )
        self._range = boxed(row(self.low, self.high, self.automatic, spacing=2))
        self._form = form(
            ("Genes as", self.together),
            ("Colours", self.colormap),
            ("Scale", self.scale),
            ("Range", self._range),
            ("Hide low (%)", self.hide_below),
        )
        self._controls = boxed(self._form)
        self.setLayout(column(self.hint, self._controls))
        session.display.drawn.connect(self.redraw)

    def show_state(self, state: State) -> None:
        view, scene = state.view, self.session.display.scene
        self.hint.setVisible(view.color_by == "groups")
        self._controls.setVisible(view.color_by != "groups")
        show_row(self._form, self.together, view.color_by in ("blend", "score") and len(view.genes) <= 3)
        show_row(self._form, self.colormap, view.color_by != "blend")
        show_row(self._form, self._range, view.color_by != "blend")
        show_row(self._form, self.scale, view.color_by in ("gene", "blend") and state.dataset.is_counts)
        self.automatic.setEnabled(view.limits is not None)
        if scene is not None and isinstance(scene.legend, ColorBar):
            self.low.value, self.high.value = scene.legend.low, scene.legend.high

    def _set_range(self) -> None:
        if self.low.value >= self.high.value:
            raise InputError("The top of the colour range must be above its foot.")
        self.study.set_view(limits=(self.low.value, self.high.value))

"""Turning, shifting and mirroring one slice by hand."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui import widgets as mgui

from napari_mmtest.study import CAMERAS, SLICES, Pose, State
from napari_mmtest.widgets.common._controls import Text, boxed, column, form, row
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.session._session import Session


class SlicePoseControls(Pane):
    def __init__(self, session: Session, selected: Callable[[], int]) -> None:
        super().__init__(session)
        self._selected = selected
        self.hint = Text(tone="muted")
        self.angle = self.bind(
            mgui.FloatSlider(min=-180, max=180, step=0.5),
            "Turn the slice about its own centre, in degrees.",
            lambda state: (self._pose(state).angle + 180) % 360 - 180,
            lambda angle: self._change(angle=angle),
        )
        self.shifts = {
            axis: self.bind(
                mgui.FloatSlider(min=-100, max=100, step=0.2),
                "Shift the slice, in percent of the tissue's width.",
                partial(self._shift, axis),
                partial(self._set_shift, axis),
            )
            for axis in ("dx", "dy")
        }
        self.mirror = self.check(
            "Mirror",
            "For a section that was laid on the glass face down.",
            lambda state: self._pose(state).mirrored,
            lambda mirrored: self._change(mirrored=mirrored),
        )
        self.with_neighbour = self.button(
            "Show on its neighbour", "Show only this slice and the one before it, from the front.", self._show_pair
        )
        self.reset = self.button(
            "Reset", "Put this slice back where the file has it.", lambda: self._change(**vars(Pose()))
        )
        sliders = form(("Turn (°)", self.angle), ("Right (%)", self.shifts["dx"]), ("Down (%)", self.shifts["dy"]))
        self._controls = boxed(column(sliders, row(self.mirror, self.with_neighbour, self.reset)))
        self.setLayout(column(self.hint, self._controls))

    def show_state(self, state: State) -> None:
        place = self._selected()
        chosen = 0 <= place < len(state.stack.slices)
        self._controls.setEnabled(chosen)
        self.hint.say(f"Moving {state.stack.slices[place].name}." if chosen else "Select a slice in the list above.")

    def _pose(self, state: State) -> Pose:
        place = self._selected()
        return state.stack.slices[place].pose if 0 <= place < len(state.stack.slices) else Pose()

    def _shift(self, axis: str, state: State) -> float:
        return round(100 * getattr(self._pose(state), axis) / _width(state), 1)

    def _set_shift(self, axis: str, percent: float) -> None:
        self._change(**{axis: percent / 100 * _width(self.study.current)})

    def _change(self, **changes: Any) -> None:
        state, place = self.study.current, self._selected()
        stack = state.stack.with_pose(place, replace(self._pose(state), **changes))
        verb = {"angle": "turning", "mirrored": "mirroring"}.get(next(iter(changes)), "shifting")
        label = f"{'resetting' if len(changes) > 1 else verb} {state.stack.slices[place].name}"
        self.study.set_stack(stack, label, continued=verb != "mirroring")

    def _show_pair(self) -> None:
        state = self.study.current
        piece, included, names = (
            state.stack.slices[self._selected()],
            state.stack.included,
            state.source.slice_groups.names,
        )
        before = [other for other in included if other is not piece and other.z <= piece.z][-1:]
        pair = [piece, *(before or [other for other in included if other is not piece][:1])]
        shown = {names.index(other.name) for other in pair}
        view = replace(state.view.by_groups(SLICES), layout="stack", slice_range=None, ghost=True)
        hidden = frozenset(range(len(names))) - shown
        self.study.show(replace(view, hidden=hidden, focus=frozenset({names.index(piece.name)})))
        self.session.display.look(CAMERAS["front"])


def _width(state: State) -> float:
    return float(np.ptp(state.source.tissue.positions[:, :2], axis=0).max()) or 1.0

"""The row of controls that appears while the tissue is cut."""

from dataclasses import replace
from functools import partial
from typing import Any

from magicgui import widgets as mgui

from napari_mmtest.study import USUAL_CUT, State, View
from napari_mmtest.study.scene import face_on
from napari_mmtest.study.view import CutPlane
from napari_mmtest.widgets.common._controls import Text, boxed, row
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.session._session import Session

_USUAL_THICKNESS = 0.1
_STEPS = 200
#: Each removes the side that faces the oblique view.
_NORMALS = {"x": (1.0, 0.0, 0.0), "y": (0.0, -1.0, 0.0), "z": (0.0, 0.0, -1.0)}
_ACROSS = {
    "x": "Cut across x: a sagittal plane, if the slices are coronal.",
    "y": "Cut across y: a horizontal plane, if the slices are coronal.",
    "z": "Cut parallel to the slices.",
}


def is_cut(view: View) -> bool:
    return view.plane is not None or view.cut > 0


class CutBar(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        shapes = {"side": "One side", "slab": "Thin slab", "wedge": "Wedge"}
        self.shape = self.choice(shapes, "What the cut leaves, or for the wedge takes out.", _shape, self._set_shape)
        self.shape.native.setMinimumContentsLength(8)
        self.across = {
            axis: self.button(axis, caption, partial(self._set_axis, axis)) for axis, caption in _ACROSS.items()
        }
        for button in self.across.values():
            button.setCheckable(True)
        self.position = self.bind(
            mgui.Slider(min=0, max=_STEPS, readout=False),
            "Move the cut. On the tissue, drag the plane's outline to move it and its round knob to tilt it.",
            lambda state: round(_STEPS * (state.view.plane.position if state.view.plane else state.view.cut)),
            self._set_position,
        )
        self.thickness = self.bind(
            mgui.Slider(min=1, max=50, readout=False),
            "The slab's thickness.",
            lambda state: round(100 * ((state.view.plane and state.view.plane.thickness) or _USUAL_THICKNESS)),
            lambda percent: self._change(thickness=percent / 100),
        )
        self.flip = self.button("Flip", "Keep the other side.", self._flip)
        self.face_on = self.button("Face on", "Look straight at the cut.", self._face_on)
        self._axes = boxed(row(Text.fixed("across"), *self.across.values(), spacing=2))
        self._thickness = boxed(row(Text.fixed("Thickness"), self.thickness))
        parts = self.shape, self._axes, Text.fixed("Position"), self.position, self._thickness, self.flip, self.face_on
        layout = row(*parts, spacing=8)
        layout.setContentsMargins(3, 0, 3, 3)
        layout.setStretch(3, 3)
        layout.setStretch(4, 2)
        self.setLayout(layout)

    def show_state(self, state: State) -> None:
        plane, shape = state.view.plane, _shape(state)
        for control in (self._axes, self.face_on):
            control.setVisible(plane is not None)
        self._thickness.setVisible(shape == "slab")
        self.flip.setVisible(shape == "side")
        for i, button in enumerate(self.across.values()):
            button.setChecked(plane is not None and abs(plane.normal[i]) == 1)

    def _change(self, **changes: Any) -> None:
        self.study.set_view(plane=replace(self.study.current.view.plane or CutPlane(), **changes), cut=0.0)

    def _set_shape(self, shape: str) -> None:
        if shape == "wedge":  # It is for seeing inside the whole tissue, and gives way to a focus or a surface.
            self.study.show(replace(self.study.current.view.showing_all(), plane=None, cut=USUAL_CUT, level=None))
        else:
            self._change(thickness=_USUAL_THICKNESS if shape == "slab" else None)

    def _set_axis(self, axis: str) -> None:
        x, y, z = _NORMALS[axis]
        self._change(normal=(x, -y if self.study.current.view.y_up else y, z))
        self.redraw()

    def _set_position(self, step: int) -> None:
        if self.study.current.view.plane is None:
            self.study.set_view(cut=max(step, 1) / _STEPS)
        else:
            self._change(position=step / _STEPS)

    def _flip(self) -> None:
        if plane := self.study.current.view.plane:
            self._change(normal=tuple(-part for part in plane.normal), position=1 - plane.position)

    def _face_on(self) -> None:
        display = self.session.display
        if display.scene is not None and display.scene.section is not None:
            display.look(face_on(display.scene.section))


def _shape(state: State) -> str:
    plane = state.view.plane
    return "wedge" if plane is None else "side" if plane.thickness is None else "slab"

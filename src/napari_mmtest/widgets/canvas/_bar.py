"""The bar above the tissue: how slices are arranged, where they are seen from, and the tools."""

from dataclasses import replace
from functools import partial

from magicgui import widgets as mgui
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QMenu, QPushButton, QSizePolicy, QWidgetAction

from napari_mmtest.study import CAMERAS, State
from napari_mmtest.study.scene import is_spread
from napari_mmtest.study.view import CutPlane
from napari_mmtest.widgets.canvas._cut_bar import CutBar, is_cut
from napari_mmtest.widgets.canvas._pointer import Pointer
from napari_mmtest.widgets.common._controls import Text, boxed, column, form, row, set_enabled, show_row
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.session._session import Session

_LAYOUTS = {
    "stack": ("3D", "All slices as one tissue. Drag to turn it, scroll to zoom, hold Shift to move it."),
    "single": ("Slice", "One slice at a time, over its photograph if it has one."),
    "side_by_side": ("Side by side", "All slices laid out flat."),
}


class ViewBar(Pane):
    def __init__(self, session: Session, pointer: Pointer) -> None:
        super().__init__(session)
        self._pointer = pointer
        self.layouts = {
            key: self.button(caption, tooltip, partial(self._arrange, key))
            for key, (caption, tooltip) in _LAYOUTS.items()
        }
        self.cameras = {
            key: self.button(key.title(), f"Show everything, in the {key} view.", partial(session.display.look, camera))
            for key, camera in CAMERAS.items()
        }
        self.fit = self.button("Fit", "Bring everything into the picture.", session.display.fit)
        self.slice = self.bind(
            mgui.Slider(min=0, max=1, readout=False),
            "Step through the slices: drag, or click here and use the arrow keys.",
            lambda state: state.view.single,
            lambda place: self.study.set_view(single=place),
        )
        self.slice_name = QLabel()
        self.slice_name.setTextFormat(Qt.TextFormat.PlainText)
        self.slice_name.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self._stepper = boxed(row(self.slice, self.slice_name))
        self._stepper.layout().setStretch(0, 1)
        self._stepper.layout().setStretch(1, 1)
        self.cut = self.button("Cut", "Cut the tissue with a plane that you can move and tilt.", self._toggle_cut)
        self.cut_bar = CutBar(session)
        self.cut_bar.hide()
        self.profile = self.button(
            "Profile",
            "Plot genes along a line that you draw, through the slices, or across a domain's border.",
            lambda: session.plot_requested.emit("profile"),
        )
        self.lasso = self.button(
            "Lasso", "Draw a loop around spots to select them. Hold Shift to add more.", self._toggle_lasso
        )
        for button in (*self.layouts.values(), self.cut, self.lasso):
            button.setCheckable(True)

        self.options = ViewOptions(session)
        self.more = QPushButton("View ▾")
        menu, holder = QMenu(self.more), QWidgetAction(self.more)
        holder.setDefaultWidget(self.options)
        menu.addAction(holder)
        self.more.setMenu(menu)

        layout = row(*self.layouts.values(), margin=3, spacing=2)
        layout.addSpacing(10)
        for button in (*self.cameras.values(), self.fit):
            layout.addWidget(button)
        layout.addWidget(self._stepper, 100)
        layout.addStretch(1)
        layout.addWidget(self.cut)
        layout.addWidget(self.lasso)
        layout.addWidget(self.profile)
        layout.addWidget(self.more)
        self.setLayout(column(layout, self.cut_bar, spacing=0))
        pointer.mode_changed.connect(self.redraw)

    def _arrange(self, layout: str) -> None:
        self.study.set_view(layout=layout)
        self.redraw()

    def _toggle_cut(self) -> None:
        view = self.study.current.view.uncut()
        self.study.show(replace(view, plane=CutPlane()) if self.cut.isChecked() else view)

    def _toggle_lasso(self) -> None:
        self._pointer.set_lasso(self.lasso.isChecked())

    def show_state(self, state: State) -> None:
        view, slices, plane = state.view, state.stack.included, state.stacked.is_plane
        for key, button in self.layouts.items():
            button.setChecked(key == view.layout)
            button.setVisible(not plane)
        turnable = view.layout == "stack" and not plane
        for button in self.cameras.values():
            button.setVisible(turnable)
        self.cut.setVisible(turnable)
        self.cut.setChecked(is_cut(view))
        self.cut_bar.setVisible(turnable and is_cut(view))
        self.fit.setVisible(not turnable)
        self._stepper.setVisible(view.layout == "single" and len(slices) > 1)
        self.slice.max = max(1, len(slices) - 1)
        self.slice_name.setText(f"{view.single + 1}/{len(slices)}  {slices[view.single].name}")
        self.lasso.setChecked(self._pointer.is_lasso)
        set_enabled(self.lasso, "Leave the comparison of methods first." if view.compare else None)


class ViewOptions(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        tooltip = "Show only these slices. The analysis still uses all that are ticked in the Data tab."
        self.first, self.last = (
            self.bind(mgui.SpinBox(min=1, max=2), tooltip, partial(_range_end, end), partial(self._set_range, end))
            for end in (0, 1)
        )
        self.range = boxed(row(self.first, Text.fixed("to"), self.last))
        self.stretch = self.bind(
            mgui.FloatSlider(min=1, max=30, step=0.5),
            "Stretch the tissue along z, for viewing only: the test's distances do not change. 1 is true proportions.",
            lambda state: state.view.z_stretch,
            lambda value: self.study.set_view(z_stretch=value),
        )
        self.spread = self.check(
            "Spread the slices apart",
            "Fan the slices out, so that each can be seen. For viewing only.",
            is_spread,
            lambda spread: self.study.set_view(spread=spread),
        )
        self.left_out = self.check(
            "Spots that were left out",
            "Show faintly the spots that quality control, or you, left out of the analysis.",
            lambda state: state.view.left_out,
            lambda shown: self.study.set_view(left_out=shown),
        )
        self.point_size = self.bind(
            mgui.FloatSlider(min=0.2, max=2.5, step=0.05),
            "At 1, neighbouring spots nearly touch.",
            lambda state: state.view.point_scale,
            lambda value: self.study.set_view(point_scale=value),
        )
        self.images = self.check(
            "Histology photograph",
            "Show each slice's H&E behind its spots.",
            lambda state: state.view.images,
            lambda shown: self.study.set_view(images=shown),
        )
        self.ghost = self.check(
            "Faint rest of the tissue",
            "Keep spots that are not chosen as a faint outline.",
            lambda state: state.view.ghost,
            lambda shown: self.study.set_view(ghost=shown),
        )
        self.y_up = self.check(
            "y runs upwards",
            "Tick this if the tissue is upside down. It changes only the picture.",
            lambda state: state.view.y_up,
            lambda up: self.study.set_view(y_up=up),
        )
        self._form = form(
            ("Slices shown", self.range),
            ("Stretch depth", self.stretch),
            ("Spot size", self.point_size),
        )
        self.setLayout(column(self.spread, self._form, self.images, self.ghost, self.left_out, self.y_up, margin=8))
        self.setMinimumWidth(330)

    def show_state(self, state: State) -> None:
        count, layout = len(state.stack.included), state.view.layout
        self.first.max = self.last.max = max(2, count)
        show_row(self._form, self.range, count > 1)
        set_enabled(self.range, "One slice is shown. Choose 3D or Side by side." if layout == "single" else None)
        show_row(self._form, self.stretch, not state.stacked.is_plane)
        self.spread.native.setVisible(count > 1)
        self.left_out.native.setVisible(bool(state.stacked.filtered_out.any()))
        flat = None if layout == "stack" else "Choose 3D first."
        solid = not is_spread(state, replace(state.view, spread=True))
        set_enabled(self.spread, flat or ("A cut or a surface needs the slices together." if solid else None))
        set_enabled(self.stretch, flat or ("The slices are spread apart already." if is_spread(state) else None))
        set_enabled(self.images, None if state.source.images else "This data has no photographs.")

    def _set_range(self, end: int, number: int) -> None:
        other = _range_end(1 - end, self.study.current)
        first, last = (min(other, number), number) if end else (number, max(other, number))
        self.study.set_view(slice_range=(first - 1, last - 1))


def _range_end(end: int, state: State) -> int:
    return (state.view.slice_range or (0, len(state.stack.included) - 1))[end] + 1

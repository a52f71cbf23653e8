"""The controls that say which figure is wanted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from magicgui import widgets as mgui
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QGridLayout

from napari_mmtest import figures
from napari_mmtest.study import State
from napari_mmtest.widgets.common._controls import Text, column, form, row, show_row
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.figure._request import TISSUES, FigureRequest, usual_genes
from napari_mmtest.widgets.session._session import Session

_SIZE_FIELDS = ("width_mm", "height_mm", "dpi", "font_pt")
_CUSTOM = "Other"
_SIZES = {
    "One column": "One column, 85 mm",
    "Two columns": "Two columns, 180 mm",
    "Slide": "Slide, 16:9",
    _CUSTOM: "Other…",
}


class FigureOptions(Pane):
    """Holds the `FigureRequest`, and three layouts of controls for it: `what`, `look` and `details`."""

    edited = Signal()
    details_wanted = Signal()

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.request = FigureRequest(page=session.page)
        subjects = TISSUES | {name: f"Plot: {plot.title}" for name, plot in figures.PLOTS.items()}
        self.subject = self._own("subject", mgui.ComboBox(choices=_pairs(subjects)), "What the figure shows.")
        self.subject.native.setMaxVisibleItems(len(subjects))
        self.genes = self.bind(mgui.LineEdit(), "Gene names or ids, parted by commas.", None, self._putter("genes"))
        self.one_camera = self._own(
            "one_camera",
            mgui.CheckBox(text="All from the direction on screen"),
            "Give all panels one camera and one scale, instead of each the camera that it was kept with.",
        )
        self.what = form(("Figure of", self.subject), ("Genes", self.genes), ("", self.one_camera))

        self.size_preset = self.choice(
            _SIZES, "The width on the page. Text is sized to suit it.", self._preset, self._set_preset
        )
        backgrounds = {"white": "White", "black": "Black", "transparent": "Transparent"}
        self.background = self._paged("background", mgui.ComboBox(choices=_pairs(backgrounds)), "The background.")
        self.title = self.bind(mgui.LineEdit(), "The title above the figure.", None, lambda _: self._set_title())
        self.titled = self.check("Title", "Show a title above the figure.", None, lambda _: self._set_title())
        with self.quietly():
            self.titled.value = True
        sizes = row(self.size_preset, self.background)
        sizes.setStretch(0, 5)
        sizes.setStretch(1, 3)
        self.look = column(sizes, row(self.titled, self.title))

        self.width_mm = self._paged(
            "width_mm",
            _number(figures.MIN_WIDTH_MM, figures.MAX_WIDTH_MM, 5),
            "The width of the figure in print.",
            lambda page: round(page.width_mm, 1),
        )
        self.dpi = self._paged(
            "dpi", mgui.SpinBox(min=50, max=99_999, step=50), "Pixels per inch. Journals ask for 300 or 600."
        )
        self.font_pt = self._paged(
            "font_pt", _number(4, 96, 1), "The size of labels in print.", lambda page: round(page.text_pt, 1)
        )
        self.spot_scale = self._paged(
            "spot_scale", _number(0, 3, 0.1), "Smaller spots let the inside show; 0 leaves bare surfaces."
        )
        self.columns = self.choice(
            {0: "Auto"} | {count: str(count) for count in range(1, 13)},
            "The number of panels in a row.",
            lambda state: self.request.page.columns or 0,
            lambda value: self._set_page(columns=value or None),
        )
        self.zoomed = self._own(
            "zoomed",
            mgui.CheckBox(text="Zoom as on screen"),
            "Crop to the part on screen. Otherwise all that is shown is framed.",
        )
        self.legend = self._paged("legend", mgui.CheckBox(text="Legend"), "Show the legend or the colour bar.")
        self.scale_bar = self._paged("scale_bar", mgui.CheckBox(text="Scale bar"), "Show a scale bar.")
        self.orientation = self._paged("orientation", mgui.CheckBox(text="Axes"), "Show which way x, y and z run.")
        self.shading = self._paged(
            "shading", mgui.CheckBox(text="Shading"), "Darken the spots' rims, so that depth shows."
        )
        self._tissue_only = [self.spot_scale, self.zoomed, self.legend, self.scale_bar, self.orientation, self.shading]
        grid = QGridLayout()
        grid.setSpacing(3)
        numbers = {"Width, mm": self.width_mm, "DPI": self.dpi, "Text, pt": self.font_pt, "Spot size": self.spot_scale}
        for i, (caption, control) in enumerate((numbers | {"Panels in a row": self.columns}).items()):
            grid.addLayout(column(Text(caption), control, spacing=0), *divmod(i, 3))
            grid.setColumnStretch(i % 3, 1)
        marks = row(self.legend, self.scale_bar, self.orientation)
        self.details = column(grid, marks, row(self.shading, self.zoomed))
        self.setLayout(self.what)

    def show_state(self, state: State) -> None:
        subject = self.request.subject
        show_row(self.what, self.genes, subject == "genes")
        show_row(self.what, self.one_camera, subject == "saved")
        self.genes.native.setPlaceholderText(", ".join(state.source.genes[usual_genes(state)]) or "Type gene names")
        usual = (
            figures.PLOTS[subject].title if subject in figures.PLOTS else state.source.name if subject == "view" else ""
        )
        self.title.native.setPlaceholderText(usual or "Type one, if you like")
        self.title.enabled = self.titled.value
        self.columns.enabled = subject in TISSUES and (subject != "view" or state.view.compare)
        for control in self._tissue_only:
            control.enabled = subject in TISSUES

    def ask_for(self, **changes: Any) -> None:
        self.request = replace(self.request, **changes)
        self.session.page = self.request.page
        self.redraw()
        self.edited.emit()

    def _set_page(self, **changes: Any) -> None:
        page = self.request.page
        if "width_mm" in changes:  # a width of one's own leaves the slide's shape and lettering behind
            page = replace(page, height_mm=None, font_pt=None if page.height_mm else page.font_pt)
        self.ask_for(page=replace(page, **changes))

    def _set_title(self) -> None:
        self._set_page(title=(self.title.value.strip() or None) if self.titled.value else "")

    def _preset(self, state: State) -> str:
        page = self.request.page
        sizes = {(preset.width_mm, preset.height_mm): name for name, preset in figures.PRESETS.items()}
        return sizes.get((page.width_mm, page.height_mm), _CUSTOM)

    def _set_preset(self, name: str) -> None:
        if name == _CUSTOM:
            self.details_wanted.emit()
        else:
            size = {field: getattr(figures.PRESETS[name], field) for field in _SIZE_FIELDS}
            self.ask_for(page=replace(self.request.page, **size))

    def _putter(self, field: str) -> Callable[[Any], None]:
        return lambda value: self.ask_for(**{field: value})

    def _own(self, field: str, control: Any, tooltip: str) -> Any:
        return self.bind(control, tooltip, lambda state: getattr(self.request, field), self._putter(field))

    def _paged(self, field: str, control: Any, tooltip: str, get: Callable[[figures.Page], Any] | None = None) -> Any:
        def shown(state: State) -> Any:
            return get(self.request.page) if get else getattr(self.request.page, field)

        return self.bind(control, tooltip, shown, lambda value: self._set_page(**{field: value}))


def _pairs(choices: dict[str, str]) -> list[tuple[str, str]]:
    return [(caption, value) for value, caption in choices.items()]


def _number(least: float, most: float, step: float) -> Any:
    control = mgui.FloatSpinBox(min=least, max=most, step=step)
    control.native.setDecimals(1)
    return control

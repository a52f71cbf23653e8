"""What the tabs of the plots dock share: a view on the left, a few controls on the right."""

from dataclasses import replace
from functools import partial
from typing import Any

from qtpy.QtWidgets import QApplication, QScrollArea, QSizePolicy, QTableWidget, QTableWidgetItem, QWidget

from napari_mmtest import export, figures
from napari_mmtest.study import State
from napari_mmtest.widgets.common._controls import boxed, column, image_of, plain_table, row, set_enabled, tip
from napari_mmtest.widgets.common._exports import ask_and_save
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.common._plot_view import DPI, PlotView
from napari_mmtest.widgets.session._session import Session

_SIDE_WIDTH = 168


class PlotTab(Pane):
    title = ""

    @property
    def exported(self) -> str:
        """The name, among `figures.PLOTS` or the tables, of what Save writes."""
        raise NotImplementedError

    @property
    def is_table(self) -> bool:
        return False

    def lay_out(self, view: QWidget, *controls: Any) -> None:
        view.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.save = self.button("Save…", "Save this, at the width and resolution set in the Figure tab.", self._save)
        self.copy = self.button("Copy", "Copy this plot, to paste into a slide.", self._copy)
        side = boxed(column(*controls, None, row(self.save, self.copy), spacing=4))
        side.setFixedWidth(_SIDE_WIDTH)
        layout = row(view, side, margin=4, spacing=8)
        layout.setStretch(0, 1)
        self.setLayout(layout)

    def least_height(self, state: State) -> int:
        """The pixels that the view needs to be read without scrolling."""
        return 0

    def asked_for(self, name: str) -> None:
        """The user has just pressed the button that leads here."""

    def show_nothing(self) -> None:
        self.setEnabled(False)

    def show_state(self, state: State) -> None:
        self.setEnabled(True)
        reason = (
            (None if state.domains else "Find domains first.")
            if self.is_table
            else figures.PLOTS[self.exported].available(state)
        )
        set_enabled(self.save, reason)
        set_enabled(self.copy, reason)
        self.copy.setVisible(not self.is_table)

    def _save(self) -> None:
        state, name, page = self.study.current, self.exported, replace(self.session.page, title=None)
        if self.is_table:
            ask_and_save(
                self, self.session, "the table", name, export.TABLE_FORMATS, partial(export.save_table, state, name)
            )
        else:
            ask_and_save(
                self,
                self.session,
                "the plot",
                name,
                figures.FIGURE_FORMATS,
                lambda path, _: figures.save_plot(state, name, path, page),
            )

    def _copy(self) -> None:
        state, name, session = self.study.current, self.exported, self.session

        def done(pixels: Any) -> None:
            QApplication.clipboard().setImage(image_of(pixels))
            session.notices.say("The plot is on the clipboard.")

        page = figures.Page(dpi=300)
        session.jobs.start(
            "copy",
            "Copying",
            lambda _: figures.pixels_of(figures.plot_figure(state, name, page)),
            done,
            lane="matplotlib",
        )


class SinglePlotTab(PlotTab):
    def __init__(self, session: Session, name: str) -> None:
        super().__init__(session)
        self.plot = PlotView(session, name, channel=f"plot {name}")
        self.scrolling = QScrollArea()  # Rows too many for the dock scroll; they are not squeezed.
        self.scrolling.setWidget(self.plot)
        self.scrolling.setWidgetResizable(True)
        self.scrolling.setFrameShape(QScrollArea.Shape.NoFrame)

    def least_height(self, state: State) -> int:
        return round(figures.PLOTS[self.plot.name].least_height(state) * DPI / 72)

    def show_state(self, state: State) -> None:
        super().show_state(state)
        self.plot.setMinimumHeight(self.least_height(state))

    @property
    def exported(self) -> str:
        return self.plot.name

    def _switch(self, name: str) -> None:
        self.plot.name = name
        self.plot.redraw()
        self.redraw()


class TextTable(QTableWidget):
    """A small table that is only read."""

    def __init__(self) -> None:
        super().__init__()
        plain_table(self)
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.horizontalHeader().setSectionResizeMode(self.horizontalHeader().ResizeMode.Stretch)

    def fill(self, headings: dict[str, str], rows: list[list[str]]) -> None:
        self.setColumnCount(len(headings))
        self.setHorizontalHeaderLabels(list(headings))
        for at, tooltip in enumerate(headings.values()):
            self.horizontalHeaderItem(at).setToolTip(tip(tooltip))
        self.setRowCount(len(rows))
        for place, texts in enumerate(rows):
            for at, text in enumerate(texts):
                self.setItem(place, at, QTableWidgetItem(text))

"""The dock: four tabs in the order of the work."""

from typing import Any

from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QKeySequence
from qtpy.QtWidgets import QFrame, QScrollArea, QSizePolicy, QStackedWidget, QTabBar, QWidget

from napari_mmtest.study import State
from napari_mmtest.widgets._drops import Drops
from napari_mmtest.widgets._footer import Footer
from napari_mmtest.widgets._layer_docks import LayerDocks
from napari_mmtest.widgets._shortcuts import Shortcuts
from napari_mmtest.widgets.canvas import CanvasFrame
from napari_mmtest.widgets.common._controls import column, dock_of, row, set_enabled, tip
from napari_mmtest.widgets.common._dialogs import ask_save_path
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.common._theme import style_sheet
from napari_mmtest.widgets.data import DataTab
from napari_mmtest.widgets.domains import DomainsTab
from napari_mmtest.widgets.figure import FigureTab
from napari_mmtest.widgets.genes import GenesTab
from napari_mmtest.widgets.plots import PlotsDock
from napari_mmtest.widgets.session._session import Session

_DOCK_NAME = "Spatial genes and domains (MM-test)"  # as the Plugins menu names it, which then finds this one
_WIDTH = 372


def show_panel(viewer: Any) -> "Panel":
    """Open the dock, or bring it back into sight."""
    panel = next((widget for widget in viewer.window.dock_widgets.values() if isinstance(widget, Panel)), None)
    if panel is None:
        viewer.window.add_dock_widget(panel := Panel(viewer), name=_DOCK_NAME, area="right")
    dock_of(panel).show()
    return panel


class Panel(Pane):
    def __init__(self, napari_viewer: Any) -> None:
        session = Session.of(napari_viewer)
        super().__init__(session)
        self.frame = session.window.findChild(CanvasFrame) or CanvasFrame(session)
        self.plots = session.window.findChild(PlotsDock) or PlotsDock(session)
        self.layer_docks = session.window.findChild(LayerDocks) or LayerDocks(session)
        self.data, self.genes = DataTab(session), GenesTab(session)
        self.domains, self.figure = DomainsTab(session), FigureTab(session)
        self.footer = Footer(session)
        self.run = self.footer.run

        self.tabs, pages = QTabBar(), QStackedWidget()
        self.tabs.setDrawBase(False)
        self.tabs.setUsesScrollButtons(False)
        for name, tab in {
            "Data": self.data,
            "Genes": self.genes,
            "Domains": self.domains,
            "Figure": self.figure,
        }.items():
            self.tabs.addTab(name)
            pages.addWidget(_scrolling(tab))
        self.tabs.currentChanged.connect(pages.setCurrentIndex)
        self.tabs.currentChanged.connect(self._on_tab)

        self.undo = self.button("↶", "", self.study.undo)
        self.redo = self.button("↷", "", self.study.redo)
        self.save = self.button("Save", "Save data, results, edits and views as one .h5ad file.", self._save)
        header = row(self.tabs, None, self.undo, self.redo, self.save, spacing=2)
        self.setLayout(column(header, pages, self.footer, margin=2, spacing=2))
        self.layout().setStretchFactor(pages, 1)
        self.setMinimumWidth(_WIDTH)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

        self.setAcceptDrops(True)
        self.installEventFilter(Drops(session, self, everything=True))
        keys = QKeySequence.StandardKey
        Shortcuts(session, {keys.Save: self.save.click, keys.Undo: self.undo.click, keys.Redo: self.redo.click}, self)
        session.tab_requested.connect(self.show_tab)
        self.frame.theme_changed.connect(self._restyle)
        self._restyle()
        if session.state is None:
            session.attempt(session.unsaved.offer)

    def sizeHint(self) -> QSize:
        return QSize(_WIDTH, 640)

    def show_tab(self, name: str) -> None:
        self.tabs.setCurrentIndex([self.tabs.tabText(i) for i in range(self.tabs.count())].index(name))

    def show_nothing(self) -> None:
        for i in range(1, self.tabs.count()):
            self.tabs.setTabEnabled(i, False)
            self.tabs.setTabToolTip(i, "Open some data first.")
        for button in (self.undo, self.redo, self.save):
            set_enabled(button, "Open some data first.")

    def show_state(self, state: State) -> None:
        for i in range(1, self.tabs.count()):
            self.tabs.setTabEnabled(i, True)
            self.tabs.setTabToolTip(i, "")
        for button, verb, label in ((self.undo, "undo", self.study.undoable), (self.redo, "redo", self.study.redoable)):
            button.setEnabled(label is not None)
            button.setToolTip(tip(f"{verb.title()} {label}" if label else f"There is nothing to {verb}."))
        set_enabled(self.save, None)
        self.save.setText("Save•" if self.session.unsaved.exists else "Save")

    def _on_tab(self, index: int) -> None:
        self.footer.want_run(self.tabs.tabText(index) != "Figure")

    def _save(self) -> None:
        documents = self.session.documents
        path = ask_save_path(
            self, self.study.current, "Save the study", "study", "AnnData (*.h5ad)", documents.saved_to
        )
        if path is not None:
            documents.save(path)

    def _restyle(self) -> None:
        self.setStyleSheet(style_sheet(self.session.viewer))


def _scrolling(tab: QWidget) -> QScrollArea:
    area = QScrollArea()
    area.setWidget(tab)
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    return area

"""A second dock, under the tissue, that opens when a plot is asked for."""

from qtpy.QtCore import QObject, QSize, Qt
from qtpy.QtWidgets import QSizePolicy, QTabWidget

from napari_mmtest.widgets.common._controls import dock_of
from napari_mmtest.widgets.common._theme import style_sheet
from napari_mmtest.widgets.plots._domain_tabs import (
    KnockoffsTab,
    KnownSetsTab,
    LabelsTab,
    MarkersTab,
    MethodsTab,
    SizesTab,
)
from napari_mmtest.widgets.plots._profile import ProfileTab
from napari_mmtest.widgets.plots._umap import UmapTab
from napari_mmtest.widgets.session._session import Session

_HEIGHT = 300
_FRAME = 68  # the dock's title, the tabs and the margins
_MOST_HEIGHT = 0.56  # of the window


class Plots(QTabWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self.pages = {
            "markers": MarkersTab(session),
            "enrichment": KnownSetsTab(session),
            "profile": ProfileTab(session),
            "umap": UmapTab(session),
            "overlap": LabelsTab(session),
            "sizes": SizesTab(session),
            "rivals": MethodsTab(session),
            "knockoffs": KnockoffsTab(session),
        }
        for page in self.pages.values():
            self.addTab(page, page.title)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

    def sizeHint(self) -> QSize:
        return QSize(700, _HEIGHT)


class PlotsDock(QObject):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._session = session
        self.plots: Plots | None = None
        self._opened = session.timer(50, session.display.fit)  # the canvas has just become lower
        self._closed = session.timer(50, session.display.keep_fitted)
        session.plot_requested.connect(self.show)
        session.viewer.events.theme.connect(self._restyle)

    @property
    def is_waiting(self) -> bool:
        """Whether the tissue is about to be framed anew."""
        return self._opened.isActive() or self._closed.isActive()

    def show(self, name: str) -> None:
        session = self._session
        was_open = self.plots is not None and self.plots in session.viewer.window.dock_widgets.values()
        if self.plots is None or not was_open:
            self.plots = Plots(session)
            # The panel keeps its full height beside the plots.
            session.window.setCorner(Qt.Corner.BottomRightCorner, Qt.DockWidgetArea.RightDockWidgetArea)
            dock = session.viewer.window.add_dock_widget(self.plots, name="MM-test plots", area="bottom")
            session.window.resizeDocks([dock], [_HEIGHT], Qt.Orientation.Vertical)
            dock.visibilityChanged.connect(self._on_visibility)
            self._restyle()
            self._opened.start()
        elif dock_of(self.plots).isHidden():
            self._opened.start()
        dock_of(self.plots).show()
        page = self.plots.pages["knockoffs" if name == "beta" else name]
        self.plots.setCurrentWidget(page)
        session.attempt(lambda: page.asked_for(name))
        if session.state is not None:
            wanted = min(page.least_height(session.state) + _FRAME, round(_MOST_HEIGHT * session.window.height()))
            if wanted > max(_HEIGHT, dock_of(self.plots).height() * was_open):
                session.window.resizeDocks([dock_of(self.plots)], [wanted], Qt.Orientation.Vertical)
                self._opened.start()

    def _on_visibility(self, shown: bool) -> None:
        if not shown and not self._session.closed:
            self._closed.start()

    def _restyle(self, event: object = None) -> None:
        if not self._session.closed and self.plots in self._session.viewer.window.dock_widgets.values():
            assert self.plots is not None
            self.plots.setStyleSheet(style_sheet(self._session.viewer))

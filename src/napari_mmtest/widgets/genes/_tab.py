"""The Genes tab: run the test, read the outcome, and look at genes."""

from qtpy.QtWidgets import QSizePolicy

from napari_mmtest.study import State, wording
from napari_mmtest.widgets.common._controls import Fold, Text, column
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.common._plot_view import PlotView
from napari_mmtest.widgets.genes._browser import GeneBrowser
from napari_mmtest.widgets.genes._colors import GeneColors
from napari_mmtest.widgets.genes._settings import ScreeningSettings
from napari_mmtest.widgets.session._session import Session


class GenesTab(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.settings = ScreeningSettings(session)
        self.run = self.run_button()
        self.stale, self.outcome, self.remarks = Text(tone="warning"), Text(tone="strong"), Text(tone="muted")
        self.plot = PlotView(session, "knockoffs", channel="small plot")
        self.plot.setFixedHeight(104)
        self.plot.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.plot.setToolTip(
            "<p>A knockoff is a gene with its values dealt out to the spots at random: what a gene with no pattern "
            "would score. Genes to the right of the line are selected. Click for a larger plot.</p>"
        )
        self.plot.clicked.connect(self._enlarge)
        self.browser = GeneBrowser(session)
        self.colors = GeneColors(session)
        self.colors_fold = Fold("More: colour scale", column(self.colors))
        layout = column(
            self.settings,
            self.run,
            self.stale,
            self.outcome,
            self.remarks,
            self.plot,
            self.browser,
            self.colors_fold,
            margin=6,
            spacing=4,
        )
        layout.setStretchFactor(self.browser, 1)
        self.setLayout(layout)
        session.jobs.changed.connect(self._show_running)

    def show_state(self, state: State) -> None:
        result, stale = state.screening, state.test_is_stale
        self.stale.say(
            "Out of date: this result is for other settings or slices. Run again."
            * (stale and not self.session.runs.live)
        )
        self.outcome.say(wording.outcome(result) if result else None, "muted" if stale else "strong")
        self.remarks.say(" ".join(wording.remarks(result)) if result else None)
        self.plot.setVisible(result is not None)
        self._show_running()

    def _show_running(self) -> None:
        running = self.session.jobs.is_running("test")
        self.run.setEnabled(not running)
        self.run.setText("Running…" if running else "Run MM-test")

    def _enlarge(self) -> None:
        self.session.plot_requested.emit("knockoffs")

"""The Genes tab: the test's settings and outcome, the patterns, and the table of genes."""

from qtpy.QtWidgets import QSizePolicy

from napari_mmtest._core.words import counted
from napari_mmtest.study import State, wording
from napari_mmtest.widgets.common._controls import Fold, Text, column
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.common._plot_view import PlotView
from napari_mmtest.widgets.genes._browser import GeneBrowser
from napari_mmtest.widgets.genes._colors import GeneColors, Smoothing
from napari_mmtest.widgets.genes._gallery import PatternGallery
from napari_mmtest.widgets.genes._settings import ScreeningControls
from napari_mmtest.widgets.session._session import Session


class GenesTab(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._found_nothing = False
        self.settings = ScreeningControls(session)
        self.stale, self.outcome, self.remarks = Text(tone="warning"), Text(tone="strong"), Text(tone="muted")
        self.plot = PlotView(session, "knockoffs", channel="small plot")
        self.plot.setFixedHeight(104)
        self.plot.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.plot.setToolTip(
            "<p>A knockoff is a gene with its values scattered over the spots at random: what a gene with no pattern "
            "would score. Genes to the right of the line are selected. Click for a larger plot.</p>"
        )
        self.plot.clicked.connect(self._enlarge)
        self.evidence = Fold("The evidence", column(self.remarks, self.plot))
        self.gallery, self.browser = PatternGallery(session), GeneBrowser(session)
        self.gallery.narrowed.connect(self.browser.narrow)
        self.gallery.copy_requested.connect(self.handler(self.browser.copy_pattern))
        self.smoothing, self.colors = Smoothing(session), GeneColors(session)
        self.colors_fold = Fold("More: colour scale", column(self.colors))
        layout = column(
            self.settings,
            self.stale,
            self.outcome,
            self.evidence,
            self.gallery,
            self.browser,
            self.smoothing,
            self.colors_fold,
            margin=6,
            spacing=3,
        )
        layout.setStretchFactor(self.browser, 1)
        self.setLayout(layout)

    def heightForWidth(self, width: int) -> int:
        """Let the gallery give way before the tab scrolls, so that a message does not push Smooth out of sight."""
        return super().heightForWidth(width) - self.gallery.spare_height

    def show_state(self, state: State) -> None:
        result, stale = state.screening, state.test_is_stale
        self.stale.say(
            "Out of date: this result is for other settings or slices. Run again."
            * (stale and not self.session.runs.live)
        )
        self.outcome.say(wording.outcome(result) if result else None, "muted" if stale else "strong")
        remarks = wording.remarks(result) if result else []
        self.remarks.say(" ".join(remarks))
        self.evidence.set_title(f"The evidence, and {counted(len(remarks), 'note')}" if remarks else "The evidence")
        self.evidence.setVisible(result is not None)
        found_nothing = result is not None and not result.n_selected
        if found_nothing != self._found_nothing:  # the notes then say why, and what to try
            self._found_nothing = found_nothing
            self.evidence.heading.setChecked(found_nothing)
        self.gallery.setVisible(state.patterns is not None or (result is not None and result.n_selected > 1))
        if self.gallery.isHidden():  # and so is not redrawn, though the table may still be narrowed by it
            self.gallery.show_nothing()

    def _enlarge(self) -> None:
        self.session.plot_requested.emit("knockoffs")

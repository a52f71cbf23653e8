"""The Data tab: open something, see what was understood, and set the slices in order."""

from functools import partial
from itertools import accumulate

from qtpy.QtWidgets import QMenu, QPushButton, QTabWidget

from napari_mmtest._core.words import counted
from napari_mmtest.study import COUNTS, SLICES, State, opening, wording
from napari_mmtest.widgets.common._controls import Fold, Text, boxed, card, column, row
from napari_mmtest.widgets.common._dialogs import ask_files, ask_folder
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.data._quality import QualityControl
from napari_mmtest.widgets.data._reading import ReadChoices
from napari_mmtest.widgets.data._slices import SliceList
from napari_mmtest.widgets.session._session import Session

_DATA_FILES = (
    "Spatial data (*.h5ad *.h5 *.csv *.tsv *.txt *.gz *.xlsx *.gem *.mtx *.parquet *.zip *.rds *.rda *.gef *.loom)"
)
_REAL_SAMPLE = "st_mouse_brain"
_LABEL_FILES = "Tables (*.csv *.tsv *.txt *.gz *.xlsx *.gtf *.gff *.gff3)"
_NOTES_IN_SIGHT = 200  # letters; further notes go under More


class DataTab(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        documents = session.documents
        self._opened: object = None
        self.open_files = self.button("Open files…", "Choose one file, or several to be slices.", self._open_files)
        self.open_folder = self.button(
            "Open folder…", "Choose an instrument's output folder, or a folder of slices.", self._open_folder
        )
        self.samples = QPushButton("Samples ▾")
        menu = QMenu(self.samples)
        for key, title in opening.sample_titles().items():
            menu.addAction(title).triggered.connect(self.handler(lambda *_, key=key: documents.open_sample(key)))
        self.samples.setMenu(menu)

        self.try_sample = self.button(
            "Try the simulated brain",
            "20 slices of a made-up mouse brain. Nothing is downloaded.",
            partial(documents.open_sample, opening.SIMULATED_BRAIN),
        )
        self.try_real = self.button(
            "Try a real mouse brain",
            opening.sample_titles()[_REAL_SAMPLE],
            partial(documents.open_sample, _REAL_SAMPLE),
            main=True,
        )
        for button in (self.try_real, self.try_sample):
            button.setMinimumHeight(32)
        formats = (
            "AnnData, Seurat and SpatialExperiment (.rds), SpatialData, Visium and Visium HD, Xenium, MERSCOPE, "
            "CosMx, Stereo-seq, Slide-seq, or plain tables of counts. Several files or folders become slices."
        )
        self._welcome = boxed(
            column(
                Text("Drop your data on this window", "strong"),
                Text(formats, "muted"),
                Text("No data at hand? The real sample is a small download."),
                self.try_real,
                self.try_sample,
                spacing=10,
            )
        )

        self.name, self.summary = Text(tone="strong"), Text()
        self.warnings, self.notes = Text(tone="warning"), Text(tone="muted")
        self.more_notes = Text(tone="muted")
        self.main_choices = ReadChoices(session, in_sight=True)
        self.reading = ReadChoices(session, in_sight=False)
        self.add_labels = self.button(
            "Add labels or gene symbols…",
            "Add a table of spot labels, such as a pathologist's, or of gene ids and symbols. You can also drop it.",
            self._add_labels,
        )
        self.how_read = Fold("More: how it was read", column(self.more_notes, self.reading, self.add_labels))
        self.margin_offer = Text(tone="warning")
        self.drop_margin = self.button(
            "Leave out the margin",
            "Nothing is deleted: undo it, or untick it under Quality control.",
            lambda: self.study.set_quality(drop_margin=True),
            main=True,
        )
        self._margin = card(column(self.margin_offer, self.drop_margin, margin=6))
        self.slices, self.quality = SliceList(session), QualityControl(session)
        self.pages = QTabWidget()
        self.pages.tabBar().setDrawBase(False)
        for page, title in ((self.slices, "Slices"), (self.quality, "Quality control")):
            page.layout().setContentsMargins(0, 6, 0, 0)
            self.pages.addTab(page, title)
        self.pages.tabBarClicked.connect(self.handler(self._on_page))
        details = column(
            self.name,
            self.summary,
            self.warnings,
            self.notes,
            self.main_choices,
            self.how_read,
            self._margin,
            self.pages,
        )
        details.setStretchFactor(self.pages, 1)
        self._details = boxed(details)
        layout = column(
            row(self.open_files, self.open_folder, self.samples),
            self._welcome,
            self._details,
            None,
            margin=6,
            spacing=8,
        )
        layout.setStretchFactor(self._details, 100)
        self.setLayout(layout)

    def show_nothing(self) -> None:
        self._details.hide()
        self._welcome.show()

    def show_state(self, state: State) -> None:
        self._welcome.hide()
        self._details.show()
        dataset, unit = state.dataset, state.source.unit
        self.name.say(state.source.name)
        units = f" Lengths are in {unit}." if unit != dataset.unit else ""
        self.summary.say(f"{wording.contents(state)}. Format: {dataset.format}.{units}")
        self.warnings.say("\n".join(note.text for note in dataset.notes if note.warning))
        notes = [note.text for note in dataset.notes if not note.warning]
        in_sight = max(1, sum(length <= _NOTES_IN_SIGHT for length in accumulate(map(len, notes))))
        self.notes.say(" ".join(notes[:in_sight]))
        self.more_notes.say(" ".join(folded := notes[in_sight:]))
        self.how_read.set_title("More: how it was read" + f" ({counted(len(folded), 'note')})" * bool(folded))
        self.margin_offer.say(offer := wording.margin_offer(state))
        self._margin.setVisible(offer is not None)
        several = len(state.stack.slices) > 1
        self.pages.setTabVisible(0, several)
        if dataset.paths != self._opened:
            self._opened = dataset.paths
            self.pages.setCurrentWidget(self.slices if several else self.quality)

    def _on_page(self, index: int) -> None:
        """Before there are results, the tissue is coloured by what the page is about."""
        state = self.study.current
        if state.tested is None and self.pages.widget(index) is self.slices:
            self.study.show(state.view.by_groups(SLICES))
        elif state.tested is None and COUNTS in state.measures():
            self.quality.choose(COUNTS)

    def _open_files(self) -> None:
        if paths := ask_files(self, self.session.state, "Open data", _DATA_FILES):
            self.session.documents.open(paths)

    def _open_folder(self) -> None:
        if path := ask_folder(self, self.session.state, "Open a folder of data"):
            self.session.documents.open([path])

    def _add_labels(self) -> None:
        if paths := ask_files(self, self.session.state, "Add labels or gene symbols", _LABEL_FILES):
            self.session.documents.add_labels(paths)

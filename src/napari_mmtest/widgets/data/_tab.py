"""The Data tab: open something, see what was understood, and set the slices in order."""

from functools import partial

from qtpy.QtWidgets import QMenu, QPushButton

from napari_mmtest.study import State, opening, wording
from napari_mmtest.widgets.common._controls import Fold, Text, boxed, column, row
from napari_mmtest.widgets.common._dialogs import ask_files, ask_folder
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.data._reading import Reading
from napari_mmtest.widgets.data._slices import Slices
from napari_mmtest.widgets.session._session import Session

_DATA_FILES = "Spatial data (*.h5ad *.h5 *.csv *.tsv *.txt *.gz *.xlsx *.gem *.mtx *.parquet *.zip)"
_UNITS = {None: "The unit of length is not known: set it under More.", "px": "Positions are in pixels."}
_LABEL_FILES = "Tables (*.csv *.tsv *.txt *.gz *.xlsx)"


class DataTab(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        documents = session.documents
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
            main=True,
        )
        self.try_sample.setMinimumHeight(32)
        formats = (
            "AnnData (.h5ad, .zarr), SpatialData, Visium and Visium HD, Xenium, MERSCOPE, CosMx, Stereo-seq, "
            "Slide-seq, or plain tables of counts. Several files or folders become the slices of one tissue."
        )
        self._welcome = boxed(
            column(Text("Drop your data on this window", "strong"), Text(formats, "muted"), self.try_sample, spacing=10)
        )

        self.name, self.summary = Text(tone="strong"), Text()
        self.warnings, self.notes = Text(tone="warning"), Text(tone="muted")
        self.reading = Reading(session)
        self.add_labels = self.button(
            "Add labels…",
            "Add a table of spot labels, such as a pathologist's. You can also drop it.",
            self._add_labels,
        )
        self.how_read = Fold("More: correct how it was read", column(self.reading, self.add_labels))
        self.slices = Slices(session)
        details = column(self.name, self.summary, self.warnings, self.notes, self.how_read, self.slices, None)
        details.setStretchFactor(self.slices, 100)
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
        units = _UNITS.get(unit, f"Lengths are in {unit}.")
        self.summary.say(f"{wording.contents(state)}. Format: {dataset.format}. {units}")
        self.warnings.say("\n".join(note.text for note in dataset.notes if note.warning))
        self.notes.say(" ".join(note.text for note in dataset.notes if not note.warning))
        self.slices.setVisible(len(state.stack.slices) > 1)

    def _open_files(self) -> None:
        if paths := ask_files(self, self.session.state, "Open data", _DATA_FILES):
            self.session.documents.open(paths)

    def _open_folder(self) -> None:
        if path := ask_folder(self, self.session.state, "Open a folder of data"):
            self.session.documents.open([path])

    def _add_labels(self) -> None:
        if paths := ask_files(self, self.session.state, "Add labels", _LABEL_FILES):
            self.session.documents.add_labels(paths)

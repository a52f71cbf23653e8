"""The report, the web page, the methods, the tables, the surfaces and the script."""

from functools import partial

from qtpy.QtWidgets import QApplication, QDialog, QMenu, QPlainTextEdit, QPushButton

from napari_mmtest import export
from napari_mmtest.study import State
from napari_mmtest.widgets.common._controls import Text, column, row, set_enabled, tip
from napari_mmtest.widgets.common._exports import ask_and_save
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.session._session import Session

_TABLES = {
    "genes": "Table of genes…",
    "markers": "Table of markers…",
    "domains": "Table of domains…",
    "spots": "Table of spots…",
}


class Sharing(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.report = self.button(
            "Report…",
            "One page to read or print: quality control, domains, markers, patterns, top genes, warnings and methods.",
            self._save_report,
        )
        self.page = self.button(
            "3D page…",
            "One file with the 3D tissue, its domains, the top genes and the methods. It opens offline in a browser.",
            self._save_page,
        )
        self.methods = self.button(
            "Methods…", "A paragraph for your manuscript, with the citation.", self._show_methods
        )
        self.more = QPushButton("Export ▾")
        self.more.setToolTip(tip("Tables for Excel, surfaces for 3D programs, and a script that repeats the analysis."))
        menu = QMenu(self)
        menu.setToolTipsVisible(True)
        self.more.setMenu(menu)
        actions = {kind: (caption, partial(self._save_table, kind)) for kind, caption in _TABLES.items()}
        actions["surfaces"] = "Surfaces…", partial(self._save_surfaces)
        actions["script"] = "Python script…", partial(self._save_script)
        self.exports = {}
        for key, (caption, action) in actions.items():
            self.exports[key] = menu.addAction(caption)
            self.exports[key].triggered.connect(self.handler(lambda *_, action=action: action()))
        self.dialog: QDialog | None = None
        self.setLayout(row(self.report, self.page, self.methods, self.more))

    def show_state(self, state: State) -> None:
        untested = None if state.screening else "Run the MM-test first."
        unclustered = None if state.domains else "There are no domains yet. Run the MM-test first."
        flat = state.stacked.is_plane or state.test.slices != "stack"
        reasons = {"genes": untested, "script": untested, "markers": unclustered, "domains": unclustered}
        on_view = state.view.surfaces or (state.view.level is not None and state.view.shows_expression)
        reasons["surfaces"] = (
            "Surfaces need several slices of one tissue." if flat else None if on_view else unclustered
        )
        for key, reason in reasons.items():
            set_enabled(self.exports[key], reason)
        for button in (self.report, self.methods):
            set_enabled(button, untested)

    def _save_report(self) -> None:
        write = partial(export.save_report, self.study.current)
        ask_and_save(self, self.session, "the report", "report", {"html": "Web page"}, write)

    def _save_page(self) -> None:
        write = partial(export.save_page, self.study.current)
        ask_and_save(self, self.session, "the web page", "view", {"html": "Web page"}, write)

    def _save_table(self, kind: str) -> None:
        write = partial(export.save_table, self.study.current, kind)
        ask_and_save(self, self.session, f"the table of {kind}", kind, export.TABLE_FORMATS, write)

    def _save_surfaces(self) -> None:
        write = partial(export.save_surfaces, self.study.current)
        ask_and_save(self, self.session, "the surfaces", "surfaces", export.MESH_FORMATS, write)

    def _save_text(self, what: str, word: str, formats: dict[str, str], text: str) -> None:
        ask_and_save(self, self.session, what, word, formats, lambda path, progress: export.save_text(text, path))

    def _save_script(self) -> None:
        self._save_text("the script", "analysis", {"py": "Python script"}, export.script_text(self.study.current))

    def _show_methods(self) -> None:
        state = self.study.current
        if self.dialog is not None:
            self.dialog.deleteLater()
        dialog = self.dialog = QDialog(self)
        dialog.setWindowTitle("Methods")
        text = QPlainTextEdit()
        text.setPlainText(export.methods_text(state))

        def copy() -> None:
            QApplication.clipboard().setText(text.toPlainText())
            self.session.notices.say("The methods are on the clipboard.")
            dialog.accept()

        def save() -> None:
            dialog.accept()
            self._save_text("the methods", "methods", {"txt": "Text"}, text.toPlainText())

        stale = state.test_is_stale or state.domains_are_stale
        warning = "This describes the results as they were computed. Some settings have been changed since."
        buttons = row(
            None,
            self.button("Close", "", dialog.reject),
            self.button("Save…", "Save it as a text file.", save),
            self.button("Copy", "Copy it to the clipboard.", copy, main=True),
        )
        dialog.setLayout(column(Text(warning if stale else "", "warning"), text, buttons, margin=10, spacing=8))
        dialog.resize(640, 420)
        dialog.open()

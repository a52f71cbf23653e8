"""Asking for files."""

import re
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

from napari_mmtest._core.files import safe_name
from napari_mmtest.study import State, is_input

_FOLDER = "napari_mmtest_folder"


def _start_folder(parent: QWidget, state: State | None) -> Path:
    last = parent.window().property(_FOLDER)
    if last:
        return Path(last)
    is_file = state is not None and state.dataset.paths and not state.source.sample
    return Path(state.dataset.paths[0]).parent if state and is_file else Path.home()


def ask_files(parent: QWidget, state: State | None, title: str, kinds: str) -> list[Path]:
    names, _ = QFileDialog.getOpenFileNames(parent, title, str(_start_folder(parent, state)), f"{kinds};;All files (*)")
    return [Path(name) for name in names]


def ask_folder(parent: QWidget, state: State | None, title: str) -> Path | None:
    name = QFileDialog.getExistingDirectory(parent, title, str(_start_folder(parent, state)))
    return Path(name) if name else None


def ask_save_path(
    parent: QWidget, state: State, title: str, what: str, kinds: str, earlier: Path | None = None
) -> Path | None:
    """Ask where to write. `kinds` is Qt's list, such as "PDF (*.pdf);;PNG (*.png)"; `what` goes into the name.

    The path has one of these endings. Replacing one of the study's input files needs a second yes.
    """
    endings = re.findall(r"\*(\.\w+)", kinds)
    proposed = earlier or _start_folder(parent, state) / (safe_name(f"{state.source.name} {what}") + endings[0])
    name, kind = QFileDialog.getSaveFileName(parent, title, str(proposed), kinds)
    if not name:
        return None
    path = Path(name)
    if path.suffix.lower() not in endings:
        path = path.with_name(path.name + (re.findall(r"\*(\.\w+)", kind) or endings)[0])
    if path != earlier and is_input(state, path):
        if not confirm(parent, f"{path.name} is one of the files that this study was read from. Replace it?"):
            return None
    elif path != Path(name) and path.exists() and not confirm(parent, f"{path.name} already exists. Replace it?"):
        return None
    parent.window().setProperty(_FOLDER, str(path.parent))
    return path


def confirm(parent: QWidget, question: str) -> bool:
    buttons = QMessageBox.StandardButton
    box = QMessageBox(QMessageBox.Icon.Warning, "MM-test", question, buttons.Yes | buttons.No, parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setDefaultButton(buttons.No)
    return box.exec() == buttons.Yes

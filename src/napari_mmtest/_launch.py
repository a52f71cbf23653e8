"""Opening the window from the command line."""

import os
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from napari_mmtest._core.errors import InputError


def open_window(paths: Sequence[Path], *, run: bool) -> None:
    if missing := [path for path in paths if not path.exists()]:
        raise InputError(f"There is no file or folder {missing[0]}. Check the spelling.")
    if not any(find_spec(binding) for binding in ("PyQt6", "PySide6", "PyQt5")):
        raise InputError('The window needs Qt. In the project\'s folder, install it with: pip install ".[app]"')
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise InputError("There is no display for a window. To work without one: napari-mmtest run DATA --out FOLDER")

    import napari

    from napari_mmtest.study import opening
    from napari_mmtest.widgets import show_panel

    viewer = napari.Viewer(title="napari MM-test")
    session = show_panel(viewer).session
    session.window.showMaximized()
    if paths:
        session.documents.open(paths, run=run)
    else:
        session.documents.open_sample(opening.SIMULATED_BRAIN, run=run)
    napari.run()

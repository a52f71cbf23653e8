"""Dropped files, taken as one set before napari would hand them to its readers one by one."""

from pathlib import Path
from typing import Any

from npe2 import PluginManager
from qtpy.QtCore import QEvent, QObject

from napari_mmtest.study import can_open
from napari_mmtest.widgets.session._session import Session


class Drops(QObject):
    """An event filter. Unless it takes `everything`, it leaves to napari what another plugin might read."""

    def __init__(self, session: Session, parent: QObject, *, everything: bool = False) -> None:
        super().__init__(parent)
        self._session, self._everything = session, everything

    def eventFilter(self, watched: QObject, event: Any) -> bool:
        if event.type() not in (QEvent.Type.DragEnter, QEvent.Type.Drop):
            return False
        paths = [Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()]
        dropped = event.type() == QEvent.Type.Drop
        if not paths or not (self._everything or (dropped and _is_ours(paths))):
            return False
        event.acceptProposedAction()
        if dropped:
            self._session.attempt(lambda: self._session.documents.open(paths))
        return True


def _is_ours(paths: list[Path]) -> bool:
    if can_open(paths):
        return True
    readers = PluginManager.instance().iter_compatible_readers([str(paths[0])])
    return all(reader.plugin_name == "napari-mmtest" for reader in readers)

"""Giving the tissue the room of napari's layer list and layer controls."""

from typing import Any

from qtpy.QtCore import QObject
from qtpy.QtWidgets import QDockWidget

from napari_mmtest.layers import napari_internals
from napari_mmtest.widgets.session._session import Session


class LayerDocks(QObject):
    """Hides the two docks while every layer is ours, since the panel sets all that they do and keeps the legend true.

    A layer of the user's own brings them back, and so does napari's Window menu.
    """

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._session = session
        self._hidden: list[QDockWidget] | None = None
        self._soon = session.timer(0, self._arrange)
        for event in (session.viewer.layers.events.inserted, session.viewer.layers.events.removed):
            event.connect(self._on_layers)
        self._arrange()

    def _on_layers(self, event: Any) -> None:
        if not self._session.closed:
            self._soon.start()

    def _arrange(self) -> None:
        viewer = self._session.viewer
        all_ours = all(map(self._session.display.layers.owns, viewer.layers))
        if all_ours and self._hidden is None:
            self._hidden = [dock for dock in napari_internals.layer_docks(viewer) if not dock.isHidden()]
            for dock in self._hidden:
                dock.hide()
        elif not all_ours and self._hidden is not None:
            for dock in self._hidden:
                dock.show()
            self._hidden = None

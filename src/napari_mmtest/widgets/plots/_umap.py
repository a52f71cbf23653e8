"""The UMAP, coloured like the tissue, with a lasso that selects in both."""

from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QPainter
from qtpy.QtWidgets import QApplication, QWidget

from napari_mmtest.study import GHOST_COLOR, State, analysis, rgba
from napari_mmtest.widgets.canvas import choose_group
from napari_mmtest.widgets.common._controls import Text, image_of, set_enabled
from napari_mmtest.widgets.common._lasso import Lasso, inside
from napari_mmtest.widgets.common._theme import theme_colors
from napari_mmtest.widgets.plots._tab import PlotTab
from napari_mmtest.widgets.session._session import Session

_FINENESS = 2  # the picture is made this many times finer than the widget, which smooths the dots
_MOST_DOTS = 200_000


class Scatter(QWidget):
    """Dots are stamped into an array: as quick as OpenGL at these sizes, with no second OpenGL context."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._drawn: tuple[Any, np.ndarray] | None = None
        self.lasso = Lasso(self)
        self.lasso.drawn.connect(self._select)
        self.lasso.clicked.connect(self._click)
        session.display.drawn.connect(self.update)

    def pixels_of_spots(self) -> np.ndarray | None:
        """Each spot's place on this widget; NaN for those that have none."""
        state = self._session.display.state
        if state is None or state.umap is None:
            return None
        points, size = state.umap.points * np.array([1, -1], np.float32), np.array([self.width(), self.height()])
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        return (points - (low + high) / 2) * ((size - 16) / np.maximum(high - low, 1e-9)).min() + size / 2

    def paintEvent(self, event: Any) -> None:
        painter, display = QPainter(self), self._session.display
        colors = theme_colors(self._session.viewer)
        painter.fillRect(self.rect(), QColor(colors["canvas"]))
        if display.state is None or display.state.umap is None or display.scene is None:
            painter.setPen(QColor(colors["muted"]))
            working = self._session.jobs.is_running("umap")
            painter.drawText(
                self.rect(), Qt.AlignmentFlag.AlignCenter.value, "Computing…" if working else "No UMAP yet."
            )
            return
        key = display.scene, self.size(), colors["canvas"]
        if self._drawn is None or self._drawn[0] != key:
            self._drawn = key, self._stamped(colors["canvas"])
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        painter.drawImage(self.rect(), image_of(self._drawn[1]))

    def _stamped(self, background: str) -> np.ndarray:
        scene, places = self._session.display.scene, self.pixels_of_spots()
        assert scene is not None and places is not None
        width, height = self.width() * _FINENESS, self.height() * _FINENESS
        picture = np.empty((height, width, 4), np.uint8)
        picture[:] = rgba(background)
        faint = np.round(0.7 * np.array(rgba(background)) + 0.3 * np.array(rgba(GHOST_COLOR))).astype(np.uint8)
        known, flat = np.isfinite(places[:, 0]), picture.view(np.uint32).ravel()
        radius = float(np.clip(0.9 * min(width, height) / np.sqrt(known.sum()) / 2, 0.5, 3 * _FINENESS))
        down, across = np.mgrid[-6:7, -6:7]
        stamp = (down * width + across)[np.hypot(down, across) <= radius]
        for marked, colors in ((scene.ghost, None), (scene.solid, scene.colors)):
            rows = np.flatnonzero(marked & known)
            rows = rows[:: max(1, len(rows) // _MOST_DOTS)]
            x, y = (places[rows] * _FINENESS).astype(np.int64).T
            paint = faint.view(np.uint32) if colors is None else colors[rows].view(np.uint32)
            flat[np.clip((y * width + x)[:, None] + stamp, 0, flat.size - 1)] = paint
        return picture

    def _select(self, loop: np.ndarray, adding: bool) -> None:
        places, state = self.pixels_of_spots(), self._session.state
        if places is not None and state is not None and state is self._session.display.state:
            self._session.attempt(
                lambda: self._session.study.select(inside(loop, places) & state.stacked.included, adding=adding)
            )

    def _click(self, x: float, y: float) -> None:
        places, session, state = self.pixels_of_spots(), self._session, self._session.state
        if places is None or state is None or state is not session.display.state:
            return
        distance = np.hypot(places[:, 0] - x, places[:, 1] - y)
        spot, groups = int(np.nanargmin(distance)), state.groups(state.view.groups)
        if distance[spot] <= 6 and groups is not None and groups.labels[spot] >= 0:
            session.attempt(lambda: choose_group(session, int(groups.labels[spot]), QApplication.keyboardModifiers()))
        else:
            session.attempt(lambda: session.study.update(selection=None))


class UmapTab(PlotTab):
    title = "UMAP"
    exported = "umap"

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.scatter = Scatter(session)
        self.compute = self.button(
            "Compute UMAP", "Embed the spots by their selected genes.", session.runs.umap, main=True
        )
        self.stale = Text(tone="warning")
        note = Text("Draw a loop to select spots, here and in the tissue. Click a spot for its domain.", "muted")
        self.lay_out(self.scatter, self.compute, self.stale, note)
        session.jobs.changed.connect(self.scatter.update)

    def asked_for(self, name: str) -> None:
        if self.study.current.umap is None and not self.session.jobs.is_running("umap"):
            self.session.runs.umap()

    def show_state(self, state: State) -> None:
        super().show_state(state)
        self.compute.setVisible(state.umap is None or state.umap_is_stale)
        set_enabled(self.compute, analysis.why_no_domains(state))
        self.stale.say("Out of date: the genes or settings have changed." * state.umap_is_stale)

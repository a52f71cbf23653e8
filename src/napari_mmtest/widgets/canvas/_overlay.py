"""What is drawn over the tissue: the cutting plane and the profile's line, which take the mouse, and slices' names."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from qtpy.QtCore import QEvent, QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from napari_mmtest._core.errors import InputError
from napari_mmtest.study import CAMERAS, GHOST_COLOR
from napari_mmtest.study.scene import tilted
from napari_mmtest.study.view import CutPlane, CutSection
from napari_mmtest.widgets.session._session import Session

_ARM = 84  # lengths are in pixels: from the plane's middle to the knob that tilts it
_KNOB = 7
_GRIP = 9
_SHORTEST_LINE = 8
_LONGEST_NAME = 130
_NAME_LEAD = 4  # a name begins so far left of its slice's lowest spot; more would reach the slice before
_NEARLY_OBLIQUE = 0.95  # the cosine of the angle from it
_EDGE_ON = 0.3  # a normal that looks shorter than this gives no direction to drag along
_BLUE = "#3584e4"
_CURSORS = {"move": Qt.CursorShape.SizeAllCursor, "tilt": Qt.CursorShape.OpenHandCursor}

Grip = Literal["move", "tilt", "line"]


@dataclass(frozen=True, eq=False)
class _Drag:
    grip: Grip
    start: np.ndarray
    plane: CutPlane | None
    section: CutSection | None


class CanvasOverlay(QWidget):
    """Lets the mouse through, and takes from the canvas only the drags that begin on a handle or draw a line."""

    def __init__(self, session: Session, canvas: QWidget) -> None:
        super().__init__(canvas)
        self._session = session
        self._drag: _Drag | None = None
        self._at = np.zeros(2)
        self._hovered: Grip | None = None
        self._moved = session.timer(0, self._follow_drag)  # moves that queue up behind a slow frame count once
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent")
        self.setGeometry(canvas.rect())
        self.hide()
        for signal in (session.display.drawn, session.display.line_mode_changed):
            signal.connect(self._refresh)
        session.display.camera_moved.connect(self.update)
        canvas.installEventFilter(self)

    def handles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The pixels of the plane's outline, of its middle and of its knob."""
        display = self._session.display
        if display.scene is None or (section := display.scene.section) is None or self._is_comparing:
            return None
        outline = display.layers.camera.project(section.outline)[:, :2]
        middle = outline.mean(axis=0)
        return outline, middle, middle + _ARM * (display.camera.basis() @ section.normal)[:2]

    def eventFilter(self, watched: Any, event: Any) -> bool:
        kind = event.type()
        if kind == QEvent.Type.Resize:
            self.setGeometry(watched.rect())
        pressed = kind in (QEvent.Type.MouseButtonPress, QEvent.Type.MouseButtonDblClick)
        if self.isHidden() or not (pressed or kind in (QEvent.Type.MouseMove, QEvent.Type.MouseButtonRelease)):
            return False
        self._at = np.array([event.position().x(), event.position().y()])
        if pressed:
            return event.button() == Qt.MouseButton.LeftButton and self._begin()
        if self._drag is None:
            if event.buttons() == Qt.MouseButton.NoButton:
                self._hover(self._grip())
            return False
        if kind == QEvent.Type.MouseMove:
            self._moved.start()
        else:
            self._session.attempt(self._end)
        return True

    def paintEvent(self, event: Any) -> None:
        painter, display = QPainter(self), self._session.display
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        self._paint_names(painter)
        if handles := self.handles():
            outline, middle, knob = handles
            painter.setPen(QPen(QColor(_BLUE), 3 if self._hovered == "move" else 1.5))
            painter.drawPolygon(_polygon(outline))
            _stroke(painter, np.array([middle, knob]))
            painter.setPen(QPen(QColor("white"), 1.5))
            painter.setBrush(QColor(_BLUE))
            painter.drawRect(round(middle[0]) - 5, round(middle[1]) - 5, 10, 10)
            radius = _KNOB + 2 * (self._hovered == "tilt")
            painter.drawEllipse(QPointF(*knob), radius, radius)
        if self._drag is not None and self._drag.grip == "line":
            _arrow(painter, self._drag.start, self._at)
        elif display.scene is not None and display.scene.line is not None and not self._is_comparing:
            _arrow(painter, *display.layers.camera.project(display.scene.line)[:, :2])

    def names(self) -> list[tuple[str, QRectF]]:
        """Spread slices' names with their places. From far off the oblique view they would lie on the tissue."""
        display, metrics = self._session.display, self.fontMetrics()
        scene = display.scene
        if scene is None or not scene.tags or self._is_comparing:
            return []
        if display.camera.basis()[2] @ CAMERAS["oblique"].basis()[2] < _NEARLY_OBLIQUE:
            return []
        feet = display.layers.camera.project(np.array([point for _, point in scene.tags], np.float32))
        drop, placed = 0.6 * scene.diameter * display.layers.camera.zoom + 2, []
        for (name, _), (x, y, _) in zip(scene.tags, feet.tolist(), strict=True):
            text = metrics.elidedText(name, Qt.TextElideMode.ElideMiddle, _LONGEST_NAME)
            width = metrics.horizontalAdvance(text) + 2
            # The canvas's edge would cut a name short, and "0.04" would read "0.0".
            left = min(x - _NAME_LEAD, max(self.width(), x) - width)
            placed.append((text, QRectF(left, y + drop, width, metrics.height())))
        return [] if any(a.intersects(b) for (_, a), (_, b) in pairwise(placed)) else placed

    def _paint_names(self, painter: QPainter) -> None:
        painter.setPen(QColor(GHOST_COLOR))
        for text, box in self.names():
            painter.drawText(box, Qt.AlignmentFlag.AlignLeft.value, text)

    @property
    def _is_comparing(self) -> bool:
        """The canvas is then a grid of pictures."""
        state = self._session.display.state
        return state is not None and state.view.compare

    def _refresh(self) -> None:
        display = self._session.display
        scene = display.scene
        needed = scene is not None and (
            scene.section is not None or scene.line is not None or bool(scene.tags) or display.is_drawing_line
        )
        self.setVisible(needed)
        if not needed:
            self._drag = None
        if self._drag is None:
            self._hover("line" if display.is_drawing_line else None)
        self.update()

    def _hover(self, grip: Grip | None) -> None:
        if grip != self._hovered:
            self._hovered, canvas = grip, self.parentWidget()
            canvas.setCursor(_CURSORS.get(grip, Qt.CursorShape.CrossCursor)) if grip else canvas.unsetCursor()
            self.update()

    def _grip(self) -> Grip | None:
        if self._session.display.is_drawing_line:
            return "line"
        if (handles := self.handles()) is None:
            return None
        outline, middle, knob = handles
        if np.linalg.norm(self._at - knob) <= _KNOB + 4:
            return "tilt"
        sides = np.roll(outline, -1, axis=0) - outline
        shares = np.clip(((self._at - outline) * sides).sum(axis=1) / np.maximum((sides**2).sum(axis=1), 1e-9), 0, 1)
        nearest = np.vstack([outline + shares[:, None] * sides, middle])
        return "move" if np.linalg.norm(nearest - self._at, axis=1).min() <= _GRIP else None

    def _begin(self) -> bool:
        display, grip = self._session.display, self._grip()
        if grip is not None and display.state is not None and display.scene is not None:
            self._drag = _Drag(grip, self._at, display.state.view.plane, display.scene.section)
        return self._drag is not None

    def _end(self) -> None:
        drag = self._drag
        assert drag is not None
        try:
            self._set_line(drag.start) if drag.grip == "line" else self._follow_drag()
        finally:
            self._drag = None
            self.update()

    def _follow_drag(self) -> None:
        drag, display = self._drag, self._session.display
        self.update()
        if drag is None or drag.grip == "line" or drag.plane is None or drag.section is None:
            return
        basis, shift = display.camera.basis(), self._at - drag.start
        normal = basis @ drag.section.normal
        if drag.grip == "tilt":
            # The knob slides over a ball around the plane's middle, on the half where it was.
            knob = normal[:2] + shift / _ARM
            knob /= max(1, np.linalg.norm(knob))
            depth = np.sqrt(max(0, 1 - knob @ knob)) * (1 if normal[2] > 1e-6 else -1)
            plane = tilted(drag.plane, drag.section, np.array([*knob, depth]) @ basis)
        else:
            along = normal[:2] if np.linalg.norm(normal[:2]) > _EDGE_ON else np.array([0.0, 1.0])
            travel = shift @ along / (along @ along) / display.layers.camera.zoom / drag.section.travel
            plane = replace(drag.plane, position=float(np.clip(drag.plane.position + travel, 0, 1)))
        self._session.study.set_view(plane=plane)

    def _set_line(self, start: np.ndarray) -> None:
        """Tie the line's ends to the nearest spots on view, so that it stays on the tissue however that is shown."""
        display, state = self._session.display, self._session.study.current
        display.set_drawing_line(False)
        if display.scene is None or np.linalg.norm(self._at - start) < _SHORTEST_LINE:
            return
        scene, camera = display.scene, display.layers.camera
        among = np.flatnonzero((scene.solid | scene.ghost) & state.stacked.included)
        first, last = (camera.pick(scene, among, scene.diameter, x, y, within=np.inf) for x, y in (start, self._at))
        if first is None or last is None or first == last:
            raise InputError("That line misses the tissue. Drag from one spot to another.")
        self._session.study.set_view(profile=replace(state.view.profile, along="line", line=(first, last)))


def _polygon(points: np.ndarray) -> QPolygonF:
    return QPolygonF([QPointF(float(x), float(y)) for x, y in points])


def _stroke(painter: QPainter, *paths: np.ndarray) -> None:
    """Draw in white on a dark edge, which shows on any colour."""
    for color, width in (("#14161a", 4.5), ("white", 2)):
        painter.setPen(QPen(QColor(color), width, cap=Qt.PenCapStyle.RoundCap, join=Qt.PenJoinStyle.RoundJoin))
        for points in paths:
            painter.drawPolyline(_polygon(points))


def _arrow(painter: QPainter, start: np.ndarray, end: np.ndarray) -> None:
    ahead = (end - start) / max(float(np.linalg.norm(end - start)), 1e-9)
    side = 6 * np.array([-ahead[1], ahead[0]])
    _stroke(painter, np.array([start, end]), np.array([end - 11 * ahead + side, end, end - 11 * ahead - side]))

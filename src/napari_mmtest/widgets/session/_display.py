"""Keeps napari's picture in step with the study."""

from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_mmtest._core.errors import InputError
from napari_mmtest.layers import OWNER, LayerManager
from napari_mmtest.study import (
    CAMERAS,
    Camera,
    SavedView,
    Scene,
    State,
    is_prepared,
    method_scenes,
    prepare,
    scene_of,
    values_of,
)
from napari_mmtest.study.scene import is_spread
from napari_mmtest.widgets.session._context import SessionContext
from napari_mmtest.widgets.session._documents import Documents

_SWITCHED_OFF: dict[str, dict[str, Any]] = {
    "images": {"images": False},
    "ghost": {"ghost": False, "left_out": False},
    "surfaces": {"surfaces": frozenset(), "level": None},
    "captions": {"layout": "stack"},
}


class Display(QObject):
    about_to_draw = Signal()
    drawn = Signal()
    camera_moved = Signal()
    line_mode_changed = Signal()

    def __init__(self, session: SessionContext, documents: Documents) -> None:
        super().__init__(session)
        self._session, self._documents = session, documents
        self.layers = LayerManager(session.viewer, {OWNER: documents.save_now})
        self.state: State | None = None  #: the state that is on screen; it lags while a slow view is prepared
        self.marked: np.ndarray | None = None
        self.is_drawing_line = False  #: a drag on the tissue draws the profile's line
        self._framed: Any = None
        self._fitted: Any = None  #: the zoom and centre with which the whole tissue was last framed
        self._turned = CAMERAS["oblique"]
        self._wanted_camera: Camera | None = None
        self._deleted: list[str] = []
        self._again = session.timer(0, self.follow)
        self._after_deletion = session.timer(0, self._on_deleted)
        self._after_switch = session.timer(0, self._on_switched)
        self._after_reorder = session.timer(0, self._on_reordered)
        self._asked_flat = False
        self._after_move = session.timer(400, self.follow)
        self._after_turn = session.timer(40, self.layers.relight)
        self.layers.turned.connect(self._note_turn)
        self.layers.moved.connect(self._note_move)
        self.layers.deleted.connect(self._note_deleted)
        self.layers.flatness_asked.connect(self._note_switch)
        self.layers.reordered.connect(self._note_reorder)

    @property
    def scene(self) -> Scene | None:
        return self.layers.scene

    @property
    def camera(self) -> Camera:
        """The view on screen, with its centre and zoom."""
        return self.layers.camera.current

    @property
    def is_current(self) -> bool:
        timers = self._again, self._after_move, self._after_turn, self._after_switch, self._after_reorder
        waiting = any(timer.isActive() for timer in timers)
        return self.state is self._session.state and not waiting and not self._deleted

    def look(self, camera: Camera) -> None:
        if self.scene is not None:
            self.layers.camera.look(camera, self.scene)
            self._fitted = (self.layers.camera.zoom, self.camera.centre) if camera.centre is None else None

    def fit(self) -> None:
        self.look(Camera(self.camera.forward, self.camera.up))

    def keep_fitted(self) -> None:
        """Frame the tissue for a canvas of another size, unless the user has zoomed or moved it since."""
        if self.scene is not None and self._fitted == (self.layers.camera.zoom, self.camera.centre):
            self.fit()

    def centre_on_solid(self) -> None:
        if self.scene is not None:
            self.layers.camera.look(Camera(self.camera.forward, self.camera.up), self.scene, at=self.scene.solid)

    def mark_spots(self, marked: np.ndarray | None) -> None:
        """Show in red the spots, marked among all, that a threshold would leave out. None ends that."""
        if marked is not None or self.marked is not None:
            self.marked = marked
            self._again.start()

    def set_drawing_line(self, drawing: bool) -> None:
        if drawing != self.is_drawing_line:
            self.is_drawing_line = drawing
            self.line_mode_changed.emit()

    def restore(self, saved: SavedView) -> None:
        self._wanted_camera = saved.camera
        self._session.study.update(view=saved.view, selection=None)

    def follow(self) -> None:
        session, state = self._session, self._session.state
        if self._deleted:
            return
        if self.state is not None and (state is None or not _same_data(state, self.state)):
            self.layers.clear()
            self.state, self._framed, self._turned = None, None, CAMERAS["oblique"]
            self.marked = None
            self.set_drawing_line(False)
            self.drawn.emit()
        if state is None or is_prepared(state):
            session.jobs.cancel("view")
        else:
            session.jobs.start(
                "view",
                "Preparing the view",
                lambda progress: prepare(state, progress),
                self._prepared,
                failed=self._failed,
            )
            return
        if state is not None:
            self._draw(state)

    def _prepared(self, _: None) -> None:
        self.follow()

    def _failed(self, error: Exception) -> None:
        self._session.notices.show_error(error)
        self.give_up_view()

    def give_up_view(self) -> None:
        """Go back from a view that could not be prepared to one that needs nothing."""
        state = self._session.state
        if state is not None and not is_prepared(state):
            self._session.study.set_view(
                color_by="groups", genes=(), surfaces=frozenset(), level=None, neighbourhood=None
            )

    def _draw(self, state: State) -> None:
        before, view = self.scene, state.view
        if self.state is None:
            self._wanted_camera = state.camera
        if (
            before is not None
            and not before.flat
            and self._framed is not None
            and self._session.viewer.dims.ndisplay == 3
        ):
            self._turned = Camera(self.camera.forward, self.camera.up)
        scene = scene_of(state, marked=self.marked)
        self.about_to_draw.emit()
        hurried = self.state is not None and _plane_moved(self.state, state)
        methods = method_scenes(state) if view.compare else ()
        finished = self.layers.show(state.source.name, scene, methods, hurried=hurried)
        if hurried:
            self._after_move.start()
        else:
            self._after_move.stop()
            self.layers.describe(_features(state))
        self.state = state
        depths = [piece.z for piece in state.stack.included]
        shape = view.z_stretch, is_spread(state), view.y_up, state.source.scale, max(depths) - min(depths)
        framing = scene.flat, view.layout, view.compare and finished, scene.captions, shape
        moved_away = view.layout == "single" and before is not None and not self._is_in_sight(scene)
        if self._wanted_camera or framing != self._framed or moved_away:
            self.look(self._wanted_camera or self._turned)
            self._framed, self._wanted_camera = framing, None
        elif before is not None and (before.section is None) != (scene.section is None):
            self.keep_fitted()  # The plane's outline is larger than the tissue, and its controls lower the canvas.
        self.layers.relight()
        if not finished:
            self._again.start()
        self.drawn.emit()

    def _is_in_sight(self, scene: Scene) -> bool:
        """Whether the middle of the picture lies on the slice, as it may not in an unaligned stack."""
        points, centre = scene.positions[scene.solid | scene.ghost, :2], np.array(self.camera.centre)[:2]
        return not len(points) or bool(((points.min(axis=0) <= centre) & (centre <= points.max(axis=0))).all())

    def _note_deleted(self, role: str) -> None:
        # napari is in the middle of removing layers, perhaps all of them: answer afterwards.
        self._deleted.append(role)
        if role == "spots":
            self._session.jobs.cancel_all()
            self._documents.unsaved.keep()
        self._after_deletion.start()

    def _on_deleted(self) -> None:
        roles, self._deleted = self._deleted, []
        if self._session.state is None:
            return
        if "spots" in roles:
            self._documents.close_data()
            return
        changes = {name: value for role in roles for name, value in _SWITCHED_OFF.get(role, {"compare": False}).items()}
        self._session.study.set_view(**changes)
        self.follow()

    def _note_move(self) -> None:
        if not self._session.closed:
            self.camera_moved.emit()

    def _note_turn(self) -> None:
        if not self._session.closed and not self._after_turn.isActive():
            self._after_turn.start()

    def _note_switch(self, flat: bool) -> None:
        self._asked_flat = flat
        self._after_switch.start()

    def _on_switched(self) -> None:
        state = self._session.state
        if state is None:
            return
        self._framed = None
        self._session.study.set_view(layout="single" if self._asked_flat else "stack")
        self.follow()
        if not self._asked_flat and state.stacked.is_plane:
            raise InputError("One flat slice has no depth to show in 3D.")

    def _note_reorder(self) -> None:
        self._after_reorder.start()

    def _on_reordered(self) -> None:
        if self.scene is not None and self.layers.put_axes_in_order():
            self.follow()
            self.fit()
            self._session.notices.say("The axes keep their order, so that the tissue is never seen in a mirror.")


def _same_data(a: State, b: State) -> bool:
    return (
        a.dataset.paths == b.dataset.paths
        and a.source.name == b.source.name
        and (a.source is b.source or a.source.adata.obs_names.equals(b.source.adata.obs_names))
    )


def _plane_moved(old: State, new: State) -> bool:
    return None not in (old.view.plane, new.view.plane) and old.view.plane != new.view.plane


def _features(state: State) -> dict[str, Any]:
    slices = state.source.slice_groups
    features: dict[str, Any] = {"slice": slices.categorical(slices.labels)}
    if state.domains is not None:
        features["domain"] = state.domains.categorical(state.domains.labels)
    values = values_of(state, state.view)
    return features | {"value": values[0] if len(values) == 1 else np.full(state.source.adata.n_obs, np.nan)}

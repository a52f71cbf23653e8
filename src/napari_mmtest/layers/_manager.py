"""The owner of the study's layers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from psygnal import Signal

from napari_mmtest.layers._camera import CameraAdapter
from napari_mmtest.layers._locking import lock
from napari_mmtest.layers._spots import CaptionsLayer, GhostLayer, SpotsLayer
from napari_mmtest.layers._surfaces import PhotosLayer, SurfacesLayer
from napari_mmtest.study import Scene

#: The key, in the spots layer's metadata, of a function that saves the study to a path.
OWNER = "napari_mmtest"

_ORDER = ("images", "ghost", "spots", "surfaces", "captions")
_MOST_A_METHOD = 30_000


class LayerManager:
    """Draws scenes. Adding a layer takes napari a tenth of a second, so `show` adds at most one a call."""

    deleted = Signal(str)  #: the user removed the layer with this role
    turned = Signal()
    moved = Signal()  #: the camera turned, zoomed or panned
    flatness_asked = Signal(bool)  #: the user pressed napari's 2D/3D button
    reordered = Signal()  #: the user rolled or transposed napari's axes

    def __init__(self, viewer: Any, metadata: Mapping[str, Any]) -> None:
        self.camera = CameraAdapter(viewer)
        self.scene: Scene | None = None
        self._viewer, self._metadata = viewer, dict(metadata)
        self._parts: dict[str, Any] = {}
        self._working = False
        self._comparing = False
        viewer.layers.events.removed.connect(self._on_removed)
        viewer.scene.camera.events.angles.connect(self._on_turned)
        viewer.scene.camera.events.connect(self._on_moved)
        viewer.dims.events.ndisplay.connect(self._on_ndisplay)
        viewer.dims.events.order.connect(self._on_order)

    @property
    def spots(self) -> SpotsLayer | None:
        return self._parts.get("spots")

    def layer(self, role: str) -> Any:
        part = self._parts.get(role)
        return part and part.layer

    def owns(self, layer: Any) -> bool:
        return any(part.layer is layer for part in self._parts.values())

    def pick(self, x: float, y: float) -> int | None:
        if self.scene is None or self.spots is None or self._comparing or not self.spots.layer.visible:
            return None
        return self.camera.pick(self.scene, self.spots.drawn, self.spots.drawn_diameter, x, y)

    def clear(self) -> None:
        with self._own_work():
            self._set_comparing(False)
            for role in list(self._parts):
                self._remove(role)
            self.scene = None

    def show(self, name: str, scene: Scene, methods: Sequence[Scene] = (), *, hurried: bool = False) -> bool:
        """Draw the scene or, if given, the methods' scenes side by side. Return False to be called again.

        While the plane moves, `hurried` lets a large tissue be drawn from fewer spots.
        """
        with self._own_work():
            if self.scene is not None and (self.scene.unit != scene.unit or len(self.scene.solid) != len(scene.solid)):
                self.clear()
            self.scene = scene
            self.put_axes_in_order()
            if not scene.flat:
                self._set_flat(False)
            wanted: dict[str, tuple[Callable[[Scene], Any], Scene]] = {"spots": (partial(SpotsLayer, name), scene)}
            for i, method in enumerate(methods):
                wanted[f"method {i}"] = partial(SpotsLayer, method.title, most=_MOST_A_METHOD, specks=True), method
            extras = {
                "images": (PhotosLayer, scene.photos),
                "ghost": (GhostLayer, scene.ghost.any()),
                "surfaces": (SurfacesLayer, scene.surfaces),
                "captions": (CaptionsLayer, scene.captions),
            }
            wanted |= {role: (make, scene) for role, (make, needed) in extras.items() if needed and not methods}
            for role, part in list(self._parts.items()):
                if role not in wanted or (hasattr(part, "key") and part.key != part.key_of(scene)):
                    self._remove(role)
                else:
                    part.update(wanted[role][1], hurried)
            if scene.flat:  # Only once the spots are flat, or napari would show a slider for z and shrink the canvas.
                self._set_flat(True)
            missing = [role for role in wanted if role not in self._parts]
            if missing:
                make, its_scene = wanted[missing[0]]
                self._add(missing[0], make(its_scene), scene)
            self._set_comparing(bool(methods) and len(missing) <= 1)
            return len(missing) <= 1

    def put_axes_in_order(self) -> bool:
        """Undo a roll or a transposition, which would mirror the tissue and misplace clicks. Say if there was one."""
        dims = self._viewer.dims
        usual = tuple(range(dims.ndim))
        changed = dims.order != usual
        if changed:
            with self._own_work():
                dims.order = usual
        return changed

    def relight(self) -> None:
        """Suit the surfaces to the direction that they are seen from."""
        if surfaces := self._parts.get("surfaces"):
            surfaces.face(self.camera.current)

    def describe(self, features: Mapping[str, Any]) -> None:
        """Put each drawn spot's values in `layer.features`, where other plugins look for them."""
        if self.spots is not None and len(self.spots.rows) == len(self.spots.layer.data):
            layer, rows = self.spots.layer, self.spots.rows
            columns = {name: values[rows] for name, values in features.items()}
            if list(layer.features.columns) == list(columns):
                for name, values in columns.items():
                    layer.features[name] = values
            else:
                layer.features = columns

    def _add(self, role: str, part: Any, scene: Scene) -> None:
        layers, camera = self._viewer.layers, self.camera.current
        above = (
            [self._parts[r].layer for r in _ORDER[_ORDER.index(role) + 1 :] if r in self._parts]
            if role in _ORDER
            else []
        )
        self._parts[role] = part
        part.layer.visible = role in _ORDER
        layers.append(part.layer)  # inserting lower down confuses napari's list of layers
        if above:
            layers.move(len(layers) - 1, min(layers.index(layer) for layer in above))
        lock(part.layer)
        self._viewer.help = ""  # It took the layer's list of editing keys when that was added.
        if role == "spots":
            part.layer.metadata.update(self._metadata)
            self._viewer.canvas.overlays.scale_bar.visible = True
            self._set_flat(scene.flat)
        else:
            layers.selection.active = self._parts["spots"].layer
            if self.camera.current != camera:
                self.camera.look(camera, scene)

    def _remove(self, role: str) -> None:
        layer = self._parts.pop(role).layer
        if layer in self._viewer.layers:
            self._viewer.layers.remove(layer)

    def _set_flat(self, flat: bool) -> None:
        dims = self._viewer.dims
        dims.ndisplay = 2 if flat else 3
        if flat and dims.ndim >= 3 and dims.point[-3] != 0:
            dims.set_point(dims.ndim - 3, 0)

    def _set_comparing(self, comparing: bool) -> None:
        if comparing == self._comparing:
            return
        self._comparing = comparing
        for role, part in self._parts.items():
            part.layer.visible = comparing == (role not in _ORDER)
            if role not in _ORDER:
                part.layer.name_overlay.update({"visible": comparing, "font_size": 8})
        grid = self._viewer.canvas.grid
        grid.stride, grid.shape, grid.enabled = 1, (-1, -1), comparing

    @contextmanager
    def _own_work(self) -> Iterator[None]:
        before, self._working = self._working, True
        try:
            yield
        finally:
            self._working = before

    def _on_removed(self, event: Any) -> None:
        for role, part in list(self._parts.items()):
            if part.layer is event.value:
                del self._parts[role]
                self.deleted.emit(role)

    def _on_turned(self, event: Any) -> None:
        self.turned.emit()

    def _on_moved(self, event: Any) -> None:
        self.moved.emit()

    def _on_ndisplay(self, event: Any) -> None:
        if not self._working and self.scene is not None:
            self.flatness_asked.emit(event.value == 2)

    def _on_order(self, event: Any) -> None:
        if not self._working and self.scene is not None:
            self.reordered.emit()

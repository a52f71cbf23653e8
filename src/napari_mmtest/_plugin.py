"""The entry points that napari.yaml names. Nothing heavy loads until one is used."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from napari_mmtest._core.errors import InputError

_PLACEHOLDER = "Opening the sample…"


def get_reader(path: str | Sequence[str]) -> Callable[[Any], list[Any]] | None:
    from napari_mmtest.io import can_open, is_label_table

    paths = _paths(path)
    return _read if can_open(paths) or all(is_label_table(one) for one in paths) else None


def _paths(path: str | Sequence[str]) -> list[Path]:
    return [Path(one) for one in ([path] if isinstance(path, str | Path) else path)]


def _read(path: str | Sequence[str]) -> list[Any]:
    """Hand the paths to the panel, which reads them in the background and adds the layer itself."""
    from napari import current_viewer

    if (viewer := current_viewer()) is None:
        from napari_mmtest.study import opening

        return _without_window(opening.open_files(_paths(path)))
    from napari_mmtest.widgets import show_panel

    show_panel(viewer).session.documents.receive(_paths(path))
    return [(None,)]


def _sample(key: str) -> list[Any]:
    from napari import current_viewer

    if (viewer := current_viewer()) is None:
        from napari_mmtest.study import opening

        return _without_window(opening.open_sample(key))
    from qtpy.QtCore import QTimer

    from napari_mmtest.widgets import show_panel

    def remove_placeholder() -> None:
        for layer in [layer for layer in viewer.layers if layer.metadata.get(_PLACEHOLDER)]:
            viewer.layers.remove(layer)

    show_panel(viewer).session.documents.open_sample(key)
    # napari takes a sample that returns no layer for a failure.
    QTimer.singleShot(0, remove_placeholder)
    return [([], {"name": _PLACEHOLDER, "ndim": 3, "metadata": {_PLACEHOLDER: True}}, "points")]


simulated_brain = partial(_sample, "simulated_brain")
st_mouse_brain = partial(_sample, "st_mouse_brain")
ortiz_brain = partial(_sample, "ortiz_brain")
visium_brain = partial(_sample, "visium_brain")


def _without_window(state: Any) -> list[Any]:
    from napari_mmtest.layers import OWNER, layer_data
    from napari_mmtest.study import save_study, scene_of

    data, look, kind = layer_data(scene_of(state))
    return [(data, look | {"metadata": {OWNER: partial(save_study, state)}}, kind)]


def write_study(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    from napari_mmtest.layers import OWNER

    save = attributes.get("metadata", {}).get(OWNER)
    if save is None:
        raise InputError("Only the layer of spots that the MM-test plugin opened can be saved as a study. Select it.")
    save(Path(path))
    return [path]

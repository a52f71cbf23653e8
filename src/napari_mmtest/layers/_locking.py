"""Keeps a stray key from selecting, adding, moving or deleting what the study has drawn."""

from typing import Any

from napari.layers import Points


def lock(layer: Any) -> None:
    """napari makes a layer editable again whenever its data is set, and its "select all" keys ignore `editable`."""

    def restore(*_: object) -> None:
        layer.editable = False
        layer.help = ""  # It lists the keys that edit.
        if isinstance(layer, Points) and layer.selected_data:
            layer.selected_data = set()

    layer.events.editable.connect(restore)
    if isinstance(layer, Points):
        layer.selected_data.events.items_changed.connect(restore)
        for key in ("A", "Shift-A", "Control-A"):  # Or napari would announce a selection that is gone.
            layer.bind_key(key, lambda _: None, overwrite=True)
    restore()

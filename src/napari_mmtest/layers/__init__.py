"""The only code that touches napari's layers and camera."""

from napari_mmtest.layers import napari_internals
from napari_mmtest.layers._camera import CameraAdapter
from napari_mmtest.layers._manager import OWNER, LayerManager
from napari_mmtest.layers._spots import layer_data

__all__ = ["OWNER", "CameraAdapter", "LayerManager", "layer_data", "napari_internals"]

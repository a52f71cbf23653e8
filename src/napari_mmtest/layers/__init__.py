"""The only code that touches napari's layers and camera."""

from napari_mmtest.layers._camera import Lens
from napari_mmtest.layers._spots import layer_data
from napari_mmtest.layers._stage import OWNER, Stage

__all__ = ["OWNER", "Lens", "Stage", "layer_data"]

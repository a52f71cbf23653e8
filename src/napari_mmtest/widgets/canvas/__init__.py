"""What surrounds napari's canvas: the view bar, the legend, and the mouse on the spots."""

from napari_mmtest.widgets.canvas._frame import CanvasFrame
from napari_mmtest.widgets.canvas._pointer import choose_group

__all__ = ["CanvasFrame", "choose_group"]

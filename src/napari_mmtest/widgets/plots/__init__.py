"""The plots below the tissue."""

from napari_mmtest.widgets.plots._dock import PlotsDock

__all__ = ["PlotsDock"]

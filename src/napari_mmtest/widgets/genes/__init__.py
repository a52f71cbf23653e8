"""The Genes tab."""

from napari_mmtest.widgets.genes._tab import GenesTab

__all__ = ["GenesTab"]

"""The Figure tab."""

from napari_mmtest.widgets.figure._request import typed_genes
from napari_mmtest.widgets.figure._tab import FigureTab

__all__ = ["FigureTab", "typed_genes"]

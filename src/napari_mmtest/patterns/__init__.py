"""Selected genes into a few patterns: groups of genes that share a shape in space."""

from napari_mmtest.patterns._find import find_patterns
from napari_mmtest.patterns._group import METHOD, group_genes
from napari_mmtest.patterns._result import Patterns
from napari_mmtest.patterns._settings import PatternSettings
from napari_mmtest.patterns._thumbnails import Thumbnail, thumbnails

__all__ = ["METHOD", "PatternSettings", "Patterns", "Thumbnail", "find_patterns", "group_genes", "thumbnails"]

"""The MM-test: which genes vary in space, at a known false discovery rate."""

from napari_mmtest._core.cache import Cache
from napari_mmtest.screening._histology import histology_features, histology_of
from napari_mmtest.screening._mm_test import mm_test
from napari_mmtest.screening._result import COLUMNS, Screening
from napari_mmtest.screening._screen import neighbourhood, screen, shuffled
from napari_mmtest.screening._settings import ScreeningSettings, neighbour_count
from napari_mmtest.screening.model._families import FAMILIES, Family

__all__ = [
    "COLUMNS",
    "FAMILIES",
    "Cache",
    "Family",
    "Screening",
    "ScreeningSettings",
    "histology_features",
    "histology_of",
    "mm_test",
    "neighbour_count",
    "neighbourhood",
    "screen",
    "shuffled",
]

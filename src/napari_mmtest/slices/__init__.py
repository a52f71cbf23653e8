"""Loose slices into one tissue: rigid registration from outline and expression."""

from napari_mmtest.slices._align import align_slices
from napari_mmtest.slices._check import looks_unregistered
from napari_mmtest.slices._pose import Pose, place
from napari_mmtest.slices._register import register

__all__ = ["Pose", "align_slices", "looks_unregistered", "place", "register"]

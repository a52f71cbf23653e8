"""Data with known truth."""

from napari_mmtest.simulation._brain import simulated_brain

__all__ = ["simulated_brain"]

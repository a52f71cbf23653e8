"""The pure function from a state to the `Scene` that napari, the figures and the web page draw."""

from napari_mmtest.study.scene._build_scene import why_no_surface
from napari_mmtest.study.scene._first_view import first_view

__all__ = ["first_view", "why_no_surface"]

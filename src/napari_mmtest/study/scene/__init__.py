"""The pure function from a state to the `Scene` that napari, the figures and the web page draw."""

from napari_mmtest.study.scene._build_scene import MARKED_COLOR, is_spread, shown_surfaces
from napari_mmtest.study.scene._cutting import face_on, tilted
from napari_mmtest.study.scene._first_view import first_view
from napari_mmtest.study.scene._profiles import (
    MOST_GENES,
    ExpressionProfile,
    expression_profile,
    profile_genes,
    why_no_profile,
)
from napari_mmtest.study.scene._strongest import strongest_genes
from napari_mmtest.study.scene._surfaces import why_no_surface

__all__ = [
    "MARKED_COLOR",
    "MOST_GENES",
    "ExpressionProfile",
    "expression_profile",
    "face_on",
    "first_view",
    "is_spread",
    "profile_genes",
    "shown_surfaces",
    "strongest_genes",
    "tilted",
    "why_no_profile",
    "why_no_surface",
]

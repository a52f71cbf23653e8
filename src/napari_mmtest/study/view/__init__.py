"""Plain data about display: the user's choices (`View`) and the arrays to draw (`Scene`)."""

from napari_mmtest.study.view._scene import CutSection, Vector
from napari_mmtest.study.view._view import PATTERN, USUAL_LEVEL, CutPlane, ProfileSettings

__all__ = ["PATTERN", "USUAL_LEVEL", "CutPlane", "CutSection", "ProfileSettings", "Vector"]

Section = CutSection

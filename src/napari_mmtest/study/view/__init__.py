"""Plain data about display: the user's choices (`View`) and the arrays to draw (`Scene`)."""

from napari_mmtest.study.view._scene import Vector
from napari_mmtest.study.view._view import USUAL_LEVEL, CutPlane, ProfileSettings

__all__ = ["USUAL_LEVEL", "CutPlane", "ProfileSettings", "Vector"]

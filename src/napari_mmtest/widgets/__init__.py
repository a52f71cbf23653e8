"""The window: small Qt views of the study, and the session that runs their requests in the background."""

from napari_mmtest.widgets._panel import Panel, show_panel
from napari_mmtest.widgets.session._session import Session

__all__ = ["Panel", "Session", "show_panel"]

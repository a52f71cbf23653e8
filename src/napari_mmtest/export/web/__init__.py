"""One HTML file that shows the study in a browser, offline. It draws with the Plotly that is installed."""

import html
import json
import re
from importlib.resources import files
from pathlib import Path

from napari_mmtest._core.files import replacing
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.export.web._content import page_content
from napari_mmtest.study import State


def save_page(state: State, path: str | Path, progress: Progress | None = None) -> None:
    """Write the tissue, its domains, the top genes and the methods as a page that needs no network."""
    own = files(__name__)
    content = json.dumps(page_content(state, subprogress(progress, 0, 0.95)), allow_nan=False, separators=(",", ":"))
    parts = {
        "title": html.escape(state.source.name),
        "style": (own / "page.css").read_text("utf-8"),
        "script": (own / "page.js").read_text("utf-8"),
        "library": (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8"),
        "data": content.replace("<", "\\u003c"),  # so that no name can end its script element
    }
    # One pass, so that a name that looks like a placeholder is not filled in itself.
    page = re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], (own / "page.html").read_text("utf-8"))
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")

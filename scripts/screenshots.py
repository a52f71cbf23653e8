"""Make the pictures of the window, its figures and its web page in docs/images, by clicking through it.

    xvfb-run -a -s "-screen 0 1366x768x24" python scripts/screenshots.py --data FOLDER

FOLDER holds the published data sets that docs/evidence.md lists. Without it, only the sample's pictures are made.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import napari
from PIL import Image, ImageDraw, ImageFont
from playwright import sync_api
from qtpy.QtCore import QPoint

from napari_mmtest import export, figures
from napari_mmtest.study import State, derived
from napari_mmtest.widgets.common._controls import dock_of
from napari_mmtest.widgets.domains._list import HINT, NAME, SURFACE

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
sys.path.insert(0, str(ROOT / "tests"))
from browsing import chromium, open_page  # noqa: E402
from driving import Window, pixels_of  # noqa: E402


def shoot(window: Window, name: str, *marks: Any, first: int = 1) -> None:
    """Save the window, with a numbered badge on each widget, or (table, row, column), of `marks`."""
    window.session.notices.clear()
    window.settle()
    main = window.session.window
    picture = Image.fromarray(pixels_of(main))
    pen = ImageDraw.Draw(picture)
    for number, mark in enumerate(marks, first):
        if isinstance(mark, tuple):
            table, row, column = mark
            box = table.visualRect(table.model().index(row, column))
            at = table.viewport().mapTo(main, QPoint(box.right() - 14, box.center().y()))
        else:
            at = getattr(mark, "native", mark).mapTo(main, QPoint(-12, 10))
        pen.circle((at.x(), at.y()), 11, "#ffd23f", "black")
        pen.text((at.x(), at.y()), str(number), "black", ImageFont.load_default(15), "mm")
    picture.save(IMAGES / f"window-{name}.png", optimize=True)


def shoot_page(state: State) -> None:
    with tempfile.TemporaryDirectory() as folder, chromium(sync_api) as browser:
        export.save_page(state, path := Path(folder) / "view.html")
        page = browser.new_page(viewport={"width": 1100, "height": 680})
        open_page(page, path)
        page.screenshot(path=IMAGES / "figure-web-page.png")


def sample(window: Window) -> None:
    panel, bar = window.panel, window.frame.bar
    shoot(window, "start", panel.data.try_sample)
    window.click(panel.data.try_sample)
    window.run()
    shoot(window, "genes", panel.run, panel.genes.outcome, first=2)

    tab = window.tab("Domains")
    table = tab.list.table
    rows = {table.item(row, HINT).text(): row for row in range(table.rowCount())}
    tab.edit_menu.fill()
    next(action for action in tab.edit_menu.actions() if action.text().startswith("Name all")).trigger()
    shoot(window, "domains")
    shoot_page(window.state)
    page = figures.Page(dpi=150)
    figures.save_figure(figures.compose(figures.slice_panels(window.state), page), IMAGES / "figure-slices.png", page)
    window.click(panel.undo)
    for name in ("CA", "DG"):
        window.click_cell(table, rows[name], SURFACE)
    shoot(window, "surfaces", (table, rows["CA"], SURFACE), (table, rows["DG"], SURFACE), first=4)
    window.click(panel.redo)
    figure = window.tab("Figure")
    window.wait(lambda: figure.is_current)
    shoot(window, "figure", figure.save, first=6)
    figures.save_view(window.state, IMAGES / "figure-surfaces.png", page=figures.Page(dpi=150, spot_scale=0))

    window.click(window.tab("Domains").show_all)
    window.click(bar.layouts["side_by_side"])
    shoot(window, "slices")
    window.click(bar.layouts["stack"])
    markers = window.plots("markers")
    gene = int(derived.markers(window.state, 1).set_index("domain").loc[rows["CA"], "gene"])
    window.session.study.show(window.state.view.by_gene(gene))
    window.session.study.set_view(hide_below=0.6, cut=0.0)
    window.wait(lambda: markers.plot.drawing is not None)
    shoot(window, "markers")
    tab.color_by.value = "domains"
    window.plots("umap")
    window.click_cell(table, rows["Thalamus"], NAME)
    shoot(window, "umap")
    window.click(tab.show_all)
    window.click(bar.cut)
    window.click(window.plots("rivals").compare)
    shoot(window, "methods")
    dock_of(panel.plots.plots).hide()


def published(window: Window, data: Path) -> None:
    window.drop(data / "as_published" / "her2st_H")
    tab = window.panel.data
    shoot(window, "data", tab.summary, tab.how_read, tab.slices.align, tab.slices.table)
    window.click(tab.slices.align)
    window.run()
    window.plots("overlap")
    shoot(window, "labels")
    dock_of(window.panel.plots.plots).hide()

    window.viewer.theme = "light"
    window.drop(data / "h5ad" / "visium_hippocampus.h5ad")
    window.session.notices.make_offer(None)
    window.run()
    window.type(window.panel.genes.browser.search, "Prox1 Neurod6")
    shoot(window, "blend")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path)
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as unsaved:
        os.environ["NAPARI_MMTEST_RECOVERY"] = unsaved
        window = Window(napari.Viewer())
        sample(window)
        if data:
            published(window, data.resolve())
        window.close()
        window.viewer.close()


if __name__ == "__main__":
    main()

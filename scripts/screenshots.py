"""Make the pictures of the window, its figures and its web page in docs/images, by clicking through it.

    xvfb-run -a -s "-screen 0 1366x768x24" python scripts/screenshots.py --data FOLDER

FOLDER holds the published data sets that docs/evidence.md lists. Without it, only the simulated brain is shown.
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
from qtpy.QtTest import QTest

from napari_mmtest import export, figures
from napari_mmtest.study import COUNTS, DOMAINS, State
from napari_mmtest.widgets.common._controls import dock_of
from napari_mmtest.widgets.domains._list import HINT, SURFACE

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
sys.path.insert(0, str(ROOT / "tests"))
from browsing import chromium, open_page  # noqa: E402
from driving import LEFT, NO_KEY, Window, pixels_of  # noqa: E402


def shoot(window: Window, name: str, *marks: Any, first: int = 1) -> None:
    """Save the window, with a numbered badge on each widget, or (table, row, column), of `marks`."""
    window.session.notices.clear()
    window.session.notices.make_offer(None)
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


def simulated(window: Window) -> None:
    panel = window.panel
    window.click(panel.data.try_sample)
    window.run()
    tab = window.tab("Domains")
    table = tab.list.table
    rows = {table.item(row, HINT).text(): row for row in range(table.rowCount())}
    window.choose(tab.edit_menu, "Name all")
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


def mouse_brain(window: Window, data: Path) -> None:
    panel, tab = window.panel, window.panel.data
    window.drop(data / "as_published" / "st_mouse_brain")
    shoot(window, "data", tab.slices.align, first=2)
    tab.pages.setCurrentWidget(quality := tab.quality)
    window.click(quality.metrics[COUNTS])
    line = QPoint(round(quality.histogram.x_of(1000)), 30)
    QTest.mousePress(quality.histogram, LEFT, NO_KEY, line)
    shoot(window, "quality", quality.metrics[COUNTS], quality.histogram, quality.leave_out, quality.skip_genes)
    QTest.mouseRelease(quality.histogram, LEFT, NO_KEY, QPoint(0, 30))
    tab.pages.setCurrentWidget(tab.slices)
    window.click(tab.slices.align)
    window.run()
    tiles = panel.genes.gallery.tiles
    QTest.mouseClick(tiles.viewport(), LEFT, NO_KEY, tiles.visualItemRect(tiles.item(0)).center())
    shoot(window, "genes", panel.genes.outcome, tiles, first=3)
    domains = window.tab("Domains")
    domains.color_by.value = DOMAINS
    window.click(window.frame.bar.layouts["side_by_side"])
    shoot(window, "domains")


def others(window: Window, data: Path) -> None:
    window.drop(data / "h5ad" / "dlpfc_4slices.h5ad")
    window.run()
    shoot(window, "real")
    overlap = window.plots("overlap")
    window.wait(lambda: overlap.plot.drawing is not None)
    shoot(window, "labels")
    dock_of(window.panel.plots.plots).hide()

    window.viewer.theme = "light"
    window.drop(data / "h5ad" / "visium_hippocampus.h5ad")
    window.run()
    window.type(window.panel.genes.browser.search, "Prox1 Neurod6")
    shoot(window, "blend")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", choices=["simulated", "mouse_brain", "others"], help="make one group of pictures")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as unsaved:
        os.environ["NAPARI_MMTEST_RECOVERY"] = unsaved
        window = Window(napari.Viewer())
        if options.only in (None, "simulated"):
            simulated(window)
        for pictures in (mouse_brain, others) if options.data else ():
            if options.only in (None, pictures.__name__):
                pictures(window, options.data.resolve())
        window.close()
        window.viewer.close()


if __name__ == "__main__":
    main()

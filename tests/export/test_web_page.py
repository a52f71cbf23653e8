import base64
import io
import zlib
from dataclasses import replace

import numpy as np
import pytest
from browsing import open_page
from PIL import Image
from scipy import ndimage

from napari_mmtest import export
from napari_mmtest.export.web import _content
from napari_mmtest.study import color_table, rgba, scene_of, values_of
from napari_mmtest.study.view import CutPlane


class Visit:
    """The page, open in a browser."""

    def __init__(self, browser, path):
        self.requests, self.errors = [], []
        self.page = browser.new_page(viewport={"width": 1000, "height": 560})
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        open_page(self.page, path)

    def wait(self, action):
        """Act, and wait for the tissue to be drawn again."""
        before = self.page.get_attribute("body", "data-drawn")
        action()
        self.page.wait_for_selector(f'body:not([data-drawn="{before}"])', timeout=60_000)

    def after(self, action):
        self.wait(action)
        return self.pixels()

    def pixels(self):
        shot = self.page.screenshot(
            style="#key, #scale, #top, #hint { visibility: hidden }", clip=self.page.locator("main").bounding_box()
        )
        return np.asarray(Image.open(io.BytesIO(shot)).convert("RGB")).astype(int)


def showing(pixels, color):
    return np.abs(pixels - np.array(color[:3], int)).max(axis=2) <= 2


@pytest.fixture(scope="module")
def visit(browser, analysed, tmp_path_factory):
    path = tmp_path_factory.mktemp("web") / "view.html"
    export.save_page(analysed, path)
    return Visit(browser, path)


def test_the_page_draws_toggles_and_recolours_with_no_network(visit, analysed, awkward):
    page, colors = visit.page, [rgba(color) for color in analysed.domains.colors]
    assert all(showing(visit.pixels(), color).sum() > 20 for color in colors[:3])
    assert page.locator("#groups .name").all_text_contents() == list(analysed.domains.names)
    assert page.text_content("h1") == page.title() == analysed.source.name

    hidden = visit.after(page.locator("#groups .row").first.click)
    assert showing(hidden, colors[0]).sum() < 5 < showing(hidden, colors[1]).sum()
    visit.wait(page.locator("#show-all").click)

    visit.wait(page.locator("#show-genes").click)
    pictures = []
    for name in awkward[1], awkward[4]:
        page.fill("#search", name.upper())
        pictures.append(visit.after(lambda: page.press("#search", "Enter")))
        assert page.text_content("#key-title") == name
    assert showing(pictures[0], colors[1]).sum() < 5 < showing(pictures[0], color_table("viridis")[255]).sum()
    assert (np.abs(pictures[0] - pictures[1]).max(axis=2) > 30).mean() > 0.02
    visit.wait(page.locator("#show-groups").click)

    page.click("#open-methods")
    assert page.text_content("#methods-text") == export.methods_text(analysed)
    page.keyboard.press("Escape")
    assert page.locator("b").count() == 0
    assert [url for url in visit.requests if not url.startswith(("data:", "blob:"))] == [page.url]
    assert visit.errors == []


@pytest.mark.slow
def test_the_pages_scale_bar_is_true_hovering_names_a_spot_and_dragging_turns(visit, analysed):
    page = visit.page
    page.click("#cameras >> text=Front")
    page.mouse.move(660, 280)
    visit.wait(lambda: page.mouse.wheel(0, 100))
    front = visit.pixels()
    across = np.ptp(np.nonzero((front < 250).any(axis=2))[1])
    value, unit = page.text_content("#scale span").split()
    per_pixel = float(value) * {"mm": 1000, "µm": 1}[unit] / page.locator("#scale div").bounding_box()["width"]
    width = np.ptp(analysed.stacked.positions[:, 0]) + 0.95 * analysed.source.spacing
    assert across * per_pixel == pytest.approx(width, rel=0.02)

    for name, color in zip(analysed.domains.names[:3], analysed.domains.colors, strict=False):
        inside = ndimage.distance_transform_edt(showing(front, rgba(color)))
        y, x = np.unravel_index(inside.argmax(), inside.shape)
        page.mouse.move(page.locator("main").bounding_box()["x"] + int(x), int(y))
        assert page.text_content("#tip").startswith(f"Domain: {name}\n")

    page.mouse.move(660, 280)
    page.mouse.down()
    page.mouse.move(800, 330, steps=3)
    page.mouse.up()
    assert (np.abs(visit.pixels() - front).max(axis=2) > 30).mean() > 0.1


@pytest.mark.slow
def test_the_right_button_moves_the_tissue_as_far_as_the_pointer(visit):
    def middle():
        return np.array(ndimage.center_of_mass((visit.pixels() < 250).any(axis=2)))

    page = visit.page
    page.click("#cameras >> text=Front")
    page.mouse.move(300, 20)
    before = middle()
    page.mouse.move(660, 280)
    page.mouse.down(button="right")
    page.mouse.move(690, 265, steps=3)
    page.mouse.up(button="right")
    page.mouse.move(300, 20)
    assert middle() - before == pytest.approx([-15, 30], abs=2)


@pytest.mark.slow
def test_the_page_opens_with_the_pattern_and_the_plane_on_view(browser, filtered, tmp_path):
    found = filtered.patterns.found
    k = found.labels[3]  # the leftmost band's
    view = replace(filtered.view.by_pattern(k), plane=CutPlane((1, 0, 0), 0.4), left_out=True)
    state = replace(filtered, view=view)
    export.save_page(state, tmp_path / "view.html")
    visit = Visit(browser, tmp_path / "view.html")
    page, scene = visit.page, scene_of(state)

    def drawn():
        return page.evaluate("stage.data.map((trace) => trace.x.length)")

    def brightest_x():
        return page.evaluate("stage.data[0].x[stage.data[0].marker.color.indexOf(data.colormap[255])]")

    assert page.text_content("#key-title") == f"Pattern {k + 1}"
    assert page.locator("#patterns .row").count() == 4
    assert page.locator("#patterns .note").nth(k).text_content().startswith(filtered.source.genes[found.genes_of(k)[0]])
    assert drawn() == [scene.solid.sum(), scene.ghost.sum()]

    visit.wait(lambda: page.locator("#plane").fill("0.7"))
    assert drawn()[0] == scene_of(state, replace(view, plane=CutPlane((1, 0, 0), 0.7))).solid.sum()
    visit.wait(lambda: page.uncheck("#cutting"))
    assert drawn() == [len(state.stacked.rows), state.stacked.filtered_out.sum()]
    assert brightest_x() < -0.3
    visit.wait(page.locator("#patterns .row").nth(found.labels[20]).click)
    assert brightest_x() > 0.3
    assert visit.errors == []
    page.close()


def test_the_pages_genes_have_the_windows_values(filtered):
    gene = _content.page_content(filtered, lambda *_: None)["genes"][0]
    assert gene["name"] == filtered.screening.table["mm_effect"].idxmax()
    levels = np.frombuffer(zlib.decompress(base64.b64decode(gene["values"])), np.uint8)
    (shown,) = values_of(filtered, filtered.view.by_gene(filtered.source.genes.get_loc(gene["name"])))
    expected = np.minimum(shown[filtered.stacked.rows], gene["high"])
    np.testing.assert_allclose(levels / 255 * gene["high"], expected, atol=gene["high"] / 250)


def test_a_large_study_is_thinned_and_says_so(analysed, monkeypatch):
    monkeypatch.setattr(_content, "MOST_SPOTS", 500)
    monkeypatch.setattr(_content, "_GENE_BYTES", 3000)
    gene = int(analysed.selected_genes[-1])
    content = _content.page_content(replace(analysed, view=analysed.view.by_gene(gene)), lambda *_: None)
    assert "500 of the spots" in content["summary"]
    assert 0 < sum(len(gene["values"]) for gene in content["genes"]) <= 3000
    assert content["genes"][content["firstGene"]]["name"] == analysed.source.genes[gene]


def test_a_page_can_be_made_before_any_run(opened, tmp_path):
    export.save_page(opened, tmp_path / "view.html")
    assert '"title":"Slice"' in (tmp_path / "view.html").read_text("utf-8")

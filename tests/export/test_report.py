import base64
import io
import re
from dataclasses import replace

import numpy as np
import pytest
import studies
from PIL import Image

from napari_mmtest import Cancelled, export
from napari_mmtest import io as reading
from napari_mmtest.export.methods import methods_parts
from napari_mmtest.export.report import _pictures
from napari_mmtest.study import Study, rgba
from napari_mmtest.study.view import CutPlane


@pytest.fixture
def read(browser, tmp_path):
    """Save a state's report and open it. It must ask for nothing, and every picture must load."""
    page, requests, errors = browser.new_page(viewport={"width": 1100, "height": 800}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))

    def open_report(state):
        export.save_report(state, tmp_path / "report.html")
        page.goto((tmp_path / "report.html").as_uri())
        assert {url for url in requests if not url.startswith("data:")} == {page.url}
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
        assert errors == []
        return page

    yield open_report
    page.close()


def pixels(image):
    data = base64.b64decode(image.get_attribute("src").partition(",")[2])
    return np.asarray(Image.open(io.BytesIO(data)).convert("RGB")).astype(int)


def columns_in(picture, color):
    """Where this colour lies, as shares of the picture's width."""
    return np.nonzero(np.abs(picture - color[:3]).max(axis=2) <= 2)[1] / picture.shape[1]


def test_the_report_shows_the_whole_result_whatever_the_window_shows(read, filtered):
    page = read(studies.viewed(filtered, hidden=frozenset({0}), plane=CutPlane(), slice_range=(0, 0)))
    stacked, domains, bands = filtered.stacked, filtered.domains, filtered.source.adata.obs["band"].to_numpy()
    assert page.locator(".numbers b").all_text_contents() == [str(len(stacked.rows)), "2", "24", "4", "4"]
    assert page.text_content("#warnings") == "No warnings."
    assert page.locator("#domains figcaption").all_text_contents() == ["s1", "s2"]
    last = pixels(page.locator("#domains img").last)
    for k, card in enumerate(page.locator("#markers .card").all()):
        band = np.bincount(bands[domains.labels == k]).argmax()
        assert columns_in(last, rgba(domains.colors[k])).mean() == pytest.approx((band + 0.5) / 4, abs=0.05)
        markers = card.locator("i").all_text_contents()
        assert {filtered.source.genes.get_loc(name) // 6 for name in markers} == {band}
    for section, count in ("#patterns", 4), ("#genes", 12):
        figures = page.locator(f"{section} figure").all()
        assert len(figures) == count
        for figure in figures:
            band = filtered.source.genes.get_loc(figure.locator("i").first.text_content()) // 6
            bright = np.nonzero((pixels(figure.locator("img")) @ [0, 1, -2] > 60).T)[0] / 340
            assert np.median(bright) == pytest.approx((band + 0.5) / 4, abs=0.1)

    strongest = filtered.screening.table["mm_effect"].nlargest(15).index.tolist()
    assert page.locator("#genes td:first-child i").all_text_contents() == strongest
    kept = [str(n) for n in np.bincount(stacked.places[stacked.rows])]
    assert page.locator("#quality td:nth-child(3)").all_text_contents() == kept
    left_out = page.text_content("#left-out")
    assert all(what in left_out for what in ("under 380 counts", "selected by hand", "3 selected mitochondrial"))
    assert len(columns_in(pixels(page.locator("#left-out img").first), rgba("#e2553f"))) > 100
    assert all(text in page.text_content("#methods") for text in methods_parts(filtered).values())


@pytest.mark.slow
def test_names_stay_text_and_the_page_prints_and_fits_a_phone(read, analysed, awkward):
    long_name = "<img src=x>" + "W" * 150
    source = analysed.source.with_note(reading.Note(long_name, warning=True))
    domains = replace(analysed.domains, names=(*awkward, long_name, "7"))
    page = read(replace(analysed, source=source, domains=domains))
    assert page.text_content("h1") == analysed.source.name
    assert page.locator("#markers h3").all_text_contents() == [*awkward, long_name, "Domain 7"]
    assert set(awkward) <= set(page.locator("i").all_text_contents())
    assert page.locator("script, img[src=x], i b, h3 b").count() == 0
    said = page.locator("#warnings li").all_text_contents()
    assert long_name in said
    assert "simulated" in said[0]

    assert 3 <= len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) <= 6
    for media, width in ("print", 680), ("screen", 375):  # 680 is A4 within its margins
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.slow
def test_outdated_results_and_a_failed_slice_are_warned_of(read, filtered):
    study = Study(filtered)
    study.bring_back_spots()
    assert "Out of date: the genes, the domains, the patterns" in read(study.current).text_content("#warnings")

    adata = studies.banded(slices=3)
    share = np.where(adata.obs["slice"] == "s2", 0.1, 1)[:, None]
    adata.X = np.random.default_rng(0).binomial(adata.X.toarray().astype(int), share)
    page = read(studies.opened(adata))
    assert page.locator("#warnings li").all_text_contents() == [
        "The MM-test has not been run, so this report describes the data only.",
        "1 slice has far fewer counts than the others and may have failed: s2.",
    ]
    assert page.locator("section h2").all_text_contents() == ["Quality control", "What was left out", "Methods"]


def test_one_slice_of_noise_gets_a_report_that_says_nothing_was_found(read):
    adata = studies.banded(slices=1)[:, 24:].copy()
    page = read(studies.main_button(studies.opened(adata)))
    assert "No gene is selected" in page.text_content("#warnings")
    assert page.locator("img").count() == 0


@pytest.mark.slow
def test_the_scale_bar_is_true(read, analysed):
    page = read(analysed)
    value, unit = page.text_content(".scale").split()
    image = page.locator("#domains img").last
    picture = pixels(image)
    share = np.ptp(np.nonzero((picture < 250).any(axis=2))[1]) / picture.shape[1]
    bars = share * image.bounding_box()["width"] / page.locator(".scale").bounding_box()["width"]
    stacked = analysed.stacked
    width = np.ptp(stacked.positions[stacked.places == stacked.places.max(), 0]) + 1.24 * analysed.source.spacing
    assert bars * float(value) * {"mm": 1000, "µm": 1}[unit] == pytest.approx(width, rel=0.03)


def test_a_picture_that_does_not_compress_keeps_to_its_allowance():
    noise = np.random.default_rng(0).integers(256, size=(450, 450, 4), dtype=np.uint8)
    source = _pictures._image(noise, 20_000, "").get("src")
    assert 5_000 < len(base64.b64decode(source.partition(",")[2])) <= 20_000


@pytest.mark.slow
def test_very_many_slices_are_thinned_and_the_report_says_so(read):
    page = read(studies.main_button(studies.opened(studies.banded(slices=45, side=8))))
    names = page.locator("#domains figcaption").all_text_contents()
    assert (len(names), names[0], names[-1]) == (36, "s1", "s45")
    assert "36 of the 45 slices" in page.text_content("#domains")
    assert "40 of 45 slices" in page.text_content("#quality")


def test_a_cancelled_report_leaves_no_file(filtered, tmp_path):
    def cancel(done, message):
        if done == 1:
            raise Cancelled

    with pytest.raises(Cancelled):
        export.save_report(filtered, tmp_path / "report.html", progress=cancel)
    assert list(tmp_path.iterdir()) == []

import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from xml.etree import ElementTree

import imageio_ffmpeg
import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.text import Text
from PIL import Image
from scipy import ndimage

from napari_mmtest import Cancelled, InputError, export, figures
from napari_mmtest.figures import FigurePanel, Page
from napari_mmtest.study import (
    CAMERAS,
    Camera,
    Categories,
    LegendEntry,
    SavedView,
    analysis,
    color_table,
    rgba,
    scene_of,
)

SMALL = Page(dpi=60)
FRONT, OBLIQUE = CAMERAS["front"], CAMERAS["oblique"]


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text) if text.get_text()]


def parts(figure, gid):
    return [artist for artist in figure.artists if artist.get_gid() == gid]


def svg_texts(path):
    return ["".join(node.itertext()) for node in ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")]


def where(pixels, color):
    return (pixels[..., :3] == rgba(color)[:3]).all(axis=-1)


def tissue_middle(pixels, color):
    """The middle of the leftmost patch of a colour: the spot, not its swatch."""
    patches, count = ndimage.label(where(pixels, color))
    return min(ndimage.center_of_mass(patches > 0, patches, range(1, count + 1)), key=lambda middle: middle[1])


def bar_pixels(pixels):
    """The length of the longest run of ink in a row."""
    dark = np.pad(pixels[..., :3].max(axis=-1) < 140, ((0, 0), (1, 1))).astype(int)
    edges = np.nonzero(np.diff(dark, axis=1))[1]
    return (edges[1::2] - edges[::2]).max()


@pytest.mark.slow
def test_180_mm_at_600_dpi_has_its_pixels_and_the_legends_colours_are_the_spots(analysed, tmp_path):
    figures.save_view(analysed, tmp_path / "a.png", camera=FRONT, page=Page(180, 600))
    image = Image.open(tmp_path / "a.png")
    assert (image.width, image.mode) == (4252, "RGB")
    assert image.info["dpi"] == pytest.approx((600, 600), abs=0.01)

    pixels, scene = np.asarray(image), scene_of(analysed)
    figure = figures.compose([FigurePanel(scene, FRONT)], Page(180, 600))
    swatches = [swatch.get_window_extent() for swatch in parts(figure, "swatch")]
    seen = [tuple(pixels[int(image.height - box.y0 - box.height / 2), int(box.x0 + box.width / 2)]) for box in swatches]
    assert seen == [rgba(color)[:3] for color in analysed.domains.colors]
    # Each spot of the first slice, which nothing covers, is found by its position and has its domain's swatch colour.
    (tissue,) = parts(figure, "tissue")
    height, width = tissue.pixels.shape[:2]
    xy = scene.positions[:, :2] - (scene.positions.min(axis=0) + scene.positions.max(axis=0))[:2] / 2
    scale = width / (np.ptp(scene.positions[:, 0]) + 1.2 * scene.diameter)
    places = (xy * scale + (width / 2, height / 2) + np.array(tissue.corner) * 600 / 72).astype(int)
    first = np.flatnonzero(analysed.stacked.places == 0)
    assert [tuple(pixels[y, x]) for x, y in places[first]] == [seen[k] for k in analysed.domains.labels[first]]


@pytest.mark.parametrize("camera", [FRONT, OBLIQUE])
@pytest.mark.slow
def test_the_scale_bar_measures_true_in_microns_and_in_millimetres(make_scene, camera):
    # Two spots 7,000 µm apart, across the line of sight.
    positions = np.array([[0, 0, 0], 7000 * camera.basis()[0], 2000 * camera.basis()[1]]) + 50_000
    pictures = []
    for unit, factor in (("µm", 1), ("mm", 1e-3)):
        scene = make_scene(positions * factor, 400 * factor, unit)
        figure = figures.compose([FigurePanel(scene, camera)], Page(180, 600, shading=False))
        assert parts(figure, "scale-label")[0].get_text() == "1 mm"
        pixels = figures.pixels_of(figure)
        left, right = (tissue_middle(pixels, entry.color)[1] for entry in scene.legend.entries[:2])
        assert bar_pixels(pixels) == pytest.approx((right - left) / 7, abs=1.5)
        pictures.append(pixels)
    assert (pictures[0] != pictures[1]).mean() < 1e-5


def test_an_unknown_unit_is_never_called_microns(make_scene):
    for unit, label in ((None, "200 units"), ("px", "200 px"), ("µm", "200 µm")):
        figure = figures.compose([FigurePanel(make_scene([[0, 0, 0], [1000, 500, 0]], 10, unit), FRONT)], SMALL)
        assert parts(figure, "scale-label")[0].get_text() == label


def test_with_made_up_depth_the_bar_lies_in_the_slices(make_scene):
    scene = make_scene([[0, 0, 0], [1000, 0, 0], [0, 700, 0]], 60, true_depth=False)
    figure = figures.compose([FigurePanel(scene, OBLIQUE)], Page(dpi=200, shading=False))
    pixels, (bar,) = figures.pixels_of(figure), parts(figure, "scale-bar")
    (y0, x0), (y1, x1) = (tissue_middle(pixels, entry.color) for entry in scene.legend.entries[:2])
    share = float(parts(figure, "scale-label")[0].get_text().removesuffix(" µm")) / 1000
    assert np.diff(bar.get_xydata(), axis=0)[0] * 200 / 72 == pytest.approx(
        [share * (x1 - x0), share * (y1 - y0)], abs=1
    )
    assert "along x; z not to scale" in texts(figure)


def test_the_preview_is_the_saved_figure_at_a_lower_dpi(analysed):
    low, high = (figures.compose(figures.view_panels(analysed), Page(dpi=dpi)) for dpi in (100, 300))
    assert low.height_mm == high.height_mm
    low, high = (Image.fromarray(figures.pixels_of(f)).resize((120, 90), Image.Resampling.BOX) for f in (low, high))
    assert np.abs(np.asarray(low, float) - np.asarray(high)).mean() < 2.5


@pytest.mark.parametrize(
    ("name", "background", "corner"),
    [
        ("a.png", "black", (0, 0, 0)),
        ("a.TIFF", "white", (255, 255, 255)),
        ("a.png", "transparent", None),
        ("a.tif", "transparent", None),
    ],
)
def test_pictures_hold_every_pixel_on_each_background(analysed, tmp_path, name, background, corner):
    figures.save_view(analysed, tmp_path / name, page=Page(85, 120, background))
    image = Image.open(tmp_path / name)
    assert image.format == ("PNG" if name.endswith("png") else "TIFF")
    assert (image.width, round(image.info["dpi"][0])) == (402, 120)
    assert image.getpixel((0, 0)) == corner if corner else image.getextrema()[3] == (0, 255)
    drawn = figures.pixels_of(figures.compose(figures.view_panels(analysed), Page(85, 120, background)))
    assert np.array_equal(image, drawn[..., : len(image.mode)])


def test_text_stays_text_in_svg(analysed, awkward, tmp_path):
    figures.save_view(analysed, tmp_path / "a.svg", page=replace(SMALL, title=r"$\frac{1$ & <i>"))
    assert {*awkward, r"$\frac{1$ & <i> (simulated data)", "Domain"} <= set(svg_texts(tmp_path / "a.svg"))


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="poppler is not installed")
@pytest.mark.slow
def test_a_pdf_has_its_size_its_text_and_the_same_picture(analysed, awkward, tmp_path):
    page = Page(dpi=150)
    for name in ("a.pdf", "a.png"):
        figures.save_view(analysed, tmp_path / name, page=page)
    text = subprocess.check_output(["pdftotext", tmp_path / "a.pdf", "-"], encoding="utf-8")
    assert all(name in text for name in awkward[:4])
    assert b"/Type3" not in (tmp_path / "a.pdf").read_bytes()
    subprocess.run(["pdftoppm", "-r", "150", "-png", "-singlefile", tmp_path / "a.pdf", tmp_path / "b"], check=True)
    a, b = (Image.open(tmp_path / name) for name in ("a.png", "b.png"))
    assert b.size == pytest.approx(a.size, abs=1)
    a, b = (np.asarray(image.resize((100, 80), Image.Resampling.BOX), float) for image in (a, b))
    assert np.abs(a - b).mean() < 2.5


def test_saving_from_several_threads_leaves_matplotlibs_settings_alone(make_scene, tmp_path):
    before = matplotlib.rcParams["svg.fonttype"], matplotlib.rcParams["pdf.fonttype"]
    panels = [FigurePanel(make_scene([[0, 0, 0], [5, 5, 5]]), FRONT)]
    with ThreadPoolExecutor(3) as pool:
        list(
            pool.map(
                lambda i: figures.save_figure(figures.compose(panels, SMALL), tmp_path / f"{i}.svg", SMALL), range(6)
            )
        )
    assert all("Title" in svg_texts(tmp_path / f"{i}.svg") for i in range(6))
    assert (matplotlib.rcParams["svg.fonttype"], matplotlib.rcParams["pdf.fonttype"]) == before


def test_an_impossible_size_is_refused_with_the_largest_that_works(analysed, tmp_path):
    with pytest.raises(InputError, match="largest that works") as refusal:
        figures.save_view(analysed, tmp_path / "a.png", page=Page(180, 20_000))
    largest = int(re.search(r"is ([\d,]+) DPI", str(refusal.value))[1].replace(",", ""))
    height = figures.compose(figures.view_panels(analysed), SMALL).height_mm
    assert Page(180, largest).pixels(height)[0] > 10_000
    with pytest.raises(InputError):
        Page(180, largest + 1).pixels(height)
    assert not list(tmp_path.iterdir())


def test_a_wrong_ending_and_a_cancelled_save_leave_the_earlier_file(analysed, tmp_path):
    def stop(fraction, message):
        if fraction == 1:
            raise Cancelled

    (tmp_path / "a.png").write_bytes(b"earlier")
    with pytest.raises(InputError, match=r"\.png, \.tif, \.pdf or \.svg"):
        figures.save_view(analysed, tmp_path / "a.docx")
    with pytest.raises(Cancelled):
        figures.save_view(analysed, tmp_path / "a.png", page=SMALL, progress=stop)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


def test_zooming_crops_and_the_bar_follows(make_scene):
    scene = make_scene([[0, 0, 0], [40, 0, 0], [5000, 3000, 0]], 20)
    figure = figures.compose(
        [FigurePanel(scene, Camera(FRONT.forward, FRONT.up, (20, 0, 0), 100))], Page(dpi=100, shading=False)
    )
    pixels = figures.pixels_of(figure)
    assert not where(parts(figure, "tissue")[0].pixels, scene.legend.entries[2].color).any()
    left, right = (tissue_middle(pixels, entry.color)[1] for entry in scene.legend.entries[:2])
    assert parts(figure, "scale-label")[0].get_text() == "20 µm"
    assert bar_pixels(pixels) == pytest.approx((right - left) / 2, abs=1.5)


def test_panels_are_lettered_under_one_camera_and_one_scale(analysed, awkward):
    figure = figures.compose(figures.domain_panels(analysed), SMALL)
    assert {*"abcdefg", *awkward, "Domain 6"} <= set(texts(figure))
    assert len(parts(figure, "scale-bar")) == 1
    pictures = [tissue.pixels for tissue in parts(figure, "tissue")]
    assert len({picture.shape for picture in pictures}) == 1
    for own, picture in zip(analysed.domains.colors, pictures, strict=True):
        assert [color for color in analysed.domains.colors if where(picture, color).any()] == [own]


def test_gene_panels_have_a_colour_bar_each_and_slices_one_legend(analysed, awkward):
    genes = figures.compose(figures.gene_panels(analysed, analysed.source.find_genes(awkward)[0]), SMALL)
    assert len(parts(genes, "colour-bar")) == 5
    assert set(awkward) <= set(texts(genes))
    panels = figures.slice_panels(replace(analysed, view=replace(analysed.view, slice_range=(1, 4))))
    assert [panel.scene.solid.sum() for panel in panels] == np.bincount(analysed.stacked.places)[1:5].tolist()
    assert texts(figures.compose(panels, SMALL)).count("Domain") == 1


def test_named_views_keep_their_cameras_unless_given_one(analysed):
    with pytest.raises(InputError, match="no named views"):
        figures.saved_panels(analysed)
    blend = analysed.view.by_genes(analysed.selected_genes[:2].tolist(), blend=True)
    state = replace(
        analysed, saved_views=(SavedView("From above", analysed.view, CAMERAS["top"]), SavedView("Two", blend, FRONT))
    )
    own, one = (figures.compose(figures.saved_panels(state, camera), SMALL) for camera in (None, OBLIQUE))
    assert (len(parts(own, "scale-bar")), len(parts(one, "scale-bar"))) == (2, 1)
    assert {"From above", "Two"} <= set(texts(own))


@pytest.mark.parametrize("preset", figures.PRESETS)
@pytest.mark.parametrize(("count", "letters"), [(3, 300), (25, 12), (400, 6)])
def test_no_label_leaves_the_page_or_covers_another(make_scene, preset, count, letters):
    entries = tuple(LegendEntry(f"{i} " + "W" * letters, "#3d8bf2", 1) for i in range(count))
    scene = make_scene([[0, 0, 0], [9, 7, 3]], legend=Categories("Region", entries), title="A long title " * 12)
    figure = figures.compose([FigurePanel(scene, OBLIQUE)], replace(figures.PRESETS[preset], dpi=100))
    pixels = figures.pixels_of(figure)
    assert (pixels[[0, 1, -2, -1]] == 255).all() and (pixels[:, [0, 1, -2, -1]] == 255).all()
    figure.set_dpi(1200)
    renderer = RendererAgg(1, 1, 1200)
    boxes = [text.get_window_extent(renderer) for text in figure.findobj(Text)]
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_view_with_everything_hidden_is_an_empty_figure(analysed):
    state = replace(analysed, view=replace(analysed.view, hidden=frozenset(analysed.domains.live)))
    assert not parts(figures.compose(figures.view_panels(state), SMALL), "tissue")[0].pixels.any()


@pytest.mark.parametrize(("name", "count"), [("a.mp4", 12), ("a.gif", 8)])
def test_a_movie_turns_the_tissue_right_round(make_scene, tmp_path, name, count):
    scene = make_scene([[-5, 0, 0], [5, 0, 0], [0, 3, 0]], 2)
    page = Page(legend=False, shading=False)
    export.save_movie(FigurePanel(scene, FRONT), tmp_path / name, page, seconds=0.4, width_px=321)
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-i", name, "%02d.png"], cwd=tmp_path, check=True)
    frames = [np.asarray(Image.open(path).convert("RGB"), int) for path in sorted(tmp_path.glob("*.png"))]
    width = frames[0].shape[1]
    assert len(frames) == count
    start, half = (np.nonzero(np.abs(frames[i] - scene.colors[0, :3]).max(axis=2) < 12)[1] for i in (0, count // 2))
    assert start.mean() < 0.15 * width
    assert half.mean() == pytest.approx(width - start.mean(), abs=3)
    assert len(half) == pytest.approx(len(start), rel=0.1)


def test_a_cancelled_movie_leaves_no_file(make_scene, tmp_path):
    def stop(fraction, message):
        if message.startswith("Drawing frame 3 "):
            raise Cancelled

    with pytest.raises(Cancelled):
        export.save_movie(
            FigurePanel(make_scene([[0, 0, 0]]), FRONT), tmp_path / "a.mp4", Page(), width_px=200, progress=stop
        )
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_figures_need_neither_qt_nor_pyplot_and_load_matplotlib_late():
    code = (
        "import sys; from napari_mmtest import export, figures; assert 'matplotlib' not in sys.modules; "
        "figures.save_view; export.save_movie; "
        "assert not {'qtpy', 'napari', 'vispy', 'matplotlib.pyplot'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("title", "simulated", "expected"),
    [
        ("Hippocampus", False, "Hippocampus"),
        ("Hippocampus", True, "Hippocampus (simulated data)"),
        ("A simulated brain", True, "A simulated brain"),
        ("", True, "Simulated data"),
    ],
)
def test_simulated_data_is_called_so_under_any_title(make_scene, title, simulated, expected):
    panel = FigurePanel(make_scene([[0, 0, 0], [5, 5, 5]]), FRONT, simulated)
    assert expected in texts(figures.compose([panel], replace(SMALL, title=title)))


def test_letters_that_no_font_has_are_named(make_scene):
    panels, unassigned = [FigurePanel(make_scene([[0, 0, 0], [5, 5, 5]]), FRONT)], "\U00050000"
    assert figures.font_warning(figures.compose(panels, replace(SMALL, title="β, Гиппокамп"))) is None
    assert f"“{unassigned}”" in figures.font_warning(figures.compose(panels, replace(SMALL, title=f"β {unassigned}")))


def test_a_long_panel_title_is_wrapped_whole(make_scene):
    title = "Granule cell layer of the dentate gyrus"
    panels = [FigurePanel(make_scene([[0, 0, 0], [5, 5, 5]], title=f"{title} {i}"), FRONT) for i in range(4)]
    written = " ".join(texts(figures.compose(panels, replace(SMALL, width_mm=85, columns=2))))
    assert all(f"{title} {i}" in written for i in range(4))


def test_each_pattern_is_a_panel_in_the_colours_of_its_score(analysed):
    with pytest.raises(InputError, match="no patterns yet"):
        figures.pattern_panels(analysed)
    state = replace(analysed, patterns=analysis.find_patterns(analysed))
    panels, found = figures.pattern_panels(state), state.patterns.found
    assert len(panels) == found.n_patterns > 1
    for k, panel in enumerate(panels):
        assert panel.scene.title.startswith(f"Pattern {k + 1}: {state.source.genes[found.genes_of(k)[0]]}")
        assert tuple(panel.scene.colors[state.patterns.scores[:, k].argmax()]) == tuple(color_table("viridis")[-1])

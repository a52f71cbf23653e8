"""The report's pictures of the tissue. Each has an allowance of bytes, which bounds the file's size."""

import base64
import io
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np
from PIL import Image

from napari_mmtest._core import keys
from napari_mmtest.export.report._html import tag
from napari_mmtest.figures import FigurePanel
from napari_mmtest.figures.page._marks import round_length
from napari_mmtest.figures.render._framing import ViewBox, box_of
from napari_mmtest.figures.render._render import render
from napari_mmtest.study import CAMERAS, DOMAINS, SLICES, Scene, State, View, opening_camera, scene_of
from napari_mmtest.study.scene import first_view

#: The bytes that each set of pictures may take together. The report has six sets, and base64 adds a third.
SET_BYTES = 1_600_000

_SHAPES = (0.45, 1.35)  # the least and greatest height over width of a slice's picture
_OVERVIEW_PIXELS = (1800, 820)
_CLOSING = 1.3  # spots are widened until they close the gaps of a grid, which would pale a small picture


def plain_view(state: State) -> View:
    """The whole tissue by domain, as it suits the data, whatever is hidden or cut in the window."""
    key = DOMAINS if state.domains else SLICES
    return replace(first_view(state), groups=key, images=False, y_up=state.view.y_up)


def overview(state: State) -> tuple[Element, Scene] | None:
    """Draw the stack in 3D. Slices that are flat or separate have no such picture."""
    scene = replace(scene_of(state, plain_view(state)), tags=())
    if scene.flat:
        return None
    camera = opening_camera(scene)
    box = box_of(FigurePanel(scene, camera))
    scale = min(_OVERVIEW_PIXELS[0] / box.width, _OVERVIEW_PIXELS[1] / box.height)
    size = max(1, round(box.width * scale)), max(1, round(box.height * scale))
    return _image(render(scene, camera, box, size), SET_BYTES, "The tissue in 3D"), scene


class SlicePictures:
    """Draws single slices face on, all at one scale. With `left_out`, the frame takes in the left-out spots."""

    def __init__(self, state: State, *, left_out: bool = False) -> None:
        view = replace(plain_view(state), layout="side_by_side", left_out=left_out)
        self.scene = scene = scene_of(state, view)
        stacked, drawn = state.stacked, np.flatnonzero(scene.solid | scene.ghost)
        drawn = drawn[np.argsort(stacked.places[drawn], kind="stable")]
        places, starts = np.unique(stacked.places[drawn], return_index=True)
        #: The spots of each slice that has any, by its place among the included slices.
        self.rows: dict[int, np.ndarray] = dict(zip(places.tolist(), np.split(drawn, starts[1:]), strict=True))
        self.names = {place: state.stack.included[place].name for place in self.rows}
        sizes = [np.ptp(scene.positions[rows, :2], axis=0) for rows in self.rows.values()]
        width, height = np.max(sizes, axis=0).astype(float) + 1.2 * _CLOSING * scene.diameter
        self._width = max(width, height / _SHAPES[1])
        self._height = max(height, width * _SHAPES[0])

    def draw(
        self, place: int, pixels: int, among: int, colors: np.ndarray | None = None, solid: np.ndarray | None = None
    ) -> Element:
        """Draw one of `among` pictures of a set. `colors` and `solid` are about the slice's `rows`."""
        rows = self.rows[place]
        solid = np.ones(len(rows), bool) if solid is None else solid
        positions, colors = self.scene.positions[rows], self.scene.colors[rows] if colors is None else colors
        scene = replace(self.scene, positions=positions, colors=colors, solid=solid, ghost=~solid, captions=())
        scene = replace(scene, diameter=scene.diameter * _CLOSING)
        x, y, _ = (positions.min(axis=0) + positions.max(axis=0)) / 2
        box = ViewBox(float(x), float(y), self._width, self._height)
        drawn = render(scene, CAMERAS["front"], box, (pixels, round(pixels * self._height / self._width)))
        return _image(drawn, SET_BYTES // among, f"Slice {self.names[place]}")

    def scale_bar(self) -> Element | None:
        """A bar that is true in a box as wide as one of the pictures. There is none without a true unit."""
        if self.scene.unit not in keys.MICRONS:
            return None
        length, label = round_length(0.3 * self._width, self.scene.unit)
        return tag("span.scale", label, style=f"width:{100 * length / self._width:.2f}%")


def _image(pixels: np.ndarray, most_bytes: int, description: str) -> Element:
    """Embed a picture on white: as PNG if that fits the allowance, else as a JPEG that is shrunk until it does."""
    drawn = Image.fromarray(pixels)
    picture = Image.alpha_composite(Image.new("RGBA", drawn.size, "white"), drawn).convert("RGB")
    kind, file = "png", io.BytesIO()
    picture.save(file, kind, compress_level=4)
    while file.tell() > most_bytes and min(picture.size) > 1:
        if kind == "jpeg":
            picture = picture.resize((picture.width * 4 // 5, picture.height * 4 // 5), Image.Resampling.LANCZOS)
        kind, file = "jpeg", io.BytesIO()
        picture.save(file, kind, quality=88, subsampling=0)
    source = f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
    return tag("img", src=source, alt=description, width=drawn.width, height=drawn.height)


def spread_evenly(places: list[int], most: int) -> list[int]:
    """Take up to `most` of the places, from the first to the last."""
    return [places[i] for i in np.unique(np.linspace(0, len(places) - 1, min(most, len(places))).round().astype(int))]

"""Legends, colour bars and blend keys. Each is measured first, so that the page can make room for it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from napari_mmtest.figures.page._painter import PagePainter
from napari_mmtest.figures.page._text import number, shorten, text_width, wrap
from napari_mmtest.study import BlendKey, Categories, ColorBar, Legend, LegendEntry, Scene

MAX_ENTRIES = 80
_ROW = 1.42  # lengths are in ems
_SWATCH = 1.35
_GAP = 1.3
_BAR = 0.85


@dataclass(frozen=True)
class Drawable:
    """Something of known size, to be drawn with its top left corner at (x, y)."""

    width: float = 0.0
    height: float = 0.0
    draw: Callable[[PagePainter, float, float], None] = lambda painter, x, y: None


def common_legend(legends: Sequence[Legend]) -> Legend | None:
    """Return one legend that explains all panels, if there is one."""
    first = legends[0]
    if all(legend == first for legend in legends):
        return first
    entries: dict[str, LegendEntry] = {}
    for legend in legends:
        if not isinstance(legend, Categories) or not isinstance(first, Categories) or legend.title != first.title:
            return None
        for entry in legend.entries:
            if entries.setdefault(entry.label, entry).color != entry.color:
                return None
    assert isinstance(first, Categories)
    return Categories(first.title, tuple(entries.values()))


def names_itself(scene: Scene) -> bool:
    """Tell whether the legend would only repeat the title."""
    legend = scene.legend
    if not isinstance(legend, Categories) or len(legend.entries) > 1:
        return False
    return all(scene.title in (entry.label, f"{legend.title} {entry.label}") for entry in legend.entries)


def beside(legend: Legend, em: float, width: float, height: float) -> Drawable | None:
    """Lay a legend out upright within this room, or return None if it does not fit."""
    if isinstance(legend, ColorBar):
        drawable = _upright_bar(legend, em, min(height, 17.5 * em), width)
    elif isinstance(legend, BlendKey):
        drawable = _blend_key(legend, em, 9 * em, columns=1)
    else:
        rows = max(1, int(height / em / _ROW) - 1)
        drawable = _categories(legend, em, math.ceil(min(len(legend.entries), MAX_ENTRIES + 1) / rows), math.inf)
    return drawable if drawable.width <= width and drawable.height <= height else None


def below(legend: Legend, em: float, width: float, heading: str = "") -> Drawable:
    """Lay a legend out across this width. Its title is left out if `heading`, above the picture, says the same."""
    if isinstance(legend, ColorBar):
        return _level_bar(legend, em, width, titled=legend.title != heading)
    if isinstance(legend, BlendKey):
        return _blend_key(legend, em, width, columns=len(legend.channels) if width > 16 * em else 1)
    # The most columns that fit with every label whole.
    count = len(_labels(legend))
    for columns in range(min(count, int(width / (_SWATCH + _GAP) / em)), 1, -1):
        if (drawable := _categories(legend, em, columns, width)).width <= width:
            return drawable
    return _categories(legend, em, 1, width)


def _labels(legend: Categories) -> list[str]:
    labels = [entry.label for entry in legend.entries]
    return (
        labels if len(labels) <= MAX_ENTRIES + 1 else [*labels[:MAX_ENTRIES], f"and {len(labels) - MAX_ENTRIES:,} more"]
    )


def _categories(legend: Categories, em: float, columns: int, room: float) -> Drawable:
    labels = [shorten(label, em, room - _SWATCH * em) for label in _labels(legend)]
    if not labels:
        return Drawable()
    rows = math.ceil(len(labels) / max(1, columns))
    widths = [
        max(text_width(label, em) for label in labels[start : start + rows]) + (_SWATCH + _GAP) * em
        for start in range(0, len(labels), rows)
    ]
    title = shorten(legend.title, em, room, bold=True)
    named = len(labels) if len(labels) == len(legend.entries) else MAX_ENTRIES

    def draw(painter: PagePainter, x: float, y: float) -> None:
        painter.text(x, y + 0.5 * em, title, bold=True)
        for i, label in enumerate(labels):
            left, middle = x + sum(widths[: i // rows]), y + (0.6 + _ROW * (1 + i % rows)) * em
            if i < named:
                painter.disc(left + 0.45 * em, middle, 0.45 * em, legend.entries[i].color, gid="swatch")
            painter.text(left + _SWATCH * em, middle, label)

    return Drawable(max(sum(widths) - _GAP * em, text_width(title, em, True)), (1.2 + _ROW * rows) * em, draw)


def _ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    """Return round values as (share of the way along the bar, label)."""
    if not high > low:
        return [(0.0, number(low))]
    values = np.asarray(MaxNLocator(most, steps=[1, 2, 5, 10], min_n_ticks=2).tick_values(low, high))
    shares = (values - low) / (high - low)
    return [(float(s), number(v)) for s, v in zip(shares, values, strict=True) if -1e-9 <= s <= 1 + 1e-9]


def _gradient(painter: PagePainter, colormap: Colormap, length: float, upright: bool) -> np.ndarray:
    line = np.round(255 * colormap(np.linspace(0, 1, painter.pixels(length)))).astype(np.uint8)
    thickness = painter.pixels(_BAR * painter.em)
    return np.repeat(line[::-1, None], thickness, axis=1) if upright else np.repeat(line[None], thickness, axis=0)


def _upright_bar(bar: ColorBar, em: float, height: float, room: float) -> Drawable:
    length = height - 2.4 * em
    ticks = _ticks(bar.low, bar.high, 5)
    title = shorten(bar.title, em, room, bold=True)
    lines = wrap(bar.label, em, length + 0.6 * em)
    label_at = (_BAR + 1.9) * em + max(text_width(label, em) for _, label in ticks)

    def draw(painter: PagePainter, x: float, y: float) -> None:
        painter.text(x, y + 0.5 * em, title, bold=True)
        top, edge = y + 1.9 * em, x + _BAR * em
        painter.raster(x, top, _gradient(painter, colormaps[bar.colormap], length, True), gid="colour-bar")
        for share, label in ticks:
            at = top + (1 - share) * length
            painter.line([(edge, at), (edge + 0.3 * em, at)], 0.07 * em)
            painter.text(edge + 0.55 * em, at, label)
        for i, line in enumerate(lines):
            painter.text(x + label_at + 1.2 * em * i, top + length / 2, line, align="center", rotation=90)

    return Drawable(max(label_at + (1.2 * len(lines) - 0.9) * em, text_width(title, em, True)), height, draw)


def _draw_level(
    painter: PagePainter, x: float, y: float, length: float, colormap: Colormap, low: float, high: float
) -> None:
    em = painter.em
    painter.raster(x, y, _gradient(painter, colormap, length, False), gid="colour-bar")
    edge = y + _BAR * em
    for share, label in _ticks(low, high, int(np.clip(length / (3 * em), 2, 5))):
        at = x + share * length
        painter.line([(at, edge), (at, edge + 0.3 * em)], 0.07 * em)
        painter.text(at, edge + 0.95 * em, label, align="center")


def _level_bar(bar: ColorBar, em: float, room: float, titled: bool) -> Drawable:
    length = min(room - 2 * em, 13 * em)
    lines = wrap(bar.label, em, room)
    head = 1.4 * em if titled else 0.0

    def draw(painter: PagePainter, x: float, y: float) -> None:
        middle = x + room / 2
        if titled:
            painter.text(middle, y + 0.5 * em, shorten(bar.title, em, room, True), align="center", bold=True)
        _draw_level(painter, middle - length / 2, y + head, length, colormaps[bar.colormap], bar.low, bar.high)
        for i, line in enumerate(lines):
            painter.text(middle, y + head + (3.1 + 1.2 * i) * em, line, align="center", color=painter.soft_ink)

    return Drawable(room, head + (2.6 + 1.2 * len(lines)) * em, draw)


def _blend_key(key: BlendKey, em: float, room: float, columns: int) -> Drawable:
    pitch = min(room / columns, 11 * em)
    length = pitch - 1.6 * em
    bars = 4.4 * em * math.ceil(len(key.channels) / columns)
    lines = wrap(key.label, em, pitch * columns)

    def draw(painter: PagePainter, x: float, y: float) -> None:
        for i, (gene, color, high) in enumerate(key.channels):
            left, top = x + 0.3 * em + pitch * (i % columns), y + 4.4 * em * (i // columns)
            painter.text(left, top + 0.5 * em, shorten(gene, em, length, True), bold=True)
            ramp = LinearSegmentedColormap.from_list("", [key.base, color])
            _draw_level(painter, left, top + 1.3 * em, length, ramp, 0, high)
        for i, line in enumerate(lines):
            painter.text(x + 0.3 * em, y + bars + (0.3 + 1.2 * i) * em, line, color=painter.soft_ink)

    return Drawable(pitch * columns, bars + 1.2 * em * len(lines), draw)

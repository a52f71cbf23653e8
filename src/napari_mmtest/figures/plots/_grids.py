"""Plots that are tables: domains by genes, marker sets or labels, and methods by methods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from napari_mmtest._core.data.tissue import natural_order
from napari_mmtest._core.errors import InputError
from napari_mmtest.figures.page._legends import Drawable, beside
from napari_mmtest.figures.page._painter import PagePainter
from napari_mmtest.figures.page._text import shorten, text_width
from napari_mmtest.figures.plots._chart import Chart, Pick
from napari_mmtest.study import ColorBar, Groups, State, derived

_MOST_PER_DOMAIN = 8
_SMALLEST_TEXT = 0.72  # lengths are in ems; 5 pt on a journal's page
_ROW = 1.35
_COLUMN = 1.2  # at least, so that upright names stand clear of one another
_LONGEST_NAME = 14  # of a column, on a page that can grow
_NAMES_SHARE = 0.36  # of the width, for the rows' names
_MOST_LANES = 4
_HINTED = 1.04  # text fitted to pixels is up to this much wider
_LARGEST_CELL = 3.4
_KEY = 6.2


@dataclass(frozen=True)
class _Grid:
    axes: Axes
    cell_width: float
    cell_height: float
    top: float


def _frame(
    chart: Chart,
    rows: Sequence[str],
    columns: Sequence[str],
    colors: Sequence[str] = (),
    *,
    heading: str = "",
    italic: bool = False,
) -> _Grid:
    """Make axes in which the cell of row i and column j is centred on (j, i), and label them."""
    em = chart.em
    top, dot = (2.0 if heading else 0.7) * em, 1.3 * bool(colors)
    names = _names_width(chart, rows)
    left = _HINTED * names + (1.1 + dot) * em
    width = min((chart.width - left - (_KEY + 1.6) * em) / len(columns), 2 * _LARGEST_CELL * em)

    # Where the rows are crowded, the columns' names give way to them.
    free = _LONGEST_NAME * em if chart.can_grow else chart.height - top - (len(rows) + 1) * em
    longest = max(text_width(name, em) for name in columns)
    level = longest < width - 0.4 * em
    slanted = not level and width > 1.7 * em and 0.72 * text_width(columns[0], em) < left + width / 2
    rise = 0.72 if slanted else 1.0
    across = min(width / 1.08, em * max(0.85, free / rise / max(longest, 1)))
    across = em if level else float(np.clip(across, _SMALLEST_TEXT * em, em))
    if not level:
        columns = [shorten(name, across, max(free, 0.28 * chart.height) / rise) for name in columns]
    longest = max(text_width(name, across) for name in columns)
    bottom = 1.9 * em if level else _HINTED * rise * longest + (1.4 if slanted else 1.0) * em
    chart.grow(top + _ROW * em * len(rows) + bottom)
    height = max(chart.height - top - bottom, em) / len(rows)

    # Names that would overlap take turns in several lanes.
    fitting = em * names / max(max(text_width(name, em) for name in rows), 1)
    down = float(np.clip(min(height / 1.05, fitting), _SMALLEST_TEXT * em, em))
    turns = math.ceil(0.95 * down / height)
    lanes = min(turns, _MOST_LANES)
    rows = [shorten(name, down, _NAMES_SHARE * chart.width / lanes) for name in rows]
    lane = _HINTED * max(text_width(name, down) for name in rows) + 0.7 * em
    left = lanes * lane + (0.4 + dot) * em
    room = chart.width - left - (_KEY + 1.6) * em
    width = min(room / len(columns), 2 * _LARGEST_CELL * em)
    spare = room - width * len(columns)
    axes = chart.axes(left + spare / 2, (_KEY + 1.6) * em + spare / 2, top, bottom, framed=False)
    axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5))

    side, point = axes.get_yaxis_transform(), 1 / (width * len(columns))
    for turn, i in enumerate(range(0, len(rows), math.ceil(turns / lanes))):
        away = (0.4 + dot) * em + turn % lanes * lane
        chart.label(axes, 0, i, rows[i], side, (-away / em, 0), ha="right", size=down)
        if turn % lanes:
            ends, color = [(0.2 * em - away) * point, -0.5 * em * point], colors[i] if colors else chart.soft_ink
            axes.plot(ends, [i, i], color=color, linewidth=0.06 * em, transform=side, clip_on=False, zorder=0)
    if colors:
        size = min(0.85 * em, 0.9 * height) ** 2
        places = np.full(len(rows), -0.85 * em * point)
        axes.scatter(places, range(len(rows)), size, list(colors), transform=side, clip_on=False, linewidths=0)
    look = {"ha": "center"} if level else {"ha": "right", "rotation": 45 if slanted else 90, "size": across}
    look["style"] = "italic" if italic else "normal"
    for j in range(0, len(columns), math.ceil(0.95 * across / width)):
        chart.label(axes, j, 0, columns[j], axes.get_xaxis_transform(), (0, -0.9 if level else -0.45), **look)
    if heading:
        chart.label(axes, 0, 1, shorten(heading, em, room - spare / 2), axes.transAxes, (0, 0.95))
    return _Grid(axes, width, height, top)


def _names_width(chart: Chart, names: Sequence[str]) -> float:
    return min(max(text_width(name, chart.em) for name in names), _NAMES_SHARE * chart.width)


def _bar(chart: Chart, grid: _Grid, bar: ColorBar, height: float) -> None:
    drawable = beside(bar, chart.em, 2 * _KEY * chart.em, max(6 * chart.em, min(height, 13 * chart.em)))
    if drawable is not None:
        chart.key(drawable, grid.top - 1.4 * chart.em, max(_KEY * chart.em, drawable.width))


def _cells(chart: Chart, grid: _Grid, values: np.ndarray, bar: ColorBar, texts: np.ndarray | None = None) -> None:
    colormap, em = colormaps[bar.colormap], chart.em
    y, x = (np.arange(n + 1) - 0.5 for n in values.shape)
    # Without edges, PDF viewers show seams between the cells.
    look: dict[str, Any] = {"edgecolors": "face", "linewidth": 0.03 * em}
    grid.axes.pcolormesh(x, y, np.ma.masked_invalid(values), cmap=colormap, vmin=bar.low, vmax=bar.high, **look)
    _bar(chart, grid, bar, chart.height - grid.top)
    size = min(0.9 * em, grid.cell_height / 1.1)
    if texts is None or size < _SMALLEST_TEXT * em:
        return
    if max(text_width(text, size) for text in texts.ravel()) > 0.95 * grid.cell_width:
        return
    for i, j in zip(*np.nonzero(texts != ""), strict=True):
        shade = colormap((values[i, j] - bar.low) / (bar.high - bar.low))
        ink = "#ffffff" if np.dot(shade[:3], (0.3, 0.6, 0.1)) < 0.55 else "#1a1a1a"
        chart.label(grid.axes, j, i, texts[i, j], grid.axes.transData, ha="center", size=size, color=ink)


def _pick(genes: Sequence[int], domains: Sequence[int]) -> Pick:
    def at(items: Sequence[int], place: float) -> int | None:
        return int(items[round(place)]) if 0 <= round(place) < len(items) else None

    return lambda x, y: (at(genes, x), at(domains, y))


def _domain_frame(
    chart: Chart, domains: Groups, columns: Sequence[str], heading: str = "", italic: bool = False
) -> _Grid:
    names, colors = ([values[k] for k in domains.live] for values in (domains.names, domains.colors))
    return _frame(chart, names, columns, colors, heading=heading, italic=italic)


def _marker_grid(chart: Chart, state: State) -> tuple[_Grid, list[int], list[int]]:
    """Frame as many markers of each domain as can be named across the chart."""
    domains, em = state.domains, chart.em
    assert domains is not None
    names = _HINTED * _names_width(chart, [domains.names[k] for k in domains.live])
    room = chart.width - names - (_KEY + 4) * em
    each = int(np.clip(room / (_COLUMN * em) // len(domains.live), 1, _MOST_PER_DOMAIN))
    table = derived.markers(state, 3 * _MOST_PER_DOMAIN)
    # A gene is shown once, under the domain that it marks best. A domain left with none takes its best of the rest.
    offers = table.sort_values("effect_size", ascending=False, kind="stable")
    shown = offers.drop_duplicates("gene").groupby("domain").head(each)
    rest = offers[~offers["domain"].isin(shown["domain"]) & ~offers["gene"].isin(shown["gene"])]
    rows = [*shown.index, *rest.drop_duplicates("gene").drop_duplicates("domain").index]
    genes = table["gene"][sorted(rows[: max(1, int(room / (_SMALLEST_TEXT * em)))])].tolist()
    if not genes:
        raise InputError("No selected gene is higher in one domain than in the others. Try fewer domains.")
    return _domain_frame(chart, domains, [str(state.source.genes[g]) for g in genes], italic=True), domains.live, genes


def markers(chart: Chart, state: State) -> Pick:
    grid, live, genes = _marker_grid(chart, state)
    profile, em = derived.profile(state), chart.em
    means, detected = profile.log_mean[np.ix_(live, genes)], profile.detected[np.ix_(live, genes)]
    scaled = (means - means.min(axis=0)) / np.maximum(np.ptp(means, axis=0), 1e-12)
    largest = min(0.96 * min(grid.cell_width, grid.cell_height), 1.5 * em)
    # High values stand out from the page, be it light or dark.
    dark = sum(to_rgb(chart.ink)) > 1.5
    bar = ColorBar("", "Mean, scaled by gene", "viridis" if dark else "Reds", 0, 1)
    y, x = np.indices(means.shape)
    shades = colormaps[bar.colormap](scaled.ravel())
    sizes = detected.ravel() * largest**2
    grid.axes.scatter(
        x.ravel(),
        y.ravel(),
        sizes,
        shades,
        edgecolors=chart.soft_ink,
        linewidths=0 if dark else 0.025 * em,
        clip_on=False,
    )
    pitch = max(1.2 * em, largest + 0.15 * em)
    bar_height = min(13 * em, chart.height - grid.top - 1.6 * em - 3 * pitch)
    _bar(chart, grid, bar, bar_height)

    def draw_sizes(painter: PagePainter, x: float, y: float) -> None:
        painter.text(x, y, "Detected in")
        for i, share in enumerate((1.0, 0.5, 0.1), start=1):
            painter.disc(x + 0.6 * em, y + 0.2 * em + i * pitch, largest * share**0.5 / 2, painter.soft_ink)
            painter.text(x + 1.7 * em, y + 0.2 * em + i * pitch, f"{share:.0%}")

    chart.key(Drawable(_KEY * em, 0, draw_sizes), grid.top + max(bar_height, 6 * em) + 0.4 * em)
    return _pick(genes, live)


def heatmap(chart: Chart, state: State) -> Pick:
    grid, live, genes = _marker_grid(chart, state)
    means = derived.profile(state).log_mean[np.ix_(live, genes)]
    scores = (means - means.mean(axis=0)) / np.maximum(means.std(axis=0), 1e-12)
    reach = float(np.clip(np.ceil(np.abs(scores).max()), 1, 3))
    _cells(chart, grid, scores, ColorBar("", "Mean, z-score by gene", "RdBu_r", -reach, reach))
    return _pick(genes, live)


def enrichment(chart: Chart, state: State) -> Pick:
    assert state.domains is not None
    scores, names = derived.enrichment(state)
    scores = scores[state.domains.live]
    # Sets follow the domain that they match best, which draws the matches along the diagonal.
    known = np.nan_to_num(scores)
    order = np.sort(np.argsort(-known.max(axis=0), kind="stable")[: max(5, int(chart.width / chart.em) - 18)])
    order = order[np.argsort(known[:, order].argmax(axis=0), kind="stable")]
    heading = f"The {len(order)} best matching of {len(names):,} sets" if len(order) < len(names) else ""
    grid = _domain_frame(chart, state.domains, [names[j] for j in order], heading)
    reach = max(0.5, float(np.abs(known).max()))
    _cells(chart, grid, scores[:, order], ColorBar("", "Enrichment (z-score)", "RdBu_r", -reach, reach))
    return _pick([], state.domains.live)


def overlap(chart: Chart, state: State) -> Pick:
    table, ari = derived.overlap(state)
    other = state.groups(state.annotation or "")
    assert state.domains is not None and other is not None
    # Labels take their natural order, and each domain follows the label that it holds most of.
    ranks = {label: i for i, label in enumerate(natural_order(table.columns))}
    table = table.iloc[:, np.argsort([ranks[label] for label in table.columns], kind="stable")]
    order = np.argsort(table.to_numpy().argmax(axis=1), kind="stable")
    counts, rows = table.to_numpy()[order], np.array(state.domains.live)[order].tolist()
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    names, colors = ([values[k] for k in rows] for values in (state.domains.names, state.domains.colors))
    grid = _frame(chart, names, list(table.columns), colors, heading=f"ARI {ari:.2f} against {other.title}")
    texts = np.array([[f"{n:,}" if n >= max(1, 0.02 * row.sum()) else "" for n in row] for row in counts])
    _cells(chart, grid, 100 * shares, ColorBar("", "% of the domain (numbers: spots)", "Blues", 0, 100), texts)
    return _pick([], rows)


def rivals(chart: Chart, state: State) -> Pick:
    comparison = state.comparison
    assert comparison is not None
    names = ["MM-test", *(rival.title for rival in comparison.rivals)]
    lists = np.array([comparison.selected, *(rival.selected for rival in comparison.rivals)], np.int64)
    shared = lists @ lists.T
    sizes = np.diag(shared)
    jaccard = shared / np.maximum(sizes[:, None] + sizes - shared, 1)
    grid = _frame(chart, names, names, heading="Genes selected by both methods")
    texts = np.array([[f"{n:,}" for n in row] for row in shared])
    _cells(chart, grid, jaccard, ColorBar("", "Jaccard index", "Blues", 0, 1), texts)
    return _pick([], [])

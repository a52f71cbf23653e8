"""From a view to each spot's colour and the legend that explains it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from napari_mmtest._core.progress import Progress, silent
from napari_mmtest.study.model._groups import Groups
from napari_mmtest.study.model._state import State
from napari_mmtest.study.scene._smoothing import smoothed
from napari_mmtest.study.view._scene import BlendKey, Categories, ColorBar, Legend, LegendEntry
from napari_mmtest.study.view._view import View

NO_LABEL = "no label"
NO_LABEL_COLOR = "#a9adb5"

_BLEND_BASE = "#3c414c"
_BLEND_COLORS = ("#f03cc8", "#2fd65f", "#2f9bff")
_SMOOTHED = "averaged over neighbours"
_LIMIT_SAMPLE = 50_000


@dataclass(frozen=True, eq=False)
class Series:
    """A number for every spot: a gene, a score or a measure."""

    title: str
    label: str  #: what the numbers are
    values: np.ndarray
    limits: tuple[float, float] | None = None  #: its own range, if it has one


@dataclass(frozen=True, eq=False)
class Region:
    """The spots that a level's surface encloses."""

    name: str
    color: str
    inside: np.ndarray


@dataclass(frozen=True, eq=False)
class Coloring:
    colors: np.ndarray  #: (n, 4) uint8
    legend: Legend | None  #: None for categories, whose legend depends on what is shown
    passing: np.ndarray | None = None  #: the spots that have a value, and one not under `View.hide_below` or the level
    regions: tuple[Region, ...] = ()


def rgba(color: str) -> tuple[int, ...]:
    return (*bytes.fromhex(color[1:7]), 255)


@cache
def color_table(colormap: str) -> np.ndarray:
    """Return a colour map's (256, 4) uint8 table."""
    from matplotlib import colormaps

    return colormaps[colormap](np.linspace(0, 1, 256), bytes=True)


def is_smoothed(view: View) -> bool:
    """A surface around unsmoothed values would be froth, and must agree with the colour bar."""
    return view.shows_expression and (view.smooth or view.level is not None)


def measured(state: State, view: View, progress: Progress = silent) -> list[Series]:
    """The spots' own values: none for categories, a series for each blended gene, else one."""
    expression, names = state.expression, [str(state.source.genes[gene]) for gene in view.genes[:3]]
    if view.color_by == "column":
        measure = state.measure(view.column or "")
        assert measure is not None
        return [Series(measure.title, measure.label, measure.values, measure.limits)]
    if view.color_by == "score":
        title = " + ".join(names) if len(view.genes) <= 3 else f"{len(view.genes):,} genes"
        return [Series(title, "mean z-score", expression.score(view.genes, progress))]
    label = expression.label(view.scale)
    genes = zip(names, view.shown_genes, strict=False)
    return [Series(name, label, expression.gene(gene, view.scale, progress)) for name, gene in genes]


def shown_series(state: State, view: View) -> list[Series]:
    """The values behind the colours. Counts are averaged before their logarithm is taken."""
    if not is_smoothed(view):
        return measured(state, view)
    logged = view.color_by in ("gene", "blend") and view.scale == "log" and state.dataset.is_counts
    raw = view.color_by in ("gene", "blend") and view.scale == "raw"
    depth = None if raw else state.source.metrics.counts if state.depth is None else state.depth
    series = []
    for own in measured(state, view):
        values = smoothed(state.stacked, np.expm1(own.values) if logged else own.values, depth)
        label = f"{own.label}, {_SMOOTHED}" if own.label else _SMOOTHED
        series.append(replace(own, label=label, values=np.log1p(values) if logged else values))
    return series


def values_of(state: State, view: View) -> list[np.ndarray]:
    """The numbers behind the colours: none for categories, one array a blended gene, else one."""
    return [series.values for series in shown_series(state, view)]


def coloring(state: State, view: View, groups: Groups, level: float | None = None) -> Coloring:
    """Colour the spots. With `level`, those under that share of the range fade and the others form regions."""
    if view.color_by == "groups":
        table = np.array([rgba(color) for color in (*groups.colors, NO_LABEL_COLOR)], np.uint8)
        return Coloring(_look_up(table, groups.labels), None)
    if view.color_by == "blend":
        return _blend(state, view, shown_series(state, view), level)
    (series,), table = shown_series(state, view), color_table(view.colormap)
    low, high = view.limits or series.limits or _limits(state, series.values, from_zero=view.color_by == "gene")
    known = np.isfinite(series.values)
    share = np.where(known, (series.values - low) / (high - low), 0)
    colors = _look_up(table, np.clip(share * 256, 0, 255).astype(np.intp))
    passing = known & (share >= view.hide_below) if view.hide_below else known
    bar = ColorBar(series.title, series.label, view.colormap, low, high, clipped=(low, high) != series.limits)
    if level is None:
        return Coloring(colors, bar, passing)
    color = "#" + table[min(int(level * 256), 255), :3].tobytes().hex()
    regions = _regions(state, Region(series.title, color, known & (share >= level)))
    label = f"{bar.label}; {'surface at' if regions else 'no spot reaches'} {low + level * (high - low):.3g}"
    return Coloring(colors, replace(bar, label=label), passing & (share >= level), regions)


def categories(groups: Groups, solid: np.ndarray) -> Categories:
    counts = np.bincount(groups.labels[solid] + 1, minlength=groups.partition.count + 1)
    entries = [LegendEntry(groups.names[k], groups.colors[k], int(n)) for k, n in enumerate(counts[1:]) if n]
    if counts[0]:
        entries.append(LegendEntry(NO_LABEL, NO_LABEL_COLOR, int(counts[0])))
    return Categories(groups.title, tuple(entries))


def _look_up(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(table).view(np.uint32).ravel()[places].view(np.uint8).reshape(-1, 4)


def _limits(state: State, values: np.ndarray, *, from_zero: bool) -> tuple[float, float]:
    """Span the 1st to 99th percentile of all included slices, so that slices and views share one scale."""
    values = values[state.stacked.rows]
    values = values[np.isfinite(values)]
    if not len(values):
        return 0.0, 1.0
    low, high = np.percentile(values[:: max(1, len(values) // _LIMIT_SAMPLE)], [1, 99])
    if from_zero and state.dataset.is_counts:
        low = 0.0
    if high <= low:
        low, high = min(low, values.min()), values.max()
    return float(low), float(high if high > low else low + 1)


def _regions(state: State, *regions: Region) -> tuple[Region, ...]:
    return tuple(region for region in regions if region.inside[state.stacked.rows].any())


def _blend(state: State, view: View, genes: list[Series], level: float | None) -> Coloring:
    base = np.array(rgba(_BLEND_BASE), np.float32)
    mixed = np.tile(base, (len(genes[0].values), 1))
    strongest = np.zeros(len(mixed))
    channels, regions = [], []
    for gene, color in zip(genes, _BLEND_COLORS, strict=False):
        low, high = _limits(state, gene.values, from_zero=True)
        share = np.clip((gene.values - low) / (high - low), 0, 1).astype(np.float32)
        mixed += share[:, None] * (np.array(rgba(color), np.float32) - base)
        strongest = np.maximum(strongest, share)
        channels.append((gene.title, color, high))
        if level is not None:
            regions.append(Region(gene.title, color, share >= level))
    colors = np.clip(mixed.round(), 0, 255).astype(np.uint8)
    label = genes[0].label if level is None else f"{genes[0].label}; surfaces at {level:.0%} of each bar"
    key = BlendKey(label, _BLEND_BASE, tuple(channels))
    return Coloring(colors, key, strongest >= max(view.hide_below, level or 0), _regions(state, *regions))

"""From a view to each spot's colour and the legend that explains it."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from napari_mmtest.study.model._groups import Groups
from napari_mmtest.study.model._state import State
from napari_mmtest.study.view._scene import BlendKey, Categories, ColorBar, Legend, LegendEntry
from napari_mmtest.study.view._view import View

NO_LABEL = "no label"
NO_LABEL_COLOR = "#a9adb5"

_BLEND_BASE = "#3c414c"
_BLEND_COLORS = ("#f03cc8", "#2fd65f", "#2f9bff")
_LIMIT_SAMPLE = 50_000


@dataclass(frozen=True, eq=False)
class Coloring:
    colors: np.ndarray  #: (n, 4) uint8
    legend: Legend | None  #: None for categories, whose legend depends on what is shown
    passing: np.ndarray | None = None  #: the spots that have a value, and one not under `View.hide_below`


def rgba(color: str) -> tuple[int, ...]:
    return (*bytes.fromhex(color[1:7]), 255)


@cache
def color_table(colormap: str) -> np.ndarray:
    """Return a colour map's (256, 4) uint8 table."""
    from matplotlib import colormaps

    return colormaps[colormap](np.linspace(0, 1, 256), bytes=True)


def values_of(state: State, view: View) -> list[np.ndarray]:
    """The numbers behind the colours: none for categories, one array a blended gene, else one."""
    expression = state.source.expression
    if view.color_by == "column":
        return [state.source.adata.obs[view.column].to_numpy(np.float64, na_value=np.nan)]
    if view.color_by == "score":
        return [expression.score(view.genes)]
    return [] if view.color_by == "groups" else [expression.gene(gene, view.scale) for gene in view.genes]


def coloring(state: State, view: View, groups: Groups) -> Coloring:
    if view.color_by == "groups":
        table = np.array([rgba(color) for color in (*groups.colors, NO_LABEL_COLOR)], np.uint8)
        return Coloring(_look_up(table, groups.labels), None)
    values, label = values_of(state, view), state.source.expression.label(view.scale)
    names = [str(state.source.genes[gene]) for gene in view.genes[:3]]
    if view.color_by == "blend":
        return _blend(state, view, values, names, label)
    if view.color_by == "column":
        title, label = str(view.column), ""
    elif view.color_by == "score":
        title, label = " + ".join(names) if len(view.genes) <= 3 else f"{len(view.genes):,} genes", "mean z-score"
    else:
        title = names[0]
    low, high = view.limits or _limits(state, values[0], from_zero=view.color_by == "gene")
    known = np.isfinite(values[0])
    share = np.where(known, (values[0] - low) / (high - low), 0)
    colors = _look_up(color_table(view.colormap), np.clip(share * 256, 0, 255).astype(np.intp))
    passing = known & (share >= view.hide_below) if view.hide_below else known
    return Coloring(colors, ColorBar(title, label, view.colormap, low, high), passing)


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


def _blend(state: State, view: View, values: list[np.ndarray], names: list[str], label: str) -> Coloring:
    base = np.array(rgba(_BLEND_BASE), np.float32)
    mixed = np.tile(base, (len(values[0]), 1))
    strongest = np.zeros(len(mixed))
    channels = []
    for gene_values, name, color in zip(values, names, _BLEND_COLORS, strict=False):
        low, high = _limits(state, gene_values, from_zero=True)
        share = np.clip((gene_values - low) / (high - low), 0, 1).astype(np.float32)
        mixed += share[:, None] * (np.array(rgba(color), np.float32) - base)
        strongest = np.maximum(strongest, share)
        channels.append((name, color, high))
    colors = np.clip(mixed.round(), 0, 255).astype(np.uint8)
    return Coloring(colors, BlendKey(label, _BLEND_BASE, tuple(channels)), strongest >= view.hide_below)

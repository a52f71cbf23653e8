"""Plots of the test: genes against knockoffs, and genes found at each scale."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest.figures.page._text import number, power_of_ten, text_width
from napari_mmtest.figures.plots._chart import BLUE, GREY, ORANGE, Chart, Pick
from napari_mmtest.study import State, wording

_MOST_DECADES = 15
_SIZE_STEP = 0.1  # the width of a bar, in powers of ten


def knockoffs(chart: Chart, state: State) -> Pick:
    """Histograms over log10 of the statistic, with a bar of their own for the zeros."""
    result, em = state.screening, chart.em
    assert result is not None
    statistics = result.table[keys.STATISTIC].to_numpy(float)
    tested = np.flatnonzero(np.isfinite(statistics))
    genes, null = statistics[tested], np.asarray(result.knockoffs, float).ravel()
    null = null[np.isfinite(null)]
    positive = np.log10(np.concatenate([genes[genes > 0], null[null > 0], [1.0]]))
    high = math.floor(positive.max()) + 1
    low = min(high - 2, max(math.floor(np.percentile(positive, 0.5)), high - _MOST_DECADES))
    edges = np.linspace(low, high, int(np.clip(2 * np.sqrt(len(genes)), 16, min(70, chart.width / 5))) + 1)
    step, zero = edges[1] - edges[0], low - max(0.07 * (high - low), 2.5 * (edges[1] - edges[0]))

    chosen = result.table[keys.SELECTED].to_numpy(bool)[tested]
    threshold = max(low, math.log10(max(result.threshold, 1e-300))) if chosen.any() else low
    # A border between two bars falls on the threshold, so that none is half selected.
    edges = np.append(edges - step, high) + (threshold - low) % step - 1e-9

    def heights(values: np.ndarray) -> np.ndarray:
        return np.histogram(np.maximum(np.log10(values[values > 0]), low), edges)[0]

    per_draw = len(genes) / max(1, len(null))
    every, nulls = heights(genes), heights(null) * per_draw
    zeros = (genes <= 0).sum(), (null <= 0).sum() * per_draw
    tallest = max(every.max(), nulls.max(), *zeros, 10)
    decades = range(int(math.log10(tallest)) + 1)
    ticks = [number(10.0**decade) for decade in decades]
    left = text_width(ticks[-1], em) + 2.1 * em
    axes = chart.axes(left, 1.1 * em, 1.9 * em, 2.9 * em)

    # The height is log10(1 + count), which keeps both a handful of genes and thousands readable.
    def tall(count: ArrayLike) -> np.ndarray:
        return np.log10(1 + np.asarray(count))

    passing = heights(genes[chosen])
    bar = [zero - step / 2, zero + step / 2]
    axes.stairs(tall(every), edges, fill=True, color=GREY, alpha=0.55, linewidth=0)
    axes.stairs(tall(passing), edges, fill=True, color=BLUE, linewidth=0)
    axes.stairs(tall(nulls), edges, color=ORANGE, linewidth=0.15 * em)
    has_zeros = any(zeros)
    if has_zeros:
        axes.stairs(tall(zeros[:1]), bar, fill=True, color=GREY, alpha=0.55, linewidth=0)
        axes.stairs(tall(zeros[1:]), bar, color=ORANGE, linewidth=0.15 * em)
    stride = math.ceil((high - low) / max(2, (chart.width - left) / (4.2 * em)))
    marks = [mark for mark in range(low + has_zeros, high + 1) if mark % stride == 0]
    axes.set_xticks([zero] * has_zeros + marks, ["0"] * has_zeros + [power_of_ten(mark) for mark in marks])
    thin = 1 + (len(ticks) * 1.3 * em > chart.height - 5 * em)
    axes.set_yticks(tall(10.0 ** np.array(decades))[::thin], ticks[::thin])
    axes.set(xlim=(zero - 1.5 * step if has_zeros else edges[0], edges[-1]), ylim=(0, float(tall(tallest)) * 1.08))
    chart.name_axes(
        axes,
        "MM statistic",
        "Genes (log scale)" if chart.height > 16 * em else "Genes",
        below=2.15,
        beside=left / em - 0.9,
    )

    if chosen.any():
        axes.axvline(threshold, color=chart.ink, linewidth=0.09 * em, dashes=(3, 2), gid="threshold")
        on_right = threshold < low + 0.7 * (high - low)
        chart.label(
            axes,
            threshold,
            1,
            f"{wording.percent(result.settings.fdr)} FDR",
            axes.get_xaxis_transform(),
            (0.4 if on_right else -0.4, -0.5),
            ha="left" if on_right else "right",
            size=0.92 * em,
        )
    x = -1.1 * em
    for caption, color in (("Knockoffs", ORANGE), ("Other genes", GREY), (f"Selected ({chosen.sum():,})", BLUE)):
        x -= text_width(caption, 0.92 * em)
        y = chart.top + 0.8 * em
        chart.corner.text(x, y, caption, size=0.92 * em)
        thickness = (0.15 if color == ORANGE else 0.7) * em
        chart.corner.line([(x - 1.2 * em, y), (x - 0.4 * em, y)], thickness, color + ("8c" if color == GREY else ""))
        x -= 2.2 * em

    places = np.where(genes > 0, np.log10(np.maximum(genes, 1e-300)), zero)
    return lambda x, y: (int(tested[np.argmin(np.abs(places - x))]), None)


def scales(chart: Chart, state: State) -> Pick:
    assert state.screening is not None
    return _best_scales(chart, state) if state.screening.beta == "all" else _beta_scan(chart, state)


def _best_scales(chart: Chart, state: State) -> Pick:
    """Count the selected genes by the size of their pattern. A click on a bar gives its best ranked gene."""
    result, em, genes = state.screening, chart.em, state.selected_genes
    assert result is not None
    sizes = result.table[keys.SCALE].to_numpy(float)[genes] * state.source.scale
    genes, places = genes[sizes > 0], np.log10(sizes[sizes > 0])
    if not len(genes):
        raise InputError("These genes' patterns have no known size. Choose neighbours by position to measure it.")
    first, last = math.floor(places.min() / _SIZE_STEP), math.floor(places.max() / _SIZE_STEP)
    edges = np.arange(first - 2, last + 4) * _SIZE_STEP
    found = np.histogram(places, edges)[0]
    axes = _count_axes(chart, found, f"Size of the gene's pattern ({state.source.unit or 'units'})", "Selected genes")
    axes.bar(edges[:-1] + _SIZE_STEP / 2, found, 0.88 * _SIZE_STEP, color=BLUE, linewidth=0)
    decades = 10.0 ** np.arange(math.floor(edges[0]), math.ceil(edges[-1]) + 1)
    marks = np.outer(decades, (1, 2, 5) if chart.width > 12 * em * np.ptp(edges) else (1,)).ravel()
    axes.set_xticks(np.log10(marks), [number(mark) for mark in marks])
    axes.set_xlim(edges[0], edges[-1])

    def pick(x: float, y: float) -> tuple[int | None, int | None]:
        in_bar = genes[np.digitize(places, edges) == np.digitize(x, edges)]
        return int(in_bar[0]) if len(in_bar) else None, None

    return pick


def _count_axes(chart: Chart, counts: np.ndarray, x: str, y: str) -> Axes:
    """Make axes for numbers of genes, with room for a label above the largest."""
    em, most = chart.em, max(counts.max(), 1)
    ticks = np.asarray(MaxNLocator(4, integer=True).tick_values(0, most))
    ticks = ticks[ticks <= 1.18 * most]
    left = text_width(number(ticks[-1]), em) + 2.1 * em
    axes = chart.axes(left, 1.1 * em, 0.9 * em, 2.9 * em)
    axes.set_yticks(ticks, [number(tick) for tick in ticks])
    axes.set_ylim(0, max((1 + 1.6 * em / max(chart.height - 5.4 * em, em)) * most, ticks[-1]))
    chart.name_axes(axes, x, y, below=2.15, beside=left / em - 0.9)
    return axes


def _beta_scan(chart: Chart, state: State) -> Pick:
    result, em = state.screening, chart.em
    assert result is not None
    betas, found = np.array(sorted(result.beta_scan.items()), float).T
    axes = _count_axes(chart, found, "β (neighbourhood size)", "Genes in pilot run")
    axes.plot(betas, found, "o-", color=GREY, linewidth=0.15 * em, markersize=0.5 * em, clip_on=False)
    best = int(np.argmin(np.abs(betas - float(result.beta))))
    axes.plot(betas[best], found[best], "o", color=BLUE, markersize=0.85 * em, clip_on=False)
    for i, (x, y) in enumerate(zip(betas, found, strict=True)):
        look = {"weight": "bold"} if i == best else {"color": chart.soft_ink}
        chart.label(axes, x, y, f"{y:,.0f}", axes.transData, (0, 1.1), ha="center", size=0.92 * em, **look)
    axes.set_xticks(betas, [f"{value:g}" for value in betas])
    axes.set_xlim(betas[0] - 0.04, betas[-1] + 0.04)
    return lambda x, y: (None, None)

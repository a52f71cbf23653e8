"""A profile: each gene's mean as a line, in a band of one standard deviation."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from napari_mmtest._core.palette import category_colors
from napari_mmtest.figures.page._legends import beside
from napari_mmtest.figures.page._text import number, shorten, text_width, wrap
from napari_mmtest.figures.plots._chart import Chart, Pick
from napari_mmtest.study import Categories, LegendEntry, State
from napari_mmtest.study.scene import expression_profile, profile_genes

#: Places in the palette, without its pale colours, which vanish as thin lines on white.
_COLORS = (0, 1, 2, 4, 6, 5, 14, 9)


def profile(chart: Chart, state: State) -> Pick:
    found, em = expression_profile(state), chart.em
    table, palette = found.table.fillna({"sd": 0.0}), category_colors(max(_COLORS) + 1)
    curves = [rows for _, rows in table.groupby("gene", sort=False)]
    names = [shorten(rows["gene"].iloc[0], em, 0.22 * chart.width) for rows in curves]
    entries = tuple(LegendEntry(name, palette[k], 0) for name, k in zip(names, _COLORS, strict=False))
    key = beside(Categories("Mean ± SD", entries), em, np.inf, max(chart.height - 2 * em, 5 * em))
    assert key is not None

    # Expression is never negative, so its band stops at 0.
    floor = 0.0 if state.dataset.is_counts and profile_genes(state) else -np.inf
    low, high = max(floor, (table["mean"] - table["sd"]).min()), (table["mean"] + table["sd"]).max()
    low, high = min(low, 0) if floor == 0 else low, high + 0.04 * (high - low) if high > low else low + 1
    ticks = _ticks(low, high, (chart.height - 5 * em) / (2.6 * em))
    lines = wrap(found.value_label, em, chart.height - 3 * em)
    left = max(text_width(number(tick), em) for tick in ticks) + (1.1 + 1.2 * len(lines)) * em
    right = key.width + 2 * em
    slices = [] if found.position_label else list(curves[0]["slice"])
    pitch = (chart.width - left - right) / max(1, len(slices))
    upright = any(text_width(name, em) > pitch - 0.5 * em for name in slices)
    slices = [shorten(name, em, 0.3 * chart.height) if upright else name for name in slices]
    bottom = max(text_width(name, em) for name in slices) + 1.2 * em if upright else 2.9 * em
    axes = chart.axes(left, right, 1.9 * em, bottom)

    for i, (rows, entry) in enumerate(zip(curves, entries, strict=True)):
        x, mean, sd = (rows[name].to_numpy() for name in ("position", "mean", "sd"))
        under, over = np.maximum(mean - sd, floor), mean + sd
        if found.joined:
            axes.fill_between(x, under, over, color=entry.color, alpha=0.17, linewidth=0, gid="band")
        else:
            x = x + 0.5 * (i - (len(curves) - 1) / 2) / len(curves)
            axes.vlines(x, under, over, color=entry.color, alpha=0.35, linewidth=0.4 * em, gid="band")
        look = "o-" if found.joined else "o"
        size = (0.32 if found.joined else 0.6) * em
        axes.plot(x, mean, look, color=entry.color, linewidth=0.17 * em, markersize=size, clip_on=False, gid="mean")

    first, last = table["position"].min(), table["position"].max()
    if slices:
        axes.set_xticks(curves[0]["position"], [])
        axes.set_xlim(first - 0.5, last + 0.5)
        turn = {"ha": "right", "rotation": 90} if upright else {"ha": "center"}
        for place, name in list(zip(curves[0]["position"], slices, strict=True))[:: int(np.ceil(1.1 * em / pitch))]:
            chart.label(axes, place, 0, name, axes.get_xaxis_transform(), (0, -0.6 if upright else -1.1), **turn)
    else:
        marks = _ticks(first - 0.02 * (last - first), last + 0.02 * (last - first), pitch / (6 * em))
        axes.set_xticks(marks, [number(mark) for mark in marks])
        axes.set_xlim(first - 0.02 * (last - first), last + 0.02 * (last - first))
        chart.label(axes, 0.5, 0, found.position_label, axes.transAxes, (0, -2.15), ha="center")
    axes.set_yticks(ticks, [number(tick) for tick in ticks])
    axes.set_ylim(low, high)
    for i, line in enumerate(lines):
        chart.label(axes, 0, 0.5, line, axes.transAxes, (0.9 + 1.2 * i - left / em, 0), ha="center", rotation=90)
    chart.label(axes, 0, 1, shorten(found.title, em, chart.width - left - right), axes.transAxes, (0, 1.0))
    if state.view.profile.along == "border":
        axes.axvline(0, color=chart.soft_ink, linewidth=0.08 * em, dashes=(3, 2), gid="border")
        for text, side, align in (("inside", -1, "right"), ("outside", 1, "left")):
            where = axes.get_xaxis_transform()
            chart.label(axes, 0, 1, text, where, (0.4 * side, -0.5), ha=align, size=0.92 * em, color=chart.soft_ink)
    chart.key(key, 1.4 * em)
    return lambda x, y: (None, None)


def _ticks(low: float, high: float, room: float) -> np.ndarray:
    ticks = np.asarray(MaxNLocator(int(np.clip(room, 2, 8)), steps=[1, 2, 5, 10]).tick_values(low, high))
    return ticks[(ticks >= low) & (ticks <= high)]

"""The UMAP, coloured like the tissue."""

from dataclasses import replace

import numpy as np

from napari_mmtest._core.errors import InputError
from napari_mmtest.figures.page._legends import Drawable, below, beside
from napari_mmtest.figures.plots._chart import Chart, Pick
from napari_mmtest.study import GHOST_COLOR, State, rgba, scene_of

_MOST_MARKERS = 40_000  # beyond this the spots are drawn as pixels, which takes matplotlib far less time
_GRID = 900


def umap(chart: Chart, state: State) -> Pick:
    assert state.umap is not None
    uncut = state.view.uncut().without_surfaces()
    scene, em = scene_of(replace(state, view=uncut)), chart.em
    rows = np.flatnonzero(np.isfinite(state.umap.points[:, 0]))
    # In the data's order the last slice would cover the others.
    rows = np.random.default_rng(0).permutation(rows)
    rows = rows[np.argsort(scene.solid[rows], kind="stable")]
    points, colors = state.umap.points[rows], scene.colors[rows]
    colors[~scene.solid[rows]] = (*rgba(GHOST_COLOR)[:3], 50)

    side = beside(scene.legend, em, 0.45 * chart.width, chart.height - 1.4 * em)
    foot = Drawable() if side else below(scene.legend, em, chart.width - 1.6 * em)
    under = foot.height and foot.height + 0.6 * em
    chart.grow(chart.height + under)
    above = chart.height - under
    if under and above < 8 * em:
        raise InputError("The legend does not fit on this page. Choose a larger page or smaller text.")
    axes = chart.axes(1.9 * em, side.width + 2 * em if side else 1.9 * em, 0.7 * em, 1.9 * em + under)
    axes.set(xticks=[], yticks=[])
    margin = 0.03 * np.ptp(points, axis=0).max() + 1e-9
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    if len(points) <= _MOST_MARKERS:
        size = np.clip(0.25 * above**2 / len(points), 0.5, (0.5 * em) ** 2)
        axes.scatter(points[:, 0], points[:, 1], size, colors / 255, linewidths=0, rasterized=len(points) > 5000)
    else:
        image = np.zeros((_GRID, _GRID, 4), np.uint8)
        x, y = ((points - low) / (high - low) * _GRID).astype(int).T
        image[y, x] = colors
        axes.imshow(image, origin="lower", extent=(low[0], high[0], low[1], high[1]), interpolation="none")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    chart.name_axes(axes, "UMAP 1", "UMAP 2", below=1.0, beside=1.0)
    if side:
        chart.key(side, max(0.7 * em, (chart.height - side.height) / 2))
    else:
        chart.key(foot, above, chart.width - 1.4 * em)

    def pick(x: float, y: float) -> tuple[int | None, int | None]:
        spot = rows[np.argmin(((points - (x, y)) ** 2).sum(axis=1))]
        domain = -1 if state.domains is None else int(state.domains.labels[spot])
        return None, domain if domain >= 0 else None

    return pick

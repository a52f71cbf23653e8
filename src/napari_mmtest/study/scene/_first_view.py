"""The view that suits the data: what the window opens with and what `run` draws."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from napari_mmtest.study.model._state import State
from napari_mmtest.study.view._view import View

_MOST_IMAGES = 4  # more photographs hide one another and are slow to add
_THIN = 0.35  # lengths are shares of the tissue's width: a stack shallower than this shows only its front slice
_GAP = 0.62  # between spread slices, so that most of each is in sight
_DEEPEST = 3.2
_MOST_SPREAD = 12  # more slices than this cannot be shown one by one, and are drawn as a block
_BLOCK = 0.55
_NEIGHBOURS = 6


def first_view(state: State) -> View:
    """Lay separate samples side by side, spread a thin stack, and size the spots so that they read as regions."""
    stacked, source = state.stacked, state.source
    separate = state.test.slices == "separate" and len(state.stack.included) > 1
    view = View(
        layout="side_by_side" if separate else "stack",
        point_scale=_point_scale(state),
        y_up=_is_stereotaxic(state),
        images=len(source.images) <= _MOST_IMAGES,
    )
    depths = np.unique([piece.z for piece in state.stack.included])
    low, high = stacked.bounds
    width, depth = (high - low)[:2].max(), np.ptp(depths)
    thick_slices = (high - low)[2] > 1.5 * depth  # stretching would draw each of them out
    if depth == 0 or width == 0 or thick_slices or (state.stack.depth_from != "guess" and depth >= _THIN * width):
        return view
    few = len(depths) <= _MOST_SPREAD
    if not few and state.stack.depth_from != "guess":
        return view
    wanted = min(_GAP * (len(depths) - 1), _DEEPEST) if few else _BLOCK
    gaps = np.diff(depths)
    stretch = float(max(1, round(wanted * width / depth)))
    return replace(view, z_stretch=stretch, even_gaps=few and bool(gaps.max() > 1.2 * gaps.min()))


def _point_scale(state: State) -> float:
    """Return 1 on a grid, where nearest neighbours touch. Scattered cells grow until they cover the tissue."""
    stacked = state.stacked
    places = stacked.places[stacked.rows]
    points = stacked.positions[stacked.rows[places == np.bincount(places).argmax()]]
    if len(points) <= _NEIGHBOURS:
        return 1.0
    distances = cKDTree(points, balanced_tree=False).query(points[:: len(points) // 2000 + 1], _NEIGHBOURS + 1)[0]
    # The third neighbour is as near as the first on a square or hexagonal grid, and twice as far in a scatter.
    ratio = float(np.median(distances[:, 3])) / state.source.spacing
    return 1.0 if ratio < 1.2 else round(min(ratio, 2.5) * 20) / 20


def _is_stereotaxic(state: State) -> bool:
    """Whether y is a dorso-ventral coordinate that counts depth below the skull as negative."""
    positions = state.dataset.options.positions or ""
    return "_DV" in positions and bool(np.median(state.source.tissue.positions[:, 1]) < 0)

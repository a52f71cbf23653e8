"""The view that suits the data: what the window opens with and what `run` draws."""

import numpy as np
from scipy.spatial import cKDTree

from napari_mmtest.study.model._state import State
from napari_mmtest.study.scene._arrangement import slice_sizes
from napari_mmtest.study.view._view import View

_MOST_IMAGES = 4  # more photographs hide one another and are slow to add
_THIN = 0.35  # lengths are shares of the tissue's width: a stack shallower than this shows only its front slice
_MOST_SPREAD = 12  # more slices than this cannot be shown one by one, and are drawn as a block
_GUESSED_DEPTH = 0.55
_PAGE_SHAPE = 1.9  # the width over the height that slices side by side aim for
_NEIGHBOUR = 4  # is as near as the first on a square or hexagonal grid, and twice as far in a scatter
_GRID = 1.3


def first_view(state: State) -> View:
    """Lay separate samples side by side, spread a thin stack, and size the spots so that they read as regions."""
    sizes, guessed = slice_sizes(state.stacked), state.stack.depth_from == "guess"
    width, depth = sizes[:, :2].max(), np.ptp([piece.z for piece in state.stack.included])
    return View(
        layout="side_by_side" if state.test.slices == "separate" and len(sizes) > 1 else "stack",
        across=_slices_in_a_row(sizes),
        z_stretch=float(max(1, round(_GUESSED_DEPTH * width / depth))) if guessed and depth else 1.0,
        spread=bool(1 < len(sizes) <= _MOST_SPREAD and (guessed or depth < _THIN * width)),
        point_scale=covering_scale(state),
        y_up=_is_stereotaxic(state),
        images=len(state.source.images) <= _MOST_IMAGES,
    )


def covering_scale(state: State) -> float:
    """Return the width, in nearest-neighbour distances, at which spots cover the tissue: 1 on a grid."""
    stacked = state.stacked

    def measure() -> float:
        places = stacked.places[stacked.rows]
        ratios = []
        for place in np.argsort(-np.bincount(places), kind="stable")[:5]:
            points = stacked.positions[stacked.rows[places == place]]
            if len(points) > _NEIGHBOUR:
                found = cKDTree(points, balanced_tree=False).query(points[:: len(points) // 2000 + 1], [_NEIGHBOUR + 1])
                ratios.append(np.median(found[0]) / state.source.spacing)
        ratio = float(np.median(ratios or [1]))
        return 1.0 if ratio < _GRID else round(min(ratio, 2.5) * 20) / 20

    return stacked.cache.fetch("covering scale", measure)


def _slices_in_a_row(sizes: np.ndarray) -> int:
    """Prefer a wide picture with few empty places."""
    count, (width, height, _) = len(sizes), sizes.max(axis=0)
    across = np.arange(1, count + 1)
    shapes = across * width / (np.ceil(count / across) * height)
    return int(across[np.argmin(np.abs(np.log(shapes / _PAGE_SHAPE)) + 2 * (-count % across) / count)])


def _is_stereotaxic(state: State) -> bool:
    """Whether y is a dorso-ventral coordinate that counts depth below the skull as negative."""
    positions = state.dataset.options.positions or ""
    return "_DV" in positions and bool(np.median(state.source.tissue.positions[:, 1]) < 0)

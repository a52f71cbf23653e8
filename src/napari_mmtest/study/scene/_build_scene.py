"""The pure function from a state to what is drawn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.study.model import _derived
from napari_mmtest.study.model._groups import Groups
from napari_mmtest.study.model._state import State
from napari_mmtest.study.scene._arrangement import SliceArrangement, arrangement_of
from napari_mmtest.study.scene._coloring import (
    Coloring,
    Region,
    categories,
    coloring,
    is_smoothed,
    measured,
    rgba,
    shown_series,
)
from napari_mmtest.study.scene._cutting import cut_by_plane, wedge
from napari_mmtest.study.scene._smoothing import has_weights, smoothing_weights
from napari_mmtest.study.scene._surfaces import are_built, has_level_surface, meshes_of, surfaces_of, why_no_surface
from napari_mmtest.study.view._scene import CAMERAS, Camera, Mesh, Scene
from napari_mmtest.study.view._view import RIVAL, View

MARKED_COLOR = "#ff2d3d"

_OVER_IMAGE = 0.72  # spots shrink over a photograph, so that it shows between them
_IN_SURFACE = 0.42  # and more so inside a surface, whose shape they would hide
_SPOT = 0.95
_CLOSED = 1.3  # small spots close their gaps, which would shimmer and let the next slice show through
_MANY_ACROSS = 140
_SHORT_TITLES = {"hvg": "HVG"}  # a long caption would lose its number at the edge of its panel


def scene_of(state: State, view: View | None = None, *, marked: np.ndarray | None = None) -> Scene:
    """Work out the scene. It takes a blink once `is_prepared`; otherwise it computes what is missing.

    `marked` tries out quality control: those spots are drawn in `MARKED_COLOR`, and no others are left out.
    """
    selection = state.selection if view is None else None
    view = state.fit(view or state.view)
    view = replace(view, spread=is_spread(state, view), left_out=view.left_out or marked is not None)
    source, stacked, groups = state.source, state.stacked, _groups(state, view)
    arrangement, colored = arrangement_of(stacked, view), _coloring(state, view)
    spot_width = source.spacing * source.scale * view.point_scale
    # While single spots are picked out, a surface would have no entry in the legend.
    picking = selection is not None or view.neighbourhood is not None

    present, section = arrangement.shown & ~groups.partition.holds(view.hidden), None
    if view.plane is not None and not arrangement.flat:
        section, kept = cut_by_plane(stacked, arrangement, view, spot_width)
        present &= kept
    elif view.cut and not (arrangement.flat or picking or view.focus or colored.regions):
        present &= ~wedge(stacked, view.cut)
    solid = present & _chosen(state, view, selection)
    if colored.passing is not None:
        solid &= colored.passing
    solid &= stacked.included if marked is None else ~marked
    legend, colors = colored.legend or categories(groups, solid), colored.colors
    if marked is not None:
        solid |= present & marked
        colors = np.where(marked[:, None], np.array(rgba(MARKED_COLOR), np.uint8), colors)

    # A photograph is not cut, and would cover the cut face.
    photos = arrangement.photos if view.images and section is None else ()
    surfaces = () if picking else meshes_of(state, view, groups, colored, section)
    across = np.ptp(arrangement.bounds, axis=0) @ np.abs(CAMERAS["oblique" if view.spread else "front"].basis()[0])
    closed = (view.spread or view.layout == "side_by_side") and not photos and across > _MANY_ACROSS * spot_width
    share = _IN_SURFACE if surfaces else _OVER_IMAGE if photos else _CLOSED if closed else _SPOT
    to_scale = view.z_stretch == 1 and not view.spread and state.stack.depth_from != "guess"
    return Scene(
        positions=arrangement.positions,
        colors=colors,
        solid=solid,
        ghost=present & ~solid if view.ghost else present & ~solid & ~stacked.included,
        diameter=spot_width * share,
        ghost_scale=_SPOT / share if surfaces else 1.0,
        legend=legend,
        title=f"{source.name}, slice {state.stack.included[view.single].name}"
        if _is_one_of_many(state, view)
        else source.name,
        unit=source.unit,
        rims=not closed,
        flat=arrangement.flat,
        true_depth=arrangement.flat or to_scale,
        y_up=view.y_up,
        surfaces=surfaces,
        photos=photos,
        captions=arrangement.captions,
        tags=arrangement.tags,
        section=section,
        line=_line(view, arrangement),
    )


def is_spread(state: State, view: View | None = None) -> bool:
    """Whether the slices are drawn apart. A cut or a surface needs them together, as one tissue."""
    view = view or state.view
    several = len(state.stack.included) > 1
    surfaced = has_level_surface(state, view) or (view.surfaces - view.hidden and not why_no_surface(state, view))
    return view.spread and several and view.layout == "stack" and view.plane is None and not view.cut and not surfaced


def shown_surfaces(state: State, progress: Progress = silent) -> list[Mesh]:
    """The surfaces on view, whole, in true proportions and the unit shown."""
    view = replace(state.view, layout="stack")
    found = surfaces_of(state, view, _groups(state, view), _regions(state, view), progress)
    return [Mesh(name, color, surface.vertices * state.source.scale, surface.faces) for name, color, surface in found]


def method_scenes(state: State, view: View | None = None) -> list[Scene]:
    """The MM-test's domains, then each compared method's, titled by method and number of genes."""
    if state.comparison is None:
        return []
    view = replace((view or state.view).without_surfaces(), images=False)
    scenes = [replace(scene_of(state, view), title=f"MM-test: {state.comparison.selected.sum():,} genes")]
    for rival in state.comparison.rivals:
        scene = scene_of(state, replace(view, groups=RIVAL + rival.key))
        if view.focus and not view.focus.intersection(np.flatnonzero(rival.partition.sizes).tolist()):
            scene = replace(scene, solid=np.zeros_like(scene.solid), ghost=scene.solid & view.ghost)
        name = _SHORT_TITLES.get(rival.key, rival.title)
        scenes.append(replace(scene, title=f"{name}: {rival.selected.sum():,} genes"))
    return scenes


def opening_camera(scene: Scene) -> Camera:
    return CAMERAS["front" if scene.flat else "oblique"]


def is_prepared(state: State) -> bool:
    """Whether `scene_of(state)` has no slow work left to do."""
    view = state.view
    wanted: Sequence[int | tuple[int, ...]] = [view.genes] if view.color_by == "score" else view.shown_genes
    return (
        all(state.expression.is_quick(what) for what in wanted)
        and (not is_smoothed(view) or has_weights(state.stacked))
        and are_built(state, view, _groups(state, view), _regions(state, view))
        and (view.neighbourhood is None or _derived.has_neighbourhood(state, view.neighbourhood))
    )


def prepare(state: State, progress: Progress = silent) -> None:
    """Do the slow work of `scene_of(state)`."""
    view = state.view
    measured(state, view, subprogress(progress, 0, 0.3))
    if is_smoothed(view):
        smoothing_weights(state.stacked, subprogress(progress, 0.3, 0.5))
    if view.neighbourhood is not None:
        _derived.neighbourhood(state, view.neighbourhood, subprogress(progress, 0.5, 0.6))
    list(surfaces_of(state, view, _groups(state, view), _regions(state, view), subprogress(progress, 0.6, 1)))


def describe_spot(state: State, spot: int) -> list[str]:
    """Name a spot, its slice, its domain and whatever colours it, a line each."""
    view, source = state.view, state.source
    lines = [str(source.adata.obs_names[spot])]
    for groups in dict.fromkeys([source.slice_groups, state.domains, _groups(state, view)]):
        if groups is not None:
            lines.append(f"{groups.title}: {groups.name_of(spot) or 'none'}")
    smooth = is_smoothed(view)
    counted = view.color_by in ("gene", "blend") and state.dataset.is_counts and (smooth or view.scale != "raw")
    for i, series in enumerate(shown_series(state, view)):
        line = f"{series.title}: {series.values[spot]:.{3 if counted else 4}g}{', smoothed' * smooth}"
        lines.append(f"{line} (count {state.expression.gene(view.genes[i], 'raw')[spot]:.0f})" if counted else line)
    return lines


def _groups(state: State, view: View) -> Groups:
    return state.groups(view.groups) or state.source.slice_groups


def _coloring(state: State, view: View) -> Coloring:
    """Colour the spots. The latest smoothed colouring is kept, since a moving plane asks for it again and again."""
    level, cache = view.level if has_level_surface(state, view) else None, state.stacked.cache
    if not is_smoothed(view):
        return coloring(state, view, _groups(state, view))
    values = cache.token("colored genes", state.expression), cache.token("colored patterns", state.patterns)
    key = view.uncut(), level, values
    known, colored = cache.get("coloring") or (None, None)
    if colored is None or known != key:
        colored = coloring(state, view, _groups(state, view), level)
        cache.put("coloring", (key, colored))
    return colored


def _regions(state: State, view: View) -> tuple[Region, ...]:
    return _coloring(state, view).regions if has_level_surface(state, view) else ()


def _chosen(state: State, view: View, selection: np.ndarray | None) -> np.ndarray | bool:
    """Mark the spots that the user has picked out, or give True where none are."""
    if selection is not None:
        return selection
    if view.neighbourhood is not None:
        return _derived.neighbourhood(state, view.neighbourhood)
    return _groups(state, view).partition.holds(view.focus) if view.focus else True


def _line(view: View, arrangement: SliceArrangement) -> np.ndarray | None:
    ends = list(view.profile.line or ()) if view.profile.along == "line" else []
    return arrangement.positions[ends] if ends and arrangement.shown[ends].all() else None


def _is_one_of_many(state: State, view: View) -> bool:
    return view.layout == "single" and len(state.stack.slices) > 1

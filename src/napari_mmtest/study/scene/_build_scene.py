"""The pure function from a state to what is drawn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.study.model import _derived
from napari_mmtest.study.model._groups import Groups
from napari_mmtest.study.model._state import State
from napari_mmtest.study.scene._arrangement import arrangement_of, cut_away, displayed
from napari_mmtest.study.scene._coloring import categories, coloring, values_of
from napari_mmtest.study.view._scene import CAMERAS, Camera, Mesh, Scene
from napari_mmtest.study.view._view import RIVAL, View

_OVER_IMAGE = 0.72  # spots shrink over a photograph, so that it shows between them
_IN_SURFACE = 0.42  # and more so inside a surface, whose shape they would hide
_SPOT = 0.95
_SHORT_TITLES = {"hvg": "HVG"}  # a long caption would lose its number at the edge of its panel


def scene_of(state: State, view: View | None = None) -> Scene:
    """Work out the scene. It takes a blink once `is_prepared`; otherwise it computes what is missing."""
    selection = state.selection if view is None else None
    view = state.fit(view or state.view)
    groups = _groups(state, view)
    layout, colored = arrangement_of(state.stacked, view), coloring(state, view, groups)

    present = layout.shown & ~groups.partition.holds(view.hidden) if view.hidden else layout.shown
    if selection is not None:
        solid = present & selection
    elif view.neighbourhood is not None:
        solid = present & _derived.neighbourhood(state, view.neighbourhood)
    elif view.focus:
        solid = present & groups.partition.holds(view.focus)
    else:
        solid = present = present & ~cut_away(state.stacked, view.cut) if view.cut and not layout.flat else present
    if colored.passing is not None:
        solid = solid & colored.passing

    photos = layout.photos if view.images else ()
    legend = colored.legend or categories(groups, solid)
    # While single spots are picked out, a surface would have no entry in the legend.
    picking = selection is not None or view.neighbourhood is not None
    source, surfaces = state.source, () if picking else _meshes(state, view, groups)
    share = _IN_SURFACE if surfaces else _OVER_IMAGE if photos else _SPOT
    return Scene(
        positions=layout.positions,
        colors=colored.colors,
        solid=solid,
        ghost=present & ~solid if view.ghost else np.zeros_like(solid),
        diameter=source.spacing * source.scale * view.point_scale * share,
        ghost_scale=_SPOT / share if surfaces else 1.0,
        legend=legend,
        title=f"{source.name}, slice {state.stack.included[view.single].name}"
        if _is_one_of_many(state, view)
        else source.name,
        unit=source.unit,
        flat=layout.flat,
        true_depth=layout.flat or (view.z_stretch == 1 and state.stack.depth_from != "guess"),
        y_up=view.y_up,
        surfaces=surfaces,
        photos=photos,
        captions=layout.captions,
    )


def method_scenes(state: State, view: View | None = None) -> list[Scene]:
    """The MM-test's domains, then each compared method's, titled by method and number of genes."""
    if state.comparison is None:
        return []
    view = replace(view or state.view, surfaces=frozenset(), images=False)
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


def why_no_surface(state: State, view: View | None = None) -> str | None:
    """Say why no surface can be drawn, if none can: they exist only in the stacked view of one tissue."""
    if state.stacked.is_plane:
        return "A surface needs several slices of one tissue."
    if state.test.slices != "stack":
        return "These slices are separate samples. A surface needs slices that lie on one another."
    return None if (view or state.view).layout == "stack" else "Choose 3D, above the tissue, first."


def is_prepared(state: State) -> bool:
    """Whether `scene_of(state)` has no slow work left to do."""
    view, expression = state.view, state.source.expression
    wanted: Sequence[int | tuple[int, ...]] = [view.genes] if view.color_by == "score" else view.shown_genes
    groups = _groups(state, view)
    return (
        all(expression.is_quick(what) for what in wanted)
        and all(_derived.has_surface(state, groups, group) for group in _surfaced(state, view))
        and (view.neighbourhood is None or _derived.has_neighbourhood(state, view.neighbourhood))
    )


def prepare(state: State, progress: Progress = silent) -> None:
    """Do the slow work of `scene_of(state)`."""
    view, expression = state.view, state.source.expression
    if view.color_by == "score":
        expression.score(view.genes, progress)
    else:
        for gene in view.shown_genes:
            expression.gene(gene, view.scale, progress)
    if view.neighbourhood is not None:
        _derived.neighbourhood(state, view.neighbourhood, progress)
    surfaced = _surfaced(state, view)
    for i, group in enumerate(surfaced):
        _derived.surface(
            state, _groups(state, view), group, subprogress(progress, i / len(surfaced), (i + 1) / len(surfaced))
        )


def describe_spot(state: State, spot: int) -> list[str]:
    """Name a spot, its slice, its domain and whatever colours it, a line each."""
    view, source = state.view, state.source
    lines = [str(source.adata.obs_names[spot])]
    for groups in dict.fromkeys([source.slice_groups, state.domains, _groups(state, view)]):
        if groups is not None:
            lines.append(f"{groups.title}: {groups.name_of(spot) or 'none'}")
    if view.color_by in ("gene", "blend") and state.dataset.is_counts and view.scale != "raw":
        for gene, values in zip(view.genes, values_of(state, view), strict=True):
            lines.append(
                f"{source.genes[gene]}: {values[spot]:.3g} (count {source.expression.gene(gene, 'raw')[spot]:.0f})"
            )
    else:
        names = {"column": [str(view.column)], "score": ["Score"]}.get(view.color_by, source.genes[list(view.genes)])
        lines += [f"{name}: {values[spot]:.4g}" for name, values in zip(names, values_of(state, view), strict=False)]
    return lines


def _groups(state: State, view: View) -> Groups:
    return state.groups(view.groups) or state.source.slice_groups


def _is_one_of_many(state: State, view: View) -> bool:
    return view.layout == "single" and len(state.stack.slices) > 1


def _surfaced(state: State, view: View) -> list[int]:
    return [] if why_no_surface(state, view) else sorted(view.surfaces - view.hidden)


def _meshes(state: State, view: View, groups: Groups) -> tuple[Mesh, ...]:
    meshes = []
    for group in _surfaced(state, view):
        surface = _derived.surface(state, groups, group)
        if surface is None:
            continue
        vertices, faces = displayed(state.stacked, view, surface.vertices), surface.faces[:, :: -1 if view.y_up else 1]
        if view.slice_range is not None:
            faces = faces[_within_range(state, view.slice_range, surface.vertices[:, 2])[faces].all(axis=1)]
        if len(faces):
            meshes.append(Mesh(groups.names[group], groups.colors[group], vertices, faces))
    return tuple(meshes)


def _within_range(state: State, places: tuple[int, int], z: np.ndarray) -> np.ndarray:
    """Mark the depths that are nearer to a slice of the range than to any other."""
    depths = np.array([-np.inf, *(piece.z for piece in state.stack.included), np.inf])
    borders = (depths[:-1] + depths[1:]) / 2
    return (z >= borders[places[0]]) & (z <= borders[places[1] + 1])

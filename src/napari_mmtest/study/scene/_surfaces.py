"""The surfaces of a scene: around chosen groups, and around the spots above a level."""

import hashlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmtest import domains
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.study.model import _derived
from napari_mmtest.study.model._groups import Groups
from napari_mmtest.study.model._state import State
from napari_mmtest.study.scene._arrangement import displayed
from napari_mmtest.study.scene._coloring import Coloring, Region
from napari_mmtest.study.scene._cutting import clip_mesh
from napari_mmtest.study.view._scene import CutSection, Mesh
from napari_mmtest.study.view._view import View

if TYPE_CHECKING:
    from napari_mmtest.domains import Surface

_Z = np.array([0.0, 0.0, 1.0])


def why_no_surface(state: State, view: View | None = None) -> str | None:
    """Say why no surface can be drawn, if none can: they exist only in the stacked view of one tissue."""
    if state.stacked.is_plane:
        return "A surface needs several slices of one tissue."
    if state.test.slices != "stack":
        return "These slices are separate samples. A surface needs slices that lie on one another."
    return None if (view or state.view).layout == "stack" else "Choose 3D, above the tissue, first."


def has_level_surface(state: State, view: View) -> bool:
    return view.level is not None and view.shows_expression and why_no_surface(state, view) is None


def are_built(state: State, view: View, groups: Groups, regions: tuple[Region, ...]) -> bool:
    return all(_derived.has_surface(state, groups, group) for group in _surfaced(state, view)) and all(
        state.stacked.cache.get(_key(region)) is not None for region in regions
    )


def surfaces_of(
    state: State, view: View, groups: Groups, regions: tuple[Region, ...], progress: Progress = silent
) -> Iterator[tuple[str, str, "Surface"]]:
    """Give each surface, in the data's unit, with its name and colour. Those not yet built are built."""
    chosen, stacked = _surfaced(state, view), state.stacked
    count = len(chosen) + len(regions)
    reports = (subprogress(progress, i / count, (i + 1) / count) for i in range(count))
    for group in chosen:
        if surface := _derived.surface(state, groups, group, next(reports)):
            yield groups.names[group], groups.colors[group], surface
    for region in regions:
        if (surface := stacked.cache.get(_key(region))) is None:
            rows = stacked.rows
            surface = domains.surface(stacked.positions[rows], stacked.places[rows], region.inside[rows], next(reports))
            stacked.cache.put(_key(region), surface)
        yield region.name, region.color, surface


def meshes_of(
    state: State, view: View, groups: Groups, colored: Coloring, section: CutSection | None
) -> tuple[Mesh, ...]:
    """Return the surfaces as displayed, cut to the slices on view and by the plane."""
    meshes = []
    for name, color, surface in surfaces_of(state, view, groups, colored.regions):
        vertices, faces = surface.vertices, surface.faces[:, :: -1 if view.y_up else 1]
        if view.slice_range is not None:
            vertices, faces = _between(vertices, faces, _Z, *_depth_range(state, view.slice_range))
        vertices = displayed(state.stacked, view, vertices)
        if section is not None:
            vertices, faces = _between(vertices, faces, section.normal, section.low, section.high)
        if len(faces):
            meshes.append(Mesh(name, color, vertices, faces))
    return tuple(meshes)


def _surfaced(state: State, view: View) -> list[int]:
    return [] if why_no_surface(state, view) else sorted(view.surfaces - view.hidden)


def _key(region: Region) -> Any:
    """A surface depends only on which spots are inside it, whichever gene, scale and level chose them."""
    return "level surface", hashlib.sha256(np.packbits(region.inside).tobytes()).digest()


def _between(
    vertices: np.ndarray, faces: np.ndarray, normal: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    return clip_mesh(*clip_mesh(vertices, faces, normal, high), -normal, -low)


def _depth_range(state: State, places: tuple[int, int]) -> tuple[float, float]:
    """Return the depths between which a slice of the range is nearer than any other."""
    depths = np.array([-np.inf, *(piece.z for piece in state.stack.included), np.inf])
    borders = (depths[:-1] + depths[1:]) / 2
    return float(borders[places[0]]), float(borders[places[1] + 1])

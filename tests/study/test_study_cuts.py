"""The cutting plane, the slab and the wedge."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.measure import marching_cubes, mesh_surface_area
from studies import analysed, viewed

from napari_mmtest import figures
from napari_mmtest.study import CAMERAS, SavedView, scene_of
from napari_mmtest.study.scene import face_on, tilted
from napari_mmtest.study.scene._cutting import clip_mesh
from napari_mmtest.study.view import CutPlane

OBLIQUE = CutPlane((0.6, -0.3, 0.74), 0.4)
directions = st.tuples(*[st.integers(-4, 4)] * 3).filter(any)


def shares(values):
    return (values - values.min()) / np.ptp(values)


@pytest.mark.slow
def test_a_plane_keeps_one_side_and_a_slab_what_is_near_it():
    state = analysed()
    x = shares(state.stacked.positions[:, 0])
    side = scene_of(viewed(state, plane=CutPlane(position=0.3)))
    assert np.array_equal(side.solid, x <= 0.3) and not side.ghost.any()
    slab = scene_of(viewed(state, plane=CutPlane(position=0.3, thickness=0.2)))
    assert np.array_equal(slab.solid, np.abs(x - 0.3) <= 0.1)
    assert sum(entry.count for entry in slab.legend.entries) == slab.solid.sum()


def test_a_slab_between_two_slices_shows_the_nearer():
    state = analysed()
    z = shares(np.array([piece.z for piece in state.stack.included]))
    plane = CutPlane((0, 0, 1), 0.6 * z[2] + 0.4 * z[3], 0.01)
    assert np.array_equal(scene_of(viewed(state, plane=plane)).solid, state.stacked.places == 2)


@pytest.mark.parametrize("change", [{"z_stretch": 7.0}, {"y_up": True}, {"spread": True}])
def test_the_same_spots_stay_however_the_stack_is_shown(change):
    state = viewed(analysed(), plane=OBLIQUE)
    assert np.array_equal(scene_of(viewed(state, **change)).solid, scene_of(state).solid)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(directions, st.floats(0, 1), st.booleans())
def test_any_plane_lies_as_it_was_tilted_and_is_seen_face_on(direction, position, y_up):
    state = viewed(analysed(), plane=CutPlane(position=position), y_up=y_up, z_stretch=2.0)
    normal = np.array(direction) / np.linalg.norm(direction)
    scene = scene_of(viewed(state, plane=tilted(state.view.plane, scene_of(state).section, normal)))
    np.testing.assert_allclose(scene.section.normal, normal, atol=1e-9)
    basis = face_on(scene.section).basis()
    cut_face, depth = scene.section.outline @ basis[2], scene.positions @ basis[2]
    assert np.ptp(cut_face) < 1e-3 and scene.solid.any()
    assert (depth[scene.solid] >= cut_face[0] - 1).all() and (depth[~scene.solid] < cut_face[0]).all()


@pytest.mark.parametrize("height", [-9.0, -3.3, 0.0, 5.0, 9.0])
def test_a_clipped_ball_has_the_area_of_its_cap_and_faces_outwards(height):
    vertices, faces, *_ = marching_cubes(np.linalg.norm(np.mgrid[-10:11, -10:11, -10:11], axis=0), 8.0)
    normal = np.array([2, 3, 6]) / 7
    points, kept = clip_mesh(vertices - 10, faces, normal, height)
    assert mesh_surface_area(points, kept) == pytest.approx(2 * np.pi * 8 * np.clip(8 + height, 0, 16), rel=0.02)
    assert (points @ normal <= height + 1e-5).all()
    a, b, c = points[kept].transpose(1, 0, 2)
    assert ((a * np.cross(b, c)).sum(axis=1) > -1e-4).all()


def test_surfaces_and_the_ghost_follow_the_plane():
    state = analysed()
    whole = replace(state, view=state.view.with_surface(0, True))
    scene = scene_of(viewed(whole, plane=replace(OBLIQUE, thickness=0.2)))
    section = scene.section
    for points in (scene.surfaces[0].vertices, scene.positions[scene.ghost]):
        assert (points @ section.normal).min() >= section.low - 0.01
        assert (points @ section.normal).max() <= section.high + 0.01
    assert (scene.surfaces[0].vertices @ section.normal).max() == pytest.approx(section.high, abs=0.01)


def test_a_named_view_keeps_its_plane_in_a_figure():
    state = analysed()
    views = [SavedView(name, view, CAMERAS["front"]) for name, view in (("a", state.view), ("b", state.view))]
    views[1] = replace(views[1], view=replace(state.view, plane=CutPlane()))
    figure = figures.compose(figures.saved_panels(replace(state, saved_views=tuple(views))), figures.Page(dpi=50))
    whole, half = (artist.pixels[..., 3] > 0 for artist in figure.artists if artist.get_gid() == "tissue")
    middle = whole.shape[1] // 2
    assert whole[:, middle + 4 :].any() and not half[:, middle + 4 :].any()
    assert np.array_equal(whole[:, : middle - 4], half[:, : middle - 4])


def test_the_wedge_is_the_front_of_the_right_half():
    state = analysed()
    x, _, z = (shares(axis) for axis in state.stacked.positions.T)
    assert np.array_equal(scene_of(viewed(state, cut=0.65)).solid, ~((x > 0.5) & (z <= 0.65)))

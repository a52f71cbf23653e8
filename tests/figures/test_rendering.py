from dataclasses import replace

import numpy as np
import pytest

from napari_mmtest import Cancelled
from napari_mmtest.figures.render._framing import ViewBox
from napari_mmtest.figures.render._render import render
from napari_mmtest.study import CAMERAS, GHOST_COLOR, Camera, Mesh, SlicePhoto, rgba

FRONT, BACK = CAMERAS["front"], Camera((0, 0, -1), (0, -1, 0))
BOX = ViewBox(0, 0, 4, 4)


def picture(scene, camera=FRONT):
    return render(scene, camera, BOX, (200, 200))


def square(z, color="#0000ff"):
    corners = np.array([[-1, -1, z], [1, -1, z], [1, 1, z], [-1, 1, z]], float)
    return Mesh("square", color, corners, np.array([[0, 1, 2], [0, 2, 3]]))


def test_the_nearer_spot_wins_from_either_side(make_scene):
    scene = make_scene([[0, 0, 0], [0, 0, 5]])
    assert tuple(picture(scene)[100, 100]) == tuple(scene.colors[0])
    assert tuple(picture(scene, BACK)[100, 100]) == tuple(scene.colors[1])


def test_x_runs_right_and_y_down(make_scene):
    rows, columns = np.nonzero(picture(make_scene([[1, 0.5, 0]]))[..., 3])
    assert (columns.mean() + 0.5, rows.mean() + 0.5) == pytest.approx((150, 125), abs=0.1)


def test_a_spot_has_its_true_area_a_soft_edge_and_a_darker_rim(make_scene):
    scene = make_scene([[0, 0, 0]])
    pixels = picture(scene)
    assert pixels[..., 3].sum() / 255 == pytest.approx(np.pi * 25**2, rel=0.005)
    assert ((pixels[..., 3] > 0) & (pixels[..., 3] < 255)).sum() > 80
    assert pixels[116, 116, 0] < scene.colors[0, 0] - 20


def test_unshaded_edges_keep_the_colour_on_any_background(make_scene):
    scene = make_scene([[0, 0, 0]], flat=True)
    pixels = picture(scene)
    assert (pixels[pixels[..., 3] > 0, :3] == scene.colors[0, :3]).all()


def test_the_ghost_is_faint_and_never_covers_a_solid_spot(make_scene):
    scene = make_scene([[0, 0, 0], *([0.3, 0, -z] for z in range(1, 60))])
    solid = np.arange(60) == 0
    alone, haunted = (picture(replace(scene, solid=solid, ghost=ghost)) for ghost in (solid & False, ~solid))
    covered = alone[..., 3] == 255
    assert (haunted[covered] == alone[covered]).all()
    assert alone[100, 135, 3] == 0
    assert tuple(haunted[100, 135, :3]) == rgba(GHOST_COLOR)[:3]
    assert 20 < haunted[100, 135, 3] < 100


def test_a_surface_tints_what_is_behind_it_only_and_has_no_seam(make_scene):
    scene = make_scene([[0, 0, 0]])
    behind, before = (picture(replace(scene, surfaces=(square(z),))) for z in (3, -3))
    assert tuple(behind[100, 100]) == tuple(scene.colors[0])
    assert 0 < before[100, 100, 0] < scene.colors[0, 0] - 50
    assert 60 < before[60, 60, 3] < 200
    assert len(np.unique(before[55:75, 55:75].reshape(-1, 4), axis=0)) == 1


def test_a_photograph_lies_where_its_affine_puts_it_under_the_spots(make_scene):
    image = np.zeros((20, 20, 3), np.uint8)
    image[:10, 10:] = 10, 200, 30
    plane = SlicePhoto("1", image, np.array([[0.15, 0, -1.425], [0, 0.15, -1.425]]), 0.0)
    scene = make_scene([[0, 0, 0]], photos=(plane,), flat=True)
    pixels = picture(scene)
    assert tuple(pixels[50, 150]) == (10, 200, 30, 255)
    assert tuple(pixels[150, 50]) == (0, 0, 0, 255)
    assert pixels[10, 10, 3] == 0
    assert tuple(pixels[100, 122]) == tuple(scene.colors[0])


def test_no_spot_is_too_small_to_be_drawn(make_scene):
    grid = np.stack(np.meshgrid(*[np.arange(-1.9, 1.9, 0.1037)] * 2, [0]), axis=-1).reshape(-1, 3)
    alpha = picture(make_scene(grid, diameter=1e-6))[..., 3]
    columns, rows = ((grid[:, :2] + 2) * 50).astype(int).T
    assert (alpha[rows, columns] > 0).all()


def test_drawing_can_be_cancelled_midway(make_scene):
    def stop(fraction, message):
        if fraction > 0.3:
            raise Cancelled

    with pytest.raises(Cancelled):
        render(make_scene([[0, 0, 0]]), FRONT, BOX, (1500, 1500), progress=stop)

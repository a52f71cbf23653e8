from collections import Counter

import numpy as np
import pytest
from meshes import holds
from scipy import sparse
from scipy.spatial.transform import Rotation

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.domains import surface, volumes

BALL = 4 / 3 * np.pi * 12**3


def pieces(mesh):
    """Check that the mesh is closed and wound one way, and count its pieces."""
    edges = np.column_stack([mesh.faces.ravel(), np.roll(mesh.faces, 1, axis=1).ravel()])
    assert Counter(map(tuple, edges.tolist())) == Counter(map(tuple, edges[:, ::-1].tolist()))
    assert np.isfinite(mesh.vertices).all()
    assert 0 < len(mesh.faces) < 32_000
    return sparse.csgraph.connected_components(sparse.coo_matrix((np.ones(len(edges)), edges.T)))[0]


def stack(heights, side=16):
    level, y, x = np.mgrid[: len(heights), -side : side + 1, -side : side + 1].reshape(3, -1)
    return np.column_stack([x, y, np.asarray(heights, float)[level]]), level


def test_ca_and_dg_surfaces_hold_their_own_spots_and_not_the_others():
    adata = mm.simulated_brain()
    mm.mm_test(adata)
    mm.find_domains(adata)
    tissue, found = Tissue.from_adata(adata), adata.obs["domain"]
    ca, dg = ((found == found[adata.obs["true_domain"] == name].mode()[0]).to_numpy() for name in ("CA", "DG"))
    for own, other in ((ca, dg), (dg, ca)):
        mesh = surface(tissue.positions, tissue.slices, own)
        assert pieces(mesh) <= 2
        assert holds(mesh, tissue.positions[own]).mean() >= 0.9
        assert holds(mesh, tissue.positions[other]).mean() < 0.1


@pytest.mark.parametrize("heights", [np.arange(-15, 16, 3), [-14, -12, -11, -7, -6, -1, 0, 1, 5, 8, 9, 11, 13]])
@pytest.mark.parametrize("turned", [False, True])
def test_a_ball_has_the_volume_of_a_ball(heights, turned):
    positions, slices = stack(heights)
    if turned:
        positions = Rotation.from_euler("xy", [50, 100], degrees=True).apply(positions)
    inside = np.linalg.norm(positions, axis=1) < 12
    mesh = surface(positions, slices, inside)
    assert pieces(mesh) == 1
    assert mesh.volume == pytest.approx(BALL, rel=0.1)
    assert np.abs(np.linalg.norm(mesh.vertices, axis=1) - 12).mean() < 0.6
    assert volumes(positions, slices, inside - 1) == pytest.approx([BALL], rel=0.06)


def test_volume_follows_the_space_filled_not_the_number_of_cells():
    rng = np.random.default_rng(0)
    flat = np.concatenate([rng.uniform([0, 0], [20, 40], (3_000, 2)), rng.uniform([20, 0], [40, 40], (9_000, 2))])
    slices = rng.integers(3, size=len(flat))
    found = volumes(np.column_stack([flat, slices * 5]), slices, (flat[:, 0] > 20) * 2)
    assert found == pytest.approx([20 * 40 * 15, 0, 20 * 40 * 15], rel=0.1)


def test_a_solid_cloud_of_cells_needs_no_slices():
    positions = np.random.default_rng(0).uniform(-15, 15, (20_000, 3))
    slices, inside = np.zeros(20_000, int), np.linalg.norm(positions, axis=1) < 12
    assert surface(positions, slices, inside).volume == pytest.approx(BALL, rel=0.12)
    assert volumes(positions, slices, inside - 1) == pytest.approx([BALL], rel=0.1)


def test_a_thin_band_that_moves_between_slices_stays_one_sheet():
    positions, slices = stack(np.arange(6) * 4.0)
    mesh = surface(positions, slices, positions[:, 0] == 2 * slices - 5)
    assert pieces(mesh) == 1
    assert holds(mesh, [(2 * i - 4, 0, 4 * i + 2) for i in range(5)]).all()
    assert not holds(mesh, [(2 * i - 2, 0, 4 * i) for i in range(6)]).any()


def test_stray_spots_add_no_pieces_and_no_holes():
    positions, slices = stack(np.arange(-15, 16, 3))
    inside = (np.linalg.norm(positions, axis=1) < 12) ^ (np.random.default_rng(0).random(len(slices)) < 0.02)
    positions[0], inside[0] = (1e6, 1e6, positions[0, 2]), True
    mesh = surface(positions, slices, inside)
    assert pieces(mesh) == 1
    assert mesh.volume == pytest.approx(BALL, rel=0.1)
    assert volumes(positions, slices, inside - 1) == pytest.approx([BALL], rel=0.15)


def test_the_unit_changes_nothing_but_the_scale():
    positions, slices = stack(np.arange(-15, 16, 3))
    inside = np.linalg.norm(positions, axis=1) < 12
    large, small = (surface(positions * unit + 50 * unit, slices, inside) for unit in (1_000, 0.001))
    assert large.volume == pytest.approx(small.volume * 1e18, rel=0.02)


def test_one_slice_gives_a_thin_slab_and_no_volume():
    positions, slices = stack([7])
    inside = np.hypot(*positions[:, :2].T) < 5
    mesh = surface(positions, slices, inside)
    assert pieces(mesh) == 1
    assert mesh.volume is None
    assert np.abs(mesh.vertices[:, 2] - 7).max() < 0.5
    assert holds(mesh, positions[inside]).all()
    assert np.isnan(volumes(positions, slices, inside.astype(int))).tolist() == [True, True]


@pytest.mark.parametrize("rows", [[500], [0, 3_000], slice(None), slice(None, None, 37)])
def test_any_set_of_spots_gives_a_closed_surface(rows):
    positions, slices = stack([0, 2, 4])
    inside = np.zeros(len(slices), bool)
    inside[rows] = True
    mesh = surface(positions, slices * 2, inside)
    assert pieces(mesh) >= 1
    assert holds(mesh, positions[inside][::30]).mean() > 0.8


def test_an_empty_domain_is_explained():
    positions, slices = stack([0, 1])
    with pytest.raises(mm.InputError, match="no spots"):
        surface(positions, slices, slices > 5)

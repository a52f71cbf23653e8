from dataclasses import replace

import anndata as ad
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loose_slices import loosen, stack
from scipy import sparse
from scipy.spatial import cKDTree

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.slices import Pose, _register, looks_unregistered, place, register

poses = st.builds(Pose, st.floats(-720, 720), st.booleans(), st.floats(-99, 99), st.floats(-99, 99))


def worst_error(adata, truth):
    return np.hypot(*(adata.obsm["spatial_aligned"] - truth)[:, :2].T).max()


def test_a_pose_mirrors_then_turns_about_the_centroid_then_shifts():
    xy = np.array([[11.0, 20], [9, 20], [5, 5]])
    placed = place(xy, np.array([0, 0, 1]), [Pose(90, True, 100, 0), Pose()])
    np.testing.assert_allclose(placed, [[110, 19], [110, 21], [5, 5]])
    assert xy[0, 0] == 11


@settings(derandomize=True, max_examples=40, deadline=None)
@given(poses, poses)
def test_poses_compose_and_invert_like_their_matrices(one, other):
    def full(pose):
        return np.vstack([pose.matrix((0, 0)), (0, 0, 1)])

    np.testing.assert_allclose(full(one.after(other)), full(one) @ full(other), atol=1e-9)
    np.testing.assert_allclose(full(one.inverse()) @ full(one), np.eye(3), atol=1e-9)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_expression_alone_recovers_turns_shifts_and_a_mirror(unit):
    adata = stack()
    adata.obsm["spatial"] = (adata.obsm["spatial"] + 50) * unit
    truth = loosen(adata)
    mm.align_slices(adata)
    assert worst_error(adata, truth) < 0.08 * unit  # about the distance between spots
    assert adata.uns["mm_alignment"]["mirrored"].tolist() == [False, True, False]


def test_outline_alone_is_enough():
    adata = stack(n_spots=2500)
    x, y = adata.obsm["spatial"].T
    adata = adata[((x < -0.3) | (y < -0.5)) & (y < 0.7)].copy()
    adata.X = sparse.csr_matrix(adata.shape, dtype=np.float32)
    truth = loosen(adata)
    mm.align_slices(adata)
    assert worst_error(adata, truth) < 0.08


def test_a_torn_slice_finds_its_place_on_a_whole_one():
    adata = stack(n_spots=900)
    adata = adata[(adata.obs["slice"] != "1") | (adata.obsm["spatial"][:, 0] > -0.2)].copy()
    truth = loosen(adata)
    mm.align_slices(adata)
    assert worst_error(adata, truth) < 0.16


def test_symmetric_tissue_is_not_mirrored_without_evidence():
    adata = stack(n_slices=6, symmetric=True)
    truth = loosen(adata, flipped=None)
    mm.align_slices(adata)
    assert not adata.uns["mm_alignment"]["mirrored"].any()
    assert worst_error(adata, truth) < 0.16


def test_mirroring_can_be_forbidden():
    adata = stack()
    loosen(adata)
    mm.align_slices(adata, mirror=False)
    assert not adata.uns["mm_alignment"]["mirrored"].any()


def test_scaled_values_a_sample_of_spots_and_a_file_on_disk_will_do(tmp_path, monkeypatch):
    monkeypatch.setattr(_register, "_THOROUGH", replace(_register._THOROUGH, spots_per_slice=600))
    adata = stack(n_spots=2000)
    values = np.log1p(adata.X.toarray())
    adata.X = (values - values.mean(axis=0)) / values.std(axis=0)
    truth = loosen(adata)
    adata.write_h5ad(tmp_path / "x.h5ad")
    on_disk = ad.read_h5ad(tmp_path / "x.h5ad", backed="r")
    mm.align_slices(on_disk)
    assert worst_error(on_disk, truth) < 0.08


def test_originals_are_kept_and_the_record_repeats_the_result(tmp_path):
    adata = stack()
    adata.obsm["spatial"] = np.column_stack([adata.obsm["spatial"], adata.obs["slice"].cat.codes * 7.0])
    loosen(adata)
    before = adata.copy()
    mm.align_slices(adata)
    first = adata.obsm["spatial_aligned"]
    mm.align_slices(adata)
    adata.write_h5ad(tmp_path / "x.h5ad")
    record = ad.read_h5ad(tmp_path / "x.h5ad").uns["mm_alignment"]
    recorded = list(map(Pose, record["angle"], record["mirrored"], record["dx"], record["dy"]))

    np.testing.assert_array_equal(adata.obsm["spatial"], before.obsm["spatial"])
    assert (adata.X != before.X).nnz == 0
    np.testing.assert_array_equal(adata.obsm["spatial_aligned"], first)
    np.testing.assert_array_equal(first[:, 2], before.obsm["spatial"][:, 2])
    np.testing.assert_allclose(place(before.obsm["spatial"], adata.obs["slice"].cat.codes, recorded), first[:, :2])
    assert recorded[0] == Pose()


@pytest.mark.parametrize("left", [1, 2, 8])
def test_a_scrap_in_the_middle_does_not_break_the_stack(left):
    adata = stack()[np.r_[0 : 500 + left, 1000:1500]].copy()
    truth = loosen(adata, flipped=2)
    mm.align_slices(adata)
    assert np.isfinite(adata.obsm["spatial_aligned"]).all()
    assert worst_error(adata[-500:], truth[-500:]) < 0.08


def test_one_slice_and_spots_all_in_one_place_stay_where_they_are():
    single = Tissue.from_adata(stack(n_slices=1))
    assert register(single) == (Pose(),)
    assert looks_unregistered(single) is None
    adata = stack(n_spots=30)
    adata.obsm["spatial"] = np.ones((90, 2))
    mm.align_slices(adata)
    np.testing.assert_allclose(adata.obsm["spatial_aligned"], 1, atol=0.01)


def test_cancelling_writes_nothing():
    adata, shares = stack(), []

    def cancel(share, words):
        shares.append(share)
        if share > 0.9:
            raise mm.Cancelled

    with pytest.raises(mm.Cancelled):
        mm.align_slices(adata, progress=cancel)
    assert shares == sorted(shares)
    assert "spatial_aligned" not in adata.obsm
    assert not adata.uns


def test_scrambled_cortex_agrees_as_well_as_published(real_data):
    adata = ad.read_h5ad(real_data / "h5ad" / "dlpfc_4slices.h5ad")
    adata = adata[adata.obs["annotation"].notna()].copy()
    slices, layers = Tissue.from_adata(adata).slices, adata.obs["annotation"].cat.codes.to_numpy()

    def agreement(xy):
        pairs = [(slices == k - 1, slices == k) for k in (1, 2, 3)]
        return np.mean([np.mean(layers[a][cKDTree(xy[a, :2]).query(xy[b, :2])[1]] == layers[b]) for a, b in pairs])

    published = agreement(loosen(adata))
    assert agreement(adata.obsm["spatial"]) < 0.5
    mm.align_slices(adata)
    assert agreement(adata.obsm["spatial_aligned"]) >= published - 0.03

import anndata as ad
import numpy as np
import pytest
from loose_slices import stack

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.slices import Pose, looks_unregistered, place


def finding(adata, **options):
    return looks_unregistered(Tissue.from_adata(adata), **options)


def move(adata, which, pose):
    slices = adata.obs["slice"].cat.codes.to_numpy()
    poses = [pose if k == which else Pose() for k in range(slices.max() + 1)]
    adata.obsm["spatial"] = place(adata.obsm["spatial"], slices, poses)
    return adata


def with_z(adata):
    adata.obsm["spatial"] = np.column_stack([adata.obsm["spatial"], adata.obs["slice"].cat.codes * 0.1])
    return adata


@pytest.mark.parametrize(
    ("pose", "reason"),
    [(Pose(dx=3), "hardly overlap"), (Pose(dx=0.4), "shifted"), (Pose(120), "turned"), (Pose(0, True), "flipped")],
)
def test_a_slice_out_of_place_is_named_even_with_a_z_and_passes_once_aligned(pose, reason):
    adata = with_z(move(stack(), 2, pose))
    assert "1 and 2" in finding(adata)
    assert reason in finding(adata)
    mm.align_slices(adata)
    assert finding(adata, declared=False) is None


@pytest.mark.parametrize("n_spots", [100, 500, 4000])
def test_a_true_stack_needs_no_z(n_spots):
    assert finding(stack(n_spots=n_spots)) is None


def test_a_rough_overlap_is_a_stack_only_if_it_was_declared_one():
    adata = move(stack(), 2, Pose(dx=0.2))
    assert "no z" in finding(adata)
    assert finding(adata, declared=True) is None
    assert finding(with_z(adata)) is None


def test_different_tissues_in_one_frame_are_no_stack():
    adata, rng = stack(), np.random.default_rng(0)
    waves = np.sin(adata.obsm["spatial"] @ rng.normal(0, 4, (3, 2, 40)) + rng.uniform(0, 7, (3, 1, 40)))
    adata.X = rng.poisson(3 * np.exp(waves[adata.obs["slice"].cat.codes, np.arange(adata.n_obs)]))
    assert "not in the same places" in finding(with_z(adata))


def test_one_turned_slice_is_found_in_a_long_stack_whose_ends_are_blank():
    adata = stack(n_slices=16, n_spots=200)
    counts, blank = adata.X.toarray(), adata.obs["slice"].astype(int).to_numpy() < 10
    counts[blank] = np.random.default_rng(0).poisson(2, counts[blank].shape)
    adata.X = counts
    assert "turned" in finding(move(adata, list(adata.obs["slice"].cat.categories).index("15"), Pose(150)))


@pytest.mark.parametrize("n_genes", [40, 3000])
def test_slices_of_pure_noise_pass(n_genes):
    made = stack(n_slices=5, n_spots=150)
    noise = np.random.default_rng(0).poisson(2, (made.n_obs, n_genes))
    assert finding(ad.AnnData(noise, obs=made.obs, obsm=dict(made.obsm))) is None


def test_a_file_on_disk_is_checked_and_the_check_can_be_cancelled(tmp_path):
    move(stack(), 1, Pose(90)).write_h5ad(tmp_path / "x.h5ad")
    on_disk = ad.read_h5ad(tmp_path / "x.h5ad", backed="r")

    def cancel(share, message):
        raise mm.Cancelled

    assert "turned" in finding(on_disk)
    with pytest.raises(mm.Cancelled):
        finding(on_disk, progress=cancel)
    on_disk.file.close()


def test_the_simulated_brain_passes():
    assert finding(mm.simulated_brain(n_genes=300)) is None


@pytest.mark.parametrize("name", ["heart_3d", "dlpfc_4slices", "merfish_5slices"])
def test_published_stacks_pass(real_data, name):
    assert finding(ad.read_h5ad(real_data / "h5ad" / f"{name}.h5ad")) is None


@pytest.mark.parametrize("name", ["her2st_H", "starmap_mpfc"])
def test_published_loose_slices_pass_only_once_aligned(real_data, name):
    adata = ad.read_h5ad(real_data / "h5ad" / f"{name}.h5ad")
    assert "do not lie on one another" in finding(adata)
    mm.align_slices(adata)
    assert finding(adata) is None

import re
import subprocess
import sys
from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import Delaunay
from sklearn.metrics import adjusted_rand_score

import napari_mmtest as mm

SAMPLE = Path(__file__).resolve().parents[2] / "sample_data" / "simulated_brain_small.h5ad"


@pytest.fixture(scope="module")
def brain():
    return mm.simulated_brain()


def assert_default_run_finds_the_regions(adata):
    mm.mm_test(adata)
    mm.find_domains(adata)
    truth, found = adata.obs["true_domain"], adata.obs["domain"]
    assert adjusted_rand_score(truth, found) > 0.85
    for region in ("CA", "DG"):
        real, domain = truth == region, found == found[truth == region].mode()[0]
        assert (real & domain).sum() / (real | domain).sum() > 0.9


def test_it_is_marked_as_simulated_and_has_no_real_gene_names(brain):
    assert brain.shape == (11_000, 2_000)
    assert brain.obs["slice"].nunique() == len(np.unique(brain.obsm["spatial"][:, 2])) == 20
    assert dict(brain.uns) == {"spatial_unit": "µm", "simulated": True}
    assert all(re.fullmatch(r"sim\d+", name) for name in brain.var_names)


def test_the_anatomy_is_where_a_biologist_expects_it(brain):
    places = {
        name: brain.obsm["spatial"][brain.obs["true_domain"] == name] for name in brain.obs["true_domain"].unique()
    }
    downwards = ["Cingulate cortex", "CA", "Thalamus", "Hypothalamus"]
    assert (np.diff([places[name][:, 1].mean() for name in downwards]) > 0).all()
    backwards = ["Olfactory bulb", "Striatum", "Thalamus", "Midbrain"]
    assert (np.diff([places[name][:, 2].mean() for name in backwards]) > 0).all()
    assert all(abs(points[:, 0].mean()) < 100 for points in places.values())
    assert (Delaunay(places["CA"]).find_simplex(places["DG"]) >= 0).mean() > 0.8


def test_null_genes_are_overdispersed_but_the_same_in_every_region(brain):
    depth = np.ravel(brain.X.sum(axis=1))
    assert np.quantile(depth, 0.95) > 2.5 * np.quantile(depth, 0.05)
    null = brain.X[:, ~brain.var["true_spatial"].to_numpy()].toarray()
    null = null[:, null.mean(axis=0) > 0.3]
    expected = np.outer(depth, null.sum(axis=0)) / depth.sum()
    assert np.median(((null - expected) ** 2 / expected).mean(axis=0)) > 1.05
    shares = null / depth[:, None]
    regions = [shares[brain.obs["true_domain"] == name] for name in brain.obs["true_domain"].unique()]
    assert (stats.alexandergovern(*regions).pvalue < 0.05).mean() < 0.1


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.slow
def test_the_default_run_finds_the_regions(seed):
    assert_default_run_finds_the_regions(mm.simulated_brain(seed=seed))


def test_the_seed_decides_everything():
    a, again, other = (mm.simulated_brain(n_spots=500, n_genes=50, n_slices=3, seed=seed) for seed in (1, 1, 2))
    assert (a.X != again.X).nnz == 0 < (a.X != other.X).nnz
    np.testing.assert_array_equal(a.obsm["spatial"], again.obsm["spatial"])


@pytest.mark.parametrize(("n_spots", "n_slices"), [(700, 1), (2_500, 5), (20, 20), (1, 1)])
def test_any_size_is_met_exactly(n_spots, n_slices):
    adata = mm.simulated_brain(n_spots=n_spots, n_genes=10, n_slices=n_slices)
    assert adata.shape == (n_spots, 10)
    assert n_spots < 100 or {"CA", "DG"} <= set(adata.obs["true_domain"])


@pytest.mark.parametrize("options", [{"n_slices": 0}, {"n_spots": 5}, {"n_genes": 2.5}, {"seed": -1}])
def test_impossible_sizes_are_explained(options):
    with pytest.raises(mm.InputError, match=f"{next(iter(options))} is .* whole number"):
        mm.simulated_brain(**options)


@pytest.mark.slow
def test_the_small_sample_is_what_its_command_writes_and_works(tmp_path):
    subprocess.run([sys.executable, "-m", "napari_mmtest.simulation", tmp_path / "new.h5ad"], check=True)
    kept, new = ad.read_h5ad(SAMPLE), ad.read_h5ad(tmp_path / "new.h5ad")
    assert SAMPLE.stat().st_size < 5e6
    assert kept.shape == new.shape
    assert list(kept.obs["true_domain"]) == list(new.obs["true_domain"])
    assert_default_run_finds_the_regions(kept)

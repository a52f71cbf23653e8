"""What `mm_test` writes, what it refuses, and the other distances."""

import subprocess
import sys

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.screening import Screening, ScreeningSettings, neighbourhood, screen


@pytest.mark.parametrize("exact", [False, True])
def test_flat_and_rare_genes_are_not_tested_and_come_last(adata, exact):
    counts = adata.X.toarray()
    counts[:, :3] = [0, 3, 0]
    counts[:9, 2] = 50
    adata.X = counts
    mm.mm_test(adata, exact=exact)
    var = adata.var
    assert var["mm_statistic"].isna().tolist() == [True] * 3 + [False] * 37
    assert var["mm_rank"][:3].tolist() == [38, 39, 40]
    assert not var["mm_selected"][:3].any()
    assert var.sort_values("mm_rank")["mm_statistic"].dropna().is_monotonic_decreasing
    assert adata.uns["mm_test"]["draws"] == 55  # 2,000 / 37, not / 40
    assert len(adata.uns["mm_test"]["knockoffs"]) == 55 * 37


def test_a_gene_that_varies_less_than_poisson_scores_zero(adata):
    adata.X = adata.X.toarray()
    adata.X[:, 0] = 20 + (adata.obsm["spatial"][:, 0] < 5)
    mm.mm_test(adata, adjust_depth=False)
    assert adata.var.loc["g0", ["mm_statistic", "mm_qvalue"]].tolist() == [0, 1]


def test_shallow_spots_are_left_out_only_when_adjusting(adata):
    rest = adata[5:].copy()
    adata.X = adata.X.toarray()
    adata.X[:5] = 0
    adata.X[:3, 0] = 2
    for each in (adata, rest):
        mm.mm_test(each)
    pd.testing.assert_frame_equal(adata.var, rest.var)
    assert "5 spots have too few counts" in adata.uns["mm_test"]["notes"]
    mm.mm_test(adata, adjust_depth=False)
    assert adata.uns["mm_test"]["n_shallow"] == 0


def test_nothing_to_test_is_said(adata):
    mm.mm_test(adata, min_spots=1000, beta="auto")
    assert "No gene could be tested" in adata.uns["mm_test"]["notes"]
    assert not adata.var["mm_selected"].any()


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("beta", [0.6, "all"])
def test_tiny_slices_and_shared_positions(adata, exact, beta):
    adata.obs["slice"] = ["a", "b", "b"] + ["c"] * (adata.n_obs - 3)
    adata.obsm["spatial"] = adata.obsm["spatial"][:, :2] // 2
    mm.mm_test(adata, slices="separate", beta=beta, exact=exact)
    assert adata.var["mm_selected"][:10].sum() >= 8


@pytest.mark.parametrize("beta", [0.8, "auto", "all"])
def test_the_result_survives_a_file(adata, tmp_path, beta):
    result = screen(Tissue.from_adata(adata), ScreeningSettings(beta=beta, fdr=0.1))
    result.write(adata)
    adata.write_h5ad(tmp_path / "a.h5ad")
    stored = anndata.read_h5ad(tmp_path / "a.h5ad")
    restored = Screening.restore(stored.var, stored.uns["mm_test"], stored.obs["mm_depth"])
    np.testing.assert_array_equal(restored.depth, result.depth)
    pd.testing.assert_frame_equal(restored.table, result.table, check_index_type=False)
    np.testing.assert_equal(restored.record(), result.record())
    assert (restored.settings, restored.beta_scan) == (result.settings, result.beta_scan)
    assert restored.n_selected == (stored.var["mm_statistic"] >= restored.threshold).sum() > 0


def test_auto_beta_finds_thin_stripes(make_tissue):
    adata = make_tissue(side=30, slices=1, genes=150, spatial=0)
    counts = adata.X.toarray().astype(int)
    stripes = adata.obsm["spatial"][:, 0] // 5 % 2 == 0
    counts[stripes, :50] = np.random.default_rng(0).binomial(counts[stripes, :50], 0.4)
    adata.X = counts
    tissue = Tissue.from_adata(adata)
    auto, usual = (screen(tissue, ScreeningSettings(beta=beta, adjust_depth=False)) for beta in ("auto", 0.9))
    assert list(auto.beta_scan) == [0.5, 0.6, 0.7, 0.8, 0.9]
    assert auto.beta_scan[auto.beta] == max(auto.beta_scan.values())
    assert auto.n_selected >= 30 > 2 * usual.n_selected
    pd.testing.assert_frame_equal(
        auto.table, screen(tissue, ScreeningSettings(beta=auto.beta, adjust_depth=False)).table
    )


@pytest.mark.parametrize("exact", [False, True])
def test_an_embedding_or_a_matrix_takes_the_place_of_position(make_tissue, exact):
    adata = make_tissue(jitter=0.1)
    options = {"exact": exact, "knockoff_draws": 5, "adjust_depth": "total"}  # one depth, to compare to four digits
    mm.mm_test(adata, **options)
    expected = adata.var["mm_statistic"].to_numpy()
    positions = adata.obsm["spatial"]
    adata.obsm["protein"] = np.tile(positions, 6)
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(positions)
    for distance in ("protein", cdist(positions, positions)):
        mm.mm_test(adata, distance=distance, **options)
        np.testing.assert_allclose(adata.var["mm_statistic"][:10], expected[:10], rtol=1e-4)
        mm.mm_test(adata, distance=distance, beta="all", exact=exact)
        assert adata.var["mm_selected"][:10].sum() >= 9
        assert adata.var["mm_scale"].isna().all()


def test_histology_is_measured_when_it_is_missing(real_data):
    adata = anndata.read_h5ad(real_data / "h5ad" / "visium_hippocampus.h5ad")
    mm.mm_test(adata, distance="histology")
    assert len(adata.obsm["X_histology"]) == adata.n_obs
    assert adata.var.loc["Prox1", "mm_selected"]


def test_a_neighbourhood_holds_its_ties_and_stays_in_its_slice(adata):
    tissue = Tissue.from_adata(adata)
    spot = 144 + 5 * 12 + 5
    near = neighbourhood(
        tissue, ScreeningSettings(beta=0.4, slices="separate"), spot
    )  # r is 7, and 4 diagonal spots tie.
    assert set(np.flatnonzero(near) - spot) == {-13, -12, -11, -1, 0, 1, 11, 12, 13}
    assert neighbourhood(tissue, ScreeningSettings(beta=0.6), spot)[spot - 144]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"beta": 1}, "between 0 and 1"),
        ({"beta": "best"}, "'auto'"),
        ({"fdr": 5}, "0.05 for 5%"),
        ({"fdr": float("nan")}, "fdr"),
        ({"family": "nb"}, "'negative_binomial'"),
        ({"slices": None}, "'separate'"),
        ({"rule": "bh"}, "'paper'"),
        ({"knockoff_draws": 0}, "1 or more"),
        ({"knockoff_draws": 10**12}, "needs about"),
        ({"seed": -1}, "seed"),
        ({"exact": "no"}, "True or False"),
        ({"histology_weight": 2}, "histology_weight"),
        ({"n_threads": 0}, "n_threads"),
        ({"client": "somewhere"}, "Client"),
        ({"distance": "X_pca"}, "no distance or embedding"),
        ({"distance": "histology"}, "image"),
        ({"distance": np.zeros((3, 3))}, "288 x 288"),
        ({"distance": np.eye(288)}, "not similarities"),
        ({"distance": np.full((288, 288), np.nan)}, "missing"),
        ({"distance": sparse.eye(288)}, "sparse"),
    ],
)
def test_bad_settings_are_refused_and_nothing_is_written(adata, options, words):
    with pytest.raises(mm.InputError, match=words):
        mm.mm_test(adata, **options)
    assert list(adata.var) == ["planted"]
    assert not adata.uns


def test_other_values_are_never_taken_for_counts(adata):
    counts = adata.X.copy()
    adata.X = counts.log1p()
    with pytest.raises(mm.InputError, match=r"not counts.*No layer.*gaussian"):
        mm.mm_test(adata)
    adata.raw = anndata.AnnData(counts)
    with pytest.raises(mm.InputError, match=r"adata\.raw holds counts"):
        mm.mm_test(adata, family="poisson")
    adata.layers["umi"] = counts
    with pytest.raises(mm.InputError, match="layer='umi'"):
        mm.mm_test(adata)
    for options in ({"layer": "umi"}, {"family": "gaussian"}):
        mm.mm_test(adata, **options)
        assert adata.var["mm_selected"][:10].sum() >= 8


@pytest.mark.parametrize(("value", "words"), [(np.nan, "NaN"), (np.inf, "infinite"), (-1, "not counts"), (0.5, "not")])
def test_one_bad_value_is_noticed(adata, value, words):
    adata.X.data[-1] = value
    with pytest.raises(mm.InputError, match=words):
        mm.mm_test(adata)


def test_data_that_cannot_be_tested_is_refused(adata):
    with pytest.raises(mm.InputError, match="at least 3"):
        mm.mm_test(adata[:2].copy())
    adata.obsm["spatial"][:] = 1
    with pytest.raises(mm.InputError, match="same position"):
        mm.mm_test(adata)
    adata.X.indices[7] = 40
    with pytest.raises(mm.InputError, match="damaged"):
        mm.mm_test(adata)


def test_the_settings_load_without_the_compiler():
    code = (
        "import sys; from napari_mmtest.screening import ScreeningSettings as S; S(); sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

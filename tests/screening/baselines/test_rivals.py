import subprocess
import sys
from dataclasses import replace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import cdist

from napari_mmtest import Cancelled, InputError
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.screening.baselines import RIVALS, _expression, _hvg, _scfs, run_rival

PLANTED = 20


def tissue_of(values, positions):
    genes = pd.Index([f"g{j}" for j in range(values.shape[1])])
    return Tissue(values, genes, positions, np.zeros(len(positions), np.int32), ("1",))


@pytest.fixture(scope="module")
def tissue():
    """The first genes are high in the upper or the lower half, so that only z tells."""
    rng = np.random.default_rng(0)
    positions = rng.random((400, 3))
    rate = np.tile(rng.uniform(1, 6, 150), (400, 1))
    rate[positions[:, 2] > 0.5, : PLANTED // 2] *= 4
    rate[positions[:, 2] <= 0.5, PLANTED // 2 : PLANTED] *= 4
    rate *= rng.lognormal(0, 0.2, (400, 1))
    return tissue_of(sparse.csr_matrix(rng.poisson(rate).astype(np.float32)), positions)


def adjusted(tissue):
    values = tissue.counts.toarray().astype(float)
    return values / values.sum(axis=1, keepdims=True) * values.sum(axis=1).mean()


@pytest.mark.parametrize("key", ["sparkx", "moran", "binspect", "scfs"])
@pytest.mark.slow
def test_genes_that_vary_only_in_z_come_first(tissue, key):
    ranking = run_rival(key, tissue, n_domains=2)
    assert set(np.argsort(-ranking.score)[:PLANTED]) == set(range(PLANTED))
    assert ranking.selected[:PLANTED].all()


@pytest.mark.slow
def test_moran_equals_squidpy(tissue):
    import squidpy

    adata = ad.AnnData(np.log1p(adjusted(tissue)), obsm={"spatial": tissue.positions})
    squidpy.gr.spatial_neighbors(adata, coord_type="generic", n_neighs=6)
    theirs = squidpy.gr.spatial_autocorr(adata, mode="moran", copy=True).loc[adata.var_names]
    ours = run_rival("moran", tissue)
    np.testing.assert_allclose(ours.score, theirs["I"], atol=1e-6)
    # squidpy reports the nearer tail, whichever it is.
    np.testing.assert_allclose(np.minimum(ours.pvalue, 1 - ours.pvalue), theirs["pval_norm"], atol=1e-5)


def test_variable_genes_equal_scanpy(tissue, monkeypatch):
    scanpy = pytest.importorskip("scanpy")
    monkeypatch.setattr(_hvg, "_TOP", 12)
    adata = ad.AnnData(np.log1p(adjusted(tissue)))
    theirs = scanpy.pp.highly_variable_genes(adata, flavor="seurat", n_top_genes=12, inplace=False)
    ours = run_rival("hvg", tissue)
    np.testing.assert_allclose(ours.score, theirs["dispersions_norm"], atol=1e-4)
    assert ours.selected.sum() == 12
    assert theirs["highly_variable"][ours.selected].all()


def test_sparkx_equals_its_definition(tissue):
    centred = tissue.positions - tissue.positions.mean(axis=0)
    lengths = np.quantile(np.abs(centred), [0.2, 0.4, 0.6, 0.8, 1], axis=0)
    versions = [centred, *(np.exp(-(centred**2) / (2 * size**2)) for size in lengths)]
    versions += [np.cos(2 * np.pi * centred / size) for size in lengths]
    values = tissue.counts.toarray().astype(float)
    pvalues = []
    for version in versions:
        left = np.linalg.lstsq(np.column_stack([np.ones(400), version]), values)[1]
        pvalues.append(stats.chi2.sf(400 - left / values.var(axis=0), 3))
    expected = stats.cauchy.sf(stats.cauchy.isf(pvalues).mean(axis=0))
    ours = run_rival("sparkx", tissue, adjust_depth=False)
    np.testing.assert_allclose(ours.pvalue, expected, rtol=1e-6)
    np.testing.assert_array_equal(ours.selected, stats.false_discovery_control(expected) <= 0.05)


@pytest.mark.parametrize("shift", [0, -3])
def test_binspect_equals_its_definition(tissue, shift):
    values = tissue.counts.toarray().astype(float) + shift
    linked = np.zeros((400, 400), bool)
    np.put_along_axis(linked, cdist(tissue.positions, tissue.positions).argsort(axis=1)[:, 1:7], True, axis=1)
    start, end = np.nonzero(linked | linked.T)
    expected = []
    for x in (values if shift else np.log1p(values)).T:
        cut = min(np.unique(x)[1:], key=lambda c: sum(side.var() * len(side) for side in (x[x < c], x[x >= c])))
        table = stats.contingency.crosstab(x[start] >= cut, x[end] >= cut).count
        expected.append(stats.fisher_exact(table, alternative="greater").pvalue)
    ours = run_rival("binspect", replace(tissue, counts=values), adjust_depth=False)
    np.testing.assert_allclose(ours.pvalue, expected, rtol=1e-6, atol=1e-300)


@pytest.mark.parametrize("sample", [5000, 150])
def test_scfs_scores_are_the_variance_that_the_halves_explain(tissue, monkeypatch, sample):
    monkeypatch.setattr(_scfs, "_SAMPLE_SPOTS", sample)
    values, upper = np.log1p(adjusted(tissue)), tissue.positions[:, 2] > 0.5
    expected = np.array([np.corrcoef(x, upper)[0, 1] ** 2 for x in values.T])
    ours = run_rival("scfs", tissue, n_domains=2)
    np.testing.assert_allclose(ours.score, expected, atol=1e-6)
    np.testing.assert_array_equal(ours.selected, expected >= 0.1)


def test_depth_adjustment_removes_what_depth_alone_explains():
    rng = np.random.default_rng(1)
    positions = rng.random((500, 3))
    flat = tissue_of(rng.poisson((2 + 6 * positions[:, :1]) * np.ones(200)), positions)
    assert run_rival("sparkx", flat, adjust_depth=False).selected.all()
    assert run_rival("sparkx", flat).selected.sum() <= 2


@pytest.mark.parametrize("key", RIVALS)
def test_storage_and_block_size_change_nothing(tissue, key, tmp_path, monkeypatch):
    values = tissue.counts.toarray()
    values[5] = 0  # an empty spot, which is left out
    expected = run_rival(key, replace(tissue, counts=sparse.csr_matrix(values)), n_domains=2).score
    ad.AnnData(sparse.csr_matrix(values)).write_h5ad(tmp_path / "x.h5ad")
    monkeypatch.setattr(_expression, "_ROW_BLOCK", 9000)
    monkeypatch.setattr(_expression, "_GENE_BLOCK", 20_000)
    on_disk = ad.read_h5ad(tmp_path / "x.h5ad", backed="r")
    before = values.copy()
    for matrix in (values, sparse.csc_array(values.astype(int)), on_disk.X):
        np.testing.assert_allclose(run_rival(key, replace(tissue, counts=matrix), n_domains=2).score, expected, 1e-6)
    np.testing.assert_array_equal(values, before)


@pytest.mark.parametrize("key", RIVALS)
def test_empty_rare_and_constant_genes_are_not_tested(tissue, key):
    values = tissue.counts.toarray()
    values[:, 0], values[9:, 1], values[:, 2] = 0, 0, 3
    positions = np.round(tissue.positions * (5, 5, 0))  # one flat slice, with many spots at each position
    ranking = run_rival(key, tissue_of(values, positions), adjust_depth=False)
    assert np.isnan(ranking.score[:3]).all()
    assert not ranking.selected[:3].any()
    assert np.isfinite(ranking.score[3:]).all()
    assert not run_rival(key, tissue_of(values[:, :3], positions), adjust_depth=False).selected.any()


@pytest.mark.parametrize("key", RIVALS)
def test_progress_rises_and_cancels(tissue, key):
    shares = []
    run_rival(key, tissue, progress=lambda share, words: shares.append(share))
    assert shares == sorted(shares)

    def cancel(share, words):
        if share >= 0.1:
            raise Cancelled

    with pytest.raises(Cancelled):
        run_rival(key, tissue, progress=cancel)


def test_mistakes_are_named(tissue):
    with pytest.raises(InputError, match="Choose one of sparkx"):
        run_rival("spark", tissue)
    with pytest.raises(InputError, match="between 0 and 1"):
        run_rival("moran", tissue, fdr=5)
    with pytest.raises(InputError, match="missing or infinite"):
        run_rival("moran", replace(tissue, counts=np.full((400, 150), np.nan)))
    with pytest.raises(InputError, match="Only 0 spots"):
        run_rival("hvg", replace(tissue, counts=np.zeros((400, 150))))
    with pytest.raises(InputError, match="same position"):
        run_rival("sparkx", replace(tissue, positions=np.ones((400, 3))))


def test_listing_the_rivals_loads_none_of_them():
    code = "import sys, napari_mmtest.screening.baselines; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "sklearn" not in loaded
    assert "napari_mmtest.screening.baselines._moran" not in loaded

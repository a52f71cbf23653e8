"""Every scale at once, depth from flat genes, and the effect size."""

import anndata
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import cdist
from sklearn.metrics import average_precision_score

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.progress import silent
from napari_mmtest.screening import Screening, ScreeningSettings
from napari_mmtest.screening._lanes import LANES, from_tiles, tiles_shape, to_tiles
from napari_mmtest.screening._workers import TaskContext, Workers
from napari_mmtest.screening.model._residuals import BlockDepths, residuals
from napari_mmtest.screening.model._scale_prior import scale_prior
from napari_mmtest.screening.neighbours._blocks import block_order, finest_levels
from napari_mmtest.screening.neighbours._metric import metric_of
from napari_mmtest.screening.neighbours._scales import build_scales, exact_products
from napari_mmtest.screening.neighbours._spots import choose_spots
from napari_mmtest.simulation._paper import paper_simulation
from napari_mmtest.simulation._planted import mixed_patches, strong_markers

Y, X = np.indices((48, 48)).reshape(2, -1)


def on_grid(*means, pitch=1.0):
    """Counts with these means, each (spots, genes), beside 60 flat genes."""
    random = np.random.default_rng(0)
    means = np.column_stack([*means, np.full((len(X), 60), 4.0)])
    counts = random.poisson(random.gamma(5, means / 5))
    return anndata.AnnData(counts, obsm={"spatial": pitch * np.column_stack([X, Y])})


@pytest.fixture(scope="module")
def weights(make_tissue):
    tissue = Tissue.from_adata(make_tissue(side=9, slices=2, jitter=0.2))
    settings = ScreeningSettings("all", slices="separate", adjust_depth=False)
    spots = choose_spots(tissue, settings, np.ones(162))
    metric, levels = metric_of(tissue.positions, settings, None).take(spots.kept), finest_levels(spots.sizes)
    order = block_order(TaskContext(), spots, metric, levels)
    return spots, metric, build_scales(spots, metric, order, levels, Workers(), silent)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_residuals_equal_the_formula_in_whole_and_partial_tiles(dtype):
    random, genes = np.random.default_rng(0), LANES + 5
    depth = random.uniform(0.5, 2, (300, 1))
    sums = random.poisson(depth * random.gamma(4, 1, (300, genes + 3))).astype(dtype)
    sums[7] *= 12
    tiles = np.full(tiles_shape(300, genes), np.nan, np.float32)
    found = residuals(sums, 3, genes, BlockDepths(depth[:, 0], depth[:, 0] ** 2, np.array([0, 300])), True, tiles)
    x = sums[:, 3:].astype(float)
    mu = depth * x.sum(axis=0) / depth.sum()
    dispersion = (((x - mu) ** 2 / mu).sum(axis=0) - 299) / mu.sum(axis=0)
    expected = np.clip((x - mu) / np.sqrt(mu + dispersion * mu**2), -5, 5)
    assert (expected == 5).any()
    expected -= expected.mean(axis=0)
    np.testing.assert_allclose(from_tiles(tiles, genes), expected, atol=1e-4)
    np.testing.assert_allclose(found.dispersion, dispersion, rtol=1e-4)
    np.testing.assert_allclose([found.variance[0], found.third[0]], stats.moment(expected, [2, 3]), rtol=1e-3)


def test_exact_products_equal_the_formula(weights):
    spots, metric, scales = weights
    values = np.random.default_rng(0).normal(size=(len(spots), 3))
    expected = np.zeros((len(scales.widths), 3))
    for group, within in zip(spots.groups, scales.neighbours.T, strict=True):
        distances = cdist(metric.parts[0][group], metric.parts[0][group])
        for scale, r in enumerate(within):
            width = np.sort(distances, axis=1)[:, r]
            w = np.maximum(np.exp(-(distances**2) / np.outer(width, width)) - np.exp(-3), 0) / (1 - np.exp(-3))
            np.fill_diagonal(w, 0)
            expected[scale] += np.einsum("ig,ij,jg->g", values[group], w, values[group])
    np.testing.assert_allclose(exact_products(TaskContext(), values, spots, metric, scales)[0], expected)


@pytest.mark.parametrize("exact", [False, True])
def test_the_null_moments_are_those_of_shuffled_values(weights, exact):
    spots, metric, scales = weights
    random, values = np.random.default_rng(0), np.zeros((len(scales.parents), 20_000), np.float32)
    for group in spots.groups:
        values[group] = random.permuted(np.tile(stats.zscore(random.normal(size=(81, 1))), 20_000), axis=0)
    if exact:
        products, moments = exact_products(TaskContext(), values[: len(spots)], spots, metric, scales)
    else:
        products, moments = scales.products(to_tiles(values), 20_000), scales.moments
    deviation = np.sqrt(moments.variance.sum(axis=1))
    np.testing.assert_allclose((products.mean(axis=1) - moments.mean.sum(axis=1)) / deviation, 0, atol=0.03)
    np.testing.assert_allclose(products.std(axis=1), deviation, rtol=0.05)
    np.testing.assert_allclose(stats.skew(products, axis=1), moments.third.sum(axis=1) / deviation**3, atol=0.25)


@pytest.mark.parametrize("options", [{}, {"family": "gaussian"}, {"slices": "separate"}], ids=str)
def test_the_fast_form_selects_as_the_exact_one(make_tissue, options):
    adata, tables = make_tissue(side=20, genes=120, spatial=60, effect=1.4, jitter=0.2), []
    for exact in (False, True):
        mm.mm_test(adata, beta="all", exact=exact, knockoff_draws=4, **options)
        tables.append(adata.var.copy())
    assert stats.spearmanr(*(table["mm_statistic"] for table in tables))[0] > 0.95
    assert (tables[0]["mm_selected"] == tables[1]["mm_selected"]).mean() > 0.93


@pytest.mark.slow
def test_mixed_patch_sizes_need_all_scales():
    adata = mixed_patches(np.column_stack([X, Y]), np.ones(len(X)), 0 * X, 400, 200, 1.5)
    found = {}
    for beta in ("all", "auto", 0.9):
        mm.mm_test(adata, beta=beta, knockoff_draws=2)
        found[beta] = adata.var["mm_selected"][:200].sum()
    assert found["all"] > found["auto"] >= found[0.9]


def test_weak_patterns_of_one_size_are_ranked_nearly_as_by_the_best_beta():
    precision = {"all": 0, "auto": 0}
    for seed in range(3):
        adata = paper_simulation("strips", "negative_binomial", n_genes=1500, fold=1.73, seed=seed)
        for beta in precision:
            mm.mm_test(adata, beta=beta, seed=seed)
            precision[beta] += average_precision_score(adata.var["true_spatial"], adata.var["mm_statistic"]) / 3
    assert precision["all"] >= 0.97 * precision["auto"] > 0.8


def test_a_ball_and_its_shell_are_found_as_by_the_best_beta():
    found = {"all": 0, 0.6: 0}
    for seed in range(4):
        adata = paper_simulation("3d", "negative_binomial", n_genes=2000, fold=1.96, seed=seed)
        for beta in found:
            mm.mm_test(adata, beta=beta, seed=seed, knockoff_draws=4)
            found[beta] += (adata.var["mm_selected"] & adata.var["true_spatial"]).sum()
    assert found["all"] >= 0.97 * found[0.6] > 600


def test_scales_are_weighed_by_the_other_genes_alone():
    evidence = np.random.default_rng(0).exponential(size=(8, 400))
    np.testing.assert_allclose(scale_prior(evidence), 1 / 8)
    evidence[5, :40] += 8
    weights = scale_prior(evidence)
    assert (weights[5] > 0.8).all() and weights.min() > 0.015
    evidence[:, 0] = [50, 0, 0, 0, 0, 0, 0, 1]
    np.testing.assert_allclose(scale_prior(evidence)[:, 0], weights[:, 0])


def test_a_genes_scale_is_the_size_of_its_patches():
    sides = np.tile([3, 6, 12, 24], 2)
    squares, bands = ([3 + 5 * ((X // side + y // side) % 2) for side in sides[:4]] for y in (Y, 0))
    adata = on_grid(*squares, *bands, pitch=100)
    mm.mm_test(adata, beta="all")
    np.testing.assert_allclose(np.log2(adata.var["mm_scale"][:8] / (100 * sides)), 0, atol=1)
    assert (np.diff(adata.var["mm_scale"][:8].to_numpy().reshape(2, 4)) > 0).all()
    assert adata.var["mm_scale"][8:].isna().mean() > 0.7
    mm.mm_test(adata)
    assert adata.var["mm_scale"].isna().all()


@pytest.mark.parametrize("beta", ["all", 0.6])
def test_the_effect_follows_the_contrast_and_not_the_abundance(beta):
    adata = on_grid(*(mean * fold ** (X < 24) for fold in (2.0, 8.0) for mean in (3, 30, 3000)))
    mm.mm_test(adata, beta=beta)
    doubled, strong, flat = np.split(adata.var["mm_effect"].to_numpy(), [3, 6])
    np.testing.assert_allclose(doubled, 0.085, rtol=0.25)
    assert strong.max() < 1.2 * strong.min()
    assert strong.min() > 3 * doubled.max() > 30 * flat.max()


@pytest.mark.parametrize("fold", [1, 20])
def test_depth_does_not_follow_the_markers(fold):
    adata = strong_markers(500, 25, fold)
    flat, totals = adata.X[:, 25:].sum(axis=1), adata.X.sum(axis=1)
    mm.mm_test(adata)
    assert np.log(adata.obs["mm_depth"] / flat).std() < 0.05
    assert (np.log(totals / flat).std() > 0.1) == (fold > 1)
    assert adata.obs["mm_depth"].mean() == pytest.approx(totals.mean())
    mm.mm_test(adata, adjust_depth="total")
    assert "mm_depth" not in adata.obs


def test_a_spot_with_markers_alone_gets_a_depth():
    adata = strong_markers(60, 12, 6, counts=50)
    adata.X[5] = 100 * (np.arange(60) == 0)
    mm.mm_test(adata)
    assert adata.obs["mm_depth"].iloc[5] > 10


def test_the_result_says_what_genes_were_compared_with_where_most_are_spatial():
    for markers, said in ((20, False), (70, True)):
        adata = strong_markers(100, markers, 4)
        mm.mm_test(adata, beta="all")
        record = adata.uns["mm_test"]
        assert (f"the {record['n_reference']} genes with the least pattern" in record["notes"]) == said


def test_a_record_of_format_1_was_adjusted_by_total_counts(adata):
    mm.mm_test(adata, adjust_depth="total")
    record = {name: value for name, value in adata.uns["mm_test"].items() if name != "n_reference"}
    record["settings"]["adjust_depth"] = True
    assert Screening.restore(adata.var.drop(columns=["mm_effect", "mm_scale"]), record).settings.adjust_depth == "total"


@pytest.mark.parametrize("shape", [(3, 1), (4, 30), (6, 2), (17, 5)])
@pytest.mark.parametrize("exact", [False, True])
def test_the_smallest_tissues(shape, exact):
    random = np.random.default_rng(0)
    adata = anndata.AnnData(sparse.csr_matrix(random.poisson(9, shape)), obsm={"spatial": random.random((shape[0], 2))})
    mm.mm_test(adata, beta="all", exact=exact, min_spots=0)
    assert not adata.var["mm_selected"].any()
    assert np.isfinite(adata.obs["mm_depth"]).all()


@pytest.mark.parametrize(("name", "least"), [("olfactory_bulb", 700), ("pancreas_tumour", 1500)])
def test_real_tissue_has_many_spatial_genes(real_data, name, least):
    adata = anndata.read_h5ad(real_data / "h5ad" / f"{name}.h5ad")
    mm.mm_test(adata, beta="all")
    assert adata.var["mm_selected"].sum() >= least

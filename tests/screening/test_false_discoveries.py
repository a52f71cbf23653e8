"""Knockoffs, q-values, and the share of false discoveries over repeated simulations."""

import anndata
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.screening import ScreeningSettings, screen, shuffled
from napari_mmtest.screening._lanes import from_tiles, to_tiles
from napari_mmtest.screening.model._fdr import q_values
from napari_mmtest.screening.model._knockoffs import BinnedGenes, BlockShuffler, binomial, draw_knockoffs, gene_keys
from napari_mmtest.simulation._planted import strong_markers

GO_ON = np.zeros(1, np.uint8)


def one_gene(values, counts):
    keys = gene_keys(pd.Index(["a"]), 0, False)
    return BinnedGenes(keys, values, np.array([[counts]], np.int32), np.array([len(counts)]), np.ones(1))


def outcomes(simulate, runs, **options):
    """Return each run's false discovery proportion and power."""
    results = []
    for seed in range(runs):
        adata = simulate(seed)
        mm.mm_test(adata, seed=seed, **options)
        selected, planted = adata.var["mm_selected"], adata.var.get("planted", adata.var.get("true_spatial"))
        false, true = (selected & ~planted).sum(), (selected & planted).sum()
        results.append((false / max(1, false + true), true / max(1, planted.sum())))
    return np.array(results).T


def assert_controlled(proportions):
    """The mean is at most two standard errors above 5%, and there are enough runs for that to be under 7%."""
    assert stats.sem(proportions) < 0.01
    assert proportions.mean() <= 0.05 + 2 * stats.sem(proportions)


BOTH_DEFAULTS = pytest.mark.parametrize("beta", ["all", 0.9])


@BOTH_DEFAULTS
@pytest.mark.parametrize(("genes", "markers", "fold", "runs"), [(300, 120, 6, 8), (40, 10, 4, 50)])
def test_strong_markers_do_not_make_flat_genes_look_spatial(beta, genes, markers, fold, runs):
    def simulate(seed):
        return strong_markers(genes, markers, fold, seed=seed)

    proportions, power = outcomes(simulate, runs, beta=beta)
    assert_controlled(proportions)
    assert power.mean() > 0.95
    assert outcomes(simulate, 2, beta=beta, adjust_depth="total")[0].mean() > 0.3


@pytest.mark.slow
def test_spots_with_50_counts():
    proportions, power = outcomes(lambda seed: strong_markers(300, 60, 6, counts=50, seed=seed), 16, beta="all")
    assert_controlled(proportions)
    assert power.mean() > 0.8


@BOTH_DEFAULTS
def test_planted_genes_on_the_hearts_positions_and_depths(real_data, beta):
    heart = anndata.read_h5ad(real_data / "h5ad" / "heart_3d.h5ad")
    depth = np.asarray(heart.X.sum(axis=1))
    regions = heart.obs["annotation"].cat.codes.to_numpy()

    def simulate(seed):
        random = np.random.default_rng(seed)
        shares = np.tile(np.exp(random.normal(0, 1, 400)), (regions.max() + 1, 1))
        shares[:, :120] *= np.exp(random.normal(0, 0.7, (len(shares), 120)))
        means = depth * shares[regions] / shares[0].sum()
        var = pd.DataFrame({"planted": np.arange(400) < 120}, index=[f"g{k}" for k in range(400)])
        counts = random.poisson(random.gamma(3, means / 3))
        return anndata.AnnData(counts, obs=heart.obs[["slice"]], var=var, obsm={"spatial": heart.obsm["spatial"]})

    proportions, power = outcomes(simulate, 8, beta=beta)
    assert_controlled(proportions)
    assert power.mean() > 0.7
    assert outcomes(simulate, 1, beta=beta, adjust_depth=False)[0].mean() > 0.5


@BOTH_DEFAULTS
def test_pure_noise_gives_nothing_but_under_the_papers_rule(make_tissue, beta):
    def simulate(seed):
        return make_tissue(side=10, genes=200, spatial=0, seed=seed)

    assert outcomes(simulate, 40, beta=beta)[0].mean() <= 1 / 20
    assert outcomes(simulate, 20, beta=beta, rule="paper")[0].mean() > 0.2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": "poisson"},
        {"family": "gaussian"},
        {"beta": "auto", "knockoff_draws": 20},
        {"distance": "position+histology"},
        {"beta": "all"},
        {"beta": "all", "family": "gaussian"},
        {"beta": "all", "distance": "position+histology"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_small_panel(make_tissue, options):
    def simulate(seed):
        adata = make_tissue(side=10, genes=60, spatial=24, seed=seed, effect=4.0)
        adata.obsm["X_histology"] = np.random.default_rng(seed).normal(adata.obsm["spatial"][:, :1], 3, (200, 6))
        return adata

    proportions, power = outcomes(simulate, 24, **options)
    assert_controlled(proportions)
    assert power.mean() > 0.6


@BOTH_DEFAULTS
@pytest.mark.slow
def test_shifts_between_slices_do_not_count_when_they_are_separate(make_tissue, beta):
    def simulate(seed):
        adata = make_tissue(side=10, slices=3, genes=200, spatial=60, seed=seed, effect=4.0)
        random = np.random.default_rng(seed)
        adata.obsm["spatial"][:, 2] *= 10
        kept = random.uniform(0.2, 1, (3, 200))[adata.obs["slice"].cat.codes]
        adata.X = random.binomial(adata.X.toarray().astype(int), kept)
        return adata

    proportions, power = outcomes(simulate, 16, beta=beta, slices="separate")
    assert_controlled(proportions)
    assert power.mean() > 0.5
    assert outcomes(simulate, 2, beta=beta, slices="stack")[0].mean() > 0.3


@BOTH_DEFAULTS
@pytest.mark.parametrize("slices", ["stack", "separate"])
def test_shuffling_removes_the_signal(make_tissue, slices, beta):
    tissue = Tissue.from_adata(make_tissue(genes=200, spatial=60))
    assert screen(tissue, ScreeningSettings(beta, slices=slices)).n_selected > 40
    assert (
        np.mean([shuffled(tissue, ScreeningSettings(beta, slices=slices, seed=seed)).n_selected for seed in range(8)])
        < 1
    )


@pytest.mark.parametrize("slices", ["stack", "separate"])
def test_fast_knockoffs_are_distributed_as_plain_resampling(make_tissue, slices):
    tissue = Tissue.from_adata(make_tissue(genes=20, jitter=0.1))
    options = {"slices": slices, "knockoff_draws": 200, "beta": 0.7}
    fast, plain = (screen(tissue, ScreeningSettings(exact=exact, **options)).knockoffs for exact in (False, True))
    assert stats.ks_2samp(fast, plain).pvalue > 0.001


@pytest.mark.parametrize(("n", "p"), [(20, 0.1), (1000, 0.009), (25, 0.45), (10**6, 0.3), (300, 0.99)])
def test_binomial_draws(n, p):
    state, draws = 1, []
    for _ in range(20_000):
        draw, state = binomial(n, p, np.uint64(state))
        draws.append(draw)
    points = np.unique(draws)
    gaps = np.searchsorted(np.sort(draws), points, side="right") / len(draws) - stats.binom.cdf(points, n, p)
    assert np.abs(gaps).max() < stats.kstwo.isf(0.001, len(draws))


@pytest.mark.parametrize("counts", [(97, 2, 1), (20, 50, 30)])
def test_every_spot_draws_its_own_value_with_replacement(counts):
    draws, values = 4000, np.array([[0.0, 1.0, 5.0]])
    deviations = np.empty((draws, 100, 1), np.float32)
    weights = draw_knockoffs(one_gene(values, counts), np.arange(101), np.array([0, 100]), deviations, GO_ON)
    spots = np.rint(deviations[:, :, 0] + weights[:, 0] @ values.T / 100)
    found = spots[:, :, None] == values[0]
    np.testing.assert_array_equal(found.sum(axis=1), weights[:, 0])
    assert stats.chisquare(found.sum(axis=0).ravel(), np.tile(counts, 100) * draws / 100, ddof=99).pvalue > 0.001
    np.testing.assert_allclose(weights[:, 0].var(axis=0), np.array(counts) * (1 - np.array(counts) / 100), rtol=0.15)


def test_blocks_are_shuffled_evenly_within_their_group_and_apart_for_each_gene():
    genes = pd.Index(np.arange(6000).astype(str))
    tiles = to_tiles(np.tile(np.arange(9)[:, None], len(genes)))
    shuffler = BlockShuffler(gene_keys(genes, 0, False), np.array([0, 4, 7]))
    shuffler.shuffle(tiles)
    values = from_tiles(tiles, len(genes))
    np.testing.assert_array_equal(np.sort(values, axis=0).mean(axis=1), np.arange(9))
    assert values[:4].max() == 3
    assert values[7:].min() == 7
    orders = np.unique(values, axis=1, return_counts=True)[1]
    assert len(orders) == 24 * 6
    assert stats.chisquare(orders).pvalue > 0.001


def test_a_large_tissue_is_drawn_evenly_in_parts():
    draws, blocks, size = 300, 8, 20_000
    gene, deviations = one_gene(np.array([[0.0, 1.0]]), (144_000, 16_000)), np.empty((draws, blocks, 1), np.float32)
    weights = draw_knockoffs(gene, np.arange(blocks + 1) * size, np.array([0, blocks]), deviations, GO_ON)
    assert (weights.sum(axis=2) == blocks * size).all()
    sums = deviations[:, :, 0] + weights[:, :, 1] / blocks
    assert stats.kstest(sums.ravel(), stats.norm(0.1 * size, np.sqrt(0.09 * size)).cdf).pvalue > 0.001
    assert np.abs(np.corrcoef(sums.T) - np.eye(blocks)).max() < 0.25


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    statistics=st.lists(st.integers(0, 12), min_size=1, max_size=30),
    knockoffs=st.lists(st.integers(0, 9), max_size=30),
    draws=st.integers(1, 4),
    rule=st.sampled_from(["knockoff+", "paper"]),
)
def test_q_values_follow_their_definition(statistics, knockoffs, draws, rule):
    statistics, knockoffs = np.array(statistics, float), np.array(knockoffs, float)

    def estimate(h):
        return ((rule != "paper") + (knockoffs >= h).sum()) / draws / max(1, (statistics >= h).sum())

    expected = [min([1, *(estimate(h) for h in statistics if 0 < h <= own)]) for own in statistics]
    np.testing.assert_allclose(q_values(statistics, knockoffs, draws, rule), expected)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(seed=st.integers(0, 1000), targets=st.lists(st.floats(0.001, 0.999), min_size=2, max_size=2).map(sorted))
def test_a_lower_target_never_adds_a_gene(make_tissue, seed, targets):
    tissue = Tissue.from_adata(make_tissue(seed=seed, effect=1.7))
    strict, loose = (screen(tissue, ScreeningSettings(fdr=fdr, knockoff_draws=5)) for fdr in targets)
    assert (strict.table["mm_selected"] <= loose.table["mm_selected"]).all()
    pd.testing.assert_frame_equal(loose.at_fdr(targets[0]).table, strict.table)


def test_too_few_genes_to_certify_is_said_with_a_remedy_that_works(make_tissue):
    tissue = Tissue.from_adata(make_tissue(genes=30, spatial=4, effect=6.0))
    result = screen(tissue, ScreeningSettings(knockoff_draws=1))
    assert result.n_selected == 0
    (note,) = (note for note in result.notes if "knockoff_draws" in note)
    assert not any("knockoff_draws" in note for note in result.at_fdr(0.5).notes)
    draws = int(note.split(" to ")[-1].split()[0])
    assert screen(tissue, ScreeningSettings(knockoff_draws=draws)).n_selected >= 4

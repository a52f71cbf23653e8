"""The exact path against the formulas, written out spot by spot, and the fast path against the exact one."""

import math

import anndata
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import napari_mmtest as mm
from napari_mmtest.screening import FAMILIES, neighbour_count
from napari_mmtest.screening.model._mixture import quasi_gain

V1 = {"negative_binomial": lambda mu: mu, "poisson": lambda mu: 0, "gaussian": lambda mu: 0}
V2 = {"negative_binomial": lambda mu: mu**2, "poisson": lambda mu: mu, "gaussian": lambda mu: 1}
Q = {
    "negative_binomial": lambda x, mu, phi: x * np.log(mu) - (x + 1 / phi) * np.log(1 + phi * mu),
    "poisson": lambda x, mu, phi: (x * np.log(mu) - mu) / phi,
    "gaussian": lambda x, mu, phi: -((x - mu) ** 2) / (2 * phi),
}


def transcription(matrix, distances, family, beta, groups=None):
    """Return the statistic, the dispersion and S / tau of each column."""
    n = len(matrix)
    groups = np.zeros(n) if groups is None else groups
    deviations, counts = np.empty(matrix.shape), []
    for i in range(n):
        own = groups == groups[i]
        counts.append(min(max(round(own.sum() ** beta), 2), own.sum() - 1))
        near = own & (distances[i] <= np.sort(distances[i, own])[counts[-1] - 1] * (1 + 1e-9))
        deviations[i] = matrix[near].mean(axis=0) - matrix[own].mean(axis=0)
    r = round(np.mean(counts))
    results = []
    for x, s in zip(matrix.T.astype(np.longdouble), (deviations**2).mean(axis=0), strict=True):
        mean, tau = x.mean(), x.var()
        floor = 0.01 * tau if family == "gaussian" else 0.01
        phi = max((tau - V1[family](mean) - math.sqrt(r) * s) / V2[family](mean), floor)
        alpha, mu = np.full((2, 1), 0.5), mean + np.array([[-1e-4], [1e-4]]) * np.sqrt(tau)
        for _ in range(math.ceil(min(math.log(n) ** 2, 0.4 * math.sqrt(r) * math.log(n)))):
            joint = np.log(alpha) + Q[family](x, mu, phi)
            w = np.exp(joint - np.logaddexp(*joint))
            alpha, mu = w.mean(axis=1, keepdims=True), (w @ x / w.sum(axis=1))[:, None]
            mu = mu if family == "gaussian" else np.maximum(mu, 1e-10)
        gain = np.logaddexp(*(np.log(alpha) + Q[family](x, mu, phi))) - Q[family](x, mean, phi)
        results.append((max(2 * gain.sum(), 0), phi, s / tau))
    return np.array(results, float)


def assert_matches(adata, expected):
    found = adata.var[["mm_statistic", "mm_dispersion", "mm_spatial_share"]].to_numpy()
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-12)
    assert expected[:, 0].max() > 10
    assert ((expected[:, 0] > 1e-9) & (expected[:, 0] < 1)).any()


def adjusted(adata):
    counts = adata.X.toarray().astype(float)
    depth = adata.obs[["mm_depth"]].to_numpy() if "mm_depth" in adata.obs else counts.sum(axis=1, keepdims=True)
    return counts / (depth / depth.mean())


def distances_of(adata):
    return cdist(adata.obsm["spatial"], adata.obsm["spatial"])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("beta", "adjust"), [(0.9, True), (0.7, "total"), (0.5, False)])
def test_exact_equals_the_formulas(adata, family, beta, adjust):
    mm.mm_test(adata, exact=True, family=family, beta=beta, adjust_depth=adjust, knockoff_draws=1)
    values = adjusted(adata) if adjust and family != "gaussian" else adata.X.toarray().astype(float)
    assert_matches(adata, transcription(values, distances_of(adata), family, beta))


def test_exact_equals_the_formulas_for_separate_slices_of_unequal_size(make_tissue):
    adata = make_tissue(slices=3)[:370].copy()
    mm.mm_test(adata, exact=True, slices="separate", beta=0.8, knockoff_draws=1)
    groups = adata.obs["slice"].cat.codes.to_numpy()
    assert_matches(adata, transcription(adjusted(adata), distances_of(adata), "negative_binomial", 0.8, groups))


def test_exact_equals_the_formulas_for_negative_values(adata):
    adata.X = stats.zscore(np.log1p(adjusted(adata))) * 1e-3 - 5
    mm.mm_test(adata, exact=True, family="gaussian", knockoff_draws=1)
    assert_matches(adata, transcription(adata.X, distances_of(adata), "gaussian", 0.9))


def test_exact_equals_the_formulas_for_position_plus_histology(adata):
    features = np.random.default_rng(0).normal(0, 1000, (adata.n_obs, 5))
    adata.obsm["X_histology"] = features
    mm.mm_test(adata, exact=True, distance="position+histology", histology_weight=0.3, knockoff_draws=1)
    parts = [d / np.sqrt((d**2).mean()) for d in (distances_of(adata), cdist(features, features))]
    assert_matches(adata, transcription(adjusted(adata), 0.7 * parts[0] + 0.3 * parts[1], "negative_binomial", 0.9))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("base", "mu", "phi"), [(2, 7, 0.4), (30, 0.2, 0.01), (0.05, 0.050001, 12)])
def test_q_is_the_integral_of_the_score(family, base, mu, phi):
    slope, offset = quasi_gain(FAMILIES[family].degree, float(base), float(mu), *FAMILIES[family].factors(float(phi)))
    for x in (0, 1, 4.5, 300):
        area = integrate.quad(lambda t, x=x: (x - t) / (V1[family](t) + phi * V2[family](t)), base, mu)[0]
        assert slope * x + offset == pytest.approx(area, rel=1e-8)


def test_neighbour_count_stays_within_its_bounds():
    assert [neighbour_count(*pair) for pair in [(11_061, 0.9), (100, 0.01), (100, 0.9999)]] == [4359, 2, 99]


@settings(derandomize=True, deadline=None, max_examples=12, phases=[Phase.generate])
@given(
    seed=st.integers(0, 1000),
    scale=st.floats(1e-4, 1e4),
    shift=st.floats(-1000, 1000),
    beta=st.floats(0.3, 0.95),
    jitter=st.sampled_from([0.0, 0.3]),
)
def test_exact_statistic_ignores_the_frame_and_the_order_of_spots(make_tissue, seed, scale, shift, beta, jitter):
    adata = make_tissue(side=9, genes=16, spatial=4, seed=seed, jitter=jitter)
    moved = adata[np.random.default_rng(seed).permutation(adata.n_obs)].copy()
    moved.obsm["spatial"] = (Rotation.random(random_state=seed).apply(moved.obsm["spatial"].copy()) + shift) * scale
    for each in (adata, moved):
        mm.mm_test(each, knockoff_draws=1)
    # Flat genes are found on spatial blocks, whose cuts turn with the frame. So that depth is alike, not equal.
    assert np.log(moved.obs["mm_depth"] / adata.obs["mm_depth"]).std() < 0.1
    for each in (adata, moved):
        mm.mm_test(each, exact=True, beta=beta, adjust_depth="total", knockoff_draws=1)
    np.testing.assert_allclose(moved.var["mm_statistic"], adata.var["mm_statistic"], rtol=1e-6, atol=1e-12)


def agreement(adata, **options):
    mm.mm_test(adata, exact=True, knockoff_draws=1, **options)
    exact = adata.var["mm_statistic"].copy()
    mm.mm_test(adata, knockoff_draws=1, **options)
    assert exact.isna().equals(adata.var["mm_statistic"].isna())
    return stats.spearmanr(exact, adata.var["mm_statistic"], nan_policy="omit")[0]


@pytest.mark.parametrize(
    "options",
    [{}, {"beta": 0.5}, {"family": "poisson", "adjust_depth": False}, {"slices": "separate"}, {"distance": "noisy"}],
    ids=str,
)
def test_fast_path_ranks_as_the_exact_one(make_tissue, options):
    adata = make_tissue(side=26, genes=120, spatial=60, effect=1.5, jitter=0.2)
    adata.obsm["noisy"] = np.tile(adata.obsm["spatial"], 7) + np.random.default_rng(0).normal(0, 4, (adata.n_obs, 21))
    assert agreement(adata, **options) >= 0.995


def test_fast_path_resolves_values_far_from_zero(make_tissue):
    adata = make_tissue(side=20, genes=100, spatial=50, effect=1.5, jitter=0.2)
    adata.X = np.log1p(adjusted(adata)) - 1e5
    assert agreement(adata, family="gaussian") >= 0.995


@pytest.mark.parametrize(("name", "step"), [("visium_hippocampus", 1), ("heart_3d", 10), ("starmap_mpfc", 1)])
def test_fast_path_ranks_as_the_exact_one_on_real_data(real_data, name, step):
    assert agreement(anndata.read_h5ad(real_data / "h5ad" / f"{name}.h5ad")[:, ::step].copy()) >= 0.995


def test_heart_markers_rank_in_the_top_50(real_data):
    heart = anndata.read_h5ad(real_data / "h5ad" / "heart_3d.h5ad")
    mm.mm_test(heart)
    assert heart.var.loc[["MYH6", "MYH7", "ELN"], "mm_rank"].max() <= 50

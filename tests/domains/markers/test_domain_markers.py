from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.domains import _values, best_matches, enrichment, overlap, profile, rank_markers, similar_genes


@pytest.fixture(scope="module")
def brain():
    adata = mm.simulated_brain(n_spots=2_000, n_genes=1_000, n_slices=8)
    counts = adata.X.tolil()
    counts[:, 0] = 0
    adata.X = counts.tocsr()
    return adata


@pytest.fixture(scope="module")
def labels(brain):
    return brain.obs["true_domain"].cat.codes.to_numpy()


@pytest.fixture(scope="module")
def adjusted(brain):
    counts = brain.X.toarray().astype(float)
    return counts / counts.sum(axis=1, keepdims=True) * counts.sum(axis=1).mean()


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(_values, "BLOCK_VALUES", 100_000)


def test_profile_and_markers_equal_plain_arithmetic(brain, labels, adjusted):
    labels = np.where(labels == 3, -1, labels)
    found = profile(Tissue.from_adata(brain), labels, n_domains=20)
    assert found.mean.shape == (20, 1_000)
    assert found.sizes[3] == found.mean[3].max() == 0
    np.testing.assert_allclose(found.mean[5], adjusted[labels == 5].mean(axis=0))
    np.testing.assert_allclose(found.detected[5], (adjusted[labels == 5] > 0).mean(axis=0))
    assert found.home[0] == -1

    table = rank_markers(found, np.arange(0, 1_000, 2), top=4)
    assert set(table["domain"]) == set(labels) - {-1}
    assert (table["gene"] % 2 == 0).all()
    assert table.groupby("domain")["effect_size"].is_monotonic_decreasing.all()
    for row in table.itertuples():
        inside, outside = (
            adjusted[rows, row.gene] for rows in (labels == row.domain, ~np.isin(labels, [row.domain, -1]))
        )
        a, b = np.log1p(inside), np.log1p(outside)
        assert row.effect_size == pytest.approx((a.mean() - b.mean()) / np.sqrt((a.var() + b.var()) / 2))
        assert row.log2_fold_change == pytest.approx(np.log2((inside.mean() + 0.01) / (outside.mean() + 0.01)))
        assert (row.detected_in, row.detected_out) == pytest.approx(((inside > 0).mean(), (outside > 0).mean()))


def test_top_markers_are_the_planted_ones(brain, labels):
    table = rank_markers(profile(Tissue.from_adata(brain), labels), np.arange(1_000), top=2)
    regions = brain.obs["true_domain"].cat.categories[table["domain"]]
    assert list(brain.var["true_marker_of"].iloc[table["gene"]]) == list(regions)


def test_values_that_are_not_counts_keep_their_scale_and_have_no_fold_change(brain, labels):
    values = np.random.default_rng(0).normal(-5, 1, (2_000, 3)) + np.outer(labels == 4, [0, 3, 0])
    tissue = replace(Tissue.from_adata(brain), counts=values)
    found = profile(tissue, np.where(labels == 0, -1, labels), counts=False)
    np.testing.assert_allclose(found.mean[4], values[labels == 4].mean(axis=0), rtol=1e-6)
    assert found.home[1] == 4
    assert rank_markers(found, np.arange(3))["log2_fold_change"].isna().all()


def test_nothing_to_compare_gives_no_markers(brain, labels):
    tissue = Tissue.from_adata(brain)
    assert rank_markers(profile(tissue, labels), np.arange(0)).empty
    for label in (0, -1):
        assert rank_markers(profile(tissue, np.full(2_000, label)), np.arange(10), top=None).empty


def test_marker_sets_name_their_domains_and_random_sets_name_none(brain, labels):
    found = profile(Tissue.from_adata(brain), labels)
    known = ["CA", "DG", "Thalamus"]
    sets = {name: np.flatnonzero(brain.var["true_marker_of"] == name) for name in known}
    rng = np.random.default_rng(0)
    sets |= {f"random {i}": rng.choice(np.flatnonzero(~brain.var["true_spatial"]), 10) for i in range(10)}
    sets |= {"empty": np.array([]), "never seen": np.array([0])}
    scores = enrichment(found, sets)
    assert np.isnan(scores[:, -2:]).all()
    regions = brain.obs["true_domain"].cat.categories
    assert best_matches(scores, list(sets)) == [name if name in known else None for name in regions]


def test_a_tie_or_a_weak_score_is_no_match():
    assert best_matches(np.array([[1.0, 0.95], [0.1, 0], [0, 1.0], [0.3, 0]]), ["a", "b"]) == [None, None, "b", None]
    assert best_matches(np.empty((2, 0)), []) == [None, None]


def test_similar_genes_are_scored_by_pearson_correlation(brain, adjusted):
    gene, *others = np.flatnonzero(brain.var["true_marker_of"] == "DG")
    candidates = np.array([*others, 7, gene, 3, 0])
    found = similar_genes(Tissue.from_adata(brain), gene, candidates)
    expected = np.corrcoef(np.log1p(adjusted[:, [gene, *candidates[:-1]]]).T)[0, 1:]
    np.testing.assert_allclose(found, [*expected, 0], atol=1e-5)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.integers(-1, 3), st.integers(-1, 4)), min_size=1, max_size=30))
def test_overlap_agrees_with_scikit_learn(pairs):
    a, b = np.array(pairs).T
    table, ari = overlap(a, b)
    assert table.tolist() == [[pairs.count((i, j)) for j in range(b.max() + 1)] for i in range(a.max() + 1)]
    both = (a >= 0) & (b >= 0)
    assert ari == pytest.approx(adjusted_rand_score(a[both], b[both]) if both.sum() > 1 else np.nan, nan_ok=True)

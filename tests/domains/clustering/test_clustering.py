from dataclasses import replace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import napari_mmtest as mm
from napari_mmtest._core.cache import Cache
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.progress import silent
from napari_mmtest._core.threads import on_one_core
from napari_mmtest.domains import (
    DomainSettings,
    DomainTree,
    _values,
    cluster,
    embed,
    made_from,
    profile,
    split,
)
from napari_mmtest.domains.clustering import _components, _neighbours, _space


@pytest.fixture(scope="module")
def brain():
    adata = mm.simulated_brain(n_spots=2_000, n_genes=1_200, n_slices=8)
    adata.var["mm_selected"] = adata.var["true_spatial"]
    return adata


@pytest.fixture(scope="module")
def tissue(brain):
    return Tissue.from_adata(brain)


@pytest.fixture(scope="module")
def genes(brain):
    return np.flatnonzero(brain.var["true_spatial"])


def stripes(signal, shift=0.0, n_slices=3, side=18):
    """Three stripes through every slice, as values that are not counts."""
    rng = np.random.default_rng(0)
    z, y, x = np.mgrid[:n_slices, :side, :side].reshape(3, -1)
    truth = x * 3 // side
    values = signal * rng.normal(size=(3, 40))[truth] + shift * rng.normal(size=(n_slices, 40))[z]
    values += rng.normal(size=values.shape)
    names = tuple(map(str, range(n_slices)))
    return Tissue(values, pd.RangeIndex(40), np.c_[x, y, z].astype(float), z.astype(np.int32), names), truth


def plain_components(matrix, genes, counts=True):
    values = matrix.astype(np.float64)
    if counts:
        depth = values.sum(axis=1, keepdims=True)
        values = np.log1p(values / depth * depth.mean())
    values = values[:, genes]
    values = values[:, values.std(axis=0) > 0]
    z = ((values - values.mean(axis=0)) / values.std(axis=0)).clip(-10, 10)
    z -= z.mean(axis=0)
    return z @ on_one_core(np.linalg.eigh, z.T @ z)[1][:, ::-1]


@pytest.mark.parametrize(("n_genes", "settled"), [(300, 30), (1_200, 15)])
def test_components_equal_those_of_the_dense_z_scores(brain, n_genes, settled):
    found = _components.principal_components(brain.X, np.arange(n_genes), True, 0, silent)
    expected = plain_components(brain.X.toarray(), np.arange(n_genes))[:, :30]
    signs = np.sign((found * expected).sum(axis=0))
    np.testing.assert_allclose((found * signs)[:, :settled], expected[:, :settled], atol=0.02)
    np.testing.assert_allclose(found.std(axis=0), expected.std(axis=0), rtol=0.02)


def test_values_that_are_not_counts_are_neither_scaled_nor_logged():
    values = np.random.default_rng(0).normal(size=(400, 6)) + np.array([0, 0, -5, 100, 1, 0])
    values[0, 3] = 0  # More than 10 standard deviations down.
    found = _components.principal_components(values, np.arange(6), False, 0, silent)
    np.testing.assert_allclose(np.abs(found), np.abs(plain_components(values, np.arange(6), False)), atol=2e-3)


def test_graph_holds_the_pruned_jaccard_overlap_of_the_20_nearest():
    points = np.random.default_rng(0).normal(size=(450, 11)).astype(np.float32)
    lists = _neighbours.nearest(points, points, 20, silent, "")
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    np.testing.assert_allclose(np.take_along_axis(distances, lists, 1), np.sort(distances)[:, :20], atol=1e-4)
    sets = [set(row) for row in lists]
    jaccard = {(i, j): len(a & b) / len(a | b) for i, a in enumerate(sets) for j, b in enumerate(sets) if i < j}
    edges, weights = _neighbours.shared_neighbour_graph(lists, silent)
    found = dict(zip(map(tuple, edges.tolist()), weights, strict=True))
    assert found == pytest.approx({edge: weight for edge, weight in jaccard.items() if weight >= 1 / 15})


@pytest.mark.parametrize(
    "settings", [DomainSettings(), DomainSettings("leiden"), DomainSettings("kmeans", n_domains=17)]
)
def test_each_method_finds_the_regions(brain, tissue, genes, settings):
    found = cluster(tissue, genes, settings)
    assert adjusted_rand_score(found.labels, brain.obs["true_domain"]) > 0.85
    assert (np.diff(np.bincount(found.labels)) <= 0).all()
    np.testing.assert_array_equal(found.labels, cluster(tissue, genes, settings).labels)


@pytest.mark.parametrize(("method", "wanted"), [("louvain", 1), ("louvain", 4), ("louvain", 25), ("leiden", 12)])
def test_the_wanted_number_of_domains_is_met(tissue, genes, method, wanted):
    assert cluster(tissue, genes, DomainSettings(method, n_domains=wanted)).labels.max() + 1 == wanted


def test_the_resolution_reported_gives_the_same_domains(tissue, genes):
    found = cluster(tissue, genes, DomainSettings(n_domains=22))
    assert not found.notes
    np.testing.assert_array_equal(
        found.labels, cluster(tissue, genes, DomainSettings(resolution=found.resolution)).labels
    )


@pytest.mark.slow
def test_a_new_resolution_reuses_components_and_graph_and_other_changes_do_not(tissue, genes):
    def run(genes, settings, cache):
        said = set()
        found = cluster(tissue, genes, settings, cache=cache, progress=lambda _, message: said.add(message))
        return found.labels, {"Finding principal components", "Linking similar spots"} & said

    cache = Cache()
    run(genes, DomainSettings(), cache)
    for chosen, settings, redone in [
        (genes, DomainSettings(resolution=9), 0),
        (genes, DomainSettings(smoothing=0.5), 1),
        (genes, DomainSettings(smoothing=0.5, remove_slice_shifts=True), 1),
        (genes, DomainSettings(top_genes=50), 2),
        (genes[::-1], DomainSettings(top_genes=50), 2),
    ]:
        labels, steps = run(chosen, settings, cache)
        assert len(steps) == redone
        np.testing.assert_array_equal(labels, run(chosen, settings, None)[0])


def test_smoothing_recovers_domains_lost_in_noise():
    tissue, truth = stripes(signal=0.2)
    plain, smooth = (
        cluster(tissue, np.arange(40), DomainSettings("kmeans", n_domains=3, smoothing=amount), counts=False).labels
        for amount in (0, 0.8)
    )
    assert adjusted_rand_score(plain, truth) < 0.45
    assert adjusted_rand_score(smooth, truth) > 0.75


def test_separate_samples_are_never_mixed():
    tissue, _ = stripes(signal=0, shift=0.3)
    tissue = replace(tissue, positions=tissue.positions * [1, 1, 0.01])
    settings = DomainSettings("kmeans", n_domains=3, smoothing=1)
    mixed, apart = (cluster(tissue, np.arange(40), settings, counts=False, separate=s).labels for s in (False, True))
    assert adjusted_rand_score(apart, tissue.slices) > 0.95
    assert adjusted_rand_score(mixed, tissue.slices) < 0.5


def test_slice_shifts_are_removed_but_anatomy_that_differs_between_slices_is_kept(brain, tissue, genes):
    shifted, truth = stripes(signal=0.7, shift=1.5)
    for remove, follows in ((False, shifted.slices), (True, truth)):
        settings = DomainSettings("kmeans", n_domains=3, remove_slice_shifts=remove)
        assert adjusted_rand_score(cluster(shifted, np.arange(40), settings, counts=False).labels, follows) > 0.95
    labels = cluster(tissue, genes, DomainSettings(remove_slice_shifts=True)).labels
    assert adjusted_rand_score(labels, brain.obs["true_domain"]) > 0.85


def test_every_kind_of_matrix_gives_the_same_domains(brain, tissue, genes, tmp_path, monkeypatch):
    monkeypatch.setattr(_values, "BLOCK_VALUES", 100_000)
    expected = cluster(tissue, genes, DomainSettings()).labels
    before = brain.X.copy()
    halves = (np.repeat(brain.X.data / 2, 2), np.repeat(brain.X.indices, 2), brain.X.indptr * 2)
    brain.copy().write_h5ad(tmp_path / "brain.h5ad")
    backed = ad.read_h5ad(tmp_path / "brain.h5ad", backed="r")
    kinds = [brain.X.toarray().astype(np.uint16), brain.X.tocsc(), sparse.csr_array(halves, brain.shape), backed.X]
    for matrix in kinds:
        np.testing.assert_array_equal(cluster(replace(tissue, counts=matrix), genes, DomainSettings()).labels, expected)
    backed.file.close()
    assert (before != brain.X).nnz == 0
    assert kinds[2].nnz == 2 * brain.X.nnz


def test_domains_learnt_on_a_sample_agree_with_those_learnt_on_all(tissue, genes, monkeypatch):
    expected = cluster(tissue, genes, DomainSettings()).labels
    monkeypatch.setattr(_space, "MOST_LEARNT", 1_200)
    monkeypatch.setattr(_components, "MOST_SPOTS", 1_000)
    monkeypatch.setattr(_neighbours, "_CANDIDATES", 400)
    found = cluster(tissue, genes, DomainSettings())
    assert adjusted_rand_score(found.labels, expected) > 0.9
    assert "learnt on 1,200" in found.notes[0]


@pytest.mark.parametrize("settings", [DomainSettings(), DomainSettings("kmeans", n_domains=9)])
def test_splitting_the_hippocampus_parts_ca_from_dg(brain, tissue, genes, settings):
    rows = np.random.default_rng(0).permutation(np.flatnonzero(brain.obs["true_domain"].isin(["CA", "DG"])))
    assert adjusted_rand_score(split(tissue, genes, rows, settings), brain.obs["true_domain"].iloc[rows]) > 0.95
    with pytest.raises(mm.InputError, match="too few"):
        split(tissue, genes, rows[:2], settings)


@pytest.mark.parametrize("n", [3, 4, 7, 25])
@pytest.mark.parametrize("n_genes", [1, 1_200])
def test_tiny_tissues_get_a_domain_for_every_spot(tissue, n, n_genes):
    chosen = np.argsort(-np.ravel(tissue.counts.sum(axis=0)))[:n_genes]
    few = tissue.take(np.linspace(0, 1_999, n).astype(int))
    for settings in (DomainSettings(), DomainSettings("kmeans", n_domains=2, smoothing=0.5, remove_slice_shifts=True)):
        labels = cluster(few, chosen, settings).labels
        assert len(labels) == n
        assert np.bincount(labels).all()


def test_find_domains_writes_what_cluster_finds_and_it_can_be_saved(brain, tissue, genes, tmp_path):
    adata = brain.copy()
    adata.var["mm_rank"] = np.arange(adata.n_vars, 0, -1)
    adata.layers["counts"], adata.X = adata.X, None
    adata.uns["mm_test"] = {"layer": "counts"}
    mm.find_domains(adata, top_genes=200, seed=3)
    adata.write_h5ad(tmp_path / "saved.h5ad")
    saved = ad.read_h5ad(tmp_path / "saved.h5ad")

    expected = cluster(tissue, genes[::-1], DomainSettings(top_genes=200, seed=3)).labels
    assert list(saved.obs["domain"]) == [str(label + 1) for label in expected]
    assert len(set(saved.uns["domain_colors"])) == expected.max() + 1 == saved.uns["mm_domains"]["n_found"]
    assert saved.uns["mm_domains"]["n_genes"] == 200
    assert (saved.var["mm_domain"].notna() == saved.var["mm_selected"]).all()
    ca = saved.obs["domain"][saved.obs["true_domain"] == "CA"].mode()[0]
    assert (saved.var["mm_domain"][saved.var["true_marker_of"] == "CA"] == ca).mean() > 0.8


@pytest.mark.parametrize(("family", "slices"), [("gaussian", "stack"), ("poisson", "separate")])
@pytest.mark.slow
def test_find_domains_follows_the_family_and_slice_mode_of_the_test(brain, family, slices):
    adata = brain[:, :300].copy()
    mm.mm_test(adata, family=family, slices=slices)
    mm.find_domains(adata, smoothing=0.7)
    selected = np.flatnonzero(adata.var["mm_selected"])
    reading = {"counts": family != "gaussian", "separate": slices == "separate"}
    depth = adata.obs["mm_depth"].to_numpy(float) if reading["counts"] else None
    tissue = replace(Tissue.from_adata(adata), depth=depth)
    expected = cluster(tissue, selected, DomainSettings(smoothing=0.7), **reading).labels
    np.testing.assert_array_equal(adata.obs["domain"].cat.codes, expected)


def test_a_column_of_the_users_is_kept_and_our_own_is_replaced(brain):
    adata = brain.copy()
    adata.obs["domain"], adata.uns["domain_colors"] = adata.obs["true_domain"], ["#123456"]
    mm.find_domains(adata)
    mm.find_domains(adata, method="auto", n_domains=3)
    assert adata.obs["domain_before"].equals(adata.obs["true_domain"])
    assert adata.uns["domain_before_colors"] == ["#123456"]
    assert "domain_before_2" not in adata.obs

    adata.obs["domain"] = renamed = adata.obs["domain"].cat.rename_categories({"1": "cortex"})
    mm.find_domains(adata, method="auto", n_domains=3)
    assert adata.obs["domain_before"].equals(adata.obs["true_domain"])
    assert adata.obs["domain_before_2"].equals(renamed)


def test_another_key_leaves_the_main_result_whole_and_the_tree_can_be_saved(brain, tmp_path):
    adata = brain.copy()
    mm.find_domains(adata)
    main = adata.obs["domain"].copy()
    mm.find_domains(adata, method="auto", n_domains=4, key_added="coarse")
    adata.write_h5ad(tmp_path / "saved.h5ad")
    saved = ad.read_h5ad(tmp_path / "saved.h5ad")
    assert saved.obs["domain"].equals(main)
    assert saved.uns["mm_domains"]["method"] == "louvain"
    tree = DomainTree.from_arrays(saved.uns["mm_domains_coarse"]["tree"])
    np.testing.assert_array_equal(saved.obs["coarse"].cat.codes, tree.labels(4))
    np.testing.assert_array_equal(saved.obs["coarse_confidence"], tree.confidence(4))
    assert list(saved.uns["coarse_colors"]) == tree.colors(4)


def test_the_record_tells_which_test_and_genes_the_domains_came_from(brain, tissue, genes):
    adata = brain.copy()
    mm.find_domains(adata, exclude_genes=adata.var_names[genes[:100]], top_genes=50)
    record = adata.uns["mm_domains"]
    np.testing.assert_array_equal(
        adata.obs["domain"].cat.codes, cluster(tissue, genes[100:150], DomainSettings()).labels
    )
    assert list(record["excluded_genes"]) == list(adata.var_names[genes[:100]])
    assert record["made_from"] == made_from(adata.var)
    adata.var["mm_selected"] = np.roll(adata.var["mm_selected"], 1)
    assert record["made_from"] != made_from(adata.var)


def test_the_depth_of_the_test_is_divided_by_unless_it_used_totals(brain, tissue, genes):
    depth = np.random.default_rng(0).lognormal(0, 1, brain.n_obs)
    for adjust, used in ((True, depth), ("total", None)):
        adata = brain.copy()
        adata.obs["mm_depth"], adata.uns["mm_test"] = depth, {"adjust_depth": adjust}
        mm.find_domains(adata)
        expected = cluster(replace(tissue, depth=used), genes, DomainSettings()).labels
        np.testing.assert_array_equal(adata.obs["domain"].cat.codes, expected)
    means = profile(replace(tissue, depth=depth), np.zeros(brain.n_obs, int)).mean[0]
    np.testing.assert_allclose(means, (brain.X.toarray() * (depth.mean() / depth)[:, None]).mean(axis=0), rtol=1e-5)


def test_counts_restored_from_their_logarithms_are_counts(brain):
    adata = brain.copy()
    adata.X.data = np.expm1(np.log1p(adata.X.data.astype(np.float32)))
    assert (adata.X.data % 1).any()
    mm.find_domains(adata)
    assert adjusted_rand_score(adata.obs["domain"], adata.obs["true_domain"]) > 0.85


def test_spots_without_counts_still_get_a_domain(brain):
    adata = brain.copy()
    adata.X.data[: adata.X.indptr[3]] = 0
    mm.find_domains(adata)
    assert adata.obs["domain"].notna().all()
    assert adjusted_rand_score(adata.obs["domain"], adata.obs["true_domain"]) > 0.85


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "ward"}, "louvain, leiden or kmeans"),
        ({"method": "kmeans"}, "how many domains"),
        ({"resolution": 0}, "above 0"),
        ({"resolution": float("nan")}, "above 0"),
        ({"resolution": 1e6}, "Lower the resolution"),
        ({"smoothing": 1.5}, "from 0"),
        ({"n_domains": 2.5}, "whole number"),
        ({"n_domains": 5_000}, "Ask for fewer"),
        ({"top_genes": 0}, "at least 1"),
        ({"seed": -1}, "at least 0"),
        ({"key_added": "slice"}, "holds the slices"),
        ({"key_added": ""}, "a name for the column"),
        ({"exclude_genes": ["absent"]}, "not in var_names"),
        ({"layer": "absent"}, "no layer"),
    ],
)
def test_bad_settings_are_explained(brain, options, words):
    with pytest.raises(mm.InputError, match=words):
        mm.find_domains(brain, **options)
    assert "domain" not in brain.obs


def test_other_genes_are_never_used_in_place_of_selected_ones(brain):
    adata = brain.copy()
    adata.var["mm_selected"] = False
    with pytest.raises(mm.InputError, match="No gene is selected"):
        mm.find_domains(adata)
    del adata.var["mm_selected"]
    with pytest.raises(mm.InputError, match="Run mm_test first"):
        mm.find_domains(adata)


@pytest.mark.parametrize(("value", "words"), [(np.nan, "missing or infinite"), (-1, "not counts"), (0.5, "normalised")])
def test_values_that_cannot_be_counts_are_refused(brain, value, words):
    adata = brain.copy()
    adata.X.data[5] = value
    with pytest.raises(mm.InputError, match=words):
        mm.find_domains(adata)


@pytest.mark.parametrize("step", ["Finding principal components", "Clustering by Louvain", "Profiling the domains"])
def test_cancelling_writes_nothing_and_the_next_run_works(brain, step):
    def cancel(fraction, message):
        if message == step:
            raise mm.Cancelled

    adata, fractions = brain.copy(), []
    with pytest.raises(mm.Cancelled):
        mm.find_domains(adata, progress=cancel)
    assert "domain" not in adata.obs
    assert "mm_domains" not in adata.uns
    mm.find_domains(adata, progress=lambda fraction, _: fractions.append(fraction))
    assert np.diff(fractions).min() > -1e-9
    assert "domain" in adata.obs


@pytest.mark.slow
def test_umap_keeps_regions_together_for_spots_learnt_on_or_not(brain, tissue, genes, monkeypatch):
    monkeypatch.setattr(_space, "MOST_LEARNT", 1_200)
    layout = embed(tissue, genes, DomainSettings())
    assert layout.shape == (2_000, 2)
    assert layout.dtype == np.float32
    truth = brain.obs["true_domain"].cat.codes.to_numpy()
    assert (truth[_neighbours.nearest(layout, layout, 6, silent, "")] == truth[:, None]).mean() > 0.9
    np.testing.assert_array_equal(layout, embed(tissue, genes, DomainSettings()))
    assert np.isfinite(embed(tissue.take(np.arange(0, 2_000, 200)), genes[:1], DomainSettings())).all()

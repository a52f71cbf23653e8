from dataclasses import replace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.patterns import Patterns, PatternSettings, _group, group_genes, thumbnails

MARKERS = 100


def strips(n_strips=5, n_slices=1, side=30, fold=3.0, mean=3.0, along=0, times=None, seed=0):
    """100 markers, each raised in one strip, and 100 flat genes. `times(rng, positions)` multiplies the rates."""
    rng = np.random.default_rng(seed)
    positions = np.indices((n_slices, side, side)).reshape(3, -1).T[:, ::-1].astype(float)
    strip = (positions[:, along] * n_strips // (positions[:, along].max() + 1)).astype(int)
    marker_of = np.r_[np.arange(MARKERS) % n_strips, np.full(100, -1)]
    depth = np.exp(0.4 * np.sin(5 * positions[:, 1] / side) + rng.normal(0, 0.3, len(strip)))
    rate = np.outer(depth, rng.lognormal(np.log(mean), 0.7, 200)) * np.where(strip[:, None] == marker_of, fold, 1)
    rate = rate * rng.gamma(5, 0.2, rate.shape) * (1 if times is None else times(rng, positions))
    return ad.AnnData(
        sparse.csr_matrix(rng.poisson(rate).astype(np.float32)),
        obs=pd.DataFrame(
            {"slice": positions[:, 2].astype(int), "strip": strip, "depth": depth}, np.arange(len(strip)).astype(str)
        ),
        var=pd.DataFrame({"marker_of": marker_of}, [f"g{j}" for j in range(200)]),
        obsm={"spatial": positions},
    )


def grouped(adata, n_genes=MARKERS, **options):
    return group_genes(Tissue.from_adata(adata), np.arange(n_genes), **options)


def assert_finds_the_strips(found, adata):
    truth = adata.var["marker_of"].to_numpy()[:MARKERS]
    assert found.n_patterns == truth.max() + 1
    assert adjusted_rand_score(truth, found.labels[:MARKERS]) >= 0.9


@pytest.fixture(scope="module")
def five():
    adata = strips()
    return adata, grouped(adata, 120)


def test_markers_planted_in_five_strips_come_out_as_five_patterns(tmp_path):
    adata = strips()
    mm.mm_test(adata, beta="all")
    mm.find_patterns(adata)
    adata.write_h5ad(tmp_path / "x.h5ad")
    adata = ad.read_h5ad(tmp_path / "x.h5ad")
    labels, scores = adata.var["mm_pattern"], adata.obsm["X_mm_patterns"]
    assert list(labels.cat.categories) == ["1", "2", "3", "4", "5"]
    assert adjusted_rand_score(adata.var["marker_of"], labels.cat.codes) >= 0.9
    assert labels[~adata.var["mm_selected"]].isna().all()
    for k, name in enumerate(labels.cat.categories):
        genes = adata.uns["mm_patterns"]["genes"][name]
        assert set(genes) == set(adata.var_names[labels == name])
        assert np.mean((scores.argmax(axis=1) == k) == (adata.obs["strip"] == adata.var["marker_of"][genes[0]])) > 0.97


@pytest.mark.parametrize(
    "case",
    [{"n_strips": 2}, {"n_strips": 20, "side": 40, "fold": 6}, {"fold": 2, "mean": 1}, {"mean": 0.15, "side": 60}],
    ids=["two", "twenty", "faint", "sparse"],
)
def test_the_number_follows_the_data(case):
    adata = strips(**case)
    assert_finds_the_strips(grouped(adata), adata)


def test_noise_shared_within_a_spot_does_not_group_genes():
    programme = np.arange(200) // 5 % 4  # cuts across the strips
    adata = strips(times=lambda rng, at: rng.lognormal(0, 0.8, (len(at), 4))[:, programme])
    alike = np.corrcoef(np.log1p(adata.X.toarray()).T)[:MARKERS, :MARKERS]
    same_strip, same_programme = (np.equal.outer(x[:MARKERS], x[:MARKERS]) for x in (np.arange(200) % 5, programme))
    assert alike[same_programme & ~same_strip].mean() > alike[same_strip & ~same_programme].mean()
    assert_finds_the_strips(grouped(adata), adata)


def test_genes_that_fit_no_pattern_stay_unassigned(five):
    adata, found = five
    assert_finds_the_strips(found, adata)
    assert (found.labels[MARKERS:] == -1).sum() >= 99
    assert found.n_unassigned == (found.labels[:120] == -1).sum()
    assert np.array_equal(np.isnan(found.fit), found.labels < 0)


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_few_flat_genes_that_agree_by_chance_are_no_pattern(seed):
    adata = strips(seed=seed)
    tissue = replace(Tissue.from_adata(adata), depth=adata.obs["depth"].to_numpy())  # against totals none is flat
    assert_finds_the_strips(group_genes(tissue, np.arange(200)), adata)


@pytest.mark.parametrize("n_genes", [0, 1, 2, 20, 200])
def test_noise_gives_no_pattern_and_says_so(n_genes, tmp_path):
    adata = strips(fold=1)
    found = grouped(adata, n_genes)
    assert found.n_patterns == found.cut(3).n_patterns == Patterns.restore(found.record()).n_patterns == 0
    assert found.notes
    found.write(adata)
    adata.write_h5ad(tmp_path / "x.h5ad")
    assert adata.obsm["X_mm_patterns"].shape == (900, 0)
    assert thumbnails(adata.obsm["spatial"], np.zeros(900, int), found.scores) == []


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("n_slices", [2, 8])
def test_technical_shifts_between_slices_do_not_group_genes(n_slices, separate):
    def shifts(rng, at):
        return rng.lognormal(0, 0.5, (n_slices, 200))[at[:, 2].astype(int)]

    adata = strips(n_slices=n_slices, side=20, times=shifts)
    found = grouped(adata, separate=separate)
    assert_finds_the_strips(found, adata)
    if separate:
        assert np.abs(pd.DataFrame(found.scores).groupby(adata.obs["slice"].to_numpy()).mean()).max().max() < 1e-4


def test_layers_that_fill_whole_slices_are_patterns_of_a_stack_only():
    adata = strips(n_strips=3, n_slices=12, side=10, along=2)
    assert_finds_the_strips(grouped(adata), adata)
    assert grouped(adata, separate=True).n_patterns == 0


def test_the_tests_depth_is_followed():
    """Against total counts, flat genes dip where a strong marker is high, and so form a pattern."""
    adata = strips(
        times=lambda rng, at: np.where((at[:, :1] < 6) & (np.arange(200) < 100) & (np.arange(200) % 5 == 0), 8, 1)
    )
    tissue, flat = Tissue.from_adata(adata), np.arange(MARKERS, 200)
    assert group_genes(tissue, flat).n_patterns > 0
    assert group_genes(replace(tissue, depth=adata.obs["depth"].to_numpy() * 70), flat).n_patterns == 0


def test_gaussian_values_are_scored_by_their_mean_z_score():
    adata = strips()
    values = np.random.default_rng(0).normal(size=adata.shape)
    values += 1.5 * (adata.obs["strip"].to_numpy()[:, None] == adata.var["marker_of"].to_numpy())
    adata.X = values * np.geomspace(0.01, 100, 200) - 5
    found = grouped(adata, counts=False)
    assert_finds_the_strips(found, adata)
    z = (values - values.mean(axis=0)) / values.std(axis=0)
    for level in (found, found.cut(2), found.cut(8)):
        np.testing.assert_allclose(level.score(1), z[:, level.genes_of(1)].mean(axis=1), atol=1e-3)


def test_another_number_splits_or_merges_and_survives_a_file(five, tmp_path):
    found = five[1]
    ad.AnnData(uns={"all": found.cut(7).record()}).write_h5ad(tmp_path / "x.h5ad")
    restored = Patterns.restore(ad.read_h5ad(tmp_path / "x.h5ad").uns["all"])
    assert restored.n_patterns == 7
    np.testing.assert_array_equal(restored.cut(None).scores, found.scores)
    for n in range(1, found.n_max):
        coarse, fine = restored.cut(n), restored.cut(n + 1)
        assert len(set(zip(coarse.labels, fine.labels, strict=True))) == n + 2  # nested; -1 is one of the pairs
        assert list(fine.sizes) == sorted(fine.sizes, reverse=True)
    assert "at most" in found.cut(99).notes[0]
    with pytest.raises(mm.InputError, match="incomplete"):
        Patterns.restore(found.record() | {"leaves": found.tree.leaves[1:]})


def test_pooled_spots_give_the_same_patterns(monkeypatch):
    monkeypatch.setattr(_group, "_MOST_NODES", 600)
    adata = strips(n_slices=2, side=50, mean=0.3)
    assert_finds_the_strips(grouped(adata), adata)


def test_the_storage_does_not_matter(five, tmp_path):
    adata, found = five
    adata.write_h5ad(tmp_path / "x.h5ad")
    on_disk = ad.read_h5ad(tmp_path / "x.h5ad", backed="r")
    for matrix in (on_disk.X, adata.X.tocsc(), adata.X.toarray().astype(np.uint16)):
        other = group_genes(replace(Tissue.from_adata(adata), counts=matrix), np.arange(120)[::-1])
        np.testing.assert_array_equal(other.labels, found.labels)
        np.testing.assert_allclose(other.scores, found.scores, atol=1e-5)
    on_disk.file.close()


def test_empty_spots_constant_genes_and_a_slice_of_one_spot_do_no_harm():
    adata = strips()
    counts = adata.X.toarray()
    counts[::50], counts[:, 100] = 0, 0
    adata.X = counts
    adata.obs["slice"] = np.arange(900) == 5
    found = grouped(adata, 101)
    assert_finds_the_strips(found, adata)
    assert np.isfinite(found.scores).all()


def test_a_thumbnail_shows_the_slice_and_the_place_of_its_pattern():
    adata = strips(n_slices=2, side=20)
    positions, slices = adata.obsm["spatial"] * (1, 0.5, 1), adata.obs["slice"].to_numpy()
    (picture,) = thumbnails(positions, slices, ((positions[:, :1] < 5) & (slices[:, None] == 1)).astype(float), 40)
    assert picture.slice == 1
    assert picture.image[20, 2:7].min() > 0.9
    assert picture.image[20, 15:38].max() < 0.1
    assert np.isnan(picture.image[:5]).all()
    noise = np.random.default_rng(0).normal(0, np.where(slices == 1, 0.1, 0.2))
    (filled,) = thumbnails(positions, slices, (noise + 3 * (slices == 1))[:, None], 40)
    assert filled.slice == 1
    assert np.nanmin(filled.image) > 0.5


def test_mistakes_are_named_and_cancelling_writes_nothing():
    adata, shares = strips(), []

    def cancel(share, message):
        shares.append(share)
        if message.startswith("Scoring"):
            raise mm.Cancelled

    with pytest.raises(mm.InputError, match="Run mm_test first"):
        mm.find_patterns(adata)
    adata.var["mm_selected"] = adata.var["marker_of"] >= 0
    with pytest.raises(mm.InputError, match="n_patterns cannot be 0"):
        PatternSettings(0)
    with pytest.raises(mm.Cancelled):
        mm.find_patterns(adata, progress=cancel)
    assert shares == sorted(shares)
    assert "mm_pattern" not in adata.var
    mm.find_patterns(adata, n_patterns=3, exclude_genes=["g0"])
    assert adata.obsm["X_mm_patterns"].shape == (900, 3)
    assert pd.isna(adata.var.loc["g0", "mm_pattern"])
    adata.X = adata.X.log1p()
    with pytest.raises(mm.InputError, match="not counts"):
        mm.find_patterns(adata)


def test_the_heart_has_a_ventricular_and_an_atrial_pattern(real_data):
    adata = ad.read_h5ad(real_data / "h5ad" / "heart_3d.h5ad")
    mm.mm_test(adata, beta="all")
    mm.find_patterns(adata)
    assert adata.var.loc[["MYH7", "MYH6", "ELN"], "mm_pattern"].nunique() == 3


def test_each_layer_of_the_olfactory_bulb_has_its_pattern(real_data):
    adata = ad.read_h5ad(real_data / "h5ad" / "olfactory_bulb.h5ad")
    mm.mm_test(adata, beta="all")
    mm.find_patterns(adata)
    by_layer = pd.DataFrame(adata.obsm["X_mm_patterns"]).groupby(adata.obs["annotation"].to_numpy()).mean()
    assert by_layer.idxmax().nunique() >= 4  # of 5 layers, each one spot thick
    assert adata.var.loc[["Penk", "Doc2g", "Fabp7"], "mm_pattern"].nunique() == 3


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "missing"), (-1, "negative")])
def test_values_that_cannot_be_counts_are_refused(five, value, cause):
    adata = five[0].copy()
    adata.X.data[adata.X.indptr[800]] = value
    with pytest.raises(mm.InputError, match=cause):
        grouped(adata)

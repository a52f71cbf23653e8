from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.domains import DomainSettings, cluster, overlap, split
from napari_mmtest.domains.anatomy import _grow

AUTO = DomainSettings("auto")
GENES = np.arange(120)


def tissue_of(kinds, positions, fold=4.0, slices=None, shift=0.0):
    """Counts in which each kind of spot raises 10 genes of its own, and each slice scales every gene."""
    rng = np.random.default_rng(0)
    slices = np.zeros(len(kinds), np.int32) if slices is None else slices.astype(np.int32)
    means = rng.lognormal(0.5, 0.7, len(GENES)) * np.where(kinds[:, None] == GENES // 10, fold, 1)
    means *= rng.lognormal(0, shift, (slices.max() + 1, len(GENES)))[slices] * rng.lognormal(0, 0.3, (len(kinds), 1))
    counts = rng.poisson(means * rng.gamma(5, 0.2, means.shape))
    names = tuple(map(str, range(slices.max() + 1)))
    return Tissue(counts, pd.Index(GENES.astype(str)), np.c_[positions, slices].astype(float), slices, names)


def scattered(n=2_400):
    positions = np.random.default_rng(1).random((n, 2))
    return positions, (3 * positions[:, 0]).astype(int)


def grid(side, n_slices=1):
    slices, x, y = np.mgrid[:n_slices, :side, :side].reshape(3, -1)
    return np.c_[x, y], slices


def ari(a, b):
    return overlap(a, b)[1]


@pytest.mark.parametrize("fold", [1.6, 3, 10])
def test_three_bands_give_three_domains(fold):
    positions, bands = scattered()
    found = cluster(tissue_of(bands, positions, fold), GENES, AUTO)
    assert found.tree.chosen == 3
    assert ari(found.labels, bands) > 0.9


def test_bands_of_mixed_cell_types_give_the_bands_and_not_the_types():
    positions, bands = scattered()
    rng = np.random.default_rng(2)
    types = np.where(rng.random(len(bands)) < 0.5, bands, rng.integers(5, size=len(bands)))
    found = cluster(tissue_of(types, positions, 6), GENES, AUTO)
    assert found.tree.chosen == 3
    assert ari(found.labels, bands) > 0.85


def test_a_band_and_a_ring_one_spot_wide_survive():
    positions, _ = grid(40)
    truth = np.where(positions[:, 0] == 20, 2, positions[:, 0] > 20)
    truth[np.abs(np.hypot(*(positions - [9, 20]).T) - 6) < 0.5] = 3
    found = cluster(tissue_of(truth, positions), GENES, AUTO)
    table = overlap(truth, found.labels)[0]
    assert table.shape == (4, 4)
    assert (table.max(axis=1) > 0.9 * table.sum(axis=1)).all()
    assert (table.max(axis=0) > 0.9 * table.sum(axis=0)).all()


@pytest.mark.parametrize(("n", "types", "n_slices"), [(300, 1, 1), (2_400, 5, 1), (2_400, 1, 3)])
def test_tissue_without_structure_is_one_domain_but_can_be_cut_on_request(n, types, n_slices):
    positions, _ = scattered(n)
    kinds = np.random.default_rng(2).integers(types, size=n)
    tissue = tissue_of(kinds, positions, slices=np.arange(n) % n_slices, shift=0.3)
    found = cluster(tissue, GENES, AUTO)
    assert not found.labels.any()
    assert "one domain" in found.notes[0]
    assert cluster(tissue, GENES, replace(AUTO, n_domains=4)).labels.max() == 3


@pytest.mark.parametrize(("own_share", "shift"), [(0, 0.6), (0.35, 0.6), (0.85, 0.1), (1, 0.1)])
def test_slice_shifts_go_and_a_region_of_one_slice_stays(own_share, shift):
    positions, slices = grid(21, 4)
    truth = np.where((slices == 3) & (positions[:, 0] < 21 * own_share), 3, positions[:, 0] // 7)
    found = cluster(tissue_of(truth, positions, slices=slices, shift=shift), GENES, AUTO)
    assert found.tree.chosen == truth.max() + 1
    assert ari(found.labels, truth) > 0.95


def test_confidence_is_lower_where_the_domain_is_wrong():
    positions, bands = scattered()
    found = cluster(tissue_of(bands, positions, 1.5), GENES, AUTO)
    right = overlap(found.labels, bands)[0].argmax(axis=1)[found.labels] == bands
    assert found.confidence[right].mean() > 0.9
    assert found.confidence[~right].mean() < 0.75


def test_domains_learnt_on_patches_keep_a_thin_band(monkeypatch):
    monkeypatch.setattr(_grow, "MOST_MERGED", 2_000)
    positions = np.mgrid[:24, :200].reshape(2, -1).T
    truth = np.where(positions[:, 0] == 5, 2, positions[:, 0] > 12)
    found = cluster(tissue_of(truth, positions), GENES, AUTO)
    assert found.tree.chosen == 3
    assert ari(found.labels, truth) > 0.98


def test_a_volume_of_cells_is_cut_along_its_depth():
    positions = np.random.default_rng(1).random((3_000, 3))
    layers = (3 * positions[:, 2]).astype(int)
    found = cluster(replace(tissue_of(layers, positions[:, :2], 2.5), positions=positions), GENES, AUTO)
    assert found.tree.chosen == 3
    assert ari(found.labels, layers) > 0.85


@pytest.mark.slow
def test_the_brain_is_found_with_its_ca_and_dg_by_any_seed():
    adata = mm.simulated_brain(n_spots=4_000, n_genes=1_200, n_slices=10)
    tissue, genes, truth = Tissue.from_adata(adata), np.flatnonzero(adata.var["true_spatial"]), adata.obs["true_domain"]
    first, second = (cluster(tissue, genes, replace(AUTO, seed=seed)).labels for seed in (0, 1))
    assert min(ari(first, truth.cat.codes), ari(first, second)) >= 0.95
    for region in ("CA", "DG"):
        assert (truth[first == np.bincount(first[truth == region]).argmax()] == region).mean() > 0.9
    rows = np.flatnonzero(truth.isin(["CA", "DG"]))
    assert ari(split(tissue, genes, rows, AUTO), truth.cat.codes.iloc[rows]) > 0.9


@pytest.mark.slow
def test_a_number_of_domains_is_a_level_of_one_tree():
    positions, bands = scattered(900)
    tissue = tissue_of(bands, positions)
    tree = cluster(tissue, GENES, AUTO).tree
    for n in (1, 2, 7, 40):
        found = cluster(tissue, GENES, replace(AUTO, n_domains=n))
        assert found.labels.max() + 1 == n
        np.testing.assert_array_equal(found.tree.labels(min(n, tree.finest)), tree.labels(n))


@pytest.mark.parametrize("n", [3, 4, 9, 25, 70])
@pytest.mark.parametrize("n_genes", [1, 120])
@pytest.mark.parametrize("where", ["spread", "one point", "a slice each"])
def test_tiny_and_degenerate_tissues_get_a_domain_for_every_spot(n, n_genes, where):
    positions, bands = scattered(n)
    slices = np.arange(n) if where == "a slice each" else None
    tissue = tissue_of(bands, positions * (where != "one point"), slices=slices)
    found = cluster(tissue, GENES[:n_genes], AUTO, separate=n % 2 == 1)
    assert len(found.labels) == n
    assert np.bincount(found.labels).all()
    assert ((found.confidence >= 0) & (found.confidence <= 1)).all()

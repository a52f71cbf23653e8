"""A result counts as current only if it was made from the data and settings at hand."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import anndata as ad
import h5py
import numpy as np
import pytest
from scipy import sparse
from studies import analysed_bands, banded, main_button, opened

import napari_mmtest as mm
from napari_mmtest._core.data.fingerprint import counts_fingerprint
from napari_mmtest.study import SLICES, STORED_FEATURES, ReadOptions, Study, derived, opening, save_study
from napari_mmtest.study.saving._plain import from_plain, to_plain


@pytest.fixture
def edited(tmp_path):
    """Save a study or an AnnData, change it as another program would, and open it."""

    def reopen(saved, change):
        path = tmp_path / "file.h5ad"
        if not isinstance(saved, ad.AnnData):
            save_study(saved, path)
        adata = saved.copy() if isinstance(saved, ad.AnnData) else ad.read_h5ad(path)
        change(adata)
        with ad.settings.override(allow_write_nullable_strings=True):
            adata.write_h5ad(path)
        return opening.open_files([path])

    return reopen


def shuffle_counts(adata):
    adata.X = adata.X[np.random.default_rng(0).permutation(adata.n_obs)]


def change_one_count(adata):
    adata.X.data[500] += 1


def stretch_z(adata):
    adata.obsm["spatial"][:, 2] *= 3


def regroup_slices(adata):
    adata.obs["slice"] = np.where(adata.obs["band"] < 2, "s1", "s2")


def store_densely(adata):
    adata.X = adata.X.toarray().astype(np.int32)


@pytest.mark.parametrize("change", [shuffle_counts, change_one_count, stretch_z, regroup_slices, store_densely])
def test_other_data_outdates_a_saved_study_and_results_from_python(edited, change):
    tested = banded()
    mm.mm_test(tested)
    state = edited(analysed_bands(), change)
    assert state.test_is_stale == state.domains_are_stale == (change is not store_densely)
    assert any("changed" in note.text for note in state.dataset.notes) == (change is not store_densely)
    assert edited(tested, change).test_is_stale == (change is not store_densely)


def test_other_counts_outdate_a_study_of_format_1_too(edited):
    released = ad.read_h5ad(Path(__file__).parent / "formats" / "format_1.h5ad")
    state = edited(released, shuffle_counts)
    assert state.test_is_stale and state.saved_views and any("changed" in note.text for note in state.dataset.notes)


def test_the_digest_of_the_counts_knows_values_and_places_but_not_storage():
    dense = banded(side=5).X.toarray()
    same = {counts_fingerprint(m) for m in (dense, sparse.csr_matrix(dense), sparse.csc_matrix(dense.astype(np.int64)))}
    assert len(same) == 1 and not same & {counts_fingerprint(m) for m in (dense[::-1], dense[:, ::-1], 2 * dense)}


def test_domains_are_not_credited_to_a_later_test(edited):
    adata = banded()
    mm.mm_test(adata)
    mm.find_domains(adata, method="auto", top_genes=5)
    assert not edited(adata, lambda _: None).domains_are_stale
    mm.mm_test(adata, beta=0.6)
    state = edited(adata, lambda _: None)
    assert state.domains_are_stale and not state.test_is_stale


def test_renamed_slices_keep_their_work_though_their_order_changes(edited):
    def rename(adata):
        adata.obs["slice"] = adata.obs["slice"].astype(str).map({"s1": "z front", "s2": "a back"})

    before = analysed_bands()
    before = replace(before, view=replace(before.view.by_groups(SLICES), hidden=frozenset({0})))
    state = edited(before, rename)
    assert [piece.name for piece in state.stack.slices] == ["z front", "a back"] and not state.domains_are_stale
    assert np.array_equal(state.stacked.positions, before.stacked.positions)
    assert [state.source.slice_groups.names[k] for k in state.view.hidden] == ["z front"]


def test_stored_histology_features_are_used_as_in_python_and_watched(edited):
    adata = banded()
    adata.obsm["X_histology"] = adata.obs[["band"]].to_numpy() + np.random.default_rng(0).normal(0, 0.1, (648, 3))
    study = Study(opened(adata.copy()))
    study.set_test(distance="histology", beta=0.7)
    state = main_button(study.current)
    mm.mm_test(adata, distance="histology", beta=0.7)
    assert state.tested.histology_model == STORED_FEATURES
    np.testing.assert_array_equal(state.screening.table["mm_statistic"], adata.var["mm_statistic"])
    derived.neighbourhood(state, 5)
    assert derived.has_neighbourhood(state, 5) and not derived.has_neighbourhood(
        replace(state, histology_model=None), 5
    )
    assert edited(state, lambda saved: saved.obsm["X_histology"].sort(axis=0)).test_is_stale


def test_the_tests_depth_serves_colouring_and_markers():
    state = analysed_bands()
    gene = state.source.adata.X[:, 40].toarray().ravel() * state.depth.mean() / state.depth
    assert not np.allclose(state.depth, state.source.metrics.counts) and np.array_equal(state.tissue.depth, state.depth)
    np.testing.assert_allclose(state.expression.gene(40, "adjusted"), gene, rtol=1e-5)
    means = derived.profile(state).mean[:, 40]
    expected = np.array([gene[state.domains.labels == k].mean() for k in state.domains.live])
    np.testing.assert_allclose(means / means.sum(), expected / expected.sum(), rtol=1e-4)


def test_patterns_follow_their_number_at_once_and_come_back(edited):
    study = Study(analysed_bands())
    study.show(study.current.view.by_pattern(3))
    study.set_pattern_settings(n_patterns=2)
    assert study.current.patterns.scores.shape == (648, 2) and study.current.view.pattern is None
    study = Study(edited(study.current, lambda _: None))
    assert study.current.patterns.found.n_patterns == 2 and not study.current.patterns_are_stale
    study.set_pattern_settings(n_patterns=None)
    assert np.array_equal(study.current.patterns.found.labels, analysed_bands().patterns.found.labels)
    study.set_test(fdr=0.2)
    assert study.current.patterns_are_stale


def test_a_streamed_study_is_saved_over_itself_where_open_files_cannot_be_replaced(tmp_path, monkeypatch):
    def replace_unless_open(source, target, real=os.replace):
        if any(os.fsdecode(file.name) == str(target) for file in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)):
            raise PermissionError(13, "The process cannot access the file")
        real(source, target)

    path = tmp_path / "study.h5ad"
    save_study(analysed_bands(), path)
    state = opening.open_files([path], ReadOptions(on_disk=True))
    monkeypatch.setattr(os, "replace", replace_unless_open)
    save_study(replace(state, marker_sets={"new": ("gene4",)}), path)
    assert np.array_equal(state.expression.gene(7, "raw"), banded().X[:, 7].toarray().ravel())
    again = opening.open_files([path])
    assert "new" in again.marker_sets and not again.domains_are_stale


@dataclass(frozen=True)
class Inner:
    ends: tuple[float, tuple[int, ...]] = (0.0, ())


@dataclass(frozen=True)
class Outer:
    kind: Literal["a", "b"] = "a"
    pairs: frozenset[tuple[int, str]] = frozenset()
    inner: Inner | None = None
    many: tuple[Inner, ...] = ()
    either: float | tuple[float, float] | None = None


def test_any_plain_field_is_saved_by_its_annotation():
    value = Outer("b", frozenset({(np.int64(1), "海"), (2, "x")}), Inner((1.5, (2, 3))), (Inner(),), (0.0, 1.0))
    assert from_plain(Outer, json.loads(json.dumps(to_plain(value)))) == value
    assert from_plain(Outer, {"inner": {}, "unknown": 1, "either": 2.0}) == Outer(inner=Inner(), either=2.0)

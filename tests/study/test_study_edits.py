from dataclasses import replace

import numpy as np
import pytest
from studies import analyse, analysed, opened, small_brain

import napari_mmtest as mm
from napari_mmtest.export import methods_text, script_text
from napari_mmtest.study import CAMERAS, KEPT, Study, analysis, curation, derived, opening, wording


@pytest.fixture
def study():
    return Study(analysed())


def test_a_new_fdr_target_needs_no_run_but_outdates_the_domains(study):
    before = study.current.screening.n_selected
    study.set_test(fdr=0.25)
    assert study.current.screening.n_selected > before
    assert not study.current.test_is_stale and study.current.domains_are_stale
    study.set_test(fdr=0.05)
    assert not study.current.domains_are_stale


def test_other_settings_or_slices_outdate_the_result_until_they_are_put_back(study):
    study.set_test(beta=0.6)
    assert study.current.test_is_stale
    with pytest.raises(mm.InputError, match="Run the MM-test again"):
        analysis.find_domains(study.current)
    study.set_test(beta="all")
    study.set_stack(study.current.stack.thinned(3), "choosing slices")
    assert study.current.test_is_stale
    study.undo()
    assert not study.current.test_is_stale


def test_left_out_slices_take_no_part():
    state = opened(small_brain())
    state = analyse(replace(state, stack=state.stack.thinned(5)))
    adata = small_brain()
    adata = adata[adata.obs["slice"].isin([piece.name for piece in state.stack.included])].copy()
    mm.mm_test(adata, beta="all")
    assert np.array_equal(adata.var["mm_statistic"], state.screening.table["mm_statistic"], equal_nan=True)
    assert (state.domains.labels >= 0).sum() == adata.n_obs
    assert wording.contents(state).startswith(f"{adata.n_obs:,} spots in 5 of 8 slices")


def test_order_and_depth_of_slices(study):
    stack = study.current.stack.with_spacing(100).swapped(0, 1)
    front = study.current.stack.slices[0].z
    assert [(piece.name, piece.z) for piece in stack.slices[:2]] == [("02", front), ("01", front + 100)]
    moved = replace(study.current, stack=stack.with_depth(0, 5000))
    second = study.current.stacked.places == 1
    assert (moved.stacked.positions[second, 2] == 5000).all() and (moved.stacked.places[second] == 7).all()
    with pytest.raises(mm.InputError, match="At least one slice"):
        stack.including(set())


def test_edits_are_undone_and_redone_in_order(study):
    first = study.current.domains
    study.edit_domains(curation.rename(first, 1, "CA"))
    study.edit_domains(curation.merge(study.current.domains, {0, 1}))
    merged = study.current.domains
    assert merged.names[1] == "CA" and merged.partition.sizes[1] == first.partition.sizes[:2].sum()
    assert 0 not in merged.live
    study.set_test(fdr=0.1)
    study.undo()
    study.undo()
    assert study.current.domains is first and study.current.test.fdr == 0.1
    study.redo()
    study.redo()
    assert study.current.domains is merged and study.redoable is None


def test_splitting_a_merged_domain_finds_its_parts_again(study):
    study.set_clustering(method="louvain")
    study.set_domains(analysis.find_domains(study.current))
    first = study.current.domains
    study.edit_domains(curation.merge(first, {0, 1}))
    split = curation.split(study.current.domains, 0, analysis.split_domain(study.current, 0, 2))
    new = split.partition.count - 1
    assert np.mean((split.labels == new) == (first.labels == 1)) > 0.99
    assert len({split.colors[k] for k in split.live}) == len({split.names[k] for k in split.live}) == len(first.live)


def test_names_must_be_there_and_differ(study):
    for name, cause in ((" ", "needs a name"), ("2", "already called")):
        with pytest.raises(mm.InputError, match=cause):
            curation.rename(study.current.domains, 0, name)


def test_clustering_again_keeps_edited_domains_and_lets_views_follow_their_spots(study):
    study.edit_domains(curation.rename(study.current.domains, 3, "mine"), focus=frozenset({3}))
    study.save_view("mine", CAMERAS["top"])
    edited = study.current.domains
    study.set_clustering(method="kmeans", n_domains=4)
    study.set_domains(analysis.find_domains(study.current))
    state = study.current
    assert state.groups(KEPT + "0").names[3] == "mine"
    assert state.saved_views[0].view.focus == {np.bincount(state.domains.labels[edited.labels == 3]).argmax()}
    study.bring_back(0)
    assert study.current.domains is edited and study.current.kept == ()


def test_marker_sets_name_their_domains(study):
    state = study.current
    markers = derived.markers(state, 5)
    sets = {f"set {k}": tuple(state.source.genes[rows["gene"]].str.upper()) for k, rows in markers.groupby("domain")}
    state = replace(state, marker_sets=sets | {"other species": ("nothing",)})
    named = curation.adopt_names(state.domains, derived.suggested_names(state))
    assert named.names[:4] == ("set 0", "set 1", "set 2", "set 3")


@pytest.mark.slow
def test_compared_methods_have_as_many_domains_matched_to_ours(study):
    comparison, ours = analysis.compare_methods(study.current), study.current.domains
    moran = next(rival for rival in comparison.rivals if rival.key == "moran")
    assert np.count_nonzero(moran.partition.sizes) == len(ours.live)
    assert np.mean(moran.partition.labels == ours.labels) > 0.8
    study.update(compared=comparison)
    study.edit_domains(curation.merge(ours, {0, 1}))
    assert study.current.comparison is None


def test_correcting_the_unit_keeps_the_results(study):
    state = study.current
    study.reopen(opening.reread(state, replace(state.dataset.options, unit="mm")))
    assert study.current.source.unit == "mm"
    assert study.current.domains is state.domains and not study.current.domains_are_stale


def test_with_no_gene_selected_no_domains_are_made():
    adata = small_brain()
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(adata.obsm["spatial"])
    study = Study(opened(adata))
    study.set_test(fdr=0.001)
    study.set_tested(analysis.run_test(study.current))
    with pytest.raises(mm.InputError, match="No gene is selected"):
        analysis.find_domains(study.current)


def test_another_histology_model_outdates_only_a_test_on_histology(study):
    study.update(histology_model="some/network")
    assert not study.current.test_is_stale
    settings = replace(study.current.test, distance="histology")
    tested = replace(study.current.tested, screening=replace(study.current.screening, settings=settings))
    study.update(test=settings, tested=tested)
    assert study.current.test_is_stale and "colour and texture" in methods_text(study.current)


@pytest.mark.slow
def test_the_script_keeps_the_beta_that_was_chosen_when_the_target_moves(tmp_path):
    small_brain().write_h5ad(tmp_path / "brain.h5ad")
    study = Study(opening.open_files([tmp_path / "brain.h5ad"]))
    study.set_test(beta="auto")
    study.set_tested(analysis.run_test(study.current))
    study.set_test(fdr=0.01)
    names = {}
    exec(script_text(study.current), names)
    assert list(names["genes"].index) == list(study.current.source.genes[study.current.selected_genes])
    assert names["adata"].var["mm_qvalue"].equals(study.current.screening.table["mm_qvalue"])


def test_other_positions_replace_an_alignment_in_the_file():
    adata = small_brain()
    adata.obsm["spatial_aligned"], adata.obsm["X_spatial"] = adata.obsm["spatial"] + 7, adata.obsm["spatial"] * 2
    state = opened(adata)
    assert np.array_equal(state.stacked.positions, adata.obsm["spatial_aligned"])
    other = opening.reread(state, replace(state.dataset.options, positions="obsm/X_spatial"))
    assert np.array_equal(other.stacked.positions, adata.obsm["X_spatial"])

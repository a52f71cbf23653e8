import runpy

import numpy as np
import pytest
import studies

from napari_mmtest import export
from napari_mmtest.export import _script
from napari_mmtest.slices import Pose
from napari_mmtest.study import ReadOptions, Study, analysis, opening, save_study


def assert_script_repeats(state, folder):
    export.save_text(export.script_text(state), folder / "repeat.py")
    assert "napari_mmtest." not in (folder / "repeat.py").read_text("utf-8")
    adata = runpy.run_path(str(folder / "repeat.py"))["adata"]
    rows = state.source.adata.obs_names.get_indexer(adata.obs_names)
    np.testing.assert_array_equal(rows, np.flatnonzero(state.stacked.places >= 0))
    assert (
        adata.var_names[adata.var["mm_selected"]].tolist() == state.source.genes[np.sort(state.selected_genes)].tolist()
    )
    np.testing.assert_allclose(adata.var["mm_statistic"], state.screening.table["mm_statistic"], rtol=1e-6)
    if state.domains is not None:
        np.testing.assert_array_equal(adata.obs["domain"].cat.codes, state.domains.labels[rows])
    if state.patterns is not None and not state.patterns_are_stale:
        np.testing.assert_array_equal(adata.var["mm_pattern"].cat.codes, state.patterns.found.labels)
        np.testing.assert_allclose(adata.obsm["X_mm_patterns"], state.patterns.scores[rows], atol=1e-5)


def test_the_script_gives_the_same_genes_and_domains_after_a_new_fdr(analysed, tmp_path):
    study = Study(analysed)
    study.set_test(fdr=0.3)
    assert_script_repeats(study.current, tmp_path)


@pytest.mark.parametrize(("has_z", "slices"), [(True, "stack"), (False, "stack"), (False, "separate")])
@pytest.mark.slow
def test_the_script_repeats_excluded_reordered_and_aligned_slices(brain, awkward, tmp_path, has_z, slices):
    adata = brain.copy()
    adata.obs["slice"] = adata.obs["slice"].cat.rename_categories([*awkward, "'''\"\"\"\\"])
    adata.obsm["spatial"] = adata.obsm["spatial"][:, : 2 + has_z]
    adata.write_h5ad(tmp_path / "data.h5ad")
    study = Study(opening.open_files([tmp_path / "data.h5ad"]))
    stack = study.current.stack.swapped(0, 3).with_pose(1, Pose(33.3, True, 120.5, -40)).with_pose(4, Pose(-170))
    study.set_stack(stack.including({0, 1, 3, 4, 5}), "")
    study.set_test(beta=0.7, seed=4, slices=slices)
    study.set_tested(analysis.run_test(study.current))
    study.set_clustering(method="kmeans", n_domains=4, smoothing=0.6)
    study.set_domains(analysis.find_domains(study.current))
    assert_script_repeats(study.current, tmp_path)
    save_study(study.current, tmp_path / "study.h5ad")
    assert_script_repeats(opening.open_files([tmp_path / "study.h5ad"]), tmp_path)


@pytest.mark.parametrize("most_named", [500, 0])
def test_the_script_repeats_quality_control_the_detail_and_the_patterns(filtered, tmp_path, monkeypatch, most_named):
    monkeypatch.setattr(_script, "_MOST_NAMED_SPOTS", most_named)
    study = Study(filtered)
    study.set_detail(6)
    study.set_pattern_settings(n_patterns=3)
    assert "min_counts=380" in export.script_text(study.current)
    assert_script_repeats(study.current, tmp_path)


@pytest.mark.slow
def test_the_script_repeats_domains_with_a_seed_of_their_own(filtered, tmp_path):
    study = Study(filtered)
    study.set_clustering(seed=5, n_domains=7)
    study.set_domains(analysis.find_domains(study.current))
    assert_script_repeats(study.current, tmp_path)


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.slow
def test_the_script_leaves_out_the_same_margin(tmp_path, moved):
    adata = studies.banded(slices=3, side=24)
    glass = (np.abs(adata.obsm["spatial"][:, :2] - 1150) > 850).any(axis=1)
    adata.X = np.random.default_rng(0).binomial(adata.X.toarray().astype(int), np.where(glass, 0.05, 1)[:, None])
    adata.write_h5ad(tmp_path / "data.h5ad")
    study = Study(opening.open_files([tmp_path / "data.h5ad"]))
    study.set_quality(drop_margin=True)
    if moved:
        study.set_stack(study.current.stack.with_pose(1, Pose(8, False, 40, 0)).including({0, 1}), "")
    assert study.current.stacked.filtered_out.sum() > 400
    assert_script_repeats(studies.main_button(study.current), tmp_path)


@pytest.mark.slow
def test_the_script_keeps_the_spots_and_features_that_the_user_chose_to_keep(tmp_path):
    adata = studies.banded()
    adata.obs["in_tissue"] = (np.arange(adata.n_obs) >= 40).astype(int)
    adata.var_names = [*adata.var_names[:-3], "NegControlProbe_1", "NegControlProbe_2", "BLANK_1"]
    adata.write_h5ad(tmp_path / "data.h5ad")
    state = opening.open_files([tmp_path / "data.h5ad"], ReadOptions(off_tissue="keep", controls="keep"))
    assert_script_repeats(studies.main_button(state), tmp_path)

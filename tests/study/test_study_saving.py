import hashlib
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from studies import AWKWARD_NAMES, analyse, analysed, banded, opened, small_brain

import napari_mmtest as mm
from napari_mmtest import io
from napari_mmtest.slices import Pose
from napari_mmtest.study import CAMERAS, DataSource, Study, analysis, curation, opening, recovery, save_study, scene_of
from napari_mmtest.study.model._results import Embedding
from napari_mmtest.study.saving._migration import fingerprints_1

FORMATS = Path(__file__).parent / "formats"


def worked_on(state):
    """A study with something in every field."""
    study = Study(state)
    stack = state.stack.including(range(1, len(state.stack.slices))).with_pose(2, Pose(12.5, True, 30, -4))
    study.set_stack(stack, "moving")
    study.set_test(beta=0.7, fdr=0.1, seed=3)
    study = Study(analyse(study.current))
    study.edit_domains(curation.rename(study.current.domains, 0, "earlier"))
    study.set_clustering(method="kmeans", n_domains=7, smoothing=0.2)
    study.set_domains(analysis.find_domains(study.current))
    for k, name in enumerate(AWKWARD_NAMES):
        study.edit_domains(curation.rename(study.current.domains, k, name))
    study.edit_domains(curation.recolor(curation.merge(study.current.domains, {5, 6}), 1, "#123456"))
    study.set_view(focus=frozenset({1, 2}), surfaces=frozenset({1}), slice_range=(1, 3))
    study.save_view("海马 </b>", replace(CAMERAS["top"], centre=(1.0, 2.0, 3.0), span=900.0))
    study.show(replace(study.current.view.by_gene(4), limits=(0.0, 2.0), colormap="magma"))
    n = state.source.adata.n_obs
    umap = Embedding(np.random.default_rng(0).normal(size=(n, 2)).astype(np.float32), study.current.embedding_inputs)
    study.update(umap=umap, marker_sets={"a/b": ("sim0001", "x")}, selection=np.arange(n) % 3 == 0)
    study.update(compared=analysis.compare_methods(study.current))
    return study.current


@pytest.fixture(scope="module")
def rich():
    adata = small_brain()
    adata.layers["counts"] = adata.X.copy()
    adata.X = adata.X.astype(np.float32).log1p()
    adata.obsm["spatial"][:3] = np.nan
    adata.obs["domain"] = pd.Categorical(["theirs", "own"] * (adata.n_obs // 2))
    adata.uns["lab"] = {"who": "=me"}
    return worked_on(opened(adata))


def assert_same_study(a, b):
    for field in ("stack", "test", "clustering", "view", "saved_views", "annotation", "marker_sets", "histology_model"):
        assert getattr(a, field) == getattr(b, field), field
    pd.testing.assert_frame_equal(a.screening.table, b.screening.table, check_index_type=False, check_column_type=False)
    assert np.array_equal(a.screening.knockoffs, b.screening.knockoffs)
    assert (a.screening.settings, a.screening.threshold) == (b.screening.settings, b.screening.threshold)
    for one, other in zip((a.domains, *a.kept), (b.domains, *b.kept), strict=True):
        assert np.array_equal(one.labels, other.labels)
        assert (one.names, one.colors, one.edits, one.inputs) == (other.names, other.colors, other.edits, other.inputs)
    for one, other in zip(a.comparison.rivals, b.comparison.rivals, strict=True):
        assert np.array_equal(one.partition.labels, other.partition.labels) and np.array_equal(
            one.selected, other.selected
        )
    assert np.array_equal(a.umap.points, b.umap.points) and np.array_equal(a.selection, b.selection)
    assert not (b.test_is_stale or b.domains_are_stale or b.umap_is_stale)
    for field in ("positions", "colors", "solid", "ghost"):
        assert np.array_equal(getattr(scene_of(a), field), getattr(scene_of(b), field))


@pytest.mark.slow
def test_everything_comes_back_without_recomputing_and_can_be_saved_again(rich, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_mmtest.screening.screen", None)
    monkeypatch.setattr("napari_mmtest.domains.cluster", None)
    save_study(rich, tmp_path / "one.h5ad")
    once = opening.open_files([tmp_path / "one.h5ad"])
    assert_same_study(rich, once)
    save_study(once, tmp_path / "one.h5ad")
    twice = opening.open_files([tmp_path / "one.h5ad"])
    assert_same_study(rich, twice)
    assert list(twice.dataset.original.obs) == list(rich.dataset.original.obs)


def test_scanpy_finds_the_users_data_untouched_and_the_results_beside_it(rich, tmp_path):
    import scanpy

    save_study(rich, tmp_path / "study.h5ad")
    saved, original = scanpy.read_h5ad(tmp_path / "study.h5ad"), rich.dataset.original
    assert "mm_statistic" not in original.var and "mm_study" not in original.uns
    assert (saved.X != original.X).nnz == 0 and (saved.layers["counts"] != original.layers["counts"]).nnz == 0
    assert np.array_equal(saved.obsm["spatial"], original.obsm["spatial"], equal_nan=True)
    assert (
        saved.obs[list(original.obs)].astype(str).equals(original.obs.astype(str)) and saved.uns["lab"]["who"] == "=me"
    )
    assert set(AWKWARD_NAMES) < set(saved.obs["mm_domain"].cat.categories) and saved.obs["mm_domain"][:3].isna().all()
    assert saved.var["mm_selected"].sum() == rich.screening.n_selected
    assert np.array_equal(saved.obsm["spatial_aligned"][3:], rich.stacked.positions)


def test_a_newer_format_is_refused_in_words(tmp_path):
    save_study(analysed(), tmp_path / "study.h5ad")
    with h5py.File(tmp_path / "study.h5ad", "r+") as file:
        file["uns/mm_study/format_version"][()] = 99
    with pytest.raises(mm.InputError, match=r"newer napari-mmtest.*Update"):
        opening.open_files([tmp_path / "study.h5ad"])


def test_a_study_cut_down_in_scanpy_opens_as_data_with_its_results_out_of_date(tmp_path):
    save_study(analysed(), tmp_path / "study.h5ad")
    ad.settings.allow_write_nullable_strings = True
    ad.read_h5ad(tmp_path / "study.h5ad")[::2].copy().write_h5ad(tmp_path / "half.h5ad")
    state = opening.open_files([tmp_path / "half.h5ad"])
    assert any("changed by another program" in note.text for note in state.dataset.notes)
    assert state.test_is_stale and np.array_equal(state.domains.labels, analysed().domains.labels[::2])


def test_results_made_in_python_are_shown(tmp_path):
    adata = small_brain()
    mm.mm_test(adata, beta=0.7)
    mm.find_domains(adata, method="kmeans", n_domains=5)
    adata.write_h5ad(tmp_path / "mine.h5ad")
    state = opening.open_files([tmp_path / "mine.h5ad"])
    assert state.test.beta == 0.7 and state.clustering.n_domains == 5 and not state.domains_are_stale
    assert [entry.color for entry in scene_of(state).legend.entries] == list(adata.uns["domain_colors"])


def test_a_file_of_format_1_opens_whole():
    state = opening.open_files([FORMATS / "format_1.h5ad"])
    assert state.domains.names[:5] == tuple(AWKWARD_NAMES) and state.domains.colors[1] == "#123456"
    assert len(state.domains.live) == 6 and state.kept[0].names[0] == "earlier"
    assert state.stack.slices[2].pose == Pose(12.5, True, 30, -4) and not state.stack.slices[0].included
    assert (state.test.beta, state.test.fdr, state.test.seed, state.clustering.n_domains) == (0.7, 0.1, 3, 7)
    assert (state.test.adjust_depth, state.test.slices, state.clustering.method) == ("total", "stack", "kmeans")
    assert state.saved_views[0].name == "海马 </b>" and state.saved_views[0].view.surfaces == {1}
    assert state.view.genes == (4,) and state.marker_sets == {"a/b": ("sim0001", "x")}
    assert state.screening.n_selected == ad.read_h5ad(FORMATS / "format_1.h5ad").var["mm_selected"].sum() > 0
    assert len(state.comparison.rivals) == 5 and not (state.domains_are_stale or state.umap_is_stale)


def test_a_file_of_format_2_opens_whole():
    study = Study(opening.open_files([FORMATS / "format_2.h5ad"]))
    state = study.current
    assert state.dataset.format == "saved study" and not (state.domains_are_stale or state.patterns_are_stale)
    assert (state.test.beta, state.test.adjust_depth, state.clustering.method) == ("all", True, "auto")
    assert (state.quality.min_counts, state.quality.skip_mito_ribo_hb, state.left_out.mask.sum()) == (380, True, 10)
    assert state.stack.slices[1].pose == Pose(2.0, False, 10, -4) and state.depth is not None
    assert (state.patterns.found.n_patterns, state.view.pattern, state.view.smooth) == (3, 1, True)
    assert state.saved_views[0].name == "海马 </b>" and state.saved_views[0].view.plane.thickness == 0.2
    assert state.domains.level == 3 and {"=1+1", "Selection"} < set(state.domains.names)
    study.set_detail(1)
    assert study.current.domains.names == ("=1+1 + other", "Selection")


def test_format_1_is_known_by_the_names_and_order_that_it_gave():
    adata = banded(slices=3, side=4)
    adata.obs["slice"] = adata.obs["slice"].astype(str).map({"s1": "1_9", "s2": "1_10", "s3": "2_1"})
    adata.obsm["spatial"] = adata.obsm["spatial"][:, :2]
    adata.var["gene_ids"], adata.var_names = [f"ENSG{i:011d}" for i in range(80)], ["", *adata.var_names[1:]]
    text = "".join("\n".join(names) for names in (adata.obs_names, adata.var_names, ["1_9", "2_1", "1_10"]))
    assert hashlib.sha256(text.encode()).hexdigest() in fingerprints_1(DataSource(io.open_anndata(adata)))


def test_a_study_of_format_1_reruns_to_its_own_result():
    state = opening.open_files([FORMATS / "format_1.h5ad"])
    again = analysis.run_test(state).screening.table
    np.testing.assert_allclose(again["mm_statistic"], state.screening.table["mm_statistic"], rtol=1e-4, atol=1e-4)
    assert again["mm_selected"].equals(state.screening.table["mm_selected"])


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.slow
def test_a_kill_during_a_save_leaves_the_earlier_file_whole(tmp_path):
    path = tmp_path / "study.h5ad"
    save_study(analysed(), path)
    program = """if True:
        import sys
        from pathlib import Path
        import numpy as np
        from napari_mmtest.study import opening, save_study
        state = opening.open_files([Path(sys.argv[1])])
        state.dataset.original.obsm["bulk"] = np.random.default_rng(0).random((2400, 12_000))
        save_study(state, Path(sys.argv[1]))
    """
    before = path.read_bytes()
    with subprocess.Popen([sys.executable, "-c", program, str(path)]) as child:
        while not any(file != path and file.stat().st_size > 100_000 for file in tmp_path.iterdir()):
            assert child.poll() is None, "the save ended before it could be killed"
            time.sleep(0.001)
        child.kill()
    assert path.read_bytes() == before
    assert opening.open_files([path]).domains.names == analysed().domains.names


@pytest.mark.slow
def test_unsaved_work_comes_back_and_says_when_its_data_is_gone(tmp_path):
    small_brain().write_h5ad(tmp_path / "brain.h5ad")
    state = worked_on(opening.open_files([tmp_path / "brain.h5ad"]))
    recovery.keep(state, recovery.path_for(state, "a"))
    (unsaved,) = recovery.waiting()
    assert_same_study(state, recovery.recover(unsaved))
    (tmp_path / "brain.h5ad").rename(tmp_path / "moved.h5ad")
    with pytest.raises(mm.InputError, match="no longer at"):
        recovery.recover(unsaved)
    assert unsaved.path.exists()


def test_moved_positions_outdate_a_saved_study_and_results_from_python(tmp_path):
    ad.settings.allow_write_nullable_strings = True
    save_study(analysed(), tmp_path / "study.h5ad")
    tested = small_brain()
    mm.mm_test(tested)
    for adata in (ad.read_h5ad(tmp_path / "study.h5ad"), tested):
        adata.obsm["spatial"] = adata.obsm["spatial"][::-1].copy()
        adata.write_h5ad(tmp_path / "moved.h5ad")
        assert opening.open_files([tmp_path / "moved.h5ad"]).test_is_stale


def test_a_guessed_z_is_not_saved_as_a_position(tmp_path):
    adata = small_brain()
    adata.obsm["spatial"] = adata.obsm["spatial"][:, :2]
    state = opened(adata)
    save_study(replace(state, stack=state.stack.with_pose(1, Pose(30))), tmp_path / "study.h5ad")
    assert ad.read_h5ad(tmp_path / "study.h5ad").obsm["spatial_aligned"].shape[1] == 2


def test_genes_that_only_raw_has_are_saved_too(tmp_path):
    adata = small_brain()
    adata.raw = adata.copy()
    adata = adata[:, :50].copy()
    adata.X = adata.X.astype(np.float32).log1p()
    state = analyse(opened(adata))
    save_study(state, tmp_path / "study.h5ad")
    saved = ad.read_h5ad(tmp_path / "study.h5ad")
    assert saved.uns["mm_genes"]["mm_selected"].sum() == state.screening.n_selected > saved.var["mm_selected"].sum()
    assert not opening.open_files([tmp_path / "study.h5ad"]).domains_are_stale


def test_reading_a_saved_study_again_does_not_align_it_twice(tmp_path):
    state = replace(analysed(), stack=analysed().stack.with_pose(3, Pose(40)))
    save_study(state, tmp_path / "study.h5ad")
    study = Study(opening.open_files([tmp_path / "study.h5ad"]))
    study.reopen(opening.reread(study.current, replace(study.current.dataset.options, on_disk=True)))
    assert np.array_equal(study.current.stacked.positions, state.stacked.positions)


@pytest.mark.slow
def test_unsaved_work_comes_back_where_the_slices_are_named_by_a_label_table(tmp_path):
    adata = small_brain()
    adata.write_h5ad(tmp_path / "brain.h5ad")
    pd.DataFrame({"animal": ["a", "b"] * 1200}, index=adata.obs_names.rename("spot")).to_csv(tmp_path / "animals.csv")
    state = opening.add_labels(opening.open_files([tmp_path / "brain.h5ad"]), [tmp_path / "animals.csv"])
    state = opening.reread(state, replace(state.dataset.options, slice_column="animal"))
    recovery.keep(replace(state, stack=state.stack.including({1})), recovery.path_for(state, "a"))
    assert [piece.name for piece in recovery.recover(*recovery.waiting()).stack.included] == [
        state.stack.slices[1].name
    ]

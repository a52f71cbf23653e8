from dataclasses import replace

import numpy as np
import pytest
from studies import banded, opened

import napari_mmtest as mm
from napari_mmtest._cli import main
from napari_mmtest.slices import Pose
from napari_mmtest.study import Study, analysis, opening, save_study


def loose():
    """The second slice lies beside the first, turned."""
    adata = banded()
    xy, second = adata.obsm["spatial"][:, :2].copy(), (adata.obs["slice"] == "s2").to_numpy()
    xy[second] = xy[second][:, ::-1] * [-1, 1] + [4000, 300]
    adata.obsm["spatial"] = xy
    return adata


def test_loose_slices_are_tested_separately_until_they_are_aligned(tmp_path):
    study = Study(opened(loose()))
    state = study.current
    assert (state.test.slices, state.view.layout, state.can_align) == ("separate", "side_by_side", True)
    assert "do not lie on one another" in state.separate_because and "align" in state.separate_because
    study.set_tested(analysis.run_test(state))
    save_study(study.current, tmp_path / "study.h5ad")
    study = Study(opening.open_files([tmp_path / "study.h5ad"]))
    assert study.current.separate_because == state.separate_because and not study.current.test_is_stale
    analysis.check_slices(study.current)

    study.set_stack(analysis.align(study.current), "aligning")
    state = study.current
    assert (state.test.slices, state.view.layout, state.separate_because) == ("stack", "stack", None)
    assert state.test_is_stale
    study.undo()
    assert study.current.test.slices == "separate" and not study.current.test_is_stale


def test_the_users_choice_stands():
    study = Study(opened(loose()))
    study.set_test(slices="stack")
    assert analysis.run_test(study.current).screening.settings.slices == "stack"
    study.set_test(slices="separate")
    study.set_stack(analysis.align(study.current), "aligning")
    assert study.current.test.slices == "separate" and study.current.separate_because is None


def test_a_run_that_starts_before_a_moved_stack_was_checked_checks_it():
    study = Study(opened(banded()))
    assert study.current.test.slices == "stack"
    study.set_stack(study.current.stack.with_pose(1, Pose(dx=5000)), "moving")
    study.set_tested(analysis.run_test(study.current))
    assert study.current.screening.settings.slices == "separate" and not study.current.test_is_stale


def test_alignment_passes_over_poor_spots_and_moves_them_with_their_slice():
    adata = loose()
    poor = (adata.obs["slice"] == "s2").to_numpy() & (np.arange(adata.n_obs) % 36 < 10)
    adata.X = adata.X.multiply(~poor[:, None]).tocsr()
    study = Study(opened(adata))
    study.set_quality(min_counts=1)
    filtered = replace(study.current, stack=analysis.align(study.current))
    alone = opened(adata[~poor].copy())
    alone = replace(alone, stack=analysis.align(alone))
    np.testing.assert_allclose(filtered.stacked.positions[~poor, :2], alone.stacked.positions[:, :2], atol=1e-6)


@pytest.mark.slow
def test_analyze_and_run_say_so_too(tmp_path, capsys):
    adata = loose()
    adata.write_h5ad(tmp_path / "loose.h5ad")
    with pytest.warns(UserWarning, match="do not lie on one another.*align=True"):
        mm.analyze(adata, patterns=False)
    assert adata.uns["mm_test"]["settings"]["slices"] == "separate"
    adata.write_h5ad(tmp_path / "analysed.h5ad")
    state = opening.open_files([tmp_path / "analysed.h5ad"])
    assert state.can_align and not state.domains_are_stale
    mm.analyze(adata, align=True, patterns=False)
    assert adata.uns["mm_test"]["settings"]["slices"] == "stack" and adata.obsm["spatial_aligned"].shape[1] == 2
    assert main(["run", str(tmp_path / "loose.h5ad"), "--out", str(tmp_path), "--quiet"]) == 0
    assert "tested on its own" in capsys.readouterr().out


def test_distant_pieces_are_separate_samples_with_no_offer_to_align(tmp_path):
    adata = loose()
    adata.obsm["spatial"][(adata.obs.pop("slice") == "s2").to_numpy()] += 20_000
    adata.write_h5ad(tmp_path / "pieces.h5ad")
    state = opening.open_files([tmp_path / "pieces.h5ad"])
    assert state.test.slices == "separate" and "pieces" in state.separate_because and not state.can_align
    with pytest.warns(UserWarning, match="pieces") as caught:
        mm.analyze(mm.read(tmp_path / "pieces.h5ad"), patterns=False)
    assert str(caught[-1].message) == state.separate_because

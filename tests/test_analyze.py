import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from studies import analysed_bands, banded, opened

import napari_mmtest as mm
from napari_mmtest._cli import main
from napari_mmtest.study import Study, opening, pipeline


def fields_of(adata):
    return {(where, key) for where in ("obs", "var", "obsm", "uns") for key in getattr(adata, where)}


def test_the_window_run_analyze_and_the_single_functions_agree(tmp_path):
    state, together, singly = analysed_bands(), banded(), banded()
    mm.analyze(together)
    mm.mm_test(singly, beta="all")
    mm.find_domains(singly, method="auto")
    mm.find_patterns(singly)
    banded().write_h5ad(tmp_path / "bands.h5ad")
    assert main(["run", str(tmp_path / "bands.h5ad"), "--out", str(tmp_path / "out"), "--quiet"]) == 0

    assert (state.test.beta, state.clustering.method, len(state.domains.live)) == ("all", "auto", 4)
    assert "bands" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert fields_of(together) == fields_of(singly)
    for adata in (together, singly, ad.read_h5ad(tmp_path / "out" / "study.h5ad")):
        for name, column in state.screening.table.items():
            np.testing.assert_array_equal(adata.var[name], column)
        assert list(adata.obs["domain"]) == [state.domains.names[k] for k in state.domains.labels]
        assert tuple(adata.uns["domain_colors"]) == state.domains.colors
        np.testing.assert_array_equal(adata.obs["domain_confidence"], state.domains.confidence)
        np.testing.assert_array_equal(adata.obs["mm_depth"], state.depth)
        np.testing.assert_array_equal(adata.var["mm_pattern"].cat.codes, state.patterns.found.labels)
        np.testing.assert_allclose(adata.obsm["X_mm_patterns"], state.patterns.scores, atol=1e-6)


@pytest.mark.parametrize(
    ("given", "method"),
    [
        ({"n_domains": 3}, "auto"),
        ({"resolution": 1.4}, "louvain"),
        ({"smoothing": 0.0}, "louvain"),
        ({"resolution": 0.5, "method": "leiden"}, "leiden"),
    ],
)
def test_louvains_own_options_mean_louvain(given, method):
    study = Study(opened(banded(slices=1)))
    pipeline.set_options(study, given)
    assert study.current.clustering.method == method


@pytest.mark.slow
def test_quality_control_deletes_nothing_and_reopens_as_current(tmp_path):
    adata = banded()
    adata.obs["domain"] = pd.Categorical(np.where(adata.obs["band"] < 3, "wanted", "other"))
    adata.var["x"], totals = 1, np.asarray(adata.X.sum(axis=1)).ravel()
    mm.analyze(adata, min_counts=400, leave_out=["spot0", "spot1"], only_domains=["wanted"], skip_mito_ribo_hb=True)
    kept = (totals >= 400) & (adata.obs["band"] < 3) & ~adata.obs_names.isin(["spot0", "spot1"])
    assert (adata.X != banded().X).nnz == 0 and set(adata.obs["domain_before"]) == {"wanted", "other"}
    assert adata.obs["mm_included"].equals(kept) and adata.obs["domain"].notna().equals(kept)
    assert list(adata.uns["mm_domains"]["excluded_genes"]) == ["mt-Co1", "Rpl13", "Hbb-bs"]
    alone = banded()[kept].copy()
    mm.mm_test(alone, beta="all")
    np.testing.assert_array_equal(adata.var["mm_statistic"], alone.var["mm_statistic"])

    adata.write_h5ad(tmp_path / "mine.h5ad")
    state = opening.open_files([tmp_path / "mine.h5ad"])
    assert not state.domains_are_stale and np.array_equal(state.stacked.included, kept) and state.domains.levels
    mm.analyze(adata, patterns=False)
    assert not {"mm_included", "mm_left_out", "mm_quality", "mm_pattern"} & {key for _, key in fields_of(adata)}
    assert "domain_before_2" not in adata.obs


@pytest.mark.slow
def test_other_places_for_the_data_and_the_result():
    adata = banded()
    mm.analyze(adata, distance=cdist(adata.obsm["spatial"], adata.obsm["spatial"]), beta=0.7, n_domains=2)
    first = adata.obs["domain"].copy()
    adata.layers["umis"], adata.X = adata.X, sparse.csr_matrix(adata.shape, dtype=np.float32)
    adata.obsm["xyz"], adata.obs["section"] = adata.obsm.pop("spatial"), adata.obs.pop("slice")
    places = {"layer": "umis", "spatial_key": "xyz", "slice_key": "section"}
    mm.analyze(adata, key_added="fine", exclude_genes=["gene3"], **places)
    assert (
        adata.obs["domain"].equals(first)
        and adata.uns["mm_domains_fine"]["n_genes"] == adata.var["mm_selected"].sum() - 1
    )
    mm.find_domains(adata, method="auto", key_added="again", exclude_genes=["gene3"])
    assert list(adata.obs["again"]) == list(adata.obs["fine"])


def test_what_read_was_told_is_not_guessed_again(tmp_path):
    adata = banded()
    adata.obs["in_tissue"] = (adata.obs["band"] > 0).astype(int)
    adata.write_h5ad(tmp_path / "flagged.h5ad")
    mm.analyze(adata, patterns=False)
    assert adata.obs["domain"].notna().equals(adata.obs["band"] > 0)
    kept = mm.read(tmp_path / "flagged.h5ad", off_tissue="keep")
    mm.analyze(kept, patterns=False)
    assert kept.obs["domain"].notna().all()


def test_with_no_gene_selected_it_says_so_and_leaves_no_earlier_domains():
    adata = banded()
    mm.analyze(adata)
    del adata.obs["band"]
    adata.obsm["spatial"][:, :2] = np.random.default_rng(0).random((adata.n_obs, 2)) * 1800
    with pytest.warns(UserWarning, match="No gene is selected"):
        mm.analyze(adata, fdr=0.001, slices="stack")
    assert not adata.var["mm_selected"].any() and "domain" not in adata.obs and "X_mm_patterns" not in adata.obsm


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"max_mito": 20}, "share from 0 to 1"),
        ({"min_counts": 10**6}, "would leave 0 spots"),
        ({"leave_out": ["nobody"]}, "'nobody'"),
        ({"leave_out": [True, False]}, "2 values"),
        ({"only_domains": ["1"]}, "no domains to choose from"),
        ({"layer": "absent"}, "absent"),
        ({"distance": np.zeros((3, 3))}, "648 x 648"),
    ],
)
def test_a_wrong_option_is_named_and_nothing_is_written(given, cause):
    adata = banded()
    with pytest.raises(mm.InputError, match=cause):
        mm.analyze(adata, **given)
    assert fields_of(adata) == fields_of(banded())


def test_cancelling_late_writes_nothing():
    def stop(share, message):
        if share > 0.9:
            raise mm.Cancelled

    adata = banded()
    with pytest.raises(mm.Cancelled):
        mm.analyze(adata, progress=stop)
    assert fields_of(adata) == fields_of(banded())

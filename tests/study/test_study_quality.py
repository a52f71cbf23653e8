import numpy as np
import pandas as pd
import pytest
from studies import analysed_bands, banded, main_button, opened

import napari_mmtest as mm
from napari_mmtest import io
from napari_mmtest.study import COUNTS, GENES_DETECTED, MITO, DataSource, Study, derived, opening, save_study, wording
from napari_mmtest.study.quality._gene_kinds import gene_kinds
from napari_mmtest.study.quality._margin import low_count_margin


@pytest.fixture
def study():
    return Study(analysed_bands())


def test_each_spots_counts_genes_and_mitochondrial_share():
    adata = banded()
    adata.X.data[::7] = 0  # stored zeros are not detected genes
    state, dense = opened(adata), adata.X.toarray()
    assert np.array_equal(state.measure(COUNTS).values, dense.sum(axis=1))
    assert np.array_equal(state.measure(GENES_DETECTED).values, (dense > 0).sum(axis=1))
    np.testing.assert_allclose(state.measure(MITO).values, 100 * dense[:, 0] / dense.sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "symbols"),
    [
        ("mitochondrial", "MT-CO1 mt-Nd4l mt-Rnr2 MT.ATP6 Mt-cyb mt:CoI MT-TL1 ND1 CYTB nduo-5 GRCh38_MT-ND1"),
        ("ribosomal", "RPL13 Rps27a RPLP0 RPSA RPS4Y1 RPL36AL Rpl7l1 RpL10Ab Rps2-ps10 Rn18s-rs5 RNA28SN5 rpl-3"),
        ("haemoglobin", "HBB HBA1 HBG2 HBZ Hbb-bs Hba-a1 Hbb.y Hbq1b hbae1.1"),
        ("", "MT1A MT2 Mt3 MTOR MTF1 MTR RPS6KA1 Rps6kb1 RPS19BP1 RPE65 HBEGF HBP1 HBS1L COX4I1 ATP6V1A Gfap nan"),
    ],
)
def test_genes_are_told_by_their_symbols(kind, symbols):
    assert dict(zip(symbols.split(), gene_kinds(symbols.split()), strict=True)) == dict.fromkeys(symbols.split(), kind)


def test_thresholds_outdate_results_and_are_undone_as_one_drag(study):
    totals = study.current.source.metrics.counts
    study.set_quality(min_counts=1, continued=True)
    assert not study.current.test_is_stale, "the same spots take part"
    study.set_quality(min_counts=400, continued=True)
    state = study.current
    assert (
        np.array_equal(state.stacked.included, totals >= 400) and state.domains_are_stale and state.patterns_are_stale
    )
    assert wording.left_out(state) == [f"Left out {(totals < 400).sum()} spots with under 400 counts."]
    assert wording.left_out(state, state.tested.input_key) == []
    with pytest.raises(mm.InputError, match="would leave 0 spots"):
        study.set_quality(min_genes=81)
    assert study.current is state
    study.undo()
    assert study.current.stacked.included.all() and not study.current.domains_are_stale and not study.undoable


def test_a_threshold_on_what_the_data_lacks_is_refused():
    study = Study(opened(banded(slices=1)[:, 3:].copy()))
    study.set_quality(drop_margin=True, skip_mito_ribo_hb=True)
    assert [said.split()[1] for said in wording.without_effect(study.current)] == ["low-count", "gene"]
    with pytest.raises(mm.InputError, match="No gene is named like a mitochondrial"):
        study.set_quality(max_mito=0.2)


def test_a_selection_that_empties_a_slice_is_analysed_saved_and_undone(study, tmp_path):
    first = study.current
    study.leave_out(first.stacked.places == 0)
    study.keep_only_domains({0, 1, 2})
    kept = (first.stacked.places == 1) & (first.domains.labels < 3)
    state = main_button(study.current)
    assert np.array_equal(state.domains.labels >= 0, kept) and state.tissue.slice_names == ("s2",)
    assert np.array_equal(np.isfinite(state.measure("pattern/0").values), kept)
    save_study(state, tmp_path / "study.h5ad")
    again = opening.open_files([tmp_path / "study.h5ad"])
    assert np.array_equal(again.stacked.included, kept) and again.source.adata.n_obs == len(kept)
    assert wording.left_out(again, again.tested.input_key) == wording.left_out(state) != []
    assert not (again.domains_are_stale or again.patterns_are_stale)
    study.bring_back_spots()
    assert not study.current.domains_are_stale
    study.undo()
    assert np.array_equal(study.current.stacked.included, kept)


def test_skipping_genes_outdates_domains_and_patterns_but_not_the_test(study):
    study.set_quality(skip_mito_ribo_hb=True)
    state = study.current
    assert state.domains_are_stale and state.patterns_are_stale and not state.test_is_stale
    state = main_button(state)
    assert state.domains.n_genes == state.screening.n_selected - 3 and (state.patterns.found.labels[:3] == -1).all()


@pytest.mark.slow
def test_a_domain_that_such_genes_mark_is_pointed_out():
    adata = banded()
    adata.var_names = [f"mt-Nd{i + 1}" if i < 6 else f"gene{i}" for i in range(80)]
    state = main_button(opened(adata))
    assert f"domain {state.domains.name_of(0)} are mitochondrial genes" in wording.skip_offer(state)
    assert wording.skip_offer(main_button(opened(adata[:, 6:].copy()))) is None


def test_a_failed_slice_stands_out():
    adata = banded(slices=3, side=8)
    adata.X = adata.X.multiply(np.where(adata.obs["slice"] == "s2", 1, 5)[:, None]).tocsr()
    table = derived.slice_quality(opened(adata))
    assert table["low"].to_dict() == {"s1": False, "s2": True, "s3": False}
    assert table.loc["s2", "counts"] == np.median(adata[adata.obs["slice"] == "s2"].X.toarray().sum(axis=1))


def test_glass_is_told_from_tissue_that_has_as_few_counts():
    random = np.random.default_rng(0)
    xy = np.indices((50, 50)).reshape(2, -1).T.astype(float)

    def margin(means, spots=slice(None)):
        counts = random.poisson(means * random.lognormal(0, 0.25, len(xy)))[spots]
        return low_count_margin(xy[spots], np.zeros(len(counts), int), counts)

    radius = np.hypot(*(xy - 25).T)
    ring = np.where((radius < 20) & (radius > 9), 3000, 400)
    found = margin(ring)
    assert found[radius >= 20].mean() > 0.97 and found[radius < 20].mean() < 0.01
    assert margin(ring, radius < 20) is None and margin(np.full(len(xy), 1000)) is None
    pieces = (np.hypot(*(xy - 12).T) < 10) | (np.hypot(*(xy - 38).T) < 10)
    assert np.mean(margin(np.where(pieces, 3000, 50)) == ~pieces) > 0.99


def test_most_glass_and_little_tissue_goes_from_real_sections(real_data):
    folder = real_data / "as_published" / "st_mouse_brain"
    files = [folder / f"Hippo{k}.tsv.gz" for k in (2, 7)]
    study = Study(opening.default_state(DataSource(io.open_anndata(_unflagged(files)))))
    assert "bare glass" in wording.margin_offer(study.current)
    study.set_quality(drop_margin=True)
    tissue, gone = study.current.source.adata.obs["truth"].to_numpy(), study.current.stacked.filtered_out
    assert gone[~tissue].mean() > 0.7 and gone[tissue].mean() < 0.02 and wording.margin_offer(study.current) is None


def _unflagged(files):
    tables = [file.with_name(f"alignment_table_{file.name}") for file in files]
    adata = io.open_dataset([*files, *tables], io.ReadOptions(off_tissue="keep")).adata
    adata.obs = pd.DataFrame({"slice": adata.obs["slice"], "truth": adata.obs["selected"].astype(float) == 1})
    adata.uns.clear()
    return adata


def test_symbols_added_later_keep_the_results_and_can_be_undone(tmp_path):
    adata = banded()
    symbols, adata.var_names = adata.var_names, [f"ENSMUSG{i:011d}" for i in range(80)]
    pd.DataFrame({"Gene stable ID": adata.var_names, "Gene name": symbols}).to_csv(
        tmp_path / "mart.txt", sep="\t", index=False
    )
    study = Study(main_button(opened(adata)))
    assert MITO not in study.current.measures()
    study.reopen(opening.add_labels(study.current, [tmp_path / "mart.txt"]))
    save_study(study.current, tmp_path / "study.h5ad")
    for state in (study.current, opening.open_files([tmp_path / "study.h5ad"])):
        assert list(state.screening.table.index) == list(symbols) and MITO in state.measures()
        assert not (state.domains_are_stale or state.patterns_are_stale)
    study.undo()
    assert study.current.screening.table.index.equals(adata.var_names) and not study.current.domains_are_stale


def test_reading_other_spots_can_be_undone_with_the_results(study):
    before = study.current
    study.reopen(opened(banded(side=10)))
    assert study.current.tested is None
    study.set_tested(main_button(study.current).tested)
    study.undo()
    assert study.current.tested is before.tested and study.current.domains is before.domains

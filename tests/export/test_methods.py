from dataclasses import replace

import numpy as np
import pytest
import studies

import napari_mmtest as mm
from napari_mmtest import export
from napari_mmtest.export.methods import methods_parts
from napari_mmtest.study import Study, analysis, curation


@pytest.mark.slow
def test_the_methods_tell_how_the_results_were_made_not_what_the_controls_say(analysed):
    study = Study(analysed)
    study.set_test(beta=0.55, family="poisson")
    study.set_clustering(smoothing=0.5)
    study.set_stack(analysed.stack.including({0}), "")
    text, result = export.methods_text(study.current), analysed.screening
    assert text == export.methods_text(analysed)
    for fact in (
        "simulated",
        f"{analysed.source.adata.n_obs:,} spots in 6 slices",
        "negative binomial variance function (μ + φμ²)",
        "tested at all scales",
        f"{result.n_selected} of {result.n_tested} tested genes were selected at an FDR of 5%",
        "k-means (k = 7",
        "sequencing depth",
        "knockoff+",
        f"napari-mmtest {mm.__version__}",
        f"NumPy {np.__version__}",
        "arXiv:2603.09061",
    ):
        assert fact in text


def test_the_methods_follow_other_settings_and_own_up_to_edits(analysed):
    study = Study(analysed)
    study.edit_domains(curation.merge(analysed.domains, {0, 6}))
    study.set_test(adjust_depth=False, rule="paper", exact=True, family="poisson", beta=0.9)
    study.set_tested(analysis.run_test(study.current))
    text = export.methods_text(study.current)
    assert not any(words in text for words in ("sequencing depth", "knockoff+", "binned", "tested at all scales"))
    assert all(
        words in text
        for words in (
            "Poisson variance function (φμ)",
            "β = 0.9",
            "of an earlier run (6 slices, negative binomial, all scales, FDR 5%)",
            "merged 7 into =1+1",
            "6 spatial domains",
        )
    )


def test_the_defaults_are_named_as_ours_with_all_that_was_left_out(filtered):
    parts, stacked = methods_parts(filtered), filtered.stacked
    few = int((filtered.source.metrics.counts < 380).sum())
    assert f"We analysed {len(stacked.rows)} spots" in parts["Data"]
    assert (
        f"left out {few} spots with under 380 counts and {648 - few - len(stacked.rows)} spots selected by hand."
        in parts["Data"]
    )
    assert f"measured on the {filtered.screening.n_reference} genes with the least" in parts["Genes"]
    for step in ("Domains", "Patterns"):
        assert "after leaving out 1 haemoglobin gene, 1 mitochondrial gene and 1 ribosomal gene" in parts[step]
    assert "cut into 4 spatial domains, the number that the data chose" in parts["Domains"]
    assert "Louvain" not in parts["Domains"]
    assert "21 fell into 4 patterns." in parts["Patterns"]
    ours = parts["Departures from the paper"].partition("this software's own")[2]
    assert all(what in ours for what in ("all scales", "depth", "automatic domains", "patterns"))


def test_a_chosen_detail_and_number_of_patterns_are_not_credited_to_the_data(filtered):
    study = Study(filtered)
    study.set_detail(2)
    study.set_pattern_settings(n_patterns=3)
    text = export.methods_text(study.current)
    assert "2 spatial domains, a level of detail that we chose (the data chose 4)" in text
    assert "3 patterns, a number that we chose (the data chose 4)" in text


def test_later_thresholds_do_not_enter_the_methods_and_total_counts_are_called_so(filtered):
    study = Study(filtered)
    study.set_quality(min_counts=400, skip_mito_ribo_hb=False)
    assert export.methods_text(study.current) == export.methods_text(filtered)
    study.set_test(adjust_depth="total")
    study.set_tested(analysis.run_test(study.current))
    parts = methods_parts(study.current)
    assert "taken as each spot's total count" in parts["Genes"]
    assert "of an earlier run (2 slices, other spots left out," in parts["Domains"]
    assert "scaled by the depth measured on flat genes" in parts["Domains"]


def test_the_methods_say_why_slices_were_tested_separately():
    adata = studies.banded()
    adata.obsm["spatial"] = adata.obsm["spatial"][:, :2] + 50_000 * (adata.obs[["slice"]] == "s2").to_numpy()
    state = studies.opened(adata)
    said = methods_parts(replace(state, tested=analysis.run_test(state)))["Data"]
    assert state.separate_because.split(". ")[0] in said
    assert said.endswith("The slices were therefore treated as separate samples.")
    assert "align" not in said

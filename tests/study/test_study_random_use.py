"""Any order of edits, runs, undo and saving leaves a study that can be drawn, and results that are what they claim."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from studies import analysed_bands, main_button

import napari_mmtest as mm
from napari_mmtest.study import CAMERAS, Study, curation, derived, opening, pipeline, save_study, scene_of, wording


def actions(study, random):
    def pick(items):
        return list(items)[random.integers(len(items))]

    def spots():
        return random.random(study.current.source.adata.n_obs) < 0.1

    def edit(how):
        if found := study.current.domains:
            study.edit_domains(how(found))

    def run():
        while step := pipeline.next_step(study.current):
            step.apply(study, step.work(study.current))

    def reread():
        state = study.current
        change = pick([{"slice_column": ""}, {"slice_column": "slice"}, {"unit": "mm"}, {"unit": "px"}])
        study.reopen(opening.reread(state, replace(state.dataset.options, **change)))

    return [
        *[study.undo] * 3,
        *[study.redo, run] * 2,
        reread,
        study.bring_back_spots,
        lambda: study.bring_back(0),
        lambda: study.leave_out(spots()),
        lambda: study.set_quality(min_counts=pick([None, 380])),
        lambda: study.set_quality(skip_mito_ribo_hb=pick([True, False])),
        lambda: study.set_test(fdr=pick([0.05, 0.1])),
        lambda: study.set_detail(pick([None, 1, 2, 3, 9])),
        lambda: study.set_pattern_settings(n_patterns=pick([None, 1, 3])),
        lambda: study.set_stack(study.current.stack.thinned(pick([1, 2])), "choosing slices"),
        lambda: study.show(study.current.view.by_column(pick(study.current.measures()))),
        lambda: study.show(study.current.view.by_groups(pick(study.current.groupings())).focused_on(frozenset({1}))),
        lambda: study.save_view(pick("ab"), CAMERAS["top"]),
        lambda: edit(lambda found: curation.rename(found, pick(found.live), pick(["x", "y", "2", "x a"]))),
        lambda: edit(lambda found: curation.merge(found, {pick(found.live), pick(found.live)})),
        lambda: edit(lambda found: curation.from_selection(found, spots() & study.current.stacked.included)),
    ]


def claims(state):
    return state.test_is_stale, state.domains_are_stale, state.patterns_are_stale, wording.left_out(state)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_random_use(seed, tmp_path):
    random, study = np.random.default_rng(seed), Study(analysed_bands())
    choices = actions(study, random)
    for _ in range(60):
        with suppress(mm.InputError):
            choices[random.integers(len(choices))]()
        state = study.current
        for view in (state.view, *(saved.view for saved in state.saved_views)):
            scene_of(state, view)
        if found := state.domains:
            assert derived.domain_table(state)["domain"].is_unique
            assert found.partition.count == len(found.names) == len(found.colors) == len(found.detail.nodes)
        if found and not state.domains_are_stale:
            assert (found.labels[state.stacked.rows] >= 0).all()

    save_study(state, tmp_path / "study.h5ad")
    again = opening.open_files([tmp_path / "study.h5ad"])
    assert claims(again) == claims(state) and again.saved_views == state.saved_views
    fresh = main_button(replace(again, tested=None, domains=None, patterns=None))
    if not state.test_is_stale:
        assert np.array_equal(fresh.selected_genes, state.selected_genes)
    if found and not (state.domains_are_stale or found.edits):
        assert np.array_equal(fresh.domains.labels, found.labels)

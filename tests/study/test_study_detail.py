from dataclasses import replace

import numpy as np
import pytest
from studies import analysed

from napari_mmtest.study import CAMERAS, CONFIDENCE, Study, analysis, curation, opening, save_study


@pytest.fixture
def study():
    return Study(analysed())


def spots_of(study, name):
    domains = study.current.domains
    return domains.labels == domains.names.index(name)


def test_a_level_needs_no_run_and_is_what_a_run_with_that_number_finds(study, monkeypatch):
    first = study.current.domains
    with monkeypatch.context() as patch:
        patch.setattr("napari_mmtest.domains.cluster", None)
        for level in (2, 5, 3):
            study.set_detail(level, continued=True)
    state = study.current
    assert len(state.domains.live) == state.clustering.n_domains == 3 and not state.domains_are_stale
    run = analysis.find_domains(state)
    assert (state.domains.names, state.domains.colors) == (run.names, run.colors)
    assert np.array_equal(state.domains.labels, run.labels)
    assert np.array_equal(state.measure(CONFIDENCE).values, run.confidence)
    study.undo()
    assert study.current.domains is first and study.current.clustering.n_domains is None and not study.undoable
    study.set_clustering(n_domains=4)
    assert len(study.current.domains.live) == 4 and not study.current.domains_are_stale


def test_names_and_colours_stay_with_their_branch(study):
    study.set_detail(2)
    study.edit_domains(curation.recolor(curation.rename(study.current.domains, 0, "outer"), 0, "#aa2200"))
    outer = spots_of(study, "outer")
    study.set_detail(study.current.domains.levels[-1])
    fine = study.current.domains
    parts = np.unique(fine.labels[outer])
    assert [name.startswith("outer ") for name in fine.names] == [k in parts for k in fine.live]
    shades = [fine.colors[k] for k in parts]
    assert shades[0] == "#aa2200" and len(set(shades)) == len(parts) > 1 and all(s[1:3] > s[5:7] for s in shades)
    study.set_detail(1)
    assert study.current.domains.names == ("outer + other",)
    study.set_detail(2)
    assert np.array_equal(spots_of(study, "outer"), outer) and study.current.domains.colors[0] == "#aa2200"


def test_domains_made_by_hand_stay_at_every_level_and_after_saving(study, tmp_path):
    study.edit_domains(curation.rename(curation.merge(study.current.domains, {0, 1}), 0, "both"))
    halves = np.where(study.current.domains.labels == 2, np.arange(2400) % 2, -1)
    study.edit_domains(curation.split(study.current.domains, 2, halves))
    study.edit_domains(curation.from_selection(study.current.domains, np.arange(2400) < 30))
    made = {name: spots_of(study, name) for name in ("both", "3", "3 b", "Selection")}
    study.edit_domains(curation.rename(study.current.domains, 3, "named"))
    named, level = spots_of(study, "named"), study.current.domains.level
    study.set_detail(1)
    save_study(study.current, tmp_path / "study.h5ad")
    study = Study(opening.open_files([tmp_path / "study.h5ad"]))
    assert study.current.domains.level == 1 and not study.current.domains_are_stale
    for other in (*study.current.domains.levels, level):
        study.set_detail(other)
        domains = study.current.domains
        assert all(np.array_equal(spots_of(study, name), spots) for name, spots in made.items())
        assert len(set(domains.names)) == len(domains.live) == len(domains.colors) and (domains.labels >= 0).all()
    assert np.array_equal(spots_of(study, "named"), named) and np.isnan(domains.confidence[:30]).all()


@pytest.mark.parametrize("change", ["merge", "level"])
def test_a_named_view_finds_its_domain_again(study, change):
    study.show(replace(study.current.view, focus=frozenset({2}), hidden=frozenset({3})))
    study.save_view("third", CAMERAS["top"])
    before = study.current
    if change == "merge":
        study.edit_domains(curation.merge(before.domains, {0, 2}))
    else:
        study.set_detail(1)
    assert study.current.saved_views[0].view.focus == {0}
    study.undo() if change == "merge" else study.set_detail(None)
    assert study.current.saved_views == before.saved_views and study.current.view == before.view


def test_a_finer_level_keeps_all_of_a_domain_in_focus(study):
    study.set_detail(2)
    study.set_view(focus=frozenset({0}))
    shown = study.current.domains.labels == 0
    study.set_detail(study.current.domains.levels[-1])
    assert np.array_equal(study.current.domains.partition.holds(study.current.view.focus), shown)

"""Background work, and whatever the user does meanwhile."""

import gc
import subprocess
import sys
import threading

import numpy as np
import pytest
from qtpy.QtCore import Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QFileDialog
from studies import analysed, opened, small_brain

from napari_mmtest._core.progress import silent
from napari_mmtest.layers import napari_internals
from napari_mmtest.study import analysis, curation, opening, pipeline, recovery
from napari_mmtest.widgets import show_panel


class Gate:
    """Holds the real test at its start, still answering to Cancel, until it is opened."""

    def __init__(self, monkeypatch):
        self.entered, self.opened, self.betas = threading.Event(), threading.Event(), []
        run_test = analysis.run_test

        def held(state, progress=silent):
            self.betas.append(state.test.beta)
            self.entered.set()
            while not self.opened.wait(0.01):
                progress(0.25, "held")
            return run_test(state, progress)

        monkeypatch.setitem(vars(pipeline.TEST), "work", held)


@pytest.fixture
def running(window, monkeypatch):
    window.gate = Gate(monkeypatch)
    window.show(opened(small_brain()))
    window.tab("Genes")
    window.click(window.panel.run, settle=False)
    window.wait(window.gate.entered.is_set)
    return window


@pytest.mark.slow
def test_the_event_loop_turns_during_a_run_which_ends_in_domains(running):
    ticks, timer = [], QTimer()
    timer.timeout.connect(lambda: ticks.append(running.session.jobs.is_running("test", "domains")))
    timer.start(1)
    running.wait(lambda: running.panel.footer.bar.value() == 250)
    before = running.canvas_pixels()
    running.click(running.frame.bar.cameras["top"], settle=False)
    assert (running.canvas_pixels() != before).any()
    ticks.clear()
    running.gate.opened.set()
    running.settle()
    timer.stop()
    assert sum(ticks) > 3
    assert np.array_equal(running.state.domains.labels, analysed().domains.labels)
    assert running.panel.genes.outcome.text().startswith(f"{running.state.screening.n_selected} of 300 genes vary")
    assert running.scene.legend.title == "Domain"


@pytest.mark.slow
def test_cancel_leaves_no_result(running):
    running.click(running.panel.footer.cancel)
    running.gate.opened.set()
    running.settle()
    assert running.state.tested is None and running.panel.run.isEnabled() and "Cancelled" in running.message


@pytest.mark.slow
def test_a_setting_changed_during_a_run_is_the_one_that_counts(running):
    running.panel.genes.settings.beta.value = 0.6
    running.panel.genes.settings.fdr.value = 10
    running.gate.opened.set()
    running.settle()
    assert running.gate.betas == ["all", 0.6]
    assert (running.state.screening.beta, running.state.screening.settings.fdr) == (0.6, 0.1)
    assert not running.state.domains_are_stale


@pytest.mark.slow
def test_a_setting_changed_during_a_run_while_the_data_is_read_again(running):
    running.session.documents.reread(unit="unknown")
    running.panel.genes.settings.beta.value = 0.6
    running.gate.opened.set()
    running.settle()
    assert running.state.source.unit is None and running.state.screening.beta == 0.6
    assert not running.state.domains_are_stale


@pytest.mark.slow
def test_other_data_opened_during_a_run_gets_no_result_of_the_first(running, tmp_path):
    small_brain()[:900].copy().write_h5ad(tmp_path / "other.h5ad")
    running.drop(tmp_path / "other.h5ad")
    running.gate.opened.set()
    running.settle()
    assert running.state.tested is None and [len(layer.data) for layer in running.viewer.layers] == [900]


@pytest.mark.slow
def test_the_layer_deleted_during_a_run_can_be_brought_back(running):
    running.viewer.layers.clear()
    running.gate.opened.set()
    running.settle()
    assert running.state is None and not running.viewer.layers
    running.answer("Bring it back")
    assert running.state.tested is None and len(running.viewer.layers[0].data) == 2400


@pytest.mark.slow
def test_the_dock_closed_during_a_run_loses_nothing(running):
    running.viewer.window.remove_dock_widget(running.panel)
    running.gate.opened.set()
    running.settle()
    running.panel = show_panel(running.viewer)
    assert "vary in space" in running.tab("Genes").outcome.text()


@pytest.mark.slow
def test_the_window_closed_during_a_run_ends_the_process_and_keeps_the_edits():
    program = """if True:
        import napari
        from qtpy.QtCore import QTimer
        from napari_mmtest.study import pipeline
        from napari_mmtest.widgets import show_panel

        def endless(state, progress):
            while True:
                progress(0, "")

        def close_when_running():
            if session.jobs.is_running("test"):
                timer.stop()
                session.study.set_stack(session.state.stack.thinned(4), "choosing slices")
                viewer.close()

        vars(pipeline.TEST)["work"] = endless
        viewer = napari.Viewer()
        session = show_panel(viewer).session
        session.documents.open_sample("simulated_brain", run=True)
        timer = QTimer()
        timer.timeout.connect(close_when_running)
        timer.start(50)
        napari.run()
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=240)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    (unsaved,) = recovery.waiting()
    assert len(recovery.recover(unsaved).stack.included) == 4


@pytest.mark.slow
def test_results_are_marked_when_out_of_date_and_follow_in_live_mode(window):
    window.show(analysed())
    tab, before = window.tab("Genes"), analysed().screening
    tab.settings.fdr.value = 25
    assert not window.session.jobs.is_running("test") and not tab.stale.isVisible()
    assert tab.outcome.text().startswith(f"{before.at_fdr(0.25).n_selected} of")
    tab.settings.family.value = "poisson"
    assert tab.stale.isVisible() and "Out of date" in window.frame.legend.remarks()[0][0]
    window.click(tab.settings.more.heading)
    window.click(tab.settings.live)
    tab.settings.beta.value = 0.6
    window.settle()
    assert (window.state.screening.beta, window.state.screening.settings.family) == (0.6, "poisson")
    assert not window.state.domains_are_stale
    assert set(tab.browser.model.genes[: window.state.screening.n_selected]) == set(window.state.selected_genes)
    assert not window.state.patterns_are_stale


@pytest.mark.slow
def test_choosing_beta_and_the_shuffled_check(window):
    window.show(opened(small_brain()))
    settings = window.tab("Genes").settings
    window.click(settings.more.heading)
    window.click(settings.auto)
    result = window.state.screening
    assert settings.beta.value == pytest.approx(result.beta) and "chosen for you" in settings.meaning.text()
    window.answer("See the plot")
    plot = window.panel.plots.plots.currentWidget().plot
    assert plot.name == "beta" and plot.drawing.pixels[..., 3].any()
    window.click(settings.shuffle)
    assert window.message.startswith("With the positions shuffled, ") and window.state.screening is result


@pytest.mark.slow
def test_unsaved_edits_are_offered_back_until_they_are_saved(window, tmp_path):
    small_brain().write_h5ad(tmp_path / "brain.h5ad")
    window.drop(tmp_path / "brain.h5ad")
    window.run()
    window.session.study.edit_domains(curation.rename(window.state.domains, 0, "mine"))
    window.settle()
    window.drop(tmp_path / "brain.h5ad")
    assert window.state.domains is None
    window.answer("Restore")
    assert window.state.domains.names[0] == "mine" and window.session.notices.offer is None
    window.viewer.layers.save(str(tmp_path / "study.h5ad"), selected=True, plugin="napari-mmtest")
    window.settle()
    assert not recovery.waiting()
    assert opening.open_files([tmp_path / "study.h5ad"]).domains.names[0] == "mine"


def test_napari_hands_several_files_over_as_one_tissue(window, tmp_path):
    adata, paths = small_brain(), []
    for name in ("03", "04"):
        paths.append(tmp_path / f"slice {name}.h5ad")
        adata[adata.obs["slice"] == name].copy().write_h5ad(paths[-1])
    window.viewer.open(paths, plugin="napari-mmtest")
    window.settle()
    assert len(window.state.stack.slices) == 2 and len(window.viewer.layers) == 1
    window.viewer.open_sample("napari-mmtest", "simulated_brain")
    window.settle()
    assert [layer.name for layer in window.viewer.layers] == ["Simulated mouse brain"]


@pytest.mark.slow
def test_the_data_tab_corrects_guesses_and_moves_slices(window, tmp_path):
    small_brain().write_h5ad(tmp_path / "brain.h5ad")
    window.drop(tmp_path / "brain.h5ad")
    tab, layer = window.tab("Data"), window.viewer.layers[0]
    before, slices = layer.data.copy(), tab.slices
    window.click_cell(slices.table, 3, 1)
    window.click(slices.by_hand_fold.heading)
    for angle in (40, 90):
        slices.by_hand.angle.value = angle
    moved = window.state.stacked.places == 3
    assert np.array_equal(layer.data[~moved], before[~moved])
    assert np.ptp(layer.data[moved, 1]) == pytest.approx(np.ptp(before[moved, 2]), rel=1e-4)
    window.click(window.panel.undo)
    assert np.array_equal(layer.data, before)
    window.type(slices.spacing, "12,5")
    assert np.ptp(layer.data[:, 0]) == pytest.approx(7 * 12.5)
    window.type(slices.spacing, "1,000")
    assert "not a plain number" in window.message and slices.spacing.value == "12.5"

    tab.main_choices.controls["unit"].value = "unknown"
    window.settle()
    assert window.state.source.unit is None and "meter" not in str(window.viewer.layers[0].units)
    (tmp_path / "labels.csv").write_text(
        "spot,region\n"
        + "".join(f"{name},left\n" for name in small_brain().obs_names[:1200])
        + f"{small_brain().obs_names[-1]},right\n"
    )
    window.drop(tmp_path / "labels.csv")
    assert [(entry.label, entry.count) for entry in window.scene.legend.entries[:2]] == [("left", 1200), ("right", 1)]
    assert np.ptp(window.viewer.layers[0].data[:, 0]) == pytest.approx(7 * 12.5)


@pytest.mark.slow
def test_the_keys_for_undo_and_save_reach_the_study(window, tmp_path, monkeypatch):
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "study.h5ad"), ""))
    window.show(analysed())
    window.session.study.edit_domains(curation.rename(window.state.domains, 0, "mine"))
    for key in (Qt.Key.Key_Z, Qt.Key.Key_S):
        QTest.keyClick(window.tab("Domains").list.table, key, Qt.KeyboardModifier.ControlModifier)
        window.settle()
    assert opening.open_files([tmp_path / "study.h5ad"]).domains.names[0] == "1"


def test_the_plugins_menu_and_the_reader_share_one_panel(window):
    from npe2 import PluginManifest

    manifest = PluginManifest.from_distribution("napari-mmtest")
    assert list(window.viewer.window.dock_widgets) == [
        f"{manifest.contributions.widgets[0].display_name} ({manifest.display_name})"
    ]
    assert show_panel(window.viewer) is window.panel


@pytest.mark.slow
def test_the_layer_list_shows_only_beside_layers_of_the_users_own(window):
    docks = napari_internals.layer_docks(window.viewer)
    window.show(opened(small_brain()))
    assert not any(dock.isVisible() for dock in docks) and window.frame.canvas.width() > 800
    photo = window.viewer.add_image(np.zeros((4, 4)))
    window.wait(lambda: all(dock.isVisible() for dock in docks), 20)
    window.viewer.layers.remove(photo)
    window.wait(lambda: not any(dock.isVisible() for dock in docks), 20)


def test_no_full_garbage_collection_stops_the_window_during_a_job(window):
    thresholds, generations = gc.get_threshold(), []

    def load(progress):
        before = gc.get_stats()[2]["collections"]
        lasting = [[] for _ in range(len(gc.get_objects()))]
        generations.append(gc.get_stats()[2]["collections"] - before)
        return lasting

    window.session.jobs.start("load", None, load)
    window.settle()
    assert generations == [0] and gc.get_threshold() == thresholds
    window.close()
    assert gc.get_freeze_count() == 0

"""How quickly the real window answers. Needs a display: on Linux, put `xvfb-run -a` in front."""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from _speed import PAPER, seconds, table, tissue

from napari_mmtest import io
from napari_mmtest.study import DataSource, opening

_START = """
import time, npe2
start = time.perf_counter()
manifest = npe2.PluginManifest.from_distribution("napari-mmtest")
npe2.PluginManager().register(manifest)
print(time.perf_counter() - start)
start = time.perf_counter()
import napari
napari.Viewer().close()
print(time.perf_counter() - start)
"""


class Bench:
    def __init__(self) -> None:
        import napari

        from napari_mmtest.widgets import show_panel

        self.viewer = napari.Viewer()
        self.panel = show_panel(self.viewer)
        self.session = self.panel.session
        self.session.window.resize(1366, 768)

    def open(self, spots: int, genes: int, density: float) -> None:
        dataset = io.open_anndata(tissue(spots, genes, density), io.ReadOptions(), name=f"{spots} spots", format="")
        self.session.documents.begin(opening.first_state(DataSource(dataset)))
        self.panel.show_tab("Genes")
        self.wait()

    def wait(self, busy: Callable[[], bool] | None = None) -> float:
        """Turn the event loop until the work is done, and return the longest turn."""
        from qtpy.QtWidgets import QApplication

        session, longest, last = self.session, 0.0, time.perf_counter()
        while True:
            QApplication.processEvents()
            time.sleep(0.002)
            longest, last = max(longest, time.perf_counter() - last), time.perf_counter()
            if not (
                busy()
                if busy
                else session.jobs.is_running() or session.runs.is_waiting or not session.display.is_current
            ):
                return longest

    def recolouring(self) -> list[str]:
        times = []
        for row in range(1, 16):
            start = time.perf_counter()
            self.panel.genes.browser.table.selectRow(row)
            self.wait(lambda: not self.session.display.is_current) if not self.session.display.is_current else None
            times.append(time.perf_counter() - start)
        layer = self.session.display.layers.layer("spots")
        plain = seconds(partial(setattr, layer, "face_color", np.random.default_rng(0).random((len(layer.data), 4))), 5)
        frame = seconds(partial(self.viewer.screenshot, flash=False), 3)
        ours = float(np.median(times))
        return [f"{len(layer.data):,}", _ms(ours), _ms(plain), f"{ours / plain:.1f}", _ms(frame)]

    def runs(self) -> Iterator[list[str]]:
        jobs, first = self.session.jobs, 0.0
        changes: dict[str, dict[str, Any]] = {
            "First run": {},
            "One β": {"beta": 0.7},
            "Another family": {"family": "poisson"},
        }
        self.panel.frame.canvas.setUpdatesEnabled(False)
        for name, change in changes.items():
            self.session.study.set_test(**change)
            start = time.perf_counter()
            self.panel.run.click()
            stall = self.wait(partial(jobs.is_running, "test"))
            tested = time.perf_counter() - start
            stall = max(stall, self.wait(partial(jobs.is_running, "domains")))
            whole, first = time.perf_counter() - start, first or tested
            yield [name, f"{tested:.2f} s", f"{tested / first:.2f}", f"{whole:.1f} s", _ms(max(stall, self.wait()))]
        self.panel.frame.canvas.setUpdatesEnabled(True)

    def detail(self) -> list[str]:
        """Move the Detail slider through all its levels. A step ends when the layer and the list are up to date."""
        self.panel.show_tab("Domains")
        self.panel.frame.canvas.setUpdatesEnabled(False)
        slider, times = self.panel.domains.settings.detail, []
        self.wait()
        for level in [level for level in self.session.state.domains.levels if level != slider.value]:
            start = time.perf_counter()
            slider.value = level
            self.wait(lambda: not self.session.display.is_current)
            times.append(time.perf_counter() - start)
        self.wait()
        self.panel.frame.canvas.setUpdatesEnabled(True)
        self.panel.show_tab("Genes")
        return [f"{len(self.session.state.stacked.rows):,}", str(len(times)), _ms(np.median(times)), _ms(max(times))]


def _ms(duration: float) -> str:
    return f"{1000 * duration:.0f} ms"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small data, to check that it runs")
    quick = parser.parse_args().quick
    timed = subprocess.run([sys.executable, "-c", _START], capture_output=True, text=True, check=True)
    plugin, napari_start = map(float, timed.stdout.split())
    table("Start", ["The plugin's manifest", "napari's window"], [[_ms(plugin), f"{napari_start:.1f} s"]])

    bench, recolouring = Bench(), []
    bench.open(1500, 100, 0.4)
    bench.panel.run.click()  # loads the libraries and kernels
    bench.wait()
    for size in [(2000, 200, 0.4)] if quick else [PAPER, (100_000, 2000, 0.1), (1_000_000, 500, 0.1)]:
        bench.open(*size)
        if not recolouring:
            header = ["Click on Run", "To the table", "Share of the first", "To coloured domains", "Longest stall"]
            table(f"{size[0]:,} spots x {size[1]:,} genes, drawing aside", header, bench.runs())
            table("The Detail slider, drawing aside", ["Spots", "Steps", "Median step", "Slowest"], [bench.detail()])
        recolouring.append([f"{size[0]:,}", *bench.recolouring()])
    header = ["Spots", "Drawn", "Choosing a gene", "napari's `face_color =` alone", "Ratio", "One frame"]
    table("Recolouring, drawing aside", header, recolouring)
    bench.viewer.close()


if __name__ == "__main__":
    main()

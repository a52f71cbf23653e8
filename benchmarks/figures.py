"""Time a 180 mm figure at 600 DPI against matplotlib's scatter plot, and weigh the shared page at the paper's size."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import napari_mmtest as mm
from napari_mmtest import export, figures, io
from napari_mmtest.study import CAMERAS, ColorBar, DataSource, Scene, Study, analysis, color_table, opening


def ball(n: int) -> Scene:
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(n, 3))
    positions = directions / np.linalg.norm(directions, axis=1, keepdims=True) * rng.random((n, 1)) ** (1 / 3)
    colors = color_table("viridis")[((positions[:, 0] + 1) * 127).astype(int)]
    solid, legend = np.ones(n, bool), ColorBar("x", "mm", "viridis", -1, 1)
    return Scene(positions, colors, solid, ~solid, 1.6 / n ** (1 / 3), legend, "A ball", "mm")


def ours(scene: Scene, page: figures.Page, path: Path) -> None:
    figures.save_figure(figures.compose([figures.FigurePanel(scene, CAMERAS["oblique"])], page), path, page)


def scatter(scene: Scene, page: figures.Page, path: Path) -> None:
    """Draw flat discs of about the same size, from far to near."""
    seen = scene.positions @ CAMERAS["oblique"].basis().T
    order = np.argsort(-seen[:, 2])
    figure = Figure((page.width_mm / 25.4,) * 2, page.dpi)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-1.15, 1.15), ylim=(-1.15, 1.15))
    axes.scatter(*seen[order, :2].T, (scene.diameter / 2.3 * page.width_pt) ** 2, scene.colors[order] / 255, lw=0)
    figure.savefig(path)


def seconds(work: Callable[[], None]) -> float:
    """Processor time: both ways draw on one thread."""
    start = time.process_time()
    work()
    return time.process_time() - start


def page_megabytes(spots: int, genes: int, path: Path) -> float:
    brain = mm.simulated_brain(n_spots=spots, n_genes=genes)
    study = Study(opening.first_state(DataSource(io.open_anndata(brain))))
    study.set_clustering(method="kmeans", n_domains=17)
    study.set_tested(analysis.run_test(study.current))
    study.set_domains(analysis.find_domains(study.current))
    export.save_page(study.current, path)
    return path.stat().st_size / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, in a few seconds")
    quick = parser.parse_args().quick
    page = figures.Page(180, 100 if quick else 600)
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "figure.png"
        ours(ball(100), figures.Page(dpi=50), path)
        print("| Spots | Figure, s | matplotlib's scatter, s | Ratio |\n|---|---|---|---|")
        for n in (2_000,) if quick else (11_000, 100_000, 1_000_000):
            own, other = (seconds(partial(draw, ball(n), page, path)) for draw in (ours, scatter))
            print(f"| {n:,} | {own:.1f} | {other:.1f} | {other / own:.1f} |", flush=True)
        spots, genes = (1_000, 100) if quick else (11_061, 11_879)
        size = page_megabytes(spots, genes, Path(name) / "view.html")
        print(f"\nThe shared page of {spots:,} spots and {genes:,} genes takes {size:.1f} MB.")


if __name__ == "__main__":
    main()

"""The MM-test at the paper's size, side by side with other tools and with one bare pass over the non-zeros.

python benchmarks/speed.py [--quick] [--only PART ...] [--data FOLDER]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock

import anndata
import numba
import numpy as np
from _speed import PAPER, gigabytes, in_new_process, matrix_bytes, peak_memory, screen_genes, seconds, table, tissue
from anndata import AnnData
from scipy import stats

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.screening import Cache, ScreeningSettings, screen

PARTS = ("rivals", "reuse", "steps", "start", "accuracy")
THREADS = os.cpu_count() or 1
STEPS = {
    "Checks and depth": ["engine._matrix_stats._inspect", "engine._depth._add_by_block", "engine._depth._add_weighted"],
    "Blocks and their weights": ["engine._engine.block_order", "neighbours._scales._weigh"],
    "Histograms and block sums": [f"engine._histograms._{name}" for name in ("narrow", "add", "find_bins", "gather")],
    "Residuals": ["model._residuals._residuals"],
    "Products at all scales": ["neighbours._scales._products"],
    "Drawing knockoffs": ["model._knockoffs._shuffle", "model._knockoffs._resample_all"],
    "MM updates": ["model._mixture._fit", "model._mixture._moments"],
}


@numba.njit(nogil=True, cache=True)
def _sum_by_gene(data: np.ndarray, indices: np.ndarray, genes: int) -> np.ndarray:
    sums = np.zeros(genes)
    for k in range(len(data)):
        sums[np.uint64(indices[k])] += data[k]
    return sums


def floor(adata: AnnData) -> None:
    parts = [np.array_split(array, THREADS) for array in (adata.X.data, adata.X.indices)]
    with ThreadPoolExecutor(THREADS) as pool:
        sum(pool.map(partial(_sum_by_gene, genes=adata.n_vars), *parts))


def moran(adata: AnnData) -> None:
    import squidpy

    squidpy.gr.spatial_neighbors(adata, coord_type="generic")
    squidpy.gr.spatial_autocorr(adata, mode="moran", genes=adata.var_names, copy=True)


def scbsp(adata: AnnData) -> None:
    import_module("scbsp").granp(adata.obsm["spatial"], adata.X)


def flashs(adata: AnnData) -> None:
    import_module("flashs").FlashS().fit_test(adata.obsm["spatial"], adata.X)


def warmed(method: Callable[[AnnData], None], adata: AnnData) -> float:
    """Time a method on its own copy, after a small run that pays for its imports and its compiling."""
    method(adata[:: max(1, adata.n_obs // 600), :200].copy())
    return seconds(partial(method, adata.copy()))


def rivals(adata: AnnData, quick: bool) -> Iterator[list[str]]:
    clocks: dict[str, Callable[[], float]] = {"One pass over the non-zeros": partial(seconds, partial(floor, adata))}
    for beta in ("all", 0.9, 0.7, 0.5, "auto"):
        clocks[f"MM-test, β {beta}"] = partial(seconds, partial(mm.mm_test, adata, beta=beta))
    if not quick and find_spec("squidpy"):
        clocks["squidpy"] = partial(warmed, moran, adata)
    # They take turns, so that a computer whose speed drifts treats them alike.
    rounds = [[clock() for clock in clocks.values()] for _ in range(1 if quick else 5)]
    times = dict(zip(clocks, np.median(rounds, axis=0), strict=True))
    # FlashS takes many minutes, one gene after another, so it is timed on a share of them.
    for name, package, method, step in [
        ("scBSP", "scbsp", scbsp, 1),
        ("FlashS (every 20th gene, times 20)", "flashs", flashs, 20),
    ]:
        if not quick and find_spec(package):
            times[name] = step * warmed(method, adata[:, ::step])
    for name, taken in times.items():
        faster = f"{times['squidpy'] / taken:.1f}" if "squidpy" in times else "not run"
        default = f"{taken / times['MM-test, β all']:.2f}"
        yield [name.replace("squidpy", "Moran's I (squidpy)"), f"{taken:.2f}", default, faster]


def reuse(adata: AnnData) -> Iterator[list[str]]:
    spots = Tissue.from_adata(adata)
    changes = [("family", "poisson"), ("beta", 0.9), ("family", "gaussian")]
    for name, value in changes:
        times = []
        for _ in range(3):
            run = partial(screen, spots, cache=Cache())
            times.append(
                [
                    seconds(partial(run, settings))
                    for settings in (ScreeningSettings("all"), ScreeningSettings(**{"beta": "all", name: value}))
                ]
            )
        first, again = np.median(times, axis=0)
        yield [f"{name} {value}", f"{first:.2f}", f"{again:.2f}", f"{again / first:.2f}"]


def steps(adata: AnnData) -> Iterator[list[str]]:
    spent: Counter[str] = Counter()

    def timed(step: str, function: Callable[..., Any], *arguments: Any) -> Any:
        start = time.thread_time()
        result = function(*arguments)
        spent[step] += time.thread_time() - start
        return result

    with ExitStack() as stack:
        for step, places in STEPS.items():
            for module, name in (place.rsplit(".", 1) for place in places):
                home = import_module(f"napari_mmtest.screening.{module}")
                stack.enter_context(mock.patch.object(home, name, partial(timed, step, getattr(home, name))))
        start = time.process_time()
        screen_genes(adata, n_threads=1)
        total = time.process_time() - start
    spent["The rest: allocation and Python"] = total - sum(spent.values())
    for step, taken in spent.items():
        yield [step, f"{taken / total:.0%}"]


def first_run(path: Path) -> tuple[float, int]:
    adata = anndata.read_h5ad(path)
    with peak_memory() as seen:
        taken = seconds(partial(screen_genes, adata))
    return taken, seen[1]


def start(adata: AnnData, quick: bool) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.h5ad")
        adata.write_h5ad(path)
        names = ["First test ever (compiles the kernels)", "First test after a restart"][quick:]
        with mock.patch.dict(os.environ, {} if quick else {"NUMBA_CACHE_DIR": folder}):
            for name in names:
                taken, peak = in_new_process(first_run, path)
                yield [name, f"{taken:.2f}", gigabytes(peak)]
    code = (
        "import time, npe2; start = time.perf_counter(); npe2.PluginManifest.from_distribution('napari-mmtest'); "
        "import napari_mmtest; print(time.perf_counter() - start)"
    )
    taken = float(subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout)
    yield ["Added to napari's start (manifest and import)", f"{taken:.2f}", ""]


def accuracy(sets: Iterator[tuple[str, AnnData]]) -> Iterator[list[str]]:
    """Compare the fast path with the exact one, on at most 300 of each set's genes."""
    for name, whole in sets:
        adata, row = whole[:, :: 1 + whole.n_vars // 300].copy(), [name, f"{whole.n_obs:,}"]
        for beta in (0.9, "all"):
            results = []
            for exact in (True, False):
                mm.mm_test(adata, beta=beta, exact=exact, knockoff_draws=1)
                results.append(adata.var[["mm_statistic", "mm_selected"]].dropna())
            row.append(f"{stats.spearmanr(*(result['mm_statistic'] for result in results))[0]:.3f}")
        yield [*row, f"{(results[0]['mm_selected'] == results[1]['mm_selected']).mean():.0%}"]


def data_sets(adata: AnnData, folder: Path | None) -> Iterator[tuple[str, AnnData]]:
    if folder is None:
        yield "simulated", adata
    for name in ("heart_3d", "starmap_mpfc", "visium_hippocampus", "olfactory_bulb") if folder else ():
        yield name, anndata.read_h5ad(folder / "h5ad" / f"{name}.h5ad")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small tissue, and no other tools")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--data", type=Path, help="the folder of published data sets, for the accuracy table")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    quick = options.quick
    adata = tissue(600, 300, PAPER[2]) if quick else tissue(*PAPER)
    print(f"{adata.n_obs:,} x {adata.n_vars:,}, {adata.X.nnz:,} non-zeros, {gigabytes(matrix_bytes(adata.X))}")
    screen_genes(adata)
    mm.mm_test(adata)
    tables = {
        "rivals": (["Method", "Seconds", "Times the default", "Times faster than squidpy"], rivals(adata, quick)),
        "reuse": (["Changed to", "First run (s)", "After the change (s)", "Ratio"], reuse(adata)),
        "steps": (["Step", "Share of the processor's time"], steps(adata)),
        "start": (["Start", "Seconds", "Peak memory, with the data"], start(adata, quick)),
        "accuracy": (
            ["Data", "Spots", "Rank correlation, β 0.9", "All scales", "Same selection"],
            accuracy(data_sets(adata, options.data)),
        ),
    }
    for name in options.only:
        table(name.capitalize(), *tables[name])


if __name__ == "__main__":
    main()

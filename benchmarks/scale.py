"""The MM-test on atlases: time and memory, growth, streaming under a memory cap, and a cluster.

python benchmarks/scale.py [--quick] [--only PART ...] [--plot FILE]
"""

import argparse
import operator
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import anndata
import numpy as np
import pandas as pd
import psutil
import zarr
from _speed import (
    cancel_delay,
    gigabytes,
    in_new_process,
    matrix_bytes,
    peak_memory,
    screen_genes,
    seconds,
    table,
    tissue,
)
from anndata import AnnData
from sklearn.metrics import adjusted_rand_score

import napari_mmtest as mm

PARTS = ("atlases", "streaming")
Size = tuple[int, int, float]  #: spots, genes, and the share of values that are not zero
ATLASES = {"Cells": (1_000_000, 500, 0.2), "Bins": (200_000, 18_000, 0.03)}
STREAMED = (200_000, 18_000, 0.08)
GROWTH = (100, 10, 1)  #: fractions of each atlas


class Run(NamedTuple):
    spots: int
    matrix: int
    test: float
    test_peak: int
    cancel: float
    domains: float
    peak: int
    ari: float


def measure(size: Size) -> Run:
    screen_genes(small := tissue(1000, 100, 0.5))
    mm.find_domains(small, method="auto")
    adata = tissue(*size)
    with peak_memory() as testing:
        test = seconds(partial(screen_genes, adata))
    cancel = max(cancel_delay(adata, share * test) for share in (0.05, 0.3, 0.6))
    with peak_memory() as clustering:
        domains = seconds(partial(mm.find_domains, adata, method="auto"))
    ari = adjusted_rand_score(adata.obs["true_domain"], adata.obs["domain"])
    peak = max(testing[1], clustering[1])
    return Run(adata.n_obs, matrix_bytes(adata.X), test, testing[1], cancel, domains, peak, ari)


def atlases(sizes: dict[str, Size], fractions: tuple[int, ...], plot: Path | None, quick: bool) -> None:
    runs = {}
    for name, (spots, genes, density) in sizes.items():
        run = measure if quick else partial(in_new_process, measure)
        runs[f"{name}, {genes:,} genes"] = [run((spots // k, genes, density)) for k in fractions]
    table(
        "Atlases",
        ["Data", "Spots", "Matrix", "Test (s)", "Domains (s)", "Peak memory", "Allowed", "Cancel (s)", "ARI"],
        (
            [
                name, f"{run.spots:,}", gigabytes(run.matrix), f"{run.test:.1f}", f"{run.domains:.0f}",
                gigabytes(run.peak), gigabytes(2 * run.matrix + 1.5e9), f"{run.cancel:.2f}", f"{run.ari:.2f}",
            ]
            for name, (*_, run) in runs.items()
        ),
    )  # fmt: skip
    table(
        "Ten times the spots",
        ["Data", "Spots", "Test", "Domains", "Peak memory"],
        (
            [name, f"{a.spots:,} to {b.spots:,}"]
            + [f"× {ratio:.1f}" for ratio in (b.test / a.test, b.domains / a.domains, b.peak / a.peak)]
            for name, series in runs.items()
            for a in series
            for b in series
            if b.spots == 10 * a.spots
        ),
    )
    if plot:
        draw_growth(runs, plot)


def draw_growth(runs: dict[str, list[Run]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    times, memory = figure.subplots(1, 2)
    for (name, series), colour in zip(runs.items(), ("#0072B2", "#D55E00"), strict=True):
        spots = [run.spots for run in series]
        times.loglog(spots, [run.test for run in series], "o-", color=colour, label=name)
        memory.semilogx(spots, [run.test_peak / 1e9 for run in series], "o-", color=colour)
        memory.semilogx(spots, [run.matrix / 1e9 for run in series], ":", color=colour)
    memory.plot([], [], "o-", color="0.4", label="Peak of the process")
    memory.plot([], [], ":", color="0.4", label="The matrix alone")
    times.set(ylabel="Time of the test (s)")
    memory.set(ylabel="Memory (GB)", ylim=0)
    times.set_yticks(ticks := [0.1, 0.3, 1, 3, 10], [f"{tick:g}" for tick in ticks])
    for axes in (times, memory):
        axes.set_xlabel("Spots")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=120)


def on_disk(path: Path) -> AnnData:
    if path.suffix == ".h5ad":
        return anndata.read_h5ad(path, backed="r")
    store = zarr.open_group(path, mode="r")
    rest = {name: anndata.io.read_elem(store[name]) for name in ("obs", "var", "obsm")}
    return AnnData(anndata.io.sparse_dataset(store["X"]), **rest)


def capped(path: Path, cap: int | None) -> AnnData:
    """Open a file, and make this process's allocations fail beyond `cap` bytes."""
    if cap:
        psutil.Process().rlimit(psutil.RLIMIT_DATA, (cap, cap))
    return on_disk(path)


def streamed(path: Path, cap: int | None) -> tuple[pd.DataFrame, float, int]:
    adata = capped(path, cap)
    with peak_memory() as seen:
        taken = seconds(partial(screen_genes, adata))
    return adata.var, taken, seen[1]


def cancelled(path: Path, cap: int | None, after: float) -> float:
    return cancel_delay(capped(path, cap), after)


def clustered(path: Path) -> tuple[pd.DataFrame, float]:
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        adata = on_disk(path)
        return adata.var, seconds(partial(screen_genes, adata, client=client))


def streaming(size: Size, quick: bool) -> Iterator[list[str]]:
    adata = tissue(*size)
    matrix = matrix_bytes(adata.X)
    cap = matrix // 2 if sys.platform == "linux" and not quick else None
    run = operator.call if quick else in_new_process
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, "data.h5ad"), Path(folder, "data.zarr")]
        adata.write_h5ad(paths[0])
        adata.write_zarr(paths[1])
        screen_genes(tissue(300, 50, 0.3))
        with peak_memory() as seen:
            taken = seconds(partial(screen_genes, adata))
        yield [f"In memory ({gigabytes(matrix)})", "", gigabytes(seen[1]), f"{taken:.1f}", "", ""]
        for path in paths:
            # Each run gets a new process: what the allocator kept of an earlier one would count against the cap.
            var, taken, peak = run(streamed, path, cap)
            cancel = max(run(cancelled, path, cap, share * taken) for share in (0.1, 0.6))
            limit = gigabytes(cap) if cap else ""
            yield [f"From {path.suffix}", limit, gigabytes(peak), f"{taken:.1f}", f"{cancel:.2f}", same(var, adata)]
        if not quick and find_spec("distributed"):
            var, taken = clustered(paths[0])
            yield ["From .h5ad, on two dask workers", "", "", f"{taken:.1f}", "", same(var, adata)]


def same(var: pd.DataFrame, adata: AnnData) -> str:
    identical = np.array_equal(var.to_numpy(float), adata.var.to_numpy(float), equal_nan=True)
    return "identical" if identical else "DIFFERENT"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small data, no memory cap and no cluster")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--plot", type=Path, help="where to save the growth plot")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    quick = options.quick
    if "atlases" in options.only:
        sizes = {"Cells": (8000, 100, 0.3), "Bins": (8000, 600, 0.1)} if quick else ATLASES
        atlases(sizes, (10, 1) if quick else GROWTH, options.plot, quick)
    if "streaming" in options.only:
        header = ["Matrix", "Memory cap", "Peak memory", "Test (s)", "Cancel (s)", "Result"]
        table("Streaming", header, streaming((2000, 300, 0.1) if quick else STREAMED, quick))


if __name__ == "__main__":
    main()

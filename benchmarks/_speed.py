"""What the speed benchmarks share: simulated data of any size, clocks, memory, and Markdown tables."""

import multiprocessing
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
import numpy as np
import pandas as pd
import psutil
from anndata import AnnData
from scipy import optimize, sparse

import napari_mmtest as mm

T = TypeVar("T")
PAPER = (11_061, 11_879, 55e6 / (11_061 * 11_879))  #: spots, genes, and the share of values that are not zero
DISPERSION = 0.3
RARE = 0.3  # Below this mean a gene is drawn as Poisson, molecule by molecule, which costs only by its non-zeros.


def tissue(spots: int, genes: int, density: float, seed: int = 0) -> AnnData:
    """Simulate counts on the simulated brain's regions: uneven depth, and a third of the genes spatial."""
    random = np.random.default_rng(seed)
    layout = mm.simulated_brain(n_spots=min(spots, 100_000), n_genes=100, seed=seed)
    rows = np.arange(spots) * layout.n_obs // spots
    positions = layout.obsm["spatial"][rows].astype(float)
    if spots > layout.n_obs:
        positions[:, :2] += random.uniform(-15, 15, (spots, 2))
    obs = layout.obs[["slice", "true_domain"]].iloc[rows].set_axis(np.arange(spots).astype(str))
    regions = obs["true_domain"].cat.codes.to_numpy(np.int64)
    spatial = random.random(genes) < 1 / 3
    means = np.exp(random.normal(0, 1.6, genes) + spatial * random.normal(0, 0.7, (regions.max() + 1, genes)))
    means[:, spatial] *= means[0, spatial].sum() / means[:, spatial].sum(axis=1, keepdims=True)
    depth = np.exp(random.normal(0, 0.4, spots))
    some = random.integers(spots, size=100)
    expected = depth[some, None] * means[regions[some]]
    means *= optimize.brentq(
        lambda f: 1 - np.mean((1 + DISPERSION * f * expected) ** (-1 / DISPERSION)) - density, 0, 99
    )
    common = means.max(axis=0) > RARE
    capacity = int(1.2 * spots * genes * density) + 2 * genes
    data, indices, indptr = np.empty(capacity, np.float32), np.empty(capacity, np.int32), np.zeros(spots + 1, np.int32)
    totals = (means * ~common).cumsum(axis=1)
    lookup = np.array([np.searchsorted(row, (np.arange(2**18) + 0.5) / 2**18 * row[-1]) for row in totals], np.int32)
    _draw(random, means, np.flatnonzero(common), totals[:, -1], lookup, regions, depth, data, indices, indptr)
    for array in (data, indices):
        array.resize(indptr[-1], refcheck=False)
    var = pd.DataFrame({"true_spatial": spatial}, index=[f"gene{k}" for k in range(genes)])
    counts = sparse.csr_matrix((data, indices, indptr), shape=(spots, genes))
    return AnnData(counts, obs=obs, var=var, obsm={"spatial": positions})


@numba.njit(cache=True)
def _draw(
    random: np.random.Generator,
    means: np.ndarray,
    common: np.ndarray,
    rare_total: np.ndarray,
    lookup: np.ndarray,
    regions: np.ndarray,
    depth: np.ndarray,
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
) -> None:
    row = np.zeros(means.shape[1], np.float32)
    k = 0
    for spot, region in enumerate(regions):
        if k + len(row) > len(data):
            raise ValueError("The simulated matrix is denser than planned.")
        for gene in common:
            row[gene] = random.poisson(random.gamma(1 / DISPERSION, DISPERSION * depth[spot] * means[region, gene]))
        for _ in range(random.poisson(depth[spot] * rare_total[region])):
            row[lookup[region, int(random.random() * lookup.shape[1])]] += 1
        for gene in range(len(row)):
            data[k], indices[k] = row[gene], gene
            k += row[gene] > 0
            row[gene] = 0
        indptr[spot + 1] = k


def screen_genes(adata: AnnData, **options: Any) -> None:
    """Run the window's test."""
    mm.mm_test(adata, **{"beta": "all"} | options)


def matrix_bytes(matrix: sparse.csr_matrix) -> int:
    return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """Return the median wall-clock time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


@contextmanager
def peak_memory() -> Iterator[list[int]]:
    """Watch the resident memory of this process and its children. The list holds it at the start and at its peak."""
    process, finished = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss] * 2

    def watch() -> None:
        children: list[psutil.Process] = []
        turn = 0
        while not finished.wait(0.01):
            try:
                children = process.children() if turn % 25 == 0 else children
                seen[1] = max(seen[1], sum(each.memory_info().rss for each in [process, *children]))
            except psutil.Error:
                children = []
            turn += 1

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield seen
    finally:
        finished.set()
        watcher.join()


def in_new_process(function: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def cancel_delay(adata: AnnData, after: float) -> float:
    """Ask a test to stop `after` seconds into it, and return how long it takes until its last thread has ended."""
    asked = time.perf_counter() + after

    def progress(fraction: float, message: str) -> None:
        if time.perf_counter() >= asked:
            raise mm.Cancelled

    try:
        screen_genes(adata, progress=progress)
    except mm.Cancelled:
        for thread in threading.enumerate():
            if thread.name.startswith("mm-test"):
                thread.join()
    return max(0.0, time.perf_counter() - asked)


def gigabytes(amount: float) -> str:
    return f"{amount / 1e9:.2f} GB"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)

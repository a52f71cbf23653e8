"""Speed and memory of finding domains; domains_accuracy.py scores them.

    python benchmarks/domains.py [--quick] [--parts paper atlas response]

`paper` races the test and the domains against scanpy at the paper's size. `atlas` runs a million cells and 200,000
bins, and measures what learning on a sample loses. `response` measures stalls of the main thread and the time to
cancel.
"""

import argparse
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from unittest.mock import patch

import anndata as ad
import numpy as np
import pandas as pd
import psutil
from _speed import peak_memory
from scipy import sparse

import napari_mmtest as mm
from napari_mmtest import domains
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.progress import Progress
from napari_mmtest.domains.anatomy import _grow
from napari_mmtest.domains.clustering import _components

SEED = 0


@dataclass(frozen=True)
class Took:
    wall: float
    processor: float  #: of all threads and helper processes, which other programs on the machine hardly change

    def __str__(self) -> str:
        return f"{self.wall:.1f} s ({self.processor:.1f} s of processor time)"


def timed(work: Callable[[], object]) -> Took:
    def clocks() -> np.ndarray:
        me = psutil.Process()
        helpers = sum(sum(child.cpu_times()[:2]) for child in me.children())
        return np.array([time.perf_counter(), sum(me.cpu_times()[:4]) + helpers])

    start = clocks()
    work()
    return Took(*(clocks() - start))


def ari(a: pd.Series, b: pd.Series) -> float:
    return domains.overlap(pd.Categorical(a).codes, pd.Categorical(b).codes)[1]


def brain(n_spots: int, n_genes: int, kept: float = 1.0) -> ad.AnnData:
    """Simulate a brain with every gene selected, the hardest case. `kept` thins the counts."""
    # Large matrices are thinned a copy at a time, each copy of the brain lying a little beside the last.
    copies = max(1, n_spots * n_genes // 150_000_000) if kept < 1 else 1
    base = mm.simulated_brain(n_spots=n_spots // copies, n_genes=n_genes, seed=SEED)
    rng = np.random.default_rng(SEED)
    parts = []
    for _ in range(copies):
        counts = base.X.copy()
        if kept < 1:
            counts.data[:] = rng.binomial(counts.data.astype(np.int32), kept)
            counts.eliminate_zeros()
        parts.append(counts.copy())
    rows = np.tile(np.arange(base.n_obs), copies)
    positions = base.obsm["spatial"][rows] + rng.uniform(-100, 100, (len(rows), 3)) * [1, 1, 0] * (copies > 1)
    obs = base.obs.iloc[rows].set_axis(np.arange(len(rows)).astype(str))
    var = base.var.assign(mm_selected=True)
    return ad.AnnData(sparse.vstack(parts, format="csr"), obs=obs, var=var, obsm={"spatial": positions})


def paper(quick: bool) -> None:
    import scanpy as sc

    def ours(adata: ad.AnnData) -> None:
        mm.mm_test(adata, beta="all")
        mm.find_domains(adata, method="auto")

    def theirs(adata: ad.AnnData) -> None:
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        sc.pp.pca(adata, n_comps=30)
        # scanpy 1.11 fails on what pynndescent 0.8 returns, so its exact search is used.
        sc.pp.neighbors(adata, n_neighbors=20, transformer="sklearn")
        sc.tl.leiden(adata, resolution=1.4, flavor="igraph", n_iterations=2)

    adata = brain(1_500, 400) if quick else brain(11_061, 11_879)
    if not quick:
        # Shuffled copies of the null genes fill the matrix to the paper's 55 million non-zeros.
        extra = sparse.csr_matrix(adata.X[np.random.default_rng(SEED).permutation(adata.n_obs)])
        extra = extra @ sparse.diags((~adata.var["true_spatial"]).to_numpy(np.float32))
        adata.X = sparse.csr_matrix(adata.X + extra)
        adata.X.sort_indices()
    print(f"\n{adata.n_obs:,} x {adata.n_vars:,}, {adata.X.nnz / 1e6:.0f} million non-zeros")
    ours(brain(1_000, 1_200))
    mine = timed(partial(ours, adata))
    found = ari(adata.obs["domain"], adata.obs["true_domain"])
    print(f"  test and domains {mine}, {adata.var['mm_selected'].sum():,} genes selected, ARI {found:.2f}")
    tree = domains.DomainTree.from_arrays(adata.uns["mm_domains"]["tree"])
    moves = [timed(lambda n=n: (tree.labels(n), tree.colors(n), tree.confidence(n))) for n in range(1, tree.finest + 1)]
    print(f"  another level of detail {max(move.wall for move in moves):.3f} s at most")
    if not quick:  # scanpy's own compilation takes most of a minute, and is not counted.
        theirs(brain(1_000, 100))
        copy = adata.copy()
        other = timed(partial(theirs, copy))
        found = ari(copy.obs["leiden"], copy.obs["true_domain"])
        print(f"  scanpy {other}, ARI {found:.2f}: {other.wall / mine.wall:.1f} times as long")
        print(f"  by processor time, {other.processor / mine.processor:.1f} times")
    tissue, genes, cache = Tissue.from_adata(adata), np.arange(adata.n_vars), domains.Cache()
    first, again = (
        timed(partial(domains.cluster, tissue, genes, domains.DomainSettings(resolution=r), cache=cache))
        for r in (1.4, 1)
    )
    print(f"  Louvain on all genes {first}, then a new resolution {again}")


def atlas(quick: bool) -> None:
    sizes = [(3_000, 200, 1.0)] if quick else [(100_000, 500, 1.0), (1_000_000, 500, 1.0), (200_000, 18_000, 0.08)]
    mm.find_domains(brain(1_000, 1_200), method="auto")
    print()
    for size in sizes:
        adata = brain(*size)
        matrix = (adata.X.data.nbytes + adata.X.indices.nbytes) / 1e9
        with peak_memory() as peak:
            took = timed(partial(mm.find_domains, adata, method="auto"))
        print(
            f"{adata.n_obs:,} x {adata.n_vars:,}: {took}, peak {peak[1] / 1e9:.2f} GB with the matrix's {matrix:.2f} "
            f"(allowed {2 * matrix + 1.5:.2f}), ARI {ari(adata.obs['domain'], adata.obs['true_domain']):.2f}"
        )
        if size == sizes[0]:
            print(f"  ARI with learning on every spot: {agreement(adata, adata.n_obs):.3f}")
        del adata


def agreement(adata: ad.AnnData, learnt: int) -> float:
    """Compare the present domains with those learnt on so many spots."""
    other = adata.copy()
    with patch.object(_grow, "MOST_MERGED", learnt), patch.object(_components, "MOST_SPOTS", learnt):
        mm.find_domains(other, method="auto")
    return ari(adata.obs["domain"], other.obs["domain"])


def watched(job: Callable[[Progress], object], cancel_after: float = np.inf) -> tuple[float, float, float]:
    """Run a job on a thread. Return its time, this thread's longest stall, and the longest gap between reports."""
    reports = [time.perf_counter()]

    def progress(fraction: float, message: str) -> None:
        reports.append(time.perf_counter())
        if reports[-1] - reports[0] > cancel_after:
            raise mm.Cancelled

    def run() -> None:
        with suppress(mm.Cancelled):
            job(progress)
        reports.append(time.perf_counter())

    thread, stall = threading.Thread(target=run), 0.0
    thread.start()
    while thread.is_alive():
        before = time.perf_counter()
        time.sleep(0.005)
        stall = max(stall, time.perf_counter() - before)
    return reports[-1] - reports[0], stall, float(np.diff(reports).max())


def response(quick: bool) -> None:
    for n_spots, n_genes in [(1_500, 200)] if quick else [(11_000, 2_000), (1_000_000, 500)]:
        adata = brain(n_spots, n_genes)
        tissue, genes, truth = Tissue.from_adata(adata), np.arange(n_genes), adata.obs["true_domain"]
        refined = domains.DomainSettings("kmeans", n_domains=17, smoothing=0.5, remove_slice_shifts=True)
        jobs = {
            "automatic": partial(domains.cluster, tissue, genes, domains.DomainSettings("auto")),
            "Louvain": partial(domains.cluster, tissue, genes, domains.DomainSettings()),
            "k-means, refined": partial(domains.cluster, tissue, genes, refined),
            "profile": partial(domains.profile, tissue, truth.cat.codes.to_numpy()),
            "similar genes": partial(domains.similar_genes, tissue, 0, genes),
            "CA surface": partial(domains.surface, tissue.positions, tissue.slices, (truth == "CA").to_numpy()),
        }
        if not quick:
            jobs["UMAP"] = partial(domains.embed, tissue, genes, domains.DomainSettings())
        print(f"\n{f'{n_spots:,} x {n_genes:,}':22}{'seconds':>9}{'stall':>9}{'silence':>9}{'cancel':>9}")
        for name, job in jobs.items():
            run = partial(watched, lambda progress, job=job: job(progress=progress))
            took, stall, silence = run()
            late = max(0, run(took / 4)[0] - took / 4)
            print(f"  {name:20}{took:9.2f}{stall:9.2f}{silence:9.2f}{late:9.2f}")


def main() -> None:
    parts = {"paper": paper, "atlas": atlas, "response": response}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="small sizes, without scanpy's run or UMAP")
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=["atlas", "response", "paper"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    for name in options.parts:
        parts[name](options.quick)


if __name__ == "__main__":
    main()

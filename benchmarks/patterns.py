"""Patterns: what they find in planted strips and in published tissue, and their time and memory.

Hotspot runs beside them where it is installed, on the same genes and with its defaults.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from _speed import PAPER, gigabytes, peak_memory, table, tissue
from sklearn.metrics import adjusted_rand_score
from speed import moran

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.patterns import thumbnails
from napari_mmtest.simulation._paper import paper_simulation
from napari_mmtest.slices import looks_unregistered

PUBLISHED = ("olfactory_bulb", "visium_hippocampus", "dlpfc_4slices", "heart_3d", "merfish_5slices")
PUBLISHED += ("pancreas_tumour", "her2st_H", "starmap_mpfc")
MARKERS = {"heart_3d": ("MYH7", "MYH6", "ELN"), "olfactory_bulb": ("Penk", "Doc2g", "Kctd12", "Fabp7")}
PICTURED = 3  # data sets in the manual's picture


def ours(adata: ad.AnnData) -> np.ndarray:
    mm.find_patterns(adata)
    return adata.var["mm_pattern"].cat.codes.to_numpy()


def hotspot(adata: ad.AnnData) -> np.ndarray:
    from hotspot import Hotspot

    chosen = adata[:, adata.var["mm_selected"]].copy()
    chosen.X = chosen.X.tocsc()
    chosen.obs["total"] = np.asarray(adata.X.sum(axis=1)).ravel()
    model = Hotspot(chosen, model="danb", latent_obsm_key="spatial", umi_counts_obs_key="total")
    model.create_knn_graph(weighted_graph=False, n_neighbors=30)
    model.compute_local_correlations(chosen.var_names)
    return model.create_modules().reindex(adata.var_names, fill_value=-1).to_numpy()


def with_shared_noise(adata: ad.AnnData, seed: int) -> ad.AnnData:
    """Thin the counts by four programmes that vary from spot to spot and cut across the strips, as cell types do."""
    rng = np.random.default_rng(seed)
    counts, kept = adata.X.tocoo(), rng.beta(0.7, 0.7, (adata.n_obs, 4))
    counts.data = rng.binomial(counts.data.astype(int), kept[counts.row, counts.col % 4]).astype(np.float32)
    adata.X = counts.tocsr()
    return adata


def planted(trials: int, rivals: bool) -> Iterator[list[object]]:
    """A marker's true pattern is the strip in which it is highest. ARI is over the selected markers."""
    methods = {"find_patterns": ours} | ({"Hotspot": hotspot} if rivals else {})
    for fold, shared in ((4, False), (2, False), (4, True)):
        results: dict[str, list[tuple[float, int]]] = {name: [] for name in methods}
        for seed in range(trials):
            adata = paper_simulation("strips", "negative_binomial", n_genes=600, fold=fold, seed=seed)
            truth = pd.DataFrame(adata.X.toarray()).groupby(adata.obs["true_domain"].cat.codes.to_numpy()).mean()
            adata = with_shared_noise(adata, seed) if shared else adata
            mm.mm_test(adata, beta="all")
            scored = (adata.var["true_spatial"] & adata.var["mm_selected"]).to_numpy()
            for name, method in methods.items():
                labels = method(adata)
                ari = adjusted_rand_score(truth.to_numpy().argmax(axis=0)[scored], labels[scored])
                results[name].append((ari, len(set(labels) - {-1})))
        for name, found in results.items():
            aris, numbers = np.transpose(found)
            case = f"fold {fold}" + ", noise shared within spots" * shared
            yield [case, name, f"{aris.mean():.2f}", f"{aris.min():.2f}", ", ".join(f"{n:.0f}" for n in numbers)]


def published(data: Path, pictures: list[tuple[str, ad.AnnData]]) -> Iterator[list[object]]:
    for name in PUBLISHED:
        adata = ad.read_h5ad(data / "h5ad" / f"{name}.h5ad")
        mm.mm_test(adata, beta="all", slices="separate" if looks_unregistered(Tissue.from_adata(adata)) else "stack")
        mm.find_patterns(adata)
        pictures.append((name, adata))
        record = adata.uns["mm_patterns"]
        homes = ", ".join(f"{gene} {adata.var['mm_pattern'][gene]}" for gene in MARKERS.get(name, ()))
        yield [name, f"{record['n_genes']:,}", record["n_found"], f"{record['n_unassigned']:,}", homes]


def draw(path: Path, results: list[tuple[str, ad.AnnData]]) -> None:
    from matplotlib.figure import Figure

    most = max(adata.uns["mm_patterns"]["n_found"] for _, adata in results)
    figure = Figure(figsize=(1.1 * most, 1.65 * len(results)), layout="constrained")
    for row, (name, adata) in zip(figure.subfigures(len(results), 1, squeeze=False)[:, 0], results, strict=True):
        row.suptitle(name.replace("_", " "), x=0.005, ha="left", fontsize=9, weight="bold")
        spots, cells = Tissue.from_adata(adata), row.subplots(1, most, squeeze=False)[0]
        for axes in cells:
            axes.set_axis_off()
        for k, picture in enumerate(thumbnails(spots.positions, spots.slices, adata.obsm["X_mm_patterns"])):
            genes = adata.uns["mm_patterns"]["genes"][str(k + 1)]
            cells[k].imshow(picture.image, cmap="magma", vmin=0, vmax=1)
            cells[k].set_title(f"{genes[0]}\n{len(genes):,} genes", fontsize=8)
    figure.savefig(path, dpi=100)


def measured(work: Callable[[], object]) -> list[str]:
    with peak_memory() as memory:
        wall, processor = time.perf_counter(), time.process_time()
        work()
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
    return [f"{wall:.1f}", f"{processor:.1f}", gigabytes(memory[1] - memory[0])]


def speed(quick: bool, million: bool) -> Iterator[list[object]]:
    """The genes that are spatial by construction, and then others, stand for the selected ones."""
    sizes = [(1500, 600, PAPER[2], 300)] if quick else [(*PAPER, 5000), *[(1_000_000, 500, 0.1, 500)] * million]
    for spots, genes, density, selected in sizes:
        adata = tissue(spots, genes, density)
        adata.var["mm_selected"] = adata.var["true_spatial"].rank(method="first", ascending=False) <= selected
        size = f"{spots:,} spots, {selected:,} genes"
        yield [size, "find_patterns", *measured(partial(mm.find_patterns, adata))]
        if not quick and spots == PAPER[0] and find_spec("squidpy"):
            moran(adata[::20, :200].copy())  # compiles
            yield [size, "Moran's I (squidpy)", *measured(partial(moran, adata[:, adata.var["mm_selected"]].copy()))]
            yield [f"{spots:,} spots, {genes:,} genes", "Moran's I (squidpy)", *measured(partial(moran, adata))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small simulated data only")
    parser.add_argument("--only", nargs="+", default=["planted", "published", "speed"], help="the tables to make")
    parser.add_argument("--data", type=Path, help="the folder of published data sets")
    parser.add_argument("--million", action="store_true", help="time a million cells too")
    parser.add_argument("--picture", type=Path, help=f"save the galleries of the first {PICTURED} data sets here")
    parser.add_argument("--all-pictures", type=Path, help="save the galleries of all data sets here")
    options = parser.parse_args()

    if "planted" in options.only:
        rows = planted(1 if options.quick else 5, rivals=not options.quick and find_spec("hotspot") is not None)
        table("Markers planted in 5 strips", ["Case", "Method", "Mean ARI", "Lowest", "Patterns"], rows)
    if "published" in options.only and options.data and not options.quick:
        results: list[tuple[str, ad.AnnData]] = []
        header = ["Data", "Selected genes", "Patterns", "Unassigned", "Known markers' patterns"]
        table("Published tissue", header, published(options.data, results))
        for path, shown in ((options.picture, results[:PICTURED]), (options.all_pictures, results)):
            if path:
                draw(path, shown)
    if "speed" in options.only:
        header = ["Data", "Method", "Seconds", "CPU seconds", "More memory"]
        table("Time and memory", header, speed(options.quick, options.million))


if __name__ == "__main__":
    main()

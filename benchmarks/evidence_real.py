"""The paper's section 6 on every published data set with labelled domains.

Each method's ranking is scored against two silver standards, its best genes are clustered, and it is run again with
the positions permuted. The registered heart is one 3D tissue; the slices of the other sets are taken one by one.
"""

from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from _evidence import (
    ALL,
    COLOURS,
    MM_OPTIONS,
    RIVAL_KEYS,
    Results,
    best_first,
    corrected,
    markdown,
    mm_ranking,
    parser_for,
    ranks,
    rival_ranking,
)
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score, average_precision_score, roc_auc_score

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.domains import Cache, DomainSettings, cluster
from napari_mmtest.screening.baselines import Ranking

LABELLED = ("dlpfc_4slices", "heart_3d", "her2st_H", "starmap_mpfc")
NOT_DOMAINS = ("undetermined", "whole heart")
METHODS = (*MM_OPTIONS, "SPARK-X", "SPARK-X BY", "Moran", "BinSpect", "SCFS", "HVG")
NON_SPATIAL = ("SCFS", "HVG")
RESOLUTIONS = np.linspace(0.5, 1.5, 5)
TOP_GENES = 2000


def samples(data: Path | None) -> Iterator[tuple[str, str, ad.AnnData]]:
    """Yield (data set, sample, its labelled spots and the genes seen in at least 10 of them)."""
    if data is None:
        brain = mm.simulated_brain(n_spots=500, n_genes=150, n_slices=1)
        brain.obs["annotation"] = brain.obs["true_domain"]
        yield "simulated", "all", brain
        return
    for name in LABELLED:
        whole = ad.read_h5ad(data / "h5ad" / f"{name}.h5ad")
        labelled = whole.obs["annotation"].notna() & ~whole.obs["annotation"].isin(NOT_DOMAINS)
        whole = whole[labelled.to_numpy() & (np.asarray(whole.X.sum(axis=1)).ravel() > 0)]
        parts = (
            {"all": whole}
            if name == "heart_3d"
            else {s: whole[whole.obs["slice"] == s] for s in whole.obs["slice"].unique()}
        )
        for sample, adata in parts.items():
            yield name, f"slice {sample}", adata[:, np.asarray((adata.X > 0).sum(axis=0)).ravel() >= 10].copy()


def wilcoxon_standard(counts: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Genes whose depth-adjusted counts differ between some domain and all others, correcting over all those tests."""
    ranked = stats.rankdata(counts / counts.sum(axis=1, keepdims=True), axis=0)
    n, sizes = len(labels), np.bincount(labels)[:, None]
    sums = np.eye(len(sizes))[labels].T @ (ranked - (n + 1) / 2)
    z = sums / np.sqrt(sizes * (n - sizes) / (n - 1) * ranked.var(axis=0))  # the ranks' own variance allows for ties
    return corrected(2 * stats.norm.sf(np.abs(z)).ravel()).reshape(z.shape).any(axis=0)


def negative_binomial_standard(counts: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Genes that pass a likelihood-ratio test of the domains, with depth as an offset.

    The dispersion is the moment estimate under the full model, and is used for both models.
    """
    depth = counts.sum(axis=1, keepdims=True)
    members = np.eye(labels.max() + 1)[labels]
    pvalues = []
    for y in np.array_split(counts, 1 + counts.shape[1] // 500, axis=1):
        mean = depth * (members.T @ y / (members.T @ depth))[labels]
        dispersion = np.maximum(((y - mean) ** 2 - mean).sum(axis=0) / (mean**2).sum(axis=0), 1e-6)
        gain = log_likelihood(y, depth, members, dispersion) - log_likelihood(y, depth, np.ones_like(depth), dispersion)
        pvalues.append(stats.chi2.sf(2 * gain, labels.max()))
    return corrected(np.concatenate(pvalues))


def log_likelihood(y: np.ndarray, depth: np.ndarray, members: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Fit one rate for each group of spots by reweighting; leave out the terms that no rate changes."""
    weights = np.ones_like(y)
    for _ in range(10):
        mean = depth * (members @ (members.T @ (weights * y) / (members.T @ (weights * depth))))
        weights = 1 / (1 + dispersion * mean)
    return (special.xlogy(y, mean) - (y + 1 / dispersion) * np.log1p(dispersion * mean)).sum(axis=0)


def run(method: str, adata: ad.AnnData, adjusted: bool, seed: int) -> Ranking:
    if method.removesuffix(" BY") in RIVAL_KEYS:
        return rival_ranking(
            method, adata, adjust_depth=adjusted, n_domains=adata.obs["annotation"].nunique(), seed=seed
        )
    return mm_ranking(adata, seed=seed, **MM_OPTIONS[method] | ({} if adjusted else {"adjust_depth": False}))


def evaluate(adata: ad.AnnData, methods: tuple[str, ...], permutations: int) -> Iterator[dict[str, object]]:
    labels = pd.factorize(adata.obs["annotation"])[0]
    counts = adata.X.toarray().astype(float)
    standards = {"wilcoxon": wilcoxon_standard(counts, labels), "nb": negative_binomial_standard(counts, labels)}
    tissue = Tissue.from_adata(adata)
    shuffled = [
        ad.AnnData(
            adata.X,
            obs=adata.obs[["annotation"]],
            obsm={"spatial": np.random.default_rng(i).permutation(tissue.positions)},
        )
        for i in range(permutations)
    ]
    # With a small panel the top 2,000 would be all genes for every method.
    top = min(TOP_GENES, adata.n_vars // 2)
    known: dict[bytes, float] = {}
    for adjusted in (True, False):
        for method in methods:
            ranking = run(method, adata, adjusted, 0)
            order = best_first(ranking)
            row: dict[str, object] = {"method": method, "counts": "adjusted" if adjusted else "raw"}
            row |= {"spots": adata.n_obs, "genes": adata.n_vars, "selected": ranking.selected.sum()}
            for name, truth in standards.items():
                row[f"{name}_share"] = truth.mean()
                row[f"{name}_auprc"] = average_precision_score(truth, ranks(ranking))
                row[f"{name}_auroc"] = roc_auc_score(truth, ranks(ranking))
                row[f"{name}_ep"] = truth[order[: truth.sum()]].mean()
            if order.tobytes() not in known:
                cache = Cache()
                found = (
                    cluster(tissue, order[:top], DomainSettings(resolution=r), cache=cache).labels for r in RESOLUTIONS
                )
                known[order.tobytes()] = max(adjusted_rand_score(labels, domains) for domains in found)
            row["ari"] = known[order.tobytes()]
            if method not in NON_SPATIAL:  # these never look at positions
                passed = [run(method, null, adjusted, i + 1).selected.sum() for i, null in enumerate(shuffled)]
                row |= {
                    "null_runs": len(passed),
                    "null_runs_with_any": np.count_nonzero(passed),
                    "null_genes": np.mean(passed),
                }
            yield row


def report(results: Results) -> None:
    table = results.table.sort_values("method", key=lambda names: names.map(METHODS.index), kind="stable")
    metrics = {
        f"{s}_{m.lower()}": f"{m}, {title}"
        for s, title in (("wilcoxon", "Wilcoxon"), ("nb", "NB"))
        for m in ("AUPRC", "AUROC", "EP")
    }
    metrics["ari"] = "ARI"
    by_set = table.groupby(["set", "counts", "method"], sort=False)[list(metrics)].mean() * 100
    overall = by_set.groupby(["counts", "method"], sort=False).mean().rename(columns=metrics)
    overall = overall.drop("SPARK-X BY", level="method", errors="ignore")  # it ranks as SPARK-X does
    print(f"\n### Mean over the data sets, x 100\n\n{markdown(overall.map('{:.1f}'.format))}")
    for metric in ("wilcoxon_auprc", "nb_auprc", "ari"):
        wide = by_set[metric].unstack("set").reindex(overall.index)
        print(f"\n### {metrics[metric]}\n\n{markdown(wide.map('{:.1f}'.format))}")
    shares = table.groupby("set")[["spots", "genes", "wilcoxon_share", "nb_share"]].mean()
    print(f"\n### The silver standards\n\n{markdown(shares.round(2).astype(str))}")
    null = table.dropna(subset="null_runs").groupby(["counts", "method"], sort=False)
    summary = null.agg(
        runs=("null_runs", "sum"), with_any=("null_runs_with_any", "sum"), mean_genes=("null_genes", "mean")
    )
    print(f"\n### Permuted positions\n\n{markdown(summary.map('{:.3g}'.format))}")
    draw(by_set.loc[:, "adjusted", :], results.folder / "evidence_real.png")


def draw(by_set: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    by_set = by_set.drop("SPARK-X BY", level="method", errors="ignore")
    names = by_set.index.unique("set")
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    grid = figure.subplots(2, len(names), sharey=True, sharex="row", squeeze=False)
    for row, (metric, label) in zip(grid, (("wilcoxon_auroc", "AUROC, Wilcoxon"), ("ari", "ARI")), strict=True):
        for axes, name in zip(row, names, strict=True):
            values = by_set.loc[name, metric][::-1]
            bars = axes.barh(values.index, values, color=[COLOURS.get(method, "0.6") for method in values.index])
            axes.bar_label(bars, fmt="%.0f", padding=2, fontsize=8)
            axes.set(xlabel=f"{label} × 100", title=name if metric != "ari" else None)
            axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--data", type=Path, help="the folder of published data sets")
    options = parser.parse_args()
    if not options.quick and options.data is None:
        parser.error("give --data, or --quick")
    results = Results(options.out, "real")
    for name, sample, adata in samples(None if options.quick else options.data):
        wanted = (ALL, "SPARK-X") if options.quick else METHODS
        if methods := tuple(method for method in wanted if not results.has(set=name, sample=sample, method=method)):
            rows = evaluate(adata, methods, 1 if options.quick else 2)
            results.add({"set": name, "sample": sample} | row for row in rows)
    report(results)


if __name__ == "__main__":
    main()

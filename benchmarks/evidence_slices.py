"""The paper's section 7 on the simulated brain: are the CA and the DG told apart with 20, 12, 5 and 1 slices?

The MM-test's genes are clustered at resolution 1.4, and every other method's to the same number of domains. A region
is found if one domain matches it with an F1 of at least 0.7, which no domain can do for both. Each brain is used with
all its counts, and again with a random tenth of them.
"""

from itertools import product

import numpy as np
from _evidence import AUTO, FIXED, RIVAL_KEYS, Results, best_first, markdown, mm_ranking, parser_for, rival_ranking
from anndata import AnnData
from sklearn.metrics import adjusted_rand_score

import napari_mmtest as mm
from napari_mmtest._core.tissue import Tissue
from napari_mmtest.domains import DomainSettings, cluster

FOUND = 0.7
METHODS = (FIXED, AUTO, *RIVAL_KEYS)


def around_hippocampus(adata: AnnData, n: int) -> AnnData:
    """Keep the n consecutive slices that hold most of the DG."""
    slices = Tissue.from_adata(adata).slices
    first = np.convolve(np.bincount(slices, adata.obs["true_domain"] == "DG"), np.ones(n), "valid").argmax()
    return adata[(slices >= first) & (slices < first + n)].copy()


def thinned(adata: AnnData, percent: int, seed: int) -> AnnData:
    """Keep each count with this chance, as shallower sequencing would."""
    adata.X.data[:] = np.random.default_rng([seed, 1]).binomial(adata.X.data.astype(np.int64), percent / 100)
    adata.X.eliminate_zeros()
    return adata


def best_f1(labels: np.ndarray, inside: np.ndarray) -> float:
    return float((2 * np.bincount(labels, inside) / (np.bincount(labels) + inside.sum())).max())


def compare(adata: AnnData, seed: int, methods: tuple[str, ...]) -> list[dict[str, object]]:
    tissue, truth, spatial = Tissue.from_adata(adata), adata.obs["true_domain"], adata.var["true_spatial"].to_numpy()
    rows: list[dict[str, object]] = []
    n_domains = None
    for method in methods:
        if method in RIVAL_KEYS:
            ranking = rival_ranking(method, adata, n_domains=n_domains, seed=seed)
        else:
            ranking = mm_ranking(adata, beta="auto" if method == AUTO else 0.9, seed=seed)
        genes = best_first(ranking)[: ranking.selected.sum()]
        labels = np.zeros(adata.n_obs, int)
        if len(genes):
            labels = cluster(tissue, genes, DomainSettings(n_domains=n_domains, seed=seed)).labels
            n_domains = n_domains or int(labels.max()) + 1
        scores = {region: best_f1(labels, (truth == region).to_numpy()) for region in ("CA", "DG")}
        false = np.sum(~spatial[genes]) / max(1, len(genes))
        ari = adjusted_rand_score(truth, labels)
        rows.append(
            {"method": method, "genes": len(genes), "fdp": false, "domains": labels.max() + 1, "ari": ari} | scores
        )
    return rows


def main() -> None:
    options = parser_for(__doc__).parse_args()
    results = Results(options.out, "slices")
    for seed in range(1 if options.quick else 3):
        size = {"n_spots": 1500, "n_genes": 200, "n_slices": 3} if options.quick else {}
        brain = mm.simulated_brain(seed=seed, **size)
        for percent, n in [(50, 3)] if options.quick else product((100, 10), (20, 12, 5, 1)):
            if not results.has(percent=percent, slices=n, seed=seed):
                adata = thinned(around_hippocampus(brain, n), percent, seed)
                rows = compare(adata, seed, (FIXED, "SPARK-X") if options.quick else METHODS)
                results.add({"percent": percent, "slices": n, "seed": seed} | row for row in rows)

    table = results.table.assign(apart=results.table[["CA", "DG"]].min(axis=1) >= FOUND)
    groups = table.groupby(["percent", "slices", "method"], sort=False)
    for title, cells in {
        "Brains in which both CA and DG were found": groups["apart"].agg(lambda found: f"{found.sum()}/{len(found)}"),
        "ARI x 100": (100 * groups["ari"].mean()).map("{:.0f}".format),
        "Genes selected": groups["genes"].mean().map("{:,.0f}".format),
        "False discoveries, %": (100 * groups["fdp"].mean()).map("{:.1f}".format),
    }.items():
        wide = cells.unstack().sort_index(ascending=False).rename_axis(["Counts kept, %", "Slices"])
        print(f"\n### {title}\n\n{markdown(wide[table['method'].unique()])}")


if __name__ == "__main__":
    main()

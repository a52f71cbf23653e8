"""The paper's section 7 on a simulated brain: are the CA and the DG told apart with 20, 5 and 1 slices?

The brain is first made hard enough that screening matters, without looking at any method: on a brain of another seed,
its spatial genes are halved until clustering all genes falls `GAP` in ARI behind clustering the true ones. Each
method's genes are then clustered by Louvain into the true number of regions. A region is found if one domain matches it
with an F1 of at least 0.7, which no domain can do for both.
"""

import numpy as np
from _evidence import ALL, FIXED, MM_OPTIONS, Results, best_first, markdown, mm_ranking, parser_for, rival_ranking
from anndata import AnnData
from sklearn.metrics import adjusted_rand_score

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.domains import DomainSettings, cluster

FOUND = 0.7
GAP = 0.15
PERCENT = 20  #: of the simulated counts that are kept
TRUE, EVERY = "True genes", "No screening"
METHODS = (ALL, FIXED, "SPARK-X", "Moran", EVERY, TRUE)


def around_hippocampus(adata: AnnData, n: int) -> AnnData:
    """Keep the n consecutive slices that hold most of the DG."""
    slices = Tissue.from_adata(adata).slices
    first = np.convolve(np.bincount(slices, adata.obs["true_domain"] == "DG"), np.ones(n), "valid").argmax()
    return adata[(slices >= first) & (slices < first + n)].copy()


def harder(brain: AnnData, step: int, seed: int) -> AnnData:
    """Keep every flat gene, every `step`-th spatial one, and a share of the counts."""
    spatial = brain.var["true_spatial"].to_numpy()
    adata = brain[:, ~spatial | (np.cumsum(spatial) % step == 0)].copy()
    adata.X.data[:] = np.random.default_rng([seed, 1]).binomial(adata.X.data.astype(np.int64), PERCENT / 100)
    adata.X.eliminate_zeros()
    return adata


def difficulty() -> int:
    """Return the least `step` at which screening matters on five slices."""
    brain, step = around_hippocampus(mm.simulated_brain(seed=1000), 5), 1
    while step < 32:
        every, true = compare(harder(brain, step, 1000), 0, (EVERY, TRUE))
        print(
            f"Every {step} spatial genes: ARI {every['ari']:.2f} with all genes, {true['ari']:.2f} with the true ones"
        )
        if true["ari"] - every["ari"] >= GAP:
            break
        step *= 2
    return step


def best_f1(labels: np.ndarray, inside: np.ndarray) -> float:
    return float((2 * np.bincount(labels, inside) / (np.bincount(labels) + inside.sum())).max())


def chosen_genes(method: str, adata: AnnData, seed: int) -> np.ndarray:
    if method in (EVERY, TRUE):
        return np.flatnonzero(adata.var["true_spatial"].to_numpy() | (method == EVERY))
    ours = method in MM_OPTIONS
    ranking = mm_ranking(adata, seed=seed, **MM_OPTIONS[method]) if ours else rival_ranking(method, adata, seed=seed)
    return best_first(ranking)[: ranking.selected.sum()]


def compare(adata: AnnData, seed: int, methods: tuple[str, ...]) -> list[dict]:
    tissue, truth, spatial = Tissue.from_adata(adata), adata.obs["true_domain"], adata.var["true_spatial"].to_numpy()
    rows = []
    for method in methods:
        genes, labels = chosen_genes(method, adata, seed), np.zeros(adata.n_obs, int)
        if len(genes):
            labels = cluster(tissue, genes, DomainSettings(n_domains=truth.nunique(), seed=seed)).labels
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
    step = 1 if options.quick else int(results.table["step"][0]) if len(results.table) else difficulty()
    for seed in range(1 if options.quick else 3):
        size = {"n_spots": 1500, "n_genes": 200, "n_slices": 3} if options.quick else {}
        brain = harder(mm.simulated_brain(seed=seed, **size), step, seed)
        for n in (3,) if options.quick else (20, 5, 1):
            if not results.has(slices=n, seed=seed):
                rows = compare(around_hippocampus(brain, n), seed, (ALL, "SPARK-X") if options.quick else METHODS)
                results.add({"step": step, "slices": n, "seed": seed} | row for row in rows)

    table = results.table.assign(apart=results.table[["CA", "DG"]].min(axis=1) >= FOUND)
    groups = table.groupby(["slices", "method"], sort=False)
    for title, cells in {
        "Brains in which both CA and DG were found": groups["apart"].agg(lambda found: f"{found.sum()}/{len(found)}"),
        "ARI x 100": (100 * groups["ari"].mean()).map("{:.0f}".format),
        "Genes selected": groups["genes"].mean().map("{:,.0f}".format),
        "False discoveries, %": (100 * groups["fdp"].mean()).map("{:.1f}".format),
    }.items():
        wide = cells.unstack().sort_index(ascending=False).rename_axis("Slices")
        print(f"\n### {title}\n\n{markdown(wide[table['method'].unique()])}")


if __name__ == "__main__":
    main()

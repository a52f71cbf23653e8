"""The paper's section 5: power, FDR, AUPRC and ARI on simulated tissues whose spatial genes are known."""

import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
from _evidence import MM_OPTIONS, Results, corrected, mm_ranking, parser_for, ranks, rival_ranking
from _simulation_report import report
from anndata import AnnData
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, average_precision_score
from sklearn.utils.extmath import randomized_svd

from napari_mmtest.screening._histology import histology_of
from napari_mmtest.screening.baselines import Ranking
from napari_mmtest.simulation._paper import DISTRIBUTIONS, LAYOUTS, paper_simulation

#: From evidence_calibration.py, which looks at SPARK-X alone. "BY": under Benjamini-Yekutieli.
FOLDS = {
    "strips": {"low": 1.73, "high": 2.60, "low BY": 1.86, "high BY": 3.14},
    "brain": {"low": 1.49, "high": 1.77, "low BY": 1.59, "high BY": 1.91},
    "3d": {"low": 1.63, "high": 1.96},
}
SIGNALS = ("low", "high", "low BY", "high BY")
#: Data sets for each layout, signal and distribution, by the number of genes.
REPLICATES = {3000: 5, 10_000: 2, 30_000: 2}

Method = Callable[[AnnData], Ranking]


def add_side_information(adata: AnnData, seed: int) -> None:
    """Give the spots a painted histology and an embedding, both of which tell the domains only roughly."""
    rng = np.random.default_rng([seed, 1])
    domains, slices = adata.obs["true_domain"].cat.codes.to_numpy(), adata.obs["slice"].cat.codes.to_numpy()
    adata.obsm["embedding"] = np.eye(domains.max() + 1)[domains] + rng.normal(0, 0.5, (adata.n_obs, domains.max() + 1))
    xy = adata.obsm["spatial"][:, :2] - adata.obsm["spatial"][:, :2].min(axis=0) + 1
    tints = rng.normal((190, 130, 170), 12, (domains.max() + 1, 3))[domains] + rng.normal(0, 8, (adata.n_obs, 3))
    images = {}
    for code in np.unique(slices):
        image = np.full((*(8 * (xy.max(axis=0)[::-1] + 1)).astype(int), 3), 240.0)
        for (x, y), tint in zip((8 * xy[slices == code]).astype(int), tints[slices == code], strict=True):
            image[y - 4 : y + 4, x - 4 : x + 4] = tint
        images[str(code)] = np.clip(image + rng.normal(0, 10, image.shape), 0, 255).astype(np.uint8), 8.0
    adata.obsm["X_histology"] = histology_of(images, xy, slices, list(images))


def flashs(adata: AnnData) -> Ranking:
    from flashs import FlashS

    pvalue = FlashS().fit_test(adata.obsm["spatial"], adata.X).pvalues
    return Ranking(-pvalue, corrected(pvalue))


def scbsp(adata: AnnData) -> Ranking:
    from scbsp import granp

    pvalue = granp(adata.obsm["spatial"], adata.X.copy())["p_values"].to_numpy()
    return Ranking(-pvalue, corrected(pvalue))


def somde(python: Path, adata: AnnData) -> Ranking:
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(given, values=adata.X.toarray(), xy=adata.obsm["spatial"])
        subprocess.run([python, Path(__file__).with_name("_somde.py"), given, found], check=True, capture_output=True)
        with np.load(found) as result:
            return Ranking(result["score"], corrected(result["pvalue"]))


def methods_for(setting: dict, seed: int, somde_python: Path | None) -> dict[str, Method]:
    """Return the methods for one data set. The two slow packages get only the first data sets of 3,000 genes."""
    test = partial(mm_ranking, seed=seed, adjust_depth="total")
    methods: dict[str, Method] = {
        **{name: partial(mm_ranking, seed=seed, **given) for name, given in MM_OPTIONS.items()},
        "MM Poisson": partial(test, family="poisson"),
        "MM histology": partial(test, distance="histology"),
        "MM position + histology": partial(test, distance="position+histology"),
        "MM embedding": partial(test, distance="embedding"),
    }
    for name in ("SPARK-X", "SPARK-X BY", "Moran", "BinSpect", "SCFS"):
        methods[name] = lambda adata, name=name: rival_ranking(
            name, adata, adjust_depth=False, n_domains=adata.obs["true_domain"].nunique(), seed=seed
        )
    if find_spec("scbsp"):
        methods["scBSP"] = scbsp
    if setting["genes"] == 3000 and setting["replicate"] == 0:
        if setting["signal"] == "low" and find_spec("flashs"):
            methods["FlashS"] = flashs
        if somde_python and (setting["layout"], setting["signal"], setting["distribution"]) == (
            "strips",
            "low",
            DISTRIBUTIONS[0],
        ):
            methods["SOMDE"] = partial(somde, somde_python)
    methods["No screening"] = lambda adata: Ranking(np.zeros(adata.n_vars), np.ones(adata.n_vars, bool))
    methods["True genes"] = lambda adata: Ranking(*(adata.var["true_spatial"].to_numpy(t) for t in (float, bool)))
    return methods


def kmeans_ari(adata: AnnData, genes: np.ndarray, seed: int) -> float:
    """Cluster 10 principal components of the genes' standardised log counts into the true number of domains."""
    if not genes.any():
        return 0.0
    values = (adata.X if genes.all() else adata.X[:, genes]).toarray()
    np.log1p(values, out=values)
    values -= values.mean(axis=0)
    values /= np.maximum(values.std(axis=0), 1e-6)
    left, sizes, _ = randomized_svd(values, min(10, values.shape[1]), n_iter=7, random_state=seed)
    truth = adata.obs["true_domain"]
    return adjusted_rand_score(truth, KMeans(truth.nunique(), n_init=10, random_state=seed).fit_predict(left * sizes))


def measure(adata: AnnData, method: Method, seed: int) -> dict[str, float]:
    ranking = method(adata)
    truth, selected = adata.var["true_spatial"].to_numpy(), ranking.selected
    return {
        "selected": selected.sum(),
        "power": selected[truth].mean(),
        "fdp": selected[~truth].sum() / max(1, selected.sum()),
        "auprc": average_precision_score(truth, ranks(ranking)),
        "ari": kmeans_ari(adata, selected, seed),
    }


def settings(sizes: dict[int, int], signals: list[str], quick: bool) -> Iterator[dict]:
    """Go round all settings once for each replicate, so that a run that is stopped early is still balanced."""
    layouts, distributions = (LAYOUTS[:1], DISTRIBUTIONS[:1]) if quick else (LAYOUTS, DISTRIBUTIONS)
    for values in product(range(max(sizes.values())), sizes, layouts, signals, distributions):
        if values[0] < sizes[values[1]] and values[3] in FOLDS[values[2]]:
            yield dict(zip(("replicate", "genes", "layout", "signal", "distribution"), values, strict=True))


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--somde-python", type=Path, help="an interpreter that has somde")
    parser.add_argument("--only", nargs="*", metavar="METHOD", help="run these methods alone; with none, only report")
    parser.add_argument("--size", nargs=2, type=int, metavar=("GENES", "REPLICATES"), help="run this size alone")
    parser.add_argument("--signals", nargs="+", choices=SIGNALS, default=SIGNALS[:2])
    options = parser.parse_args()
    sizes = dict([options.size]) if options.size else {500: 1} if options.quick else REPLICATES
    results = Results(options.out, "simulation")
    for setting in settings(sizes, options.signals, options.quick):
        layout, signal, distribution = setting["layout"], setting["signal"], setting["distribution"]
        place = LAYOUTS.index(layout), SIGNALS.index(signal), DISTRIBUTIONS.index(distribution)
        seed = int(np.random.default_rng([setting["replicate"], setting["genes"], *map(int, place)]).integers(10**6))
        methods = {
            name: method
            for name, method in methods_for(setting, seed, options.somde_python).items()
            if (options.only is None or name in options.only) and not results.has(**setting, method=name)
        }
        if methods:
            adata = paper_simulation(
                layout, distribution, n_genes=setting["genes"], fold=FOLDS[layout][signal], seed=seed
            )
            if any("histology" in name or "embedding" in name for name in methods):
                add_side_information(adata, seed)
            results.add(setting | {"method": name} | measure(adata, method, seed) for name, method in methods.items())
    report(results)


if __name__ == "__main__":
    main()

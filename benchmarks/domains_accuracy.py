"""Score and draw the automatic domains of published and simulated tissues.

    python benchmarks/domains_accuracy.py [--quick] [--data FOLDER] [--pictures FOLDER] [--parts ...]

`defaults` runs `analyze` with no settings, then told the number of regions, with another seed, and as the paper's
Louvain. `designs` changes one constant at a time, and scores each set with the design that is best on the other six.
`shifts` compares the correction of slices with none and with harmonypy. `banksy` runs pybanksy. Without `--data` only
the simulated tissues are scored.
"""

import argparse
import contextlib
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from unittest.mock import patch

import anndata as ad
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import napari_mmtest as mm
from napari_mmtest import domains
from napari_mmtest._core.cache import Cache
from napari_mmtest._core.data.tested import TestedData, read_tested
from napari_mmtest._core.palette import category_colors
from napari_mmtest.domains.anatomy import _levels, _mixture, _smoothing
from napari_mmtest.domains.clustering import _space

LABELLED = (
    "dlpfc_4slices", "starmap_mpfc", "merfish_5slices", "her2st_H", "heart_3d", "olfactory_bulb", "pancreas_tumour",
)  # fmt: skip
#: BANKSY's authors advise a neighbourhood weight of 0.8 for domains of single cells, and 0.2 for spots.
SINGLE_CELLS = ("starmap_mpfc", "merfish_5slices")
DESIGNS = [
    (_smoothing, "SPHERE_RADIUS", (1.0, 100.0)),
    (_smoothing, "WEAKEST_DIRECTION", (0.1, 0.3)),
    (_mixture, "POTTS", (3.0, 8.0)),
    (_mixture, "SHRINKAGE", (0.1, 1.0)),
    (_levels, "LEAST_SHARE", (0.035, 0.07)),
    (_levels, "SHARP_STEPS", (0,)),
]


@dataclass
class Case:
    """A tissue after `analyze`."""

    name: str
    adata: ad.AnnData
    truth: np.ndarray  #: -1 where there is no label
    tested: TestedData
    cache: Cache = field(default_factory=Cache)

    @classmethod
    def of(cls, name: str, adata: ad.AnnData, column: str = "annotation") -> "Case":
        mm.analyze(adata, patterns=False)
        truth = pd.Categorical(adata.obs[column]).codes if column in adata.obs else np.full(adata.n_obs, -1)
        return cls(name, adata, truth, read_tested(adata))

    @property
    def n_regions(self) -> int:
        return len(np.unique(self.truth[self.truth >= 0]))

    def ari(self, labels: np.ndarray) -> float:
        return domains.overlap(labels, self.truth)[1]

    def tree(self, seed: int = 0) -> domains.DomainTree:
        """Grow the tree anew, from components that are kept."""
        fetch = self.cache.fetch
        with patch.object(
            self.cache, "fetch", lambda key, make: fetch(key, make) if key[0] == "components" else make()
        ):
            settings = domains.DomainSettings("auto", seed=seed)
            tested = self.tested
            return domains.cluster(
                tested.tissue, tested.genes, settings, separate=tested.separate, cache=self.cache
            ).tree

    def scores(self) -> tuple[float, float]:
        """Return the ARI with no number given, and told the number."""
        tree = self.tree()
        return self.ari(tree.labels(tree.chosen)), self.ari(tree.labels(self.n_regions))


def simulated(quick: bool) -> list[Case]:
    if quick:
        return [Case.of("small_brain", mm.simulated_brain(n_spots=1_000, n_genes=300, n_slices=4), "true_domain")]
    full = mm.simulated_brain()
    thin = full.copy()
    thin.X.data[:] = np.random.default_rng(0).binomial(thin.X.data.astype(np.int64), 0.1)
    thin.X.eliminate_zeros()
    return [Case.of("brain", full, "true_domain"), Case.of("brain_tenth_depth", thin, "true_domain")]


def unlabelled(folder: Path) -> list[Case]:
    brain = mm.read(folder / "as_published" / "st_mouse_brain")
    mm.align_slices(brain)
    hippocampus = ad.read_h5ad(folder / "h5ad" / "visium_hippocampus.h5ad")
    return [Case.of("visium_hippocampus", hippocampus), Case.of("st_mouse_brain", brain)]


def report(title: str, rows: dict[str, dict[str, float]]) -> None:
    table = pd.DataFrame(rows).T
    if set(LABELLED) <= set(rows):
        table.loc["mean of the seven"] = table.loc[list(LABELLED)].mean()
    print(f"\n{title}\n{table.round(3).to_string(na_rep='')}", flush=True)


def defaults(cases: list[Case]) -> None:
    rows, remarks = {}, []
    for case in cases:
        adata, labels = case.adata, case.adata.obs["domain"].cat.codes.to_numpy()
        other = case.tree(seed=1)
        row = {"domains": labels.max() + 1, "two seeds": domains.overlap(labels, other.labels(other.chosen))[1]}
        if case.n_regions:
            row |= {"no number": case.ari(labels), "told": case.scores()[1], "paper's": paper(case)}
        rows[case.name] = row
        if "true_domain" in adata.obs:
            for region in ("CA", "DG"):
                inside = (adata.obs["true_domain"] == region).to_numpy()
                found = labels == np.bincount(labels[inside], minlength=1).argmax()
                remarks.append(f"{case.name}: {region}, Jaccard {(found & inside).sum() / (found | inside).sum():.2f}")
        if case.name == "visium_hippocampus":
            remarks.append(f"{case.name}: highest in {adata.var['mm_domain'][['Prox1', 'Neurod6', 'Hpca']].to_dict()}")
    report("ARI of the defaults", rows)
    print(*remarks, sep="\n")


def paper(case: Case) -> float:
    """Score the paper's pipeline: β 0.9 on total counts, and Louvain."""
    adata = ad.AnnData(case.adata.X, obs=case.adata.obs[["slice"]], obsm={"spatial": case.adata.obsm["spatial"]})
    mm.mm_test(adata, adjust_depth="total")
    if not adata.var["mm_selected"].any():
        return 0.0
    mm.find_domains(adata)
    return case.ari(adata.obs["domain"].cat.codes.to_numpy())


def designs(cases: list[Case]) -> None:
    scores = {"as built": np.array([case.scores() for case in cases])}
    for module, name, values in DESIGNS:
        for value in values:
            with patch.object(module, name, value):
                scores[f"{name} {value:g}"] = np.array([case.scores() for case in cases])
    report("Designs", {name: {"no number": of[:, 0].mean(), "told": of[:, 1].mean()} for name, of in scores.items()})
    rows = {}
    for i, case in enumerate(cases):
        best = max(scores.values(), key=lambda of, i=i: np.delete(of, i, axis=0).mean())
        rows[case.name] = {"no number": best[i, 0], "told": best[i, 1]}
    report("Each set, with the design that is best on the others", rows)


def shifts(cases: list[Case]) -> None:
    import harmonypy

    def harmony(scores: np.ndarray, slices: np.ndarray, *_: object, **__: object) -> np.ndarray:
        found = harmonypy.run_harmony(scores, pd.DataFrame({"slice": slices.astype(str)}), "slice", verbose=False)
        corrected = np.asarray(found.Z_corr, np.float32)
        return corrected if corrected.shape == scores.shape else corrected.T

    ways: dict[str, Callable[..., np.ndarray]] = {
        "ours": _space.without_slice_shifts,
        "harmonypy": harmony,
        "none": lambda scores, *_, **__: scores,
    }
    rows: dict[str, dict[str, float]] = {}
    for case in cases:
        tissue = case.tested.tissue
        for name, way in ways.items() if len(tissue.slice_names) > 1 else ():
            with patch.object(_space, "without_slice_shifts", way):
                tree = case.tree()
            labels = tree.labels(tree.chosen)
            row = rows.setdefault(case.name, {})
            row[name], row[f"{name}, with slices"] = case.ari(labels), domains.overlap(labels, tissue.slices)[1]
    report("ARI with the regions, and with the slices, by correction", rows)


def banksy(cases: list[Case]) -> None:
    import scanpy as sc
    from banksy.embed_banksy import generate_banksy_matrix
    from banksy.initialize_banksy import initialize_banksy
    from sklearn.decomposition import PCA
    from sklearn.mixture import GaussianMixture

    from napari_mmtest.domains.clustering._cluster import _communities

    rows = {}
    for case in cases:
        tissue, weight = case.tested.tissue, 0.8 if case.name in SINGLE_CELLS else 0.2
        adata = ad.AnnData(tissue.counts.astype(np.float32))
        sc.pp.normalize_total(adata)
        if adata.n_vars > 2_000:
            variable = sc.pp.highly_variable_genes(sc.pp.log1p(adata, copy=True), n_top_genes=2_000, inplace=False)
            adata = adata[:, variable["highly_variable"].to_numpy()].copy()
        adata.X = adata.to_df().to_numpy()
        # The slices are laid side by side, as BANKSY's authors do with several samples.
        adata.obsm["xy"] = tissue.positions[:, :2] + np.outer(tissue.slices, [3 * np.ptp(tissue.positions[:, 0]), 0])
        adata.obs["x"], adata.obs["y"] = adata.obsm["xy"].T
        with contextlib.redirect_stdout(io.StringIO()):
            plots = dict.fromkeys(["plt_edge_hist", "plt_nbr_weights", "plt_theta"], False)
            graphs = initialize_banksy(adata, ("x", "y", "xy"), **plots)
            matrix = generate_banksy_matrix(adata, graphs, [weight], 1, verbose=False)[1].X
        points = (
            PCA(20, svd_solver="randomized", random_state=0).fit_transform(np.nan_to_num(matrix)).astype(np.float32)
        )
        mixture = GaussianMixture(case.n_regions, covariance_type="tied", random_state=0).fit_predict(points)
        settings = domains.DomainSettings("leiden", n_domains=case.n_regions)
        space = _space.ComponentSpace(tissue, case.tested.genes, settings, True, False, None)
        leiden = _communities(space, points, settings, lambda *_: None)[0]
        found = {"Leiden": case.ari(leiden), "mixture": case.ari(mixture)}
        rows[case.name] = found | {"the better": max(found.values()), "ours": case.scores()[1]}
    report("BANKSY's matrix, clustered into the true number of regions", rows)


def draw(case: Case, folder: Path) -> None:
    """Draw each slice's domains, above its published regions if it has any."""
    tissue, adata = case.tested.tissue, case.adata
    rows = [(adata.obs["domain"].cat.codes.to_numpy(), adata.uns["domain_colors"])]
    if case.n_regions:
        rows.append((case.truth, [*category_colors(case.truth.max() + 1), "#dddddd"]))
    shown = np.unique(np.linspace(0, len(tissue.slice_names) - 1, 8).round().astype(int))
    figure = Figure((2.2 * len(shown), 2.3 * len(rows)), layout="constrained")
    figure.suptitle(case.name)
    size = 14_000 / np.bincount(tissue.slices).max()
    for (labels, colors), panels in zip(rows, figure.subplots(len(rows), len(shown), squeeze=False), strict=True):
        for number, panel in zip(shown, panels, strict=True):
            spots = tissue.slices == number
            panel.scatter(*tissue.positions[spots, :2].T, size, np.array(colors)[labels[spots]], linewidths=0)
            panel.set_aspect("equal")
            panel.set_axis_off()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{case.name}.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="one small simulated tissue")
    parser.add_argument("--data", type=Path, help="the folder of published data sets, which holds h5ad/")
    parser.add_argument("--pictures", type=Path, help="a folder for a picture of each tissue")
    parser.add_argument("--parts", nargs="+", choices=["defaults", "designs", "shifts", "banksy"], default=["defaults"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    folder = None if options.quick else options.data
    labelled = [Case.of(name, ad.read_h5ad(folder / "h5ad" / f"{name}.h5ad")) for name in LABELLED] if folder else []
    every = labelled
    if {"defaults", "shifts"} & set(options.parts):
        every = labelled + simulated(options.quick) + (unlabelled(folder) if folder else [])
    for case in every if options.pictures else ():
        draw(case, options.pictures)
    parts = {
        "defaults": (defaults, every),
        "designs": (designs, labelled),
        "shifts": (shifts, every),
        "banksy": (banksy, labelled),
    }
    for name in options.parts:
        part, cases = parts[name]
        if cases:
            part(cases)
        else:
            print(f"\n{name} is skipped: give --data.")


if __name__ == "__main__":
    main()

"""Fix the simulation's effect sizes: the folds at which SPARK-X has the power of the paper's Table 1 at 3,000 genes.

The paper's SPARK-X has an FDR of 0, as ours has only under Benjamini-Yekutieli, so the folds are fixed for that
correction too. No other method is looked at. The result is `FOLDS` in evidence_simulation.py.
"""

import argparse

import numpy as np
from _evidence import corrected

from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.screening.baselines import run_rival
from napari_mmtest.simulation._paper import DISTRIBUTIONS, paper_simulation

# Low and high signal. The paper's "100" is read as 99.5. It prints no figure for 3D, which takes the brain's.
TARGETS = {"strips": (0.55, 0.995), "brain": (0.36, 0.69), "3d": (0.36, 0.69)}
FIRST_SEED = 1_000_000  # apart from the seeds of the simulation itself


def power(layout: str, distribution: str, n_genes: int, fold: float, seed: int) -> list[float]:
    """Return SPARK-X's power under Benjamini-Hochberg and under Benjamini-Yekutieli."""
    adata = paper_simulation(layout, distribution, n_genes=n_genes, fold=fold, seed=seed)
    pvalue = run_rival("sparkx", Tissue.from_adata(adata), adjust_depth=False).pvalue
    return [corrected(pvalue, method)[adata.var["true_spatial"].to_numpy()].mean() for method in ("bh", "by")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
    quick = parser.parse_args().quick
    n_genes, step, distributions = (400, 1.4, DISTRIBUTIONS[:1]) if quick else (3000, 1.06, DISTRIBUTIONS * 2)
    for layout, targets in TARGETS.items():
        folds, powers = [1.2], [np.zeros(2)]
        while powers[-1].min() < targets[1]:
            folds.append(folds[-1] * step)
            seed = FIRST_SEED + 10 * len(folds)
            powers.append(
                np.mean([power(layout, d, n_genes, folds[-1], seed + i) for i, d in enumerate(distributions)], axis=0)
            )
        for suffix, reached in zip(("", " BY"), np.maximum.accumulate(powers).T, strict=True):
            low, high = np.interp(targets, reached, folds)
            print(f"{layout}: low{suffix} {low:.2f}, high{suffix} {high:.2f}", flush=True)


if __name__ == "__main__":
    main()

"""False discoveries and power of the window's test (all scales, depth from flat genes) where depth is treacherous."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from _evidence import ALL, AUTO, MM_OPTIONS, Results, markdown, parser_for
from anndata import AnnData

import napari_mmtest as mm
from napari_mmtest.simulation._planted import mixed_patches, strong_markers

METHODS = MM_OPTIONS | {"MM β 0.9, flat genes": {}}
#: A name, a function from a seed to data, the number of data sets, and whether its slices are separate.
Case = tuple[str, Callable[..., AnnData], int, bool]


def shuffled(adata: AnnData, seed: int) -> AnnData:
    """Move every spot, with all its counts, to another's place. No gene is then spatial."""
    places = np.random.default_rng(seed).permutation(adata.obsm["spatial"])
    return AnnData(adata.X, adata.obs[["slice"]], adata.var[[]].assign(true_spatial=False), obsm={"spatial": places})


def cases(folder: Path | None) -> Iterator[Case]:
    for genes, markers, fold, runs in [(40, 10, 4, 100), (2000, 200, 4, 12), (300, 120, 6, 20), (500, 25, 20, 40)]:
        yield (
            f"{genes:,} genes, {markers} markers raised {fold} times",
            partial(strong_markers, genes, markers, fold),
            runs,
            False,
        )
    yield "50 counts a spot, 300 genes", partial(strong_markers, 300, 60, 6, counts=50), 40, False
    yield "50 counts a spot, 2,000 genes", partial(strong_markers, 2000, 200, 6, counts=50), 20, False
    yield "3 separate slices with shifts", partial(strong_markers, 300, 60, 4, n_slices=3), 20, True
    yield "Pure noise, 40 genes", partial(strong_markers, 40, 0, 1), 200, False
    yield "Pure noise, 500 genes at 50 counts a spot", partial(strong_markers, 500, 0, 1, counts=50), 100, False
    if folder is None:
        return
    for name in ("heart_3d", "pancreas_tumour"):
        real = anndata.read_h5ad(folder / "h5ad" / f"{name}.h5ad")
        spots = real.obsm["spatial"], np.asarray(real.X.sum(axis=1)).ravel(), real.obs["slice"].cat.codes.to_numpy()
        yield f"Mixed patches on the spots of {name}", partial(mixed_patches, *spots, 1000, 200, 1.8), 20, False
    for name, runs in {"olfactory_bulb": 20, "visium_hippocampus": 40, "starmap_mpfc": 40}.items():
        yield f"{name}, shuffled", partial(shuffled, anndata.read_h5ad(folder / "h5ad" / f"{name}.h5ad")), runs, False


def measure(adata: AnnData, **options: object) -> dict[str, float]:
    mm.mm_test(adata, **options)
    truth, selected = adata.var["true_spatial"].to_numpy(), adata.var["mm_selected"].to_numpy()
    power = selected[truth].mean() if truth.any() else np.nan
    return {"selected": selected.sum(), "fdp": selected[~truth].sum() / max(1, selected.sum()), "power": power}


def summary(rows: pd.DataFrame) -> str:
    if rows["power"].isna().all():
        return f"{(rows['selected'] > 0).sum()} of {len(rows)} runs select any"
    return f"{100 * rows['fdp'].mean():.1f} ± {100 * rows['fdp'].sem():.1f}%, power {rows['power'].mean():.2f}"


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--data", type=Path, help="the folder of published data sets")
    parser.add_argument("--only", nargs="*", default=list(METHODS), metavar="METHOD")
    options = parser.parse_args()
    results = Results(options.out, "defaults")
    for name, simulate, runs, separate in cases(options.data):
        rows = []
        for seed in range(2 if options.quick else runs):
            adata = simulate(seed=seed)
            # The comparisons need fewer data sets than the defaults' own false share.
            others = seed < 8 and adata.var["true_spatial"].any()
            for method in [m for m in options.only if m == ALL or (others and (m != AUTO or "Mixed" in name))]:
                if not results.has(case=name, seed=seed, method=method):
                    given = METHODS[method] | {"seed": seed, "slices": "separate" if separate else "stack"}
                    rows.append({"case": name, "seed": seed, "method": method} | measure(adata, **given))
        results.add(rows)
        if options.quick:
            break
    table = results.table
    cells = table.groupby(["case", "method"])[["selected", "fdp", "power"]].apply(summary)
    # `unstack(sort=False)` puts cells under the wrong labels where some are missing (pandas 2.3).
    print(markdown(cells.unstack().loc[pd.Index(table["case"].unique(), name="case"), table["method"].unique()]))


if __name__ == "__main__":
    main()

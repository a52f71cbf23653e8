"""Turn and shift every slice at random, mirror one, align, and see how well neighbouring slices agree.

Agreement is how often a spot has the label of its nearest spot in the slice before. Times are CPU seconds.
"""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue, spot_spacing
from napari_mmtest.slices import Pose, looks_unregistered, place

PUBLISHED = ("dlpfc_4slices", "heart_3d", "her2st_H", "stahl_breast")
PASTE_VALUES = 50_000_000  # PASTE takes dense matrices


def data_sets(data: Path | None, quick: bool) -> Iterator[tuple[str, ad.AnnData]]:
    if quick:
        yield "simulated brain", mm.simulated_brain(n_spots=1500, n_genes=200, n_slices=4)
        return
    for name in PUBLISHED if data else ():
        path = data / "h5ad" / f"{name}.h5ad"
        yield name, ad.read_h5ad(path) if path.exists() else mm.read(data / "as_published" / name)
    yield "simulated brain", mm.simulated_brain()
    large = mm.simulated_brain(n_spots=1_000_000, n_genes=100)
    yield "simulated brain, a million spots", large


def scrambled(adata: ad.AnnData, slices: np.ndarray, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    positions = np.array(adata.obsm["spatial"], float)
    n, size = slices.max() + 1, positions[:, :2].std(axis=0).mean()
    flipped = rng.integers(n)
    poses = [Pose(rng.uniform(0, 360), k == flipped, *rng.normal(0, size, 2)) for k in range(n)]
    positions[:, :2] = place(positions, slices, poses)
    return positions


def agreement(xy: np.ndarray, slices: np.ndarray, labels: np.ndarray) -> float:
    shares = []
    for k in range(1, slices.max() + 1):
        below, above = ((slices == code) & (labels >= 0) for code in (k - 1, k))
        if below.any() and above.any():
            shares.append(np.mean(labels[below][cKDTree(xy[below, :2]).query(xy[above, :2])[1]] == labels[above]))
    return 100 * float(np.mean(shares)) if shares else np.nan


def disagreement(one: np.ndarray, other: np.ndarray, slices: np.ndarray) -> float:
    """Return the median distance, in spot spacings, between two alignments of each neighbouring pair."""
    gaps = []
    for k in range(1, slices.max() + 1):
        source = np.column_stack([one[:, :2], np.ones(len(one))])
        motion = np.linalg.lstsq(source[slices == k - 1], other[slices == k - 1, :2])[0]
        gaps.append(np.hypot(*(source[slices == k] @ motion - other[slices == k, :2]).T))
    return float(np.median(np.concatenate(gaps))) / spot_spacing(other[:, :2], slices)


def run_paste(python: Path, tissue: Tissue, xy: np.ndarray) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "in.npz"), Path(folder, "out.npz")
        values = tissue.counts.toarray() if hasattr(tissue.counts, "toarray") else tissue.counts
        np.savez(given, values=values, xy=xy[:, :2], slices=tissue.slices)
        subprocess.run(
            [python, Path(__file__).with_name("_paste.py"), given, found], check=True, stdout=subprocess.PIPE
        )
        with np.load(found) as result:
            return result["xy"], float(result["seconds"])


def draw(path: Path, slices: np.ndarray, labels: np.ndarray, views: dict[str, np.ndarray]) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.2 * len(views), 3.3), layout="constrained")
    order = np.random.default_rng(0).permutation(np.flatnonzero(labels >= 0))
    for axes, (title, xy) in zip(figure.subplots(1, len(views)), views.items(), strict=True):
        axes.scatter(*xy[order, :2].T, c=colormaps["viridis"](labels[order] / labels.max()), s=2.5, linewidths=0)
        axes.set_title(f"{title}: {agreement(xy, slices, labels):.0f}%", fontsize=11)
        axes.set_aspect("equal", adjustable="datalim")
        axes.set_axis_off()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small simulated stack only")
    parser.add_argument("--data", type=Path, help="the folder of published data sets")
    parser.add_argument("--paste-python", type=Path, help="an interpreter that has paste-bio; it gets the first trial")
    parser.add_argument("--picture", type=Path, help="save a picture of the first data set here")
    parser.add_argument("--trials", type=int, default=5, help="how often each data set is scrambled")
    options = parser.parse_args()

    for name, adata in data_sets(options.data, options.quick):
        tissue = Tissue.from_adata(adata)
        column = next((key for key in ("annotation", "true_domain") if key in adata.obs), None)
        labels = pd.Categorical(adata.obs[column]).codes if column else np.full(adata.n_obs, -1)
        start = time.process_time()
        warned = looks_unregistered(tissue) is not None
        print(f"\n{name}: {adata.n_obs:,} spots in {len(tissue.slice_names)} slices")
        print(f"  looks unregistered as published: {warned} ({time.process_time() - start:.2f} s)")
        print(f"  as published: agreement {agreement(tissue.positions, tissue.slices, labels):.1f}")
        mm.align_slices(adata)
        reference = adata.obsm["spatial_aligned"]
        print(f"  aligned from there: agreement {agreement(reference, tissue.slices, labels):.1f}")

        for seed in range(1 if options.quick or adata.n_obs > 100_000 else options.trials):
            adata.obsm["loose"] = loose = scrambled(adata, tissue.slices, seed)
            start = time.process_time()
            mm.align_slices(adata, spatial_key="loose")
            results = {"Aligned": (adata.obsm["spatial_aligned"], time.process_time() - start)}
            if seed == 0 and options.paste_python and adata.n_obs * adata.n_vars < PASTE_VALUES:
                results["PASTE"] = run_paste(options.paste_python, tissue, loose)
            for method, (xy, seconds) in results.items():
                apart = disagreement(xy, reference, tissue.slices)
                print(
                    f"  trial {seed}, {method}: agreement {agreement(xy, tissue.slices, labels):.1f}, {seconds:.1f} s, "
                    f"{apart:.2f} spacings from the alignment of the published positions",
                    flush=True,
                )
            if options.picture:
                views = {"As published": tissue.positions, "Scrambled": loose, "Aligned": results["Aligned"][0]}
                draw(options.picture, tissue.slices, labels, views)
                options.picture = None


if __name__ == "__main__":
    main()

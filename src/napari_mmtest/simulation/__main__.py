"""``python -m napari_mmtest.simulation OUT.h5ad`` writes a simulated brain, by default the small sample."""

import argparse
from pathlib import Path

from napari_mmtest._core.errors import InputError
from napari_mmtest.simulation import simulated_brain


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m napari_mmtest.simulation",
        description="Write a simulated mouse brain with known domains and genes.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("out", type=Path, help="the .h5ad file to write")
    parser.add_argument("--spots", type=int, default=6_000, help="spots in all slices together")
    parser.add_argument("--genes", type=int, default=600, help="genes, of which about a third vary in space")
    parser.add_argument("--slices", type=int, default=12, help="coronal slices")
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same data")
    options = parser.parse_args()
    try:
        adata = simulated_brain(
            n_spots=options.spots, n_genes=options.genes, n_slices=options.slices, seed=options.seed
        )
    except InputError as error:
        parser.error(str(error))
    options.out.parent.mkdir(parents=True, exist_ok=True)
    adata.write_h5ad(options.out, compression="gzip")
    print(f"Wrote {adata.n_obs:,} simulated spots x {adata.n_vars:,} genes to {options.out}")


if __name__ == "__main__":
    main()

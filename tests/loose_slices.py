"""Made stacks, and a way to shake them loose."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.slices import Pose, place


def stack(n_slices=3, n_spots=500, symmetric=False, seed=0):
    """Registered round slices, so that only expression can tell how they lie. Each has its own spots and shifts."""
    rng = np.random.default_rng(seed)
    n = n_slices * n_spots
    radius, angle = np.sqrt(rng.random(n)), rng.uniform(0, 2 * np.pi, n)
    xy = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    slices = np.repeat(np.arange(n_slices), n_spots)
    seen = np.column_stack([np.abs(xy[:, 0]), xy[:, 1]]) if symmetric else xy
    blobs = np.exp(-((seen[:, None] - [(0.6, 0.1), (0.1, -0.6), (0.2, 0.7), (-0.5, -0.1)]) ** 2).sum(axis=2) / 0.12)
    rate = (1 + 6 * np.repeat(blobs, 10, axis=1)) * rng.lognormal(0, 0.3, (n_slices, 40))[slices]
    return ad.AnnData(
        sparse.csr_matrix(rng.poisson(rate).astype(np.float32)),
        obs=pd.DataFrame({"slice": pd.Categorical(slices.astype(str))}, index=np.arange(n).astype(str)),
        obsm={"spatial": xy},
    )


def loosen(adata, flipped=1, seed=0):
    """Move all slices but the first, and return where the spots were."""
    rng = np.random.default_rng(seed)
    tissue = Tissue.from_adata(adata)
    size = tissue.positions[:, 0].std()
    moves = [Pose(rng.uniform(0, 360), k == flipped, *rng.normal(0, size, 2)) for k in range(len(tissue.slice_names))]
    truth = np.array(adata.obsm["spatial"], float)
    adata.obsm["spatial"] = np.column_stack([place(truth, tissue.slices, [Pose(), *moves[1:]]), truth[:, 2:]])
    return truth

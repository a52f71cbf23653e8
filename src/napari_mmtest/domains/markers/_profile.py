"""Each gene's expression in each domain."""

from dataclasses import dataclass

import numpy as np

from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.domains._values import CsrRows, over_blocks, spot_totals


@dataclass(frozen=True, eq=False)
class Profile:
    """Tables of domains x genes. The rows of a domain without spots are 0."""

    mean: np.ndarray  #: of the depth-adjusted counts, or of the values as they are if they are not counts
    detected: np.ndarray  #: the share of the domain's spots in which the value is not 0
    log_mean: np.ndarray  #: the mean of log1p of the depth-adjusted counts, or of the values as they are
    log_square: np.ndarray  #: the mean of its square
    sizes: np.ndarray  #: spots per domain
    home: np.ndarray  #: per gene the domain of highest mean, or -1 if it is seen in none
    counts: bool


def profile(
    tissue: Tissue,
    labels: np.ndarray,
    *,
    counts: bool = True,
    n_domains: int | None = None,
    progress: Progress | None = None,
) -> Profile:
    """Summarise all genes by domain. `labels` holds each spot's domain, or -1 for none.

    The tables have `n_domains` rows if that is more than the labels need.
    """
    n, n_genes = tissue.counts.shape
    labels = np.array(labels, np.int64)
    if labels.shape != (n,):
        raise InputError(f"There are {labels.size:,} labels for {n:,} spots. Give one for each spot.")
    sizes = np.bincount(labels[labels >= 0], minlength=n_domains or 0)
    scale = spot_totals(
        tissue.counts, np.full(n_genes, -1, np.int32), counts, subprogress(progress, 0, 0.25), tissue.depth
    ).scale

    def add_up(rows: slice, block: CsrRows) -> tuple[np.ndarray, np.ndarray]:
        from napari_mmtest.domains._kernels import group_sums

        present, groups = np.unique(labels[rows], return_inverse=True)
        sums = np.zeros((len(present), n_genes, 4))
        group_sums(*block, scale[rows], groups, counts, sums)
        return present, sums

    totals = np.zeros((len(sizes), n_genes, 4))
    for present, sums in over_blocks(add_up, tissue.counts, subprogress(progress, 0.25, 1), "Profiling the domains"):
        for domain, row in zip(present, sums, strict=True):
            if domain >= 0:
                totals[domain] += row
    mean, detected, log_mean, log_square = (totals[:, :, i] / np.maximum(sizes, 1)[:, None] for i in range(4))
    home = np.full(n_genes, -1, np.int32)
    if sizes.any():
        seen = detected.any(axis=0)
        home[seen] = np.where(sizes[:, None] > 0, mean, -np.inf).argmax(axis=0)[seen]
    return Profile(mean, detected, log_mean, log_square, sizes, home, counts)

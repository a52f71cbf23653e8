"""`find_domains`: clustering, from an AnnData to an AnnData."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.matrix import Matrix, row_blocks
from napari_mmtest._core.palette import category_colors
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.tissue import Tissue
from napari_mmtest.domains._cluster import cluster
from napari_mmtest.domains._profile import profile
from napari_mmtest.domains._settings import DomainSettings

if TYPE_CHECKING:
    from anndata import AnnData


def find_domains(
    adata: "AnnData",
    *,
    method: str = "louvain",
    resolution: float = 1.4,
    n_domains: int | None = None,
    smoothing: float = 0.0,
    remove_slice_shifts: bool = False,
    top_genes: int | None = None,
    seed: int = 0,
    layer: str | None = None,
    spatial_key: str | None = None,
    slice_key: str | None = None,
    progress: Progress | None = None,
) -> None:
    """Cluster the spots into domains by the genes that `mm_test` selected.

    Parameters
    ----------
    adata
        Data on which `mm_test` has been run. Values tested with the Gaussian family are neither scaled to depth nor
        logged.
    method
        ``"louvain"`` or ``"leiden"`` on a shared-neighbour graph of 30 principal components, or ``"kmeans"`` on 10.
    resolution
        A higher resolution gives more domains. It is not used if `n_domains` is given.
    n_domains
        The number of domains wanted. k-means needs it.
    smoothing
        From 0, the paper's pipeline, to 1: how much of each spot's components comes from its neighbours in space.
        After a test with ``slices="separate"``, neighbours are taken from the spot's own slice.
    remove_slice_shifts
        Remove what all spots of a slice share before clustering. Use it where domains follow the slices.
    top_genes
        Use only this many of the selected genes, the best ranked.
    seed
        The same seed gives the same domains.
    layer, spatial_key, slice_key
        Where the counts, positions and slices are. By default, where `mm_test` recorded that they are, or
        else ``X``, the aligned or original positions, and ``obs["slice"]``.
    progress
        Called with the share done and a few words. If it raises `Cancelled`, nothing is written.

    Returns
    -------
    None
        These fields of `adata` are written.

        ``obs["domain"]``
            Each spot's domain: ``"1"``, ``"2"``, ... from the largest to the smallest.
        ``var["mm_domain"]``
            For each selected gene, the domain in which its mean is highest; missing for the other genes.
        ``uns["domain_colors"]``
            A colour for each domain.
        ``uns["mm_domains"]``
            The settings, with the ``resolution`` used, ``n_genes`` used, ``n_found`` domains, and any ``notes``.

    Raises
    ------
    InputError
        If the test has not been run or selected no gene. Other genes are never used in their place.
    """
    settings = DomainSettings(method, resolution, n_domains, smoothing, remove_slice_shifts, top_genes, seed)
    genes = _selected(adata)
    record = adata.uns.get(keys.TEST, {})
    test = {**record, **record.get("settings", {})}
    tissue = Tissue.from_adata(
        adata,
        layer=layer or test.get("layer") or None,
        spatial_key=spatial_key or test.get("spatial_key") or None,
        slice_key=slice_key or test.get("slice_key") or None,
    )
    counts, separate = test.get("family") != "gaussian", test.get("slices") == "separate"
    if counts:
        _require_counts(tissue.counts)
    found = cluster(tissue, genes, settings, counts=counts, separate=separate, progress=subprogress(progress, 0, 0.9))
    summary = profile(tissue, found.labels, counts=counts, progress=subprogress(progress, 0.9, 1))

    names = [str(i + 1) for i in range(len(summary.sizes))]
    homes = np.full(adata.n_vars, -1)
    homes[genes] = summary.home[genes]
    adata.obs[keys.DOMAIN] = pd.Categorical.from_codes(found.labels, names)
    adata.var[keys.GENE_DOMAIN] = pd.Categorical.from_codes(homes, names)
    adata.uns[keys.DOMAIN_COLORS] = category_colors(len(names))
    adata.uns[keys.DOMAINS] = {name: value for name, value in asdict(settings).items() if value is not None} | {
        "resolution": found.resolution,
        "n_genes": found.n_genes,
        "n_found": len(names),
        "notes": " ".join(found.notes),
    }


def _require_counts(matrix: Matrix) -> None:
    """Catch a matrix that was normalised after the test, or is not the one tested, before it is logged twice."""
    if (next(row_blocks(matrix, 200_000))[1].data % 1 > 0).any():
        raise InputError(
            "The genes were selected on counts, but these values are fractions, so they were probably normalised or "
            "logged. Name the layer that holds the counts with layer=..., or find domains before normalising."
        )


def _selected(adata: "AnnData") -> np.ndarray:
    """Return the selected genes' columns, the best ranked first."""
    if keys.SELECTED not in adata.var:
        raise InputError("Domains are found from the genes that the MM-test selects. Run mm_test first.")
    genes = np.flatnonzero(adata.var[keys.SELECTED].to_numpy(dtype=bool, na_value=False))
    if keys.RANK in adata.var:
        ranks = adata.var[keys.RANK].astype("float64").to_numpy()
        genes = genes[np.argsort(ranks[genes], kind="stable")]
    return genes

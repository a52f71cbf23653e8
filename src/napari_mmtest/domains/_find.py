"""`find_domains`: clustering, from an AnnData to an AnnData."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.data.tested import made_from, read_tested
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.palette import category_colors
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.domains.clustering._cluster import cluster
from napari_mmtest.domains.clustering._settings import DomainSettings
from napari_mmtest.domains.markers._profile import profile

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
    key_added: str = keys.DOMAIN,
    exclude_genes: Iterable[str] | Iterable[bool] | None = None,
) -> None:
    """Cluster the spots into domains by the genes that `mm_test` selected.

    Parameters
    ----------
    adata
        Data on which `mm_test` has been run. Values tested with the Gaussian family are neither scaled to depth nor
        logged.
    method
        ``"auto"`` finds regions of the tissue from expression and position, and needs no settings: it ignores
        `resolution`, `smoothing` and `remove_slice_shifts`. The others group spots by expression alone:
        ``"louvain"`` or ``"leiden"`` on a shared-neighbour graph of 30 principal components, or ``"kmeans"`` on 10.
    resolution
        A higher resolution gives more domains. It is not used if `n_domains` is given.
    n_domains
        The number of domains wanted. k-means needs it. With ``"auto"`` it picks a level of one tree of domains.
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
    key_added
        The column of ``obs`` for the domains. With another name than ``"domain"``, the fields below become
        ``obs[key]``, ``obs[key + "_confidence"]``, ``var["mm_domain_" + key]``, ``uns[key + "_colors"]`` and
        ``uns["mm_domains_" + key]``, so that several results can stand side by side.
    exclude_genes
        Genes to leave out though they are selected, such as mitochondrial ones: names, or True or False for each gene.

    Returns
    -------
    None
        These fields of `adata` are written.

        ``obs["domain"]``
            Each spot's domain: ``"1"``, ``"2"``, ... from the largest to the smallest. A column of that name
            which this function did not write is kept as ``obs["domain_before"]``.
        ``obs["domain_confidence"]``
            From 0 to 1: how probable the spot's domain is, against the other domains.
        ``var["mm_domain"]``
            For each selected gene, the domain in which its mean is highest; missing for the other genes.
        ``uns["domain_colors"]``
            A colour for each domain.
        ``uns["mm_domains"]``
            The settings, with the ``resolution`` used, ``n_genes`` used, ``n_found`` domains, any ``notes``,
            digests of the test (``made_from``) and of the domains (``labels``), and with ``"auto"`` the ``tree``.

    Raises
    ------
    InputError
        If the test has not been run or selected no gene. Other genes are never used in their place.

    Examples
    --------
    >>> import napari_mmtest as mm
    >>> adata = mm.simulated_brain(n_spots=2_000, n_genes=600, n_slices=4)
    >>> mm.mm_test(adata)
    >>> mm.find_domains(adata, method="auto")
    >>> mm.find_domains(adata, method="auto", n_domains=4, key_added="coarse")
    >>> adata.obs["coarse"].nunique()
    4
    """
    settings = DomainSettings(method, resolution, n_domains, smoothing, remove_slice_shifts, top_genes, seed)
    if not isinstance(key_added, str) or not key_added or "/" in key_added:
        raise InputError(f"key_added cannot be {key_added!r}. Set it to a name for the column, without a slash.")
    tested = read_tested(adata, exclude_genes, layer=layer, spatial_key=spatial_key, slice_key=slice_key)
    if key_added == (tested.slice_key or keys.SLICE):
        raise InputError(f"obs[{key_added!r}] holds the slices. Set key_added to another name.")
    tissue, selected, genes, counts = tested.tissue, tested.selected, tested.genes, tested.counts
    found = cluster(
        tissue, genes, settings, counts=counts, separate=tested.separate, progress=subprogress(progress, 0, 0.9)
    )
    summary = profile(tissue, found.labels, counts=counts, progress=subprogress(progress, 0.9, 1))

    n_found = len(summary.sizes)
    names = [str(i + 1) for i in range(n_found)]
    homes = np.full(adata.n_vars, -1)
    homes[selected] = summary.home[selected]
    suffix = "" if key_added == keys.DOMAIN else f"_{key_added}"
    keep_users_column(adata, key_added, adata.uns.get(keys.DOMAINS + suffix))
    adata.obs[key_added] = pd.Categorical.from_codes(found.labels, names)
    adata.obs[f"{key_added}_confidence"] = found.confidence
    adata.var[keys.GENE_DOMAIN + suffix] = pd.Categorical.from_codes(homes, names)
    adata.uns[f"{key_added}_colors"] = found.tree.colors(n_found) if found.tree else category_colors(n_found)
    made = {name: value for name, value in asdict(settings).items() if value is not None} | {
        "resolution": found.resolution,
        "n_genes": found.n_genes,
        "n_found": n_found,
        "notes": " ".join(found.notes),
        "key": key_added,
        "made_from": made_from(adata.var),
        "labels": labels_digest(adata.obs[key_added]),
    }
    if len(genes) < len(selected):
        made["excluded_genes"] = np.array(adata.var_names[selected[~np.isin(selected, genes)]], object)
    if found.tree:
        made["tree"] = found.tree.to_arrays()
    adata.uns[keys.DOMAINS + suffix] = made


def labels_digest(column: pd.Series) -> str:
    """Return a digest of a column's values, by which `keep_users_column` knows it again."""
    return hashlib.sha256(pd.util.hash_pandas_object(column, index=False).to_numpy().tobytes()).hexdigest()[:16]


def keep_users_column(adata: "AnnData", key: str, record: Mapping[str, Any] | None) -> None:
    """Copy ``obs[key]`` and its colours to a free name, unless it is an earlier result that nobody has changed."""
    if key not in adata.obs:
        return
    column = adata.obs[key]
    if record is not None:
        # Where the record has no digest, our column is known by its values: the numbers from 1, as text.
        ours = {str(i + 1) for i in range(int(record.get("n_found", 0)))}
        if record["labels"] == labels_digest(column) if "labels" in record else set(column.dropna()) <= ours:
            return
    names = (f"{key}_before" + (f"_{i}" if i > 1 else "") for i in count(1))
    name = next(name for name in names if name not in adata.obs or adata.obs[name].equals(column))
    adata.obs[name] = column
    if f"{key}_colors" in adata.uns:
        adata.uns[f"{name}_colors"] = adata.uns[f"{key}_colors"]

"""The MM-test on an AnnData."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import sparse

from napari_mmtest._core import keys
from napari_mmtest._core.data.counts import starts_with_counts
from napari_mmtest._core.data.fingerprint import counts_fingerprint, positions_fingerprint
from napari_mmtest._core.data.matrix import Matrix, stored_values
from napari_mmtest._core.data.tissue import Tissue, checksum, coordinates_of
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import run_in_thread
from napari_mmtest.screening._histology import histology_features
from napari_mmtest.screening._screen import screen
from napari_mmtest.screening._settings import BOTH, HISTOLOGY, POSITION, PRECOMPUTED, ScreeningSettings
from napari_mmtest.screening.model._families import NOT_COUNTS, NotCountsError

if TYPE_CHECKING:
    from anndata import AnnData


def mm_test(
    adata: "AnnData",
    *,
    beta: float | Literal["auto", "all"] = 0.9,
    family: str = "negative_binomial",
    fdr: float = 0.05,
    adjust_depth: bool | Literal["total"] = True,
    slices: str = "stack",
    rule: str = "knockoff+",
    knockoff_draws: int | None = None,
    min_spots: int = 10,
    exact: bool = False,
    seed: int = 0,
    layer: str | None = None,
    spatial_key: str | None = None,
    slice_key: str | None = None,
    distance: str | np.ndarray = "position",
    histology_weight: float = 0.5,
    client: Any = None,
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> None:
    """Find the genes that vary in space, at a chosen false discovery rate.

    Parameters
    ----------
    adata
        Spots by genes, with counts and positions. The matrix may be dense or sparse, in memory or on disk.
    beta
        Each of n spots is compared with its ``n ** beta`` nearest. Lower values see finer structures.
        ``"auto"`` tries 0.5 to 0.9 and keeps the value that selects most genes. ``"all"`` tests each gene at
        every scale and keeps its best, which suits real tissue; `analyze` and the window use it.
    family
        How variance grows with the mean: ``"negative_binomial"`` or ``"poisson"`` for counts, ``"gaussian"`` for
        any other values.
    fdr
        The target false discovery rate.
    adjust_depth
        Divide out each spot's sequencing depth, and leave out spots that have very few counts. Depth is measured on
        the genes that show no pattern; ``"total"`` takes total counts. Never done for ``"gaussian"``.
    slices
        ``"stack"`` for one tissue in 3D; ``"separate"`` for unregistered or unrelated slices, where differences
        between slices do not count.
    rule
        ``"knockoff+"``, or ``"paper"`` for the published rule, which does not hold the FDR when few genes are spatial.
    knockoff_draws
        Knockoffs per gene. By default enough to make 2,000 in all, at most 100; 1 under the paper's rule.
    min_spots
        Genes detected in fewer spots are not tested.
    exact
        Use every spot's own value and neighbourhood. The time then grows with the square of the number of spots.
    seed
        Fixes the knockoffs. The result does not depend on `n_threads` or `client`.
    layer
        The layer to test, in place of ``X``.
    spatial_key
        The positions' key in ``obsm``. By default ``"spatial_aligned"`` if present, else ``"spatial"``.
    slice_key
        The column of ``obs`` that names each spot's slice. By default ``"slice"``, if present.
    distance
        What makes spots neighbours: ``"position"``, ``"histology"``, ``"position+histology"``, the key of any
        embedding in ``obsm``, or a spots x spots matrix of distances.
    histology_weight
        Histology's share in ``"position+histology"``, after both distances are scaled to the same size.
    client
        A ``dask.distributed.Client``, over whose workers the genes are spread.
    n_threads
        The number of threads. By default, one for each core.
    progress
        Called with the share done and a few words. It may raise `Cancelled` to stop the test.

    Returns
    -------
    None
        Writes these fields. A gene that is not tested has NaN in all columns but the selection and the rank.

        ``var["mm_statistic"]``
            The MM-test statistic.
        ``var["mm_qvalue"]``
            The lowest FDR target at which the gene is selected.
        ``var["mm_selected"]``
            Whether the q-value is at most `fdr`.
        ``var["mm_rank"]``
            1 for the highest statistic. Genes that are not tested come last.
        ``var["mm_dispersion"]``
            The working dispersion.
        ``var["mm_spatial_share"]``
            The variance of the neighbourhood means, over the gene's variance. With ``beta="all"``, the share of the
            variance that neighbours have in common.
        ``var["mm_effect"]``
            The pattern's strength from 0 to 1, which does not grow with abundance: about 0.1 for a doubling in half of
            the tissue, 0.5 for a clear marker of one region.
        ``var["mm_scale"]``
            With ``beta="all"``, the size of the gene's pattern in the positions' unit; NaN where it has none.
        ``obs["mm_depth"]``
            Each spot's depth, if it was measured on flat genes. Domains and patterns use it too.
        ``uns["mm_test"]``
            The settings, the beta used, the knockoff statistics, the threshold, counts of spots and genes, and notes;
            and `layer`, `spatial_key` and `slice_key` if given, which `find_domains` then follows.
        ``obsm["X_histology"]``
            The histology features, only if the distance needs them and they were absent.

    Raises
    ------
    InputError
        If the data or a setting cannot be used, or the job cannot fit in memory.

    Examples
    --------
    >>> import napari_mmtest as mm
    >>> adata = mm.simulated_brain(n_spots=2000, n_genes=200)
    >>> mm.mm_test(adata, beta="all")
    >>> strongest = adata.var.query("mm_selected").nlargest(10, "mm_effect")
    """
    name = distance if isinstance(distance, str) else PRECOMPUTED
    settings = ScreeningSettings(
        beta, family, fdr, adjust_depth, slices, rule, knockoff_draws, min_spots, exact, seed, name, histology_weight
    )
    tissue = Tissue.from_adata(adata, layer=layer, spatial_key=spatial_key, slice_key=slice_key)
    if name in (HISTOLOGY, BOTH) and keys.HISTOLOGY not in adata.obsm:
        histology_features(adata, progress=subprogress(progress, 0, 0.5))
        progress = subprogress(progress, 0.5, 1)
    features = _stored_features(adata, distance)
    try:
        result = screen(tissue, settings, features=features, client=client, n_threads=n_threads, progress=progress)
    except NotCountsError:
        raise InputError(f"{NOT_COUNTS} {_where_counts_are(adata, layer)}") from None
    counts = run_in_thread(lambda: counts_fingerprint(tissue.counts), subprogress(progress, 1, 1), "Genes tested")
    result.write(adata)
    places = {
        "layer": layer,
        "spatial_key": spatial_key,
        "slice_key": slice_key,
        "positions": checksum(tissue.positions),
        "geometry": positions_fingerprint(coordinates_of(adata, spatial_key), tissue.slices),
        "counts": counts,
    }
    adata.uns[keys.TEST].update({name: key for name, key in places.items() if key is not None})


def _stored_features(adata: "AnnData", distance: Any) -> Any:
    if not isinstance(distance, str):
        if sparse.issparse(distance):
            raise InputError("A sparse matrix leaves most distances out. Give a full matrix, or an embedding in obsm.")
        return distance
    if distance == POSITION:
        return None
    key = keys.HISTOLOGY if distance in (HISTOLOGY, BOTH) else distance
    if key not in adata.obsm:
        choices = [POSITION, HISTOLOGY, BOTH, *adata.obsm]
        raise InputError(f"There is no distance or embedding {distance!r}. Choose one of {choices}.")
    return adata.obsm[key].toarray() if sparse.issparse(adata.obsm[key]) else adata.obsm[key]


def _where_counts_are(adata: "AnnData", layer: str | None) -> str:
    otherwise = "or test these values with family='gaussian'."
    for name in adata.layers:
        if name not in (layer, None) and _starts_with_counts(adata.layers[name]):
            return f"The layer {name!r} holds counts: pass layer={name!r}, {otherwise}"
    if layer is not None and adata.X is not None and _starts_with_counts(adata.X):
        return f"X holds counts: leave out layer, {otherwise}"
    if adata.raw is not None and _starts_with_counts(adata.raw.X):
        return f"adata.raw holds counts: test adata.raw.to_adata(), {otherwise}"
    return f"No layer holds counts either. Open a file with the raw counts, {otherwise}"


def _starts_with_counts(matrix: Matrix) -> bool:
    return stored_values(matrix) > 0 and starts_with_counts(matrix)

"""Alignment of an AnnData."""

from typing import TYPE_CHECKING

import numpy as np

from napari_mmtest._core import keys
from napari_mmtest._core.data.counts import starts_with_counts
from napari_mmtest._core.data.tissue import Tissue, coordinates_of
from napari_mmtest._core.progress import Progress
from napari_mmtest.slices._pose import place
from napari_mmtest.slices._register import register

if TYPE_CHECKING:
    from anndata import AnnData


def align_slices(
    adata: "AnnData",
    *,
    mirror: bool = True,
    layer: str | None = None,
    spatial_key: str | None = None,
    slice_key: str | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> None:
    """Lay each slice on the one before it, by outline and expression.

    Slices are turned, shifted and if need be mirrored, never stretched. The first stays where it is, and z is kept.

    Parameters
    ----------
    adata
        Spots x genes, with positions and a column of slice names.
    mirror
        Whether a slice may have been mounted face down. It is mirrored only where that fits clearly better.
    layer
        The layer to use in place of ``X``.
    spatial_key
        The positions to start from; ``obsm["spatial"]`` by default, even after an earlier alignment.
    slice_key
        The column of ``obs`` that names the slices; ``"slice"`` by default.
    seed
        Seeds the choice of spots from large slices.
    progress
        Called with the share done and a few words. It may raise `Cancelled`.

    Returns
    -------
    None
        Writes ``obsm["spatial_aligned"]``, with as many columns as the positions it started from, and
        ``uns["mm_alignment"]``: the arrays ``slices``, ``angle`` (degrees), ``mirrored``, ``dx`` and ``dy``, with
        ``spatial_key`` and ``seed``. A slice is mirrored in x and turned about its centroid, then shifted.

    Raises
    ------
    InputError
        If positions or expression values are missing.

    Examples
    --------
    >>> import napari_mmtest as mm
    >>> adata = mm.simulated_brain(n_spots=1500, n_genes=200, n_slices=4)
    >>> mm.align_slices(adata)
    >>> adata.obsm["spatial_aligned"].shape
    (1500, 3)
    """
    key = spatial_key or keys.SPATIAL
    tissue = Tissue.from_adata(adata, layer=layer, spatial_key=key, slice_key=slice_key)
    poses = register(tissue, counts=starts_with_counts(tissue.counts), mirror=mirror, seed=seed, progress=progress)
    aligned = coordinates_of(adata, key).copy()
    aligned[:, :2] = place(aligned, tissue.slices, poses)
    adata.obsm[keys.ALIGNED] = aligned
    adata.uns[keys.ALIGNMENT] = {
        "slices": np.array(tissue.slice_names, dtype=object),
        **{field: np.array([getattr(pose, field) for pose in poses]) for field in ("angle", "mirrored", "dx", "dy")},
        "spatial_key": key,
        "seed": seed,
    }

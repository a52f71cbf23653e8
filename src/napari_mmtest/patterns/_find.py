"""`find_patterns`: from an AnnData to an AnnData."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from napari_mmtest._core import keys
from napari_mmtest._core.data.tested import made_from, read_tested
from napari_mmtest._core.progress import Progress
from napari_mmtest.patterns._group import group_genes
from napari_mmtest.patterns._settings import PatternSettings

if TYPE_CHECKING:
    from anndata import AnnData


def find_patterns(
    adata: "AnnData",
    *,
    n_patterns: int | None = None,
    exclude_genes: Iterable[str] | Iterable[bool] | None = None,
    layer: str | None = None,
    spatial_key: str | None = None,
    slice_key: str | None = None,
    progress: Progress | None = None,
) -> None:
    """Group the genes that `mm_test` selected by their shape in space.

    Genes are compared between neighbouring spots, so noise that they share within a spot does not group them. The
    test's depth, variance family and slice mode are followed.

    Parameters
    ----------
    adata
        Data on which `mm_test` has been run.
    n_patterns
        The number of patterns, at most 30. By default, as many as have clearly different shapes.
    exclude_genes
        Genes to leave out: their names, or True or False for each gene.
    layer, spatial_key, slice_key
        Where the counts, positions and slices are. By default, where `mm_test` recorded that they are.
    progress
        Called with the share done and a few words. If it raises `Cancelled`, nothing is written.

    Returns
    -------
    None
        These fields of `adata` are written. If the genes share no shape there are no patterns, and ``notes`` says so.

        ``var["mm_pattern"]``
            Each gene's pattern: ``"1"``, ``"2"``, ... from the largest to the smallest. It is missing for a gene that
            was not selected or fits none.
        ``obsm["X_mm_patterns"]``
            Spots x patterns: the mean z-score of each pattern's genes.
        ``uns["mm_patterns"]``
            ``genes`` (each pattern's, the most typical first), ``n_found``, ``n_auto`` (the data's choice),
            ``n_genes`` grouped, ``n_unassigned`` and ``notes``.

    Raises
    ------
    InputError
        If the test has not been run, or the values are not the counts that it was run on.

    Examples
    --------
    >>> import napari_mmtest as mm
    >>> adata = mm.simulated_brain(n_spots=1500, n_genes=200, n_slices=4)
    >>> mm.mm_test(adata, beta="all")
    >>> mm.find_patterns(adata, n_patterns=3)
    >>> adata.obsm["X_mm_patterns"].shape
    (1500, 3)
    >>> top_genes = adata.uns["mm_patterns"]["genes"]["1"][:3]
    """
    settings = PatternSettings(n_patterns)
    tested = read_tested(adata, exclude_genes, layer=layer, spatial_key=spatial_key, slice_key=slice_key)
    found = group_genes(
        tested.tissue,
        tested.genes,
        settings,
        counts=tested.counts,
        adjust_depth=tested.adjust_depth,
        separate=tested.separate,
        progress=progress,
    )
    found.write(adata)
    adata.uns[keys.PATTERNS]["made_from"] = made_from(adata.var)

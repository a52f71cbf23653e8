"""What `mm_test` left in an AnnData, as the steps that follow it need it."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.data.counts import starts_with_counts
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.errors import InputError

if TYPE_CHECKING:
    from anndata import AnnData


@dataclass(frozen=True, eq=False)
class TestedData:
    """The tissue as it was tested, and the genes that passed."""

    tissue: Tissue  #: with the depth that the test measured, if it did
    selected: np.ndarray  #: columns, the best ranked first
    genes: np.ndarray  #: `selected` without the excluded
    counts: bool
    adjust_depth: bool
    separate: bool
    slice_key: str | None


def read_tested(
    adata: "AnnData",
    exclude_genes: Iterable[str] | Iterable[bool] | None = None,
    *,
    layer: str | None = None,
    spatial_key: str | None = None,
    slice_key: str | None = None,
) -> TestedData:
    """Follow the test's record, unless told where the counts, positions or slices are."""
    selected, excluded = _selected(adata), _excluded(adata, exclude_genes)
    genes = selected[~excluded[selected]]
    if len(selected) and not len(genes):
        raise InputError(f"All {len(selected):,} selected genes are among exclude_genes. Leave out fewer.")
    record = adata.uns.get(keys.TEST, {})
    test = {**record, **record.get("settings", {})}
    slice_key = slice_key or test.get("slice_key") or None
    tissue = Tissue.from_adata(
        adata,
        layer=layer or test.get("layer") or None,
        spatial_key=spatial_key or test.get("spatial_key") or None,
        slice_key=slice_key,
    )
    counts = bool(test.get("is_counts", test.get("family") != "gaussian"))  # format 1 records only the family
    adjust = test.get("adjust_depth", True)
    if counts and not starts_with_counts(tissue.counts):
        raise InputError(
            "The genes were selected on counts, but these values are not counts, so they were probably normalised or "
            "logged. Name the layer that holds the counts with layer=..., or take this step before normalising."
        )
    if counts and keys.DEPTH in adata.obs and adjust not in ("total", False):
        tissue = replace(tissue, depth=_depth(adata))
    return TestedData(tissue, selected, genes, counts, bool(adjust), test.get("slices") == "separate", slice_key)


def made_from(table: pd.DataFrame) -> str:
    """Return a digest of a test's statistics, selection and ranks, which tells whether a result belongs to it."""
    digest = hashlib.sha256()
    for column in (keys.STATISTIC, keys.SELECTED, keys.RANK):
        if column in table:
            digest.update(np.nan_to_num(table[column].to_numpy(np.float32, na_value=np.nan), nan=-1).tobytes())
    return digest.hexdigest()[:16]


def _depth(adata: "AnnData") -> np.ndarray:
    depth = pd.to_numeric(adata.obs[keys.DEPTH], errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if not (np.isfinite(depth) & (depth >= 0)).all():
        raise InputError(
            f"obs[{keys.DEPTH!r}] is missing or negative for some spots. Run mm_test on these spots again."
        )
    return depth


def _excluded(adata: "AnnData", genes: Iterable[str] | Iterable[bool] | None) -> np.ndarray:
    """Turn `exclude_genes` into True or False for each gene."""
    given = np.array([] if genes is None else [genes] if isinstance(genes, str) else list(genes))
    if given.dtype == bool:
        if given.shape != (adata.n_vars,):
            raise InputError(f"exclude_genes has {given.size:,} values for {adata.n_vars:,} genes. Give one for each.")
        return given
    if unknown := [name for name in given.tolist() if name not in adata.var_names]:
        raise InputError(f"exclude_genes names {unknown[0]!r}, which is not in var_names. Check its spelling.")
    return np.asarray(adata.var_names.isin(given))


def _selected(adata: "AnnData") -> np.ndarray:
    """Return the selected genes' columns, the best ranked first."""
    if keys.SELECTED not in adata.var:
        raise InputError("This step starts from the genes that the MM-test selects. Run mm_test first.")
    genes = np.flatnonzero(adata.var[keys.SELECTED].to_numpy(dtype=bool, na_value=False))
    if keys.RANK in adata.var:
        ranks = adata.var[keys.RANK].astype("float64").to_numpy()
        genes = genes[np.argsort(ranks[genes], kind="stable")]
    return genes

"""All that leans on anndata's private parts. tests/io/test_anndata_internals.py fails if an upgrade changes them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from napari_mmtest._core.matrix import Matrix
from napari_mmtest.io.common._errors import quiet_warnings
from napari_mmtest.io.common._matrices import layers_of, make_anndata

if TYPE_CHECKING:
    from anndata import AnnData


def shallow_copy(adata: "AnnData", obs: pd.DataFrame | None = None) -> "AnnData":
    """Copy the tables and the lists of fields, and share the arrays. `obs` stands in for the data's own."""
    fields = {key: dict(getattr(adata, key)) for key in ("obsm", "varm", "obsp", "varp", "uns")}
    obs = adata.obs.copy() if obs is None else obs
    copy = make_anndata(adata.X, obs, adata.var.copy(), layers=layers_of(adata), **fields)
    copy._raw = adata.raw  # The public setter copies the matrix, and refuses one that is on disk.
    return copy


def keep_spots(adata: "AnnData", keep: np.ndarray) -> None:
    """Drop the unmarked spots in place."""
    with quiet_warnings():
        adata._inplace_subset_obs(keep)


def rebind(matrix: Matrix, fresh: Matrix) -> None:
    """Make a matrix on disk read through the handles of `fresh`, so that all who hold it follow."""
    matrix.__dict__ = fresh.__dict__

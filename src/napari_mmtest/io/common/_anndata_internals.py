"""All that leans on anndata's private parts. tests/io/test_anndata_internals.py fails if an upgrade changes them."""

from typing import TYPE_CHECKING

from napari_mmtest._core.matrix import Matrix

if TYPE_CHECKING:
    pass


def rebind(matrix: Matrix, fresh: Matrix) -> None:
    """Make a matrix on disk read through the handles of `fresh`, so that all who hold it follow."""
    matrix.__dict__ = fresh.__dict__

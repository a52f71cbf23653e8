"""All that leans on anndata's private parts. tests/io/test_anndata_internals.py fails if an upgrade changes them."""

from typing import TypeVar

from napari_mmtest._core.data.matrix import Matrix

_Class = TypeVar("_Class", bound=type)


def accepted_as_matrix(cls: _Class) -> _Class:
    """Let a class of ours be an AnnData's X. It needs what anndata's own datasets have, such as ``backend``."""
    from anndata.abc import CSRDataset

    return CSRDataset.register(cls)


def rebind(matrix: Matrix, fresh: Matrix) -> None:
    """Make a sparse dataset or an h5py array read through the handles of `fresh`, so that all who hold it follow."""
    matrix.__dict__ = fresh.__dict__

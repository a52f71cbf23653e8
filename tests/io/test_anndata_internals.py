"""If one of these fails after an upgrade of anndata or h5py, io/common/_anndata_internals.py needs to follow it."""

import h5py
import numpy as np
import pytest
from anndata import AnnData
from anndata.io import sparse_dataset, write_elem
from scipy import sparse

from napari_mmtest.io.common._anndata_internals import rebind
from napari_mmtest.io.common._disk import DiskView


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_a_matrix_on_disk_keeps_all_its_handles_in_its_attributes(tmp_path, form):
    def stored(name, values):
        file = h5py.File(tmp_path / name, "w")
        write_elem(file, "X", form(values))
        return file, file["X"] if form is np.asarray else sparse_dataset(file["X"])

    (first, matrix), (second, fresh) = stored("a.h5", np.eye(3)), stored("b.h5", np.full((3, 3), 2.0))
    assert matrix[:2].sum() == 2
    first.close()
    rebind(matrix, fresh)
    assert matrix[:2].sum() == 12, "`rebind` does not reach all the state of a matrix on disk"
    view = AnnData(DiskView(matrix, np.arange(2), np.arange(3))).X
    assert isinstance(view, DiskView), "AnnData does not take a class given to `accepted_as_matrix` as it is"
    second.close()

"""Reading loses nothing unsaid, blames no file for our faults, and leaves the process's warnings alone."""

import os
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from readings import notes
from scipy import sparse

import napari_mmtest as mm
from napari_mmtest.io import ReadOptions, open_dataset, shallow_copy, write_h5ad
from napari_mmtest.io.common._errors import quiet_warnings
from napari_mmtest.io.formats import _count_table


@pytest.fixture
def processed(annotated):
    adata = annotated()
    adata.obs["in_tissue"] = [0] + [1] * 23
    adata.layers["counts"], adata.X = adata.X, adata.X.log1p()
    adata.raw = adata
    adata.obsp["distances"] = sparse.csr_matrix(np.arange(576.0).reshape(24, 24))
    return adata


def test_graphs_raw_and_a_normalised_x_come_along(tmp_path, processed):
    processed.write_h5ad(tmp_path / "a.h5ad")
    adata, expected = mm.read(tmp_path / "a.h5ad"), processed[1:]
    pairs = [
        (adata.X, expected.layers["counts"]),
        (adata.layers["original_X"], expected.X),
        (adata.raw.X, expected.raw.X),
    ]
    for found, wanted in [*pairs, (adata.obsp["distances"], expected.obsp["distances"])]:
        np.testing.assert_array_equal(found.toarray(), wanted.toarray())


def test_what_cannot_come_along_is_named(tmp_path, processed):
    processed.write_h5ad(tmp_path / "a.h5ad")
    assert "own X, raw" in " ".join(mm.read(tmp_path / "a.h5ad", on_disk=True).uns["mm_read"]["notes"])
    processed.obsm["spatial"] = processed.obsm["spatial"] + 3
    processed.write_h5ad(tmp_path / "b.h5ad")
    assert "X, raw, obsp/distances" in notes(open_dataset(tmp_path))


def test_a_shallow_copy_shares_raw(processed):
    assert shallow_copy(processed).raw.X is processed.raw.X


def test_counts_restored_from_their_logarithm_are_counts(tmp_path, annotated):
    adata = annotated()
    counts = adata.X * 997
    adata.X = counts.log1p().expm1()
    assert (counts != adata.X).nnz
    adata.write_h5ad(tmp_path / "a.h5ad")
    found = mm.read(tmp_path / "a.h5ad")
    assert found.uns["mm_read"]["is_counts"] and not (counts != found.X).nnz


@pytest.mark.parametrize("fault", [lambda matrix: {}["key"], lambda matrix: pd.Series([1]).iloc[5]])
def test_a_fault_of_ours_is_not_called_a_damaged_file(tmp_path, tissue, monkeypatch, fault):
    tissue().xy.join(tissue().counts).to_csv(tmp_path / "a.csv")
    monkeypatch.setattr(_count_table, "_measurements", fault)
    with pytest.raises(LookupError):
        mm.read(tmp_path / "a.csv")


def test_silence_on_one_thread_is_not_heard_on_another_nor_afterwards():
    inside, done = threading.Event(), threading.Event()

    def job():
        with quiet_warnings():
            warnings.warn("of the file", stacklevel=1)
            inside.set()
            done.wait(10)

    with pytest.warns(UserWarning) as heard:
        thread = threading.Thread(target=job)
        thread.start()
        inside.wait(10)
        warnings.warn("meanwhile", stacklevel=1)
        done.set()
        thread.join()
        warnings.warn("afterwards", stacklevel=1)
    assert [str(each.message) for each in heard] == ["meanwhile", "afterwards"]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("held_elsewhere", [False, True])
def test_streamed_data_is_saved_over_itself_where_an_open_file_cannot_be_replaced(
    tmp_path, annotated, monkeypatch, form, held_elsewhere
):
    def replace_as_windows_does(source, target):
        if held_elsewhere or any(file.path == str(target) for file in psutil.Process().open_files()):
            raise PermissionError(13, "Access is denied")
        os.replace(source, target)  # noqa: PTH105

    adata, path = annotated(), tmp_path / "a.h5ad"
    counts = adata.X.toarray()
    adata.X, adata.obs["in_tissue"] = form(counts), [0] + [1] * 23
    adata.raw = adata
    adata.write_h5ad(path)
    dataset = open_dataset(path, ReadOptions(on_disk=True))
    monkeypatch.setattr(Path, "replace", replace_as_windows_does)
    for number in (1, 2):
        copy = shallow_copy(dataset.original, uns={"saved": number})
        if held_elsewhere:
            with pytest.raises(mm.InputError, match="another program has the file open"):
                write_h5ad(copy, path)
        else:
            write_h5ad(copy, path)
        np.testing.assert_array_equal(dataset.adata.X[:].toarray(), counts[1:])
    assert open_dataset(path).original.uns.get("saved") == (None if held_elsewhere else 2)

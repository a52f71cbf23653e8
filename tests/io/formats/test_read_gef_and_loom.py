"""Files that gefpy and loompy wrote (made/make_hdf5_files.py), and earlier layouts made from them."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.lib.recfunctions import drop_fields, rename_fields

import napari_mmtest as mm
from napari_mmtest.io.formats import _gef, _loom

MADE = Path(__file__).parents[1] / "made"
CHIP = pd.read_csv(MADE / "chip.gem.gz", sep="\t", comment="#")


def check_sums(adata, rows, size, shift):
    """Compare with the rows of the GEM file, added up in squares and placed at each one's corner plus `shift`."""
    rows = rows.assign(x=rows["x"] // size * size, y=rows["y"] // size * size)
    expected = rows.pivot_table("MIDCount", ["x", "y"], "geneName", "sum", fill_value=0)
    order = np.lexsort(adata.obsm["spatial"].T[::-1])
    assert list(adata.var_names) == list(expected.columns)
    np.testing.assert_array_equal(adata.X.toarray()[order], expected)
    np.testing.assert_array_equal(adata.obsm["spatial"][order], expected.index.to_frame().to_numpy() + shift)


@pytest.fixture
def copied(tmp_path):
    return lambda name: Path(shutil.copy(MADE / name, tmp_path))


@pytest.mark.parametrize(("asked", "size"), [(None, 50), (1, 1), (35, 35)])
def test_bins_add_up_the_counts_and_lie_at_their_centres_on_the_chip(asked, size, monkeypatch):
    monkeypatch.setattr(_gef, "_BLOCK", 150)
    adata = mm.read(MADE / "chip.gef", bin_size=asked)
    check_sums(adata, CHIP, size, np.array([1000, 2050]) + (size - 1) / 2)
    assert list(adata.var["gene_ids"]) == sorted(set(CHIP["geneID"]))
    assert [entry["scalefactors"]["microns_per_pixel"] for entry in adata.uns["spatial"].values()] == [0.5]


@pytest.mark.parametrize("early", [False, True])
def test_a_file_of_coarse_bins_only(early, copied):
    path = copied("chip.gef")
    with h5py.File(path, "r+") as file:
        del file["geneExp/bin1"]
        if early:
            group = file["geneExp/bin50"]
            for axis in "xy":
                group["expression"][axis] = group["expression"][axis] // 50
            group["gene"] = rename_fields(drop_fields(group.pop("gene")[:], "geneID"), {"geneName": "gene"})
    check_sums(mm.read(path), CHIP, 50, [1024.5, 2074.5])
    check_sums(mm.read(path, bin_size=100), CHIP, 100, [1049.5, 2099.5])
    with pytest.raises(mm.InputError, match="holds bins of 50 × 50"):
        mm.read(path, bin_size=20)


def test_cells_have_the_counts_inside_their_outlines(copied):
    path = copied("chip.cellbin.gef")
    with h5py.File(path, "r+") as file:
        file.attrs["offsetX"] = [700]
    check_sums(mm.read(path), CHIP[(CHIP["x"] % 50 < 45) & (CHIP["y"] % 50 < 45)], 50, [722, 22])
    with pytest.raises(mm.InputError, match="holds cells"):
        mm.read(path, bin_size=50)


@pytest.mark.parametrize(
    ("name", "table", "field"),
    [("chip.gef", "geneExp/bin1/gene", "count"), ("chip.cellbin.gef", "cellBin/cellExp", "geneID")],
)
def test_a_gef_that_points_outside_itself_is_refused(name, table, field, copied):
    path = copied(name)
    with h5py.File(path, "r+") as file:
        file[table][field] = file[table][field] + 1
    with pytest.raises(mm.InputError, match="damaged"):
        mm.read(path)


@pytest.mark.parametrize("version", [2, 3])
def test_loom_gives_the_counts_and_the_positions_rather_than_its_embedding(version, copied, monkeypatch):
    monkeypatch.setattr(_loom, "_BLOCK", 35)
    path, spots = copied("cells.loom"), np.arange(40)
    if version == 2:
        with h5py.File(path, "r+") as file:
            del file["col_attrs/Region"]
            file["col_attrs/Region"] = np.array([b"Gef&#228;&#223;", b"L1"] * 20)
            file["layers/counts"] = file.pop("layers/counts")[:]
    adata = mm.read(path)
    np.testing.assert_array_equal(adata.X.toarray(), np.outer(spots + 1, np.arange(1, 6)) % 7)
    np.testing.assert_array_equal(adata.obsm["spatial"], np.column_stack([spots % 8, spots // 8]) * 10)
    assert (adata.obs_names[3], adata.var_names[4]) == ("cell3", "Gene4")
    assert adata.var["gene_ids"].iloc[4] == "ENSG00000000004"
    assert list(adata.obs["Region"][:2]) == ["Gefäß", "L1"]


@pytest.mark.parametrize(("source", "name"), [("cells.loom", "a.gef"), ("chip.gef", "a.loom")])
def test_another_kind_of_hdf5_file_is_named(source, name, tmp_path):
    with pytest.raises(mm.InputError, match=r"is not a (GEF|Loom) file"):
        mm.read(shutil.copy(MADE / source, tmp_path / name))

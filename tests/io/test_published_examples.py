"""Every published example, against a plain reading of its files."""

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import napari_mmtest as mm
from napari_mmtest._core.data.images import slice_images
from napari_mmtest.io import can_open, open_anndata, open_dataset, write_h5ad

pytestmark = pytest.mark.filterwarnings("ignore")


def opened(path, tmp_path):
    """Open an example, and check that it is understood alike once it has been saved."""
    assert can_open(path)
    dataset = open_dataset(path)
    write_h5ad(dataset.original, tmp_path / "saved.h5ad")
    again = open_anndata(ad.read_h5ad(tmp_path / "saved.h5ad"), dataset.options)
    assert (again.adata.X != dataset.adata.X).nnz == 0
    assert again.adata.obs["slice"].tolist() == dataset.adata.obs["slice"].tolist()
    assert (again.unit, again.microns_per_unit) == (dataset.unit, dataset.microns_per_unit)
    np.testing.assert_array_equal(again.adata.obsm["spatial"], dataset.adata.obsm["spatial"])
    return dataset.adata


def slice_of(adata, name):
    piece = adata[adata.obs["slice"] == name]
    names = [spot.removeprefix(f"{name}_") for spot in piece.obs_names]
    return pd.DataFrame(piece.X.toarray(), names, list(piece.var_names)), piece.obsm["spatial"]


def tenx(folder):
    for path in folder.glob("*matrix.h5"):
        with h5py.File(path) as file:
            m = file["matrix"]
            parts = (m["data"][:], m["indices"][:].astype(int), m["indptr"][:].astype(int))
            counts = sparse.csc_matrix(parts, shape=m["shape"][:].astype(int))
            return pd.DataFrame(counts.T.toarray(), m["barcodes"][:].astype(str), m["features/name"][:].astype(str))
    folder = folder / "filtered_feature_bc_matrix"
    names = [pd.read_csv(folder / f"{kind}.tsv", sep="\t", header=None) for kind in ("barcodes", "features")]
    return pd.DataFrame(io.mmread(folder / "matrix.mtx").T.toarray(), names[0][0], names[1][1])


def test_her2st(real_data, tmp_path):
    folder = real_data / "as_published/her2st_H"
    adata = opened(folder, tmp_path)
    counts, xy = slice_of(adata, "H3")
    listed = pd.read_csv(folder / "H3.tsv.gz", sep="\t", index_col=0)
    np.testing.assert_array_equal(counts, listed.reindex(columns=counts.columns, fill_value=0))
    spots = pd.read_csv(folder / "H3_selection.tsv", sep="\t")
    spots.index = spots["x"].astype(str) + "x" + spots["y"].astype(str)
    np.testing.assert_allclose(xy, spots.loc[counts.index, ["new_x", "new_y"]])
    whole = ad.read_h5ad(real_data / "h5ad/her2st_H.h5ad")
    assert adata.shape == whole.shape
    whole = whole[adata.obs_names, adata.var_names]
    assert (whole.X != adata.X).nnz == 0
    np.testing.assert_allclose(adata.obsm["spatial"] * 200, whole.obsm["spatial"])
    first = (adata.obs["slice"] == "H1").to_numpy()
    assert adata.obs["label"][first].tolist() == whole.obs["annotation"][first].tolist()
    assert adata.obs["label"][~first].isna().all()


def test_stahl(real_data, tmp_path):
    folder = real_data / "as_published/stahl_breast"
    adata = opened(folder, tmp_path)
    tables = {name: pd.read_csv(folder / f"{name}.csv", index_col=0) for name in ("slice1", "slice2")}
    assert set(adata.var_names) == set(tables["slice1"]) & set(tables["slice2"])
    for name, listed in tables.items():
        counts, xy = slice_of(adata, name)
        np.testing.assert_array_equal(counts, listed[counts.columns])
        np.testing.assert_allclose(xy, np.loadtxt(folder / f"{name}_coor.csv", delimiter=","))


def test_hippocampus_tables(real_data, tmp_path, same):
    folder = real_data / "as_published/visium_hippocampus"
    counts = pd.read_csv(folder / "visium_DG_expr.txt.gz", sep=" ").T
    same(opened(folder, tmp_path), counts, np.loadtxt(folder / "visium_DG_locs.txt"))


@pytest.mark.parametrize(
    ("example", "slices"),
    [
        ("visium_v1_scanpy", {"visium_v1_scanpy": ""}),
        ("visium_v2_sfe", {"sample01": "sample01/outs", "sample02": "sample02/outs"}),
        ("visium_2sections_visiumio", {"section1": "section1/outs", "section2": "section2/outs"}),
        ("visium_hd_seurat", {"visium_hd_seurat": "binned_outputs/square_008um"}),
    ],
)
def test_space_ranger(real_data, tmp_path, example, slices):
    adata = opened(real_data / "vendor" / example, tmp_path)
    for name, inner in slices.items():
        folder = real_data / "vendor" / example / inner
        (path,) = folder.glob("spatial/tissue_positions*")
        if path.suffix == ".parquet":
            spots = pd.read_parquet(path).set_index("barcode")
        else:
            spots = pd.read_csv(path, index_col=0, header=None if "list" in path.name else 0)
        listed = tenx(folder)
        if "2sections" in example:
            listed = listed[listed.index.isin(spots.index[spots.iloc[:, 0] == 1])]
        counts, xy = slice_of(adata, name)
        np.testing.assert_array_equal(counts, listed)
        np.testing.assert_allclose(xy, spots.loc[listed.index].iloc[:, [4, 3]])


def test_spots_under_the_tissue_fall_on_the_stain(real_data):
    adata = mm.read(real_data / "vendor/visium_2sections_visiumio/section1", off_tissue="keep")
    image, scale = slice_images(adata)["section1"]
    x, y = (adata.obsm["spatial"] * scale).astype(int).T
    stain = np.ptp(image.astype(int), axis=2) > 20
    under = adata.obs["in_tissue"].to_numpy() == 1
    assert (stain[y, x] == under).mean() > 0.9 > (stain[x, y] == under).mean()


def test_imaging_and_beads(real_data, tmp_path, same):
    folder = real_data / "vendor/imaging_speio/Xenium_small"
    same(opened(folder, tmp_path), tenx(folder), pd.read_csv(folder / "cells.csv.gz")[["x_centroid", "y_centroid"]])
    for name, keys, counts, about, axes in [
        ("MERSCOPE", 0, "*by_gene.csv", "*metadata.csv", ["center_x", "center_y"]),
        ("CosMx", [0, 1], "*exprMat*", "*metadata*", ["CenterX_global_px", "CenterY_global_px"]),
    ]:
        folder = real_data / f"vendor/imaging_speio/{name}_small"
        counts, about = (pd.read_csv(next(folder.glob(pattern)), index_col=keys) for pattern in (counts, about))
        same(opened(folder, tmp_path), counts, about.loc[counts.index, axes])
    folder = real_data / "vendor/slideseq_spacexr"
    counts = pd.read_csv(folder / "MappedDGEForR.csv", index_col=0).T
    same(opened(folder, tmp_path), counts, pd.read_csv(folder / "BeadLocationsForR.csv", index_col=0).loc[counts.index])


def test_stereo_seq(real_data, tmp_path, same):
    (path,) = (real_data / "vendor/stereoseq_gem").iterdir()
    rows = pd.read_csv(path, sep="\t")
    rows[["x", "y"]] = rows[["x", "y"]] // 50 * 50 + 24.5
    counts = rows.pivot_table("MIDCounts", ["x", "y"], "geneID", "sum", fill_value=0)[rows["geneID"].unique()]
    same(opened(path, tmp_path), counts, counts.index.to_frame())


@pytest.mark.parametrize("name", ["blobs.zarr", "blobs_v3.zarr"])
def test_spatialdata(real_data, tmp_path, name):
    import zarr
    from scipy import ndimage

    path = real_data / "vendor/spatialdata_zarr" / name
    adata, table = opened(path, tmp_path), ad.read_zarr(path / "tables/table")
    mask = zarr.open_array(path / "labels/blobs_labels/0", mode="r")[:]
    centres = np.array(ndimage.center_of_mass(mask > 0, mask, table.obs["instance_id"].tolist()))
    np.testing.assert_allclose(adata.obsm["spatial"], centres[:, ::-1] + 0.5)
    np.testing.assert_array_equal(adata.X.toarray(), sparse.csr_matrix(table.X).toarray())


def test_anndata_files(real_data, tmp_path):
    path = real_data / "vendor/h5ad_squidpy/test_data.h5ad"
    adata, stored = opened(path, tmp_path), ad.read_h5ad(path)
    assert (adata.X != stored.X).nnz == 0 and not adata.uns["mm_read"]["is_counts"]
    np.testing.assert_array_equal(adata.obsm["spatial"], stored.obsm["spatial"])
    old = sorted((real_data / "vendor/h5ad_old").glob("*/*"))
    assert len(old) == 7
    for path in old:
        with pytest.raises(mm.InputError, match="no expression values" if "0.11" in str(path) else "no positions"):
            mm.read(path)


@pytest.mark.parametrize(
    ("case", "shape", "n_slices", "separate"),
    [
        ("animals_same_bregma", (800, 40), 4, True),
        ("xenium_two_tissues", (600, 40), 2, True),
        ("fov_local_only", (450, 40), 3, True),
        ("moffitt_table", (600, 40), 4, True),
        ("loupe_sample_labels", (600, 40), 2, False),
        ("openst_tiles", (600, 40), 1, False),
        ("starmap_voxel_z", (600, 40), 1, False),
        ("baysor", (300, 40), 1, False),
        ("baysor/segmentation_counts.tsv", (300, 40), 1, False),
        ("gem_blank_gene_names", (300, 40), 1, False),
        ("spatialdata_cosmx.zarr", (453, 20), 1, False),
        ("spatialdata_labels.zarr", (12, 20), 1, False),
        ("visium_hd_download", (400, 60), 1, False),
        ("stereoseq_saw8", (400, 60), 1, False),
    ],
)
def test_inputs_shaped_after_users_files(real_data, case, shape, n_slices, separate):
    assert can_open(real_data / "cases" / case)
    dataset = open_dataset(real_data / "cases" / case)
    assert (dataset.adata.shape, dataset.adata.obs["slice"].nunique()) == (shape, n_slices)
    assert bool(dataset.separate_samples) == separate


def test_spatialdata_stores_of_the_real_readers(real_data):
    cases = real_data / "cases"
    expected = pd.read_csv(cases / "spatialdata_aligned_centroids.csv")
    np.testing.assert_allclose(mm.read(cases / "spatialdata_aligned.zarr").obsm["spatial"], expected, atol=1e-3)
    cosmx = mm.read(cases / "spatialdata_cosmx.zarr")
    np.testing.assert_array_equal(cosmx.obsm["spatial"], cosmx.obsm["global"])
    ((image, scale),) = slice_images(mm.read(cases / "spatialdata_visium.zarr")).values()
    assert image.shape == (600, 576, 3) and scale == pytest.approx(0.051033426)

import json
import pickle
from dataclasses import asdict, replace

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from readings import notes
from scipy import sparse

import napari_mmtest as mm
from napari_mmtest._core.data.matrix import in_memory, row_blocks
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.io import ReadOptions, can_open, open_anndata, open_dataset, write_h5ad
from napari_mmtest.io.common import _disk
from napari_mmtest.io.formats import _anndata

pytestmark = pytest.mark.filterwarnings("ignore:.*names are not unique", "ignore:.*[Zz]arr")


def dense(matrix):
    return sparse.vstack([block for _, block in row_blocks(matrix, 40)]).toarray()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_every_storage_in_memory_and_on_disk(tmp_path, tissue, annotated, same, form, ending, monkeypatch):
    monkeypatch.setattr(_disk, "_BLOCK", 16)
    t = tissue()
    adata = annotated(X=form(t.counts.to_numpy()), var=pd.DataFrame(index=["Blank-1", *t.counts.columns[1:]]))
    adata.obsm["spatial"][3] = np.nan
    path = tmp_path / f"a.{ending}"
    getattr(adata, f"write_{ending}")(path)
    counts, xy = t.counts.drop(t.names[3]).iloc[:, 1:], t.xy.drop(t.names[3])
    assert can_open(path)
    same(open_dataset(path).adata, counts, xy)

    dataset = open_dataset(path, ReadOptions(on_disk=True))
    assert not in_memory(dataset.adata.X) and not in_memory(dataset.original.X)
    np.testing.assert_array_equal(dense(dataset.adata.X), counts)
    np.testing.assert_array_equal(dense(pickle.loads(pickle.dumps(dataset.adata.X))), counts)
    for saved, expected in ((dataset.adata, counts), (dataset.original, t.counts)):
        write_h5ad(saved, tmp_path / "copy.h5ad")
        np.testing.assert_array_equal(dense(ad.read_h5ad(tmp_path / "copy.h5ad").X), expected)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("controls", ["drop", "keep"])
def test_counts_on_disk_give_the_same_statistics(tmp_path, tissue, annotated, form, controls):
    counts = tissue().counts.rename(columns={"Hpca": "Blank-1"})
    counts[:12] *= [20, 1, 1, 5, 1, 1]
    write_h5ad(annotated(X=form(counts.to_numpy()), var=pd.DataFrame(index=counts.columns)), tmp_path / "a.h5ad")
    results = [mm.read(tmp_path / "a.h5ad", on_disk=on_disk, controls=controls) for on_disk in (False, True)]
    for adata in results:
        mm.mm_test(adata, min_spots=3, beta=0.6, family="poisson")
    assert results[0].var["mm_statistic"].gt(0).sum() >= 2
    np.testing.assert_allclose(*(adata.var["mm_statistic"] for adata in results), rtol=1e-5)


def test_size_decides_between_memory_disk_and_refusal(tmp_path, annotated, monkeypatch):
    def claim(shape):
        write_h5ad(annotated(), tmp_path / "a.h5ad")
        with h5py.File(tmp_path / "a.h5ad", "r+") as file:
            del file["X"]
            file.create_dataset("X", shape, "f4", chunks=True)

    claim((10**9, 30_000))
    with pytest.raises(mm.InputError, match="the limits are"):
        mm.read(tmp_path / "a.h5ad")
    claim((40_000_000, 1_000_000))
    with pytest.raises(mm.InputError, match=r"needs about 160,000\.0 GB"):
        mm.read(tmp_path / "a.h5ad", on_disk=False)
    write_h5ad(annotated(), tmp_path / "a.h5ad")
    monkeypatch.setattr(_anndata, "_SMALL_BYTES", 0)
    monkeypatch.setattr(_anndata, "free_memory", lambda: 1000)
    assert open_dataset(tmp_path / "a.h5ad").options.on_disk is True


def test_counts_are_found_in_a_layer_or_in_raw(tissue, annotated, same):
    t = tissue()
    logged = np.log1p(t.counts.to_numpy())
    dataset = open_anndata(annotated(X=logged, layers={"spliced": np.ones_like(logged), "umi": t.counts.to_numpy()}))
    same(dataset.adata, t.counts, t.xy)
    assert dataset.options.matrix == "layers/umi" and "from the layer “umi”, because X is normalised" in notes(dataset)
    assert not dataset.with_options(replace(dataset.options, matrix="X")).is_counts

    adata = annotated()
    adata.raw = adata
    adata = adata[:, ["Mbp", "Prox1"]].copy()
    adata.X, adata.var["chosen"] = logged[:, [4, 0]] - 1, [True, False]
    dataset = open_anndata(adata)
    same(dataset.adata, t.counts, t.xy)
    assert dataset.columns.tolist() == [1, -1, -1, -1, 0, -1] and dataset.adata.var["chosen"]["Mbp"]


def test_values_that_are_not_counts_are_never_taken_silently(tmp_path, tissue, annotated):
    values = tissue().counts.to_numpy(float).copy()
    values[-1, -1] = 0.5
    write_h5ad(annotated(X=values), tmp_path / "a.h5ad")
    with pytest.warns(UserWarning, match="not counts.*Gaussian"):
        assert not mm.read(tmp_path / "a.h5ad").uns["mm_read"]["is_counts"]


@pytest.mark.parametrize("scaled", [False, True])
def test_seurat_conversion_opens_and_saves_again(tmp_path, tissue, annotated, same, scaled):
    t = tissue()
    adata = annotated(var=pd.DataFrame({"names": t.counts.columns}, index=list("012345")))
    adata.raw = adata
    del adata.var["names"]
    if scaled:
        adata = adata[:, [4, 1]].copy()
        adata.X, adata.var_names = adata.X.toarray() - 0.5, ["Mbp", "Neurod6"]
    write_h5ad(adata, tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad", "r+") as file:
        var = file["raw/var"]
        del var["_index"], file.attrs["encoding-type"], file.attrs["encoding-version"]
        var.move("names", "_index")
        var.attrs.clear()
    dataset = open_dataset(tmp_path / "a.h5ad")
    assert "_index" in dataset.original.raw.var
    same(dataset.adata, t.counts, t.xy)
    dataset.adata.write_h5ad(tmp_path / "by_anndata.h5ad")
    write_h5ad(dataset.original, tmp_path / "b.h5ad")
    again = open_anndata(ad.read_h5ad(tmp_path / "b.h5ad"), dataset.options)
    same(again.adata, t.counts, t.xy)
    assert again.columns.tolist() == dataset.columns.tolist() == ([-1, 1, -1, -1, 0, -1] if scaled else [*range(6)])


def test_genes_without_names_are_reported(annotated):
    assert "The genes have no names" in notes(open_anndata(annotated(var=pd.DataFrame(index=list("012345")))))


def test_symbols_replace_ensembl_ids_and_repeats_stay_apart(annotated):
    ids = [f"ENSG{i:011d}" for i in range(6)]
    dataset = open_anndata(annotated(var=pd.DataFrame({"feature_name": ["A", "A", "A-1", None, "B", "C"]}, index=ids)))
    assert list(dataset.adata.var_names) == ["A", "A-2", "A-1", ids[3], "B", "C"]
    assert list(dataset.adata.var["gene_ids"]) == ids
    assert list(dataset.with_options(ReadOptions(gene_names="index")).adata.var_names) == ids


@pytest.mark.parametrize("place", ["X_spatial", "spatial_3d", "text", "frame", "columns", "text columns", "Seurat"])
def test_positions_wherever_they_are(tissue, annotated, same, place):
    t = tissue()
    fields = {
        "X_spatial": {"obsm": {"X_spatial": t.xy.to_numpy(), "X_umap": np.zeros((24, 2))}},
        "spatial_3d": {"obsm": {"spatial_3d": t.xy.assign(z=5).to_numpy()}},
        "text": {"obsm": {"spatial": t.xy.to_numpy().astype(str)}},
        "frame": {"obsm": {"spatial": t.xy[["y", "x"]]}},
        "columns": {"obs": t.xy.add_prefix("Centroid_")},
        "text columns": {"obs": t.xy.map(lambda v: str(v).replace(".", ",")).astype("category")},
        "Seurat": {"obs": t.xy.set_axis(["imagecol", "imagerow"], axis=1).assign(row=1, col=2)},
    }[place]
    same(open_anndata(annotated(**({"obsm": {}} | fields))).adata, t.counts, t.xy)


def test_odd_spots_are_counted_and_the_original_is_untouched(annotated):
    adata = annotated(obs=pd.DataFrame({"sample": ["s10", "s2"] * 12}, index=np.repeat(list("abcdefghijkl"), 2)))
    adata.obsm["spatial"][[0, 1]] = np.nan
    adata.obsm["spatial"][4] = adata.obsm["spatial"][2]
    adata.X = sparse.csr_matrix(adata.X.toarray() * np.outer(np.arange(24) != 9, np.arange(6) != 2))
    before = pickle.dumps(adata)
    dataset = open_anndata(adata)
    assert dataset.rows.tolist() == list(range(2, 24))
    for said in ("2 spots without a position", "1 spot at the same position", "1 spot and 1 gene without any counts"):
        assert said in notes(dataset)
    assert list(dataset.adata.obs["slice"].cat.categories) == ["s2", "s10"] and dataset.adata.obs_names[0] == "s10_b"
    after = pickle.loads(before)
    assert adata.obs.equals(after.obs) and not adata.uns and (adata.X != after.X).nnz == 0
    np.testing.assert_array_equal(adata.obsm["spatial"], after.obsm["spatial"])


def test_a_slice_number_is_not_a_depth(tissue, annotated):
    xy = tissue().xy
    numbered = open_anndata(annotated(obsm={"spatial": xy.assign(z=np.repeat([3, 1, 2], 8)).to_numpy()}))
    assert numbered.options.z == "slice" and numbered.adata.obsm["spatial"].shape[1] == 2
    assert numbered.adata.obs["slice"].cat.codes.tolist() == np.repeat([2, 0, 1], 8).tolist()
    assert numbered.with_options(replace(numbered.options, z="depth")).adata.obsm["spatial"][0, 2] == 3

    obs = pd.DataFrame({"section": np.repeat(["s2", "s10", "s1"], 8)}, index=xy.index)
    deep = open_anndata(annotated(obs=obs, obsm={"spatial": xy.assign(z=np.repeat([40, 20, 0], 8)).to_numpy()}))
    assert deep.options.z == "depth" and Tissue.from_adata(deep.adata).slice_names == ("s1", "s10", "s2")


def test_the_matrix_is_shared_and_the_unit_is_never_invented(annotated):
    adata = annotated()
    dataset = open_anndata(adata)
    assert np.shares_memory(dataset.adata.X.data, adata.X.data)
    assert dataset.unit is None and "spatial_unit" not in dataset.adata.uns
    assert open_anndata(annotated(uns={"spatial_unit": "um"})).unit == "µm"


def test_a_saved_study_is_read_as_it_was(tmp_path, tissue, annotated):
    obs = tissue().xy.assign(**{"part/side": ["a/b", "海马"] * 12})
    dataset = open_anndata(annotated(obs=obs), ReadOptions(positions="y,x", slice_column="part/side", unit="mm"))
    saved = dataset.original.copy()
    saved.uns["mm_study"] = {"read_options": json.dumps(asdict(dataset.options) | {"from_the_future": 1})}
    write_h5ad(saved, tmp_path / "study.h5ad")
    again = open_dataset(tmp_path / "study.h5ad")
    assert again.unit == "mm" and again.adata.obs["slice"].tolist() == ["a/b", "海马"] * 12
    np.testing.assert_array_equal(again.adata.obsm["spatial"], obs[["y", "x"]])
    assert open_dataset(tmp_path / "study.h5ad", ReadOptions(unit="px")).unit == "px"

    write_h5ad(annotated(), tmp_path / "data.h5ad")
    assert open_dataset(tmp_path).adata.n_obs == 24


def test_a_folder_of_files_that_differ(tmp_path, tissue, annotated, same):
    first, second = tissue(1), tissue(2)
    write_h5ad(annotated(1)[:, ::-1].copy(), tmp_path / "b10.h5ad")
    other = annotated(X=np.log1p(second.counts.to_numpy()), layers={"counts": second.counts}, obs=second.xy, obsm={})
    write_h5ad(other, tmp_path / "b9.h5ad")
    same(mm.read(tmp_path), pd.concat([second.counts, first.counts]), pd.concat([second.xy, first.xy]))


def test_wrong_files_and_options(tmp_path, annotated):
    path = tmp_path / "a.h5ad"
    write_h5ad(annotated(), path)
    for option in ({"matrix": "raw"}, {"positions": "no"}, {"slice_column": "no"}, {"unit": "ft"}, {"bin_size": -1}):
        with pytest.raises(mm.InputError, match=repr(*option.values())):
            mm.read(path, **option)
    for content, message in ((path.read_bytes()[:2000], "cut short"), (b"hello", "not the kind of file")):
        path.write_bytes(content)
        assert can_open(path)
        with pytest.raises(mm.InputError, match=message):
            mm.read(path)


def test_a_store_with_pickles_is_refused(tmp_path, annotated):
    annotated().write_zarr(tmp_path / "a.zarr")
    (tmp_path / "a.zarr/uns/thing").mkdir()
    (tmp_path / "a.zarr/uns/thing/.zarray").write_text('{"shape": [1], "filters": [{"id": "pickle"}]}')
    with pytest.raises(mm.InputError, match="could run code"):
        mm.read(tmp_path / "a.zarr")


def test_spatialdata_shapes_are_placed_by_their_transformation(tmp_path, tissue, annotated, same):
    shapely = pytest.importorskip("shapely")
    t = tissue()
    obs = pd.DataFrame({"region": pd.Categorical(["cells"] * 24), "n": range(100, 124)}, index=t.names)
    link = {"region": "cells", "region_key": "region", "instance_key": "n"}
    root = zarr.open_group(tmp_path / "s.zarr", mode="w")
    table = annotated(obs=obs, obsm={}, uns={"spatialdata_attrs": link})
    ad.io.write_elem(root.create_group("tables"), "table", table)
    axes = {"axes": [{"name": "x"}, {"name": "y"}], "name": "global"}
    move = {"type": "affine", "affine": [[0, 2, 5], [1, 0, 0]], "input": axes, "output": axes}
    root.create_group("shapes/cells").attrs["coordinateTransformations"] = [move]
    shapes = [shapely.Point(x, y) if x < 900 else shapely.box(x - 3, y - 1, x + 3, y + 1) for x, y in t.xy.to_numpy()]
    outlines = pd.DataFrame({"geometry": shapely.to_wkb(shapes)}, index=obs["n"])[::-1]
    outlines.to_parquet(tmp_path / "s.zarr/shapes/cells/shapes.parquet")
    same(mm.read(tmp_path / "s.zarr"), t.counts, np.column_stack([2 * t.xy["y"] + 5, t.xy["x"]]))


@pytest.mark.parametrize("shift", [0, 40])
def test_a_spatialdata_image_lies_where_its_transformation_puts_it(tmp_path, tissue, annotated, shift):
    shapely = pytest.importorskip("shapely")
    t, root = tissue(), zarr.open_group(tmp_path / "s.zarr", mode="w")
    obs = pd.DataFrame({"region": pd.Categorical(["spots"] * 24), "n": range(24)}, index=t.names)
    link = {"region": "spots", "region_key": "region", "instance_key": "n"}
    ad.io.write_elem(root.create_group("tables"), "table", annotated(obs=obs, uns={"spatialdata_attrs": link}))
    xy, cyx = ({"axes": [{"name": axis} for axis in axes], "name": "global"} for axes in ("xy", "cyx"))
    root.create_group("shapes/spots").attrs["coordinateTransformations"] = [{"type": "identity", "output": xy}]
    outlines = pd.DataFrame({"geometry": shapely.to_wkb(shapely.points(t.xy.to_numpy()))})
    outlines.to_parquet(tmp_path / "s.zarr/shapes/spots/shapes.parquet")
    picture = np.full((3, 100, 200), 240, np.uint8)
    picture[:, (t.xy["y"] / 10).astype(int), (t.xy["x"] / 10).astype(int)] = 20
    steps = [{"type": "scale", "scale": [1, 10, 10]}, {"type": "translation", "translation": [0, 0, shift]}]
    move = {"type": "sequence", "transformations": steps, "input": cyx, "output": cyx}
    image = root.create_group("images/he")
    image["0"] = picture
    pyramid = {"datasets": [{"path": "0"}], "axes": cyx["axes"], "coordinateTransformations": [move]}
    image.attrs["ome"] = {"multiscales": [pyramid]}
    dataset = open_dataset(tmp_path / "s.zarr")
    (entry,) = dataset.adata.uns["spatial"].values()
    under = (dataset.adata.obsm["spatial"] // 10 * 10 + [5 + shift, 5]) * entry["scalefactors"]["tissue_hires_scalef"]
    x, y = under.astype(int).T
    assert entry["images"]["hires"][y, x].max() < entry["images"]["hires"].mean() / 2


@pytest.mark.parametrize(
    ("other", "true"), [("spatial", "spatial_3D_aligned"), ("X_umap_coords", "loc"), ("spatial", "spatial_fov")]
)
def test_the_array_that_places_the_whole_tissue_is_preferred(tmp_path, tissue, annotated, other, true):
    xy = tissue().xy.to_numpy()
    positions = np.column_stack([xy, np.arange(24) * 7.5]) if "3D" in true else xy
    annotated(obsm={other: xy % 300, true: positions}).write_h5ad(tmp_path / "a.h5ad")
    np.testing.assert_allclose(open_dataset(tmp_path / "a.h5ad").adata.obsm["spatial"], positions)


def test_a_z_in_microns_is_converted_to_the_millimetres_of_x_and_y(tmp_path, tissue, annotated):
    t = tissue()
    obs = (t.xy / 1000).add_suffix("_mm").assign(z_um=np.repeat([0.0, 50.5], 12))
    annotated(obs=obs, obsm={}).write_h5ad(tmp_path / "a.h5ad")
    adata = mm.read(tmp_path / "a.h5ad", positions="obs/x_mm,y_mm,z_um")
    np.testing.assert_allclose(adata.obsm["spatial"], obs / [1, 1, 1000])


def test_the_layer_of_counts_is_preferred_to_other_whole_numbers(tmp_path, tissue, annotated, same):
    t = tissue()
    counts = t.counts.to_numpy()
    annotated(X=np.minimum(counts, 1), layers={"SCT": counts // 2, "counts": counts}).write_h5ad(tmp_path / "a.h5ad")
    dataset = open_dataset(tmp_path / "a.h5ad")
    same(dataset.adata, t.counts, t.xy)
    assert "the layer “counts”" in notes(dataset)

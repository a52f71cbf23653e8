import gzip
import json
import shutil
import subprocess
import sys
import tarfile

import h5py
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import napari_mmtest as mm
from napari_mmtest._core.data.images import slice_images
from napari_mmtest.io import ReadOptions, can_open, open_dataset

MATRIX = "filtered_feature_bc_matrix.h5"


@pytest.fixture
def visium(tmp_path, tissue, write_matrix, write_spatial):
    def write(folder=tmp_path / "S1", seed=0, matrix=MATRIX, **options):
        t = tissue(seed)
        write_spatial(folder / "spatial", t, **options)
        write_matrix(folder / matrix, t.counts)
        return t

    return write


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("name", ["tissue_positions.csv", "tissue_positions_list.csv"])
def test_visium_spots_lie_on_their_image(tmp_path, visium, same, name, header):
    t = visium(name=name, header=header)
    dataset = open_dataset(tmp_path / "S1")
    same(dataset.adata, t.counts, t.xy)
    image, scale = slice_images(dataset.adata)["S1"]
    x, y = (dataset.adata.obsm["spatial"] * scale + 1e-6).astype(int).T
    assert (image[y, x] == 20).all()
    assert (
        dataset.format,
        dataset.unit,
        dataset.adata.uns["spatial"]["S1"]["scalefactors"]["spot_diameter_fullres"],
    ) == ("Space Ranger", "px", 130)
    assert dataset.microns_per_unit == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("dropped", ["", "outs", f"outs/S1_{MATRIX}"])
def test_visium_with_outs_and_a_prefix(tmp_path, visium, same, dropped):
    t = visium(tmp_path / "S1" / "outs", matrix=f"S1_{MATRIX}")
    (tmp_path / "S1" / "outs" / "metrics_summary.csv").write_text("Spots,Reads,Genes\n1,2,3\n")
    adata = mm.read(tmp_path / "S1" / dropped)
    same(adata, t.counts, t.xy)
    assert list(slice_images(adata)) == ["S1"]


@pytest.mark.parametrize("packed", [False, True])
def test_geo_flat_names(tmp_path, tissue, write_matrix, write_spatial, same, packed):
    slices = {"GSM9_s2": tissue(1), "GSM10_s10": tissue(2)}
    folder = tmp_path / "GSE1_RAW"
    for name, t in slices.items():
        write_spatial(folder, t, "tissue_positions_list.csv", header=False, prefix=f"{name}_", suffix=".gz")
        write_matrix(f"{folder}/{name}_", t.counts)
    adata = mm.read(shutil.make_archive(folder, "tar", folder) if packed else folder)
    same(adata, pd.concat(t.counts for t in slices.values()), pd.concat(t.xy for t in slices.values()))
    assert list(slice_images(adata)) == list(adata.obs["slice"].cat.categories) == list(slices)


def test_an_archive_cannot_write_outside_its_scratch_folder(tmp_path, visium, same):
    t = visium()
    with tarfile.open(tmp_path / "S1_outs.tar.gz", "w:gz") as tar:
        tar.add(tmp_path / "S1", "S1")
        member = tar.gettarinfo(tmp_path / "S1/spatial/scalefactors_json.json")
        member.name = str(tmp_path / "escaped.csv")
        with (tmp_path / "S1/spatial/scalefactors_json.json").open("rb") as file:
            tar.addfile(member, file)
    same(open_dataset(tmp_path / "S1_outs.tar.gz").adata, t.counts, t.xy)
    assert not (tmp_path / "escaped.csv").exists()


def test_missing_positions_are_not_borrowed_from_another_slice(tmp_path, visium):
    visium(tmp_path / "S1"), visium(tmp_path / "S2", 1)
    (tmp_path / "S2/spatial/tissue_positions.csv").unlink()
    for path in (tmp_path, tmp_path / "S2"):
        assert can_open(path)
        with pytest.raises(mm.InputError, match=r"S2 has counts but no positions: spatial/tissue_positions\.csv"):
            mm.read(path)


def test_a_raw_matrix_is_cut_to_the_tissue_and_yields_to_the_filtered_one(tmp_path, visium, write_matrix):
    t = visium(matrix="raw_feature_bc_matrix.h5", in_tissue=np.arange(24) < 20)
    assert mm.read(tmp_path).n_obs == 20
    assert mm.read(tmp_path, off_tissue="keep").n_obs == 24
    write_matrix(tmp_path / "S1" / MATRIX, t.counts[:7])
    assert mm.read(tmp_path).n_obs == 7


def test_a_damaged_image_does_not_cost_the_counts(tmp_path, visium):
    visium()
    (tmp_path / "S1/spatial/tissue_lowres_image.png").write_bytes(b"\x89PNG")
    with pytest.warns(UserWarning, match="tissue_lowres_image.png is damaged"):
        assert mm.read(tmp_path).n_obs == 24


def test_visium_hd_bins_and_cells(tmp_path, visium, write_matrix, same):
    outs = tmp_path / "HD" / "outs"
    bins = {
        size: visium(outs / f"binned_outputs/square_{size:03d}um", size, name="tissue_positions.parquet")
        for size in (2, 8, 16)
    }
    (outs / "segmented_outputs").mkdir()
    cells = bins[2].counts[:2].set_axis(["cellid_000000001-1", "cellid_000000012-1"])
    write_matrix(outs / "segmented_outputs/filtered_feature_cell_matrix.h5", cells)
    square = np.array([[0, 0], [4, 0], [4, 2], [0, 2], [0, 0]])
    features = [
        {"geometry": {"type": "Polygon", "coordinates": [(square + i).tolist()]}, "properties": {"cell_id": i}}
        for i in (12, 1)
    ]
    (outs / "segmented_outputs/cell_segmentations.geojson").write_text(json.dumps({"features": features}))
    dataset = open_dataset(tmp_path / "HD")
    same(dataset.adata, bins[8].counts, bins[8].xy)
    (choice,) = (choice for choice in dataset.choices if choice.field == "bin_size")
    assert [value for value, _ in choice.alternatives] == [0, 2, 8, 16]
    same(dataset.with_options(ReadOptions(bin_size=16)).adata, bins[16].counts, bins[16].xy)
    same(mm.read(tmp_path / "HD", bin_size=0), cells, [[3, 2], [14, 13]])
    with pytest.raises(mm.InputError, match="no bins of 5 µm"):
        mm.read(tmp_path / "HD", bin_size=5)


@pytest.mark.parametrize("protein", ["Antibody Capture", "Protein Expression"])
def test_xenium(tmp_path, tissue, write_matrix, same, protein):
    t = tissue()
    counts = t.counts.set_axis([f"aaaaaaa{letter}-{i}" for i in (1, 2) for letter in "abcdefghijkl"])
    kinds = ["Gene Expression"] * 6 + ["Negative Control Probe", protein]
    write_matrix(tmp_path / "cell_feature_matrix.h5", counts.assign(Probe9=1, CD3=4), kinds)
    cells = pd.DataFrame({"cell_id": counts.index, "x_centroid": t.xy["x"], "y_centroid": t.xy["y"]})[::-1]
    cells.to_parquet(tmp_path / "cells.parquet", index=False)
    cells.to_csv(tmp_path / "cells.csv.gz", index=False)
    (tmp_path / "transcripts.csv").write_text("cell_id,feature_name,x_location,y_location\n")
    clusters = tmp_path / "analysis/clustering/gene_expression_graphclust"
    clusters.mkdir(parents=True)
    pd.DataFrame({"Barcode": counts.index, "Cluster": [1, 2] * 12}).to_csv(clusters / "clusters.csv", index=False)
    dataset = open_dataset(tmp_path)
    same(dataset.adata, counts, t.xy)
    assert (dataset.format, dataset.unit, dataset.original.n_vars) == ("Xenium", "µm", 8)
    assert dataset.adata.obs["Cluster"].tolist() == ["1", "2"] * 12
    np.testing.assert_allclose(dataset.adata.obsm["log_protein"], np.log(5), rtol=1e-6)


def test_merscope_ids_too_long_for_a_float(tmp_path, tissue, same):
    t = tissue()
    ids = [str(10**38 + i) for i in range(24)]
    t.counts.assign(**{"Blank-1": 1}).set_axis(ids).to_csv(tmp_path / "cell_by_gene.csv")
    about = t.xy.add_prefix("center_").assign(fov=1, volume=2.5, min_x=0, min_y=0, DAPI_raw=7, PolyT_raw=8)
    about.set_axis(ids)[::-1].to_csv(tmp_path / "cell_metadata.csv")
    dataset = open_dataset(tmp_path)
    same(dataset.adata, t.counts, t.xy)
    assert (dataset.format, dataset.unit) == ("MERSCOPE", "µm")
    assert dataset.with_options(ReadOptions(controls="keep")).adata.n_vars == 7


def test_cosmx_cells_are_numbered_within_each_field(tmp_path, tissue, same):
    t = tissue()
    keys = pd.DataFrame({"fov": np.repeat([1, 2], 12), "cell_ID": np.tile(np.arange(12), 2)}, index=t.names)
    pd.concat([keys, t.counts.assign(NegPrb3=1)], axis=1).to_csv(tmp_path / "L_exprMat_file.csv", index=False)
    about = keys.assign(CenterX_local_px=1, CenterY_local_px=2, CenterX_global_px=t.xy.x, CenterY_global_px=t.xy.y)
    cells = keys["cell_ID"] > 0
    about[cells][::-1].assign(x_slide_mm=0.1, y_slide_mm=0.2).to_csv(tmp_path / "L_metadata_file.csv", index=False)
    dataset = open_dataset(tmp_path)
    same(dataset.adata, t.counts[cells], t.xy[cells])
    assert (dataset.format, dataset.unit) == ("CosMx", "px")
    assert dataset.with_options(ReadOptions(positions="obs/x_slide_mm,y_slide_mm")).unit == "mm"


def test_slide_seq_with_a_sparse_matrix(tmp_path, tissue, write_matrix, same):
    t = tissue()
    write_matrix(f"{tmp_path}/Puck_1_", t.counts)
    t.xy.set_axis(["xcoord", "ycoord"], axis=1)[::-1].to_csv(tmp_path / "Puck_1_bead_locations.csv")
    same(mm.read(tmp_path), t.counts, t.xy)


def test_gem_bins_and_cells(tmp_path, same):
    rows = ["E1\tProx1\t0\t0\t1\t7", "E1\tProx1\t9\t3\t2\t7", "E2\tMbp\t9\t3\t4\t0", "E2\tMbp\t10\t25\t8\t9"]
    text = "#FileFormat=GEMv0.2\n#BinSize=1\ngeneID\tgeneName\tx\ty\tMIDCount\tCellID\n" + "\n".join(rows)
    path = tmp_path / "chip.gem.gz"
    path.write_bytes(gzip.compress(text.encode()))
    same(mm.read(path, bin_size=10), pd.DataFrame({"Prox1": [3, 0], "Mbp": [4, 8]}), [[4.5, 4.5], [14.5, 24.5]])
    same(mm.read(path), pd.DataFrame({"Prox1": [3, 0], "Mbp": [0, 8]}), [[4.5, 1.5], [10, 25]])
    assert list(mm.read(path).var["gene_ids"]) == ["E1", "E2"]


def test_damaged_matrices(tmp_path, visium, write_matrix):
    t = visium()
    path = tmp_path / "S1" / MATRIX
    with h5py.File(path, "r+") as file:
        file["matrix/indices"][3] = 99
    with pytest.raises(mm.InputError, match="damaged"):
        mm.read(tmp_path)
    path.write_bytes(path.read_bytes()[:3000])
    assert can_open(path)
    with pytest.raises(mm.InputError, match="cut short"):
        mm.read(tmp_path)
    path.unlink()
    write_matrix(f"{tmp_path}/S1/", t.counts)
    path = tmp_path / "S1/matrix.mtx.gz"
    text = gzip.decompress(path.read_bytes())
    path.write_bytes(text[:-40])
    with pytest.raises(mm.InputError, match="cut short"):
        mm.read(tmp_path)
    path.write_bytes(b"%%MatrixMarket matrix coordinate integer general\n6 24 900000000000\n1 1 1\n")
    with pytest.raises(mm.InputError, match=r"needs about .* GB"):
        mm.read(tmp_path)


def test_files_of_other_readers_are_not_claimed(tmp_path):
    Image.new("RGB", (4, 4)).save(tmp_path / "photo.png")
    (tmp_path / "points.csv").write_text("index,axis-0,axis-1,label\n0,1.5,2.5,a\n1,3.0,4.0,b\n")
    (tmp_path / "shapes.csv").write_text("index,shape-type,vertex-index,axis-0,axis-1\n0,line,0,1,2\n")
    (tmp_path / "budget.csv").write_text("item,price,tax\nchair,10.5,2\ndesk,99.0,20\n")
    (tmp_path / "notes.txt").write_text("Stained on Monday.\nImaged on the day after.\n")
    (tmp_path / "brain.nii.gz").write_bytes(gzip.compress(bytes(400)))
    (tmp_path / "image.zarr/0").mkdir(parents=True)
    (tmp_path / "image.zarr/.zattrs").write_text('{"multiscales": []}')
    with h5py.File(tmp_path / "volume.h5", "w") as file:
        file["data"] = np.zeros((3, 3))
    assert [path.name for path in (tmp_path, tmp_path / "absent.csv", *tmp_path.iterdir()) if can_open(path)] == []
    assert not can_open(None)
    with pytest.raises(mm.InputError, match="No counts were found in photo"):
        mm.read(tmp_path / "photo.png")


def test_asking_whether_a_file_is_ours_imports_nothing_heavy(tmp_path, tissue):
    tissue().counts.to_csv(tmp_path / "a.csv")
    code = (
        "import sys; from napari_mmtest.io import can_open; assert can_open(sys.argv[1]);"
        "print({'pandas', 'anndata', 'h5py', 'pyarrow', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True).strip() == "set()"


@pytest.mark.parametrize("start", ["", "Libraries of run 7\n\n"])
def test_aggr_keeps_its_libraries_names_and_images(tmp_path, tissue, write_matrix, write_spatial, start):
    each = {"LV123": tissue(0), "LB456": tissue(1)}
    tables = []
    for k, (name, t) in enumerate(each.items(), 1):
        t.names = [f"{barcode[:-2]}-{k}" for barcode in t.names]
        write_spatial(tmp_path / "outs/spatial" / name, t)
        tables.append(pd.read_csv(tmp_path / "outs/spatial" / name / "tissue_positions.csv"))
        (tmp_path / "outs/spatial" / name / "tissue_positions.csv").unlink()
    pd.concat(tables).to_csv(tmp_path / "outs/aggr_tissue_positions.csv", index=False)
    write_matrix(tmp_path / "outs" / MATRIX, pd.concat([t.counts.set_axis(t.names) for t in each.values()]))
    (tmp_path / "outs/aggregation.csv").write_text(start + "library_id,molecule_h5\nLV123,/a/b.h5\nLB456,/a/c.h5\n")
    for dropped in (tmp_path, tmp_path / "outs" / MATRIX):
        dataset = open_dataset(dropped)
        assert list(dataset.adata.obs["slice"]) == ["LV123"] * 24 + ["LB456"] * 24
        assert dataset.microns_per_unit == pytest.approx(0.5, rel=0.01)
        for name, (image, scale) in ((name, slice_images(dataset.adata)[name]) for name in each):
            x, y = (each[name].xy.to_numpy() * scale).astype(int).T
            assert image[y, x].max() == 20


def test_visium_hd_takes_the_clusters_of_the_chosen_bin(tmp_path, visium):
    for size in (8, 16):
        folder = tmp_path / f"binned_outputs/square_{size:03d}um"
        t = visium(folder, size, name="tissue_positions.parquet")
        (clusters := folder / "analysis/clustering/gene_expression_graphclust").mkdir(parents=True)
        pd.DataFrame({"Barcode": t.names, "Cluster": size}).to_csv(clusters / "clusters.csv", index=False)
    for size in (8, 16):
        assert mm.read(tmp_path, bin_size=size).obs.filter(like="Cluster").to_numpy().tolist() == [[str(size)]] * 24


def test_a_gem_has_its_offsets_its_pitch_and_ids_for_blank_names(tmp_path):
    header = "#OffsetX=1000\n#OffsetY=200\ngeneID\tgeneName\tx\ty\tMIDCount\n"
    (tmp_path / "a.gem").write_text(header + "E1\t\t0\t0\t1\nE2\tMbp\t13\t27\t2\n")
    dataset = open_dataset(tmp_path / "a.gem", ReadOptions(bin_size=10))
    assert dataset.adata.obsm["spatial"].tolist() == [[1004.5, 204.5], [1014.5, 224.5]]
    assert (list(dataset.adata.var_names), dataset.microns_per_unit) == (["E1", "Mbp"], 0.5)


@pytest.mark.parametrize(("reach", "n_cells"), [(3, 8), (300, 7)])
def test_a_gems_cell_0_is_kept_unless_it_is_the_background(tmp_path, reach, n_cells):
    rows = [f"Mbp\t{40 * k + d * (3 if k else reach)}\t5\t1\t{k}\n" for k in range(8) for d in (0, 1)]
    (tmp_path / "a.gem").write_text("geneID\tx\ty\tMIDCount\tCellID\n" + "".join(rows))
    assert mm.read(tmp_path / "a.gem").n_obs == n_cells

"""Folders as they are after months of work: with copies, conversions, archives and slices from different sources."""

import gzip
import shutil

import numpy as np
import pandas as pd
import pytest
from readings import notes

import napari_mmtest as mm
from napari_mmtest.io import open_dataset


def write_table(path, t, scale=1.0):
    (t.xy * scale).join(t.counts).to_csv(path, index_label="spot")


def test_an_anndata_made_from_the_files_beside_it_is_no_second_slice(tmp_path, tissue, annotated, same):
    t = tissue()
    t.counts.T.to_csv(tmp_path / "brain.csv")
    t.xy.to_csv(tmp_path / "brain_positions.csv")
    annotated()[:20].copy().write_h5ad(tmp_path / "filtered.h5ad")
    dataset = open_dataset(tmp_path)
    same(dataset.adata, t.counts, t.xy)
    assert "Passed over filtered" in notes(dataset)


def test_a_few_genes_beside_an_anndata_are_not_passed_over_unsaid(tmp_path, tissue, annotated):
    write_table(tmp_path / "panel.csv", tissue(1))
    annotated().write_h5ad(tmp_path / "brain.h5ad")
    assert "panel.csv is passed over. If it holds a slice's counts" in notes(open_dataset(tmp_path))


@pytest.mark.parametrize("seed", [0, 1])
def test_one_tissue_given_twice_is_pointed_out(tmp_path, annotated, seed):
    annotated().write_h5ad(tmp_path / "a.h5ad")
    annotated(seed).write_h5ad(tmp_path / "b.h5ad")
    assert ("they count twice" in notes(open_dataset(tmp_path))) == (seed == 0)


def test_one_form_of_a_stereo_seq_chip_is_read(tmp_path):
    head = "geneID\tx\ty\tMIDCount\n"
    (tmp_path / "A02.tissue.gem").write_text(head + "Prox1\t0\t0\t1\nMbp\t60\t60\t2\n")
    (tmp_path / "A02.raw.gem").write_text(head + "Prox1\t0\t0\t1\nMbp\t60\t60\t2\nMbp\t900\t900\t7\n")
    dataset = open_dataset(tmp_path)
    assert dataset.adata.X.sum() == 3
    assert "A02.raw.gem" in notes(dataset)
    assert mm.read(tmp_path / "A02.raw.gem").X.sum() == 10


def test_hdf5_that_geo_has_gzipped(tmp_path, tissue, annotated, same):
    annotated().write_h5ad(tmp_path / "a.h5ad")
    (tmp_path / "a.h5ad.gz").write_bytes(gzip.compress((tmp_path / "a.h5ad").read_bytes()))
    for path in tmp_path / "a.h5ad.gz", tmp_path:
        same(mm.read(path), tissue().counts, tissue().xy)


def test_an_archive_among_the_slices_is_pointed_out_and_a_folder_of_them_is_unpacked(tmp_path, tissue):
    for seed, name in enumerate(["s1", "s2"]):
        (tmp_path / name).mkdir()
        write_table(tmp_path / name / f"{name}.csv", tissue(seed))
        shutil.make_archive(tmp_path / "packed" / name, "zip", tmp_path / name)
    assert list(mm.read(tmp_path / "packed").obs["slice"].cat.categories) == ["s1", "s2"]
    shutil.copy(tmp_path / "packed/s2.zip", tmp_path / "s1")
    assert "s2.zip is not unpacked" in notes(open_dataset(tmp_path / "s1"))


def test_a_samples_name_may_contain_the_name_of_a_vendors_report(tmp_path, tissue, write_matrix, write_spatial, same):
    t = tissue()
    write_matrix(tmp_path / "summary_filtered_feature_bc_matrix.h5", t.counts)
    write_spatial(tmp_path, t, prefix="summary_")
    same(mm.read(tmp_path), t.counts, t.xy)


def test_counts_in_a_table_get_the_image_that_lies_with_their_positions(tmp_path, tissue, write_spatial, same):
    t = tissue()
    t.counts.T.to_csv(tmp_path / "counts.csv")
    write_spatial(tmp_path / "spatial", t)
    adata = mm.read(tmp_path)
    same(adata, t.counts, t.xy)
    (entry,) = adata.uns["spatial"].values()
    x, y = (adata.obsm["spatial"] * entry["scalefactors"]["tissue_lowres_scalef"]).astype(int).T
    assert entry["images"]["lowres"][y, x].max() < entry["images"]["lowres"].mean() / 2


def test_slices_in_mm_and_in_microns_get_one_unit(tmp_path, annotated):
    first, second = annotated(0, uns={"spatial_unit": "µm"}), annotated(1, uns={"spatial_unit": "mm"})
    expected = np.vstack([first.obsm["spatial"], second.obsm["spatial"]])
    second.obsm["spatial"] /= 1000
    first.write_h5ad(tmp_path / "a.h5ad")
    second.write_h5ad(tmp_path / "b.h5ad")
    adata = mm.read(tmp_path)
    np.testing.assert_allclose(adata.obsm["spatial"], expected)
    assert adata.uns["spatial_unit"] == "µm"


@pytest.mark.parametrize("scale", [1.0, 0.01])
def test_slices_on_different_scales_are_pointed_out(tmp_path, tissue, scale):
    write_table(tmp_path / "a.csv", tissue(0))
    write_table(tmp_path / "b.csv", tissue(1), scale)
    assert ("may be in different units" in notes(open_dataset(tmp_path))) == (scale != 1)


def test_genes_match_by_name_where_their_ids_are_of_different_kinds(tmp_path, tissue, annotated):
    genes = tissue().counts.columns
    for seed, form in enumerate(["ENSMUSG{:011d}", "ENSMUSG{:011d}.4"]):
        var = pd.DataFrame({"gene_ids": [form.format(i) for i in range(len(genes))]}, index=genes)
        annotated(seed, var=var).write_h5ad(tmp_path / f"s{seed}.h5ad")
    adata = mm.read(tmp_path)
    assert list(adata.var_names) == list(genes)
    np.testing.assert_array_equal(adata.X.toarray(), pd.concat([tissue(0).counts, tissue(1).counts]))


def test_a_table_of_umap_coordinates_is_not_taken_for_positions(tmp_path, tissue):
    t = tissue()
    t.counts.T.to_csv(tmp_path / "counts.csv")
    t.xy.set_axis(["UMAP_1", "UMAP_2"], axis=1).to_csv(tmp_path / "umap_coordinates.csv")
    with pytest.raises(mm.InputError, match="positions"):
        mm.read(tmp_path)


def test_labels_without_a_header_in_a_file_for_each_slice_are_one_annotation(tmp_path, tissue):
    labels = ["DG", "CA", "cortex"] * 8
    for seed in 1, 2:
        write_table(tmp_path / f"H{seed}.csv", tissue(seed))
        pd.Series(labels, tissue().names).to_csv(tmp_path / f"H{seed}_truth.txt", sep="\t", header=False)
    assert list(mm.read(tmp_path).obs["truth"]) == 2 * labels


def test_labels_are_matched_by_the_instruments_ids_in_a_column(tmp_path, tissue, annotated):
    ids, labels = [f"c_1_2_{i}" for i in range(24)], ["DG", "CA", "cortex"] * 8
    annotated(obs=pd.DataFrame({"cell_id": ids}, index=tissue().names)).write_h5ad(tmp_path / "a.h5ad")
    pd.DataFrame({"cell_id": ids, "region": labels})[::-1].to_csv(tmp_path / "labels.csv", index=False)
    assert list(mm.read(tmp_path).obs["region"]) == labels

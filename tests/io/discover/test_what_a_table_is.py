"""Content decides what a table is, and whatever can be read can be dropped."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from readings import notes

import napari_mmtest as mm
from napari_mmtest.io import ReadOptions, can_open, open_dataset
from napari_mmtest.io.formats import _registry
from napari_mmtest.io.tables._schema import GENE_MODELS


@pytest.mark.parametrize("name", ["merfish_all_cells.csv", "metadata.csv", "cells.csv"])
@pytest.mark.parametrize("genes", [None, ["ZmA", "ZmB", "ZmC", "Max", "ZmE", "ZmF"]])
def test_counts_are_counts_whatever_the_file_is_called(tmp_path, tissue, same, name, genes):
    t = tissue()
    counts = t.counts.set_axis(genes or t.counts.columns, axis=1)
    t.xy.assign(Cell_class="Astrocyte").join(counts).to_csv(tmp_path / name, index_label="Cell_ID")
    assert can_open(tmp_path / name)
    same(mm.read(tmp_path / name), counts, t.xy)


@pytest.mark.parametrize(
    "columns",
    [["n_transcripts", "density", "elongation", "avg_confidence"], ["wobble", "glow"], ["geneIndex", "MIDIndex"]],
)
def test_statistics_of_cells_are_never_genes(tmp_path, tissue, same, columns):
    t = tissue()
    t.counts.T.to_csv(tmp_path / "seg_counts.tsv", sep="\t", index_label="gene")
    stats = t.xy.assign(**{name: np.arange(24) * (k + 1) for k, name in enumerate(columns)})
    stats.to_csv(tmp_path / "seg_stats.csv", index_label="cell")
    molecules = pd.concat([t.xy + 1, t.xy - 1]).assign(gene="Prox1", molecule_id=range(48))
    molecules.to_csv(tmp_path / "seg.csv", index_label="cell")
    for dropped in (tmp_path, tmp_path / "seg_counts.tsv"):
        same(mm.read(dropped), t.counts, t.xy)


def test_statistics_alone_are_refused(tmp_path, tissue):
    tissue().xy.assign(n_transcripts=7, cell_area=3.5, avg_confidence=0.5).to_csv(tmp_path / "a.csv")
    with pytest.raises(mm.InputError, match="no counts"):
        mm.read(tmp_path / "a.csv")


@pytest.mark.parametrize(("numbered", "header", "start"), [(False, "", 0), (False, "cell_id", 1), (True, "", 0)])
def test_row_numbers_are_not_names(tmp_path, tissue, same, numbered, header, start):
    t = tissue()
    xy = t.xy.set_axis(range(start, start + 24))
    xy.to_csv(tmp_path / "centroids.csv", index_label=header)
    counts = t.counts.reset_index(drop=True)
    counts.to_csv(tmp_path / "counts.csv", index=numbered)
    same(mm.read(tmp_path), counts, xy)
    counts.drop([3, 4]).reset_index(drop=True).to_csv(tmp_path / "counts.csv", index=numbered)
    with pytest.raises(mm.InputError, match=r"22 spots without names and centroids\.csv has 24 rows"):
        mm.read(tmp_path)


def test_an_anndata_dropped_alone_finds_the_positions_beside_it(tmp_path, tissue, annotated, same):
    t = tissue()
    annotated(obsm={}).write_h5ad(tmp_path / "a.h5ad")
    t.xy[::-1].to_csv(tmp_path / "where.csv")
    same(mm.read(tmp_path / "a.h5ad"), t.counts, t.xy)


@pytest.mark.parametrize("more", [{}, {"Region": ["a", "b"] * 12}])
def test_loupes_table_of_samples_can_name_the_slices(tmp_path, tissue, annotated, more):
    annotated().write_h5ad(tmp_path / "a.h5ad")
    pd.DataFrame({"Barcode": tissue().names, "Sample": ["m1"] * 12 + ["m2"] * 12, **more}).to_csv(
        tmp_path / "s.csv", index=False
    )
    later = open_dataset(tmp_path / "a.h5ad").with_labels(tmp_path / "s.csv")
    for dataset in (open_dataset(tmp_path), later.with_options(ReadOptions(slice_column="Sample"))):
        assert list(dataset.adata.obs["slice"]) == list(dataset.adata.obs["Sample"]) == ["m1"] * 12 + ["m2"] * 12


def test_whatever_can_be_read_can_be_dropped(tmp_path, tissue, annotated):
    t, data = tissue(), tmp_path / "data"
    data.mkdir()
    plain = (t.counts / 7).set_axis([f"{a}{b}" for a in "pqrs" for b in "uvwxyz"]).set_axis(list("ABCDEF"), axis=1)
    plain.to_csv(data / "one.csv")
    t.xy.set_axis(plain.index).to_csv(data / "two.csv")
    t.xy.join(t.counts).to_csv(tmp_path / "a.tab.bz2", sep="\t")
    (tmp_path / "deep/1/2/3/4/5").mkdir(parents=True)
    annotated().write_h5ad(tmp_path / "deep/1/2/3/4/5/summary.h5ad")
    archives = [shutil.make_archive(tmp_path / "download", kind, data) for kind in ("zip", "gztar")]
    for path in (data, data / "one.csv", tmp_path / "a.tab.bz2", tmp_path / "deep", *archives):
        assert open_dataset(path).adata.n_obs == 24 and can_open(path), path
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos/a.png").write_bytes(b"png")
    assert not can_open(shutil.make_archive(tmp_path / "photos", "zip", tmp_path / "photos"))


def test_the_manifest_offers_exactly_the_endings_that_are_read():
    manifest = yaml.safe_load((Path(__file__).parents[3] / "napari.yaml").read_text("utf-8"))
    (reader,) = manifest["contributions"]["readers"]
    packed = (".gz", ".bz2", ".xz", ".zip", ".tar", ".tgz")
    read = {*_registry.store_endings(), *_registry.GROUPED_ENDINGS, *GENE_MODELS, *packed}
    assert sorted(reader["filename_patterns"]) == sorted(f"*{ending}" for ending in read)


def test_a_line_in_the_registry_is_all_that_a_format_needs(tmp_path, annotated, monkeypatch):
    (tmp_path / "data").mkdir()
    annotated().write_h5ad(tmp_path / "data/a.novel")
    with pytest.raises(mm.InputError, match="No counts") as before:
        mm.read(tmp_path / "data")
    monkeypatch.setattr(
        _registry, "FORMATS", [*_registry.FORMATS, _registry.Format("Novel", (".novel",), "_anndata:read_h5ad")]
    )
    for path in (
        tmp_path / "data",
        tmp_path / "data/a.novel",
        shutil.make_archive(tmp_path / "b", "zip", tmp_path / "data"),
    ):
        assert can_open(path) and open_dataset(path).format == "Novel"
    annotated(1).write_h5ad(tmp_path / "data/b.h5ad")
    assert "Passed over a.novel" in notes(open_dataset(tmp_path / "data"))
    (tmp_path / "empty").mkdir()
    with pytest.raises(mm.InputError, match=r"\.novel"):
        mm.read(tmp_path / "empty")
    assert ".novel" not in str(before.value)


def test_a_failed_export_in_a_folder_is_named_as_the_cause(tmp_path, tissue):
    (tmp_path / "positions.csv").write_text("")
    with pytest.raises(mm.InputError, match=r"positions\.csv is empty.*No counts"):
        mm.read(tmp_path)
    tissue().counts.to_csv(tmp_path / "counts.csv")
    with pytest.raises(mm.InputError, match=r"positions\.csv is empty.*no positions"):
        mm.read(tmp_path)


def test_a_feature_without_a_type_is_a_gene(tmp_path, tissue, write_matrix, same):
    t = tissue()
    write_matrix(f"{tmp_path}/", t.counts, ["Gene Expression", *[""] * 5])
    t.xy.to_csv(tmp_path / "positions.csv")
    same(mm.read(tmp_path), t.counts, t.xy)

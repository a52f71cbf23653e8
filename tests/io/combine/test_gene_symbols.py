import gzip

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from readings import notes

import napari_mmtest as mm
from napari_mmtest.io import ReadOptions, is_label_table, open_anndata, open_dataset

IDS = [f"ENSMUSG{i:011d}" for i in range(6)]
SYMBOLS = ["Prox1", "nan", "", "Gfap", "Mbp", "Sept7"]
NAMES = ["Prox1", "nan", f"{IDS[2]}.1", "Gfap", "Mbp", "Sept7"]


def lines(form, header=""):
    return header + "".join(form.format(gene, symbol) + "\n" for gene, symbol in zip(IDS, SYMBOLS, strict=True))


TABLES = {
    "features.tsv": lines("{}\t{}\tGene Expression"),
    "genes.tsv": lines("{}\t{}"),
    "mouse.tsv.gz": lines("{}.7\tprotein_coding\t{}", "gene_id\tgene_type\tgene_name\n"),
    "mart_export.txt": lines("{1},{0},100,2500,1", "Gene name,Gene stable ID,Gene start (bp),Gene end (bp),Strand\n"),
    "mouse.gtf.gz": lines('1\thavana\tgene\t1\t9\t.\t+\t.\tgene_id "{}"; gene_version "2"; gene_name "{}";', "#!x\n"),
    "mouse.gff3": lines("1\thavana\tgene\t1\t9\t.\t+\t.\tID=gene:{0};Name={1};gene_id={0};version=2"),
}


def write(path, text):
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return path


@pytest.fixture
def counts(tmp_path, tissue):
    t = tissue()
    (tmp_path / "data").mkdir()
    t.xy.join(t.counts.set_axis([f"{gene}.1" for gene in IDS], axis=1)).to_csv(tmp_path / "data/a.csv")
    return tmp_path / "data"


@pytest.mark.parametrize("name", TABLES)
def test_a_table_names_the_genes_from_the_folder_or_when_dropped_later(tmp_path, counts, name):
    before, table = open_dataset(counts), write(tmp_path / name, TABLES[name])
    assert "BioMart" in notes(before) and is_label_table(table)
    later = before.with_labels(table)
    assert list(later.adata.var_names) == NAMES and later.adata.var["gene_ids"].iloc[0] == f"{IDS[0]}.1"
    assert "BioMart" not in notes(later) and list(before.original.var) == []
    assert list(open_dataset(later.paths_to_read, later.options).adata.var_names) == NAMES
    assert list(open_anndata(later.original, later.options).adata.var_names) == NAMES
    table.rename(counts / name)
    assert list(mm.read(counts).var_names) == NAMES


def test_symbols_survive_reading_again_and_can_be_put_aside(tmp_path, counts):
    named = open_dataset(counts).with_labels(write(tmp_path / "genes.tsv", TABLES["genes.tsv"]))
    assert list(named.with_options(ReadOptions(encoding="gbk")).adata.var_names) == NAMES
    assert named.with_options(ReadOptions(gene_names="index")).adata.var_names[0] == f"{IDS[0]}.1"


def test_a_table_of_another_species_is_refused(tmp_path, counts):
    table = write(tmp_path / "human.tsv", TABLES["genes.tsv"].replace("ENSMUSG", "ENSG"))
    with pytest.raises(mm.InputError, match="does not name these genes"):
        open_dataset(counts).with_labels(table)
    with pytest.raises(mm.InputError, match="symbols but no counts"):
        mm.read(table)


def test_counts_in_raw_get_symbols_too(tmp_path, annotated):
    adata = annotated(var=pd.DataFrame(index=IDS))
    adata.raw = adata
    adata = ad.AnnData(adata.X[:, :1] / 7, adata.obs, adata.var[:1], obsm=adata.obsm, raw=adata.raw)
    named = open_anndata(adata).with_labels(write(tmp_path / "genes.tsv", TABLES["genes.tsv"]))
    assert list(named.adata.var_names[3:]) == SYMBOLS[3:]


@pytest.mark.parametrize("in_rows", [False, True])
def test_a_blank_symbol_falls_back_on_the_id_and_nan_is_a_gene(tmp_path, tissue, write_matrix, write_spatial, in_rows):
    t = tissue()
    if in_rows:
        table = t.counts.T.set_axis(IDS)
        table.insert(0, "symbol", SYMBOLS)
        table.to_csv(tmp_path / "counts.csv", index_label="gene_id")
        t.xy.to_csv(tmp_path / "positions.csv")
    else:
        write_matrix(tmp_path / "filtered_feature_bc_matrix.h5", t.counts.set_axis(SYMBOLS, axis=1))
        write_spatial(tmp_path / "spatial", t)
    adata = mm.read(tmp_path)
    assert list(adata.var_names[:2]) == ["Prox1", "nan"] and adata.var_names[2].startswith("ENSMUSG")
    np.testing.assert_array_equal(adata.X.toarray(), t.counts)

import pandas as pd
import pytest

from napari_mmtest import InputError
from napari_mmtest.io import parse_marker_sets, read_marker_sets

SETS = {"DG": ["Prox1", "C1ql2"], "CA 海马": ["Neurod6", "Hpca", "Fibcd1"]}
FORMS = {
    "lines": "DG: Prox1, C1ql2, Prox1\n\nCA 海马: Neurod6 Hpca;\n  Fibcd1\n",
    "GMT": "DG\tna\tProx1\tC1ql2\nCA 海马\tpyramidal cells\tNeurod6\tHpca\tFibcd1\n",
    "long": "Gene;p;Cell type\nProx1;0,1;DG\nC1ql2;0,2;DG\nNeurod6;1;CA 海马\nHpca;1;CA 海马\nFibcd1;1;CA 海马\n",
    "long without header": "DG,Prox1\nDG,C1ql2\nCA 海马,Neurod6\nCA 海马,Hpca\nCA 海马,Fibcd1\n",
    "lists in cells": 'set,genes\nDG,"Prox1, C1ql2"\nCA 海马,"Neurod6, Hpca, Fibcd1"\n',
    "columns": "Known markers\nDG\tCA 海马\nProx1\tNeurod6\nC1ql2\tHpca\n\tFibcd1\n",
    "rows": "DG,Prox1,C1ql2\nCA 海马,Neurod6,Hpca,Fibcd1\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_pasted_or_in_a_file(tmp_path, form):
    assert parse_marker_sets(FORMS[form]) == SETS
    path = tmp_path / ("sets.gmt" if form == "GMT" else "sets.csv")
    path.write_text(FORMS[form], encoding="utf-16")
    assert read_marker_sets(path) == SETS


def test_workbook(tmp_path):
    pd.DataFrame({name: pd.Series(genes) for name, genes in SETS.items()}).to_excel(tmp_path / "m.xlsx", index=False)
    assert read_marker_sets(tmp_path / "m.xlsx") == SETS


@pytest.mark.parametrize("text", ["Prox1, Hpca", "Prox1\nHpca", "gene\nProx1\nHpca"])
def test_a_bare_list_is_one_set(text):
    assert parse_marker_sets(text) == {"Markers": ["Prox1", "Hpca"]}


@pytest.mark.parametrize("text", ["", "DG:", "set,gene"])
def test_no_genes(text):
    with pytest.raises(InputError, match="No marker sets"):
        parse_marker_sets(text)


def test_a_code_page_is_read_only_if_it_is_western_european(tmp_path):
    path = tmp_path / "sets.csv"
    path.write_text("Gyrus denté: Prox1", encoding="cp1252")
    assert read_marker_sets(path) == {"Gyrus denté": ["Prox1"]}
    for name, encoding in ("海马", "gbk"), ("Гиппокамп", "cp1251"):
        path.write_text(f"{name}: Prox1", encoding=encoding)
        with pytest.raises(InputError, match="how its letters are encoded"):
            read_marker_sets(path)


def test_a_set_is_one_whatever_its_letter_case():
    assert parse_marker_sets("set,gene\nDG,Prox1\ndg,nan") == {"DG": ["Prox1", "nan"]}

"""Records of earlier formats, brought to the present one."""

import hashlib
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from napari_mmtest import io
from napari_mmtest._core import keys
from napari_mmtest.study.model import _derived
from napari_mmtest.study.model._source import DataSource
from napari_mmtest.study.model._state import State

_SAME_HOMES = 0.9  # all agree but for near ties


def fingerprints_1(source: DataSource) -> set[str]:
    """What format 1 may have known this data by: the names of its spots, genes and slices, as then written."""
    orders = [source.tissue.slice_names]
    with suppress(ValueError):
        orders.append(tuple(sorted(orders[0], key=float)))  # which takes "1_10" for 110
    found = set()
    for genes, slices in product((source.genes, _gene_names_1(source)), orders):
        names = ("\n".join(part) for part in (source.adata.obs_names, genes, slices))
        found.add(hashlib.sha256("".join(names).encode("utf-8", "replace")).hexdigest())
    return found


def _gene_names_1(source: DataSource) -> pd.Index:
    """The genes as format 1 named them: a blank name stayed blank, and a symbol "nan" gave way to the id."""
    dataset = source.dataset
    where, _, column = (dataset.options.gene_names or "index").partition("/")
    var = dataset.original.var
    if dataset.options.matrix == "raw" or (where != "index" and column not in var):
        return source.genes
    names = var.index.astype(str)
    if column:
        symbols = var[column].astype(str)
        names = pd.Index(np.where(var[column].isna() | symbols.isin(["", "nan", "NA", "None"]), names, symbols))
    return io.unique_names(names)[dataset.columns]


def from_format_1(text: dict[str, Any], source: DataSource) -> dict[str, Any]:
    """Format 1 has no digest of the counts, so what was current when it was saved is taken to be so still."""

    def test(plain: dict[str, Any]) -> dict[str, Any]:
        return plain | {"adjust_depth": "total"} if plain["adjust_depth"] else plain

    def input_key(plain: dict[str, Any]) -> dict[str, Any]:
        data = source.data_key if plain["reading"] == text["reading"] else ""
        return {"data": data, "stack": plain["stack"], "spots": "", "quality": {}, "left_out": None}

    def with_inputs(result: dict[str, Any] | None) -> dict[str, Any] | None:
        if result is None:
            return None
        old = result["recipe"]
        inputs = old | {"input_key": input_key(old["basis"]), "test": test(old["test"]), "skipped_genes": []}
        return result | {"inputs": inputs}

    tested = text["tested"]
    return text | {
        "data_key": source.data_key,
        "test": test(text["test"]),
        "slices_chosen": True,
        "tested": tested and tested | {"input_key": input_key(tested["basis"])},
        "domains": with_inputs(text["domains"]),
        "kept": [with_inputs(kept) for kept in text["kept"]],
        "umap": with_inputs(text["umap"]),
    }


def has_other_counts(state: State, var: pd.DataFrame) -> bool:
    """Tell whether the counts of a format 1 study were changed, by the domain that `var` gives each selected gene."""
    genes = state.selected_genes[state.dataset.columns[state.selected_genes] >= 0]
    if state.domains is None or keys.GENE_DOMAIN not in var or not len(genes):
        return False
    saved = var[keys.GENE_DOMAIN].to_numpy(object, na_value="")[state.dataset.columns[genes]]
    found = np.array([*state.domains.names, ""], object)[_derived.gene_domains(state)[genes]]
    return bool(np.mean(saved == found) < _SAME_HOMES)

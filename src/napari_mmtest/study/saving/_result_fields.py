"""A study's results under the names that `mm_test` and `find_domains` use, spread over the user's spots and genes."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from napari_mmtest import domains
from napari_mmtest._core import keys
from napari_mmtest._core.data.fingerprint import positions_fingerprint
from napari_mmtest._core.data.tissue import checksum
from napari_mmtest.study.model import _derived
from napari_mmtest.study.model._results import ClusteringInputs, Domains, PatternResult, TestResult
from napari_mmtest.study.model._state import State

if TYPE_CHECKING:
    from anndata import AnnData

INCLUDED = "mm_included"  #: in obs
LEFT_OUT = "mm_left_out"  #: in obs
QUALITY = "mm_quality"  #: in uns
OWN_DOMAIN = "mm_domain"  #: in the obs of a saved study, where the data has a column "domain" of its own

#: Fields that not every analysis writes. Those of an earlier one must not pass for the present one's.
OCCASIONAL = (
    *(("obs", key) for key in (keys.DEPTH, INCLUDED, LEFT_OUT)),
    *(("uns", key) for key in (QUALITY, keys.ALL_GENES, keys.PATTERNS)),
    ("var", keys.PATTERN),
    ("obsm", keys.PATTERN_SCORES),
)


class ResultField(NamedTuple):
    where: str  #: "obs", "var", "obsm" or "uns"
    key: str
    value: Any


def write_results(state: State, adata: "AnnData", domain_key: str) -> None:
    """Put the results into the data that they are about, in place of earlier ones. The user's own columns are kept."""
    fields = result_fields(state, domain_key)
    suffix = _suffix(domain_key)
    earlier = list(OCCASIONAL)
    if (record := adata.uns.get(keys.DOMAINS + suffix)) is not None or state.domains is not None:
        domains.keep_users_column(adata, domain_key, record)
        earlier += [("obs", domain_key), ("obs", f"{domain_key}_confidence"), ("uns", f"{domain_key}_colors")]
        earlier += [("var", keys.GENE_DOMAIN + suffix), ("uns", keys.DOMAINS + suffix)]
    written = {(where, key) for where, key, _ in fields}
    for where, key, value in fields:
        getattr(adata, where)[key] = value
    for where, key in earlier:
        if (where, key) not in written and key in getattr(adata, where):
            del getattr(adata, where)[key]


def _suffix(domain_key: str) -> str:
    return "" if domain_key == keys.DOMAIN else f"_{domain_key}"


def result_fields(state: State, domain_key: str) -> list[ResultField]:
    fields = []
    if state.stack != state.source.stack:
        fields.append(ResultField("obsm", keys.ALIGNED, _by_spot(state, _arranged(state), np.nan)))
    fields += _quality_fields(state)
    if state.tested is not None:
        fields += _test_fields(state, state.tested)
    if state.domains is not None:
        fields += _domain_fields(state, state.domains, domain_key)
    if state.patterns is not None and not state.patterns_are_stale:
        fields += _pattern_fields(state, state.patterns)
    if state.umap is not None:
        fields.append(ResultField("obsm", keys.UMAP, _by_spot(state, state.umap.points, np.nan)))
    return fields


def _by_spot(state: State, values: np.ndarray, fill: float) -> np.ndarray:
    spread = np.full((state.dataset.original.n_obs, *values.shape[1:]), fill, values.dtype)
    spread[state.dataset.rows] = values
    return spread


def _by_gene(state: State, values: np.ndarray, fill: float) -> np.ndarray:
    columns = state.dataset.columns
    spread = np.full(state.dataset.original.n_vars, fill, values.dtype)
    spread[columns[columns >= 0]] = values[columns >= 0]
    return spread


def _arranged(state: State) -> np.ndarray:
    """The positions as analysed. A guessed z must not pass for a measured one."""
    return state.stacked.positions[:, : 2 if state.stack.depth_from == "guess" else 3]


def _given(settings: Any) -> dict[str, Any]:
    return {name: value for name, value in asdict(settings).items() if value is not None}


def _quality_fields(state: State) -> list[ResultField]:
    fields = []
    if state.quality != type(state.quality)():
        fields.append(ResultField("uns", QUALITY, _given(state.quality)))
    if state.left_out is not None:
        fields.append(ResultField("obs", LEFT_OUT, _by_spot(state, state.left_out.mask, False)))
    if state.stacked.filtered_out.any():
        fields.append(ResultField("obs", INCLUDED, _by_spot(state, state.stacked.included, False)))
    return fields


def _gene_table(state: State, tested: TestResult) -> pd.DataFrame:
    columns = {name: column.to_numpy() for name, column in tested.screening.table.items()}
    fills = {"f": np.nan, "b": False, "i": len(state.source.genes) + 1}
    return pd.DataFrame({name: _by_gene(state, values, fills[values.dtype.kind]) for name, values in columns.items()})


def _test_fields(state: State, tested: TestResult) -> list[ResultField]:
    source, record = state.source, tested.screening.record()
    fields = [ResultField("var", str(name), column.to_numpy()) for name, column in _gene_table(state, tested).items()]
    if not state.test_is_stale:
        moved = state.stack != source.stack
        record |= {
            "counts": source.metrics.fingerprint,
            "positions": checksum(state.stacked.positions),
            "geometry": positions_fingerprint(_arranged(state), source.tissue.slices) if moved else source.geometry_key,
        }
        if state.separate_because:
            record["separate_because"] = state.separate_because
            record["notes"] = f"{state.separate_because} {record['notes']}".strip()
    fields.append(ResultField("uns", keys.TEST, record))
    if tested.depth is not None:
        fields.append(ResultField("obs", keys.DEPTH, _by_spot(state, tested.depth, np.nan)))
    if (state.dataset.columns < 0).any():  # genes from raw that X lacks have no row in var
        fields.append(ResultField("uns", keys.ALL_GENES, tested.screening.table))
    return fields


def _domain_fields(state: State, found: Domains, key: str) -> list[ResultField]:
    # Under its other name in a saved study, the column still holds the main result.
    suffix = "" if key == OWN_DOMAIN else _suffix(key)
    fields = [
        ResultField("obs", key, found.categorical(_by_spot(state, found.labels, -1))),
        ResultField(
            "var", keys.GENE_DOMAIN + suffix, found.categorical(_by_gene(state, _derived.gene_domains(state), -1))
        ),
        ResultField("uns", f"{key}_colors", np.array([found.colors[k] for k in found.live], object)),
    ]
    if found.confidence is not None:
        fields.append(ResultField("obs", f"{key}_confidence", _by_spot(state, found.confidence, np.nan)))
    if key == OWN_DOMAIN:
        return fields
    inputs, made_from = found.inputs, ""
    if state.tested and inputs == ClusteringInputs(**vars(state.gene_inputs), clustering=inputs.clustering):
        made_from = domains.made_from(_gene_table(state, state.tested))
    record = _given(inputs.clustering) | {
        "resolution": found.resolution,
        "n_genes": found.n_genes,
        "n_found": len(found.live),
        "notes": " ".join(found.notes),
        "key": key,
        "made_from": made_from,
    }
    # Without its digest, a column of edited domains counts as the user's own, which `find_domains` keeps.
    record["labels"] = "" if found.edits else domains.labels_digest(pd.Series(fields[0].value))
    if inputs.skipped_genes and made_from:
        record["excluded_genes"] = np.array(state.source.genes[list(inputs.skipped_genes)], object)
    if found.detail is not None and not found.edits:
        record["tree"] = found.detail.tree.to_arrays()
    return [*fields, ResultField("uns", keys.DOMAINS + suffix, record)]


def _pattern_fields(state: State, result: PatternResult) -> list[ResultField]:
    from anndata import AnnData

    source = state.source
    blank = AnnData(obs=source.adata.obs[[]], var=source.adata.var[[]])
    result.found.write(blank, np.flatnonzero(result.analysed))
    names = blank.var[keys.PATTERN].cat
    return [
        ResultField(
            "var",
            keys.PATTERN,
            pd.Categorical.from_codes(_by_gene(state, names.codes.to_numpy(), -1), names.categories),
        ),
        ResultField("obsm", keys.PATTERN_SCORES, _by_spot(state, result.scores, np.nan)),
        ResultField("uns", keys.PATTERNS, blank.uns[keys.PATTERNS]),
    ]

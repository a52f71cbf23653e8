"""Results that `mm_test`, `find_domains` or `analyze` left in an AnnData, taken up so that the window shows them."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from napari_mmtest import domains, screening
from napari_mmtest._core import keys
from napari_mmtest._core.data.tissue import checksum
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.options import Options
from napari_mmtest.patterns import PatternSettings
from napari_mmtest.study.model._groups import Groups
from napari_mmtest.study.model._results import Detail, Domains, TestResult
from napari_mmtest.study.model._state import State
from napari_mmtest.study.quality._filter import LeftOut, QualitySettings
from napari_mmtest.study.saving._result_fields import LEFT_OUT, QUALITY
from napari_mmtest.study.view._view import DOMAINS

Settings = TypeVar("Settings", bound=Options)


def with_python_results(state: State) -> State:
    """Take up the results in the data. Those that were made from anything but this data count as out of date."""
    adata = state.source.adata
    try:
        result = screening.Screening.restore(adata.var, adata.uns[keys.TEST])
    except (KeyError, TypeError, ValueError):
        return state
    because = str(adata.uns[keys.TEST].get("separate_because", "")) or None
    state = replace(_with_quality(state), test=result.settings, slices_chosen=not because, separate_because=because)
    key, depth = state.stacked.input_key, _numbers(state, keys.DEPTH)
    if not _is_of_this_data(state, result, adata.uns[keys.TEST]):
        key = replace(key, data="")
    if not result.settings.uses_flat_genes or depth is None or not np.isfinite(depth).all():
        depth = None
    elif key.data:
        result = replace(result, depth=depth[state.stacked.rows])
    state = replace(state, tested=TestResult(result, key, state.model_in_use, depth=depth))
    with suppress(InputError, TypeError):
        state = replace(state, pattern_settings=_settings(PatternSettings, adata.uns.get(keys.PATTERNS, {})))
    record = adata.uns.get(keys.DOMAINS)
    if isinstance(record, Mapping) and state.source.columns.get(keys.DOMAIN):
        with suppress(InputError):  # settings that no release wrote
            state = _with_domains(state, record)
    return state


def _settings(kind: type[Settings], record: Mapping[str, Any]) -> Settings:
    return kind(**{name: record[name] for name in kind.declared() if name in record})


def _numbers(state: State, column: str) -> np.ndarray | None:
    measure = state.measure(column)
    return measure.values if measure else None


def _with_quality(state: State) -> State:
    adata, filtered = state.source.adata, state
    with suppress(InputError, TypeError):
        filtered = replace(state, quality=_settings(QualitySettings, adata.uns.get(QUALITY, {})))
    if LEFT_OUT in adata.obs and (mask := adata.obs[LEFT_OUT].to_numpy()).dtype == bool and mask.any():
        filtered = replace(filtered, left_out=LeftOut(mask, (f"{mask.sum():,} spots named beforehand",)))
    return filtered if filtered.stacked.included.any() else state


def _is_of_this_data(state: State, result: screening.Screening, record: Mapping[str, Any]) -> bool:
    source = state.source
    spots, genes = result.n_spots + result.n_shallow, result.table[keys.RANK].max()
    if (spots, genes) != (len(state.stacked.rows), len(source.genes)):
        return False
    if "counts" in record:
        return (record["counts"], record.get("geometry")) == (
            source.metrics.fingerprint,
            source.geometry_key,
        )
    # Release 0.1 recorded only where it found the data, and x and y.
    matrix = f"layers/{record['layer']}" if "layer" in record else "X"
    same_places = matrix == state.dataset.options.matrix and record.get("slice_key", keys.SLICE) == keys.SLICE
    return same_places and record.get("positions") == checksum(source.tissue.positions)


def _with_domains(state: State, record: Mapping[str, Any]) -> State:
    source = state.source
    skipped = tuple(sorted(source.find_genes(record.get("excluded_genes", ()))[0]))
    state = replace(state, clustering=_settings(domains.DomainSettings, record))
    skipping = replace(state, quality=replace(state.quality, skip_mito_ribo_hb=True))
    if skipped and state.gene_inputs.skipped_genes != skipped:
        state = skipping if skipping.gene_inputs.skipped_genes == skipped else replace(state, excluded_genes=skipped)
    inputs = replace(state.clustering_inputs, skipped_genes=skipped)
    n_selected = len(state.selected_genes)
    n_genes = int(record.get("n_genes", n_selected))
    if "made_from" in record:
        of_this_test = record["made_from"] == domains.made_from(state.dataset.original.var)
    else:  # Release 0.1 did not record it. The number of genes tells, unless `top_genes` set that.
        of_this_test = n_genes == n_selected
    if not of_this_test:
        inputs = replace(inputs, input_key=replace(inputs.input_key, data=""))
    groups = source.annotation(keys.DOMAIN)
    confidence = _numbers(state, keys.DOMAIN_CONFIDENCE)
    found = Domains(
        title="Domain",
        partition=groups.partition,
        names=groups.names,
        colors=_colors(state, groups),
        inputs=inputs,
        resolution=float(record.get("resolution", state.clustering.resolution)),
        n_genes=n_genes,
        confidence=None if confidence is None else confidence.astype(np.float32),
        detail=_detail(groups, record),
    )
    return replace(state, domains=found, view=state.view.by_groups(DOMAINS))


def _colors(state: State, groups: Groups) -> tuple[str, ...]:
    adata = state.source.adata
    categories = adata.obs[keys.DOMAIN].astype("category").cat.categories
    stored = dict(zip(map(str, categories), map(str, adata.uns.get(keys.DOMAIN_COLORS, ())), strict=False))
    colors = tuple(stored.get(name, "") for name in groups.names)
    return colors if all(re.fullmatch("#[0-9a-fA-F]{6}", color) for color in colors) else groups.colors


def _detail(groups: Groups, record: Mapping[str, Any]) -> Detail | None:
    """Return the stored tree, if the domains are still one of its levels."""
    try:
        tree = domains.DomainTree.from_arrays(record["tree"])
    except (KeyError, ValueError):
        return None
    rows, level = np.flatnonzero(groups.labels >= 0), len(groups.names)
    if level > tree.finest or not np.array_equal(tree.labels(level), groups.labels[rows]):
        return None
    nodes = tree.nodes(level)
    names = {node: name for node, name in zip(nodes, groups.names, strict=True) if not name.isdigit()}
    return Detail(tree, rows, level, nodes, names)

"""Results that `mm_test` and `find_domains` left in an AnnData, taken up so that the window shows them."""

import re
from dataclasses import fields, replace

from napari_mmtest import domains, screening
from napari_mmtest._core import keys
from napari_mmtest._core.tissue import checksum
from napari_mmtest.study.model._results import Domains, TestResult
from napari_mmtest.study.model._stacked import InputKey
from napari_mmtest.study.model._state import State
from napari_mmtest.study.view._view import DOMAINS


def with_python_results(state: State) -> State:
    """Take up the results in the data. Those of other spots, genes or values than ours count as out of date."""
    adata = state.source.adata
    try:
        result = screening.Screening.restore(adata.var[list(screening.COLUMNS)], adata.uns[keys.TEST])
    except (KeyError, TypeError, ValueError):
        return state
    whole = result.n_spots + result.n_shallow == adata.n_obs and adata.var[keys.RANK].max() == adata.n_vars
    tested_on = adata.uns[keys.TEST]
    matrix = f"layers/{tested_on['layer']}" if "layer" in tested_on else "X"
    same = matrix == state.dataset.options.matrix and tested_on.get("slice_key", keys.SLICE) == keys.SLICE
    same = same and tested_on.get("positions") == checksum(state.source.tissue.positions)
    basis = state.stacked.basis if whole and same else InputKey("", state.stack)
    state = replace(state, test=result.settings, tested=TestResult(result, basis))
    record = adata.uns.get(keys.DOMAINS)
    if record is None or not state.source.columns.get(keys.DOMAIN):
        return state
    given = {f.name: record[f.name] for f in fields(domains.DomainSettings) if f.name in record}
    state = replace(
        state, clustering=domains.DomainSettings(**{k: getattr(v, "item", lambda v=v: v)() for k, v in given.items()})
    )
    groups = state.source.annotation(keys.DOMAIN)
    colors = dict(
        zip(
            map(str, adata.obs[keys.DOMAIN].astype("category").cat.categories),
            adata.uns.get(keys.DOMAIN_COLORS, ()),
            strict=False,
        )
    )
    usable = all(re.fullmatch("#[0-9a-fA-F]{6}", str(colors.get(name))) for name in groups.names)
    n_genes, recipe = int(record.get("n_genes", result.n_selected)), state.recipe
    if n_genes != min(result.n_selected, state.clustering.top_genes or adata.n_vars):  # the test was run again since
        recipe = replace(recipe, basis=InputKey("", state.stack))
    found = Domains(
        title="Domain",
        partition=groups.partition,
        names=groups.names,
        colors=tuple(str(colors[name]) for name in groups.names) if usable else groups.colors,
        recipe=recipe,
        resolution=float(record.get("resolution", state.clustering.resolution)),
        n_genes=n_genes,
    )
    return replace(state, domains=found, view=state.view.by_groups(DOMAINS))

"""A study as one ordinary .h5ad: the user's data as it was, with results added where scanpy looks for them."""

import hashlib
import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmtest import io
from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent
from napari_mmtest._core.tissue import checksum
from napari_mmtest.study.model import _derived
from napari_mmtest.study.model._state import State
from napari_mmtest.study.saving import _record
from napari_mmtest.study.saving._record import Record

if TYPE_CHECKING:
    from anndata import AnnData

_EARLIER = "_before"  # ending of a field from an earlier analysis that a result has displaced
_OWN_DOMAIN = "mm_domain"  # where the data has a column "domain" of its own

_CHANGED_OUTSIDE = (
    "This saved study was changed by another program, so its views and alignment settings no longer apply. "
    "It is opened as ordinary data."
)


def save_study(state: State, path: Path, progress: Progress = silent) -> None:
    """Write the study. The file at `path` is replaced only once the new one is whole."""
    adata = _shallow_copy(state.dataset.original)
    added = []
    for where, key, value in _result_fields(state):
        home = getattr(adata, where)
        displaced = None
        if key in home:
            displaced = key + _EARLIER
            while displaced in home:
                displaced += _EARLIER
            home[displaced] = home[key]
        home[key] = value
        added.append((where, key, displaced))
    adata.uns[keys.STUDY] = _record.to_record(state) | {"added": json.dumps(added), "seal": _seal(adata, added)}
    io.write_h5ad(adata, path, progress=progress)


def is_input(state: State, path: Path) -> bool:
    """Whether writing to `path` would replace a file that the study was read from."""
    return path.exists() and any(known.exists() and path.samefile(known) for known in state.dataset.files)


def separate(dataset: "io.Dataset") -> tuple["io.Dataset", Record | None]:
    """Part a saved study into the user's data, as it was before saving, and the record of the work."""
    record = dataset.original.uns.get(keys.STUDY)
    if record is None:
        return dataset, None
    try:
        _record.check_version(record)
        added = json.loads(record["added"])
        intact = record["seal"] == _seal(dataset.original, added)
        text = json.loads(record["state"])
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        intact = False
    original = _shallow_copy(dataset.original)
    del original.uns[keys.STUDY]
    if not intact:
        return replace(dataset, original=original, notes=(*dataset.notes, io.Note(_CHANGED_OUTSIDE, True))), None
    for where, key, displaced in added:
        home = getattr(original, where)
        if displaced:
            home[key] = home[displaced]
        if (displaced or key) in home:
            del home[displaced or key]
    return io.interpret(original, dataset.options, dataset.paths, name=text["name"], format="saved study"), record


def _seal(adata: "AnnData", added: list[Any]) -> str:
    """Identify the spots, positions, genes and results, to notice when another program has changed them."""
    columns = [getattr(adata, where)[key] for where, key, _ in added if where in ("obs", "var")]
    digest = hashlib.sha256()
    for key in (keys.SPATIAL, keys.ALIGNED):
        if isinstance(positions := adata.obsm.get(key), np.ndarray) and positions.dtype.kind in "fiu":
            digest.update(np.nan_to_num(positions.astype(np.float64, order="C")).data)
    for values in (adata.obs_names, adata.var_names, *columns):
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
            digest.update(np.nan_to_num(values.to_numpy(np.float64)).tobytes())
        else:
            digest.update("\n".join(map(str, values.to_numpy(object, na_value=""))).encode("utf-8", "replace"))
    return digest.hexdigest()


def _shallow_copy(adata: "AnnData") -> "AnnData":
    """Copy the tables and the lists of fields; share the arrays."""
    from anndata import AnnData

    copy = AnnData(adata.X, obs=adata.obs.copy(), var=adata.var.copy(), uns=dict(adata.uns))
    for where in ("obsm", "varm", "obsp", "varp", "layers"):
        for key, value in getattr(adata, where).items():
            if key is not None:
                getattr(copy, where)[key] = value
    copy._raw = adata.raw  # the setter would copy the matrix
    return copy


def _result_fields(state: State) -> list[tuple[str, str, Any]]:
    dataset, original = state.dataset, state.dataset.original

    def by_spot(values: np.ndarray, fill: float) -> np.ndarray:
        spread = np.full((original.n_obs, *values.shape[1:]), fill, values.dtype)
        spread[dataset.rows] = values
        return spread

    def by_gene(values: np.ndarray, fill: float) -> np.ndarray:
        spread = np.full(original.n_vars, fill, values.dtype)
        spread[dataset.columns[dataset.columns >= 0]] = values[dataset.columns >= 0]
        return spread

    fields: list[tuple[str, str, Any]] = []
    if state.stack != state.source.stack:
        known = 2 if state.stack.depth_from == "guess" else 3  # a guessed z must not pass for a measured one
        fields.append(("obsm", keys.ALIGNED, by_spot(state.stacked.positions[:, :known], np.nan)))
    if state.screening is not None:
        for name, column in state.screening.table.items():
            values = column.to_numpy()
            fill = {"f": np.nan, "b": False}.get(values.dtype.kind, len(values) + 1)
            fields.append(("var", name, by_gene(values, fill)))
        record = state.screening.record()
        if not state.test_is_stale:
            record["positions"] = checksum(state.stacked.positions)
        fields.append(("uns", keys.TEST, record))
        if (dataset.columns < 0).any():  # genes from raw that X lacks have no row in var
            fields.append(("uns", keys.ALL_GENES, state.screening.table))
    if (found := state.domains) is not None:
        taken = keys.DOMAIN in original.obs and keys.DOMAINS not in original.uns
        key, live = _OWN_DOMAIN if taken else keys.DOMAIN, found.live
        settings = {name: value for name, value in asdict(found.recipe.clustering).items() if value is not None}
        fields += [
            ("obs", key, found.categorical(by_spot(found.labels, -1))),
            (
                "var",
                keys.GENE_DOMAIN,
                found.categorical(by_gene(_derived.gene_domains(state), -1)),
            ),
            ("uns", f"{key}_colors", np.array([found.colors[k] for k in live], object)),
        ]
        if not taken:
            fields.append(("uns", keys.DOMAINS, settings | {"resolution": found.resolution, "n_genes": found.n_genes}))
    if state.umap is not None:
        fields.append(("obsm", keys.UMAP, by_spot(state.umap.points, np.nan)))
    return fields

"""A study as one ordinary .h5ad: the user's data as it was, with results added where scanpy looks for them."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmtest import io
from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent
from napari_mmtest.study.model._state import State
from napari_mmtest.study.saving import _record
from napari_mmtest.study.saving._record import Record
from napari_mmtest.study.saving._result_fields import OCCASIONAL, OWN_DOMAIN, result_fields

if TYPE_CHECKING:
    from anndata import AnnData

_EARLIER = "_before"  # ending of a field from an earlier analysis that a result has displaced

_CHANGED_OUTSIDE = (
    "This saved study was changed by another program, or is read in another way, so its views and alignment "
    "settings no longer apply. It is opened as ordinary data."
)


def save_study(state: State, path: Path, progress: Progress = silent) -> None:
    """Write the study. The file at `path` is replaced only once the new one is whole."""
    adata = io.shallow_copy(state.dataset.original)
    added = []
    taken = keys.DOMAIN in adata.obs and keys.DOMAINS not in adata.uns
    values = {(where, key): value for where, key, value in result_fields(state, OWN_DOMAIN if taken else keys.DOMAIN)}
    earlier = [(where, key) for where, key in OCCASIONAL if state.tested and key in getattr(adata, where)]
    for where, key in dict.fromkeys([*values, *earlier]):
        home = getattr(adata, where)
        displaced = None
        if key in home:
            displaced = key + _EARLIER
            while displaced in home:
                displaced += _EARLIER
            home[displaced] = home[key]
        if (where, key) in values:
            home[key] = values[where, key]
        else:
            del home[key]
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
    if not intact:
        return as_ordinary_data(dataset), None
    original = _without_record(dataset)
    for where, key, displaced in added:
        home = getattr(original, where)
        if displaced:
            home[key] = home[displaced]
        if (displaced or key) in home:
            del home[displaced or key]
    return io.open_anndata(original, dataset.options, dataset.paths, name=text["name"], format="saved study"), record


def as_ordinary_data(dataset: "io.Dataset") -> "io.Dataset":
    """Give up the record of a saved study that no longer fits its data. The results in the usual fields stay."""
    return replace(dataset, original=_without_record(dataset), notes=(*dataset.notes, io.Note(_CHANGED_OUTSIDE, True)))


def _without_record(dataset: "io.Dataset") -> "AnnData":
    original = io.shallow_copy(dataset.original)
    del original.uns[keys.STUDY]
    return original


def _seal(adata: "AnnData", added: list[Any]) -> str:
    """Identify the spots, positions, genes and results, to notice when another program has changed them."""
    columns = [
        getattr(adata, where)[key]
        for where, key, _ in added
        if where in ("obs", "var") and key in getattr(adata, where)
    ]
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

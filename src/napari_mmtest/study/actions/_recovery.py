"""Unsaved work, kept aside so that it survives a crash or a closed window."""

import hashlib
import json
import os
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from napari_mmtest import io
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.files import replacing
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.study.actions import _opening
from napari_mmtest.study.model._state import State
from napari_mmtest.study.saving import _record

_FOLDER_VARIABLE = "NAPARI_MMTEST_RECOVERY"


@dataclass(frozen=True)
class Unsaved:
    """One file of unsaved work. It holds results and edits, and the way back to the data but not the data."""

    path: Path
    name: str
    origin: str
    when: datetime

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)


def folder() -> Path:
    from platformdirs import user_state_path

    return Path(os.environ.get(_FOLDER_VARIABLE) or user_state_path("napari-mmtest") / "unsaved")


def is_worth_keeping(state: State) -> bool:
    """Whether the study holds work by hand, which no button would bring back."""
    edited = state.domains is not None and state.domains.edits
    return bool(edited or state.kept or state.saved_views or state.left_out or state.stack != state.source.stack)


def origin_of(state: State) -> str:
    """Identify the files or the sample that the study came from."""
    paths = [str(Path(path).resolve()) for path in state.dataset.paths]
    return json.dumps({"sample": state.source.sample, "paths": [] if state.source.sample else paths})


def path_for(state: State, token: str) -> Path:
    """Name the file. The token keeps two windows, or two sittings, on the same data from overwriting each other."""
    return folder() / f"{hashlib.sha256(origin_of(state).encode()).hexdigest()[:16]}-{token}.h5"


def keep(state: State, path: Path) -> None:
    import h5py
    from anndata.io import write_elem

    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs["name"] = json.dumps(state.source.name)
        file.attrs["origin"] = origin_of(state)
        file.attrs["labels"] = json.dumps([str(Path(label).resolve()) for label in state.dataset.label_files])
        write_elem(file, "record", _record.to_record(state))


def waiting() -> list[Unsaved]:
    """List the unsaved work, newest first."""
    found = []
    for path in folder().glob("[0-9a-f]*.h5"):
        import h5py

        try:
            with h5py.File(path, "r") as file:
                when = datetime.fromtimestamp(path.stat().st_mtime)
                found.append(Unsaved(path, json.loads(file.attrs["name"]), file.attrs["origin"], when))
        except (OSError, KeyError, ValueError):
            continue
    return sorted(found, key=lambda unsaved: unsaved.when, reverse=True)


def recover(unsaved: Unsaved, progress: Progress = silent) -> State:
    import h5py
    from anndata.io import read_elem

    with h5py.File(unsaved.path, "r") as file:
        record, labels = read_elem(file["record"]), json.loads(file.attrs["labels"])
    _record.check_version(record)
    origin, options = json.loads(unsaved.origin), io.ReadOptions.from_json(record["read_options"])
    if origin["sample"]:
        state = _opening.open_sample(origin["sample"], subprogress(progress, 0, 0.8))
    else:
        # The slices' column and the genes' symbols may come from the tables that were added.
        first = replace(options, slice_column=None, gene_names=None) if labels else options
        if missing := [path for path in origin["paths"] if not Path(path).exists()]:
            raise InputError(f"The data is no longer at {missing[0]}. Put it back there, then press Restore again.")
        state = _opening.open_files([Path(path) for path in origin["paths"]], first, subprogress(progress, 0, 0.8))
    if present := [Path(label) for label in labels if Path(label).exists()]:
        state = _opening.add_labels(state, present)
    if state.dataset.options != options:
        state = _opening.reread(state, options)
    if not _record.is_about(state.source, record):
        raise InputError(
            f"The spots, genes or slices of {unsaved.name} have changed since this work. Put the earlier files back."
        )
    return _opening.restored(state.source, record, subprogress(progress, 0.9, 1))

"""A study's work, without its data, as text and arrays that HDF5 can hold.

A change to what is written needs a new `FORMAT_VERSION`, a migration in `from_record`, and a small file of the new
version in tests/study/formats. Every earlier version must go on opening.
"""

import hashlib
import json
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from napari_mmtest import __version__, domains, screening
from napari_mmtest._core.errors import InputError
from napari_mmtest.slices import Pose
from napari_mmtest.study.model._groups import Partition
from napari_mmtest.study.model._results import ClusteringInputs, Comparison, Domains, Embedding, Rival, TestResult
from napari_mmtest.study.model._source import Source
from napari_mmtest.study.model._stack import Slice, Stack
from napari_mmtest.study.model._stacked import InputKey
from napari_mmtest.study.model._state import State
from napari_mmtest.study.view._scene import Camera
from napari_mmtest.study.view._view import SavedView, View

FORMAT_VERSION = 1

Record = dict[str, Any]


def fingerprint(source: Source) -> str:
    """Identify the spots and genes, in their order, that the record's arrays are about."""
    digest = hashlib.sha256()
    for names in (source.adata.obs_names, source.genes, source.tissue.slice_names):
        digest.update("\n".join(names).encode("utf-8", "replace"))
    return digest.hexdigest()


def to_record(state: State) -> Record:
    arrays: dict[str, Any] = {}

    def store(array: np.ndarray) -> str:
        arrays[key := f"array_{len(arrays)}"] = np.asarray(array)
        return key

    def of_domains(found: Domains) -> dict[str, Any]:
        plain = {name: getattr(found, name) for name in ("names", "colors", "resolution", "n_genes", "notes", "edits")}
        return plain | {"labels": store(found.labels), "recipe": asdict(found.recipe), "versions": dict(found.versions)}

    def of_rival(rival: Rival) -> dict[str, Any]:
        labels = {"labels": store(rival.partition.labels), "count": rival.partition.count}
        return {"key": rival.key, "title": rival.title, "selected": store(rival.selected)} | labels

    tested, comparison = state.tested, state.comparison
    text = {
        "name": state.dataset.name,
        "reading": state.source.reading,
        "stack": asdict(state.stack),
        "test": asdict(state.test),
        "clustering": asdict(state.clustering),
        "histology_model": state.histology_model,
        "view": asdict(state.view),
        "saved_views": [asdict(saved) for saved in state.saved_views],
        "camera": state.camera and asdict(state.camera),
        "annotation": state.annotation,
        "marker_sets": dict(state.marker_sets),
        "selection": None if state.selection is None else store(state.selection),
        "tested": tested
        and {
            "basis": asdict(tested.basis),
            "histology_model": tested.histology_model,
            "versions": dict(tested.versions),
            "table": {name: store(column.to_numpy()) for name, column in tested.screening.table.items()},
        },
        "domains": state.domains and of_domains(state.domains),
        "kept": [of_domains(kept) for kept in state.kept],
        "umap": state.umap and {"points": store(state.umap.points), "recipe": asdict(state.umap.recipe)},
        "comparison": comparison
        and {"selected": store(comparison.selected), "rivals": [of_rival(rival) for rival in comparison.rivals]},
    }
    record = {
        "format_version": FORMAT_VERSION,
        "written_by": f"napari-mmtest {__version__}",
        "fingerprint": fingerprint(state.source),
        "read_options": json.dumps(asdict(state.dataset.options)),
        "state": json.dumps(text, default=_plain),
        "arrays": arrays,
    }
    return record | {"test": tested.screening.record()} if tested else record


def check_version(record: Record) -> None:
    version = int(record["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"This study was saved by a newer napari-mmtest (format {version}; this one reads up to {FORMAT_VERSION}). "
            "Update napari-mmtest to open it. The file has not been changed."
        )


def from_record(source: Source, record: Record) -> State:
    check_version(record)
    text, arrays = json.loads(record["state"]), record.get("arrays", {})

    def to_basis(plain: dict[str, Any]) -> InputKey:
        # What was up to date when it was saved stays so, however this release spells the reading options.
        return InputKey(source.reading if plain["reading"] == text["reading"] else "", _stack(plain["stack"]))

    def to_recipe(plain: dict[str, Any]) -> ClusteringInputs:
        settings = screening.ScreeningSettings(**plain["test"]), domains.DomainSettings(**plain["clustering"])
        return ClusteringInputs(to_basis(plain["basis"]), *settings, plain["histology_model"])

    def to_domains(plain: dict[str, Any]) -> Domains:
        partition = Partition(arrays[plain["labels"]], len(plain["names"]))
        words: dict[str, Any] = {name: tuple(plain[name]) for name in ("names", "colors", "notes", "edits")}
        numbers = {name: plain[name] for name in ("resolution", "n_genes", "versions")}
        return Domains("Domain", partition, recipe=to_recipe(plain["recipe"]), **words, **numbers)

    tested = umap = compared = None
    found = text["domains"] and to_domains(text["domains"])
    if plain := text["tested"]:
        table = pd.DataFrame({name: arrays[key] for name, key in plain["table"].items()}, index=source.genes)
        result = screening.Screening.restore(table, record["test"])
        tested = TestResult(result, to_basis(plain["basis"]), plain["histology_model"], plain["versions"])
    if plain := text["umap"]:
        umap = Embedding(arrays[plain["points"]], to_recipe(plain["recipe"]))
    if plain := text["comparison"]:
        rivals = (
            Rival(r["key"], r["title"], arrays[r["selected"]], Partition(arrays[r["labels"]], r["count"]))
            for r in plain["rivals"]
        )
        compared = Comparison(found.partition, arrays[plain["selected"]], tuple(rivals))
    return State(
        source=source,
        stack=_stack(text["stack"]),
        test=screening.ScreeningSettings(**text["test"]),
        clustering=domains.DomainSettings(**text["clustering"]),
        view=_view(text["view"]),
        histology_model=text["histology_model"],
        tested=tested,
        domains=found,
        kept=tuple(map(to_domains, text["kept"])),
        umap=umap,
        compared=compared,
        camera=text["camera"] and Camera(**_with_tuples(text["camera"])),
        annotation=text["annotation"],
        marker_sets={name: tuple(genes) for name, genes in text["marker_sets"].items()},
        selection=arrays[text["selection"]] if text["selection"] else None,
        saved_views=tuple(
            SavedView(saved["name"], _view(saved["view"]), Camera(**_with_tuples(saved["camera"])))
            for saved in text["saved_views"]
        ),
    )


def _plain(value: Any) -> Any:
    return sorted(map(int, value)) if isinstance(value, frozenset) else value.item()


def _with_tuples(plain: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in plain.items()}


def _view(plain: dict[str, Any]) -> View:
    sets: dict[str, Any] = {name: frozenset(plain[name]) for name in ("hidden", "focus", "surfaces")}
    return View(**_with_tuples(plain) | sets)


def _stack(plain: dict[str, Any]) -> Stack:
    slices = (Slice(**piece | {"pose": Pose(**piece["pose"])}) for piece in plain["slices"])
    return Stack(tuple(slices), plain["depth_from"])

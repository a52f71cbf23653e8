"""A study's work, without its data, as text and arrays that HDF5 can hold.

Settings and views are saved by their annotations, so a new field with a default needs nothing here. Any other change
needs a new `FORMAT_VERSION`, a step in `_migration`, and a small file of the new version in tests/study/formats. Every
earlier version must go on opening.
"""

import json
from dataclasses import asdict, replace
from typing import Any, get_type_hints

import numpy as np
import pandas as pd

from napari_mmtest import __version__, domains, io, patterns, screening
from napari_mmtest._core import keys
from napari_mmtest._core.data.fingerprint import digest
from napari_mmtest._core.errors import InputError
from napari_mmtest.study.model._groups import Partition
from napari_mmtest.study.model._results import (
    ClusteringInputs,
    Comparison,
    Detail,
    Domains,
    Embedding,
    GeneInputs,
    PatternResult,
    RivalResult,
    TestResult,
)
from napari_mmtest.study.model._source import DataSource
from napari_mmtest.study.model._stack import Stack
from napari_mmtest.study.model._stacked import InputKey
from napari_mmtest.study.model._state import STORED_FEATURES, State
from napari_mmtest.study.quality._filter import LeftOut, QualitySettings
from napari_mmtest.study.saving import _migration
from napari_mmtest.study.saving._plain import from_plain, to_plain
from napari_mmtest.study.view._view import SLICES, View

FORMAT_VERSION = 2

Record = dict[str, Any]

#: The fields of `State` that are saved by their annotations.
_PLAIN_FIELDS = (
    "test",
    "clustering",
    "quality",
    "excluded_genes",
    "pattern_settings",
    "slices_chosen",
    "separate_because",
    "histology_model",
    "view",
    "saved_views",
    "camera",
    "annotation",
)
_OTHER_DATA = (
    "The counts, positions or features have changed since this work was saved, so its results are out of date. "
    "Run the MM-test again."
)


def _fingerprint(source: DataSource) -> str:
    """Identify the spots and genes, in their order, that the record's arrays are about."""
    return digest("\n".join(source.adata.obs_names), "\n".join(source.genes))


def _features_key(source: DataSource, tested: TestResult | None) -> str:
    """Identify the stored embedding that the test took its distances from, if it did."""
    if tested is None:
        return ""
    key = keys.HISTOLOGY if tested.histology_model == STORED_FEATURES else tested.screening.settings.distance
    stored = source.adata.obsm.get(key) if key in (keys.HISTOLOGY, *source.embeddings) else None
    return "" if stored is None else digest(np.asarray(stored, np.float64))


class _Writer:
    """Turns results into JSON's types, and collects their arrays."""

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}

    def array(self, array: Any) -> str | None:
        """Store an array, or a dict of them, and return its key."""
        if array is None:
            return None
        self.arrays[key := f"array_{len(self.arrays)}"] = array
        return key

    def left_out(self, left_out: LeftOut | None) -> Record | None:
        return {"mask": self.array(left_out.mask), "steps": left_out.steps} if left_out else None

    def input_key(self, key: InputKey) -> Record:
        return to_plain(replace(key, left_out=None)) | {"left_out": self.left_out(key.left_out)}

    def inputs(self, inputs: GeneInputs) -> Record:
        plain = {name: to_plain(value) for name, value in vars(inputs).items() if name != "input_key"}
        return plain | {"input_key": self.input_key(inputs.input_key)}

    def tested(self, tested: TestResult) -> Record:
        return {
            "input_key": self.input_key(tested.input_key),
            "histology_model": tested.histology_model,
            "versions": dict(tested.versions),
            "table": {name: self.array(column.to_numpy()) for name, column in tested.screening.table.items()},
            "tested_depth": self.array(tested.screening.depth),
            "depth": self.array(tested.depth),
        }

    def domains(self, found: Domains) -> Record:
        detail = found.detail
        plain = {name: getattr(found, name) for name in ("names", "colors", "resolution", "n_genes", "notes", "edits")}
        return plain | {
            "labels": self.array(found.labels),
            "confidence": self.array(found.confidence),
            "inputs": self.inputs(found.inputs),
            "versions": dict(found.versions),
            "detail": detail
            and {
                "tree": self.array(detail.tree.to_arrays()),
                "rows": self.array(detail.rows),
                "level": detail.level,
                "nodes": detail.nodes,
                "names": list(detail.names.items()),
                "colors": list(detail.colors.items()),
            },
        }

    def patterns(self, result: PatternResult) -> Record:
        arrays = {"found": self.array(result.found.record()), "analysed": self.array(result.analysed)}
        return arrays | {"inputs": self.inputs(result.inputs)}

    def comparison(self, comparison: Comparison) -> Record:
        rivals = [
            {"key": rival.key, "title": rival.title, "selected": self.array(rival.selected)}
            | {"labels": self.array(rival.partition.labels), "count": rival.partition.count}
            for rival in comparison.rivals
        ]
        return {"selected": self.array(comparison.selected), "rivals": rivals}


def to_record(state: State) -> Record:
    source, write = state.source, _Writer()
    text = {name: to_plain(getattr(state, name)) for name in _PLAIN_FIELDS} | {
        "name": state.dataset.name,
        "data_key": source.data_key,
        "features_key": _features_key(source, state.tested),
        "slice_names": source.tissue.slice_names,
        "slices": write.array(source.tissue.slices),
        "stack": to_plain(state.stack),
        "left_out": write.left_out(state.left_out),
        "marker_sets": dict(state.marker_sets),
        "selection": write.array(state.selection),
        "tested": state.tested and write.tested(state.tested),
        "domains": state.domains and write.domains(state.domains),
        "kept": [write.domains(kept) for kept in state.kept],
        "patterns": state.patterns and write.patterns(state.patterns),
        "umap": state.umap and {"points": write.array(state.umap.points), "inputs": write.inputs(state.umap.inputs)},
        "comparison": state.comparison and write.comparison(state.comparison),
    }
    record = {
        "format_version": FORMAT_VERSION,
        "written_by": f"napari-mmtest {__version__}",
        "fingerprint": _fingerprint(source),
        "read_options": json.dumps(asdict(state.dataset.options)),
        "state": json.dumps(text, default=to_plain),
        "arrays": write.arrays,
    }
    return record | {"test": state.tested.screening.record()} if state.tested else record


def check_version(record: Record) -> None:
    version = int(record["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"This study was saved by a newer napari-mmtest (format {version}; this one reads up to {FORMAT_VERSION}). "
            "Update napari-mmtest to open it. The file has not been changed."
        )


def is_about(source: DataSource, record: Record) -> bool:
    """Whether the data has the record's spots, genes and slices. The slices may have been renamed."""
    if int(record["format_version"]) == 1:
        return record["fingerprint"] in _migration.fingerprints_1(source)
    if record["fingerprint"] != _fingerprint(source):
        return False
    saved = record["arrays"][json.loads(record["state"])["slices"]]
    return np.array_equal(pd.factorize(saved)[0], pd.factorize(source.tissue.slices)[0])


class _Reader:
    """The reverse of `_Writer`, for data that the record `is_about`."""

    def __init__(self, source: DataSource, text: Record, arrays: Record) -> None:
        self._source, self._arrays = source, arrays
        self._slice_names: dict[str, str] = {}
        #: For each slice's number when it was saved, its number now.
        self.slice_numbers: dict[int, int] = {}
        if "slices" in text:
            codes, first = np.unique(arrays[text["slices"]], return_index=True)
            self.slice_numbers = dict(zip(codes.tolist(), source.tissue.slices[first].tolist(), strict=True))
            old, new = text["slice_names"], source.tissue.slice_names
            self._slice_names = {old[was]: new[now] for was, now in self.slice_numbers.items()}

    def array(self, key: str | None) -> Any:
        return None if key is None else self._arrays[key]

    def stack(self, plain: Record) -> Stack:
        stack = from_plain(Stack, plain)
        slices = (replace(piece, name=self._slice_names.get(piece.name, piece.name)) for piece in stack.slices)
        return replace(stack, slices=tuple(slices))

    def left_out(self, plain: Record | None) -> LeftOut | None:
        return LeftOut(self.array(plain["mask"]), tuple(plain["steps"])) if plain else None

    def input_key(self, plain: Record) -> InputKey:
        stack, quality = self.stack(plain["stack"]), from_plain(QualitySettings, plain["quality"])
        return InputKey(plain["data"], stack, plain["spots"], quality, self.left_out(plain["left_out"]))

    def gene_inputs(self, plain: Record) -> GeneInputs:
        key, test = self.input_key(plain["input_key"]), from_plain(screening.ScreeningSettings, plain["test"])
        return GeneInputs(key, test, plain["histology_model"], tuple(plain["skipped_genes"]))

    def clustering_inputs(self, plain: Record) -> ClusteringInputs:
        clustering = from_plain(domains.DomainSettings, plain["clustering"])
        return ClusteringInputs(**vars(self.gene_inputs(plain)), clustering=clustering)

    def tested(self, plain: Record, record: Record) -> TestResult:
        table = pd.DataFrame({name: self.array(key) for name, key in plain["table"].items()}, index=self._source.genes)
        result = screening.Screening.restore(table, record, self.array(plain.get("tested_depth")))
        key, depth = self.input_key(plain["input_key"]), self.array(plain.get("depth"))
        return TestResult(result, key, plain["histology_model"], plain["versions"], depth)

    def domains(self, plain: Record) -> Domains:
        texts: dict[str, Any] = {name: tuple(plain[name]) for name in ("names", "colors", "notes", "edits")}
        if detail := plain.get("detail"):
            tree, rows = domains.DomainTree.from_arrays(self.array(detail["tree"])), self.array(detail["rows"])
            names, colors = dict(detail["names"]), dict(detail["colors"])
            detail = Detail(tree, rows, detail["level"], tuple(detail["nodes"]), names, colors)
        return Domains(
            title="Domain",
            partition=Partition(self.array(plain["labels"]), len(plain["names"])),
            inputs=self.clustering_inputs(plain["inputs"]),
            confidence=self.array(plain.get("confidence")),
            detail=detail,
            **texts,
            **{name: plain[name] for name in ("resolution", "n_genes", "versions")},
        )

    def patterns(self, plain: Record) -> PatternResult:
        found = patterns.Patterns.restore(self.array(plain["found"]))
        return PatternResult(found, self.array(plain["analysed"]), self.gene_inputs(plain["inputs"]))

    def comparison(self, plain: Record, against: Partition) -> Comparison:
        rivals = (
            RivalResult(r["key"], r["title"], self.array(r["selected"]), Partition(self.array(r["labels"]), r["count"]))
            for r in plain["rivals"]
        )
        return Comparison(against, self.array(plain["selected"]), tuple(rivals))


def from_record(source: DataSource, record: Record) -> State:
    """Bring the work back, on data that the record `is_about`."""
    check_version(record)
    text = json.loads(record["state"])
    if int(record["format_version"]) == 1:
        text = _migration.from_format_1(text, source)
    read, hints = _Reader(source, text, record.get("arrays", {})), get_type_hints(State)
    found, umap = text["domains"] and read.domains(text["domains"]), text["umap"]
    state = State(
        source=source,
        stack=read.stack(text["stack"]),
        left_out=read.left_out(text.get("left_out")),
        marker_sets={name: tuple(genes) for name, genes in text["marker_sets"].items()},
        selection=read.array(text["selection"]),
        tested=text["tested"] and read.tested(text["tested"], record["test"]),
        domains=found,
        kept=tuple(map(read.domains, text["kept"])),
        patterns=read.patterns(text["patterns"]) if text.get("patterns") else None,
        umap=umap and Embedding(read.array(umap["points"]), read.clustering_inputs(umap["inputs"])),
        compared=text["comparison"] and read.comparison(text["comparison"], found.partition),
        **{name: from_plain(hints[name], text[name]) for name in _PLAIN_FIELDS if name in text},
    )
    if read.slice_numbers:
        state = _with_slices_renumbered(state, read.slice_numbers)
    other_features = text.get("features_key", "") not in ("", _features_key(source, state.tested))
    return outdated(state) if other_features or text["data_key"] != source.data_key else state


def outdated(state: State) -> State:
    """Mark the results as made from other data than the file holds, and say so."""
    if (tested := state.tested) is None:
        return state
    tested = replace(tested, input_key=replace(tested.input_key, data=""))
    return replace(state, tested=tested, source=state.source.with_note(io.Note(_OTHER_DATA, True)))


def _with_slices_renumbered(state: State, numbers: dict[int, int]) -> State:
    """Renaming the slices can change their order, by which views name them."""

    def renumbered(view: View) -> View:
        return view.renumbered(numbers) if view.groups == SLICES else view

    views = tuple(replace(saved, view=renumbered(saved.view)) for saved in state.saved_views)
    return replace(state, view=renumbered(state.view), saved_views=views)

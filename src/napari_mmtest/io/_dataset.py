"""An opened data set: the user's data, the checked AnnData, and every guess between the two."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.data.matrix import in_memory, take_rows
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.io._load import load
from napari_mmtest.io.combine._labels import add_columns, read_labels
from napari_mmtest.io.combine._symbols import with_symbols
from napari_mmtest.io.common._errors import wrap_read_errors
from napari_mmtest.io.common._matrices import layers_of, shallow_copy
from napari_mmtest.io.common._names import extension
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import plain_key, unique_names
from napari_mmtest.io.common._report import Choice, Note, ReadReport, first_few
from napari_mmtest.io.discover._files import Paths, as_paths
from napari_mmtest.io.interpret._check import check_anndata
from napari_mmtest.io.tables._gene_symbols import read_gene_symbols
from napari_mmtest.io.tables._schema import GENE_MODELS
from napari_mmtest.io.tables._table import Table

if TYPE_CHECKING:
    from anndata import AnnData

#: Guesses that are made afresh when the option they rest on changes.
_DEPENDENTS = {
    "matrix": ("gene_names", "missing"),
    "positions": ("z", "z_levels", "pieces", "unit"),
    "slice_column": ("z", "z_levels", "pieces"),
    "table": ("matrix", "positions", "gene_names", "slice_column", "z", "z_levels", "pieces", "unit"),
    "genes_in": ("positions", "gene_names", "slice_column"),
}
_SETTLED_BEFORE_LABELS = ("slice_column", "positions", "pieces", "z_levels")


@dataclass(frozen=True, eq=False)
class Dataset:
    """What was opened and how it was understood. Changing an option gives a new one."""

    paths: tuple[Path, ...]
    name: str
    format: str
    original: "AnnData"  #: The user's data, untouched.
    adata: "AnnData"  #: The checked data.
    rows: np.ndarray  #: The place of each spot of `adata` in `original`.
    columns: np.ndarray  #: The place of each gene of `adata` in ``original.var``, or -1.
    options: ReadOptions  #: With every guess that applies filled in.
    choices: tuple[Choice, ...]
    notes: tuple[Note, ...]
    is_counts: bool
    unit: str | None
    microns_per_unit: float | None
    has_tissue_flag: bool  #: Whether the files say which spots are under the tissue.
    separate_samples: str  #: Why the slices are separate samples and no stack, as a sentence, or "".
    label_files: tuple[Path, ...] = ()  #: The tables of labels and of gene symbols that were added later.
    _symbol_files: tuple[Path, ...] = field(default=(), repr=False)
    _label_columns: tuple[str, ...] = field(default=(), repr=False)
    _asked: ReadOptions = field(default=ReadOptions(), repr=False)
    _parsing: ReadReport = field(default_factory=ReadReport, repr=False)

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that was read."""
        return (*self.paths, *self._parsing.files, *self.label_files)

    @property
    def slices_from_labels(self) -> bool:
        return not {*self._label_columns}.isdisjoint((self.options.slice_column or "").split("+"))

    @property
    def paths_to_read(self) -> tuple[Path, ...]:
        """What `read` needs for these options: the paths, and later tables that name the slices or the genes."""
        return (*self.paths, *(self.label_files if self.slices_from_labels else self._symbol_files))

    def with_options(self, options: ReadOptions, progress: Progress | None = None) -> "Dataset":
        """Understand the data anew. The files are read again only for an option that changes how they are parsed."""
        changed = {name: value for name, value in asdict(options).items() if value != getattr(self.options, name)}
        changed = {name: v for name, v in changed.items() if v is not None or getattr(self._asked, name) is not None}
        again = {name: None for parent in changed for name in _DEPENDENTS.get(parent, ())}
        asked = replace(self._asked, **(again | changed))
        if self.paths and any(ReadOptions.declared()[name].stage == "parse" for name in changed):
            # These name columns that are there only once the later tables are added again.
            late = ["slice_column"] * self.slices_from_labels + ["gene_names"] * bool(self._symbol_files)
            dataset = open_dataset(self.paths, replace(asked, **dict.fromkeys(late)), progress)
            for path in self.label_files:
                dataset = dataset.with_labels(path)
            if late:
                dataset = dataset._rebuilt(dataset.original, asked, dataset._parsing, silent)
            return replace(dataset, name=self.name, format=self.format)
        return self._rebuilt(self.original, asked, self._parsing, progress or silent)

    def _rebuilt(self, original: "AnnData", asked: ReadOptions, parsing: ReadReport, progress: Progress) -> "Dataset":
        dataset = _build(original, asked, self.paths, self.name, self.format, parsing, progress)
        added = {name: getattr(self, name) for name in ("label_files", "_symbol_files", "_label_columns")}
        return replace(dataset, **added)

    def _with_symbols(self, file: Path, table: Table | None, progress: Progress) -> "Dataset":
        parsing, symbols = (
            replace(self._parsing, notes=[*self._parsing.notes]),
            read_gene_symbols(file, table, progress),
        )
        original = with_symbols(self.original, symbols, file.name, parsing)
        if original is None:
            raise InputError(
                f"{file.name} does not name these genes: it lists {first_few(list(symbols), 2) or 'no symbols'}, and "
                f"the data has {first_few(self.adata.var_names, 2)}. Use a table of the same species and kind of id."
            )
        dataset = self._rebuilt(original, replace(self._asked, gene_names=None), parsing, silent)
        return replace(dataset, label_files=(*self.label_files, file), _symbol_files=(*self._symbol_files, file))

    def with_labels(self, path: str | os.PathLike[str], progress: Progress | None = None) -> "Dataset":
        """Add a table of per-spot labels, matched by spot name or position, or one of gene ids and their symbols.

        No column is overwritten, and the spots and genes stay the same.
        """
        (file,) = as_paths(path)
        report = ReadReport()
        with wrap_read_errors(file):
            table = None if extension(file) in GENE_MODELS else Table(file, self._asked, report)
            if table is None or table.symbol_columns:
                return self._with_symbols(file, table, progress or silent)
            labels = read_labels(table, self.adata, file, report)
        obs, all_obs = self.adata.obs.copy(), self.original.obs.copy()
        names = add_columns(obs, labels, self._label_columns, all_obs.columns).values()
        for name in names:
            codes = np.full(len(all_obs), -1)
            codes[self.rows] = obs[name].cat.codes
            all_obs[name] = pd.Categorical.from_codes(codes, dtype=obs[name].dtype)
        return replace(
            self,
            original=shallow_copy(self.original, obs=all_obs),
            adata=shallow_copy(self.adata, obs=obs),
            _label_columns=(*self._label_columns, *names),
            notes=(*self.notes, *report.notes),
            label_files=(*self.label_files, file),
            # A label such as "sample" or "x" must not change a guess that was already made.
            _asked=replace(self._asked, **{name: getattr(self.options, name) for name in _SETTLED_BEFORE_LABELS}),
            _parsing=replace(self._parsing, notes=[*self._parsing.notes, *report.notes]),
        )


def open_dataset(paths: Paths, options: ReadOptions | None = None, progress: Progress | None = None) -> Dataset:
    """Read files or folders. A saved study supplies the options it was read with, under those given here."""
    files, options, report = as_paths(paths), options or ReadOptions(), ReadReport()
    original, name, kind = load(files, options, report, subprogress(progress, 0, 0.85))
    study = original.uns.get(keys.STUDY)
    if isinstance(study, Mapping) and "read_options" in study:
        # Whether the counts fit in memory depends on this machine, not on the one that saved them.
        options = options.over(replace(ReadOptions.from_json(study["read_options"]), on_disk=None))
    return _build(original, options, files, name, kind, report, subprogress(progress, 0.85, 1))


def open_anndata(
    original: "AnnData",
    options: ReadOptions | None = None,
    paths: Iterable[str | os.PathLike[str]] = (),
    name: str = "data",
    format: str = "AnnData",
    progress: Progress | None = None,
) -> Dataset:
    """Check an AnnData that is already in memory. It is not changed."""
    files = tuple(map(Path, paths))
    return _build(original, options or ReadOptions(), files, name, format, ReadReport(), progress or silent)


def _build(
    original: "AnnData",
    asked: ReadOptions,
    paths: tuple[Path, ...],
    name: str,
    kind: str,
    parsing: ReadReport,
    progress: Progress,
) -> Dataset:
    report = ReadReport(list(parsing.notes), dict(parsing.choices), dict(parsing.settled))
    checked = check_anndata(original, asked, report, progress)
    report.notes.sort(
        key=lambda note: not note.text.startswith(("Data:", "Left out"))
    )  # The window shows the first few.
    options = ReadOptions(**report.settled).over(asked)
    checked.adata.uns[keys.READING] = {
        "format": kind,
        "options": json.dumps(asdict(options), ensure_ascii=False),
        "is_counts": checked.is_counts,
        "separate_samples": checked.separate_samples,
        "notes": [note.text for note in report.notes],
    }
    progress(1.0, "Opened")
    return Dataset(
        paths,
        name,
        kind,
        original,
        options=options,
        choices=tuple(report.choices.values()),
        notes=tuple(report.notes),
        _asked=asked,
        _parsing=parsing,
        **vars(checked),
    )


def read(
    paths: Paths,
    *,
    matrix: str | None = None,
    positions: str | None = None,
    gene_names: str | None = None,
    slice_column: str | None = None,
    z: str | None = None,
    unit: str | None = None,
    genes: str | None = None,
    controls: str | None = None,
    off_tissue: str | None = None,
    missing: str | None = None,
    bin_size: int | None = None,
    table: str | None = None,
    genes_in: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    on_disk: bool | None = None,
    pieces: str | None = None,
    z_levels: str | None = None,
    progress: Progress | None = None,
) -> "AnnData":
    """Read spatial transcriptomics data as an instrument or a paper's supplement gave it.

    Every option is guessed unless it is given. Whatever needs your attention is raised as a `UserWarning`.

    Parameters
    ----------
    paths
        A file or folder, or several: AnnData, SpatialData, Space Ranger, Xenium, MERSCOPE, CosMx, Stereo-seq,
        Slide-seq or plain tables. Several data sets become slices. Tables of labels become columns of ``obs``,
        and a table of gene ids and symbols (a features file, a BioMart export, a GTF) names the genes.
    matrix
        "X", "raw" or "layers/NAME". By default, the first that holds counts.
    positions
        "obsm/NAME", "obs/X,Y", "obs/X,Y,Z", or "names" for spot names such as 10x11.
    gene_names
        "index", "var/COLUMN" or "raw/COLUMN".
    slice_column
        The column of ``obs`` that names the slices, or "" for none.
    z
        Whether a third coordinate is a "depth" or a "slice" number.
    unit
        "µm", "mm", "px" or "unknown". It labels the positions and does not convert them.
    genes
        Where slices list different genes: "all" (zero where absent) or "shared".
    controls
        "drop" or "keep" control probes, blanks and other features that are not genes.
    off_tissue
        "drop" or "keep" spots whose ``in_tissue``, ``selected`` or ``tissue`` is 0.
    missing
        "drop" the genes that have missing values, or count those values as "zero".
    bin_size
        For Visium HD, in µm (0 for segmented cells). For Stereo-seq, in DNA nanoballs.
    table
        The table of a SpatialData store, the sheet of a workbook, or the assay of an R object.
    genes_in
        Whether a table has its genes in "rows" or "columns".
    decimal
        A table's decimal mark, "." or ",".
    encoding
        The code page of text that is not Unicode, such as "cp1252" or "gbk".
    on_disk
        Leave the counts of one .h5ad or .zarr on disk. By default, only if they are too large for memory.
    pieces
        "split" distant pieces of tissue in one slice into separate samples, or "join" them.
    z_levels
        Whether the levels of a z with few values are "slices", or depths in one "volume".
    progress
        Called with the share done and a few words. It may raise `Cancelled`.

    Returns
    -------
    AnnData
        With the file's other annotations, graphs, layers and ``raw``, and:

        ``X``
            The counts, as CSR unless they stay on disk. If they came from a layer, the file's X is in
            ``layers["original_X"]``.
        ``obsm["spatial"]``
            x, y and, if it is known, z.
        ``obs["slice"]``
            The slices, in order.
        ``var["gene_ids"]``, ``uns["spatial_unit"]``, ``uns["spatial"]``
            Gene ids, the unit and each slice's images, where they are known.
        ``uns["mm_read"]``
            The format, the options used, whether X holds counts, why the slices are separate samples (or ""), and
            notes on what was left out.

    Raises
    ------
    InputError
        If the files cannot be read, or can be read in more than one way. The message names the fix.

    Examples
    --------
    >>> import napari_mmtest as mm
    >>> adata = mm.read("sample_data/simulated_brain_small.h5ad")
    >>> adata.uns["mm_read"]["is_counts"]
    True
    """
    given: dict[str, Any] = {name: value for name, value in locals().items() if name not in ("paths", "progress")}
    dataset = open_dataset(paths, ReadOptions(**given), progress)
    for note in dataset.notes:
        if note.warning:
            warnings.warn(note.text, stacklevel=2)
    return _with_other_matrices(dataset)


def _with_other_matrices(dataset: Dataset) -> "AnnData":
    """Give the checked data the file's ``raw`` and its own X, or note what cannot come along.

    The window needs neither, as it keeps the original at hand.
    """
    adata, original, source = dataset.adata, dataset.original, dataset.options.matrix
    left_out = [
        f"the layer “{name}”"
        for name in layers_of(original)
        if plain_key(name) not in adata.layers and f"layers/{plain_key(name)}" != source
    ]
    left_out += [
        f"{where}[{name!r}]" for where in ("varm", "varp") for name in getattr(original, where) if source == "raw"
    ]
    if source != "X" and original.X is not None:
        if source != "raw" and in_memory(original.X):
            name = unique_names([*layers_of(adata), "original_X"])[-1]
            whole = original.X.shape == adata.shape
            adata.layers[name] = original.X if whole else original.X[dataset.rows][:, dataset.columns]
            adata.uns[keys.READING]["notes"].append(f"The file's own X is kept as the layer “{name}”.")
        else:
            left_out.append("the file's own X")
    if original.raw is not None and source != "raw":
        if in_memory(original.raw.X):
            raw = {
                "X": take_rows(original.raw.X, dataset.rows),
                "var": original.raw.var,
                "varm": dict(original.raw.varm),
            }
            adata = shallow_copy(adata, raw=raw)
        else:
            left_out.append("raw")
    if left_out:
        cause = "they are about other genes than raw" if source == "raw" else "they would have to be loaded"
        adata.uns[keys.READING]["notes"].append(f"Left out, as {cause}: {', '.join(left_out)}.")
    return adata

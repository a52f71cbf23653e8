"""Adding the tables of labels and of gene symbols that lie among the data's files."""

from typing import TYPE_CHECKING

from napari_mmtest._core.data.tissue import slices_of
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.io.combine._labels import add_columns, read_labels
from napari_mmtest.io.combine._symbols import with_symbols
from napari_mmtest.io.common._errors import wrap_read_errors
from napari_mmtest.io.common._names import mentions
from napari_mmtest.io.common._report import ReadReport, first_few
from napari_mmtest.io.discover._files import InputFile
from napari_mmtest.io.discover._inventory import InputFiles, TableFile
from napari_mmtest.io.interpret._genes import lacks_symbols
from napari_mmtest.io.tables._gene_symbols import read_gene_symbols

if TYPE_CHECKING:
    from anndata import AnnData


def add_label_tables(adata: "AnnData", sheets: list[TableFile], report: ReadReport, progress: Progress) -> None:
    ours: list[str] = []
    unused = []
    for sheet in sheets:
        progress(0.95, f"Reading {sheet.shown.name}")
        if sheet.table.holds_values and sheet.table.names_genes:
            report.warn(f"{sheet.table.name} is passed over. If it holds a slice's counts, give it its own folder.")
            continue
        if not sheet.table.holds_labels:
            unused.append(sheet.table.name)
            continue
        try:
            with wrap_read_errors(sheet.table.path):
                labels = read_labels(sheet.table, adata, sheet.shown, report)
            # A column without a header is named after its file, as in H1_truth, and is one with H2_truth.
            if not sheet.table.has_header and len(labels) == 1:
                labels = {_without_slice(name, slices_of(adata)[1]): values for name, values in labels.items()}
            ours += add_columns(adata.obs, labels, ours).values()
        except InputError as error:
            report.warn(f"The labels in {sheet.table.name} are not used. {error}")
    if unused:
        report.note(f"Not used, as they hold no counts, positions or labels of these spots: {first_few(unused, 5)}.")


def _without_slice(name: str, slices: tuple[str, ...]) -> str:
    for piece in sorted(slices, key=len, reverse=True):
        if mentions(name, piece):
            return name.replace(piece, "", 1).strip("_.- ") or "label"
    return name


def with_symbol_tables(adata: "AnnData", found: InputFiles, report: ReadReport, progress: Progress) -> "AnnData":
    """Name the genes by the first table of symbols that fits. One that was not asked for never replaces symbols."""
    nearby = [(InputFile(s.table.path, s.shown), s.table) for s in found.nearby if s.table.symbol_columns]
    for file, table in sorted((*found.symbols, *nearby), key=lambda pair: (not pair[0].chosen, pair[1] is None)):
        if not file.chosen and not lacks_symbols(adata):
            break
        report.files.append(file.shown)
        try:
            named = with_symbols(adata, read_gene_symbols(file.path, table, progress), file.shown.name, report)
        except InputError as error:
            report.warn(f"The gene symbols in {file.shown.name} are not used. {error}")
            continue
        if named is not None:
            return named
        report.note(f"{file.shown.name} is not used: its gene ids are not those of the data.", warning=file.chosen)
    return adata

"""Tables that give gene ids their symbols: a features file, a BioMart export, a GTF or a GFF3."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from napari_mmtest._core.progress import Progress
from napari_mmtest.io.common._errors import wrap_read_errors
from napari_mmtest.io.common._names import SYMBOL_COLUMNS, plain_gene_id
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.tables._table import Table
from napari_mmtest.io.tables._text import text_blocks

#: A gene's id and symbol in the last column of a GTF, of GENCODE's GFF3, and of Ensembl's GFF3.
_ATTRIBUTES = (
    (r'gene_id "(?P<text>[^"]+)"', r'[;\t] ?(?:gene_name|gene_symbol|gene) "(?P<text>[^"]+)"'),
    (r"[;\t]gene_id=(?P<text>[^;]+)", r"[;\t](?:gene_name|Name)=(?P<text>[^;]+)"),
)


def read_gene_symbols(path: Path, table: Table | None, progress: Progress) -> dict[str, str]:
    """Return the symbol of each id, without versions. `table` is the file's table, or None for a GTF or GFF3."""
    with wrap_read_errors(path):
        pairs = _from_gene_models(path, progress) if table is None else _from_table(table, progress)
        return {plain_gene_id(gene): symbol for gene, symbol in pairs if gene and symbol not in ("", "NA", "-")}


def _from_table(table: Table, progress: Progress) -> Iterator[tuple[str, str]]:
    assert table.symbol_columns is not None
    ids, symbols = table.symbol_columns
    if table.keys[symbols] not in SYMBOL_COLUMNS:  # A features file has no header, so that is its first gene.
        yield from ((table.header[j], table.header[symbols]) for j in ids)
    for rows in table.rows(progress, pad=True):
        names = rows.column(table.kept[symbols]).to_pylist()
        for j in ids:
            yield from zip(rows.column(table.kept[j]).to_pylist(), names, strict=True)


def _from_gene_models(path: Path, progress: Progress) -> Iterator[tuple[str, str]]:
    for block, done in text_blocks(path, None, ReadReport(), 4_000_000):
        progress(done, f"Reading {path.name}")
        lines = pa.array(block.split("\n"))
        genes = lines.filter(pc.match_substring(lines, "gene\t"))  # A GTF of exons alone has no such lines.
        lines = genes if len(genes) else lines
        for patterns in _ATTRIBUTES:
            ids, symbols = (pc.struct_field(pc.extract_regex(lines, pattern), 0).to_pylist() for pattern in patterns)
            yield from {(gene, symbol) for gene, symbol in zip(ids, symbols, strict=True) if gene and symbol}

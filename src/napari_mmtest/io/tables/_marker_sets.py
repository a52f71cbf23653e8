"""Known marker sets: GMT, long or wide tables, or pasted lines."""

import os
import re
from collections.abc import Iterable

from napari_mmtest._core.errors import InputError
from napari_mmtest.io.common._errors import wrap_read_errors
from napari_mmtest.io.common._names import GENE_COLUMNS, extension, normalized, stem
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.discover._files import as_paths
from napari_mmtest.io.tables._schema import MISSING, NUMBER, WORKBOOKS
from napari_mmtest.io.tables._text import CELL, sheet_blocks, sheet_names, split_cells, text_blocks

_MAX_CHARACTERS = 100_000_000
_GENES = (*GENE_COLUMNS, "officialgenesymbol", "marker", "markers", "markergene", "markergenes", "genesymbols", "names")
_SETS = (
    *("celltype", "cellname", "set", "setname", "geneset", "gsname", "markerset", "cluster", "group", "region"),
    *("domain", "layer", "type", "term", "pathway", "signature", "annotation", "label", "class", "name", "source"),
)
#: What Cyrillic, Greek, Chinese, Japanese or Korean look like when they are read as Western European.
_GARBLED = re.compile(r"[^\x00-\x7f]{3,}|(?<![A-Za-z])[^\x00-\x7f][!-~]?[^\x00-\x7f]\S?(?![A-Za-z])")
_FORMS = "Write one set a line, as in “DG: Prox1, C1ql2”, or use a GMT file or a table with columns “set” and “gene”."

Sets = dict[str, list[str]]


def read_marker_sets(path: str | os.PathLike[str]) -> Sets:
    """Read a GMT, CSV, text or .xlsx file into the genes of each set, in the file's order."""
    (file,) = as_paths(path)
    with wrap_read_errors(file):
        if extension(file) in WORKBOOKS:
            sheets = {name: _rows(_joined(sheet_blocks(file, name, 1_000_000))) for name in sheet_names(file)}
            sets = _collect(pair for name, rows in sheets.items() if rows for pair in _from_table(rows, name))
        else:
            report = ReadReport()
            text = _joined(text_blocks(file, None, report, 1_000_000))
            if "encoding" in report.settled and (garbled := _GARBLED.search(text)):
                raise InputError(
                    f"{file.name} does not say how its letters are encoded, and “{garbled[0]}” is not Western "
                    "European. Save it as .xlsx or “CSV UTF-8”, or paste its content."
                )
            sets = _collect(_from_gmt(text) if extension(file) == ".gmt" else _from_text(text, stem(file)))
    if not sets:
        raise InputError(f"No marker sets were found in {file.name}. {_FORMS}")
    return sets


def parse_marker_sets(text: str) -> Sets:
    """Read pasted text: lines of "name: gene, gene", GMT, cells from a spreadsheet, or a bare list of genes."""
    sets = _collect(_from_text("\n".join(text.replace("\ufeff", "").splitlines()), "Markers"))
    if not sets:
        raise InputError(f"No marker sets were found in the text. {_FORMS}")
    return sets


def _joined(blocks: Iterable[tuple[str, float]]) -> str:
    text = ""
    for block, _ in blocks:
        text += block
        if len(text) > _MAX_CHARACTERS:
            raise InputError("The file is far too large for marker sets. Check that it is the right file.")
    return text


def _collect(pairs: Iterable[tuple[str, str]]) -> Sets:
    """Gather (set, cell) pairs, where a cell may list several genes."""
    sets: dict[str, dict[str, None]] = {}
    spellings: dict[str, str] = {}
    for name, cell in pairs:
        name = spellings.setdefault(name.casefold().strip(" ."), name)
        for gene in re.split(r"[\s,;|，、]+", cell):
            gene = gene.strip("\"'[]")
            listed = gene.lower() not in MISSING or gene == "nan"  # a gene of the fly
            if name.strip() and listed and not re.fullmatch(r"[-+]?\d*\.\d+(e.\d+)?", gene):
                sets.setdefault(name.strip(), {})[gene] = None
    return {name: list(genes) for name, genes in sets.items()}


def _rows(text: str) -> list[list[str]]:
    rows = [[cell.strip() for cell in line.split(CELL)] for line in text.split("\n")]
    return [row for row in rows if any(row) and not row[0].startswith(("#", "sep="))]


def _from_gmt(text: str) -> list[tuple[str, str]]:
    return [(row[0], cell) for row in _rows(split_cells(text, "\t")) for cell in row[2:]]


def _from_text(text: str, unnamed: str) -> list[tuple[str, str]]:
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith(("#", "sep="))]
    named = [re.fullmatch(r"([^\t]+)[:：](?!//)(.*)", line.strip()) for line in lines]
    if lines and sum(map(bool, named)) >= len(lines) / 2 and named[0]:
        pairs: list[tuple[str, str]] = []
        for line, found in zip(lines, named, strict=True):
            pairs.append((found[1].strip("\"' "), found[2]) if found else (pairs[-1][0], line))
        return pairs
    if len(lines) == 1 and "\t" not in lines[0] and not {*map(normalized, lines[0].split(","))} & {*_GENES}:
        return [(unnamed, lines[0])]
    delimiter = max("\t;|,", key=lambda mark: sum(mark in line for line in lines))
    rows = _rows(split_cells("\n".join(lines), delimiter))
    described = [row for row in rows if len(row) > 2 and (row[1].lower() in MISSING or re.search("[ :]", row[1]))]
    if delimiter == "\t" and rows and len(described) == len(rows):
        return _from_gmt(text)
    return _from_table(rows, unnamed) if rows else []


def _from_table(rows: list[list[str]], unnamed: str) -> list[tuple[str, str]]:
    def filled(row: list[str]) -> int:
        return len(row) - row.count("")

    while len(rows) > 1 and filled(rows[0]) == 1 and max(map(filled, rows[1:5])) > 1:
        rows = rows[1:]
    width = max(map(len, rows))
    if len(rows[0]) == width - 1 and set(map(normalized, rows[0])) & set(_GENES) and len(rows[-1]) == width:
        rows = [["", *rows[0]], *rows[1:]]
    ragged = len(set(map(filled, rows))) > 1
    used = [j for j in range(width) if any(row[j : j + 1] not in ([], [""]) for row in rows)]
    rows = [[row[j] if j < len(row) else "" for j in used] for row in rows]
    keys, body = [normalized(cell) for cell in rows[0]], [row for row in rows[1:] if row != rows[0]]
    gene = next((keys.index(key) for key in _GENES if key in keys), None)
    group = next((keys.index(key) for key in _SETS if key in keys), None)
    if gene is not None:
        if group is None:
            others = [j for j in range(len(keys)) if j != gene and keys[j]]
            worded = [j for j in others if not all(NUMBER.fullmatch(row[j]) for row in body) or len(keys) == 2]
            group = min(worded, key=lambda j: len({row[j] for row in body}), default=None)
        # A name written once above its genes, as merged cells leave it, holds until the next.
        pairs, name = [], unnamed
        for row in body:
            name = name if group is None else row[group] or name
            pairs += [(name, cell) for cell in (row[gene:] if gene == len(keys) - 1 or not keys[-1] else [row[gene]])]
        return pairs
    if len(keys) == 1:
        return [(unnamed, row[0]) for row in rows]
    if group == 0:
        return [(row[0], cell) for row in body for cell in row[1:]]
    if len(keys) == 2 and not ragged:
        sizes = [len({row[j] for row in rows}) for j in (0, 1)]
        if min(sizes) <= 0.6 * len(rows) or any(re.search("[,;]", row[1]) for row in rows):
            first = int(sizes[1] < sizes[0])
            return [(row[first], row[1 - first]) for row in rows]
    # Sets in columns leave the header full and empty cells below; sets in rows leave the first column full.
    if all(row[0] for row in rows) and any(filled(row) > filled(rows[0]) for row in rows[1:]):
        return [(row[0], cell) for row in rows for cell in row[1:]]
    return [(name, row[j]) for j, name in enumerate(rows[0]) for row in body]

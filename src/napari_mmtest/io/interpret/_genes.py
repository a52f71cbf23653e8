"""Gene names, and the features that are not genes."""

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.words import counted
from napari_mmtest.io.common._matrices import hints_of
from napari_mmtest.io.common._names import GENE_ID, GENE_ID_COLUMNS, SYMBOL_COLUMNS, normalized, share_matching
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import SEURAT_INDEX, plain_frame, plain_key, text_index, texts, unique_names
from napari_mmtest.io.common._report import ReadReport, first_few

if TYPE_CHECKING:
    from anndata import AnnData

CONTROL = re.compile(
    r"(blank[-_. ]?\d+|blank[-_].*|neg(ative)?[-_. ]?(control|prb|probe).*|negative\d+|systemcontrol.*|falsecode.*"
    r"|(unassigned|deprecated)[-_ ]?codeword.*|antisense_.*|intergenic_region.*|genomic_?control.*"
    r"|__(no_feature|ambiguous|too_low_aqual|not_aligned|alignment_not_unique).*)",
    re.IGNORECASE,
)
_MONTH = "(jan|feb|m[aä]r|mrz|apr|sep|o[ck]t|nov|de[cz])[a-z]*\\.?"
_DATE = re.compile(
    rf"\d{{1,2}}[-./ ]+{_MONTH}([-./ ]\d+)?|(mar|sep|dec|oct|feb|apr|nov)[-/ ]\d\d|\d{{4}}-\d\d-\d\d([ T].*)?"
    r"|\d{1,2}[/.]\d{1,2}[/.]\d{2,4}",
    re.IGNORECASE,
)


def _are_codes(names: pd.Index | np.ndarray) -> bool:
    return share_matching(names, GENE_ID) > 0.5 or share_matching(names, re.compile(r"\d+")) > 0.9


def _name_sources(var: pd.DataFrame, raw: pd.DataFrame | None) -> dict[str, np.ndarray]:
    """Return the possible lists of names by option value, the likeliest first."""
    names = var.index.to_numpy()
    ids = [var[name] for name in var if normalized(name) in GENE_ID_COLUMNS]
    sources = {"index": np.where(_are_blank(names) & ids[0].notna(), texts(ids[0]), names) if ids else names}
    tables = {"var": var}
    if raw is not None and raw.index.is_unique and var.index.isin(raw.index).all():
        tables["raw"] = raw.loc[var.index]
    for where, table in tables.items():
        ranks = {name: i for i, name in enumerate(SYMBOL_COLUMNS)}
        for name in sorted(table.columns, key=lambda name: ranks.get(normalized(name), len(ranks))):
            column = table[name]
            if column.dtype.kind != "O" or f"var/{name}" in sources:
                continue
            values = texts(column)
            absent = column.isna().to_numpy() | _are_blank(values)
            given = values[~absent]
            if len(set(given)) > (len(given) if normalized(name) in SYMBOL_COLUMNS else len(values)) / 3:
                sources[f"{where}/{name}"] = np.where(absent, sources["index"], values)
    return sources


def _are_blank(names: np.ndarray) -> np.ndarray:
    """Mark what stands for no name. One "nan" alone is the fly's gene nanchung; several are missing values."""
    blank = np.isin([name.strip() for name in names], ["", "NA", "None", "unnamed"])
    return blank | ((names == "nan") & (np.count_nonzero(names == "nan") > 1))


def _best_source(sources: dict[str, np.ndarray]) -> str:
    if not _are_codes(sources["index"]):
        return "index"
    named = [key for key in sources if normalized(key.partition("/")[2]) in SYMBOL_COLUMNS]
    symbols = [
        key
        for key in named
        if share_matching(sources[key], GENE_ID) < 0.9 and share_matching(sources[key], re.compile(r"\d+")) < 0.9
    ]
    return next(iter(symbols or ([] if share_matching(sources["index"], GENE_ID) > 0.5 else named)), "index")


def gene_table(
    adata: "AnnData", matrix: str, wanted: str | None, report: ReadReport
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the matrix's genes under unique names, and the place of each in ``adata.var`` (-1 if it has none)."""
    own = plain_frame(adata.var)
    raw = None if adata.raw is None else plain_frame(adata.raw.var)
    if matrix == "raw" and raw is not None:
        sources, own_sources = _name_sources(raw, None), _name_sources(own, raw)
        columns = max(
            (
                unique_names(own_sources[own_key]).get_indexer(unique_names(sources[raw_key]))
                for own_key, raw_key in ((_best_source(own_sources), _best_source(sources)), ("index", "index"))
            ),
            key=lambda found: (found >= 0).sum(),
        )
        extra = own.drop(columns=[name for name in own if name in raw]).reset_index(drop=True).reindex(columns)
        var = plain_frame(pd.concat([raw, extra.set_axis(raw.index)], axis=1))
        sources |= {key: names for key, names in _name_sources(var, None).items() if key not in sources}
    else:
        var, columns, sources = own, np.arange(len(own)), _name_sources(own, raw)

    hinted = hints_of(adata).get("gene_names")
    key = wanted or (hinted if hinted in sources else _best_source(sources))
    if key not in sources:
        where, _, column = key.partition("/") if key.startswith(("var/", "raw/")) else ("var", "", key)
        key = f"{where}/{plain_key(column)}"
    if key not in sources:
        raise InputError(f"There are no gene names in {wanted!r}. Choose one of {', '.join(sources)}.")
    labels = {k: f"{k.partition('/')[2] or 'As listed'} ({first_few(names, 2)})" for k, names in sources.items()}
    report.settle("gene_names", key, "Gene names", labels)
    if key not in ("index", hinted):
        column = key.partition("/")[2]
        report.note(f"Gene names are taken from the column “{'_index' if column == SEURAT_INDEX else column}”.")
    if key == hinted and keys.GENE_IDS not in var:
        var[keys.GENE_IDS] = pd.Series(sources["index"], index=var.index, dtype=object)
    if keys.GENE_IDS not in var:
        named = [names for k, names in sources.items() if normalized(k.partition("/")[2]) in GENE_ID_COLUMNS]
        ids = next((names for names in (sources["index"], *named) if share_matching(names, GENE_ID) > 0.5), None)
        if ids is not None:
            var[keys.GENE_IDS] = pd.Series(ids, index=var.index, dtype=object)
    names = text_index(sources[key])
    if not names.is_unique:
        repeated = names[names.duplicated()].unique()
        report.note(
            f"{counted(len(repeated), 'gene name')} appeared more than once ({first_few(repeated)}). "
            "The repeats are kept apart, with -1, -2, … added."
        )
    if share_matching(names, re.compile(r"\d*|unnamed")) > 0.9:
        report.warn(f"The genes have no names, only “{first_few(names)}”. Choose a column that names them, or add one.")
    dates = [name for name in names if _DATE.fullmatch(name)]
    if dates:
        report.warn(
            f"Excel seems to have turned {counted(len(dates), 'gene name')} into dates ({first_few(dates)}), as "
            "it does with MARCH1 or SEPT2. They are kept as written; correct them in the file, or use the "
            "original table."
        )
    var.index = unique_names(names)
    return var, columns


def genes_in_use(var: pd.DataFrame, source: dict, options: ReadOptions, report: ReadReport) -> np.ndarray:
    """Mark the genes to keep: no control probes, and only the shared ones where slices measured different genes."""
    keep = np.ones(len(var), bool)
    controls = np.array([bool(CONTROL.fullmatch(name)) for name in var.index], bool)
    for column in (keys.FEATURE_TYPES, "feature_type"):
        if column in var and (genes := np.array([normalized(kind) == "geneexpression" for kind in var[column]])).any():
            controls |= ~genes & var[column].notna().to_numpy() & ~_are_blank(texts(var[column]))
    if controls.any() and not controls.all():
        choice = options.controls or "drop"
        report.settle("controls", choice, "Control probes", {"drop": "Set aside", "keep": "Keep as genes"})
        if choice == "drop":
            keep &= ~controls
            report.note(
                f"Set aside {counted(controls.sum(), 'feature')} as controls, blanks or otherwise not genes "
                f"({first_few(var.index[controls])})."
            )
    if keys.IN_ALL_SLICES in var and not (shared := var[keys.IN_ALL_SLICES].to_numpy(bool))[keep].all():
        choice = options.genes or str(source.get("genes", "shared"))
        n_shared, n_all = (shared & keep).sum(), keep.sum()
        labels = {"all": f"All {n_all:,}, zero where absent", "shared": f"The {n_shared:,} shared by all slices"}
        report.settle("genes", choice, "Genes", labels)
        if choice == "shared":
            keep &= shared
        report.note(
            f"{n_shared:,} of {n_all:,} genes are shared by all slices. "
            + (
                "The others count as zero where a slice does not list them, as a count table omits genes it never saw."
                if choice == "all"
                else "The others are left out, since a slice that does not list them may not have measured them."
            ),
            warning=bool(n_shared < n_all / 2),
        )
    return keep


def lacks_symbols(adata: "AnnData") -> bool:
    """Tell whether the best names that the genes have are ids or numbers."""
    sources = _name_sources(plain_frame(adata.var), None)
    return _are_codes(sources[_best_source(sources)])

"""What the names of columns, spots, genes and files reveal. Needs only the standard library."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

#: Spot names such as 10x11, 13.064x6.086 or 01A_10x11.
GRID_NAME = re.compile(r"(?:(.*)[_:\- ]|X)?(\d+(?:[.,]\d+)?)[xX×](\d+(?:[.,]\d+)?)")
#: Names such as 12_34, which may be positions or, say, a field of view and a cell.
NUMBER_PAIR = re.compile(r"()(\d+(?:\.\d+)?)[_\-:](\d+(?:\.\d+)?)")
BARCODE = re.compile(r"(.*?)([ACGTN]{12,}|s_\d{3}um_\d+_\d+)(.*)", re.IGNORECASE)
SPOT_NAME = re.compile(
    rf"{GRID_NAME.pattern}|{BARCODE.pattern}|(.*[_\-. ])?(spot|cell|bead|barcode|(bin|bc)(?!\d))[_\-. ]?\d+.*"
    r"|[a-p]{8}-\d|c_\d+_\d+_\d+",
    re.IGNORECASE,
)
GENE_ID = re.compile(r"(\w+_)?(ENS[A-Z]*G\d{6,}|FBgn\d+|WBGene\d+|AT[1-5CM]G\d{5})(\.\d+)?")
#: Enough of the usual gene families to tell a list of genes from a list of spots.
GENE_NAME = re.compile(
    rf"{GENE_ID.pattern}|(gene|rp[ls]|slc|col|cd|krt|znf|zfp|tmem|cxcl|ccl|il|sox|wnt|fgf|gm|linc|ndufa|atp)[_ ]?\d\w*"
    r"|mt-\w+|\w+rik|actb|gapdh|malat1|mbp|gfap|vim|epcam|snap25|plp1|acta2|b2m|apoe|sst|pvalb|gad[12]|prox1|hpca",
    re.IGNORECASE,
)

SPOT_COLUMNS = (
    *("barcode", "barcodes", "spot", "spots", "spotid", "spotname", "cellid", "cell", "cells", "cellname", "bead"),
    *("beadid", "cellbarcode", "spotbarcode", "beadbarcode", "entityid", "celllabel", "obsnames"),
)
ROW_COLUMNS = ("", "id", "name", "names", "index", "rownames", "unnamed0", "rowid")
GENE_COLUMNS = (
    *("genename", "genenames", "genesymbol", "symbol", "gene", "genes", "featurename", "feature", "features"),
    *("geneid", "geneids", "ensemblid", "ensembl"),
)
SLICE_COLUMNS = (
    *("slice", "sliceid", "slicename", "slices", "section", "sectionid", "sectionindex", "brainsectionlabel"),
    *(kind + end for kind in ("slice", "section") for end in ("no", "nr", "num", "number", "idx", "label")),
    *("sliceindex", "sectionname", "sections", "nsection", "tissuesection", "zslice", "puck", "puckid"),
    *("libraryid", "bregma", "sampleid", "sample", "samplename", "library", "slide", "slideid", "origident", "batch"),
)
ANIMAL_COLUMNS = tuple(
    kind + end
    for kind in ("animal", "mouse", "donor", "patient", "subject", "embryo", "replicate")
    for end in ("", "id")
)
#: Found in the normalised names of columns that group spots by what they are.
GROUPING = re.compile(r"clust|leiden|louvain|label|annot|domain|region|layer|class|type|group|res\d|kmeans|graph")
#: Arrays and columns that look like positions and are not.
EMBEDDING = re.compile(r"umap|t[-_.]?sne|pca|(?<![a-z])pc_?\d", re.IGNORECASE)
#: Normalised names of numeric columns that describe a spot, and so are not genes.
ABOUT_SPOTS = re.compile(
    r"fov|(in|under|on|is)tissue|select(ed|ion)|passedqc"
    r"|(cell|nucleus|nuc)?(area|volume)(um2?)?|width|height|aspectratio|total|sum|depth"
    r"|(n|num|total)(counts?|features?|genes?|umis?|reads|cells)(rna|spatial|sct|bycounts)?|.*(counts|count)"
    r"|(percent|pct)(mt|mito|ribo|rb|rp|hb|counts).*|log1p.*|.*clusters?(id)?|leiden.*|louvain.*|labels?|annotation|domain|region|layer|class"
    r"|celltype|graphbased|kmeans.*|.*snnres.*|(umap|tsne)\d|m(in|ax)[xyz]|animalid|replicate|nuclei|sizefactor"
    r"|(mean|max)(dapi|panck|cd\d+|membranestain)|libsize|librarysize|groundtruth|length"
    r"|sum(umi|gene)s?|ngenes.+|celltypeid|tissue|age|stage|timepoint"
)

#: Words that make a column a measurement of the spots, and those that do so beside another word (Max is a gene).
_MEASURES = frozenset(
    (
        *("area", "volume", "density", "elongation", "confidence", "perimeter", "solidity", "eccentricity", "diameter"),
        *("radius", "anisotropy", "circularity", "roundness", "compactness", "orientation", "intensity", "lifespan"),
        *("transcripts", "molecules", "reads", "quality", "probability", "distance", "entropy", "saturation"),
    )
)
_QUALIFIERS = frozenset(
    (
        *("mean", "median", "avg", "average", "max", "min", "std", "sd", "total", "sum", "num", "number", "count"),
        *(
            "frac",
            "fraction",
            "pct",
            "percent",
            "ratio",
            "score",
            "index",
            "idx",
            "id",
            "size",
            "length",
            "raw",
            "pass",
        ),
    )
)
#: Of a table's genes: the normalised names of columns of symbols, the likeliest first, and of ids.
SYMBOL_COLUMNS = (
    *("genesymbol", "genesymbols", "symbol", "symbols", "genename", "genenames", "featurename", "hgncsymbol"),
    *("mgisymbol", "approvedsymbol", "markersymbol", "externalgenename", "geneshortname", "realgenename"),
    *("originalindex", "features", "gene", "genes", "name"),
)
GENE_ID_COLUMNS = (
    *("geneids", "geneid", "ensemblid", "ensembl", "ensemblgeneid", "genestableid", "genestableidversion"),
    *("entrezid", "entrezgeneid", "ncbigeneid", "featureid", "id"),
)

# Column names of x, y (and z), normalised, the most trusted first. "{}" stands for the axis.
_AXES = (
    *(("stereoml", "stereodv", "stereoap"), "{}ccf", "aligned{}", "{}aligned", "center{}globalpx", "{}slidemm"),
    *("{}centroid", "centroid{}", "center{}", "centre{}", "{}center", "global{}", "{}global", "{}globalpx"),
    *(("pxlcolinfullres", "pxlrowinfullres"), ("imagecol", "imagerow"), "new{}", "{}um", "{}µm", "{}μm", "{}mm"),
    *("{}", "{}coord", "coord{}", "{}coordinate", "{}coords", "{}coor", "{}pos", "pos{}", "{}position", "position{}"),
    *("{}location", "spatial{}", ("spatial1", "spatial2", "spatial3"), "sdim{}", "pixel{}", "{}pixel", "{}px"),
)
_LAST_AXES = (("arraycol", "arrayrow"), ("col", "row"), ("column", "row"))
_NOT_SPACE = re.compile(r"umap|tsne|pca|^m(in|ax)|m(in|ax)$|size|width|chr", re.IGNORECASE)
# An x that stands as a word of its own, unlike those of the gene pairs DDX3X and DDX3Y or Eif2s3x and Eif2s3y.
_AXIS_X = re.compile(r"(?:(?<![A-Za-z0-9])[xX]|(?<=[a-z])X)(?=$|[\W_]|[A-Z][a-z])")
_EXTENSIONS = re.compile(
    r"(\.(gz|bz2|xz|zip|tar|tgz|csv|tsv|txt|tab|xlsx|xlsm|parquet|h5ad|h5|zarr|mtx|gem|gmt"
    r"|loom|gef|rds|rda|rdata|gtf|gff3?|png|jpe?g|json|geojson))+$",
    re.IGNORECASE,
)


def normalized(name: object) -> str:
    """Return a name in lower case without spaces and punctuation, for comparing."""
    return re.sub(r"[\W_]+", "", str(name)).lower()


def share_matching(names: Any, pattern: re.Pattern[str]) -> float:
    """Return the share of the names that match, judged from up to 1,000 of them."""
    sample = names[:: max(1, len(names) // 500)]
    return sum(bool(pattern.fullmatch(str(name))) for name in sample) / max(1, len(sample))


def stem(path: Path) -> str:
    return _EXTENSIONS.sub("", path.name) or path.name


def extension(path: Path) -> str:
    """Return the ending that names the format, in lower case and without that of the compression."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix


def name_tokens(text: str) -> list[str]:
    """Split a name into its words and numbers: "Slice01_xy" gives slice, 1, xy."""
    return [word.lstrip("0") or "0" for word in re.findall(r"[^\W\d_]+|\d+", text.casefold())]


def mentions(text: str, name: str) -> bool:
    """Tell whether the words of `name` stand together in `text`. "H1_labels" mentions "H1", but "H10" does not."""
    return bool(name_tokens(name)) and f" {' '.join(name_tokens(name))} " in f" {' '.join(name_tokens(text))} "


def position_columns(columns: Iterable[Any]) -> list[tuple[str, ...]]:
    """Return the sets of columns whose names say x, y and perhaps z, the most trusted first."""
    names = [
        name for name in columns if isinstance(name, str) and re.search("[xyz]|stereo|col|row|spatial", name.lower())
    ]
    # R calls an unnamed first column "X", so of "X" and "x" the one spelled like its y is taken.
    x = "x" if "y" in names else "X"
    by_key: dict[str, str] = {}
    for name in sorted(names, key=lambda name: name != x):
        by_key.setdefault(normalized(name), name)

    def listed(patterns: Iterable[Any]) -> list[tuple[str, ...]]:
        keys = [[p.format(axis) for axis in "xyz"] if isinstance(p, str) else p for p in patterns]
        return [
            tuple(by_key[k] for k in axes if k in by_key) for axes in keys if axes[0] in by_key and axes[1] in by_key
        ]

    found = listed(_AXES)
    for name in names:
        if len(name) > 1 and (match := _AXIS_X.search(name)) and not _NOT_SPACE.search(name):
            y, z = (name[: match.start()] + axis + name[match.end() :] for axis in ("yz" if match[0] == "x" else "YZ"))
            if y in names:
                found.append((name, y, z) if z in names else (name, y))
    if "z" in by_key:
        found = [(*axes, by_key["z"]) if len(axes) == 2 else axes for axes in found]
    unique: dict[tuple[str, ...], tuple[str, ...]] = {}
    for axes in found + listed(_LAST_AXES):
        unique.setdefault(axes[:2], axes)
    return sorted(unique.values(), key=lambda axes: bool(re.search("local|fov", axes[0].lower())))


def is_statistic(name: str) -> bool:
    """Tell whether a column's name, such as n_transcripts, avgConfidence or Mean.CD45, is that of a measurement."""
    parts = [part.lower() for part in re.split(r"[_. ]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{3})", name) if part]
    if not _MEASURES.isdisjoint(parts) or re.match(r"n[_.][A-Za-z]{3}", name):
        return True
    return sum(not part.isdecimal() for part in parts) > 1 and not _QUALIFIERS.isdisjoint(parts)


def plain_gene_id(name: str) -> str:
    """Return an id without its version and genome: GRCh38_ENSG00000141510.16 gives ENSG00000141510."""
    return found[2] if (found := GENE_ID.fullmatch(name)) else name

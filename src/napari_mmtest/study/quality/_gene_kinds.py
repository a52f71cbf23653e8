"""Mitochondrial, ribosomal and haemoglobin genes, told by their symbols.

They are abundant and follow the state of a section (damage, blood) as much as its anatomy.
"""

import re
from collections.abc import Iterable

import numpy as np

MITOCHONDRIAL = "mitochondrial"
RIBOSOMAL = "ribosomal"
HAEMOGLOBIN = "haemoglobin"

_MITOCHONDRIAL_PROTEINS = r"nd[1-6]|nd4l|co[1-3]|cyt?b|atp[68]"

#: Each pattern must match a whole symbol, in any letter case.
_SYMBOLS = {
    MITOCHONDRIAL: (
        r"mt[-:].+",  # human MT-CO1, mouse and zebrafish mt-Co1, fly mt:CoI
        rf"mt[._]?({_MITOCHONDRIAL_PROTEINS}|rnr[12])",  # as R writes them: MT.CO1. MT1A and MTOR are nuclear.
        r"mt[._]t[a-z][12]?",  # transfer RNAs
        r"nd[1-6]|nd4l|cox[1-3]|cytb|atp[68]",  # NCBI's names, used for pig, chicken and macaque
        r"(nduo|ctc|ctb)[-.][1-6]|atmg\d{5}",  # worm and Arabidopsis
    ),
    RIBOSOMAL: (
        r"rp[ls]-?\d{1,2}([abxl]|a[abl]|y[12]|l1)?([-.]\d)?|rplp[0-2]|rpsa",  # not the kinases RPS6KA1...
        r"rp[ls]\d{1,2}[al]?[-.]ps\d*",  # mouse pseudogenes, which take their reads
        r"rna?(5|5[-._]8|18|28|45)s([-.]rs\d+|n?\d*)",  # ribosomal RNA: Rn18s-rs5, RNA28SN5
    ),
    HAEMOGLOBIN: (
        r"hb[abdegmqz]\d?|hbq1[ab]",  # not HBEGF, HBP1 or HBS1L
        r"hb[ab][-.](a[1-3]|b[12st]|bh[0-3]|[xy])",  # mouse and rat
        r"hb[ab][ae]\d(\.\d)?",  # zebrafish
    ),
}
_GENOME = r"((grch|grcm|hg|mm)\d+[-_]+)?"  # Cell Ranger's prefix where two species were sequenced together
_REPEAT = r"(-\d)?"  # added to a symbol that occurs twice
_PATTERN = re.compile(
    _GENOME + "(" + "|".join(f"(?P<{kind}>{'|'.join(forms)})" for kind, forms in _SYMBOLS.items()) + ")" + _REPEAT,
    re.IGNORECASE,
)


def gene_kinds(symbols: Iterable[str]) -> np.ndarray:
    """Return each gene's kind, or "" for an ordinary gene."""

    def kind_of(symbol: str) -> str:
        match = _PATTERN.fullmatch(symbol)
        return next(kind for kind in _SYMBOLS if match[kind]) if match else ""

    return np.array([kind_of(str(symbol)) for symbol in symbols], object)

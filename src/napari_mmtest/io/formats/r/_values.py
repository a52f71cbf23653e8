"""R's vectors, lists, tables and matrices as their NumPy, pandas and SciPy counterparts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import RObject, RObjectType
from scipy import sparse

from napari_mmtest._core.errors import InputError
from napari_mmtest.io.common._limits import check_memory, check_shape
from napari_mmtest.io.common._matrices import check_structure, compact
from napari_mmtest.io.common._plain import text_index
from napari_mmtest.io.formats.r._parser import NA_INTEGER, Deferred

_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
#: What an S4 slot holds in place of NULL.
_NULL_SLOT = b"\x01NULL\x01"


class RValue:
    """One parsed R value. As in R, what is absent is NULL, which is false and empty."""

    def __init__(self, parsed: RObject | None) -> None:
        parsed = parsed and (parsed.referenced_object or parsed)
        kind = parsed.info.type if parsed else None
        is_null = kind is RObjectType.NILVALUE or (parsed and kind is RObjectType.SYM and _symbol(parsed) == _NULL_SLOT)
        self._parsed, self._kind = (None, None) if is_null else (parsed, kind)

    def __bool__(self) -> bool:
        return self._parsed is not None

    def slot(self, *names: str) -> "RValue":
        """Return an S4 slot or an attribute. With several names, each is looked up in the one before."""
        found = self
        for name in names:
            found = dict(_pairs(found._parsed and found._parsed.attributes)).get(name, RValue(None))
        return found

    @property
    def classes(self) -> list[str]:
        return list(self.slot("class").array())

    def text(self) -> str:
        """Return the first string, or ""."""
        return (self._kind is RObjectType.STR and next(iter(self.array()), "")) or ""

    def elements(self) -> list["RValue"]:
        """Return the elements of a list, or of one of Bioconductor's lists and tables."""
        if self._parsed is None or self._kind is not RObjectType.VEC:
            return inner.elements() if (inner := self.slot("listData")) else []
        return [RValue(element) for element in self._parsed.value]

    def named(self) -> dict[str, "RValue"]:
        """Return the elements of a list or an environment by name. Those without a name get their number."""
        if self._parsed and self._kind is RObjectType.ENV:
            chains = [self._parsed.value.frame, *(self._parsed.value.hash_table.value or ())]
            return {name: value for chain in chains for name, value in _pairs(chain)}
        if self._kind is RObjectType.LIST:
            return dict(_pairs(self._parsed))
        if inner := self.slot("listData"):
            return inner.named()
        names, found = list(self.slot("names").array()), {}
        for i, element in enumerate(self.elements()):
            name = names[i] if i < len(names) and names[i] else str(i + 1)
            found[f"{name}.{i + 1}" if name in found else name] = element
        return found

    def __getitem__(self, name: str) -> "RValue":
        return self.named().get(name, RValue(None))

    @property
    def size(self) -> int:
        """The bytes that `array` would have to fetch."""
        return self._parsed.value.size if self._parsed and isinstance(self._parsed.value, Deferred) else 0

    def array(self) -> np.ndarray:
        """Return a vector's values as they are stored, flat. Anything else has none."""
        stored = self._parsed and self._parsed.value
        if isinstance(stored, Deferred):
            return stored.fetch()
        return stored if isinstance(stored, np.ndarray) else np.empty(0)

    @property
    def shape(self) -> tuple[int, ...]:
        """The dimensions of an array or of a sparse matrix."""
        return tuple((self.slot("dim") or self.slot("Dim")).array().tolist())

    def shaped(self) -> np.ndarray:
        return self.array().reshape(self.shape, order="F")

    def names_along(self, axis: int) -> pd.Index:
        """Return a matrix's row names (0) or column names (1), which may be none."""
        names = (self.slot("dimnames") or self.slot("Dimnames")).elements()
        return text_index(names[axis].array() if names else ())

    def column(self) -> Any:
        """Return a vector or factor with its missing values, or None for anything that is no column of a table."""
        if "Rle" in self.classes:
            runs = self.slot("values").column()
            return runs.take(np.repeat(np.arange(len(runs)), self.slot("lengths").array()))
        if self._kind not in _VECTORS:
            return None
        values = self.array()
        if values.dtype != np.int32:
            return values
        missing = values == NA_INTEGER
        if levels := self.slot("levels"):
            codes, names = pd.factorize(levels.array())
            return pd.Categorical.from_codes(np.append(-1, codes)[np.where(missing, 0, values)], text_index(names))
        if self._kind is RObjectType.LGL:
            return pd.arrays.BooleanArray(values != 0, missing) if missing.any() else values != 0
        return np.where(missing, np.nan, values) if missing.any() else values

    def frame(self) -> pd.DataFrame:
        """Return a data.frame or Bioconductor's DataFrame, without its columns of lists, matrices or tables."""
        names = (self.slot("row.names") or self.slot("rownames")).array()
        counted = self.slot("nrows").array()
        if names.dtype == np.int32 and len(names) == 2 and names[0] == NA_INTEGER:  # R's short form of 1, 2, ... n
            names, counted = names[:0], abs(names[1:])
        index = text_index(names if len(names) or not len(counted) else np.arange(1, counted[0] + 1))
        columns = {name: value.column() for name, value in self.named().items()}
        kept = {name: column for name, column in columns.items() if column is not None and len(column) == len(index)}
        return pd.DataFrame(kept, index=index)

    def spots_by_genes(self, name: str) -> sparse.csr_matrix:
        """Return the transpose of one of R's matrices of genes by spots. `name` is the file's, for messages."""
        kind = next(iter(self.classes), "matrix")
        if kind == "DelayedMatrix" and self.slot("seed").shape:
            return self.slot("seed").spots_by_genes(name)
        if kind not in ("matrix", "dgeMatrix", "dgCMatrix", "dgRMatrix", "dgTMatrix") or len(self.shape) != 2:
            raise InputError(
                f"The counts of {name} are of the class {kind}, which cannot be read: they may lie in another file. "
                'In R, replace them with as(counts, "dgCMatrix") and save the object again.'
            )
        shape = self.shape[::-1]
        check_shape(name, *shape)
        stored = self if kind == "matrix" else self.slot("x")
        # The values as R keeps them, their whole-number copy, and the indices with a copy where they need sorting.
        check_memory(name, (2.2 if kind == "dgCMatrix" else 3.5) * stored.size)
        if kind in ("matrix", "dgeMatrix"):
            return sparse.csr_matrix(compact(np.asarray(stored.column())).reshape(shape))
        i, j, starts = (self.slot(key).array() for key in "ijp")
        values = compact(stored.array())
        if kind == "dgTMatrix":
            return sparse.csr_matrix((values, (j, i)), shape=shape)
        by_spots = kind == "dgCMatrix"
        matrix = (sparse.csr_matrix if by_spots else sparse.csc_matrix)((values, i if by_spots else j, starts), shape)
        check_structure(matrix)
        return matrix.tocsr()


def _symbol(parsed: RObject) -> bytes:
    return (parsed.referenced_object or parsed).value.value


def _pairs(pairlist: RObject | None) -> Iterator[tuple[str, RValue]]:
    while pairlist is not None and pairlist.info.type is RObjectType.LIST:
        value, rest = pairlist.value
        if pairlist.tag is not None:
            yield _symbol(pairlist.tag).decode(errors="replace"), RValue(value)
        pairlist = rest


def embedding_key(name: str) -> str:
    """Return scanpy's key for a reduction: "X_umap", but "spatial" for positions."""
    return name.lower() if name.lower() == "spatial" else f"X_{name.lower()}"


def choose_assay(name: str, assays: list[str], wanted: str | None) -> str:
    """Return the assay that was asked for, or else the first."""
    if not assays:
        raise InputError(f"{name} holds no counts. In R, save the object from before they were removed.")
    if wanted is not None and wanted not in assays:
        raise InputError(f"{name} has no assay {wanted!r} with values. Choose one of {', '.join(assays)}.")
    return wanted or assays[0]

"""Tables and nested values in the forms that every version of anndata can save."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest._core.data.images import SAVED_SLASH

#: The new name of a column called "_index", which Seurat's converter leaves and anndata refuses to write.
SEURAT_INDEX = "original_index"


def _all_text(values: pd.Index | pd.Series) -> bool:
    return pd.api.types.infer_dtype(values, skipna=False) == "string"


def texts(values: Iterable[Any]) -> np.ndarray:
    """Return an object array of str."""
    if isinstance(values, pd.Index | pd.Series) and values.dtype == object and _all_text(values):
        return values.to_numpy(copy=True)
    values = values.tolist() if hasattr(values, "tolist") else values
    return np.array([v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values], dtype=object)


def text_index(values: Iterable[Any], name: Any = None) -> pd.Index:
    if isinstance(values, pd.Index) and values.dtype == object and _all_text(values):
        return values.rename(name)  # A view, which remembers whether it is unique.
    return pd.Index(texts(values), dtype=object, name=name)


def unique_names(names: Iterable[Any]) -> pd.Index:
    """Number the repeats as scanpy does: A, A-1, A-2."""
    index = text_index(names)
    if index.is_unique:
        return index
    values, taken = index.to_numpy(copy=True), set(index)
    last: dict[str, int] = {}
    for i in np.flatnonzero(index.duplicated()):
        name = values[i]
        while values[i] in taken:
            last[name] = last.get(name, 0) + 1
            values[i] = f"{name}-{last[name]}"
        taken.add(values[i])
    return pd.Index(values, dtype=object)


def plain_key(key: Any) -> str:
    name = str(key).replace("/", SAVED_SLASH)
    return {"_index": SEURAT_INDEX, "": "unnamed", ".": "unnamed"}.get(name, name)


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a new table with unique, legal column names and columns of one type each."""
    names = unique_names(map(plain_key, frame.columns))
    columns = {name: _plain_column(frame.iloc[:, i]) for i, name in enumerate(names)}
    label = frame.index.name
    keep_label = isinstance(label, str) and label == plain_key(label) and label not in names
    plain = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
    plain.index = text_index(frame.index, label if keep_label else None)
    return plain


def _plain_column(column: pd.Series) -> pd.Series:
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        if categories.dtype.kind in "iufb":
            return column
        return pd.Series(pd.Categorical.from_codes(column.cat.codes, unique_names(categories), column.cat.ordered))
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind == "boolean":
            return column.astype("boolean")
        if kind in ("integer", "floating", "mixed-integer-float"):
            return pd.to_numeric(column)
    if column.dtype.kind in "iufb":
        if isinstance(column.dtype, np.dtype) or isinstance(
            column.array, pd.arrays.IntegerArray | pd.arrays.BooleanArray
        ):
            return column
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    absent = column.isna().to_numpy()
    values = texts(column)
    if not absent.any():
        return pd.Series(values, dtype=object)
    values[absent] = None
    codes, categories = pd.factorize(values, sort=True)
    return pd.Series(pd.Categorical.from_codes(codes, text_index(categories)))


def plain_value(value: Any) -> Any:
    """Return a value of ``uns`` or ``obsm`` in a form that can be saved. Arrays of numbers are shared, not copied."""
    if isinstance(value, Mapping):
        kept = {key: item for key, item in value.items() if item is not None}
        return dict(zip(unique_names(map(plain_key, kept)), map(plain_value, kept.values()), strict=True))
    if isinstance(value, pd.DataFrame):
        return plain_frame(value)
    if isinstance(value, str | bool | int | float | np.number | np.bool_) or sparse.issparse(value):
        return value
    if isinstance(value, pd.Categorical):
        return _plain_column(pd.Series(value)).array
    if isinstance(value, list | tuple | set | range | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        items = list(value)
        if any(isinstance(item, Mapping) for item in items):
            return plain_value(dict(enumerate(items)))
        try:
            value = np.array(items)
        except ValueError:
            return plain_value(dict(enumerate(items)))
    if isinstance(value, np.ndarray):
        return texts(value.ravel()).reshape(value.shape) if value.dtype.kind in "OMmU" else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def numbers(column: pd.Series) -> np.ndarray:
    """Return a column as floats, reading text with either decimal mark."""
    if column.dtype.kind not in "iuf":
        text = pd.Series([v.decode() if isinstance(v, bytes) else str(v) for v in column.tolist()], dtype=object)
        column = pd.to_numeric(text.str.strip().str.replace(",", ".").str.replace("−", "-"), errors="coerce")
    return column.to_numpy(dtype=np.float64, na_value=np.nan)

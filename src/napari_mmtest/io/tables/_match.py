"""Matching the rows of a table to spots, by name or by position."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.spatial import cKDTree

from napari_mmtest._core.data.tissue import spot_spacing
from napari_mmtest.io.common._names import (
    BARCODE,
    GRID_NAME,
    NUMBER_PAIR,
    ROW_COLUMNS,
    SPOT_COLUMNS,
    normalized,
    position_columns,
    share_matching,
)
from napari_mmtest.io.common._plain import numbers, text_index

#: A label may lie this far from its spot, in spot spacings.
_REACH = 0.35


@dataclass(frozen=True, eq=False)
class RowMatch:
    """For each spot its row in the table, or -1."""

    rows: np.ndarray
    how: str = "name"
    columns: tuple[str, ...] = ()  #: The table's columns that served as names.
    error: float = 0.0  #: The mean distance, for a match by position.

    @property
    def count(self) -> int:
        return int((self.rows >= 0).sum())

    @property
    def rank(self) -> tuple[int, float]:
        return self.count, -self.error


def no_match(n: int) -> RowMatch:
    return RowMatch(np.full(n, -1))


def _look_up(wanted: pd.Index, listed: pd.Index) -> np.ndarray:
    """Find each name. One that is repeated on either side could mean several spots, so it matches nothing."""
    # Arrow, unlike pandas, lets other threads run while it hashes a million names.
    names = pa.array(np.concatenate([wanted.to_numpy(object), listed.to_numpy(object)]), pa.large_string())
    ours, theirs = np.split(names.dictionary_encode().indices.to_numpy(), [len(wanted)])
    place = np.full(len(names), -1)
    place[theirs] = np.arange(len(theirs))
    place[(np.bincount(ours, minlength=len(names)) > 1) | (np.bincount(theirs, minlength=len(names)) > 1)] = -1
    return place[ours]


def _loose(names: pd.Index) -> pd.Index:
    """Undo what R and spreadsheets do to names: AAAC.1 for AAAC-1, X10 for 10, 7.0 for 7, another letter case."""
    pattern = re.compile(r"^x(?=\d)|(?<=\d)\.0$|^0+(?=\d+$)")
    return text_index(re.sub(r"[\W_]", ".", pattern.sub("", name.strip().casefold())) for name in names)


def _barcodes(names: pd.Index) -> pd.Index:
    return text_index(found[2].upper() if (found := BARCODE.fullmatch(name)) else name for name in names)


def match_names(wanted: pd.Index, listed: pd.Index) -> np.ndarray:
    """Return the place of each wanted name in `listed`, or -1, allowing for the usual changes of spelling."""
    best = _look_up(wanted, listed)
    if (best >= 0).sum() >= min(len(wanted), len(listed)) / 2:
        return best
    spellings = [_loose, _barcodes] if share_matching(wanted, BARCODE) > 0.5 else [_loose]
    found = [best, *(_look_up(spell(wanted), spell(listed)) for spell in spellings)]
    return max(found, key=lambda rows: (rows >= 0).sum())


def name_columns(frame: pd.DataFrame) -> Iterator[tuple[tuple[str, ...], pd.Index]]:
    """Yield the columns of a table that may name spots, the likeliest first, with those names."""
    keys = {normalized(name): name for name in reversed(frame.columns)}
    axes = {name for names in position_columns(frame.columns) for name in names}
    if "fov" in keys:
        for cell in (name for name in frame if normalized(name) == "cellid"):
            yield (), text_index(frame[keys["fov"]].astype(str) + "_" + frame[cell].astype(str))
    texts = [
        name
        for name in frame
        if frame[name].dtype.kind == "O" and frame[name][:5000].nunique() > len(frame[:5000]) / 50
    ]
    named = [keys[key] for key in (*SPOT_COLUMNS, *ROW_COLUMNS) if key in keys]
    first = [frame.columns[0]] if frame.iloc[:, 0].dtype.kind in "iu" and frame.iloc[:, 0].is_unique else []
    for name in dict.fromkeys([*named, *texts[:3], *first]):
        if name not in axes:
            yield (name,), text_index(frame[name])


def by_name(names: pd.Index, frame: pd.DataFrame) -> RowMatch:
    """Match by the best column of names, or names such as 10x11 by the table's x and y."""
    best = no_match(len(names))
    for columns, listed in name_columns(frame):
        is_id = any(normalized(name) in SPOT_COLUMNS for name in columns)
        if len(names) != len(listed) and not is_id and are_row_numbers(names) and are_row_numbers(listed):
            continue  # One table has lost rows and was numbered afresh, and nothing says which rows.
        found = RowMatch(match_names(names, listed), "name", columns)
        best = max(best, found, key=lambda match: match.rank)
        if best.count == len(names):
            return best
    if share_matching(names, GRID_NAME) > 0.9:
        grid = by_position([positions_in_names(names)], frame)
        best = max(best, RowMatch(grid.rows, "name", (), grid.error), key=lambda match: match.count)
    return best


def by_position(places: list[np.ndarray], frame: pd.DataFrame) -> RowMatch:
    """Match each spot to the row at its position, trying every kind of position that either side has."""
    best = no_match(len(places[0]))
    for axes in position_columns(frame.columns):
        listed = np.column_stack([numbers(frame[name]) for name in axes])
        for place in places:
            width = min(place.shape[1], listed.shape[1])
            best = max(best, _nearest(place[:, :width], listed[:, :width]), key=lambda match: match.rank)
    return best


def _nearest(spots: np.ndarray, listed: np.ndarray) -> RowMatch:
    known, given = np.flatnonzero(np.isfinite(spots).all(axis=1)), np.flatnonzero(np.isfinite(listed).all(axis=1))
    rows = np.full(len(spots), -1)
    if not len(known) or not len(given):
        return RowMatch(rows)
    reach = _REACH * spot_spacing(spots[known], np.zeros(len(known), np.int32))
    distances, nearest = cKDTree(spots[known]).query(listed[given], distance_upper_bound=reach)
    close = np.flatnonzero(np.isfinite(distances))
    error = float(distances[close].mean() / reach) if len(close) else 0.0
    # Unrelated positions also fall near spots now and then: seldom most of them, and at any distance within reach.
    if (error > 0.5 and len(close) < 0.9 * min(len(given), len(known))) or len(close) > 1.5 * len(set(nearest[close])):
        return RowMatch(rows)
    # Slices on one grid have spots at the same x and y, and a label there could be meant for any of them.
    if pd.DataFrame(spots[known]).duplicated(keep=False).to_numpy()[nearest[close]].sum() > len(close) / 4:
        return RowMatch(rows)
    close = close[np.argsort(-distances[close])]
    rows[known[nearest[close]]] = given[close]
    return RowMatch(rows, "position", (), error)


def positions_in_names(names: Iterable[str]) -> np.ndarray:
    found = (GRID_NAME.fullmatch(str(name)) or NUMBER_PAIR.fullmatch(str(name)) for name in names)
    pairs = [[float(m[i].replace(",", ".")) for i in (2, 3)] if m else [np.nan, np.nan] for m in found]
    return np.array(pairs, np.float64).reshape(-1, 2)


def are_row_numbers(names: pd.Index) -> bool:
    """Tell whether the names merely count the rows, from 0 or from 1."""
    return len(names) > 0 and any(
        names[0] == str(start) and names.equals(text_index(range(start, start + len(names)))) for start in (0, 1)
    )

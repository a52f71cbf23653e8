"""Giving counts the positions that came in a table of their own."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.io.common._errors import wrap_read_errors
from napari_mmtest.io.common._matrices import hints_of
from napari_mmtest.io.common._names import SLICE_COLUMNS, mentions, normalized, stem
from napari_mmtest.io.common._plain import text_index
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.interpret._groupings import barcode_tags
from napari_mmtest.io.tables._match import RowMatch, are_row_numbers, by_name, name_columns, no_match
from napari_mmtest.io.tables._table import Table

if TYPE_CHECKING:
    from anndata import AnnData


@dataclass(eq=False)
class PositionsTable:
    """A table of positions, read when it is first needed."""

    table: Table
    shown: Path
    progress: Progress
    dropped: bool = True  #: False for one that merely lies beside the dropped file.
    likeness: float = 0.0  #: Of its name to that of the counts.
    used: bool = False
    pictures: dict[str, Path] = field(default_factory=dict)

    @cached_property
    def frame(self) -> pd.DataFrame:
        with wrap_read_errors(self.table.path):
            frame = self.table.frame(self.progress)
        j = self.table.name_column
        # A row that is given twice still names one spot.
        repeated = j is not None and len(pa.array(frame.iloc[:, j]).unique()) < len(frame)
        return frame.drop_duplicates(ignore_index=True) if repeated else frame

    def match(self, names: pd.Index, piece: str, own: pd.DataFrame | None = None) -> RowMatch:
        """Match by name, within a slice if the table covers several, or else row by row if it names no spots."""
        frame = self.frame
        best = by_name(names, frame)
        if (samples := barcode_tags(names)) is not None and barcode_tags(text_index(frame.iloc[:, 0])) is None:
            # The counts of several samples are merged, and this table may be that of the one it is named after.
            where = f"{self.shown.parent.parent.name} {self.shown.parent.name} {stem(self.shown)}"
            if len(mine := [tag for tag in samples.unique() if not tag.isdecimal() and mentions(where, tag)]) == 1:
                spots, rows = np.flatnonzero(samples == mine[0]), no_match(len(names)).rows
                found = by_name(names[spots], frame)
                rows[spots] = found.rows
                if found.count >= best.count:
                    return RowMatch(rows, "name", found.columns)
        column = _slice_column(frame)
        if column and best.count < len(names):
            tags, rows = frame[column].astype(str).to_numpy(), no_match(len(names)).rows
            own_column = None if own is None else _slice_column(own)
            own_tags = own[own_column].astype(str).to_numpy() if own is not None and own_column else None
            wanted = (
                set(tags)
                if own_tags is not None
                else {max((t for t in set(tags) if mentions(piece, t)), key=len, default="")}
            )
            for tag in wanted & set(tags):
                spots = np.arange(len(names)) if own_tags is None else np.flatnonzero(own_tags == tag)
                members = np.flatnonzero(tags == tag)
                found = by_name(names[spots], frame.iloc[members]) if len(spots) else no_match(0)
                rows[spots] = np.append(members, -1)[found.rows]
                best = max(best, RowMatch(rows.copy(), "name", found.columns), key=lambda match: match.count)
        if best.count < len(names) == len(frame) and (self.dropped or self.likeness):
            listed = [found for _, found in name_columns(frame)]
            unnamed = all(are_row_numbers(found) for found in listed) or are_row_numbers(names)
            if any(found.equals(names) for found in listed):
                return RowMatch(np.arange(len(names)))
            if unnamed and (best.count < len(names) / 2 or are_row_numbers(names)):
                return RowMatch(np.arange(len(names)), "order", (), 1.0)
        return best

    def match_unnamed(self, match: RowMatch) -> RowMatch:
        """Keep a match of counts that name no spots only if the table has a row for each of them, and no more."""
        rows = len(self.frame)
        if (column := _slice_column(self.frame)) and match.count:
            rows = int((self.frame[column] == self.frame[column].iloc[match.rows.max()]).sum())
        n = len(match.rows)
        return match if match.count == n and n in (rows, len(self.frame)) else no_match(n)


def _slice_column(frame: pd.DataFrame) -> str | None:
    return next((name for key in SLICE_COLUMNS for name in frame if normalized(name) == key), None)


def fit_of_names(position_tables: list[PositionsTable], names: pd.Index, piece: str) -> float:
    """Return 1 if these are the names of the spots that a candidate places, 0.5 if their number is right, or 0."""
    matches = [candidate.match(names, piece) for candidate in position_tables]
    return max((0.5 if m.how == "order" else 1.0 for m in matches if m.count > len(names) / 10), default=0.0)


def add_positions(
    adata: "AnnData", name: str, position_tables: list[PositionsTable], report: ReadReport
) -> list[PositionsTable]:
    """Add to ``obs`` the columns of the candidate that fits best, or of one for each slice, and return those."""
    names = text_index(adata.obs_names)
    matches = {candidate: candidate.match(names, name, adata.obs) for candidate in position_tables}
    if hints_of(adata).get("unnamed_rows"):
        matches = {candidate: candidate.match_unnamed(match) for candidate, match in matches.items()}
    ranks = {p: (*match.rank, p.likeness, -len(p.table.label_columns)) for p, match in matches.items() if match.count}
    if not ranks:
        return []
    candidate, *others = sorted(ranks, key=ranks.__getitem__, reverse=True)
    placing = np.array([matches[p].rows >= 0 for p in ranks])
    if (
        others
        and placing.sum(axis=0).max() == 1
        and all(p.dropped and p.table.axes == candidate.table.axes for p in ranks)
    ):
        _place_slices(adata, {p: matches[p] for p in ranks})
        return list(ranks)
    if others and ranks[others[0]] == ranks[candidate] and not others[0].frame.equals(candidate.frame):
        raise InputError(
            f"Both {candidate.table.name} and {others[0].table.name} could hold the positions of {name}. "
            "Open the counts with only one of them, or start each pair of files with the name of its slice."
        )
    match, candidate.used = matches[candidate], True
    if match.how == "order":
        report.note(f"{candidate.table.name} names no spots, so its rows are taken in the order of the counts.")
    if not candidate.dropped:
        report.note(f"The positions are from {candidate.table.name}, which lies beside the counts.")
    _add_columns(adata, candidate.frame.drop(columns=[*match.columns, ""], errors="ignore").reindex(match.rows))
    return [candidate]


def _place_slices(adata: "AnnData", matches: dict[PositionsTable, RowMatch]) -> None:
    """Place merged counts by tables that each hold other spots. Each table is a slice, unless a column says more."""
    stems = [stem(candidate.shown) for candidate in matches]
    frames = []
    for candidate, match in matches.items():
        candidate.used, spots = True, np.flatnonzero(match.rows >= 0)
        frame = candidate.frame.drop(columns=[*match.columns, ""], errors="ignore").iloc[match.rows[spots]]
        if not _slice_column(frame) and not _slice_column(adata.obs) and barcode_tags(adata.obs_names) is None:
            frame = frame.assign(
                slice=stem(candidate.shown) if len(set(stems)) == len(stems) else candidate.shown.parent.name
            )
        frames.append(frame.set_axis(spots))
    _add_columns(adata, pd.concat(frames).reindex(range(adata.n_obs)))


def _add_columns(adata: "AnnData", frame: pd.DataFrame) -> None:
    for column in frame:
        if column not in adata.obs:
            values = frame[column]
            few = values.dtype.kind == "O" and values[:20_000].nunique() <= len(values[:20_000]) / 2
            adata.obs[column] = pd.Categorical(values) if few else values.to_numpy()

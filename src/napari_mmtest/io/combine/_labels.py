"""Tables of per-spot labels, added as annotations."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.data.tissue import natural_order, slices_of
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import silent
from napari_mmtest._core.words import counted
from napari_mmtest.io.common._names import BARCODE, SLICE_COLUMNS, SPOT_COLUMNS, mentions, normalized, share_matching
from napari_mmtest.io.common._plain import plain_frame, plain_key, text_index, unique_names
from napari_mmtest.io.common._report import ReadReport, first_few
from napari_mmtest.io.interpret._positions import position_sources
from napari_mmtest.io.tables._match import RowMatch, by_name, by_position, name_columns, no_match
from napari_mmtest.io.tables._table import Table

if TYPE_CHECKING:
    from anndata import AnnData

_MAX_LABELS = 2000


def read_labels(table: Table, adata: "AnnData", where: Path, report: ReadReport) -> dict[str, pd.Categorical]:
    """Return the table's columns of labels in the order of the spots. `where` is its path as the user sees it."""
    if not table.label_columns:
        raise InputError(f"{table.name} has no column of labels. Give it a column of spot names and one of labels.")
    frame = table.frame(silent).drop_duplicates(ignore_index=True)
    match = _match(frame, adata, where)
    labels = {}
    samples = [j for j, key in enumerate(table.keys) if key in SLICE_COLUMNS and j not in table.label_columns]
    samples = [j for j in samples if _divides_slices(frame.iloc[:, j], match, adata)]
    for name in (frame.columns[j] for j in (*table.label_columns, *samples)):
        column = frame[name]
        if name not in match.columns and 0 < column.nunique() <= _MAX_LABELS:
            texts = np.array([*(f"{v:g}" if isinstance(v, float) else str(v) for v in column), None], dtype=object)
            texts[:-1][column.isna().to_numpy()] = None
            values = texts[match.rows]
            categories = text_index(natural_order(sorted(set(values) - {None})))
            labels[plain_key(name)] = pd.Categorical.from_codes(categories.get_indexer(values), categories)
    if not labels:
        raise InputError(f"{table.name} has no column of at most {_MAX_LABELS:,} different labels. Check the file.")
    unused = len(frame) - len(set(match.rows) - {-1})
    report.note(
        f"{table.name} labels {match.count:,} of {counted(adata.n_obs, 'spot')}, matched by {match.how} "
        f"({first_few(list(labels))})." + (f" No spot matches {unused:,} of its rows." if unused else ""),
        warning=unused > len(frame) / 2,
    )
    return labels


def _divides_slices(column: pd.Series, match: RowMatch, adata: "AnnData") -> bool:
    """Tell a column of samples that says something new from one that only repeats the slices."""
    found = match.rows >= 0
    return bool(column.iloc[match.rows[found]].groupby(slices_of(adata)[0][found]).nunique().max() > 1)


def _match(frame: pd.DataFrame, adata: "AnnData", where: Path) -> RowMatch:
    """Match the whole table if its names are those of the spots, or else each of its slices to one of the data's."""
    names, (codes, slices) = text_index(adata.obs_names), slices_of(adata)
    obs = plain_frame(adata.obs)
    # The instrument's own ids, such as CosMx's c_1_2_3, may be in a column.
    ids = [text_index(obs[name]) for name in obs if normalized(name) in SPOT_COLUMNS and obs[name].dtype.kind == "O"]
    spellings = [own for own in (names, *(own for own in ids if not own.str.isdecimal().any())) if own.is_unique]
    for own in spellings:
        for columns, listed in name_columns(frame):
            # Plain numbers may start again in every slice, or be mere row numbers.
            if listed.is_unique and not listed.str.isdecimal().all():
                rows = listed.get_indexer(own)
                if (rows >= 0).sum() > 0.9 * min(len(frame), len(own)):
                    return RowMatch(rows, "name", columns)
    places = [place.read(adata, obs) for place in position_sources(adata, obs)]

    def within(spots: np.ndarray, prefix: str, rows: pd.DataFrame) -> RowMatch:
        named = by_name(text_index(name.removeprefix(prefix) for name in names[spots]), rows)
        numbered = all(not normalized(name) or normalized(name) == "index" for name in named.columns) and named.columns
        if named.count > 0.9 * min(len(rows), len(spots)) and not numbered and not named.error:
            return named
        placed = by_position([place[spots] for place in places], rows) if places else no_match(len(spots))
        return max(placed, named, key=lambda match: match.count)

    rows, best = np.full(len(names), -1), no_match(0)
    groups = _groups(frame) if len(slices) > 1 else {"": np.arange(len(frame))}
    for tag, members in groups.items():
        hints = [tag] if len(groups) > 1 else [tag, where.name, *(folder.name for folder in where.parents[:5])]
        named = next((found for hint in hints if (found := _mentioned(hint, slices))), [])
        tried = {
            k: within(np.flatnonzero(codes == k), f"{slices[k]}_", frame.iloc[members])
            for k in named or range(len(slices))
        }
        sizes = np.bincount(codes)
        scores = {k: (m.count / (sizes[k] + len(members) - m.count), -round(m.error, 2)) for k, m in tried.items()}
        first, *others = sorted(tried, key=scores.__getitem__, reverse=True)
        if not tried[first].count:
            continue
        if (
            others
            and tried[others[0]].count
            and not _is_clear(tried[first], tried[others[0]], len(members), scores[first][0])
        ):
            whole = within(np.arange(len(names)), "", frame)
            if whole.count > 0.9 * len(frame) and whole.error == 0:
                return whole
            raise InputError(
                f"The spots in {where.name} fit several slices ({slices[first]}, {slices[others[0]]}). Put the slice's "
                f"name in the file's name, as in {slices[first]}_labels.csv, or in a column called “slice”."
            )
        best, spots = tried[first], np.flatnonzero(codes == first)
        if len(groups) == 1 and not named and best.count < 0.9 * len(frame):
            whole = within(np.arange(len(names)), "", frame)
            if whole.count > best.count:
                return whole
        rows[spots[best.rows >= 0]] = members[best.rows[best.rows >= 0]]
    if (rows < 0).all():
        raise InputError(
            f"No row of {where.name} matches a spot by name or position: it starts with {frame.iloc[0, 0]}, and the "
            f"spots have names like {names[0]}. Use the labels that were made for this data."
        )
    return RowMatch(rows, best.how, best.columns)


def _is_clear(best: RowMatch, second: RowMatch, rows: int, overlap: float) -> bool:
    """Slices share barcodes and grids, so one is taken only if it holds all the rows and the next clearly does not."""
    if best.count > 5 * second.count or (best.count >= 0.98 * rows and second.error > 4 * best.error + 0.02):
        return True
    return best.count == rows > second.count and (overlap == 1 or second.count < 0.95 * rows)


def _mentioned(text: str, slices: tuple[str, ...]) -> list[int]:
    found = [k for k, name in enumerate(slices) if mentions(text, name)]
    longest = max((len(slices[k]) for k in found), default=0)
    return [k for k in found if len(slices[k]) == longest] or [
        k for k, name in enumerate(slices) if len(text) > 1 and mentions(name, text)
    ]


def _groups(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """Split the rows by their slice column, or by what Seurat and Loupe add around a barcode to tell samples apart."""
    columns = {normalized(name): name for name in frame}
    tags = [frame[columns[key]].astype(str).to_numpy() for key in (*SLICE_COLUMNS, "z") if key in columns]
    for _, listed in name_columns(frame):
        if share_matching(listed, BARCODE) > 0.9:
            tags.append(np.array([f"{m[1]} {m[3]}" if (m := BARCODE.fullmatch(name)) else "" for name in listed]))
    for values in tags:
        groups = pd.Series(values).groupby(values).indices
        if 1 < len(groups) <= min(_MAX_LABELS, len(frame) / 2):
            # The numbers after a barcode count the samples, and say nothing of their names.
            return {
                (tag.split(" ")[0] + " " * n if values.dtype.kind == "U" else tag): rows
                for n, (tag, rows) in enumerate(groups.items())
            }
    stated = [str(values[0]) for values in tags if values.dtype.kind == "O"]
    return {next(iter(stated), ""): np.arange(len(frame))}


def add_columns(
    obs: pd.DataFrame, labels: dict[str, pd.Categorical], ours: Collection[str], taken: Collection[str] = ()
) -> dict[str, str]:
    """Add the labels to `obs` and return their names there.

    No value is overwritten: labels join a column in `ours` that is empty at their spots, or get a new name.
    """
    names = {}
    for name, values in labels.items():
        if name in ours and not (obs[name].notna().to_numpy() & (values.codes >= 0)).any():
            joined = np.where(values.codes >= 0, values.astype(object), obs[name].astype(object))
            categories = text_index(natural_order(sorted({*values.categories, *obs[name].cat.categories})))
            names[name], values = name, pd.Categorical.from_codes(categories.get_indexer(joined), categories)
        else:
            names[name] = unique_names([*dict.fromkeys([*obs.columns, *taken, keys.SLICE, keys.DOMAIN]), name])[-1]
        obs[names[name]] = values
    return names

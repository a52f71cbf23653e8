"""Which slice each spot is in, so that slices in one file are never left lying on top of each other unsaid."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.tissue import natural_order
from napari_mmtest.io.common._names import ANIMAL_COLUMNS, BARCODE, GROUPING, SLICE_COLUMNS, normalized, share_matching
from napari_mmtest.io.common._plain import plain_key, text_index
from napari_mmtest.io.common._report import ReadReport, first_few

MAX_SLICES = 2000
_MAX_GROUPS = 200
_NO_SLICE = "(no slice)"
_IN_NAMES = "barcode_tag"
#: Groups lie on top of each other if this share of their spots is nearest to a spot of another group.
_MIXED = 0.25


def choose_slice_column(
    obs: pd.DataFrame,
    uns: Mapping[str, Any],
    wanted: str | None,
    report: ReadReport,
    positions: np.ndarray | None = None,
) -> str:
    """Return the column that names the slices, two joined by "+", or "" if there is none."""
    levels = {
        name: _levels(column)
        for name, column in obs.items()
        if column.dtype.kind in "Oiu" or normalized(name) in SLICE_COLUMNS
    }
    usable = [name for name, n in levels.items() if 1 < n <= min(MAX_SLICES, len(obs) / 2)]
    named = [name for key in SLICE_COLUMNS for name in usable if normalized(name) == key]
    images = uns.get(keys.IMAGES)
    pictured = [n for n in usable if isinstance(images, Mapping) and set(map(str, obs[n].unique())) <= set(images)]
    pictured = [name for name in pictured if normalized(name) != "fov"]  # Fields of view are tiles of one slice.
    ours = [keys.SLICE] if levels.get(keys.SLICE) else []
    column = keys.SLICE if levels.get(keys.SLICE, 0) > 1 else next(iter(pictured + named), "")
    tagged = [_IN_NAMES] if not column and barcode_tags(obs.index) is not None else []
    layered = (
        positions is not None and positions.shape[1] == 3 and np.nanmin(positions[:, 2]) < np.nanmax(positions[:, 2])
    )
    column = next(iter(filter(None, [column, *([] if layered else tagged), *ours])), "")
    guess = column
    if wanted is not None:
        column = plain_key(wanted) if wanted else ""
        if column and column not in (*obs, *tagged) and not all(name in obs for name in column.split("+")):
            raise InputError(f"There is no column {wanted!r} to name the slices. Choose one of {', '.join(obs)}.")
    offered = [name for name in usable if obs[name].dtype.kind == "O" and levels[name] <= _MAX_GROUPS]
    if positions is not None and wanted is None:
        # A batch may be anything, but two samples or animals at one place are two slices.
        samples = [name for name in usable if normalized(name) in (*SLICE_COLUMNS, *ANIMAL_COLUMNS)]
        samples = [name for name in samples if normalized(name) not in ("batch", "origident")]
        blocks = [name for name in offered if not GROUPING.search(normalized(name)) and _in_blocks(obs[name])]
        within = slice_values(obs, column)
        overlaid = _overlaid(obs, [name for name in (*samples, *blocks) if name != column], within, positions)
        if overlaid in samples and column != _IN_NAMES:
            column = f"{overlaid}+{column}" if within is not None and within.nunique() > 1 else overlaid
        elif overlaid:
            report.warn(
                f"The groups in the column “{overlaid}” ({first_few(obs[overlaid].unique())}) lie on top of "
                "each other. If they are different slices, choose that column for the slices."
            )
    names = dict.fromkeys(filter(None, [column, guess, *tagged, *ours, *named, *offered]))
    labels = {
        name: f"{name} ({values.nunique():,})" for name in names if (values := slice_values(obs, name)) is not None
    }
    several = any(name in usable or name not in obs for name in names)
    report.settle("slice_column", column, "Slices", {**labels, "": "No column"} if several else None)
    if column in tagged:
        report.note("Slices are told apart by what stands before or after each barcode.")
    elif column and column not in obs:
        report.note(f"Slices are taken from the columns “{column.replace('+', '” and “')}” together.")
    elif column not in ("", keys.SLICE):
        report.note(f"Slices are taken from the column “{column}”.")
    return column


def slice_values(obs: pd.DataFrame, column: str) -> pd.Series | None:
    """Return each spot's slice, for a result of `choose_slice_column`."""
    if not column or column in obs:
        return obs[column] if column else None
    if column == _IN_NAMES:
        return barcode_tags(obs.index)
    found = [slice_categories(obs[name]) for name in column.split("+")]
    groups, codes = np.unique(np.column_stack([part.codes for part in found]), axis=0, return_inverse=True)
    names = ["_".join(part.categories[k] for part, k in zip(found, group, strict=True)) for group in groups]
    return pd.Series(pd.Categorical.from_codes(codes.ravel(), text_index(names), ordered=True))


def slice_categories(column: pd.Series) -> pd.Categorical:
    found = pd.Categorical(column).remove_unused_categories()
    names = [_short(value) for value in found.categories]
    # Text such as -0.04, 0.21 is sorted by pandas and anndata in ways that are not its order in the tissue.
    depths = all(re.fullmatch(r"[-+]?\d*\.?\d+", name) for name in names) and not all(map(str.isdecimal, names))
    order = natural_order(names) if (names == sorted(names) or depths) and not found.ordered else names
    order = list(dict.fromkeys([*order, *([_NO_SLICE] if (found.codes < 0).any() else [])]))
    place = {name: i for i, name in enumerate(order)}
    codes = np.array([*(place[name] for name in names), len(order) - 1])[found.codes]
    return pd.Categorical.from_codes(codes, text_index(order))


def _short(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    single = np.float32(value)
    return f"{float(str(single)) if float(single) == value else value:.10g}"


def _levels(column: pd.Series) -> int:
    """Count the different values, giving up early where there are far too many."""
    first = column.iloc[: 5 * MAX_SLICES].nunique()
    return first if first > MAX_SLICES else column.nunique()


def barcode_tags(names: pd.Index) -> pd.Series | None:
    """Return the samples that Seurat, scanpy or ``spaceranger aggr`` wrote around the barcodes when merging."""

    def tags(listed: pd.Index) -> list[str]:
        return [f"{found[1]} {found[3]}" if (found := BARCODE.fullmatch(str(name))) else "" for name in listed]

    if share_matching(names, BARCODE) < 1 or not 1 < len(set(tags(names[:: 1 + len(names) // 2000]))) <= _MAX_GROUPS:
        return None
    codes, found = pd.factorize(np.array(tags(names), object))
    # Names that were merely made unique (-1, -1-1, -1-2) count a barcode's repeats, not the samples.
    if len(found) > len(names) / 10 or any(re.sub(r"[-.]\d+$", "", tag) in {*found} - {tag} for tag in found):
        return None
    before, after = zip(*(tag.rpartition(" ")[::2] for tag in found), strict=True)
    if len(set(before)) == len(found):
        short = list(before)
    else:
        short = [re.sub(r"^[-.]1(?=[-_.].)", "", tag) for tag in after] if len(set(before)) == 1 else list(found)
    short = [tag.strip("-_.: ") for tag in short]
    return pd.Series(np.array(short if len({*short} - {""}) == len(found) else found, object)[codes])


def _in_blocks(column: pd.Series) -> bool:
    """Tell whether the spots of each group stand together, as they do when data sets were joined."""
    codes = pd.factorize(column)[0]
    return bool(np.count_nonzero(np.diff(codes)) == codes.max() < len(codes) / 50 and codes.min() == 0)


def _overlaid(obs: pd.DataFrame, names: list[str], slices: pd.Series | None, positions: np.ndarray) -> str:
    """Return the first of these columns whose groups cover the same ground within a slice, or ""."""
    rows = np.flatnonzero(np.isfinite(positions).all(axis=1))
    if not names or len(rows) < 2:
        return ""
    rows = np.random.default_rng(0).permutation(rows)[:20_000]
    points = positions[rows]
    levels = pd.DataFrame({"slice": 0 if slices is None else pd.factorize(slices)[0][rows]}, index=rows)
    if points.shape[1] == 3 and len(np.unique(points[:, 2])) <= len(rows) / 10:
        levels["z"] = points[:, 2]
    planes = levels.groupby(list(levels)).ngroup().to_numpy()
    points = np.column_stack([points, planes * (10 * np.ptp(points) + 1)])
    pairs = cKDTree(points).query(points, k=2)[1]
    for name in names:
        groups = pd.factorize(obs[name])[0][rows]
        shared = pd.Series(groups).groupby(planes).transform("nunique").to_numpy() > 1
        if shared.any() and (groups[pairs[:, 0]] != groups[pairs[:, 1]])[shared].mean() > _MIXED:
            return name
    return ""

"""What is a slice? One decision, from what the groupings are called and how their groups lie.

A name says what a grouping should be (`_groupings`), and the geometry says what it can be (`_overlap`). Groupings are
tried in the order of trust, each within the slices so far. Then come the levels of z (`_depth`) and pieces (`_pieces`).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest._core import keys
from napari_mmtest._core.data.matrix import Matrix, in_memory
from napari_mmtest._core.data.tissue import natural_order
from napari_mmtest.io.common._names import SLICE_COLUMNS, normalized
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import plain_key, text_index, unique_names
from napari_mmtest.io.common._report import ReadReport, first_few
from napari_mmtest.io.interpret._depth import arrange_by_z, has_levels, is_volume
from napari_mmtest.io.interpret._groupings import (
    BARCODE_TAG,
    Z_LEVEL,
    Grouping,
    Role,
    groupings_of,
    name_groupings,
    role_of,
    slice_categories,
    slice_values,
)
from napari_mmtest.io.interpret._overlap import NeighbourSample
from napari_mmtest.io.interpret._pieces import find_pieces

_MOST_OFFERED = 200  # groups in a column that is offered as a choice, and slices that are searched for pieces
_FEWEST_IN_GROUP = 20
#: Groups differ as cell types do, not as sections do, if they explain this share of some gene's variance.
_MARKED = 0.25


@dataclass(frozen=True, eq=False)
class SpotTable:
    """What the decision may look at. Spots that are not in use have NaN for a position."""

    obs: pd.DataFrame
    uns: Mapping[str, Any]
    positions: np.ndarray
    counts: Matrix | None = None

    @cached_property
    def groupings(self) -> list[Grouping]:
        return groupings_of(self.obs, self.uns)

    @cached_property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.positions).all(axis=1))


@dataclass(frozen=True, eq=False)
class Slicing:
    """The outcome, for the spots in use."""

    column: str
    slices: pd.Categorical
    positions: np.ndarray  #: With z only where it is a true depth.
    separate_samples: str  #: Why the slices are no stack, or "".


def decide_slices(spots: SpotTable, options: ReadOptions, report: ReadReport) -> Slicing:
    if options.slice_column is None:
        column = guess_slice_column(spots, report)
    else:
        column = plain_key(options.slice_column) if options.slice_column else ""
    values = slice_values(spots.obs, column, spots.positions)
    _report_column(spots, column, values, report)
    slices = None if values is None else slice_categories(values.iloc[spots.rows])
    slices, positions = arrange_by_z(slices, spots.positions[spots.rows], options, report)
    if slices is None:
        images = spots.uns.get(keys.IMAGES)
        name = next(iter(images)) if isinstance(images, Mapping) and len(images) == 1 else "1"
        slices = pd.Categorical.from_codes(np.zeros(len(positions), np.int8), text_index([name]))
    why = _why_separate(spots, column, slices, positions)
    split = _split_pieces(spots, slices, positions, bool(why), options, report)
    if split is not None:
        slices, why = split, why or "The slices are pieces of tissue that lie apart."
    names = list(slices.categories)
    # Unordered categories that are merely alphabetical would be put in natural order downstream.
    return Slicing(
        column, slices.as_ordered() if names == sorted(names) != natural_order(names) else slices, positions, why
    )


def guess_slice_column(spots: SpotTable, report: ReadReport) -> str:
    """Return the column that names the slices, several joined by "+", or "" if there is none."""
    layered = has_levels(spots.positions)
    planes = pd.factorize(spots.positions[:, 2])[0] + 1 if layered else np.zeros(len(spots.obs), np.int64)
    deep = spots.positions.shape[1] == 3 and np.ptp(spots.positions[spots.rows, 2]) > 0
    near = NeighbourSample(spots.positions, planes)
    chosen: list[Grouping] = []

    def choose(grouping: Grouping) -> None:
        nonlocal planes, near
        chosen.insert(0, grouping)
        planes = pd.factorize(planes * grouping.size + grouping.codes)[0]
        near = NeighbourSample(spots.positions, planes)

    unproven = []
    for each in spots.groupings:
        first = not chosen and not (deep and each.name == BARCODE_TAG)
        verdict = _is_slices(each, near, first)
        if verdict:
            choose(each)
        elif verdict is None and each.size * _FEWEST_IN_GROUP <= len(spots.obs):
            unproven.append(each)
        elif first and each.role in (Role.SAMPLE, Role.TECHNICAL, Role.TILE) and normalized(each.name) in SLICE_COLUMNS:
            report.note(f"The {each.size:,} groups in “{each.name}” are tiles of one section, so they are not slices.")

    unproven += name_groupings(spots.obs.index, planes)
    # Under any other name, groups must prove that they are sections: by colliding, or by all the lesser signs.
    for each in sorted(unproven, key=lambda each: (not each.in_blocks, each.size)):
        plausible = each.in_blocks or each.role != Role.LABEL
        if plausible and near.divides(each.codes) and near.colliding(each.codes) and near.overlaid(each.codes):
            choose(each)
            report.warn(f"{_lying_on_top(each)}, so they are taken as slices.")
    for each in sorted(unproven, key=lambda each: -each.size):
        if each.role != Role.LABEL and each.in_blocks and near.divides(each.codes) and near.overlaid(each.codes):
            if not _are_alike(each, spots):
                report.warn(f"{_lying_on_top(each)}. If they are different slices, choose that column for the slices.")
                break
            choose(each)
            report.warn(f"{_lying_on_top(each)}, so they are taken as slices. If they are not, choose no column.")

    names = [each.name for each in chosen]
    if layered and chosen and chosen[-1].role not in (Role.SECTION, Role.SAMPLE, Role.TECHNICAL):
        names += [] if is_volume(spots.positions) else [Z_LEVEL]  # Such as two animals, each cut at several levels.
    single = keys.SLICE in spots.obs and spots.obs[keys.SLICE].nunique() == 1
    return "+".join(names) or (keys.SLICE if single else "")


def _is_slices(grouping: Grouping, near: NeighbourSample, first: bool) -> bool | None:
    """Weigh a grouping's name against its geometry. None means that the name says nothing.

    `first` means that there are no slices yet. A later grouping only divides those further.
    """
    role, codes = grouping.role, grouping.codes
    if role in (Role.LABEL, Role.UNKNOWN) or (role == Role.TECHNICAL and not first):
        return None
    if first and role == Role.SECTION:
        return True
    if first and role in (Role.SAMPLE, Role.TECHNICAL):
        return (role == Role.SAMPLE and grouping.size == 2) or not near.abutting(codes)
    if not near.divides(codes):
        return False
    return near.piled(codes) if role == Role.TILE else role == Role.ANIMAL or not near.abutting(codes)


def _lying_on_top(grouping: Grouping) -> str:
    where = "the spots' names" if grouping.values.name is None else f"the column “{grouping.name}”"
    return f"The groups in {where} ({first_few(grouping.values.unique())}) lie on top of each other"


def _are_alike(grouping: Grouping, spots: SpotTable) -> bool:
    """Tell whether groups are alike in size and expression, as sections are and kinds of cell are not."""
    sizes = np.bincount(grouping.codes)
    if spots.counts is None or not in_memory(spots.counts) or sizes.max() > 5 * sizes.min():
        return False
    rows = spots.rows[:: 1 + len(spots.rows) // 3000]
    values = abs(
        sparse.csr_matrix(
            spots.counts.tocsr()[rows] if sparse.issparse(spots.counts) else spots.counts[rows], dtype=np.float64
        )
    )
    totals = np.asarray(values.sum(axis=1)).ravel()
    values = (sparse.diags(np.median(totals) / np.maximum(totals, 1e-12)) @ values).log1p()
    members = sparse.csr_matrix((np.ones(len(rows)), (grouping.codes[rows], np.arange(len(rows)))))
    sums, overall = (members @ values).toarray(), np.asarray(values.sum(axis=0)).ravel() ** 2 / len(rows)
    between = (sums**2 / np.maximum(members.getnnz(axis=1), 1)[:, None]).sum(axis=0) - overall
    total = np.asarray(values.power(2).sum(axis=0)).ravel() - overall
    return not (between > (_MARKED + len(sizes) / len(rows)) * total + 1e-9).any()


def _report_column(spots: SpotTable, column: str, values: pd.Series | None, report: ReadReport) -> None:
    offered = {
        each.name: each.size
        for each in spots.groupings
        if each.role not in (Role.LABEL, Role.UNKNOWN) or each.values.dtype.kind in "Oiu"
    }
    several = bool(offered) or (values is not None and column not in spots.obs)
    if keys.SLICE in spots.obs:
        offered.setdefault(keys.SLICE, spots.obs[keys.SLICE].nunique())
    offered = ({} if values is None else {column: values.nunique()}) | offered
    labels = {name: f"{name} ({size:,})" for name, size in offered.items()}
    report.settle("slice_column", column, "Slices", {**labels, "": "No column"} if several else None)
    if "+" in column and column not in spots.obs:
        report.note(f"Slices are taken from the columns “{column.replace('+', '” and “')}” together.")
    elif column and column not in spots.obs:
        name = "barcode" if column == BARCODE_TAG else "spot's name"
        report.note(
            "Each level of z is a slice."
            if column == Z_LEVEL
            else f"Slices are told apart by what stands before or after each {name}."
        )
    elif column not in ("", keys.SLICE):
        report.note(f"Slices are taken from the column “{column}”.")
    if (tiles := _tiles_in(spots, column)) and NeighbourSample(spots.positions, np.zeros(len(spots.obs))).piled(
        tiles.codes
    ):
        report.warn(
            f"The positions start again in each field of view (“{tiles.name}”), so the fields lie on top of each "
            "other and are kept apart. To see one tissue, add the cells' global positions."
        )


def _tiles_in(spots: SpotTable, column: str) -> Grouping | None:
    return next((each for each in spots.groupings if each.role == Role.TILE and each.name in column.split("+")), None)


def _why_separate(spots: SpotTable, column: str, slices: pd.Categorical, positions: np.ndarray) -> str:
    """Say why these slices cannot be one stack, or return ""."""
    if len(slices.categories) == 1:
        return ""
    if _tiles_in(spots, column):
        return "The slices are fields of view."
    for each in spots.groupings:
        if role_of(each.name, each.values) != Role.ANIMAL or normalized(each.name).startswith("replicate"):
            continue
        table = pd.DataFrame({"animal": each.codes[spots.rows], "z": positions[:, 2:].sum(axis=1)}).groupby(
            slices.codes
        )
        # An atlas may be stacked from several animals, but then no two of them are at one depth.
        if table["animal"].nunique().max() == 1 < table.median().groupby("z")["animal"].nunique().max():
            return f"The slices are from different individuals (“{each.name}”)."
    return ""


def _split_pieces(
    spots: SpotTable,
    slices: pd.Categorical,
    positions: np.ndarray,
    separate: bool,
    options: ReadOptions,
    report: ReadReport,
) -> pd.Categorical | None:
    """Return the slices with their pieces apart, or None if there are none or they stay together."""
    if len(slices.categories) > _MOST_OFFERED:
        return None
    detached, distant = np.zeros((2, len(slices)), np.int64)
    for rows in pd.Series(slices.codes).groupby(slices.codes).indices.values():
        detached[rows], distant[rows] = find_pieces(positions[rows, :2])
    if not detached.any():
        return None
    pieces = distant if distant.any() else detached
    found, codes = np.unique(slices.codes.astype(np.int64) * (pieces.max() + 1) + pieces, return_inverse=True)
    parents, numbers = np.divmod(found, pieces.max() + 1)
    # Fields of view that were imaged here and there may be windows on one tissue.
    tiles = (each.codes[spots.rows] for each in spots.groupings if each.role == Role.TILE)
    windows = any(pd.Series(own).groupby(codes).nunique().median() == 1 for own in tiles)
    # In a stack, the pieces of a slice are usually parts of one organ that meet further on.
    single = len(slices.categories) == 1
    sure = distant.any() and (single or separate) and not windows and options.slice_column is None
    choice = options.pieces or ("split" if sure else "join")
    report.settle(
        "pieces",
        choice,
        "Pieces of tissue",
        {"split": f"Split into {len(found):,} samples", "join": "Join them"},
    )
    divided = slices.categories[np.bincount(parents) > 1]
    where = f"The tissue is in {len(found):,} pieces" if single else f"The tissue of {first_few(divided)} is in pieces"
    if choice == "join":
        if options.pieces is None and (single or distant.any()):
            report.note(
                f"{where}, which are kept together. If they are different samples, choose to split the pieces, "
                "or their differences will pass for spatial genes.",
                warning=bool(distant.any()) and positions.shape[1] == 2,
            )
        return None
    report.note(
        f"{where}, which are taken as separate samples. If they are one tissue, choose to join the pieces.",
        warning=options.pieces is None,
    )
    names = [
        f"Piece {number + 1}" if single else f"{name} piece {number + 1}" if name in divided else name
        for name, number in zip(slices.categories[parents], numbers, strict=True)
    ]
    return pd.Categorical.from_codes(codes, unique_names(names))

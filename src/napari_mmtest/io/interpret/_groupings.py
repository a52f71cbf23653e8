"""The ways in which columns and spot names group the spots, and what their names say that the groups are."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from napari_mmtest._core import keys
from napari_mmtest._core.data.tissue import natural_order
from napari_mmtest._core.errors import InputError
from napari_mmtest.io.common._names import (
    ANIMAL_COLUMNS,
    BARCODE,
    GROUPING,
    SLICE_COLUMNS,
    normalized,
    position_columns,
    share_matching,
)
from napari_mmtest.io.common._plain import plain_key, text_index, unique_names

MAX_SLICES = 2000
_MAX_GROUPS = 200
_NO_SLICE = "(no slice)"
#: Stand-ins for a column, in the option ``slice_column``.
BARCODE_TAG = "barcode_tag"
Z_LEVEL = "z_level"
_NAME_PARTS = {
    "name_start": r"^(?P<part>[^-_:#.]+)[-_:#.].",
    "name_prefix": r"^(?P<part>.+)[_:#].",
    "name_suffix": r".[-_:#.](?P<part>[^-_:#.]+)$",
}
_SAMPLES = ("sampleid", "sample", "samplename")
_TECHNICAL = ("libraryid", "library", "slide", "slideid", "origident", "batch", "puck", "puckid")
_TILE_COLUMN = re.compile(r"(fov|tile|field|fieldofview)s?(id|name|no|nr|num|number|index|labels)?")
_TILE_VALUE = re.compile(r"(.*[\W_])?(tile|fov)[\W_]?\d.*", re.IGNORECASE)
_KINDS_OF_CELL = re.compile(r"ident|lineage|population|niche|phase|state|predict")


class Role(Enum):
    """What a grouping's name says that its groups are."""

    SECTION = auto()
    SAMPLE = auto()
    ANIMAL = auto()
    TECHNICAL = auto()  #: A library, a slide, a file: often a section, but perhaps a part of one.
    TILE = auto()
    LABEL = auto()  #: Cell types, clusters, regions.
    UNKNOWN = auto()


@dataclass(frozen=True, eq=False)
class Grouping:
    name: str  #: For the option ``slice_column``.
    role: Role
    values: pd.Series

    @cached_property
    def codes(self) -> np.ndarray:
        return pd.factorize(self.values, use_na_sentinel=False)[0]

    @property
    def size(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def in_blocks(self) -> bool:
        """Whether the rows of each group stand together, as they do when data sets were joined."""
        return np.count_nonzero(np.diff(self.codes)) == self.size - 1


def role_of(name: str, values: pd.Series) -> Role:
    key = normalized(name)
    if key in SLICE_COLUMNS and key not in (*_SAMPLES, *_TECHNICAL):
        return Role.SECTION
    if _TILE_COLUMN.fullmatch(key) or share_matching(values.iloc[:: 1 + len(values) // 50].tolist(), _TILE_VALUE) > 0.9:
        return Role.TILE
    for role, names in ((Role.SAMPLE, _SAMPLES), (Role.TECHNICAL, _TECHNICAL), (Role.ANIMAL, ANIMAL_COLUMNS)):
        if key in names:
            return role
    return Role.LABEL if GROUPING.search(key) or _KINDS_OF_CELL.search(key) else Role.UNKNOWN


def groupings_of(obs: pd.DataFrame, uns: Mapping[str, Any]) -> list[Grouping]:
    """Return every grouping that could be the slices, those whose names say so first."""
    axes = {name for names in position_columns(obs.columns) for name in names}
    levels = {name: _levels(column) for name, column in obs.items() if name not in axes and column.dtype.kind != "b"}
    usable = [name for name, n in levels.items() if 1 < n <= min(MAX_SLICES, len(obs) / 2)]
    found = {name: Grouping(name, role_of(name, obs[name]), obs[name]) for name in usable}
    hints = uns.get(keys.SOURCE)
    if levels.get(keys.SLICE, 0) > 1:  # A reader that made the slices of files or regions does not vouch for them.
        said = hints.get("slices") if isinstance(hints, Mapping) else None
        role = role_of("library", obs[keys.SLICE]) if said == "files" else Role.SECTION
        found[keys.SLICE] = Grouping(keys.SLICE, role, obs[keys.SLICE])
    pictured = [name for name in found if found[name].role != Role.TILE and has_images(obs[name], uns)]
    found |= {name: replace(found[name], role=Role.SECTION) for name in pictured}
    named = [name for key in SLICE_COLUMNS for name in usable if normalized(name) == key]
    ordered = [found.pop(name) for name in dict.fromkeys([keys.SLICE, *pictured, *named]) if name in found]
    if (tags := barcode_tags(obs.index)) is not None:
        ordered.append(Grouping(BARCODE_TAG, Role.TECHNICAL, tags))
    ordered += [each for role in (Role.ANIMAL, Role.TILE) for each in found.values() if each.role == role]
    ordered += [each for name, each in found.items() if each not in ordered and levels[name] <= _MAX_GROUPS]
    return ordered


def name_groupings(names: pd.Index, slices: np.ndarray) -> list[Grouping]:
    """Return the groupings by a part of the spots' names that divide these slices, judged from a sample."""
    step, found = 1 + len(names) // 2000, []
    for part in _NAME_PARTS:
        some = _name_parts(names[::step], part)
        divides = some is not None and some.groupby(slices[::step]).nunique().max() > 1
        if divides and (values := _name_parts(names, part)) is not None:
            found.append(Grouping(part, Role.UNKNOWN, values))
    return found


def has_images(column: pd.Series, uns: Mapping[str, Any]) -> bool:
    """Tell whether each of a column's values has an entry in ``uns["spatial"]``."""
    images = uns.get(keys.IMAGES)
    return isinstance(images, Mapping) and all(str(v) in images or plain_key(v) in images for v in column.unique())


def _name_parts(names: pd.Index, part: str) -> pd.Series | None:
    """Return the same part of each spot's name, such as liver2 in liver2_aaabbcde-1, if it makes a few groups."""

    def parts(listed: pd.Index) -> pd.Series:
        found = pc.extract_regex(pa.array(listed.to_numpy(object), pa.large_string()), _NAME_PARTS[part])
        return pc.struct_field(found, 0).dictionary_encode().to_pandas()

    some = parts(names[:: 1 + len(names) // 2000])
    if some.isna().any() or not 1 < some.nunique() <= min(_MAX_GROUPS, len(names) / 20):
        return None
    # Names that were merely made unique (A-1, A-1-1) count a name's repeats, not the samples.
    stems = [found[1] for name in names[:: 1 + len(names) // 50] if (found := re.fullmatch(r"(.+)[-.]\d+", name))]
    return None if sum(stem in names for stem in stems) > 5 else parts(names)


def slice_values(obs: pd.DataFrame, column: str, positions: np.ndarray) -> pd.Series | None:
    """Return each spot's slice, for a value of the option ``slice_column``."""
    if not column or column in obs:
        return obs[column] if column else None
    found = []
    for name in column.split("+"):
        values = obs.get(name)
        if values is None and name == Z_LEVEL and positions.shape[1] == 3:
            values = pd.Series(positions[:, 2])
        elif values is None and name in (BARCODE_TAG, *_NAME_PARTS):
            values = barcode_tags(obs.index) if name == BARCODE_TAG else _name_parts(obs.index, name)
        if values is None:
            raise InputError(f"There is no column {name!r} to name the slices. Choose one of {', '.join(obs)}.")
        found.append(slice_categories(values))
    if len(found) == 1:
        return values
    groups, codes = np.unique(np.column_stack([part.codes for part in found]), axis=0, return_inverse=True)
    names = ["_".join(part.categories[k] for part, k in zip(found, group, strict=True)) for group in groups]
    return pd.Series(pd.Categorical.from_codes(codes.ravel(), unique_names(names), ordered=True))


def named_slice_column(obs: pd.DataFrame, uns: Mapping[str, Any]) -> str:
    """Return the first column whose name says that it holds slices, or ""."""
    named = (each.name for each in groupings_of(obs, uns) if each.role in (Role.SECTION, Role.SAMPLE, Role.TECHNICAL))
    return next(named, keys.SLICE if keys.SLICE in obs else "")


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
    if column.dtype.kind == "f" and column.iloc[:1000].nunique() > _MAX_GROUPS:
        return len(column)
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

"""Finding the spots' positions among the arrays, columns and names of the data."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest.io.common._names import EMBEDDING, GRID_NAME, normalized, position_columns, share_matching
from napari_mmtest.io.common._plain import numbers, plain_key
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.tables._match import positions_in_names

if TYPE_CHECKING:
    from anndata import AnnData

_ARRAYS = ("spatial", "xspatial", "spatialcoords", "coords", "coordinates")
_SPATIAL_ARRAY = re.compile(r"spatial|coord|xy|position|align|ccf|^global$|(?<![a-z])loc(s|ations?)?$", re.IGNORECASE)
_WHOLE_SLIDE = "spatial_fov"


@dataclass(frozen=True)
class PositionSource:
    """Where positions may be found: an array of ``obsm``, columns of ``obs``, both, or (neither) the spots' names."""

    array: str | None = None
    columns: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        parts = [f"obsm/{plain_key(self.array)}"] if self.array else []
        return "+".join(parts + ([f"obs/{','.join(self.columns)}"] if self.columns else [])) or "names"

    @property
    def label(self) -> str:
        return ", ".join(filter(None, (self.array, *self.columns))) or "Spot names"

    def read(self, adata: "AnnData", obs: pd.DataFrame) -> np.ndarray:
        """Return (spots, 2 or 3) floats, NaN where there is no number."""
        axes: list[Any] = []
        if self.array:
            stored = adata.obsm[self.array]
            table = pd.DataFrame(stored.toarray() if sparse.issparse(stored) else stored)
            axes += [table[name] for name in _axes_of(table)]
        axes += [obs[name] for name in self.columns]
        return np.column_stack([numbers(axis) for axis in axes]) if axes else positions_in_names(adata.obs_names)


def _axes_of(array: Any) -> tuple[Any, ...]:
    """Return the columns of an array or a table that may be x, y and z."""
    if not isinstance(array, pd.DataFrame):
        return tuple(range(array.shape[1])) if array.shape[1:] in ((2,), (3,)) else ()
    named = next(iter(position_columns(array.columns)), ())
    others = [name for name in array if name not in named]
    if len(named) == 2 and len(others) == 1 and re.search(r"^z|z$|depth", normalized(others[0])):
        return (*named, *others)
    return named or (tuple(array.columns) if array.shape[1] in (2, 3) else ())


def position_sources(adata: "AnnData", obs: pd.DataFrame) -> list[PositionSource]:
    """Return everything that could be positions, the most trusted first."""
    widths = {key: len(_axes_of(array)) for key, array in adata.obsm.items() if _SPATIAL_ARRAY.search(key)}
    arrays = [key for key in widths if widths[key] and key != keys.ALIGNED and not EMBEDDING.search(key)]
    ranks = {name: i for i, name in enumerate(_ARRAYS)}
    # A reconstruction in 3D, as Spateo and Open-ST store it, comes before the slices' own planes.
    ranks |= {normalized(key): -1 - ("align" in key) for key in arrays if "3d" in key.lower() and widths[key] == 3}
    if {keys.SPATIAL, _WHOLE_SLIDE} <= {*arrays}:
        # Squidpy keeps a CosMx cell's place within its field of view in "spatial". Other tools do the reverse.
        own, whole = (
            np.nanstd(PositionSource(key).read(adata, obs), axis=0).sum() for key in (keys.SPATIAL, _WHOLE_SLIDE)
        )
        ranks |= {normalized(_WHOLE_SLIDE): -1} if whole > own else {}
    arrays.sort(key=lambda key: (ranks.get(normalized(key), len(_ARRAYS)), key))
    depth = [name for name in obs.columns if normalized(name) in ("z", "zum", "zcoord", "zposition")][:1]
    places = []
    for key in arrays:
        if depth and widths[key] == 2:
            places.append(PositionSource(key, tuple(depth)))
        places.append(PositionSource(key))
    for axes in position_columns(obs.columns):
        places += [PositionSource(None, axes), PositionSource(None, axes[:2])][: len(axes) - 1]
    if share_matching(adata.obs_names, GRID_NAME) > 0.9:
        places.append(PositionSource())
    if not places and keys.ALIGNED in adata.obsm:
        places.append(PositionSource(keys.ALIGNED))
    return places


def choose_positions(
    adata: "AnnData", obs: pd.DataFrame, wanted: str | None, report: ReadReport
) -> tuple[PositionSource, np.ndarray]:
    places = {place.key: place for place in position_sources(adata, obs)}
    if wanted is not None:
        place = places.get(wanted) or _named_source(adata, obs, wanted)
        positions = place.read(adata, obs)
    else:
        place, positions = _best_source(adata, obs, list(places.values()))
    places.setdefault(place.key, place)
    report.settle("positions", place.key, "Positions", {key: other.label for key, other in places.items()})
    if place.key != f"obsm/{keys.SPATIAL}":
        report.note(f"Positions are taken from {place.label if place != PositionSource() else 'the spot names'}.")
    return place, positions


def keeps_alignment(adata: "AnnData", obs: pd.DataFrame, place: PositionSource) -> bool:
    """Tell whether the data's aligned positions derive from these, as they do unless others were asked for."""
    return place.array == keys.SPATIAL or place == _best_source(adata, obs, position_sources(adata, obs))[0]


def _best_source(
    adata: "AnnData", obs: pd.DataFrame, places: list[PositionSource]
) -> tuple[PositionSource, np.ndarray]:
    """Take the first that places at least half of the spots, or else the one that places most."""
    best: tuple[int, PositionSource, np.ndarray] | None = None
    for place in _whole_slide_first(adata, obs, places):
        positions = place.read(adata, obs)
        placed = int(np.isfinite(positions[:, :2]).all(axis=1).sum())
        if positions.shape[1] == 3 and place.columns and 0 < np.isfinite(positions[:, 2]).sum() < placed / 2:
            continue  # The same x and y follow, without the z that most spots lack.
        if best is None or placed > best[0]:
            best = placed, place, positions
        if placed >= len(obs) / 2:
            break
    if best is None:
        raise InputError(
            "The data has no positions for its spots, so it may not be spatial data. Open it together with a table "
            'of spot names, x and y, or store them in obsm["spatial"].'
        )
    return best[1:]


def _whole_slide_first(adata: "AnnData", obs: pd.DataFrame, places: list[PositionSource]) -> list[PositionSource]:
    """Where the most trusted positions pile up the fields of view, put first those that lay them side by side."""
    fields = next((name for name in obs if normalized(name) == "fov"), None)
    if fields is None or len(places) < 2 or obs[fields].nunique() < 2:
        return places

    def between_fields(place: PositionSource) -> float:
        xy = pd.DataFrame(place.read(adata, obs)[:, :2])
        total = xy.var().sum()
        return xy.groupby(pd.factorize(obs[fields])[0]).transform("mean").var().sum() / total if total else 0.0

    if between_fields(places[0]) > 0.2:
        return places
    return sorted(places, key=lambda place: between_fields(place) < 0.4)


def _named_source(adata: "AnnData", obs: pd.DataFrame, wanted: str) -> PositionSource:
    if wanted == PositionSource().key:
        return PositionSource()
    array = wanted.removeprefix("obsm/")
    if array in adata.obsm and _axes_of(adata.obsm[array]):
        return PositionSource(array)
    columns = tuple(plain_key(name.strip()) for name in wanted.removeprefix("obs/").split(","))
    if len(columns) in (2, 3) and all(name in obs for name in columns):
        return PositionSource(None, columns)
    known = ", ".join(repr(place.key) for place in position_sources(adata, obs)) or "none"
    raise InputError(f"There are no positions in {wanted!r}. Name 2 or 3 columns, as in 'obs/x,y' (found: {known}).")

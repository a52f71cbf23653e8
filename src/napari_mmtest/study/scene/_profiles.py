"""Expression along a line, through the slices, or against the distance from a border."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.study.model._state import State
from napari_mmtest.study.scene._coloring import measured
from napari_mmtest.study.scene._first_view import covering_scale
from napari_mmtest.study.scene._strongest import strongest_genes
from napari_mmtest.study.view._view import SLICES

MOST_GENES = 8
_USUAL_GENES = 3
_MOST_BINS = 30
_SPOTS_A_BIN = 6  # on average, at least
_FEWEST_IN_BIN = 3


@dataclass(frozen=True, eq=False)
class ExpressionProfile:
    #: A row for each gene and bin: `gene`, `position`, `spots`, `mean` and `sd`, and `slice` where the bins are slices.
    table: pd.DataFrame
    title: str
    position_label: str  #: with the unit; empty where the slices have no known depth, and `position` counts them
    value_label: str
    joined: bool  #: whether the bins follow one another in the tissue, as separate samples do not

    def labelled(self) -> pd.DataFrame:
        """The table for export, with the units in it."""
        table = self.table.assign(values=self.value_label)
        if self.position_label:
            return table.rename(columns={"position": self.position_label})
        return table.drop(columns="position")


@dataclass(frozen=True, eq=False)
class _Bins:
    rows: np.ndarray  #: the spots that count
    bin: np.ndarray  #: of each of them
    position: np.ndarray  #: of each of them, in the unit shown
    title: str
    label: str


def profile_genes(state: State) -> tuple[int, ...]:
    """The genes to plot: those chosen, else those on view, else the strongest. None where a score is on view."""
    view = state.view
    if view.profile.genes:
        return view.profile.genes[:MOST_GENES]
    if view.color_by == "score" or view.pattern is not None:
        return ()
    return view.shown_genes or tuple(strongest_genes(state)[:_USUAL_GENES].tolist())


def why_no_profile(state: State) -> str | None:
    view = state.view
    if view.profile.along == "line" and view.profile.line is None:
        return "With Draw line on, drag across the tissue."
    if view.profile.along == "slices" and len(state.stack.included) < 2:
        return "There is one slice. Draw a line on it, or measure from a border."
    if view.profile.along == "border" and (view.border is None or view.groups == SLICES):
        return "Choose a domain." if state.domains else "There are no domains yet. Run the MM-test first."
    return None if profile_genes(state) or view.shows_expression else "Type the names of some genes."


def expression_profile(state: State, progress: Progress = silent) -> ExpressionProfile:
    """Return the mean and standard deviation, over the spots in each bin, of values that are never smoothed."""
    if reason := why_no_profile(state):
        raise InputError(reason)
    view, genes = state.view, profile_genes(state)
    bins = {"line": _along_line, "slices": _through_slices, "border": _from_border}[view.profile.along](state)
    views = [view.by_gene(gene) for gene in genes] or [view]
    tables = []
    for i, one in enumerate(views):
        (series,) = measured(state, one, subprogress(progress, i / len(views), (i + 1) / len(views)))
        spots = pd.DataFrame({"position": bins.position, "value": series.values[bins.rows].astype(float)}, bins.bin)
        table = (
            spots.dropna()
            .groupby(level=0)
            .agg(position=("position", "mean"), spots=("value", "size"), mean=("value", "mean"), sd=("value", "std"))
        )
        if view.profile.along == "slices":
            table.insert(0, "slice", [state.stack.included[place].name for place in table.index])
        else:
            table = table[table["spots"] >= _FEWEST_IN_BIN]
        if len(table) < 2:
            raise InputError("There are too few spots for a profile. Draw a longer or wider line, or choose another.")
        table.insert(0, "gene", series.title)
        tables.append(table)
    joined = view.profile.along != "slices" or state.test.slices == "stack"
    return ExpressionProfile(pd.concat(tables, ignore_index=True), bins.title, bins.label, series.label, joined)


def _unit(state: State) -> str:
    return state.source.unit or "units"


def _spot_width(state: State) -> float:
    """The width of the tissue that one spot stands for, in the unit shown."""
    return state.source.spacing * state.source.scale * covering_scale(state)


def _has_depths(state: State) -> bool:
    return state.stack.depth_from != "guess" and state.test.slices == "stack"


def _along_line(state: State) -> _Bins:
    stacked, settings, width = state.stacked, state.view.profile, _spot_width(state)
    assert settings.line is not None
    first, last = sorted(stacked.places[list(settings.line)])
    if first != last and not _has_depths(state):
        raise InputError("The line joins two slices, and the distance between them is not known. Draw it on one.")
    rows = np.flatnonzero(stacked.included & (stacked.places >= first) & (stacked.places <= last))
    start, end = stacked.positions[list(settings.line)] * state.source.scale
    length = float(np.linalg.norm(end - start))
    if length == 0:
        raise InputError("The line has no length. Draw it again.")
    # Between slices there are no spots, so a line through several reaches at least to the nearest.
    gaps = np.diff([piece.z for piece in state.stack.included[first : last + 1]]) * state.source.scale
    reach = max(settings.reach * width, 0.55 * gaps.max(initial=0))
    offsets = stacked.positions[rows] * state.source.scale - start
    along = offsets @ (end - start) / length
    aside = (offsets**2).sum(axis=1) - along**2
    near = (aside <= reach**2) & (np.abs(along - length / 2) <= (length + width) / 2)
    count = int(np.clip(min((length + width) / width, near.sum() / _SPOTS_A_BIN), 2, _MOST_BINS))
    bins = np.clip(((along[near] + width / 2) / (length + width) * count).astype(int), 0, count - 1)
    title = f"Along the line, within {float(f'{reach:.2g}'):,g} {_unit(state)} of it"
    return _Bins(rows[near], bins, along[near], title, f"Distance along the line ({_unit(state)})")


def _through_slices(state: State) -> _Bins:
    rows = state.stacked.rows
    places, depths = state.stacked.places[rows], np.array([piece.z for piece in state.stack.included])
    if _has_depths(state) and (np.diff(depths) > 0).all():
        return _Bins(rows, places, depths[places] * state.source.scale, "Through the slices", f"z ({_unit(state)})")
    return _Bins(rows, places, places + 1.0, "Slice by slice", "")


def _from_border(state: State) -> _Bins:
    """Measure within each slice, to the nearest spot across the border. The tissue's edge is no border."""
    stacked, view, width = state.stacked, state.view, _spot_width(state)
    groups = state.groups(view.groups)
    assert groups is not None and view.border is not None
    distance = np.full(len(stacked.included), np.nan)
    labelled = stacked.included & (groups.labels >= 0)
    for place in range(len(state.stack.included)):
        rows = np.flatnonzero(labelled & (stacked.places == place))
        inside = groups.labels[rows] == view.border
        if inside.any() and not inside.all():
            for own, other, sign in ((rows[inside], rows[~inside], -1), (rows[~inside], rows[inside], 1)):
                across = cKDTree(stacked.positions[other], balanced_tree=False).query(stacked.positions[own])[0]
                # The border lies halfway between two neighbours.
                across = across * state.source.scale
                distance[own] = sign * (across - np.minimum(across, width) / 2)
    name = groups.names[view.border]
    name = f"{groups.title.lower()} {name}" if name.isdigit() else name
    if not (distance < 0).any():
        raise InputError(f"No slice holds a border of {name}. Choose another.")
    deepest = -np.nanmin(distance)
    farthest = min(np.nanmax(distance), max(2 * deepest, 8 * width))
    rows = np.flatnonzero(distance <= farthest)
    step = max(width, (deepest + farthest) / _MOST_BINS)
    label = f"Distance from the border ({_unit(state)})"
    return _Bins(
        rows, np.floor(distance[rows] / step).astype(int), distance[rows], f"Across the border of {name}", label
    )

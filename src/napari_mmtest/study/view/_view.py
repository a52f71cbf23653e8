"""How the spots are shown. Nothing here changes a result."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from napari_mmtest.study.view._scene import Camera, Vector

#: Keys of groupings, for `View.groups` and `State.groups`. The last three are followed by a name or number.
DOMAINS = "domains"
SLICES = "slices"
COLUMN = "obs/"
KEPT = "kept/"
RIVAL = "rival/"

#: Followed by a pattern's number, the key of its score for `View.column`.
PATTERN = "pattern/"

USUAL_CUT = 0.65
USUAL_LEVEL = 0.5

COLORMAPS = {"viridis": "Viridis", "magma": "Magma", "cividis": "Cividis", "Reds": "Reds", "RdBu_r": "Blue to red"}


@dataclass(frozen=True)
class CutPlane:
    """A plane through the stack, relative to the stack's box so that it keeps its spots when z is stretched."""

    normal: Vector = (1.0, 0.0, 0.0)  #: towards the side that is removed, with the box scaled to a cube
    position: float = 0.5  #: from 0 at the first spot along the normal to 1 at the last
    thickness: float | None = None  #: of the slab that is kept, on the scale of `position`; None keeps one side


@dataclass(frozen=True)
class ProfileSettings:
    """What the profile plot shows."""

    along: Literal["line", "slices", "border"] = "line"
    genes: tuple[int, ...] = ()  #: column numbers; with none, what colours the tissue or else those of largest effect
    line: tuple[int, int] | None = None  #: the spots at its two ends
    reach: float = 2.0  #: spots count up to this many spot widths to either side of the line


@dataclass(frozen=True)
class View:
    color_by: Literal["groups", "column", "gene", "blend", "score"] = "groups"
    genes: tuple[int, ...] = ()  #: column numbers, for "gene", "blend" and "score"
    column: str | None = None  #: the key of a measure, such as an `obs` column or a pattern, for "column"
    colormap: str = "viridis"
    scale: Literal["log", "adjusted", "raw"] = "log"
    limits: tuple[float, float] | None = None  #: None follows the values
    hide_below: float = 0.0  #: spots under this share of the colour range fade away
    smooth: bool = False  #: average genes and patterns over neighbouring spots
    level: float | None = None  #: draw a surface around the smoothed values above this share of the colour range

    groups: str = SLICES  #: the grouping that the next four number; they apply under any colouring
    hidden: frozenset[int] = frozenset()
    focus: frozenset[int] = frozenset()  #: where not empty, only these are solid
    surfaces: frozenset[int] = frozenset()
    border: int | None = None  #: the group from whose border a profile measures
    ghost: bool = True  #: show what is out of focus faintly
    left_out: bool = False  #: show, faintly, the spots that quality control left out

    layout: Literal["stack", "single", "side_by_side"] = "stack"
    single: int = 0  #: the place, among the included slices, of the one shown by "single"
    slice_range: tuple[int, int] | None = None  #: the first and last place shown by the other layouts
    across: int | None = None  #: slices in a row, side by side; None makes about a square
    z_stretch: float = 1.0
    spread: bool = False  #: fan the slices out, except while the stack is cut or has a surface
    cut: float = 0.0  #: while nothing is in focus, take out a wedge: the right half, up to this share of the depth
    plane: CutPlane | None = None
    y_up: bool = False  #: for coordinates in which y grows upwards, not downwards as in an image
    images: bool = True
    point_scale: float = 1.0
    neighbourhood: int | None = None  #: a spot whose neighbourhood is lit up
    compare: bool = False  #: show the compared methods side by side
    profile: ProfileSettings = ProfileSettings()

    @property
    def shown_genes(self) -> tuple[int, ...]:
        return self.genes if self.color_by in ("gene", "blend", "score") else ()

    @property
    def pattern(self) -> int | None:
        """The number of the pattern whose score colours the spots."""
        column = self.column if self.color_by == "column" else None
        return int(column.removeprefix(PATTERN)) if column and re.fullmatch(rf"{PATTERN}\d+", column) else None

    @property
    def shows_expression(self) -> bool:
        """Whether genes or a pattern colour the spots. Only then do `smooth` and `level` apply."""
        return bool(self.shown_genes) or self.pattern is not None

    def by_groups(self, key: str) -> "View":
        """Colour by a grouping; what was hidden or in focus is kept if it is the same one."""
        view = self if key == self.groups else replace(self.showing_all(), compare=False, border=None)
        return replace(view, color_by="groups", groups=key)

    def by_column(self, column: str) -> "View":
        return replace(self, color_by="column", column=column, limits=None)

    def by_pattern(self, pattern: int) -> "View":
        return self.by_column(f"{PATTERN}{pattern}")

    def by_gene(self, gene: int) -> "View":
        return replace(self, color_by="gene", genes=(int(gene),), limits=None)

    def by_genes(self, genes: list[int], *, blend: bool) -> "View":
        """Blend two or three genes, or show the mean score of any number."""
        if len(genes) == 1:
            return self.by_gene(genes[0])
        return replace(self, color_by="blend" if blend else "score", genes=tuple(map(int, genes)), limits=None)

    def showing_all(self) -> "View":
        return replace(self, hidden=frozenset(), focus=frozenset(), surfaces=frozenset(), neighbourhood=None)

    def uncut(self) -> "View":
        return replace(self, cut=0.0, plane=None)

    def without_surfaces(self) -> "View":
        return replace(self, surfaces=frozenset(), level=None)

    def arranged_like(self, other: "View") -> "View":
        """Take the other's arrangement of the slices. A single slice that is on view stays there."""
        layout = "single" if self.layout == "single" else other.layout
        return replace(self, layout=layout, across=other.across, z_stretch=other.z_stretch, spread=other.spread)

    def within(self, *, genes: int, spots: np.ndarray) -> "View":
        """Drop references to genes beyond the first `genes`, and to spots that are not marked in `spots`."""

        def present(*chosen: int) -> bool:
            return all(spot < len(spots) and spots[spot] for spot in chosen)

        view, profile = self, self.profile
        if any(gene >= genes for gene in view.genes):
            view = replace(view, color_by="groups", genes=())
        if view.neighbourhood is not None and not present(view.neighbourhood):
            view = replace(view, neighbourhood=None)
        line = profile.line if profile.line and present(*profile.line) else None
        return replace(view, profile=replace(profile, genes=tuple(g for g in profile.genes if g < genes), line=line))

    def focused_on(self, groups: frozenset[int]) -> "View":
        return replace(
            self, focus=groups, hidden=self.hidden - groups, surfaces=self.surfaces & groups, neighbourhood=None
        )

    def with_surface(self, group: int, shown: bool) -> "View":
        """A surface brings its group into focus, since other spots would cover it."""
        if shown:
            return replace(self.focused_on(self.focus | {group}), surfaces=self.surfaces | {group})
        return replace(self, surfaces=self.surfaces - {group}, focus=self.focus - {group})

    def renumbered(self, new: dict[int, int]) -> "View":
        """Follow groups to their new numbers, dropping those without one."""

        def follow(groups: frozenset[int]) -> frozenset[int]:
            return frozenset(new[group] for group in groups if group in new)

        focus, border = follow(self.focus), None if self.border is None else new.get(self.border)
        hidden = follow(self.hidden) - focus
        return replace(self, hidden=hidden, focus=focus, surfaces=follow(self.surfaces), border=border)


@dataclass(frozen=True)
class SavedView:
    name: str
    view: View
    camera: Camera

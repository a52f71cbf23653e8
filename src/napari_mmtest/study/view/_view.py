"""How the spots are shown. Nothing here changes a result."""

from dataclasses import dataclass, replace
from typing import Literal

from napari_mmtest.study.view._scene import Camera

#: Keys of groupings, for `View.groups` and `State.groups`. The last three are followed by a name or number.
DOMAINS = "domains"
SLICES = "slices"
COLUMN = "obs/"
KEPT = "kept/"
RIVAL = "rival/"

USUAL_CUT = 0.65

COLORMAPS = {"viridis": "Viridis", "magma": "Magma", "cividis": "Cividis", "Reds": "Reds", "RdBu_r": "Blue to red"}


@dataclass(frozen=True)
class View:
    color_by: Literal["groups", "column", "gene", "blend", "score"] = "groups"
    genes: tuple[int, ...] = ()  #: column numbers, for "gene", "blend" and "score"
    column: str | None = None  #: a numeric `obs` column, for "column"
    colormap: str = "viridis"
    scale: Literal["log", "adjusted", "raw"] = "log"
    limits: tuple[float, float] | None = None  #: None follows the values
    hide_below: float = 0.0  #: spots under this share of the colour range fade away

    groups: str = SLICES  #: the grouping that the next three number; they apply under any colouring
    hidden: frozenset[int] = frozenset()
    focus: frozenset[int] = frozenset()  #: where not empty, only these are solid
    surfaces: frozenset[int] = frozenset()
    ghost: bool = True  #: show what is out of focus faintly

    layout: Literal["stack", "single", "side_by_side"] = "stack"
    single: int = 0  #: the place, among the included slices, of the one shown by "single"
    slice_range: tuple[int, int] | None = None  #: the first and last place shown by the other layouts
    z_stretch: float = 1.0
    cut: float = 0.0  #: while nothing is in focus, cut away the right half of the stack up to this share of its depth
    y_up: bool = False  #: for coordinates in which y grows upwards, not downwards as in an image
    images: bool = True
    point_scale: float = 1.0
    neighbourhood: int | None = None  #: a spot whose neighbourhood is lit up
    compare: bool = False  #: show the compared methods side by side

    @property
    def shown_genes(self) -> tuple[int, ...]:
        return self.genes if self.color_by in ("gene", "blend", "score") else ()

    def by_groups(self, key: str) -> "View":
        """Colour by a grouping; what was hidden or in focus is kept if it is the same one."""
        view = self if key == self.groups else replace(self.showing_all(), compare=False)
        return replace(view, color_by="groups", groups=key)

    def by_column(self, column: str) -> "View":
        return replace(self, color_by="column", column=column, limits=None)

    def by_gene(self, gene: int) -> "View":
        return replace(self, color_by="gene", genes=(int(gene),), limits=None)

    def by_genes(self, genes: list[int], *, blend: bool) -> "View":
        """Blend two or three genes, or show the mean score of any number."""
        if len(genes) == 1:
            return self.by_gene(genes[0])
        return replace(self, color_by="blend" if blend else "score", genes=tuple(map(int, genes)), limits=None)

    def showing_all(self) -> "View":
        return replace(self, hidden=frozenset(), focus=frozenset(), surfaces=frozenset(), neighbourhood=None)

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

        focus = follow(self.focus)
        return replace(self, hidden=follow(self.hidden) - focus, focus=focus, surfaces=follow(self.surfaces))


@dataclass(frozen=True)
class SavedView:
    name: str
    view: View
    camera: Camera

"""The data as the user has stacked it: what the computations run on."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from napari_mmtest._core.cache import Cache
from napari_mmtest._core.data.fingerprint import digest
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest.slices import place
from napari_mmtest.study.model._source import DataSource
from napari_mmtest.study.model._stack import Slice, Stack
from napari_mmtest.study.quality._filter import LeftOut, QualitySettings, failing

IN_MARGIN = "in a low-count margin around the tissue"
BY_CHOICE = "by hand"


@dataclass(frozen=True)
class InputKey:
    """What a result was computed on. A result whose key is not the present one is out of date."""

    data: str  #: `DataSource.data_key`; empty where the result came from data that is no longer there
    stack: Stack
    spots: str = ""  #: a digest of the spots that quality control left out; empty if there were none
    #: How those spots came to be left out, for the methods. Another way to the same spots outdates nothing.
    quality: QualitySettings = field(default=QualitySettings(), compare=False)
    left_out: LeftOut | None = field(default=None, compare=False)


@dataclass(frozen=True, eq=False)
class StackedData:
    source: DataSource
    stack: Stack
    quality: QualitySettings = QualitySettings()  # noqa: RUF009 (immutable)
    left_out: LeftOut | None = None
    cache: Cache = field(default_factory=Cache, init=False, repr=False)
    test_cache: Cache = field(default_factory=Cache, init=False, repr=False)

    @classmethod
    def of(
        cls, source: DataSource, stack: Stack, quality: QualitySettings | None = None, left_out: LeftOut | None = None
    ) -> "StackedData":
        """Return the same object, and with it its caches, for as long as the slices and spots stay the same."""
        spots = QualitySettings(**dict(quality.key("spots"))) if quality else QualitySettings()  # type: ignore[arg-type]
        return source.latest("stacked", (stack, spots, left_out), lambda: cls(source, stack, spots, left_out))

    @cached_property
    def input_key(self) -> InputKey:
        spots = digest(np.packbits(self.filtered_out)) if self.filtered_out.any() else ""
        return InputKey(self.source.data_key, self.stack, spots, self.quality, self.left_out)

    @cached_property
    def _in_file_order(self) -> list[Slice]:
        by_name = {piece.name: piece for piece in self.stack.slices}
        return [by_name[name] for name in self.source.tissue.slice_names]

    @cached_property
    def places(self) -> np.ndarray:
        """Each spot's place among the included slices, or -1 where its slice is left out."""
        order = {piece.name: i for i, piece in enumerate(self.stack.included)}
        return np.array([order.get(piece.name, -1) for piece in self._in_file_order], np.int32)[
            self.source.tissue.slices
        ]

    @cached_property
    def reasons(self) -> dict[str, np.ndarray]:
        """The spots of included slices that quality control leaves out, each under its first reason."""
        found = {}
        if self.quality.drop_margin and self.source.margin is not None:
            found[IN_MARGIN] = self.source.margin
        found |= failing(self.quality, self.source.metrics)
        if self.left_out is not None:
            found[BY_CHOICE] = self.left_out.mask
        staying = self.places >= 0
        for reason, spots in found.items():
            found[reason], staying = spots & staying, staying & ~spots
        return found

    @cached_property
    def filtered_out(self) -> np.ndarray:
        """Marks the spots of included slices that quality control leaves out."""
        return np.logical_or.reduce([np.zeros(len(self.places), bool), *self.reasons.values()])

    @cached_property
    def included(self) -> np.ndarray:
        return (self.places >= 0) & ~self.filtered_out

    @cached_property
    def rows(self) -> np.ndarray:
        """The spots that take part."""
        return np.flatnonzero(self.included)

    @cached_property
    def positions(self) -> np.ndarray:
        """(all spots, 3) in the data's unit, aligned and at their slices' depths."""
        whole = self.source.tissue
        positions = whole.positions.copy()
        if self.stack.moved:
            positions[:, :2] = place(positions[:, :2], whole.slices, [piece.pose for piece in self._in_file_order])
        positions[:, 2] += (np.array([piece.z for piece in self._in_file_order]) - self.source.slice_depths)[
            whole.slices
        ]
        return positions

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest x, y and z of the included spots."""
        positions = self.positions[self.rows]
        return positions.min(axis=0), positions.max(axis=0)

    @cached_property
    def is_plane(self) -> bool:
        return len(self.stack.included) == 1 and bool(self.bounds[0][2] == self.bounds[1][2])

    @cached_property
    def tissue(self) -> Tissue:
        """The included spots, and the slices that have some. Where any spot is left out this copies the matrix."""
        places, slices = np.unique(self.places[self.rows], return_inverse=True)
        names = tuple(self.stack.included[k].name for k in places)
        kept = self.source.tissue.take(self.rows)
        return replace(kept, positions=self.positions[self.rows], slices=slices.astype(np.int32), slice_names=names)

    def to_all_spots(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Spread the included spots' values over all spots of the data."""
        spread = np.full((len(self.included), *values.shape[1:]), fill, values.dtype)
        spread[self.rows] = values
        return spread

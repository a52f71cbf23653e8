"""The data as the user has stacked it: what the computations run on."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_mmtest import domains, screening
from napari_mmtest._core.tissue import Tissue
from napari_mmtest.slices import place
from napari_mmtest.study.model._source import Source
from napari_mmtest.study.model._stack import Stack


@dataclass(frozen=True)
class InputKey:
    """What a result was computed on. A result whose basis is not the present one is out of date."""

    reading: str
    stack: Stack


@dataclass(frozen=True, eq=False)
class StackedData:
    source: Source
    stack: Stack
    memo: dict[Any, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, source: Source, stack: Stack) -> "StackedData":
        """Return the stacked, and with it its caches, for as long as the stack stays the same."""
        latest = source.memo.get("stacked")
        if latest is None or latest.stack != stack:
            latest = source.memo["stacked"] = cls(source, stack)
        return latest

    @property
    def basis(self) -> InputKey:
        return InputKey(self.source.reading, self.stack)

    @cached_property
    def _in_file_order(self) -> list[Any]:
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
    def included(self) -> np.ndarray:
        return self.places >= 0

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
        """The included spots. Where a slice is left out this copies the matrix: ask off the main thread."""
        names = tuple(piece.name for piece in self.stack.included)
        kept = self.source.tissue.take(self.rows)
        return replace(kept, positions=self.positions[self.rows], slices=self.places[self.rows], slice_names=names)

    @cached_property
    def test_cache(self) -> "screening.Cache":
        return screening.Cache()

    @cached_property
    def domain_cache(self) -> "domains.Cache":
        return domains.Cache()

    def to_all_spots(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Spread the included spots' values over all spots of the data."""
        spread = np.full((len(self.included), *values.shape[1:]), fill, values.dtype)
        spread[self.rows] = values
        return spread

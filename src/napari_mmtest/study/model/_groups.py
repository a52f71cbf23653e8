"""What spots can be coloured by: named groups (domains, slices, annotations), or a number each."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from napari_mmtest._core.cache import Cache


@dataclass(frozen=True, eq=False)
class Partition:
    """Each spot's group. Renaming and recolouring keep the partition, and so what was computed from it."""

    labels: np.ndarray  #: int32 over all spots of the data; -1 for none
    count: int
    cache: Cache = field(default_factory=Cache, repr=False)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels + 1, minlength=self.count + 1)[1:]

    def overlap(self, other: "Partition") -> np.ndarray:
        """Count the spots that each of these groups (rows) shares with each of the other's (columns)."""
        shape = self.count + 1, other.count + 1
        pairs = (self.labels.astype(np.int64) + 1) * shape[1] + other.labels + 1
        return np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape)[1:, 1:]

    def holds(self, groups: Any) -> np.ndarray:
        """Mark the spots that are in any of these groups."""
        chosen = np.zeros(self.count + 1, bool)
        chosen[list(groups)] = True
        return chosen[self.labels]


@dataclass(frozen=True, eq=False)
class Groups:
    """A group keeps its number for life: one that was merged away stays, empty."""

    title: str
    partition: Partition
    names: tuple[str, ...]
    colors: tuple[str, ...]

    @property
    def labels(self) -> np.ndarray:
        return self.partition.labels

    @property
    def live(self) -> list[int]:
        """The numbers of the groups that hold spots."""
        return np.flatnonzero(self.partition.sizes).tolist()

    def categorical(self, labels: np.ndarray) -> pd.Categorical:
        """Name these group numbers; -1 becomes a missing value."""
        live = self.live
        codes = np.full(self.partition.count + 1, -1)
        codes[live] = np.arange(len(live))
        return pd.Categorical.from_codes(codes[labels], pd.Index([self.names[k] for k in live], dtype=object))

    def name_of(self, spot: int) -> str | None:
        label = self.labels[spot]
        return self.names[label] if label >= 0 else None


@dataclass(frozen=True, eq=False)
class Measure:
    title: str
    label: str  #: the unit, or what the number is
    values: np.ndarray  #: over all spots; NaN where unknown
    limits: tuple[float, float] | None = None  #: the range that it has by its nature

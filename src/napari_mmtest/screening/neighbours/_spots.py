"""Which spots are tested, in which groups, and by what their values are multiplied."""

from dataclasses import dataclass, replace

import numpy as np

from napari_mmtest._core.data.matrix import RowSubset
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.errors import InputError
from napari_mmtest.screening._settings import ScreeningSettings, deep_enough

_LEAST_SPOTS = 3


@dataclass(frozen=True, eq=False)
class SpotSelection:
    """The tested spots, group by group. A group is a slice, or the whole stack."""

    kept: np.ndarray  #: their numbers in the tissue
    rows: np.ndarray  #: their rows in the stored matrix, which may hold more than the tissue
    scale: np.ndarray  #: mean depth / depth, or 1
    edges: np.ndarray  #: where each group starts, and the total
    largest: float  #: no scaled count is above this

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def groups(self) -> list[slice]:
        return [slice(int(a), int(b)) for a, b in zip(self.edges[:-1], self.edges[1:], strict=True)]

    def with_depth(self, depth: np.ndarray, totals: np.ndarray) -> "SpotSelection":
        """Scale by this depth in place of the total counts. Both are given for each stored row."""
        scale = depth[self.rows].mean() / depth[self.rows]
        return replace(self, scale=scale, largest=float((scale * totals[self.rows]).max()))


def choose_spots(tissue: Tissue, settings: ScreeningSettings, totals: np.ndarray) -> SpotSelection:
    rows = tissue.counts.rows if isinstance(tissue.counts, RowSubset) else np.arange(len(totals))
    depth = totals[rows]
    kept = np.flatnonzero(deep_enough(depth)) if settings.adjusts else np.arange(len(rows))
    if len(kept) < _LEAST_SPOTS:
        raise InputError(
            f"Only {len(kept)} of {len(rows):,} spots {'have counts and ' if len(kept) < len(rows) else ''}can be "
            f"tested, and the test needs at least {_LEAST_SPOTS}. Include more slices, or check that the right "
            "matrix was opened."
        )
    group = tissue.slices[kept] if settings.slices == "separate" else np.zeros(len(kept), np.int32)
    # Sorting by position makes the blocks and the knockoffs independent of the order of the rows.
    kept = kept[np.lexsort((*tissue.positions[kept].T, group))]
    sizes = np.bincount(group)
    edges = np.concatenate([[0], np.cumsum(sizes[sizes > 0])])
    if settings.adjusts:
        mean = float(depth[kept].mean())
        return SpotSelection(kept, rows[kept], mean / depth[kept], edges, mean)
    return SpotSelection(kept, rows[kept], np.ones(len(kept)), edges, float(depth.max()))

"""Distances between spots, and the exact neighbourhoods that they give."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from napari_mmtest._core.errors import InputError
from napari_mmtest.screening._settings import BOTH, POSITION, PRECOMPUTED, ScreeningSettings

TIE = 1e-9  #: distances this near, relatively, are equal
_SKETCH = 12  # dimensions in which blocks are cut


@dataclass(frozen=True, eq=False)
class Metric:
    """A sum of Euclidean distances, one for each of `parts`, or a `matrix` of distances among `members`."""

    parts: tuple[np.ndarray, ...] = ()
    matrix: np.ndarray | None = None
    members: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.parts[0] if self.members is None else self.members)

    @property
    def is_spatial(self) -> bool:
        """Whether this is plain distance in up to three dimensions, where a block's centre can stand for it."""
        return len(self.parts) == 1 and self.parts[0].shape[1] <= 3

    def take(self, spots: np.ndarray | slice) -> "Metric":
        if self.members is not None:
            return Metric(matrix=self.matrix, members=self.members[spots])
        return Metric(tuple(part[spots] for part in self.parts))

    def distances(self, spots: np.ndarray) -> np.ndarray:
        """Return the distances from these spots to all."""
        if self.matrix is not None and self.members is not None:
            return self.matrix[np.ix_(self.members[spots], self.members)].astype(np.float64)
        total = cdist(self.parts[0][spots], self.parts[0])
        for part in self.parts[1:]:
            total += cdist(part[spots], part)
        return total

    def neighbours(self, spots: np.ndarray, r: int) -> np.ndarray:
        """Mark, for each of these spots, its r nearest and all that tie with the last of them."""
        distances = self.distances(spots)
        return distances <= np.partition(distances, r - 1, axis=1)[:, r - 1 : r] * (1 + TIE)

    def batch(self) -> int:
        """Return for how many spots `neighbours` answers in a moment."""
        return max(1, 2_000_000 // (len(self) * (1 + sum(part.shape[1] for part in self.parts) // 32)))

    def sketch(self) -> np.ndarray:
        """Return coordinates in a few dimensions in which near spots are near."""
        if self.parts:
            points = np.hstack(self.parts)
        else:
            points = self.distances(np.linspace(0, len(self) - 1, min(len(self), 128)).astype(int)).T
        points = points - points.mean(axis=0)
        if points.shape[1] > _SKETCH:
            sample = points[:: max(1, len(points) // 2000)]
            points = points @ np.linalg.svd(sample, full_matrices=False)[2][:_SKETCH].T
        return np.ascontiguousarray(points / (np.abs(points).max() or 1.0))


def metric_of(positions: np.ndarray, settings: ScreeningSettings, features: np.ndarray | None) -> Metric:
    """Check the features, and combine them with the positions as the settings ask."""
    if settings.distance == POSITION:
        return Metric((positions,))
    n, name = len(positions), settings.distance
    if features is None:
        raise InputError(f"The distance {name!r} needs values for each spot, and there are none. Use 'position'.")
    try:
        features = np.asarray(features)
        if name != PRECOMPUTED or features.dtype.kind not in "iuf":
            features = features.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"The values for the distance {name!r} are not all numbers. Give a numeric array.") from error
    if name == PRECOMPUTED and features.shape != (n, n):
        raise InputError(f"The distance matrix has shape {features.shape}. For {n:,} spots it must be {n} x {n}.")
    features = features[:, None] if features.ndim == 1 else features
    if features.ndim != 2 or len(features) != n or not features.size:
        raise InputError(f"The values for the distance {name!r} have shape {features.shape}. Give one row per spot.")
    low, high = features.min(axis=0), features.max(axis=0)
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        raise InputError(f"The distance {name!r} has missing or infinite values. Remove the spots that have them.")
    if (low == high).all():
        raise InputError(f"By the distance {name!r} all spots are alike, so none has neighbours. Use 'position'.")
    if name == PRECOMPUTED:
        if low.min() < 0 or features.diagonal().max() > 1e-6 * high.max():
            raise InputError(
                "The distance matrix has negative values, or is not 0 from each spot to itself. "
                "Give distances, not similarities."
            )
        return Metric(matrix=features, members=np.arange(n))
    if name != BOTH:
        return Metric((features,))
    weighted = ((positions, 1 - settings.histology_weight), (features, settings.histology_weight))
    return Metric(tuple(part * (weight / _spread(part)) for part, weight in weighted if weight > 0))


def _spread(points: np.ndarray) -> float:
    """Return the root mean square distance between two spots."""
    return float(np.sqrt(2 * points.var(axis=0).sum())) or 1.0

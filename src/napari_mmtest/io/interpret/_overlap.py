"""How groups of spots lie to each other, judged from each spot's nearest neighbours."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree
from scipy.special import pdtr

_MOST_SPOTS = 50_000
_NEIGHBOURS = 8
#: Groups lie on top of each other if, on average, this share of a group is nearest to a spot of another.
_MIXED = 0.25


class NeighbourSample:
    """The nearest neighbours of a random sample of spots, each within its own plane. Spots at NaN are left out."""

    def __init__(self, positions: np.ndarray, planes: np.ndarray) -> None:
        self._positions, self._planes = positions, planes
        placed = np.flatnonzero(np.isfinite(positions).all(axis=1))
        self._rows = np.random.default_rng(0).permutation(placed)[:_MOST_SPOTS]

    @cached_property
    def _graph(self) -> tuple[np.ndarray, np.ndarray]:
        """Distances and rows, (sample, 1 + neighbours). A neighbour that a plane lacks is the spot itself, at inf."""
        points = self._positions[self._rows]
        reach = 2 * float(np.ptp(points, axis=0).sum()) + 1
        points = np.column_stack([points, self._planes[self._rows] * 2 * reach])
        distances, found = cKDTree(points).query(points, k=_NEIGHBOURS + 1, distance_upper_bound=reach)
        return distances, self._rows[np.where(np.isfinite(distances), found, found[:, :1])]

    def _divided(self, groups: np.ndarray) -> np.ndarray:
        """Mark the spots of the sample whose plane holds several groups."""
        by_plane = pd.Series(groups[self._rows]).groupby(self._planes[self._rows])
        return (by_plane.transform("min") != by_plane.transform("max")).to_numpy()

    def divides(self, groups: np.ndarray) -> bool:
        return bool(self._divided(groups).any())

    def _foreign(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the spots of divided planes: their groups, and which of their neighbours are of another."""
        codes = groups[self._graph[1][self._divided(groups)]]
        return codes[:, 0], codes[:, 1:] != codes[:, :1]

    def overlaid(self, groups: np.ndarray) -> bool:
        """Whether the groups cover the same ground. Cell types do too; the rows of a grid, being lines, do not."""
        own, foreign = self._foreign(groups)
        if not len(own) or pd.Series(foreign[:, 0]).groupby(own).mean().mean() <= _MIXED:
            return False
        largest = np.bincount(groups[self._rows]).argmax()
        points = self._positions[self._rows[groups[self._rows] == largest], :2]
        axes = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        return bool(axes[-1] > axes[0] / 30)

    def piled(self, groups: np.ndarray) -> bool:
        """Whether each group spans nearly the whole of its plane, as fields of view do in their own pixels."""
        xy, planes = pd.DataFrame(self._positions[self._rows, :2]), self._planes[self._rows]
        in_plane, in_group = (
            (xy - xy.groupby(by).transform("mean")) ** 2 for by in ([planes], [planes, groups[self._rows]])
        )
        return (
            self.divides(groups) and bool(in_group.sum().sum() > 0.7 * in_plane.sum().sum()) and self.overlaid(groups)
        )

    def abutting(self, groups: np.ndarray) -> bool:
        """Whether nearly every group touches another along a border, with no gap wider than that between spots."""
        own, foreign = self._foreign(groups)
        border = pd.Series(foreign[:, :4].any(axis=1)).groupby(own).agg(["sum", "size"])
        touching = border["sum"] > 0.3 * np.sqrt(border["size"])
        enough = len(own) > 0 and border["size"].median() >= 15
        return enough and touching.mean() > 0.8 and not self.overlaid(groups)

    def colliding(self, groups: np.ndarray) -> bool:
        """Whether spots keep their distance within a group and not between groups, which no one section allows.

        The closest pairs are then of two groups, far more often than chance would have it.
        """
        divided = self._divided(groups)
        distances, (_, foreign) = self._graph[0][divided], self._foreign(groups)
        closest = np.argsort(distances[:, 1], kind="stable")[: min(600, len(distances) // 4)]
        if not len(closest) or np.median(distances[closest, 1]) > 0.6 * np.median(distances[:, 3]):
            return False
        spots = pd.DataFrame({"plane": self._planes[self._rows], "group": groups[self._rows], "one": 1})[divided]
        of_group, of_plane = (spots.groupby(by)["one"].transform("size") for by in (["plane", "group"], "plane"))
        chance = ((of_group - 1) / (of_plane - 1)).to_numpy()[closest]
        expected = max(chance.sum(), (~foreign[closest, 2:]).mean() * len(closest)) / 2  # A pair has two ends.
        observed = np.count_nonzero(~foreign[closest, 0]) / 2
        return bool(observed < expected / 4 and pdtr(np.ceil(observed), expected) < 1e-3)

"""Merge many small groups of spots down to one, and choose the number of domains on the way."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import on_one_core, run_in_thread
from napari_mmtest.domains.anatomy._mixture import PottsMixture, one_hot

#: The groups that merging starts from, if there are 10 spots for each.
START_GROUPS = 32
#: Two domains stay apart if merging them would lose this share of the differences among all groups...
LEAST_SHARE = 0.05
#: ...or if all domains are this many standard deviations apart in the spots' own values...
DISTINCT = 4.5
#: ...or this many times as far as the closest ones of finer levels are, which then only cut noise.
ABOVE_FINER = 2.0
#: Merging two distinct groups counts as this many times as costly, so that pieces of one region go first.
RELUCTANCE = 10.0
#: Updates of the mixture after each merge: with the smoothed view, and then without.
STEPS = 3
SHARP_STEPS = 2

_SPOTS_PER_GROUP = 10
_KMEANS_STEPS = 15
#: Cutting pure noise by its own values leaves the parts about this far apart.
_NOISE_SEPARATION = 1.5
MESSAGE = "Finding domains"


@dataclass(frozen=True, eq=False)
class Level:
    """The domains at one step of the merging."""

    labels: np.ndarray
    cost: float  #: Ward's cost of the cheapest merge
    separation: float  #: of the closest two domains


def merge_down(mixture: PottsMixture, metric: np.ndarray, progress: Progress) -> list[Level]:
    """Return the levels from the finest to that of two domains, each refined after the merge that made it."""
    points = mixture.views.smoothed
    k = min(START_GROUPS, max(2, len(points) // _SPOTS_PER_GROUP))

    def start() -> np.ndarray:
        return mixture.refined(one_hot(_kmeans(points, k)), STEPS)

    def descend(memberships: np.ndarray) -> np.ndarray:
        memberships = mixture.refined(mixture.refined(memberships, STEPS), SHARP_STEPS, sharp=True)
        if memberships.shape[1] == 1:
            return memberships
        own = mixture.own_gaussians(memberships)
        apart = own.separations()
        # A group with fewer spots than dimensions can look distinct by chance.
        distinct = (apart > DISTINCT) & (np.minimum.outer(own.sizes, own.sizes) > own.means.shape[1])
        cost, a, b = cheapest_merge(own.means @ metric, own.sizes, np.where(distinct, RELUCTANCE, 1))
        labels = memberships.argmax(axis=1).astype(np.uint8)
        levels.append(Level(labels, cost, float(apart.min())))
        memberships[:, a] += memberships[:, b]
        return np.delete(memberships, b, axis=1)

    levels: list[Level] = []
    memberships = run_in_thread(partial(on_one_core, start), subprogress(progress, 0, 0.2), MESSAGE)
    while memberships.shape[1] > 1:
        done = 1 - 0.8 * (memberships.shape[1] / k) ** 2
        report = subprogress(progress, done, done)
        memberships = run_in_thread(partial(on_one_core, descend, memberships), report, MESSAGE)
    return levels


def chosen_level(levels: list[Level]) -> Level | None:
    """Return the finest level whose domains are all large or all distinct; None if there is no level."""
    total = sum(level.cost for level in levels)
    for i, level in enumerate(levels):
        finer = [other.separation for other in levels[:i]][-5:]
        stands_out = len(finer) >= 3 and level.separation > ABOVE_FINER * max(np.median(finer), _NOISE_SEPARATION)
        if level.cost >= LEAST_SHARE * total or level.separation > DISTINCT or stands_out:
            return level
    return levels[-1] if levels else None


def cheapest_merge(means: np.ndarray, sizes: np.ndarray, reluctance: np.ndarray | float = 1) -> tuple[float, int, int]:
    """Return the least variance that merging two groups adds (Ward's rule), and the two, the lower first.

    For choosing the pair, each pair's cost is multiplied by its `reluctance`.
    """
    costs = cdist(means, means, "sqeuclidean") / np.add.outer(1 / sizes, 1 / sizes)
    np.fill_diagonal(costs, np.inf)
    a, b = divmod(int((costs * reluctance).argmin()), len(costs))
    return float(costs[a, b]), a, b


def halves(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Cut points in two across their longest axis. Return each one's side, and the sum of squares along the axis."""
    centred = points - points.mean(axis=0)
    squares, axes = np.linalg.eigh((centred.T @ centred).astype(np.float64))
    side = centred @ axes[:, -1].astype(np.float32) > 0
    return side, float(squares[-1]) if 0 < side.sum() < len(side) else 0.0


def _kmeans(points: np.ndarray, k: int) -> np.ndarray:
    """Return up to `k` groups. They start from halving the longest group again and again, so no seed matters."""
    labels = np.zeros(len(points), np.intp)
    cuts = [halves(points)]
    while len(cuts) < k:
        longest = int(np.argmax([length for _, length in cuts]))
        if cuts[longest][1] == 0:
            break
        labels[np.flatnonzero(labels == longest)[cuts[longest][0]]] = len(cuts)
        cuts.append(halves(points[labels == len(cuts)]))
        cuts[longest] = halves(points[labels == longest])
    for _ in range(_KMEANS_STEPS):
        members = one_hot(labels)
        centres = members.T @ points / members.sum(axis=0)[:, None]
        labels = (points @ centres.T - 0.5 * np.einsum("kd,kd->k", centres, centres)).argmax(axis=1)
    return labels

"""From components and positions to a tree of domains.

The chosen level is fitted freely. Coarser levels merge its domains and finer ones split them, so all are nested.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import on_one_core, run_in_thread
from napari_mmtest.domains.anatomy._levels import DISTINCT, MESSAGE, cheapest_merge, chosen_level, halves, merge_down
from napari_mmtest.domains.anatomy._mixture import PottsMixture, one_hot, own_to_smoothed
from napari_mmtest.domains.anatomy._smoothing import SpotViews
from napari_mmtest.domains.anatomy._tree import DomainTree
from napari_mmtest.domains.clustering._components import even_sample

R = TypeVar("R")

#: The domains of the finest level, unless more are asked for.
FINEST = 30
#: The number of domains is learnt on about this many spots at most: random ones with their neighbours.
MOST_MERGED = 40_000

_SETTLING_STEPS = 20
_FINAL_STEPS = 3
_SPLIT_STEPS = 6
_CANDIDATES = 4


def grow_tree(views: SpotViews, finest: int, seed: int, progress: Progress) -> DomainTree:
    """Return nested domains, down to `finest` of them if so many can be told apart."""
    sample = _step(partial(_patches, views, seed), subprogress(progress, 0, 0.02))
    metric = _step(partial(own_to_smoothed, sample), subprogress(progress, 0.02, 0.03))
    mixture = _step(partial(PottsMixture, sample), subprogress(progress, 0.03, 0.03))
    level = chosen_level(merge_down(mixture, metric, subprogress(progress, 0.03, 0.45))) if views.structured else None
    memberships = one_hot(level.labels if level else np.zeros(len(sample.own), np.uint8))
    memberships = _refined(mixture, memberships, _SETTLING_STEPS, subprogress(progress, 0.45, 0.5))
    if sample is not views:
        memberships = _step(partial(mixture.extended, memberships, views), subprogress(progress, 0.5, 0.52))
        mixture = _step(partial(PottsMixture, views), subprogress(progress, 0.52, 0.54))
        memberships = _refined(mixture, memberships, _FINAL_STEPS, subprogress(progress, 0.54, 0.6))
    if (
        level and level.separation > DISTINCT
    ):  # The spots' own values tell these domains apart, so they set the borders.
        mixture.views = replace(views, trust=1.0)
    memberships = _refined(mixture, memberships, _FINAL_STEPS, subprogress(progress, 0.6, 0.65), sharp=True)
    leaves = _step(partial(_Leaves, mixture, memberships), subprogress(progress, 0.65, 0.7))
    own = _step(partial(mixture.own_gaussians, memberships), subprogress(progress, 0.7, 0.7))
    chosen = memberships.shape[1]
    del memberships

    # Each pair is (the leaf that keeps its number, the leaf that joins it), from the finest level up.
    pairs = _coarser(own.means @ metric, own.sizes)
    splits: dict[int, _Split | None] = {}
    for new in range(chosen, finest):
        done = 0.7 + 0.3 * (new - chosen) / (finest - chosen)
        report = subprogress(progress, done, done)
        for leaf in range(new):
            if leaf not in splits:
                splits[leaf] = _step(partial(_split, views, np.flatnonzero(leaves.own == leaf), metric), report)
        possible = {leaf: split for leaf, split in splits.items() if split}
        if not possible:
            break
        leaf = max(possible, key=lambda leaf: possible[leaf].gain)
        _step(partial(leaves.split, leaf, new, possible[leaf]), report)
        del splits[leaf]
        pairs.insert(0, (leaf, new))
    return DomainTree(leaves.candidates, leaves.probabilities.astype(np.float16), _merges(pairs), chosen)


def _step(work: Callable[[], R], progress: Progress) -> R:
    return run_in_thread(partial(on_one_core, work), progress, MESSAGE)


def _patches(views: SpotViews, seed: int) -> SpotViews:
    n = len(views.own)
    if n <= MOST_MERGED:
        return views
    centres = even_sample(n, MOST_MERGED * n // (n + views.graph.nnz), seed)
    return views.take(np.union1d(centres, views.graph[centres].indices))


def _refined(
    mixture: PottsMixture, memberships: np.ndarray, steps: int, progress: Progress, *, sharp: bool = False
) -> np.ndarray:
    """Update the memberships one step at a time, so that the work can be cancelled between steps."""
    for step in range(steps):
        report = subprogress(progress, step / steps, (step + 1) / steps)
        memberships = _step(partial(mixture.refined, memberships, 1, sharp=sharp), report)
    return memberships


def _coarser(means: np.ndarray, sizes: np.ndarray) -> list[tuple[int, int]]:
    """Return the pairs of groups in the order in which Ward's rule merges them. The first of a pair lives on."""
    left, pairs, sizes = list(range(len(sizes))), [], sizes.copy()
    while len(left) > 1:
        _, first, second = cheapest_merge(means[left], sizes[left])
        a, b = left[first], left.pop(second)
        means[a] = np.average(means[[a, b]], axis=0, weights=sizes[[a, b]])
        sizes[a] += sizes[b]
        pairs.append((a, b))
    return pairs


def _merges(pairs: list[tuple[int, int]]) -> np.ndarray:
    """Number the nodes as `DomainTree` does."""
    node = list(range(len(pairs) + 1))
    merges = np.empty((len(pairs), 2), np.int64)
    for i, (a, b) in enumerate(pairs):
        merges[i] = node[a], node[b]
        node[a] = len(node) + i
    return merges


@dataclass(frozen=True, eq=False)
class _Split:
    """The best way to cut one leaf in two."""

    rows: np.ndarray
    moves: np.ndarray  #: for each of `rows`, whether it goes to the new leaf
    doubt: np.ndarray  #: the probability of the other side
    gain: float  #: the variance explained


def _split(views: SpotViews, rows: np.ndarray, metric: np.ndarray) -> _Split | None:
    side, length = halves(views.smoothed[rows])
    if length == 0:
        return None
    mixture = PottsMixture(views.take(rows))
    memberships = mixture.refined(one_hot(side), _SPLIT_STEPS)
    if memberships.shape[1] == 1:  # The neighbours outvoted one side. The plain cut serves a user who wants more.
        memberships, worth = one_hot(side), 1e-6
    else:
        worth = 1.0
    own, moves = mixture.own_gaussians(memberships), memberships.argmax(axis=1) == 1
    probabilities = mixture.probabilities(memberships)
    gain = worth * cheapest_merge(own.means @ metric, own.sizes)[0]
    return _Split(rows, moves, np.where(moves, probabilities[:, 0], probabilities[:, 1]), gain)


class _Leaves:
    """Each spot's leaf and its likeliest other leaves, as `DomainTree` holds them, while the leaves are split."""

    def __init__(self, mixture: PottsMixture, memberships: np.ndarray) -> None:
        n, spots = len(memberships), np.arange(len(memberships))
        self.candidates = np.empty((n, _CANDIDATES), np.int16)
        self.probabilities = np.empty((n, _CANDIDATES), np.float32)
        left = mixture.probabilities(memberships)
        for place in range(_CANDIDATES):
            best = (left if place else memberships).argmax(axis=1)
            self.candidates[:, place], self.probabilities[:, place] = best, left[spots, best]
            left[spots, best] = 0
        self.probabilities[:, -1] += left.sum(axis=1)
        self.own = self.candidates[:, 0]

    def split(self, leaf: int, new: int, split: _Split) -> None:
        rows = split.rows
        self.own[rows[split.moves]] = new
        lost = self.probabilities[rows, 0] * split.doubt
        self.probabilities[rows, 0] -= lost
        weakest = 1 + self.probabilities[rows, 1:].argmin(axis=1)
        likelier = lost > self.probabilities[rows, weakest]
        at = rows[likelier], weakest[likelier]
        self.candidates[at], self.probabilities[at] = np.where(split.moves, leaf, new)[likelier], lost[likelier]

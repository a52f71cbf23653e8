"""Group the genes' vectors by direction, choose the number of groups, and nest coarser and finer groupings in it."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from napari_mmtest.patterns._loadings import GeneShapes

MOST_PATTERNS = 30
#: By the number of groups, the correlation above which two are one pattern. Real shapes form a continuum, and a reader
#: takes in about a dozen: beyond that, only shapes with little in common stay apart.
SAME_SHAPE = {6: 0.85, 12: 0.7, 16: 0.4}
LEAST_FIT = 0.5  #: a gene's correlation with its pattern
_LEAST_Z = 3.5  # of a gene's loading on its pattern
_LEAST_SEPARATION = 2.8  # sampling errors; halving one cloud of noise leaves its halves 1.6 apart
_STARTS = 48
_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class GeneTree:
    """Nested groupings of genes. The finest groups are its leaves."""

    leaves: np.ndarray  #: (genes,) -1 for a gene that fits no pattern
    levels: np.ndarray  #: (leaves, leaves): row n - 1 gives each leaf's pattern among n, numbered by falling size
    chosen: int


def build_tree(shapes: GeneShapes, error: float) -> GeneTree:
    """`error` is the graph's `chance_error`."""
    fewest = int(np.clip(np.log2(1 + len(shapes.loadings)) / 2, 2, 5))  # genes in a pattern
    labels = _distinct_groups(shapes, fewest, error)
    chosen = int(labels.max(initial=-1)) + 1
    if not chosen:
        return GeneTree(labels, np.empty((0, 0), np.int32), 0)
    groupings = [labels]
    while groupings[0].max() > 0:
        groupings.insert(0, _merged(shapes.loadings, groupings[0]))
    while len(groupings) < MOST_PATTERNS and (finer := _split(shapes.loadings, groupings[-1], fewest)) is not None:
        groupings.append(finer)
    leaves = groupings[-1]
    members = [np.argmax(leaves == leaf) for leaf in range(len(groupings))]
    return GeneTree(leaves, np.array([_by_size(grouping)[members] for grouping in groupings], np.int32), chosen)


def group_sums(loadings: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return (groups, components): the sum of each group's vectors. Label -1 is no group."""
    return (labels == np.arange(labels.max(initial=-1) + 1)[:, None]) @ loadings


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def _distinct_groups(shapes: GeneShapes, fewest: int, error: float) -> np.ndarray:
    """Start with too many groups. Drop the unsound and merge the alike, one at a time, until none is."""
    labels = _k_means(shapes, _spread_starts(shapes.loadings), _ROUNDS)
    while labels.max(initial=-1) >= 0:
        sums, sizes = group_sums(shapes.loadings, labels), np.bincount(labels[labels >= 0])
        # Among the many ways to pick so many genes out of noise, the best agree about this well between neighbours.
        chance = error * np.sqrt(2 * sizes * (1 + np.log(len(labels) / sizes)))
        sound = (sizes >= fewest) & ((sums**2).sum(axis=1) / sizes > chance)
        # Until the unsound groups have gone, their number says nothing about how many patterns there are.
        limit = np.interp(len(sizes) * sound.all(), list(SAME_SHAPE), list(SAME_SHAPE.values()))
        if (pair := _too_alike(sums, sizes, limit)) is not None:
            sums[pair[0]] += sums[pair[1]]
            gone = pair[1]
        elif not sound.all() or len(sizes) > MOST_PATTERNS:
            gone = int(np.lexsort((sizes, sound))[0])
        else:
            break
        labels = _k_means(shapes, unit(np.delete(sums, gone, axis=0)), _ROUNDS // 2)
    return labels


def _spread_starts(loadings: np.ndarray) -> np.ndarray:
    """Pick, again and again, the gene of which the earlier picks explain least: a small pattern gets its start too."""
    unexplained = squared = (loadings**2).sum(axis=1)
    starts: list[np.ndarray] = []
    while len(starts) < _STARTS and unexplained.max(initial=0) > _LEAST_Z**2:
        starts.append(unit(loadings[unexplained.argmax()]))
        unexplained = np.minimum(unexplained, squared - np.maximum(loadings @ starts[-1], 0) ** 2)
    return np.reshape(starts, (len(starts), loadings.shape[1]))


def _k_means(shapes: GeneShapes, directions: np.ndarray, rounds: int) -> np.ndarray:
    """Spherical k-means, in which strong genes weigh more and a gene that fits no group gets -1."""
    least = np.maximum(_LEAST_Z, LEAST_FIT * shapes.strength)
    labels = np.full(len(least), -1)
    for _ in range(rounds):
        if not len(directions):
            break
        along = shapes.loadings @ directions.T
        labels = _renumbered(np.where(along.max(axis=1) >= least, along.argmax(axis=1), -1))
        directions = unit(group_sums(shapes.loadings, labels))
    return labels


def _too_alike(sums: np.ndarray, sizes: np.ndarray, limit: float) -> tuple[int, int] | None:
    """Return the most alike of the pairs that correlate above `limit`, or differ by no more than their genes' noise."""
    cosines = unit(sums) @ unit(sums).T
    length = np.linalg.norm(sums, axis=1) / sizes
    separation = 2 * (1 - cosines) * np.minimum.outer(length, length) ** 2
    noise = _LEAST_SEPARATION**2 + sums.shape[1] * np.add.outer(1 / sizes, 1 / sizes)
    alike = np.triu((cosines > limit) | ((separation < noise) & (cosines > 0)), 1)
    if not alike.any():
        return None
    a, b = divmod(int(np.where(alike, cosines, -1).argmax()), len(sums))
    return a, b


def _loss(one: np.ndarray, other: np.ndarray) -> float:
    """Return what spherical k-means' objective loses if two groups with these sums are merged."""
    return float(np.linalg.norm(one) + np.linalg.norm(other) - np.linalg.norm(one + other))


def _merged(loadings: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Merge the two groups whose shapes correlate best."""
    directions = unit(group_sums(loadings, labels))
    a, b = max(combinations(range(len(directions)), 2), key=lambda pair: directions[pair[0]] @ directions[pair[1]])
    return _renumbered(np.where(labels == b, a, labels))


def _split(loadings: np.ndarray, labels: np.ndarray, fewest: int) -> np.ndarray | None:
    """Halve the group that gains most by it; None if all are too small."""
    best, moved = 0.0, None
    for group in range(labels.max() + 1):
        genes = np.flatnonzero(labels == group)
        vectors = loadings[genes]
        middle = unit(vectors.sum(axis=0))
        across = vectors - np.outer(vectors @ middle, middle)
        side = across @ np.linalg.eigh(across.T @ across)[1][:, -1] > 0
        for _ in range(_ROUNDS):
            side = vectors @ (unit(side @ vectors) - unit(~side @ vectors)) > 0
        gain = _loss(side @ vectors, ~side @ vectors)
        if gain > best and fewest <= side.sum() <= len(genes) - fewest:
            best, moved = gain, genes[side]
    if moved is None:
        return None
    finer = labels.copy()
    finer[moved] = labels.max() + 1
    return finer


def _renumbered(labels: np.ndarray) -> np.ndarray:
    """Close the gaps in the numbers, and keep -1."""
    return np.append(np.cumsum(np.bincount(labels[labels >= 0]) > 0) - 1, -1)[labels]


def _by_size(labels: np.ndarray) -> np.ndarray:
    return np.append(np.argsort(np.argsort(-np.bincount(labels[labels >= 0]), kind="stable")), -1)[labels]

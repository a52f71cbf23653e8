"""From components and positions to a tree of domains."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.domains.anatomy._tree import DomainTree
from napari_mmtest.domains.clustering._components import even_sample
from napari_mmtest.domains.clustering._neighbours import group_means, nearest
from napari_mmtest.domains.clustering._refine import smoothed

FINEST = 30


def grow_tree(
    scores: np.ndarray, positions: np.ndarray, apart: np.ndarray | None, seed: int, progress: Progress
) -> DomainTree:
    """Cut the smoothed components into small groups, and merge these by Ward's rule."""
    points = smoothed(scores, positions, apart, 0.8, subprogress(progress, 0, 0.5))
    means = points[even_sample(len(points), int(np.clip(len(points) // 10, 2, FINEST)), seed)]
    for step in range(20):
        report = subprogress(progress, 0.5 + step / 40, 0.5 + (step + 1) / 40)
        leaves = np.unique(nearest(points, means, 1, report, "Finding domains")[:, 0], return_inverse=True)[1]
        means, sizes = group_means(points, leaves)
    distances = cdist(points, means, "sqeuclidean")
    probabilities = softmax(-distances / (distances.min(axis=1).mean() / 4 + 1e-12), axis=1)
    distances[np.arange(len(leaves)), leaves] = -1
    candidates = np.argsort(distances, axis=1)[:, :4]
    groups = {node: (mean, size) for node, (mean, size) in enumerate(zip(means, sizes, strict=True))}
    merges, costs = [], []
    while len(groups) > 1:
        cost, a, b = min(
            (((groups[a][0] - groups[b][0]) ** 2).sum() / (1 / groups[a][1] + 1 / groups[b][1]), a, b)
            for a in groups
            for b in groups
            if a < b
        )
        (first, m), (second, n) = groups.pop(a), groups.pop(b)
        groups[len(sizes) + len(merges)] = (first * m + second * n) / (m + n), m + n
        merges.append((a, b))
        costs.append(cost)
    chosen = min(len(sizes), 2 + int(np.searchsorted(np.cumsum(costs[::-1]), 0.85 * sum(costs))))
    shares = np.take_along_axis(probabilities, candidates, axis=1).astype(np.float16)
    return DomainTree(candidates.astype(np.int16), shares, np.array(merges, np.int64).reshape(-1, 2), chosen)

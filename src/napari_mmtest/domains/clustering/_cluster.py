"""From selected genes to a domain for every spot."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from napari_mmtest._core.cache import Cache
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.options import Option
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest._core.threads import run_in_thread, spans
from napari_mmtest.domains.anatomy._tree import DomainTree
from napari_mmtest.domains.clustering._neighbours import group_means, nearest, vote
from napari_mmtest.domains.clustering._settings import DomainSettings
from napari_mmtest.domains.clustering._space import ComponentSpace
from napari_mmtest.domains.worker._process import CLUSTERING_WORKER

KMEANS_COMPONENTS = 10
#: One domain varies in few ways; further components would be noise.
_SPLIT_COMPONENTS = 10
_KMEANS_STARTS = 10
#: Communities of fewer spots are left-overs of the pruned graph, not domains.
_SMALLEST = 5
_PARTS = Option("into how many parts a domain is split", "clustering", whole=2)


@dataclass(frozen=True, eq=False)
class Clustering:
    """A domain for every spot."""

    labels: np.ndarray  #: int32 from 0, by falling size
    resolution: float  #: the one used, which is searched for when a number of domains is asked for
    n_genes: int
    notes: tuple[str, ...] = ()  #: sentences for the user
    confidence: np.ndarray | None = None  #: float32 from 0 to 1: how probable each spot's domain is
    tree: DomainTree | None = None  #: the coarser and finer domains, if the method is "auto"


def cluster(
    tissue: Tissue,
    genes: np.ndarray,
    settings: DomainSettings,
    *,
    counts: bool = True,
    separate: bool = False,
    cache: Cache | None = None,
    progress: Progress | None = None,
) -> Clustering:
    """Cluster the spots by `genes`, the selected columns in rank order.

    `counts` is false for values that must be neither scaled to depth nor logged. `separate` says that the slices are
    unrelated samples, so that smoothing stays within each.
    """
    return _cluster(ComponentSpace(tissue, genes, settings, counts, separate, cache), settings, progress or silent)


def _cluster(space: ComponentSpace, settings: DomainSettings, progress: Progress) -> Clustering:
    wanted = settings.n_domains
    if wanted is not None and wanted > len(space.learnt):
        raise InputError(f"{wanted:,} domains cannot be made from {len(space.learnt):,} spots. Ask for fewer.")
    notes: list[str] = []
    resolution, tree = settings.resolution, None
    if settings.method == "auto":
        tree = space.tree(progress)
        labels, confidence = tree.labels(wanted or tree.chosen), tree.confidence(wanted or tree.chosen)
        if tree.chosen == 1:
            notes.append("Neighbouring spots are hardly more alike than distant ones, so the data suggests one domain.")
    else:
        CLUSTERING_WORKER.warm()
        scores = space.scores(subprogress(progress, 0, 0.5))
        if settings.method == "kmeans":
            labels = _kmeans(space, scores, settings, subprogress(progress, 0.5, 0.95))
        else:
            labels, resolution, notes = _communities(space, scores, settings, subprogress(progress, 0.5, 0.95))
        labels = _by_falling_size(labels)
        confidence = run_in_thread(
            lambda: _confidence(scores, labels, space.learnt), subprogress(progress, 0.95, 1), "Measuring confidence"
        )
    if wanted is not None and labels.max() + 1 < wanted:
        notes.append(f"Only {labels.max() + 1} of the {wanted} domains asked for could be told apart.")
    if tree is None and len(space.learnt) < space.n:
        notes.append(f"Domains were learnt on {len(space.learnt):,} random spots and extended to all {space.n:,}.")
    progress(1.0, "Domains found")
    return Clustering(labels, resolution, len(space.genes), tuple(notes), confidence, tree)


def split(
    tissue: Tissue,
    genes: np.ndarray,
    rows: np.ndarray,
    settings: DomainSettings,
    *,
    parts: int = 2,
    counts: bool = True,
    separate: bool = False,
    progress: Progress | None = None,
) -> np.ndarray:
    """Cluster some spots again, on components of their own. Return 0..parts-1 for each of `rows`, by falling size."""
    parts = _PARTS.checked("The number of parts", parts)
    rows = np.asarray(rows)
    chosen, back = np.unique(np.flatnonzero(rows) if rows.dtype == bool else rows, return_inverse=True)
    if len(chosen) < max(3, parts):
        raise InputError(f"{len(chosen)} spots are too few to split into {parts} parts. Choose a larger domain.")
    piece = run_in_thread(lambda: tissue.take(chosen), subprogress(progress, 0, 0.05), "Reading the domain")
    settings = replace(settings, n_domains=parts)
    space = ComponentSpace(piece, genes, settings, counts, separate, None, _SPLIT_COMPONENTS)
    labels = _cluster(space, settings, subprogress(progress, 0.05, 1)).labels
    if labels.max() == 0:
        raise InputError("These spots are too few or too alike to split. Try k-means, or select the spots by hand.")
    return labels[back]


def _kmeans(space: ComponentSpace, scores: np.ndarray, settings: DomainSettings, progress: Progress) -> np.ndarray:
    points = np.ascontiguousarray(scores[space.learnt, :KMEANS_COMPONENTS])
    seed = settings.seed % 2**32
    message = "Clustering by k-means"
    arguments = (points, settings.n_domains, _KMEANS_STARTS, seed)
    centres = CLUSTERING_WORKER.run("kmeans", arguments, subprogress(progress, 0, 0.9), message)
    return nearest(scores[:, :KMEANS_COMPONENTS], centres, 1, subprogress(progress, 0.9, 1), message)[:, 0]


def _communities(
    space: ComponentSpace, scores: np.ndarray, settings: DomainSettings, progress: Progress
) -> tuple[np.ndarray, float, list[str]]:
    points, wanted, name = scores[space.learnt], settings.n_domains, settings.method.capitalize()
    edges, weights = space.graph(
        space.neighbours(scores, subprogress(progress, 0, 0.25)), subprogress(progress, 0.25, 0.35)
    )
    smallest = int(np.clip(len(points) // 10, 1, _SMALLEST))
    # The search always starts from one value, so that a number of domains means the same at any resolution setting.
    start = settings.resolution if wanted is None else 1.0
    arguments = (len(points), edges, weights, settings.method, start, wanted, smallest, settings.seed)
    message = f"Clustering by {name}"
    labels, resolution = CLUSTERING_WORKER.run("communities", arguments, subprogress(progress, 0.35, 0.8), message)

    in_tiny = np.bincount(labels)[labels] < smallest
    if in_tiny.all():
        raise InputError(f"At resolution {resolution:g} the spots fall into no groups at all. Lower the resolution.")
    if in_tiny.any():
        around = nearest(points[in_tiny], points[~in_tiny], _SMALLEST, subprogress(progress, 0.8, 0.8), message)
        labels[in_tiny] = vote(labels[~in_tiny][around])
    labels = _by_falling_size(labels)
    notes = []
    if wanted is not None and labels.max() >= wanted:
        notes.append(
            f"No resolution gave exactly {wanted} domains, so the most alike of {labels.max() + 1} were merged."
        )
        labels = _merged(points, labels, wanted)
    if len(points) < space.n:
        voters = labels[space.references(scores, subprogress(progress, 0.8, 0.95))]
        everywhere = run_in_thread(lambda: vote(voters), subprogress(progress, 0.95, 1), "Extending to all spots")
        everywhere[space.learnt] = labels
        labels = everywhere
    return labels, resolution, notes


def _merged(points: np.ndarray, labels: np.ndarray, wanted: int) -> np.ndarray:
    """Join clusters until `wanted` are left, each time the two whose union adds least variance (Ward's rule)."""
    means, sizes = group_means(points.astype(np.float64), labels)
    owner = np.arange(len(sizes))
    for _ in range(len(sizes) - wanted):
        left = np.unique(owner)
        cost = cdist(means[left], means[left], "sqeuclidean") / np.add.outer(1 / sizes[left], 1 / sizes[left])
        np.fill_diagonal(cost, np.inf)
        a, b = left[list(divmod(int(cost.argmin()), len(left)))]
        means[a] = np.average(means[[a, b]], axis=0, weights=sizes[[a, b]])
        sizes[a] += sizes[b]
        owner[owner == b] = a
    return owner[labels]


def _confidence(scores: np.ndarray, labels: np.ndarray, learnt: np.ndarray) -> np.ndarray:
    """Return the probability of each spot's label, were the domains Gaussians with one covariance."""
    means, sizes = group_means(scores, labels)
    residuals = (scores[learnt] - means[labels[learnt]]).astype(np.float64)
    covariance = residuals.T @ residuals / len(learnt)
    covariance += np.eye(len(covariance)) * (1e-6 * np.trace(covariance) + 1e-12)
    weights = np.linalg.solve(covariance, means.T)
    offsets = np.log(sizes) - 0.5 * np.einsum("kc,ck->k", means, weights)
    found = np.empty(len(labels), np.float32)
    for span in spans(len(labels), 20_000):
        probabilities = softmax(scores[span] @ weights + offsets, axis=1)
        found[span] = probabilities[np.arange(len(probabilities)), labels[span]]
    return found


def _by_falling_size(labels: np.ndarray) -> np.ndarray:
    order = np.argsort(-np.bincount(labels), kind="stable")
    return np.argsort(order).astype(np.int32)[labels]

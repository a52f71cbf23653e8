"""A UMAP of the spots, from the same components and neighbours as the domains."""

import numpy as np

from napari_mmtest._core.cache import Cache
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import map_in_threads, spans
from napari_mmtest.domains.clustering._settings import DomainSettings
from napari_mmtest.domains.clustering._space import ComponentSpace
from napari_mmtest.domains.worker._process import UMAP_WORKER

_FEWEST_SPOTS = 10


def embed(
    tissue: Tissue,
    genes: np.ndarray,
    settings: DomainSettings,
    *,
    counts: bool = True,
    separate: bool = False,
    cache: Cache | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Return the spots' UMAP, (spots, 2) float32. The arguments are those of `cluster`."""
    space = ComponentSpace(tissue, genes, settings, counts, separate, cache)
    if space.n < _FEWEST_SPOTS:
        raise InputError(f"A UMAP needs at least {_FEWEST_SPOTS} spots, and there are {space.n}. Include more slices.")
    scores = space.scores(subprogress(progress, 0, 0.2))
    neighbours = space.neighbours(scores, subprogress(progress, 0.2, 0.25))
    points = scores[space.learnt]
    distances = np.column_stack([np.linalg.norm(points - points[column], axis=1) for column in neighbours.T])
    arguments = (points, neighbours, distances, settings.seed)
    layout = UMAP_WORKER.run("umap", arguments, subprogress(progress, 0.25, 0.9), "Preparing UMAP").astype(np.float32)
    if len(points) == space.n:
        return layout
    references = space.references(scores, subprogress(progress, 0.9, 0.97))
    parts = spans(space.n, 50_000)
    placed = map_in_threads(
        lambda span: _among(layout[references[span]]),
        parts,
        len(parts),
        subprogress(progress, 0.97, 1),
        "Placing all spots",
    )
    everywhere = np.concatenate(list(placed))
    everywhere[space.learnt] = layout
    return everywhere


def _among(places: np.ndarray) -> np.ndarray:
    """Return a weighted mean of each row's places that favours the first and never falls between two islands."""
    apart = ((places - places[:, :1]) ** 2).sum(axis=2)
    weights = np.exp(-apart) / np.arange(1, places.shape[1] + 1, dtype=np.float32)
    return np.einsum("sk,skc->sc", weights / weights.sum(axis=1, keepdims=True), places)

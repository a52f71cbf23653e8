"""The MM-test on a tissue. The kernels, and numba with them, are imported when the first test runs."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmtest._core.cache import Cache
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest._core.tissue import Tissue
from napari_mmtest.screening._metric import metric_of
from napari_mmtest.screening._result import Screening, gene_table
from napari_mmtest.screening._settings import AUTO_BETAS, ScreeningSettings, neighbour_count, typical_neighbours
from napari_mmtest.screening._workers import Job, Workers

if TYPE_CHECKING:
    from napari_mmtest.screening._engine import Engine


def screen(
    tissue: Tissue,
    settings: ScreeningSettings,
    *,
    features: np.ndarray | None = None,
    cache: Cache | None = None,
    client: Any = None,
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> Screening:
    """Test every gene.

    `features` holds each spot's histology features or embedding, or the distance matrix, where the distance is not
    position alone. A `cache` recognises the tissue and the features as objects: pass the same ones, unchanged.
    """
    return _run(tissue, settings, features, cache, Workers(n_threads, client), progress, shuffle=False)


def shuffled(
    tissue: Tissue, settings: ScreeningSettings, *, features: np.ndarray | None = None, progress: Progress | None = None
) -> Screening:
    """Test with the spots dealt to each other's places (within slices, if those are separate): no gene should pass."""
    return _run(tissue, settings, features, None, Workers(), progress, shuffle=True)


def neighbourhood(
    tissue: Tissue, settings: ScreeningSettings, spot: int, *, features: np.ndarray | None = None
) -> np.ndarray:
    """Mark one spot's exact neighbourhood. Depth is not looked at, so spots too shallow to test count as well."""
    if isinstance(settings.beta, str):
        raise InputError("β has not been chosen yet. Run the test, or set β to a number.")
    mask = np.ones(len(tissue.slices), bool) if settings.slices == "stack" else tissue.slices == tissue.slices[spot]
    metric = metric_of(tissue.positions, settings, features)
    if not mask.all():
        metric = metric.take(np.flatnonzero(mask))
    place = np.array([np.count_nonzero(mask[:spot])])
    mask[mask.copy()] = metric.neighbours(place, neighbour_count(len(metric), settings.beta))[0]
    return mask


def _run(
    tissue: Tissue,
    settings: ScreeningSettings,
    features: np.ndarray | None,
    cache: Cache | None,
    workers: Workers,
    progress: Progress | None,
    shuffle: bool,
) -> Screening:
    progress = _never_back(progress or silent)
    engine_type = workers.call(_load_engine, (), subprogress(progress, 0, 0), "Preparing")
    engine = engine_type(tissue, settings, features, cache, workers, subprogress(progress, 0, 0.15), shuffle)
    if isinstance(settings.beta, str):
        scan = {}
        for k, beta in enumerate(AUTO_BETAS):
            step = subprogress(progress, 0.15 + 0.15 * k, 0.3 + 0.15 * k)
            scan[beta] = _select(engine, tissue, beta, _saying(step, f"Trying β {beta}"), pilot=True).n_selected
        best = max(AUTO_BETAS, key=lambda beta: (scan[beta], beta))
        result = replace(_select(engine, tissue, best, subprogress(progress, 0.9, 1)), beta_scan=scan)
    else:
        result = _select(engine, tissue, settings.beta, subprogress(progress, 0.15, 1))
    progress(1.0, "Genes tested")
    return result


def _load_engine(job: Job) -> type["Engine"]:
    from napari_mmtest.screening._engine import Engine

    return Engine


def _select(engine: "Engine", tissue: Tissue, beta: float, progress: Progress, pilot: bool = False) -> Screening:
    scores = engine.scores(beta, progress, pilot=pilot)
    statistics, n, draws = scores.statistics[0], len(engine.spots), len(scores.statistics) - 1
    knockoffs = scores.statistics[1:, np.isfinite(statistics)].ravel() * (1 + 1 / math.log(n))
    table = gene_table(tissue.genes, statistics, scores.dispersion, scores.share, knockoffs, draws, engine.settings)
    r = typical_neighbours(engine.spots.sizes, beta)
    return Screening(engine.settings, table, knockoffs, draws, beta, r, n, len(tissue.slices) - n)


def _saying(progress: Progress, message: str) -> Progress:
    return lambda fraction, _: progress(fraction, message)


def _never_back(progress: Progress) -> Progress:
    reached = 0.0

    def report(fraction: float, message: str) -> None:
        nonlocal reached
        reached = min(1.0, max(reached, fraction))
        progress(reached, message)

    return report

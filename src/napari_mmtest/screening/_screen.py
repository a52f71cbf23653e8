"""The MM-test on a tissue. The kernels, and numba with them, are imported when the first test runs."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from napari_mmtest._core.cache import Cache
from napari_mmtest._core.data.matrix import RowSubset
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.screening._result import COLUMNS, Screening
from napari_mmtest.screening._settings import AUTO_BETAS, POSITION, ScreeningSettings, neighbour_count
from napari_mmtest.screening._workers import TaskContext, Workers
from napari_mmtest.screening.model._fdr import q_values
from napari_mmtest.screening.neighbours._metric import metric_of

if TYPE_CHECKING:
    from napari_mmtest.screening.engine._engine import Engine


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
    """Test with the spots moved to each other's places (within slices, if those are separate): no gene should pass."""
    return _run(tissue, settings, features, None, Workers(), progress, shuffle=True)


def neighbourhood(
    tissue: Tissue, settings: ScreeningSettings, spot: int, *, features: np.ndarray | None = None
) -> np.ndarray:
    """Mark one spot's exact neighbourhood. Depth is not looked at, so spots too shallow to test count as well."""
    if isinstance(settings.beta, str):
        raise InputError("There is no single neighbourhood until β is a number. Set β to one.")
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
    ready = 0.3 if settings.uses_flat_genes else 0.1
    engine = engine_type(tissue, settings, features, cache, workers, subprogress(progress, 0, ready), shuffle)
    testing = subprogress(progress, ready, 1)
    if settings.beta == "auto":
        scan, steps = {}, len(AUTO_BETAS) + 1
        for k, beta in enumerate(AUTO_BETAS):
            step = _saying(subprogress(testing, k / steps, (k + 1) / steps), f"Trying β {beta}")
            scan[beta] = _select(engine, tissue, beta, step, pilot=True).n_selected
        best = max(AUTO_BETAS, key=lambda beta: (scan[beta], beta))
        result = replace(_select(engine, tissue, best, subprogress(testing, 1 - 1 / steps, 1)), beta_scan=scan)
    else:
        result = _select(engine, tissue, settings.beta, testing)
    progress(1.0, "Genes tested")
    return result


def _load_engine(task: TaskContext) -> type["Engine"]:
    from napari_mmtest.screening.engine._engine import Engine

    return Engine


def _select(
    engine: "Engine", tissue: Tissue, beta: float | Literal["all"], progress: Progress, pilot: bool = False
) -> Screening:
    scores, settings = engine.scores(beta, progress, pilot=pilot), engine.settings
    statistics, n, draws = scores.statistics[0], len(engine.spots), len(scores.statistics) - 1
    knockoffs = scores.statistics[1:, np.isfinite(statistics)].ravel() * (1 + 1 / math.log(n))
    q = q_values(statistics, knockoffs, draws, settings.rule)
    rank = np.empty(len(q), np.int64)
    # Equal statistics, such as all the zeros, go by spatial share and then by the data's order. NaN sorts last.
    rank[np.lexsort((-scores.share, -statistics))] = np.arange(1, len(q) + 1)
    scale = scores.scale if settings.distance == POSITION else np.full(len(q), np.nan)
    columns = (statistics, q, q <= settings.fdr, rank, scores.dispersion, scores.share, scores.effect, scale)
    table = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), index=tissue.genes, copy=True)
    result = Screening(settings, table, knockoffs, draws, beta, engine.neighbours(beta), n, len(tissue.slices) - n)
    if engine.flat is None:
        return result
    depth = engine.flat.depth[tissue.counts.rows] if isinstance(tissue.counts, RowSubset) else engine.flat.depth
    return replace(result, depth=depth, n_reference=int((engine.flat.reference & np.isfinite(statistics)).sum()))


def _saying(progress: Progress, message: str) -> Progress:
    return lambda fraction, _: progress(fraction, message)


def _never_back(progress: Progress) -> Progress:
    reached = 0.0

    def report(fraction: float, message: str) -> None:
        nonlocal reached
        reached = min(1.0, max(reached, fraction))
        progress(reached, message)

    return report

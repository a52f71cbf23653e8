"""One run's steps in order, each taken from the cache if it is there, and the genes shared out as tasks."""

import math
from typing import Any

import numpy as np

from napari_mmtest._core.cache import Cache
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.matrix import RowSubset, stored_values
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.tissue import Tissue
from napari_mmtest.screening import _exact, _fast, _memory
from napari_mmtest.screening._cells import Levels, all_cell_edges, cell_order, summed_levels
from napari_mmtest.screening._families import BY_NAME, NOT_COUNTS, NotCountsError
from napari_mmtest.screening._knockoffs import gene_keys
from napari_mmtest.screening._metric import metric_of
from napari_mmtest.screening._operator import build_operator
from napari_mmtest.screening._scores import Model, Scores
from napari_mmtest.screening._settings import BOTH, POSITION, ScreeningSettings, typical_neighbours
from napari_mmtest.screening._source import PIECE_VALUES, Source
from napari_mmtest.screening._spots import choose_spots
from napari_mmtest.screening._survey import survey
from napari_mmtest.screening._workers import Workers

_SPAN_GENES = 512  # A span's sums should stay in the processor's cache.
_SPAN_BYTES = 512 * 2**20  # for all the spans being read at once
_BYTES_PER_SPOT = 200
_FINDING = "Finding neighbourhoods"
_TESTING = "Testing genes and their knockoffs"


class Engine:
    """A tissue made ready for the test under some settings, beta aside."""

    def __init__(
        self,
        tissue: Tissue,
        settings: ScreeningSettings,
        features: np.ndarray | None,
        cache: Cache | None,
        workers: Workers,
        progress: Progress,
        shuffle: bool = False,
    ) -> None:
        self.genes, self.settings, self.workers = tissue.genes, settings, workers
        self.remote = workers.client is not None
        self.keeps = not self.remote and (cache is not None or settings.beta == "auto")
        self.cache = cache = cache or Cache()
        self.source = Source(tissue.counts.matrix if isinstance(tissue.counts, RowSubset) else tissue.counts)
        self.density = (1 + stored_values(tissue.counts)) / math.prod(self.source.shape)
        self.piece_bytes = 32 * PIECE_VALUES if self.source.on_disk else 0
        _memory.require(_BYTES_PER_SPOT * self.source.shape[0] + self.piece_bytes, "test fewer slices or larger bins")
        metric = workers.call(
            lambda _: metric_of(tissue.positions, settings, features), (), subprogress(progress, 0, 0), "Preparing"
        )
        key: tuple = (cache.token("tissue", tissue),)
        self.survey = cache.fetch((key, "survey"), lambda: survey(self.source, workers, progress))
        if BY_NAME[settings.family].counts and not self.survey.counts:
            raise NotCountsError(f"{NOT_COUNTS} Use the raw counts, or choose the variance family 'gaussian'.")
        done = subprogress(progress, 1, 1)
        key += (settings.adjusts, settings.slices)
        self.spots = spots = cache.fetch(
            (key, "spots"),
            lambda: workers.call(lambda _: choose_spots(tissue, settings, self.survey.depth), (), done, "Preparing"),
        )
        places = spots.kept
        if settings.distance != POSITION:
            weight = settings.histology_weight if settings.distance == BOTH else None
            key += (settings.distance, weight, cache.token(settings.distance, features))
        if shuffle:
            random = np.random.default_rng([settings.seed, 2])
            places = np.concatenate([random.permutation(places[group]) for group in spots.groups])
            key += ("shuffled", settings.seed)
        self.key = key
        self.metric = workers.call(lambda _: metric.take(places), (), done, "Preparing")
        if settings.distance == POSITION and not np.ptp(self.metric.parts[0], axis=0).any():
            raise InputError("All spots have the same position. Check that the right columns were taken for x and y.")

    def scores(self, beta: float, progress: Progress, *, pilot: bool = False) -> Scores:
        """Return the statistics of the genes and of their knockoffs. A pilot has knockoffs of its own."""
        settings = self.settings
        # The number of draws follows from the number of genes tested, which the first attempt may have to find out.
        counted = (self.key[:3], settings.min_spots, settings.exact, "tested")
        draws = settings.draws_for(self.cache.get(counted) or len(self.genes))
        while True:
            key = (self.key, settings.seed, pilot, draws, settings.min_spots, settings.exact)
            scores = self.cache.get((key, beta, settings.family))
            if scores is None:
                keys = gene_keys(self.genes, settings.seed, pilot)
                model = Model(settings.family, len(self.spots), typical_neighbours(self.spots.sizes, beta))
                path = self._exact if settings.exact else self._fast
                scores = Scores.joined(path(key, keys, beta, model, draws, progress))
                self.cache.put((key, beta, settings.family), scores)
            tested = int(np.isfinite(scores.statistics[0]).sum())
            self.cache.put(counted, tested)
            if not tested or settings.draws_for(tested) == draws:
                return scores
            draws = settings.draws_for(tested)

    def _exact(
        self, key: tuple, keys: np.ndarray, beta: float, model: Model, draws: int, progress: Progress
    ) -> list[Scores]:
        task = _exact.span_bytes(model.n, draws) + self.piece_bytes
        spare = _memory.require(self._result_bytes(draws) + task, "turn off 'exact' or draw fewer knockoffs")
        shared = (
            self.spots,
            self.metric,
            self._order(beta, subprogress(progress, 0, 0)),
            beta,
            model,
            draws,
            self.settings.min_spots,
        )
        at_once = min(self.workers.threads, 1 + spare // task)
        width = _exact.span_genes(model.n, draws)
        return [scores for scores, _ in self._spans(_exact.score_span, keys, shared, width, at_once, progress)]

    def _fast(
        self, key: tuple, keys: np.ndarray, beta: float, model: Model, draws: int, progress: Progress
    ) -> list[Scores]:
        cache, workers, spots = self.cache, self.workers, self.spots
        if known := cache.get((key, beta, "spatial")):
            return workers.map(_fast.rescore_block, [(*block, model) for block in known], progress, _TESTING)
        summed = summed_levels(spots.sizes, beta)
        width, at_once, keep = self._fit_in_memory(summed, draws)
        order = self._order(beta, subprogress(progress, 0, 0.05))
        arguments = (spots, self.metric, order, beta)
        operator = cache.fetch(
            (self.key, beta, "operator"),
            lambda: workers.call(build_operator, arguments, subprogress(progress, 0.05, 0.1), _FINDING),
        )
        progress = subprogress(progress, 0.1, 1)
        if known := cache.get((key, summed, "sums")):
            results = workers.map(_fast.score_block, [(*block, operator, model) for block in known], progress, _TESTING)
        else:
            plan = _fast.Plan.make(self.survey, spots, order, summed)
            shared = (plan, operator, model, draws, self.settings.min_spots, keep)
            results = self._spans(_fast.score_span, keys, shared, width, at_once, progress)
            if keep == 2:
                cache.put((key, summed, "sums"), [(block.histograms, block.deviations) for _, block in results])
        if keep:
            cache.put((key, beta, "spatial"), [(block.histograms, block.spatial) for _, block in results])
        return [scores for scores, _ in results]

    def _order(self, beta: float, progress: Progress) -> np.ndarray:
        levels = summed_levels(self.spots.sizes, beta)
        arguments = (self.spots, self.metric, levels)
        return self.cache.fetch(
            (self.key, levels, "order"), lambda: self.workers.call(cell_order, arguments, progress, _FINDING)
        )

    def _result_bytes(self, draws: int) -> int:
        return 40 * len(self.genes) * (1 + draws)

    def _fit_in_memory(self, summed: Levels, draws: int) -> tuple[int, int, int]:
        """Return the genes in a task, the tasks run at once, and how much to keep; or refuse."""
        genes, source = len(self.genes), self.source
        cells = len(all_cell_edges(self.spots, summed)) - 1
        bins = _fast.bins_for(self.survey, self.spots).count
        block = min(genes, _fast.block_genes(cells, draws))
        per_gene = 8 * cells + 16 * bins * len(summed)
        per_task = block * (1 + draws) * (8 * cells + 4 * bins) + 12 * len(self.spots) + self.piece_bytes
        fixed = self._result_bytes(draws) + 4000 * cells + _BYTES_PER_SPOT * len(self.spots)
        spare = _memory.require(fixed + per_task + block * per_gene, "raise β or draw fewer knockoffs")
        room = min(_SPAN_BYTES, spare // 2)
        # Where every task has to walk the whole matrix, there should be few tasks.
        walks_all = source.by_row and (source.on_disk or not self.survey.ordered)
        at_once = min(self.workers.threads, 1 + room // (per_task + block * per_gene))
        if self.remote:
            tasks, widest = self.workers.count(True) * (2 if walks_all else 4), _SPAN_BYTES // 2 // per_gene
        elif walks_all:
            tasks = at_once = 1 if source.on_disk else at_once
            widest = room // at_once // per_gene
        else:
            # Finding a span in a row has a price, which sparse rows should pay less often.
            wanted = max(_SPAN_GENES, min(8 * _SPAN_GENES, int(128 / self.density))) if source.by_row else _SPAN_GENES
            tasks, widest = 2 * at_once, min(wanted, room // at_once // per_gene)
        width = min(max(block, widest // block * block), math.ceil(genes / tasks))
        budget = min(self.cache.limit, spare // 4) * self.keeps
        histograms, sums = 12 * genes * (1 + draws) * min(bins, 200), 4 * genes * (1 + draws) * cells
        return width, at_once, (histograms < budget) + (histograms + sums < budget)

    def _spans(
        self, function: Any, keys: np.ndarray, shared: tuple, width: int, at_once: int, progress: Progress
    ) -> list[Any]:
        spans = [(low, min(low + width, len(keys))) for low in range(0, len(keys), width)]
        tasks = [(self.source, low, high, keys[low:high], *shared) for low, high in spans]
        results = self.workers.map(function, tasks, progress, _TESTING, remote=self.remote, at_once=at_once, pack=_pack)
        return [block for span in results for block in span]


def _pack(source: Source, low: int, high: int, *rest: Any) -> tuple:
    return source.columns(low, high), low, high, *rest

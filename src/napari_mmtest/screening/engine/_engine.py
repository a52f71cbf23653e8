"""One run's steps in order, each taken from the cache if it is there, and the genes shared out as tasks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from napari_mmtest._core.cache import Cache
from napari_mmtest._core.data.matrix import RowSubset, stored_values
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.screening._settings import ALL_SCALES, POSITION, ScreeningSettings, typical_neighbours
from napari_mmtest.screening._workers import Workers
from napari_mmtest.screening.engine import _depth, _exact, _fast, _memory
from napari_mmtest.screening.engine._fast import Keep
from napari_mmtest.screening.engine._matrix_stats import matrix_stats
from napari_mmtest.screening.engine._reader import MatrixReader
from napari_mmtest.screening.model._families import NOT_COUNTS, NotCountsError
from napari_mmtest.screening.model._knockoffs import gene_keys
from napari_mmtest.screening.model._scale_prior import scale_prior
from napari_mmtest.screening.model._scores import MixtureModel, Scores
from napari_mmtest.screening.neighbours._blocks import (
    FINDING,
    Levels,
    all_block_edges,
    block_order,
    finest_levels,
    summed_levels,
)
from napari_mmtest.screening.neighbours._metric import metric_of
from napari_mmtest.screening.neighbours._operator import build_operator
from napari_mmtest.screening.neighbours._scales import build_scales
from napari_mmtest.screening.neighbours._spots import choose_spots

_SPAN_GENES = 512  # A span's sums should stay in the processor's cache.
_SPAN_BYTES = 512 * 2**20  # for all the spans being read at once
_BYTES_PER_SPOT = 200
_MOST_DEPTH_TABLES = 4
_TESTING = "Testing genes and their knockoffs"


class _Run(NamedTuple):
    """One pass over the genes and their knockoffs."""

    cache_key: tuple
    keys: np.ndarray  #: each gene's random key
    beta: float | str
    model: MixtureModel
    draws: int


class Engine:
    """A tissue made ready for the test under some settings, beta aside: its spots, distances and depth."""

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
        self.reader = MatrixReader(tissue.counts.matrix if isinstance(tissue.counts, RowSubset) else tissue.counts)
        self.density = (1 + stored_values(tissue.counts)) / math.prod(self.reader.shape)
        self.chunk_bytes = 32 * self.reader.chunk_values if self.reader.on_disk else 0
        _memory.require(_BYTES_PER_SPOT * self.reader.shape[0] + self.chunk_bytes, "test fewer slices or larger bins")

        def prepare(work: Callable[[], Any]) -> Any:
            return workers.call(lambda _: work(), (), subprogress(progress, 0, 0), "Preparing")

        metric = prepare(lambda: metric_of(tissue.positions, settings, features))
        tissue_key = cache.token("tissue", tissue)
        reading = subprogress(progress, 0, 0.25 if settings.uses_flat_genes else 1)
        self.stats = cache.fetch((tissue_key, "stats"), lambda: matrix_stats(self.reader, workers, reading))
        if settings.counts and not self.stats.counts:
            raise NotCountsError(f"{NOT_COUNTS} Use the raw counts, or choose the variance family 'gaussian'.")
        #: What the results depend on besides the options of their stages.
        self._data_key = tissue_key, settings.counts, cache.token("features", features), shuffle and (settings.seed,)
        self.spots = spots = self._fetch(
            "spots", ("selection",), lambda: prepare(lambda: choose_spots(tissue, settings, self.stats.totals))
        )
        places = spots.kept
        if shuffle:
            random = np.random.default_rng([settings.seed, 2])
            places = np.concatenate([random.permutation(places[group]) for group in spots.groups])
        self.metric = prepare(lambda: metric.take(places))
        if settings.distance == POSITION and not np.ptp(self.metric.parts[0], axis=0).any():
            raise InputError("All spots have the same position. Check that the right columns were taken for x and y.")
        self.flat: _depth.FlatDepth | None = None
        if settings.uses_flat_genes:
            self.flat = self._fetch("depth", ("flat",), lambda: self._flat_depth(subprogress(progress, 0.25, 1)))
            self.spots = spots.with_depth(self.flat.depth, self.stats.totals)

    def _key(self, stage: str, *more: Any) -> tuple:
        return self._data_key, self.settings.key(stage), *more

    def _fetch(self, stage: str, name: tuple, make: Callable[[], Any]) -> Any:
        return self.cache.fetch(self._key(stage, *name), make)

    def _flat_depth(self, progress: Progress) -> _depth.FlatDepth:
        table = _depth.table_bytes(len(self.genes), len(self.spots))
        spare = _memory.require(table + self.chunk_bytes, "measure depth by total counts")
        copies = min(_MOST_DEPTH_TABLES, 1 + spare // 2 // (table + self.chunk_bytes))
        levels = finest_levels(self.spots.sizes)
        order = self._order(levels, subprogress(progress, 0, 0.1))
        inputs = _depth.DepthInputs(self.reader, self.stats.totals, self.spots, self.metric, order, levels)
        return _depth.flat_depth(inputs, self.workers, copies, subprogress(progress, 0.1, 1))

    def neighbours(self, beta: float | str) -> int:
        """Return r: the spots in a neighbourhood, or all spots where every scale is tested."""
        return len(self.spots) if isinstance(beta, str) else typical_neighbours(self.spots.sizes, beta)

    def scores(self, beta: float | str, progress: Progress, *, pilot: bool = False) -> Scores:
        """Return the statistics of the genes and of their knockoffs. A pilot has knockoffs of its own."""
        settings = self.settings
        # The number of draws follows from the number of genes tested, which the first attempt may have to find out.
        counted = self._key("knockoffs", "tested")
        draws = settings.draws_for(self.cache.get(counted) or len(self.genes))
        while True:
            scores = self.cache.get(done := self._key("fit", pilot, draws, beta))
            if scores is None:
                keys = gene_keys(self.genes, settings.seed, pilot)
                model = MixtureModel(settings.family, len(self.spots), self.neighbours(beta), beta == ALL_SCALES)
                run = _Run(self._key("knockoffs", pilot, draws), keys, beta, model, draws)
                path = self._exact if settings.exact else self._all_scales if model.all_scales else self._one_scale
                parts = path(run, progress)
                self.cache.put(done, scores := Scores.joined(parts))
            tested = int(np.isfinite(scores.statistics[0]).sum())
            self.cache.put(counted, tested)
            if not tested or settings.draws_for(tested) == draws:
                return scores
            draws = settings.draws_for(tested)

    def _exact(self, run: _Run, progress: Progress) -> list[Scores]:
        _, keys, beta, model, draws = run
        task = _exact.span_bytes(model.n, draws) + self.chunk_bytes
        spare = _memory.require(self._result_bytes(draws) + task, "turn off 'exact' or draw fewer knockoffs")
        waiting = subprogress(progress, 0, 0)
        scale = self._weights(beta, waiting) if isinstance(beta, str) else beta
        prior = self._scan(run, waiting)[1] if model.all_scales else None
        order = self._order(self._levels(beta), waiting)
        inputs = _exact.ExactInputs(self.spots, self.metric, order, scale, prior, model, draws, self.settings.min_spots)
        at_once = min(self.workers.threads, 1 + spare // task)
        return self._spans(_exact.score_span, keys, inputs, _exact.span_genes(model.n, draws), at_once, progress)

    def _all_scales(self, run: _Run, progress: Progress) -> list[Scores]:
        batches, prior = self._scan(run, subprogress(progress, 0, 0.8))
        priors = np.split(prior, np.cumsum([len(work.found.size) for work in batches[:-1]], dtype=int), axis=1)
        tasks = [(work, own, run.model) for work, own in zip(batches, priors, strict=True)]
        return self.workers.map(_fast.fit_scales, tasks, subprogress(progress, 0.8, 1), _TESTING)

    def _scan(self, run: _Run, progress: Progress) -> tuple[list[_fast.ScaleWork], np.ndarray]:
        """Return the batches of genes, scored at every scale, and the weights of the scales, (scales, genes)."""
        if not (batches := self.cache.get(key := (run.cache_key, run.beta, "evidence"))):
            batches, keep = self._read(_fast.scan_span, run, progress)
            if keep:
                self.cache.put(key, batches)
        return batches, scale_prior(np.concatenate([work.found.evidence[0] for work in batches], axis=-1))

    def _one_scale(self, run: _Run, progress: Progress) -> list[Scores]:
        cache, workers, model = self.cache, self.workers, run.model
        evidence_key, sums_key = (run.cache_key, run.beta, "evidence"), (run.cache_key, self._levels(run.beta), "sums")
        if known := cache.get(evidence_key):
            return workers.map(_fast.fit_batch, [(work, model) for work in known], progress, _TESTING)
        if known := cache.get(sums_key):
            weights = self._weights(run.beta, subprogress(progress, 0, 0.1))
            tasks = [(work, weights, model) for work in known]
            results = workers.map(_fast.rescore_batch, tasks, subprogress(progress, 0.1, 1), _TESTING)
        else:
            results, keep = self._read(_fast.score_span, run, progress)
            if keep == Keep.BLOCK_SUMS:
                cache.put(sums_key, [work for _, work in results])
        if known or keep:
            cache.put(evidence_key, [work._replace(deviations=None) for _, work in results])
        return [scores for scores, _ in results]

    def _read(self, function: Any, run: _Run, progress: Progress) -> tuple[list[Any], Keep]:
        """Return what a function of the fast path makes of each batch of genes, and how much of it to keep."""
        settings, levels, all_scales = self.settings, self._levels(run.beta), run.model.all_scales
        width, at_once, keep = self._fit_in_memory(levels, run.draws, all_scales)
        weights = self._weights(run.beta, subprogress(progress, 0, 0.1))
        order = self._order(levels, subprogress(progress, 0.1, 0.1))
        plan = _fast.BlockPlan.make(self.stats, self.spots, order, levels, scaled_sums=not all_scales)
        inputs = _fast.FastInputs(plan, weights, run.model, settings.counts, run.draws, settings.min_spots, keep)
        return self._spans(function, run.keys, inputs, width, at_once, subprogress(progress, 0.1, 1)), keep

    def _levels(self, beta: float | str) -> Levels:
        return finest_levels(self.spots.sizes) if isinstance(beta, str) else summed_levels(self.spots.sizes, beta)

    def _order(self, levels: Levels, progress: Progress) -> np.ndarray:
        arguments = (self.spots, self.metric, levels)
        return self._fetch(
            "depth", ("order", levels), lambda: self.workers.call(block_order, arguments, progress, FINDING)
        )

    def _weights(self, beta: float | str, progress: Progress) -> Any:
        """Return the `ScaleWeights` of all scales, or the `NeighbourhoodOperator` of one."""

        def build() -> Any:
            levels = self._levels(beta)
            arguments = (self.spots, self.metric, self._order(levels, subprogress(progress, 0, 0.5)))
            step = subprogress(progress, 0.5, 1)
            if isinstance(beta, str):
                return build_scales(*arguments, levels, self.workers, step)
            return self.workers.call(build_operator, (*arguments, beta), step, FINDING)

        return self._fetch("depth", ("weights", beta), build)

    def _result_bytes(self, draws: int) -> int:
        return 40 * len(self.genes) * (1 + draws)

    def _fit_in_memory(self, levels: Levels, draws: int, all_scales: bool) -> tuple[int, int, Keep]:
        """Return the genes in a task, the tasks run at once, and how much to keep; or refuse."""
        genes, reader = len(self.genes), self.reader
        blocks = len(all_block_edges(self.spots, levels)) - 1
        bins = _fast.bins_for(self.stats, self.spots).count
        held = 1 if all_scales else 1 + draws
        batch = min(genes, _fast.batch_genes(blocks, held))
        per_gene = np.dtype(_fast.sum_type(self.settings.counts, all_scales)).itemsize * blocks + 16 * bins * len(
            levels
        )
        per_task = batch * (held * 8 * blocks + (1 + draws) * 4 * bins) + 12 * len(self.spots) + self.chunk_bytes
        histograms = genes * (8 + 4 * (1 + draws)) * min(bins, 200)
        fixed = self._result_bytes(draws) + 1000 * blocks + _BYTES_PER_SPOT * len(self.spots) + all_scales * histograms
        working = max(3000 * blocks, per_task + batch * per_gene)  # The weights are built before any gene is read.
        spare = _memory.require(fixed + working, "set a high β or draw fewer knockoffs")
        room = min(_SPAN_BYTES, spare // 2)
        # Where every task has to walk the whole matrix, there should be few tasks.
        walks_all = reader.by_row and (reader.on_disk or not self.stats.ordered)
        at_once = min(self.workers.threads, 1 + room // (per_task + batch * per_gene))
        if self.remote:
            tasks, widest = self.workers.count(True) * (2 if walks_all else 4), _SPAN_BYTES // 2 // per_gene
        elif walks_all:
            tasks = at_once = 1 if reader.on_disk else at_once
            widest = room // at_once // per_gene
        else:
            # Finding a span in a row has a price, which sparse rows should pay less often.
            wanted = max(_SPAN_GENES, min(8 * _SPAN_GENES, int(128 / self.density))) if reader.by_row else _SPAN_GENES
            tasks, widest = 2 * at_once, min(wanted, room // at_once // per_gene)
        width = min(max(batch, widest // batch * batch), math.ceil(genes / tasks))
        budget = min(self.cache.limit, spare // 4) * self.keeps
        sums = math.inf if all_scales else 4 * genes * (1 + draws) * blocks
        return width, at_once, Keep((histograms < budget) + (histograms + sums < budget))

    def _spans(
        self, function: Any, keys: np.ndarray, inputs: tuple, width: int, at_once: int, progress: Progress
    ) -> list[Any]:
        spans = [(low, min(low + width, len(keys))) for low in range(0, len(keys), width)]
        tasks = [(self.reader, low, high, keys[low:high], inputs) for low, high in spans]
        results = self.workers.map(function, tasks, progress, _TESTING, remote=self.remote, at_once=at_once, pack=_pack)
        return [batch for span in results for batch in span]


def _pack(reader: MatrixReader, low: int, high: int, *rest: Any) -> tuple:
    return reader.columns(low, high), low, high, *rest

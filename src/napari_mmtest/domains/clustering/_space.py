"""The space in which spots are compared, shared by clustering and UMAP, and the cache of its steps."""

import numpy as np

from napari_mmtest._core.cache import Cache
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.domains.anatomy._grow import FINEST, grow_tree
from napari_mmtest.domains.anatomy._smoothing import spot_views
from napari_mmtest.domains.anatomy._tree import DomainTree
from napari_mmtest.domains.clustering._components import even_sample, principal_components
from napari_mmtest.domains.clustering._neighbours import N_NEIGHBOURS, nearest, roughly_nearest, shared_neighbour_graph
from napari_mmtest.domains.clustering._refine import reordered, smoothed
from napari_mmtest.domains.clustering._settings import DomainSettings
from napari_mmtest.domains.clustering._slice_shifts import without_slice_shifts

#: Above this many spots, domains and UMAP are learnt on a random sample of this size and extended to the rest.
MOST_LEARNT = 40_000
_VOTERS = 9
#: Slices of fewer spots than this, by their median, are planes through one volume rather than sections.
_SMALLEST_SECTION = 50


class ComponentSpace:
    """The spots as points among the principal components of some genes. Each step is computed when first needed."""

    def __init__(
        self,
        tissue: Tissue,
        genes: np.ndarray,
        settings: DomainSettings,
        counts: bool,
        separate: bool,
        cache: Cache | None,
        width: int | None = None,
    ) -> None:
        if len(genes) == 0:
            raise InputError(
                "No gene is selected, so there is nothing to find domains from. Raise the FDR target or try a "
                "smaller β, and run the test again."
            )
        self.genes = np.unique(np.asarray(genes, np.int64)[: settings.top_genes])
        self.n = len(tissue.positions)
        if self.n < 3:
            raise InputError(f"There are only {self.n} spots to compare. At least 3 are needed.")
        #: The spots that are learnt on.
        self.learnt = even_sample(self.n, MOST_LEARNT, settings.seed)
        self._tissue, self._settings, self._counts, self._separate = tissue, settings, counts, separate
        self._cache = cache or Cache()
        self._width = width
        self._auto = auto = settings.method == "auto"
        self._shifts = (auto or settings.remove_slice_shifts) and len(tissue.slice_names) > 1
        self._smoothing = 0.0 if auto else settings.smoothing
        data = self._cache.token("domains", tissue), self.genes.tobytes(), counts
        self._components_key = (*data, settings.key("components"))
        self._key = (
            self._components_key,
            width,
            self._shifts,
            auto and self._shifts,
            self._smoothing,
            separate and self._smoothing > 0,
        )

    def scores(self, progress: Progress) -> np.ndarray:
        """Return every spot's components, after the optional refinements: the first `width`, or all."""
        tissue, settings = self._tissue, self._settings

        def components() -> np.ndarray:
            return principal_components(
                tissue.counts, self.genes, self._counts, settings.seed, subprogress(progress, 0, 0.85), tissue.depth
            )

        def refined() -> np.ndarray:
            scores = plain = self._cache.fetch(("components", self._components_key), components)
            if self._shifts:
                report = subprogress(progress, 0.85, 0.9)
                scores = without_slice_shifts(scores, tissue.slices, settings.seed, report, cautious=self._auto)
            if self._smoothing:
                apart = tissue.slices if self._separate else None
                scores = smoothed(scores, tissue.positions, apart, self._smoothing, subprogress(progress, 0.9, 1))
            return scores if scores is plain else reordered(scores)

        return self._cache.fetch(("scores", self._key), refined)[:, : self._width]

    def tree(self, progress: Progress) -> DomainTree:
        """Return the nested domains of the automatic method."""
        tissue, settings = self._tissue, self._settings
        # Sections seldom lie on each other spot for spot, so neighbours come from a spot's own.
        sections = self._separate or np.median(np.bincount(tissue.slices)) >= _SMALLEST_SECTION
        apart = tissue.slices if sections else None
        finest = max(FINEST, settings.n_domains or 0)

        def grow() -> DomainTree:
            scores = self.scores(subprogress(progress, 0, 0.4))
            views = spot_views(scores, tissue.positions, apart, settings.seed, subprogress(progress, 0.4, 0.6))
            return grow_tree(views, finest, settings.seed, subprogress(progress, 0.6, 1))

        return self._cache.fetch(("tree", self._key, sections, finest), grow)

    def neighbours(self, scores: np.ndarray, progress: Progress) -> np.ndarray:
        """Return each learnt spot's nearest learnt spots, itself included."""
        points = scores[self.learnt]
        k = max(2, min(N_NEIGHBOURS, len(points) // 3))
        return self._cache.fetch(
            ("neighbours", self._key), lambda: nearest(points, points, k, progress, "Finding similar spots")
        )

    def graph(self, neighbours: np.ndarray, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges and weights of the learnt spots' shared-neighbour graph."""
        return self._cache.fetch(("graph", self._key), lambda: shared_neighbour_graph(neighbours, progress))

    def references(self, scores: np.ndarray, progress: Progress) -> np.ndarray:
        """Return for every spot the few learnt spots most like it, as indices into `learnt`."""
        message = "Extending to all spots"
        return self._cache.fetch(
            ("references", self._key), lambda: roughly_nearest(scores, scores[self.learnt], _VOTERS, progress, message)
        )

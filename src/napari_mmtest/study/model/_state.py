"""One moment of a study. It never changes, so a background job can read it while the user goes on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from napari_mmtest import domains as clustering_module
from napari_mmtest import screening as screening_module
from napari_mmtest._core import keys
from napari_mmtest._core.cache import Cache
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.palette import category_colors
from napari_mmtest.patterns import PatternSettings
from napari_mmtest.study.model._expression import Expression
from napari_mmtest.study.model._groups import Groups, Measure
from napari_mmtest.study.model._results import (
    ClusteringInputs,
    Comparison,
    Domains,
    Embedding,
    GeneInputs,
    PatternResult,
    TestResult,
)
from napari_mmtest.study.model._source import DataSource
from napari_mmtest.study.model._stack import Stack
from napari_mmtest.study.model._stacked import StackedData
from napari_mmtest.study.quality._filter import LeftOut, QualitySettings
from napari_mmtest.study.view._scene import Camera
from napari_mmtest.study.view._view import COLUMN, DOMAINS, KEPT, PATTERN, RIVAL, SLICES, SavedView, View

if TYPE_CHECKING:
    from napari_mmtest.io import Dataset

#: Keys for `State.measure`, beside the names of numeric `obs` columns.
COUNTS = "quality/counts"
GENES_DETECTED = "quality/genes"
MITO = "quality/mito"
CONFIDENCE = "domains/confidence"

#: The `State.histology_model` that stands for the features stored with the data.
STORED_FEATURES = f"obsm/{keys.HISTOLOGY}"


@dataclass(frozen=True, eq=False)
class State:
    source: DataSource
    stack: Stack
    #: The controls. The settings that a result was made with are in the result.
    test: screening_module.ScreeningSettings
    clustering: clustering_module.DomainSettings
    view: View
    histology_model: str | None = None  #: the vision network for histology distances; None is colour and texture
    tested: TestResult | None = None
    domains: Domains | None = None
    kept: tuple[Domains, ...] = ()  #: edited domains that a new clustering replaced
    umap: Embedding | None = None
    compared: Comparison | None = None
    annotation: str | None = None  #: the key of the grouping that domains are checked against
    marker_sets: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    selection: np.ndarray | None = None  #: lassoed spots
    saved_views: tuple[SavedView, ...] = ()
    camera: Camera | None = None  #: the view when the study was saved, to open it with
    slices_chosen: bool = False  #: the user has said whether the slices are one tissue
    separate_because: str | None = None  #: why the slices are tested separately although nobody chose so
    quality: QualitySettings = QualitySettings()  # noqa: RUF009 (immutable)
    left_out: LeftOut | None = None
    excluded_genes: tuple[int, ...] = ()  #: columns that domains and patterns do without, as named in Python
    pattern_settings: PatternSettings = PatternSettings()  # noqa: RUF009 (immutable)
    patterns: PatternResult | None = None

    @property
    def dataset(self) -> "Dataset":
        return self.source.dataset

    @cached_property
    def stacked(self) -> StackedData:
        return StackedData.of(self.source, self.stack, self.quality, self.left_out)

    @property
    def can_align(self) -> bool:
        """Whether aligning the slices is the remedy for `separate_because`."""
        return self.separate_because is not None and not self.dataset.separate_samples

    @property
    def depth(self) -> np.ndarray | None:
        """All spots' depth as the test measured it. None stands for the total counts."""
        tested = self.tested
        return tested.depth if tested and tested.input_key.data == self.source.data_key else None

    @property
    def depth_key(self) -> str:
        return self.tested.depth_key if self.tested and self.depth is not None else ""

    @property
    def tissue(self) -> Tissue:
        """The included spots with the test's depth. It may copy the matrix: ask off the main thread."""
        return self._with_depth[0]

    @property
    def domain_cache(self) -> Cache:
        """The finished steps of earlier clusterings of `tissue`."""
        return self._with_depth[1]

    @property
    def _with_depth(self) -> tuple[Tissue, Cache]:
        stacked, depth = self.stacked, self.depth

        def make() -> tuple[Tissue, Cache]:
            return replace(stacked.tissue, depth=None if depth is None else depth[stacked.rows]), Cache()

        return self.source.latest("tissue", (stacked, self.depth_key), make)

    @property
    def expression(self) -> Expression:
        """The genes' values, adjusted by the test's depth."""
        source, depth = self.source, self.depth
        if depth is None:
            return source.expression
        return source.latest("expression", self.depth_key, lambda: Expression(source.adata.X, depth))

    @property
    def screening(self) -> "screening_module.Screening | None":
        """The test's result, at the present FDR target."""
        return self.tested.screening if self.tested else None

    @property
    def selected_genes(self) -> np.ndarray:
        """The selected genes' column numbers, in rank order."""
        if self.screening is None:
            return np.empty(0, np.intp)
        table = self.screening.table
        chosen = np.flatnonzero(table[keys.SELECTED].to_numpy())
        return chosen[np.argsort(table[keys.RANK].to_numpy()[chosen], kind="stable")]

    @property
    def domain_genes(self) -> np.ndarray:
        """The selected genes that domains and patterns are found from, in rank order."""
        genes = self.selected_genes
        genes = genes[~np.isin(genes, self.excluded_genes)]
        return genes[self.source.gene_kinds[genes] == ""] if self.quality.skip_mito_ribo_hb else genes

    @property
    def model_in_use(self) -> str | None:
        return self.histology_model if self.test.distance in ("histology", "position+histology") else None

    @cached_property
    def gene_inputs(self) -> GeneInputs:
        """What `domain_genes` depend on."""
        tested = self.tested
        if tested is None:
            return GeneInputs(self.stacked.input_key, self.test, self.model_in_use, ())
        skipped = np.setdiff1d(self.selected_genes, self.domain_genes)
        return GeneInputs(tested.input_key, tested.screening.settings, tested.histology_model, tuple(map(int, skipped)))

    @property
    def clustering_inputs(self) -> ClusteringInputs:
        """What a clustering started now would depend on."""
        settings = self.clustering
        if settings.method == "auto":
            plain = clustering_module.DomainSettings()
            settings = replace(settings, **{name: getattr(plain, name) for name in clustering_module.AUTO_IGNORES})
        return ClusteringInputs(**vars(self.gene_inputs), clustering=settings)

    @property
    def test_is_stale(self) -> bool:
        """Whether there is a result, made with other settings or slices than the present ones."""
        tested = self.tested
        present = self.stacked.input_key, self.test, self.model_in_use
        return tested is not None and (tested.input_key, tested.screening.settings, tested.histology_model) != present

    @property
    def domains_are_stale(self) -> bool:
        return self.domains is not None and (self.test_is_stale or self.domains.inputs != self.clustering_inputs)

    @property
    def patterns_are_stale(self) -> bool:
        return self.patterns is not None and (self.test_is_stale or self.patterns.inputs != self.gene_inputs)

    @property
    def umap_is_stale(self) -> bool:
        return self.umap is not None and (self.test_is_stale or self.umap.inputs != self.embedding_inputs)

    @property
    def embedding_inputs(self) -> ClusteringInputs:
        """Like `clustering_inputs`, without the settings that come after the principal components."""
        inputs, plain = self.clustering_inputs, clustering_module.DomainSettings()
        method = "auto" if self.clustering.method == "auto" else plain.method
        before = replace(inputs.clustering, method=method, resolution=plain.resolution, n_domains=plain.n_domains)
        return replace(inputs, clustering=before)

    @property
    def comparison(self) -> Comparison | None:
        """The comparison of methods, if it is with the present domains."""
        matches = self.compared and self.domains and self.compared.against is self.domains.partition
        return self.compared if matches else None

    def groups(self, key: str) -> Groups | None:
        """Return the grouping with this key (see `View.groups`), if the study has it."""
        if key == DOMAINS:
            return self.domains
        if key == SLICES:
            return self.source.slice_groups
        if key.startswith(COLUMN):
            column = key.removeprefix(COLUMN)
            return self.source.annotation(column) if self.source.columns.get(column) else None
        if key.startswith(KEPT):
            place = int(key.removeprefix(KEPT))
            return replace(self.kept[place], title=f"My edited domains {place + 1}") if place < len(self.kept) else None
        if self.comparison and self.domains:
            for rival in self.comparison.rivals:
                if key == RIVAL + rival.key:
                    known, count = len(self.domains.names), rival.partition.count
                    names = (*self.domains.names, *(f"unmatched {i + 1}" for i in range(count - known)))
                    colors = (*self.domains.colors, *category_colors(count)[known:])
                    return Groups(rival.title, rival.partition, names, colors)
        return None

    def groupings(self) -> dict[str, str]:
        """Every grouping's key and title."""
        found = {DOMAINS: "Domain"} if self.domains else {}
        found[SLICES] = "Slice"
        found |= {f"{KEPT}{i}": f"My edited domains {i + 1}" for i in range(len(self.kept))}
        return found | {COLUMN + name: name for name, categories in self.source.columns.items() if categories}

    def measures(self) -> dict[str, str]:
        """The key and title of every number that the spots can be coloured by, genes aside."""
        found = {key: measure.title for key, measure in self._own_measures.items()}
        return found | {name: name for name, categories in self.source.columns.items() if not categories}

    def measure(self, key: str | None) -> Measure | None:
        if key in self._own_measures:
            return self._own_measures[key]
        if key is None or key not in self.source.columns or self.source.adata.obs[key].dtype.kind not in "fiub":
            return None
        return Measure(key, "", self.source.adata.obs[key].to_numpy(np.float64, na_value=np.nan))

    @cached_property
    def _own_measures(self) -> dict[str, Measure]:
        metrics, found = self.source.metrics, {}
        if metrics.counts is not None:
            found[COUNTS] = Measure("Total counts", "", metrics.counts)
        found[GENES_DETECTED] = Measure("Genes detected", "", metrics.genes)
        if (share := metrics.mito) is not None:
            found[MITO] = Measure(
                "Mitochondrial share", "% of counts", self.source.cache.fetch(MITO, lambda: 100 * share)
            )
        if self.domains is not None and self.domains.confidence is not None:
            found[CONFIDENCE] = Measure("Domain confidence", "", self.domains.confidence, (0.0, 1.0))
        if self.patterns is not None:
            for k, name in enumerate(self.patterns.found.names):
                found[f"{PATTERN}{k}"] = Measure(f"Pattern {name}", "mean z-score", self.patterns.scores[:, k])
        return found

    def fit(self, view: View) -> View:
        """Return the view without whatever it names that the study no longer has."""
        groups = self.groups(view.groups)
        if groups is None:
            view = replace(view.showing_all(), groups=DOMAINS if self.domains else SLICES)
        else:
            view = view.renumbered({group: group for group in groups.live})
        if view.color_by == "column" and view.column not in self._own_measures | self.source.columns:
            view = replace(view, color_by="groups")
        view = view.within(genes=len(self.source.genes), spots=self.stacked.included)
        last = len(self.stack.included) - 1
        span = view.slice_range and (min(view.slice_range[0], last), min(view.slice_range[1], last))
        return replace(
            view,
            single=min(view.single, last),
            slice_range=None if span == (0, last) else span,
            compare=view.compare and self.comparison is not None and view.groups == DOMAINS,
        )

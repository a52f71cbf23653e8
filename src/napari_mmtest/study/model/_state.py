"""One moment of a study. It never changes, so a background job can read it while the user goes on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from napari_mmtest import domains as clustering_module
from napari_mmtest import screening as screening_module
from napari_mmtest._core import keys
from napari_mmtest._core.palette import category_colors
from napari_mmtest.study.model._groups import Groups
from napari_mmtest.study.model._results import ClusteringInputs, Comparison, Domains, Embedding, TestResult
from napari_mmtest.study.model._source import Source
from napari_mmtest.study.model._stack import Stack
from napari_mmtest.study.model._stacked import StackedData
from napari_mmtest.study.view._scene import Camera
from napari_mmtest.study.view._view import COLUMN, DOMAINS, KEPT, RIVAL, SLICES, SavedView, View

if TYPE_CHECKING:
    from napari_mmtest.io import Dataset


@dataclass(frozen=True, eq=False)
class State:
    source: Source
    stack: Stack
    test: (
        screening_module.ScreeningSettings
    )  #: the controls; the settings that a result was made with are in the result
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

    @property
    def dataset(self) -> "Dataset":
        return self.source.dataset

    @property
    def stacked(self) -> StackedData:
        return StackedData.of(self.source, self.stack)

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
    def model_in_use(self) -> str | None:
        return self.histology_model if self.test.distance in ("histology", "position+histology") else None

    @property
    def recipe(self) -> ClusteringInputs:
        """What a clustering started now would depend on."""
        if self.tested is None:
            return ClusteringInputs(self.stacked.basis, self.test, self.clustering, self.model_in_use)
        return ClusteringInputs(
            self.tested.basis, self.tested.screening.settings, self.clustering, self.tested.histology_model
        )

    @property
    def test_is_stale(self) -> bool:
        """Whether there is a result, made with other settings or slices than the present ones."""
        tested = self.tested
        present = self.stacked.basis, self.test, self.model_in_use
        return tested is not None and (tested.basis, tested.screening.settings, tested.histology_model) != present

    @property
    def domains_are_stale(self) -> bool:
        return self.domains is not None and (self.test_is_stale or self.domains.recipe != self.recipe)

    @property
    def umap_is_stale(self) -> bool:
        return self.umap is not None and (self.test_is_stale or self.umap.recipe != self.embedding_recipe)

    @property
    def embedding_recipe(self) -> ClusteringInputs:
        """Like `recipe`, without the settings that come after the principal components."""
        plain = clustering_module.DomainSettings()
        before = replace(self.clustering, method=plain.method, resolution=plain.resolution, n_domains=plain.n_domains)
        return replace(self.recipe, clustering=before)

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

    def fit(self, view: View) -> View:
        """Return the view without whatever it names that the study no longer has."""
        groups = self.groups(view.groups)
        if groups is None:
            view = replace(view.showing_all(), groups=DOMAINS if self.domains else SLICES)
        else:
            view = view.renumbered({group: group for group in groups.live})
        lost_column = view.color_by == "column" and view.column not in self.source.columns
        if lost_column or any(gene >= len(self.source.genes) for gene in view.genes):
            view = replace(view, color_by="groups", genes=())
        last = len(self.stack.included) - 1
        span = view.slice_range and (min(view.slice_range[0], last), min(view.slice_range[1], last))
        spot = view.neighbourhood
        return replace(
            view,
            single=min(view.single, last),
            slice_range=None if span == (0, last) else span,
            compare=view.compare and self.comparison is not None and view.groups == DOMAINS,
            neighbourhood=spot if spot is not None and self.stacked.included[spot : spot + 1].any() else None,
        )

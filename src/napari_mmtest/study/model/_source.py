"""The opened data, and everything that follows from it alone."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.cache import Cache
from napari_mmtest._core.data.fingerprint import digest, positions_fingerprint
from napari_mmtest._core.data.images import slice_images
from napari_mmtest._core.data.tissue import Tissue, coordinates_of, natural_order, spot_spacing
from napari_mmtest._core.palette import category_colors
from napari_mmtest._core.progress import Progress, silent
from napari_mmtest.study.model._expression import Expression
from napari_mmtest.study.model._groups import Groups, Partition
from napari_mmtest.study.model._stack import Slice, Stack
from napari_mmtest.study.quality._gene_kinds import MITOCHONDRIAL, gene_kinds
from napari_mmtest.study.quality._margin import low_count_margin
from napari_mmtest.study.quality._metrics import SpotMetrics, spot_metrics

if TYPE_CHECKING:
    from anndata import AnnData

    from napari_mmtest.io import Dataset, Note

T = TypeVar("T")

_MOST_CATEGORIES = 1000
_MOST_NUMBERED_CATEGORIES = 40


@dataclass(frozen=True, eq=False)
class DataSource:
    dataset: "Dataset"
    sample: str | None = None  #: the key of the sample, where the data is one
    cache: Cache = field(default_factory=Cache, init=False, repr=False)
    _latest: dict[str, tuple[Hashable, Any]] = field(default_factory=dict, init=False, repr=False)

    def latest(self, role: str, key: Hashable, make: Callable[[], T]) -> T:
        """Keep one object for each role while its key stays the same. For what holds a matrix, which `cache` cannot."""
        known = self._latest.get(role)
        if known is None or known[0] != key:
            known = self._latest[role] = key, make()
        return known[1]

    def with_note(self, note: "Note") -> "DataSource":
        source = DataSource(replace(self.dataset, notes=(*self.dataset.notes, note)), self.sample)
        source.latest("metrics", None, self.measure_spots)
        return source

    @property
    def adata(self) -> "AnnData":
        return self.dataset.adata

    @property
    def genes(self) -> pd.Index:
        return self.adata.var_names

    @property
    def simulated(self) -> bool:
        return bool(self.adata.uns.get(keys.SIMULATED, False))

    @property
    def name(self) -> str:
        name = self.dataset.name
        return f"{name} (simulated)" if self.simulated and "simulated" not in name.casefold() else name

    @cached_property
    def geometry_key(self) -> str:
        return positions_fingerprint(coordinates_of(self.adata), self.tissue.slices)

    @cached_property
    def data_key(self) -> str:
        """A digest of the values, the positions and the grouping into slices. No name is part of it."""
        return digest(self.metrics.fingerprint, self.geometry_key, str(self.adata.shape))

    @cached_property
    def gene_kinds(self) -> np.ndarray:
        """For each gene "mitochondrial", "ribosomal", "haemoglobin" or ""."""
        return gene_kinds(self.genes)

    def measure_spots(self, progress: Progress = silent) -> SpotMetrics:
        """Make the one pass over the matrix, unless it has been made."""
        mitochondrial, is_counts = self.gene_kinds == MITOCHONDRIAL, self.dataset.is_counts
        return self.latest("metrics", None, lambda: spot_metrics(self.adata.X, mitochondrial, is_counts, progress))

    @cached_property
    def metrics(self) -> SpotMetrics:
        return self.measure_spots()

    @cached_property
    def margin(self) -> np.ndarray | None:
        """The spots of a low-count margin around the tissue, if there is one and the file does not flag the tissue."""
        if self.metrics.counts is None or self.dataset.has_tissue_flag:
            return None
        return low_count_margin(self.tissue.positions, self.tissue.slices, self.metrics.counts)

    @property
    def scale(self) -> float:
        """Shown units per unit of the data: pixels of a known size are shown in µm."""
        return (self.dataset.microns_per_unit or 1.0) if self.dataset.unit == "px" else 1.0

    @property
    def unit(self) -> str | None:
        """The unit in which lengths are shown."""
        return "µm" if self.dataset.unit == "px" and self.dataset.microns_per_unit else self.dataset.unit

    @cached_property
    def tissue(self) -> Tissue:
        """All spots, where the file puts them."""
        return Tissue.from_adata(self.adata)

    @cached_property
    def spacing(self) -> float:
        return spot_spacing(self.tissue.positions, self.tissue.slices)

    @cached_property
    def expression(self) -> Expression:
        """Adjusted by total counts. `State.expression` uses the depth that the test measured."""
        return Expression(self.adata.X, self.metrics.counts)

    @cached_property
    def slice_depths(self) -> np.ndarray:
        """The median z of each of `tissue.slice_names`."""
        return pd.Series(self.tissue.positions[:, 2]).groupby(self.tissue.slices).median().to_numpy()

    @cached_property
    def slice_groups(self) -> Groups:
        names = self.tissue.slice_names
        return Groups("Slice", Partition(self.tissue.slices, len(names)), names, tuple(category_colors(len(names))))

    @cached_property
    def stack(self) -> Stack:
        """The slices as the file has them."""
        slices = [Slice(name, float(z)) for name, z in zip(self.tissue.slice_names, self.slice_depths, strict=True)]
        known = coordinates_of(self.adata).shape[1] == 3
        return Stack(tuple(sorted(slices, key=lambda piece: piece.z)), "file" if known else "guess")

    @cached_property
    def images(self) -> dict[str, tuple[np.ndarray, float]]:
        return slice_images(self.adata)

    @cached_property
    def embeddings(self) -> list[str]:
        """The `obsm` entries, other than positions, that can serve as a distance."""
        taken = {keys.SPATIAL, keys.ALIGNED, keys.HISTOLOGY, keys.UMAP, keys.PATTERN_SCORES}
        found = {key: np.asarray(value) for key, value in self.adata.obsm.items() if key and key not in taken}
        return [key for key, value in found.items() if value.ndim == 2 and value.dtype.kind in "fiu"]

    @cached_property
    def columns(self) -> dict[str, bool]:
        """The `obs` columns that can colour the spots, each with whether it holds categories."""
        found = {}
        for name, column in self.adata.obs.items():
            if name == keys.SLICE or not isinstance(name, str):
                continue
            numeric = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
            if numeric and not (column.dtype.kind in "iu" and column.nunique() <= _MOST_NUMBERED_CATEGORIES):
                found[name] = False
            elif 0 < column.nunique() <= _MOST_CATEGORIES:
                found[name] = True
        return found

    @cached_property
    def annotations(self) -> list[str]:
        """The columns of categories, those that look like tissue labels first."""
        obs = self.adata.obs
        names = [name for name, categories in self.columns.items() if categories and obs[name].nunique() > 1]
        return sorted(names, key=lambda name: (not self.looks_like_labels(name), obs[name].dtype.kind in "iub"))

    def looks_like_labels(self, column: str) -> bool:
        hints = ("annot", "label", "domain", "region", "layer", "cluster", "aba_", "truth", "patholog", "type")
        return any(hint in column.casefold() for hint in hints)

    def annotation(self, column: str) -> Groups:
        def make() -> Groups:
            values = pd.Categorical(self.adata.obs[column])
            found = [str(name) for name in values.categories]
            names = natural_order(found) if found == sorted(found) and not values.ordered else found
            labels = np.array([*map(names.index, found), -1], np.int32)[values.codes]
            return Groups(column, Partition(labels, len(names)), tuple(names), tuple(category_colors(len(names))))

        return self.cache.fetch(("annotation", column), make)

    @cached_property
    def gene_ids(self) -> pd.Index | None:
        var = self.adata.var
        return pd.Index(var[keys.GENE_IDS].astype(str)) if keys.GENE_IDS in var else None

    @cached_property
    def _gene_places(self) -> dict[str, int]:
        ids = [] if self.gene_ids is None else self.gene_ids
        places = {str(name).casefold(): i for names in (ids, self.genes) for i, name in enumerate(names)}
        return places | {name: i for i, name in enumerate(self.genes)}

    def find_genes(self, names: Iterable[str]) -> tuple[list[int], list[str]]:
        """Look up symbols or ids in any letter case. Return the columns found and the names that were not."""
        found: dict[int, None] = {}
        missing = []
        for name in names:
            place = self._gene_places.get(name, self._gene_places.get(name.strip().casefold()))
            if place is None:
                missing.append(name)
            else:
                found[place] = None
        return list(found), missing

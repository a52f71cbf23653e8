"""What has been computed, each with what it was computed on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from napari_mmtest._core.data.fingerprint import digest
from napari_mmtest.study.model._groups import Groups, Partition
from napari_mmtest.study.model._stacked import InputKey

if TYPE_CHECKING:
    from napari_mmtest import domains, patterns, screening

#: In `Detail.nodes`, a domain that was made by hand and stays as it is at every level.
BY_HAND = -1


@dataclass(frozen=True, eq=False)
class TestResult:
    screening: "screening.Screening"
    input_key: InputKey
    histology_model: str | None = None  #: as `State.histology_model`, if the distances came from the images
    versions: Mapping[str, str] = field(default_factory=dict)  #: of the software that computed it, where known
    depth: np.ndarray | None = None  #: `screening.depth` over all spots; None stands for the total counts

    @cached_property
    def depth_key(self) -> str:
        return "" if self.depth is None else digest(self.depth)


@dataclass(frozen=True)
class GeneInputs:
    """All that the choice of genes for domains and patterns depends on."""

    input_key: InputKey
    test: "screening.ScreeningSettings"  #: with the FDR target at which the genes were taken
    histology_model: str | None
    skipped_genes: tuple[int, ...]  #: the columns of the selected genes that were left out


@dataclass(frozen=True)
class ClusteringInputs(GeneInputs):
    """All that a clustering depends on."""

    clustering: "domains.DomainSettings"


@dataclass(frozen=True, eq=False)
class Detail:
    """Where a set of domains stands in the tree that they came from, and what the user gave to its branches."""

    tree: "domains.DomainTree"
    rows: np.ndarray  #: the spots that the tree is about
    level: int
    nodes: tuple[int, ...]  #: for each domain its node of the tree, or `BY_HAND`
    names: Mapping[int, str] = field(default_factory=dict)  #: by node
    colors: Mapping[int, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Domains(Groups):
    inputs: ClusteringInputs
    resolution: float  #: as used: a wanted number of domains is reached by searching for it
    n_genes: int
    notes: tuple[str, ...] = ()
    edits: tuple[str, ...] = ()  #: what the user changed since the clustering, in words
    versions: Mapping[str, str] = field(default_factory=dict)
    confidence: np.ndarray | None = None  #: 0 to 1 over all spots; NaN outside, and where the user placed a spot
    detail: Detail | None = None  #: only the automatic method gives a tree

    @property
    def levels(self) -> range:
        """The numbers of domains that the tree can be cut into."""
        return range(1, self.detail.tree.finest + 1) if self.detail else range(0)

    @property
    def level(self) -> int | None:
        return self.detail.level if self.detail else None

    @property
    def auto_level(self) -> int | None:
        """The level that the data chose."""
        return self.detail.tree.chosen if self.detail else None


@dataclass(frozen=True, eq=False)
class PatternResult:
    found: "patterns.Patterns"
    analysed: np.ndarray  #: marks, among all spots, those that `found` scores
    inputs: GeneInputs

    @cached_property
    def scores(self) -> np.ndarray:
        """(all spots, patterns); NaN where a spot took no part."""
        scores = np.full((len(self.analysed), self.found.n_patterns), np.nan, np.float32, order="F")
        scores[self.analysed] = self.found.scores
        return scores


@dataclass(frozen=True, eq=False)
class Embedding:
    points: np.ndarray  #: (all spots, 2); NaN where a spot was left out
    inputs: ClusteringInputs


@dataclass(frozen=True, eq=False)
class RivalResult:
    key: str
    title: str
    selected: np.ndarray  #: bool, a gene
    partition: Partition  #: numbered as the MM-test domains that they match; all -1 where no gene was selected


@dataclass(frozen=True, eq=False)
class Comparison:
    against: Partition  #: the MM-test domains that the rivals were matched with
    selected: np.ndarray  #: the MM-test's genes at that time
    rivals: tuple[RivalResult, ...]

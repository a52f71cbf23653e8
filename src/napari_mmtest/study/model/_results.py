"""What has been computed, each with what it was computed on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from napari_mmtest.study.model._groups import Groups, Partition
from napari_mmtest.study.model._stacked import InputKey

if TYPE_CHECKING:
    from napari_mmtest import domains, screening


@dataclass(frozen=True, eq=False)
class TestResult:
    screening: "screening.Screening"
    basis: InputKey
    histology_model: str | None = None  #: the vision network that gave the distances, if one did
    versions: Mapping[str, str] = field(default_factory=dict)  #: of the software that computed it, where known


@dataclass(frozen=True)
class ClusteringInputs:
    """All that a clustering depends on."""

    basis: InputKey
    test: "screening.ScreeningSettings"  #: with the FDR target at which the genes were taken
    clustering: "domains.DomainSettings"
    histology_model: str | None = None


@dataclass(frozen=True, eq=False)
class Domains(Groups):
    recipe: ClusteringInputs
    resolution: float  #: as used: a wanted number of domains is reached by searching for it
    n_genes: int
    notes: tuple[str, ...] = ()
    edits: tuple[str, ...] = ()  #: what the user changed since the clustering, in words
    versions: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Embedding:
    points: np.ndarray  #: (all spots, 2); NaN where the slice was left out
    recipe: ClusteringInputs


@dataclass(frozen=True, eq=False)
class Rival:
    key: str
    title: str
    selected: np.ndarray  #: bool, a gene
    partition: Partition  #: numbered as the MM-test domains that they match; all -1 where no gene was selected


@dataclass(frozen=True, eq=False)
class Comparison:
    against: Partition  #: the MM-test domains that the rivals were matched with
    selected: np.ndarray  #: the MM-test's genes at that time
    rivals: tuple[Rival, ...]

"""From the values and the spatial variance of a block of genes to their statistics. Both paths end here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_mmtest.screening._families import BY_NAME
from napari_mmtest.screening._mixture import fit
from napari_mmtest.screening._settings import update_count


class Model(NamedTuple):
    family: str
    n: int
    r: int


@dataclass(frozen=True, eq=False)
class Histograms:
    """A block of genes as weighted values. Series 0 is the gene itself, and the others are its knockoffs."""

    values: np.ndarray  #: (genes, bins)
    weights: np.ndarray  #: (series, genes, bins)
    lengths: np.ndarray  #: (genes,) bins in use
    mean: np.ndarray  #: (series, genes)
    tau: np.ndarray  #: (series, genes); 0 for a gene that is not tested


@dataclass(frozen=True, eq=False)
class Scores:
    """NaN marks a gene that is not tested."""

    statistics: np.ndarray  #: (series, genes)
    dispersion: np.ndarray
    share: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Scores"]) -> "Scores":
        names = ("statistics", "dispersion", "share")
        return cls(*(np.concatenate([getattr(part, name) for part in parts], axis=-1) for name in names))


def score(model: Model, block: Histograms, spatial: np.ndarray, stop: np.ndarray) -> Scores:
    """Fit every series of the block, given its S."""
    statistics, phi = fit(
        BY_NAME[model.family], block.values, block.weights, block.lengths, block.mean, block.tau,
        np.sqrt(model.r) * spatial, update_count(model.n, model.r), stop,
    )  # fmt: skip
    blank = np.where(block.tau[0] > 0, 1.0, np.nan)
    return Scores(statistics * blank, phi[0] * blank, spatial[0] / (block.tau[0] * blank))

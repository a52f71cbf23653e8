"""From the values and the spatial evidence of a batch of genes to their statistics. Every path ends here."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import special

from napari_mmtest.screening._settings import update_count
from napari_mmtest.screening.model._autocorrelation import Pattern
from napari_mmtest.screening.model._families import FAMILIES
from napari_mmtest.screening.model._mixture import Histograms, fit

_EFFECT_SPOTS = 4  # The effect size is that of the mean of this many spots.
#: The updates part the two means by a factor of p to this power. At 1, they would arrive by p = 1e-4, which
#: knockoffs reach by chance, and from there on the statistic says how much a gene varies, not how spatial it is.
_PARTING = 0.5


class MixtureModel(NamedTuple):
    family: str
    n: int  #: spots
    r: int  #: spots in a neighbourhood; n where every scale is tested
    all_scales: bool

    @property
    def updates(self) -> int:
        return update_count(self.n, self.r)


class ScaleEvidence(NamedTuple):
    """What each scale says about a batch of genes and their knockoffs."""

    evidence: np.ndarray  #: (series, scales, genes): -ln p, and 0 for a gene that is not tested
    variance: np.ndarray  #: (genes,) that neighbours share
    size: np.ndarray  #: (genes,) the pattern's size, or NaN

    @classmethod
    def of(cls, normal: list[np.ndarray], pattern: Pattern, tau: np.ndarray) -> "ScaleEvidence":
        """Take each series' `Chance.normal`, and the genes' own pattern."""
        evidence = np.where(tau[0] > 0, -special.log_ndtr(-np.array(normal)), 0)
        # Either estimate can overshoot: the first where deep spots hold the counts, the second where outliers do.
        variance = np.minimum(pattern.variance, pattern.correlation * tau[0])
        return cls(evidence, variance, np.where(variance > 0, pattern.size, np.nan))


class SpatialEvidence(NamedTuple):
    """What the spots' places say about a batch of genes and their knockoffs."""

    explained: np.ndarray  #: (series, genes): the variance that the working dispersion does not count as noise
    variance: np.ndarray  #: (genes,) the gene's spatial variance as measured
    beyond_chance: np.ndarray  #: (genes,) the part of that which noise does not explain
    scale: np.ndarray  #: (genes,) the pattern's size, or NaN

    @classmethod
    def at_one_scale(cls, model: MixtureModel, spatial: np.ndarray, tau: np.ndarray) -> "SpatialEvidence":
        """Take the paper's S, the variance of the neighbourhood means, (series, genes)."""
        beyond_chance = np.maximum(spatial[0] - tau[0] / model.r, 0)
        return cls(np.sqrt(model.r) * spatial, spatial[0], beyond_chance, np.full(spatial.shape[1], np.nan))

    @classmethod
    def at_all_scales(
        cls, model: MixtureModel, found: ScaleEvidence, prior: np.ndarray, tau: np.ndarray
    ) -> "SpatialEvidence":
        """Join the scales' p-values by their harmonic mean under `prior`, (scales, genes). The best one decides it."""
        weighted = found.evidence + np.log(prior)
        best = weighted.max(axis=1)
        joined = best + np.log(sum(np.exp(row - best) for row in weighted.swapaxes(0, 1)))
        share = np.clip(_PARTING * joined / model.updates, 0, 1)
        return cls(share * tau, found.variance, found.variance, found.size)


@dataclass(frozen=True, eq=False)
class Scores:
    """NaN marks a gene that is not tested."""

    statistics: np.ndarray  #: (series, genes)
    dispersion: np.ndarray
    share: np.ndarray
    effect: np.ndarray
    scale: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Scores"]) -> "Scores":
        return cls(*(np.concatenate([getattr(part, item.name) for part in parts], axis=-1) for item in fields(cls)))


def score(model: MixtureModel, batch: Histograms, evidence: SpatialEvidence, stop: np.ndarray) -> Scores:
    """Fit every series of the batch."""
    family = FAMILIES[model.family]
    statistics, phi = fit(family, batch, evidence.explained, model.updates, model.all_scales, stop)
    blank = np.where(batch.tau[0] > 0, 1.0, np.nan)
    tau, spatial = batch.tau[0] * blank, evidence.beyond_chance
    # The spatial share of a count's variance keeps growing with abundance, as counting noise shrinks. Its share of the
    # mean square does not. A little of the noise stays in, or the rarest genes would lead.
    whole = spatial + batch.mean[0] ** 2 + (tau - spatial) / _EFFECT_SPOTS if family.counts else tau
    effect = spatial / whole
    return Scores(statistics * blank, phi[0] * blank, evidence.variance / tau, effect, evidence.scale * blank)

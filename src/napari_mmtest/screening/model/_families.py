"""The variance families, V(mu) = V1(mu) + phi V2(mu), and the working dispersion.

A family is one entry of `FAMILIES`. The mixture fit derives its quasi-likelihood from the two polynomials.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from napari_mmtest._core.errors import InputError

FLOOR = 0.01
NOT_COUNTS = (
    "The expression values are not counts: some are fractions or negative, so they were probably normalised, "
    "logged or scaled."
)


class NotCountsError(InputError):
    """A count family was chosen for other values."""


@dataclass(frozen=True)
class Family:
    """V must come out as c0, as c1 mu, or as c1 mu + c2 mu²."""

    title: str
    variance_words: str
    v1: tuple[float, float, float]  #: the coefficients of 1, mu and mu²
    v2: tuple[float, float, float]

    @property
    def degree(self) -> int:
        return int(np.flatnonzero(np.add(self.v1, self.v2))[-1])

    @property
    def counts(self) -> bool:
        """Whether the values must be counts, which can be adjusted for depth."""
        return self.degree > 0

    def dispersion(self, mean: np.ndarray, tau: np.ndarray, explained: np.ndarray) -> np.ndarray:
        """Return the dispersion that is left when the variance `explained` is taken out of `tau`."""
        left = (tau - polyval(mean, self.v1) - explained) / polyval(mean, self.v2)
        return np.maximum(left, FLOOR if self.counts else FLOOR * tau)

    def variance(self, mean: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return polyval(mean, self.v1) + phi * polyval(mean, self.v2)

    def factors(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (c, k) such that V is c, c mu, or c mu (1 + k mu)."""
        lowest = min(self.degree, 1)
        factor = self.v1[lowest] + phi * self.v2[lowest]
        return factor, (self.v1[2] + phi * self.v2[2]) / factor


FAMILIES = {
    "negative_binomial": Family("Negative binomial", "μ + φμ²", (0, 1, 0), (0, 0, 1)),
    "poisson": Family("Poisson", "φμ", (0, 0, 0), (0, 1, 0)),
    "gaussian": Family("Gaussian", "φ", (0, 0, 0), (1, 0, 0)),
}

"""The variance families, V(mu) = V1(mu) + phi V2(mu), and the working dispersion."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_mmtest._core.errors import InputError

_FLOOR = 0.01
NOT_COUNTS = (
    "The expression values are not counts: some are fractions or negative, so they were probably normalised, "
    "logged or scaled."
)


class NotCountsError(InputError):
    """A count family was chosen for other values."""


@dataclass(frozen=True)
class Family:
    code: int  #: picks the quasi-likelihood in `_mixture`
    counts: bool
    v1: Callable[[np.ndarray], np.ndarray]
    v2: Callable[[np.ndarray], np.ndarray]

    def dispersion(self, mean: np.ndarray, tau: np.ndarray, spatial: np.ndarray) -> np.ndarray:
        """Return the dispersion that is left when the variance `spatial` is taken out of `tau`."""
        return np.maximum((tau - self.v1(mean) - spatial) / self.v2(mean), _FLOOR if self.counts else _FLOOR * tau)

    def variance(self, mean: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return self.v1(mean) + phi * self.v2(mean)


NEGATIVE_BINOMIAL, POISSON, GAUSSIAN = range(3)

BY_NAME = {
    "negative_binomial": Family(NEGATIVE_BINOMIAL, True, np.asarray, np.square),
    "poisson": Family(POISSON, True, np.zeros_like, np.asarray),
    "gaussian": Family(GAUSSIAN, False, np.zeros_like, np.ones_like),
}
FAMILIES = tuple(BY_NAME)

"""A Gaussian mixture on both views of the spots, in which neighbours draw each other into one domain."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from napari_mmtest.domains.anatomy._smoothing import SpotViews

#: The Potts prior: the log odds that a spot gains for a domain which holds all its neighbours.
POTTS = 5.0
#: How far the smoothed view's covariance is drawn towards a sphere. Smoothing makes its narrow directions too narrow.
SHRINKAGE = 0.5
#: When borders are sharpened, a spot's own values count at least this much, however little they are trusted.
LEAST_TRUST = 0.25


@dataclass(frozen=True, eq=False)
class Gaussians:
    """One Gaussian for each domain, all with the same covariance."""

    sizes: np.ndarray
    means: np.ndarray  #: (domains, dimensions)
    covariance: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, products: np.ndarray, memberships: np.ndarray, shrinkage: float = 0) -> "Gaussians":
        """Fit them to points whose ``points.T @ points`` is `products`."""
        sizes = memberships.sum(axis=0, dtype=np.float64) + 1e-9
        means = (memberships.T @ points) / sizes[:, None]
        covariance = (products - (means.T * sizes) @ means) / len(points)
        floor = 1e-4 * np.trace(products) / len(points) + 1e-12
        sphere = (shrinkage * np.trace(covariance) + floor) / len(covariance)
        return cls(sizes, means, (1 - shrinkage) * covariance + sphere * np.eye(len(covariance)))

    def log_odds(self, points: np.ndarray, weight: float = 1.0) -> np.ndarray:
        """Return (points, domains) log likelihoods times `weight`, up to a constant for each point."""
        slopes = weight * np.linalg.solve(self.covariance, self.means.T)
        odds = points @ slopes.astype(np.float32)
        odds -= 0.5 * np.einsum("kd,dk->k", self.means, slopes).astype(np.float32)
        return odds

    def separations(self) -> np.ndarray:
        """Return how many standard deviations apart each two are, less what estimating them adds."""
        n, (k, dimensions) = self.sizes.sum(), self.means.shape
        squares = cdist(self.means, self.means, "mahalanobis", VI=np.linalg.inv(self.covariance)) ** 2
        squares = squares * (n - k - dimensions - 1) / n - dimensions * np.add.outer(1 / self.sizes, 1 / self.sizes)
        np.fill_diagonal(squares, np.inf)
        return np.sqrt(squares.clip(0))


class PottsMixture:
    """Fits memberships, (spots, domains) float32 probabilities, to some spots by mean-field EM."""

    def __init__(self, views: SpotViews) -> None:
        self.views = views
        self._own_products, self._smoothed_products = (_products(view, view) for view in (views.own, views.smoothed))

    def own_gaussians(self, memberships: np.ndarray) -> Gaussians:
        return Gaussians.of(self.views.own, self._own_products, memberships)

    def smoothed_gaussians(self, memberships: np.ndarray) -> Gaussians:
        return Gaussians.of(self.views.smoothed, self._smoothed_products, memberships, SHRINKAGE)

    def refined(self, memberships: np.ndarray, steps: int, *, sharp: bool = False) -> np.ndarray:
        """Return the memberships after so many updates, without the domains that lost all their spots.

        `sharp` leaves out the smoothed view, which blurs borders and gives a thin band a halo.
        """
        for _ in range(steps):
            odds = self.views.graph @ memberships
            odds *= POTTS
            odds += self.own_gaussians(memberships).log_odds(self.views.own, max(self.views.trust, LEAST_TRUST * sharp))
            if not sharp:
                odds += self.smoothed_gaussians(memberships).log_odds(self.views.smoothed)
            memberships = softmax(odds)
        kept = np.bincount(memberships.argmax(axis=1), minlength=memberships.shape[1]) > 0
        return memberships if kept.all() else softmax(np.log(memberships[:, kept]))

    def extended(self, memberships: np.ndarray, views: SpotViews) -> np.ndarray:
        """Return the memberships of other spots in the same domains."""
        odds = self.smoothed_gaussians(memberships).log_odds(views.smoothed)
        odds += self.own_gaussians(memberships).log_odds(views.own, views.trust)
        return softmax(odds)

    def probabilities(self, memberships: np.ndarray) -> np.ndarray:
        """Return how probable each domain is for each spot.

        Neighbours that were drawn to one another err together, so their vote is not taken to a power as in fitting:
        a domain's prior is its share of the spot's surroundings, two rings wide.
        """
        graph = self.views.graph
        odds = np.log(graph @ (graph @ memberships) + np.float32(0.01 / memberships.shape[1]))
        odds += self.own_gaussians(memberships).log_odds(self.views.own, max(self.views.trust, LEAST_TRUST))
        return softmax(odds)


def own_to_smoothed(views: SpotViews) -> np.ndarray:
    """Return the linear map that best predicts the smoothed view from a spot's own values."""
    return np.linalg.lstsq(_products(views.own, views.own), _products(views.own, views.smoothed), rcond=None)[0]


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return ``a.T @ b``, summed in double precision."""
    step = 20_000
    parts = (a[at : at + step].T.astype(np.float64) @ b[at : at + step] for at in range(0, len(a), step))
    return sum(parts, np.zeros((a.shape[1], b.shape[1])))


def softmax(odds: np.ndarray) -> np.ndarray:
    """Turn rows of log odds into probabilities, in place. None is so small that arithmetic on it slows down."""
    odds -= odds.max(axis=1, keepdims=True)
    np.exp(np.maximum(odds, -30, out=odds), out=odds)
    odds /= odds.sum(axis=1, keepdims=True)
    return odds


def one_hot(labels: np.ndarray) -> np.ndarray:
    """Return certain memberships, with a column for each label that occurs."""
    present, columns = np.unique(labels, return_inverse=True)
    return np.eye(len(present), dtype=np.float32)[columns]

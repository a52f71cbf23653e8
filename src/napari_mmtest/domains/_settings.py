"""How domains are to be found."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from napari_mmtest._core.errors import InputError

METHODS = ("louvain", "leiden", "kmeans")


@dataclass(frozen=True)
class DomainSettings:
    """The options of `find_domains`, checked and held as plain Python values."""

    method: str = "louvain"
    resolution: float = 1.4
    n_domains: int | None = None
    smoothing: float = 0.0
    remove_slice_shifts: bool = False
    top_genes: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"There is no clustering method {self.method!r}. Choose louvain, leiden or kmeans.")
        if not isinstance(self.resolution, Real) or not 0 < self.resolution < math.inf:
            raise InputError(f"The resolution is {self.resolution!r}. Give a number above 0, such as 1.4.")
        if not isinstance(self.smoothing, Real) or not 0 <= self.smoothing <= 1:
            raise InputError(f"The smoothing is {self.smoothing!r}. Give a number from 0 (none) to 1.")
        if not isinstance(self.remove_slice_shifts, bool | np.bool_):
            raise InputError(f"remove_slice_shifts is {self.remove_slice_shifts!r}. Give True or False.")
        if self.method == "kmeans" and self.n_domains is None:
            raise InputError("k-means needs to be told how many domains to find. Set the number of domains.")
        plain = {
            "resolution": float(self.resolution),
            "smoothing": float(self.smoothing),
            "remove_slice_shifts": bool(self.remove_slice_shifts),
            "n_domains": None if self.n_domains is None else whole(self.n_domains, 1, "The number of domains"),
            "top_genes": None if self.top_genes is None else whole(self.top_genes, 1, "The number of top genes"),
            "seed": whole(self.seed, 0, "The seed"),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)


def whole(value: object, least: int, what: str) -> int:
    """Return `value` as an int, or say why it will not do."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} is {value!r}. Give a whole number of at least {least}.")
    return int(value)

"""The test's settings, checked, and the sizes that follow from them."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from napari_mmtest._core.errors import InputError
from napari_mmtest.screening._families import BY_NAME, FAMILIES

AUTO_BETAS = (0.5, 0.6, 0.7, 0.8, 0.9)
POSITION = "position"
HISTOLOGY = "histology"
BOTH = "position+histology"
PRECOMPUTED = "precomputed"  #: the distance's name when it is given as a spots x spots matrix


@dataclass(frozen=True)
class ScreeningSettings:
    """What `mm_test` takes under the same names."""

    beta: float | Literal["auto"] = 0.9
    family: str = "negative_binomial"
    fdr: float = 0.05
    adjust_depth: bool = True
    slices: str = "stack"
    rule: str = "knockoff+"
    knockoff_draws: int | None = None
    min_spots: int = 10
    exact: bool = False
    seed: int = 0
    distance: str = POSITION
    histology_weight: float = 0.5

    def __post_init__(self) -> None:
        if not (isinstance(self.beta, str) and self.beta == "auto"):
            self._number("beta", "a number between 0 and 1, such as 0.9, or 'auto'")
        self._number("fdr", "a number between 0 and 1, such as 0.05 for 5%")
        self._number("histology_weight", "a number from 0 (position alone) to 1 (histology alone)", ends=True)
        self._choice("family", FAMILIES)
        self._choice("slices", ("stack", "separate"))
        self._choice("rule", ("knockoff+", "paper"))
        if self.knockoff_draws is not None:
            self._whole("knockoff_draws", 1)
        self._whole("min_spots", 0)
        self._whole("seed", 0)
        for name in ("adjust_depth", "exact"):
            self._keep(name, isinstance(getattr(self, name), bool | np.bool_), bool, "True or False")
        named = isinstance(self.distance, str) and bool(self.distance)
        self._keep("distance", named, str, f"{POSITION!r}, {HISTOLOGY!r}, {BOTH!r} or the name of an embedding")

    def _keep(self, name: str, valid: bool, kind: type, wanted: str) -> None:
        value = getattr(self, name)
        if not valid:
            raise InputError(f"{name} cannot be {value!r}. Set it to {wanted}.")
        object.__setattr__(self, name, kind(value))

    def _number(self, name: str, wanted: str, *, ends: bool = False) -> None:
        value: Any = getattr(self, name)
        valid = _is(value, Real) and (0 < value < 1 or (ends and value in (0, 1)))
        self._keep(name, valid, float, wanted)

    def _whole(self, name: str, least: int) -> None:
        value: Any = getattr(self, name)
        self._keep(name, _is(value, Integral) and least <= value < 2**63, int, f"a whole number, {least} or more")

    def _choice(self, name: str, choices: tuple[str, ...]) -> None:
        value = getattr(self, name)
        self._keep(name, isinstance(value, str) and value in choices, str, " or ".join(map(repr, choices)))

    @property
    def adjusts(self) -> bool:
        """Whether depth is divided out: Gaussian values never are."""
        return self.adjust_depth and BY_NAME[self.family].counts

    def draws_for(self, genes: int) -> int:
        """Return the number of knockoffs per gene when this many genes are tested."""
        if self.knockoff_draws is not None:
            return self.knockoff_draws
        return 1 if self.rule == "paper" else min(100, math.ceil(2000 / max(1, genes)))


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def neighbour_count(n: int, beta: float) -> int:
    """Return r, the number of nearest spots that make a neighbourhood among n spots."""
    return int(n) if n < 3 else int(min(max(round(int(n) ** beta), 2), n - 1))


def typical_neighbours(sizes: np.ndarray, beta: float) -> int:
    """Return r averaged over all spots, for groups of these sizes."""
    return round(float(np.average([neighbour_count(size, beta) for size in sizes], weights=sizes)))


def update_count(n: int, r: int) -> int:
    """Return T, the number of MM updates. It is part of the method, not a solver's limit."""
    return math.ceil(min(math.log(n) ** 2, 0.4 * math.sqrt(r) * math.log(n)))

"""The test's settings, its constants, and the sizes that follow from them."""

import math
from dataclasses import dataclass
from typing import Final, Literal

import numpy as np

from napari_mmtest._core.options import Options, option
from napari_mmtest.screening.model._families import FAMILIES

ALL_SCALES: Final = "all"
AUTO_BETAS = (0.5, 0.6, 0.7, 0.8, 0.9)
TOTAL = "total"
POSITION = "position"
HISTOLOGY = "histology"
BOTH = "position+histology"
PRECOMPUTED = "precomputed"  #: the distance's name when it is given as a spots x spots matrix

FINEST_BETA = 0.3  #: Of all scales, the finest has about n to this power of the n spots in a neighbourhood, or fewer.
CLIP = 5.0  #: Residuals are clipped at this many standard deviations.
DEPTH_ROUNDS = 4
FLAT_SHARE = 0.5  #: Depth is measured on at least this share of the genes, the flattest.
DEEP_ENOUGH = 200  #: A spot is too shallow to test if it has fewer counts than this ...
SHALLOW_SHARE = 0.2  #: ... and less than this share of the median spot's.
KNOCKOFFS_WANTED = 2000
MOST_DRAWS = 100


@dataclass(frozen=True)
class ScreeningSettings(Options):
    """What `mm_test` takes under the same names."""

    STAGES = ("spots", "depth", "knockoffs", "neighbourhoods", "fit", "selection")

    beta: float | Literal["auto", "all"] = option(
        0.9,
        "a neighbourhood is n to this power of the n spots; 'auto' picks one value; 'all' tests every scale",
        stage="neighbourhoods",
        number=(0, 1),
        choices=("auto", ALL_SCALES),
        wanted="a number between 0 and 1, such as 0.9, or 'all', or 'auto'",
    )
    family: str = option("negative_binomial", "the variance family", stage="fit", choices=tuple(FAMILIES))
    fdr: float = option(
        0.05,
        "the target false discovery rate",
        stage="selection",
        number=(0, 1),
        wanted="a number between 0 and 1, such as 0.05 for 5%",
    )
    adjust_depth: bool | Literal["total"] = option(
        True,
        "divide out sequencing depth, measured on flat genes; 'total' takes total counts",
        stage="spots",
        switch=True,
        choices=(TOTAL,),
    )
    slices: str = option("stack", "one tissue, or unrelated samples", stage="spots", choices=("stack", "separate"))
    rule: str = option("knockoff+", "the knockoff rule", stage="knockoffs", choices=("knockoff+", "paper"))
    knockoff_draws: int | None = option(
        None, "knockoffs a gene, if not by the number of genes", stage="knockoffs", whole=1, metavar="N"
    )
    min_spots: int = option(10, "test only genes seen in this many spots", stage="knockoffs", whole=0, metavar="N")
    exact: bool = option(False, "use every spot's own value and neighbourhood", stage="knockoffs", switch=True)
    seed: int = option(0, "fixes the random numbers", stage="knockoffs", whole=0)
    distance: str = option(
        POSITION,
        f"{POSITION}, {HISTOLOGY}, {BOTH} or a key of obsm",
        stage="depth",
        text=True,
        wanted=f"{POSITION!r}, {HISTOLOGY!r}, {BOTH!r} or the name of an embedding",
    )
    histology_weight: float = option(
        0.5,
        f"histology's share in {BOTH}",
        stage="depth",
        number=(0, 1),
        ends=True,
        wanted="a number from 0 (position alone) to 1 (histology alone)",
        metavar="W",
    )

    @property
    def counts(self) -> bool:
        """Whether the family takes the values for counts."""
        return FAMILIES[self.family].counts

    @property
    def adjusts(self) -> bool:
        """Whether depth is divided out: values that are not counts never are."""
        return bool(self.adjust_depth) and self.counts

    @property
    def uses_flat_genes(self) -> bool:
        return self.adjusts and self.adjust_depth != TOTAL

    def draws_for(self, genes: int) -> int:
        """Return the number of knockoffs per gene when this many genes are tested."""
        if self.knockoff_draws is not None:
            return self.knockoff_draws
        return 1 if self.rule == "paper" else min(MOST_DRAWS, math.ceil(KNOCKOFFS_WANTED / max(1, genes)))


def deep_enough(totals: np.ndarray) -> np.ndarray:
    """Mark the spots with enough counts for their depth to be divided out."""
    return (totals >= min(DEEP_ENOUGH, np.median(totals) / (1 / SHALLOW_SHARE))) & (totals > 0)


def neighbour_count(n: int, beta: float) -> int:
    """Return r, the number of nearest spots that make a neighbourhood among n spots."""
    return int(n) if n < 3 else int(min(max(round(int(n) ** beta), 2), n - 1))


def typical_neighbours(sizes: np.ndarray, beta: float) -> int:
    """Return r averaged over all spots, for groups of these sizes."""
    return round(float(np.average([neighbour_count(size, beta) for size in sizes], weights=sizes)))


def update_count(n: int, r: int) -> int:
    """Return T, the number of MM updates. It is part of the method, not a solver's limit."""
    return math.ceil(min(math.log(n) ** 2, 0.4 * math.sqrt(r) * math.log(n)))

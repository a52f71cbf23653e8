"""How domains are to be found."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.options import Options, option

#: Each method, named for a menu by what it finds.
METHOD_TITLES = {
    "auto": "Anatomy, automatic",
    "louvain": "By expression alone, as in the paper (Louvain)",
    "leiden": "By expression alone (Leiden)",
    "kmeans": "By expression alone (k-means)",
}
METHODS = tuple(METHOD_TITLES)
#: The settings that the automatic method decides for itself.
AUTO_IGNORES = ("resolution", "smoothing", "remove_slice_shifts")


@dataclass(frozen=True)
class DomainSettings(Options):
    """The options of `find_domains`, checked and held as plain Python values."""

    STAGES = ("components", "refinement", "clustering")

    method: str = option(
        "louvain",
        "auto finds regions from expression and position; the others group spots by expression alone",
        stage="clustering",
        choices=METHODS,
        wanted="auto, louvain, leiden or kmeans",
    )
    resolution: float = option(
        1.4, "of Louvain and Leiden; a higher one gives more domains", stage="clustering", number=(0, math.inf)
    )
    n_domains: int | None = option(
        None,
        "the number of domains wanted; k-means needs it",
        stage="clustering",
        whole=1,
        wanted="a whole number of at least 1",
        metavar="N",
    )
    smoothing: float = option(
        0.0,
        "from 0 to 1: how much of a spot's expression comes from its neighbours; not used by auto",
        stage="refinement",
        number=(0, 1),
        ends=True,
    )
    remove_slice_shifts: bool = option(
        False, "remove what all spots of a slice share; auto always does", stage="refinement", switch=True
    )
    top_genes: int | None = option(
        None,
        "use only this many of the selected genes, the best ranked",
        stage="components",
        whole=1,
        wanted="a whole number of at least 1",
        metavar="N",
    )
    seed: int = option(
        0, "the same seed gives the same domains", stage="components", whole=0, wanted="a whole number of at least 0"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method == "kmeans" and self.n_domains is None:
            raise InputError("k-means needs to be told how many domains to find. Set the number of domains.")


def default_method(given: Iterable[str]) -> str:
    """Return the method meant by a user who names none but gives these options: Louvain's own options mean Louvain."""
    return "louvain" if {"resolution", "smoothing"} & set(given) else "auto"

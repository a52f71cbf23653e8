"""The list of methods, and the one way to run them."""

from dataclasses import dataclass
from importlib import import_module

from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.screening.baselines._expression import Request, RivalExpression
from napari_mmtest.screening.baselines._ranking import Ranking

_DEFAULT_DOMAINS = 10


@dataclass(frozen=True)
class Rival:
    title: str
    rule: str  #: how its genes are chosen, in words


#: Each key names a module of this folder with a function ``rank(expression, request, progress)``.
RIVALS = {
    "sparkx": Rival("SPARK-X", "Benjamini-Hochberg at the FDR target"),
    "moran": Rival("Moran's I", "Benjamini-Hochberg at the FDR target"),
    "binspect": Rival("BinSpect", "Benjamini-Hochberg at the FDR target"),
    "scfs": Rival("SCFS", "a first clustering explains at least 10% of the gene's variance"),
    "hvg": Rival("Highly variable genes", "the 2,000 most variable"),
}


def run_rival(
    key: str,
    tissue: Tissue,
    *,
    fdr: float = 0.05,
    adjust_depth: bool = True,
    n_domains: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    counts: bool = True,
) -> Ranking:
    """Rank and select genes by one of `RIVALS`.

    `n_domains` (10 if not given) and `seed` concern SCFS only. With ``counts=False``, or where there are negative
    values, the values are taken as they are: neither adjusted for depth nor logged.
    """
    if key not in RIVALS:
        raise InputError(f"There is no method {key!r}. Choose one of {', '.join(RIVALS)}.")
    if not 0 < fdr < 1:
        raise InputError(f"The FDR target is {fdr}. Give a share between 0 and 1, such as 0.05.")
    if n_domains is not None and n_domains < 1:
        raise InputError(f"{n_domains} domains were asked for. Ask for 2 or more.")
    expression = RivalExpression.of(tissue, counts, adjust_depth, subprogress(progress, 0.0, 0.1))
    request = Request(fdr, max(2, n_domains or _DEFAULT_DOMAINS), seed)
    ranking: Ranking = import_module(f"{__package__}._{key}").rank(expression, request, subprogress(progress, 0.1, 1.0))
    return ranking

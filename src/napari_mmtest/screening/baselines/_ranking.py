"""What a method says about the genes."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Ranking:
    """One value per gene in each array."""

    score: np.ndarray  #: higher is better; NaN where the gene was not tested
    selected: np.ndarray
    pvalue: np.ndarray | None = None  #: before correction; None for a method that has none


def by_pvalue(log_pvalue: np.ndarray, tested: np.ndarray, fdr: float, score: np.ndarray | None = None) -> Ranking:
    """Select among the tested genes by Benjamini-Hochberg. The score defaults to -log10 p, which cannot underflow."""
    pvalue = np.where(tested, np.exp(np.minimum(log_pvalue, 0)), np.nan)
    ordered = np.sort(pvalue[tested])
    passing = ordered[ordered <= fdr * np.arange(1, len(ordered) + 1) / max(1, len(ordered))]
    selected = pvalue <= passing[-1] if len(passing) else np.zeros(len(pvalue), bool)
    return Ranking(np.where(tested, -log_pvalue / np.log(10) if score is None else score, np.nan), selected, pvalue)

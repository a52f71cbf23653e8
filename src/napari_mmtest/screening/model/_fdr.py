"""q-values from the statistics of genes and knockoffs."""

import numpy as np


def q_values(statistics: np.ndarray, knockoffs: np.ndarray, draws: int, rule: str) -> np.ndarray:
    """Return each gene's least estimated FDR over the thresholds that select it: 1 at a statistic of 0, NaN at NaN."""
    q = np.where(np.isnan(statistics), np.nan, 1.0)
    genes = np.flatnonzero(statistics > 0)
    genes = genes[np.argsort(statistics[genes])]
    thresholds = statistics[genes]
    passing = len(genes) - np.searchsorted(thresholds, thresholds)
    false = len(knockoffs) - np.searchsorted(np.sort(knockoffs), thresholds)
    offset = 0 if rule == "paper" else 1
    q[genes] = np.minimum(np.minimum.accumulate((offset + false) / (draws * passing)), 1.0)
    return q

"""Highly variable genes (Butler et al., Nature Biotechnology 2018): dispersion among genes of like mean."""

import numpy as np
import pandas as pd

from napari_mmtest._core.progress import Progress
from napari_mmtest.screening.baselines._expression import Moments, Request, RivalExpression
from napari_mmtest.screening.baselines._ranking import Ranking

_TOP = 2000
_BINS = 20


def rank(expression: RivalExpression, request: Request, progress: Progress) -> Ranking:
    moments = Moments(expression.shape)
    for _, block in expression.by_spots(progress, "Finding variable genes", log=False):
        moments.add(block)
    tested = moments.tested
    mean, variance = moments.mean[tested], moments.variance[tested]
    score = np.full(len(tested), np.nan)
    if not expression.counts:
        score[tested] = variance
    elif tested.any():
        dispersion = pd.Series(np.log(variance / mean * expression.shape[0] / (expression.shape[0] - 1)))
        peers = dispersion.groupby(pd.cut(np.log1p(mean), _BINS, labels=False))
        # A gene alone in its bin has no peers to be measured against, and scores 1.
        score[tested] = ((dispersion - peers.transform("mean")) / peers.transform("std")).fillna(1.0)
    selected = np.zeros(len(tested), bool)
    selected[np.argsort(-score, kind="stable")[: min(_TOP, int(tested.sum()))]] = True
    return Ranking(score, selected)

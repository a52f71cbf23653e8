"""The genes that tell domains apart, and known marker sets scored in each domain.

There are no p-values: the domains were made from these very counts, so a test between them would not be valid.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from napari_mmtest.domains.markers._profile import Profile

#: Added to both means, so that a gene never seen outside a domain has a finite fold change.
PSEUDOCOUNT = 0.01

_GENES_PER_BIN = 100
_MOST_BINS = 20
_CONVINCING = 0.25
_SHARE_OF_PEAK = 0.5
_LEAD = 1.2


def rank_markers(profile: Profile, genes: np.ndarray, top: int | None = 10) -> pd.DataFrame:
    """List, for each domain, those of `genes` that are higher in it than in all other domains together.

    The rows are in order of domain, then of falling ``effect_size``: Cohen's d of the logged values. ``gene`` is a
    column of the matrix. ``log2_fold_change`` is NaN for values that are not counts.
    """
    genes = np.asarray(genes, np.int64)
    sizes = profile.sizes[:, None]
    others = sizes.sum() - sizes

    def in_and_out(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = table[:, genes]
        return inside, ((inside * sizes).sum(axis=0) - inside * sizes) / np.maximum(others, 1)

    mean, detected, log_mean, log_square = map(
        in_and_out, (profile.mean, profile.detected, profile.log_mean, profile.log_square)
    )
    variance = (log_square[0] - log_mean[0] ** 2 + log_square[1] - log_mean[1] ** 2) / 2
    gap = log_mean[0] - log_mean[1]
    gap[np.abs(gap) <= 1e-9 * np.abs(log_mean[0])] = 0
    effect = gap / np.sqrt(np.maximum(variance, np.maximum(1e-4 * gap**2, 1e-300)))
    raised = (effect > 0) & (mean[0] > mean[1]) & (sizes > 0) & (others > 0)

    order = np.argsort(np.where(raised, -effect, np.inf), axis=1, kind="stable")[:, :top]
    domain, rank = np.nonzero(np.take_along_axis(raised, order, axis=1))
    at = domain, order[domain, rank]
    fold = np.log2((mean[0][at] + PSEUDOCOUNT) / (mean[1][at] + PSEUDOCOUNT)) if profile.counts else np.nan
    return pd.DataFrame(
        {
            "domain": domain,
            "gene": genes[at[1]],
            "log2_fold_change": fold,
            "effect_size": effect[at],
            "mean_in": mean[0][at],
            "mean_out": mean[1][at],
            "detected_in": detected[0][at],
            "detected_out": detected[1][at],
        }
    )


def enrichment(profile: Profile, sets: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return (domains x sets): by how many standard deviations a set's genes are raised in a domain, on average.

    Each gene is measured against genes of like abundance, so that a domain in which everything is detected a little
    more often matches nothing. An empty domain, or a set with no gene that varies, gives NaN.
    """
    weights = profile.sizes / max(1, profile.sizes.sum())
    mean, square = weights @ profile.log_mean, weights @ profile.log_square
    varies = square - mean**2 > 1e-12 * square
    z = (profile.log_mean - mean) / np.sqrt(np.where(varies, square - mean**2, np.inf))
    by_abundance = np.flatnonzero(varies)[np.argsort(mean[varies], kind="stable")]
    if bins := min(_MOST_BINS, len(by_abundance) // _GENES_PER_BIN):
        for alike in np.array_split(by_abundance, bins):
            z[:, alike] -= np.median(z[:, alike], axis=1, keepdims=True)

    scores = np.full((len(weights), len(sets)), np.nan)
    for column, members in enumerate(sets.values()):
        members = np.unique(np.asarray(members, np.int64))
        if varies[members].any():
            scores[:, column] = z[:, members[varies[members]]].mean(axis=1)
    scores[profile.sizes == 0] = np.nan
    return scores


def best_matches(scores: np.ndarray, names: Sequence[str]) -> list[str | None]:
    """Return for each domain the name of its best set, or None unless that is convincing.

    It is where the score is at least 0.25, at least half of the set's highest in any domain, and a fifth above the
    domain's next best set.
    """
    scores = np.nan_to_num(np.asarray(scores, np.float64))
    names = list(names)
    if scores.size == 0:
        return [None] * len(scores)
    best = scores.argmax(axis=1)
    ranked = np.sort(np.column_stack([scores, np.zeros(len(scores))]), axis=1)
    needed = np.maximum(_CONVINCING, np.maximum(_SHARE_OF_PEAK * scores.max(axis=0)[best], _LEAD * ranked[:, -2]))
    return [names[i] if sure else None for i, sure in zip(best, ranked[:, -1] >= needed, strict=True)]

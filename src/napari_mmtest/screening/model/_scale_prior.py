"""How much each scale counts for a gene, learnt from the tissue's other genes.

Trying a dozen scales gives noise a dozen chances. Most patterns of one tissue have similar sizes, so the scales at
which the other genes stand out are trusted most.
"""

import math

import numpy as np

#: The part of a gene's -ln p that counts. Most below it is noise; above it, a few markers would decide for all.
_LEAST, _MOST = 2.0, 12.0
#: The mean and variance of that part by chance, when -ln p is exponential.
_MEAN = math.exp(-_LEAST)
_VARIANCE = _MEAN * (2 - _MEAN)
_CHANCE = 3.0  # An excess under this many standard errors favours no scale.
_SHARPNESS = 12  # Neighbouring scales overlap, so their excesses differ little.
_LEAST_WEIGHT = 0.02  # of the heaviest scale's, so that a pattern of an unusual size is still found


def scale_prior(evidence: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1 for each gene, from -ln p, which is 0 if untested. Both are (scales, genes).

    A gene has no say in its own weights, which therefore do not favour it over its knockoffs.
    """
    tested = evidence.any(axis=0)
    own = (np.clip(evidence, _LEAST, _MOST) - _LEAST - _MEAN) * tested
    excess = np.maximum(own.sum(axis=1, keepdims=True) - own, 0)
    highest = np.maximum(excess.max(axis=0), 1e-9)
    trust = np.maximum(1 - _CHANCE**2 * _VARIANCE * max(tested.sum(), 1) / highest**2, 0)
    weights = np.maximum((excess / highest) ** (_SHARPNESS * trust), _LEAST_WEIGHT)
    return weights / weights.sum(axis=0)

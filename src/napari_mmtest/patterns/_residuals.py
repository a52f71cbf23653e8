"""Each gene's departure from a flat pattern, with depth and the slices' technical shifts taken out."""

import numpy as np
from scipy import fft

from napari_mmtest._core.progress import Progress
from napari_mmtest._core.threads import spans
from napari_mmtest.patterns._values import NodeSums

_CLIP = 5.0  # standard deviations
_LEAST_FACTOR = 0.25  # dividing by less would blow up the noise of a slice that hardly has the gene
_CHUNK_VALUES = 500_000


def standardise(
    seen: NodeSums, slices: np.ndarray, z_order: np.ndarray | None, counts: bool, progress: Progress
) -> np.ndarray:
    """Overwrite ``seen.sums`` with Pearson residuals of variance 1, and return it.

    `slices` gives each node's slice, rising. `z_order` sorts the slices along a stack; None means separate samples.
    """
    sums, depth = seen.sums, seen.depth.astype(np.float32)[:, None]
    _, starts, own = np.unique(slices, return_index=True, return_inverse=True)
    slice_depth = np.maximum(np.add.reduceat(seen.depth, starts), 1e-12)[:, None]
    slice_rates = np.array([part.sum(axis=0, dtype=np.float64) for part in np.split(sums, starts[1:])]) / slice_depth
    rate = (slice_depth * slice_rates).sum(axis=0) / slice_depth.sum()
    if z_order is not None:
        unit = np.sqrt(np.maximum(rate * (1 + rate), 1e-12)) if counts else np.minimum(seen.deviation, 1e30)
        slice_rates[z_order] -= _smooth_along_stack((slice_rates - rate)[z_order] / unit) * unit

    flat, rate = slice_rates.astype(np.float32), rate.astype(np.float32)
    # In counts a slice's shift is a factor, which scales the gene's pattern there too.
    factors = np.maximum(flat / np.maximum(rate, 1e-30), _LEAST_FACTOR) if counts else np.ones_like(flat)
    for genes in spans(sums.shape[1], _CHUNK_VALUES // len(sums)):
        progress(genes.start / sums.shape[1], "Comparing neighbours")
        residuals, variance = sums[:, genes] - depth * flat[own, genes], depth
        if counts:
            mean = depth * rate[genes]
            residuals /= factors[own, genes]
            excess = np.maximum(_sum_of_squares(residuals) - mean.sum(axis=0), 0)
            variance = mean * (1 + mean * (excess / np.maximum(_sum_of_squares(mean), 1e-30)))
        residuals /= np.sqrt(variance + np.float32(1e-30))
        residuals[seen.depth == 0] = 0
        residuals[:, np.isinf(seen.deviation[genes])] = 0
        sums[:, genes] = _unit_variance(np.clip(_unit_variance(residuals), -_CLIP, _CLIP))
    return sums


def _sum_of_squares(values: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", values, values)


def _unit_variance(values: np.ndarray) -> np.ndarray:
    values -= values.mean(axis=0)
    deviation = np.sqrt(_sum_of_squares(values) / len(values))
    values /= np.where(deviation > 0, deviation, np.inf)
    return values


def _smooth_along_stack(differences: np.ndarray) -> np.ndarray:
    """Return the part of (slices, genes) differences that is anatomy, and so changes gradually from slice to slice.

    Technical shifts are independent between slices, and have the same power at every frequency along the stack. The
    upper half of the frequencies measures it, and a Wiener filter keeps what stands well above it.
    """
    if len(differences) < 3:
        return np.zeros_like(differences)
    spectrum = fft.dct(differences, axis=0, norm="ortho")
    power = (spectrum**2).sum(axis=1)
    gain = np.maximum(0, 1 - 2 * power[(len(power) + 1) // 2 :].mean() / np.maximum(power, 1e-300))
    gain[0] = 1
    return fft.idct(spectrum * gain[:, None], axis=0, norm="ortho")

"""Knockoffs of binned genes, at a cost that goes by their non-zeros.

Resampling n values with replacement is the same as drawing how often each value occurs (a multinomial) and then
scattering those values to distinct spots at random. The commonest value, mostly zero, need not be placed at all.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from napari_mmtest._core.jit import inline, kernel
from napari_mmtest.screening._lanes import LANES

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_PART_SPOTS = 50_000
_TOGETHER = 16  # genes whose sums are written out together: one cache line


def gene_keys(genes: pd.Index, seed: int, pilot: bool) -> np.ndarray:
    """Return each gene's random key, which depends on the seed and its name alone. Namesakes are numbered."""
    keys = pd.util.hash_array(np.array([str(name) for name in genes.tolist()], dtype=object), categorize=False)
    if not genes.is_unique:
        keys = keys + pd.Series(keys).groupby(keys).cumcount().to_numpy(np.uint64) * _GOLDEN
    return keys ^ np.random.SeedSequence([seed, pilot]).generate_state(1, np.uint64)


class BinnedGenes(NamedTuple):
    """A batch of genes, each as a histogram in every group of spots."""

    keys: np.ndarray  #: from `gene_keys`
    values: np.ndarray  #: (genes, bins)
    counts: np.ndarray  #: (groups, genes, bins)
    lengths: np.ndarray  #: (genes,) bins in use
    unit: np.ndarray  #: (genes,) 1 / standard deviation; 0 for a gene that is not tested


def draw_knockoffs(
    genes: BinnedGenes, block_edges: np.ndarray, group_blocks: np.ndarray, deviations: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """Return the knockoffs' histograms, (draws, genes, bins), and fill `deviations`, (draws, blocks, genes).

    A deviation is a block's sum about its group's mean, times the gene's `unit`.
    """
    sizes = np.diff(block_edges)
    home = np.repeat(np.arange(len(sizes), dtype=np.uint32), sizes)
    weights = np.zeros((len(deviations), *genes.values.shape), np.int32)
    _draw(genes, block_edges, group_blocks, sizes.astype(np.float32), home, weights, deviations, stop)
    return weights


def resample_histograms(genes: BinnedGenes, draws: int) -> np.ndarray:
    """Return the knockoffs' histograms alone, (draws, genes, bins)."""
    weights = np.zeros((draws, *genes.values.shape), np.int32)
    _resample_all(genes, weights)
    return weights


class BlockShuffler:
    """Shuffles each gene's values among the blocks of each group, independently of the other genes."""

    def __init__(self, keys: np.ndarray, group_blocks: np.ndarray) -> None:
        self._states, self._group_blocks = ~keys, group_blocks

    def shuffle(self, tiles: np.ndarray) -> None:
        """Shuffle the first rows of the genes' tiles, one row to a block, in place."""
        _shuffle(self._states, self._group_blocks, tiles)


@inline
def _mix(z: np.uint64) -> np.uint64:
    """SplitMix64: successive multiples of `_GOLDEN` become independent random bits."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel()
def _uniform(state: np.uint64) -> tuple[float, np.uint64]:
    state += _GOLDEN
    return (np.int64(_mix(state) >> np.uint64(12)) + 0.5) * 2.0**-52, state


@kernel()
def binomial(n: int, chance: float, state: np.uint64) -> tuple[int, np.uint64]:
    """Draw from Binomial(n, chance): by inversion for a small mean, else by Hörmann's transformed rejection."""
    p = min(chance, 1 - chance)
    k = 0
    if n * p >= 10:
        spread = math.sqrt(n * p * (1 - p))
        b = 1.15 + 2.53 * spread
        a = -0.0873 + 0.0248 * b + 0.01 * p
        mode = int((n + 1) * p)
        while True:
            u, state = _uniform(state)
            v, state = _uniform(state)
            edge = 0.5 - abs(u - 0.5)
            place = (2 * a / edge + b) * (u - 0.5) + n * p + 0.5
            if place < 0 or place >= n + 1:
                continue
            k = int(place)
            if edge >= 0.07 and v <= 0.92 - 4.2 / b:
                break
            height = math.lgamma(mode + 1.0) + math.lgamma(n - mode + 1.0) - math.lgamma(k + 1.0)
            height += (k - mode) * math.log(p / (1 - p)) - math.lgamma(n - k + 1.0)
            if math.log(v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)) <= height:
                break
    elif p > 0:
        u, state = _uniform(state)
        mass, odds = math.exp(n * math.log1p(-p)), p / (1 - p)
        while u > mass and k < n and mass > 0:
            u -= mass
            k += 1
            mass *= odds * (n - k + 1) / k
    return (k if chance <= 0.5 else n - k), state


@kernel()
def _resample(
    counts: np.ndarray, size: int, n: int, drawn: np.ndarray, weights: np.ndarray, state: np.uint64
) -> tuple[int, np.uint64]:
    """Draw `n` of the `size` values in `counts` into `drawn`, and add them to `weights`. Return the commonest bin."""
    common = 0
    for b in range(len(counts)):
        common = b if counts[b] > counts[common] else common
        drawn[b], state = binomial(n, counts[b] / max(size, 1), state)
        weights[b] += drawn[b]
        n, size = n - drawn[b], size - counts[b]
    return common, state


@kernel()
def _scatter(
    values: np.ndarray,
    drawn: np.ndarray,
    common: int,
    unit: float,
    home: np.ndarray,
    permutation: np.ndarray,
    picks: np.ndarray,
    sums: np.ndarray,
    state: np.uint64,
) -> tuple[float, np.uint64]:
    """Add the drawn values, less the commonest, to the blocks of random distinct spots. Return their total."""
    n = len(permutation)
    placed = n - drawn[common]
    pairs = (placed + 1) // 2
    half, low_half = np.uint64(32), np.uint64(0xFFFFFFFF)
    for i in range(pairs):
        bits = _mix(state + np.uint64(i + 1) * _GOLDEN)
        picks[2 * i] = ((bits >> half) * np.uint64(np.uint32(n - 2 * i))) >> half
        picks[2 * i + 1] = ((bits & low_half) * np.uint64(np.uint32(n - 2 * i - 1))) >> half
    total, start = 0.0, 0
    for b in range(len(drawn)):
        if b != common:
            value = np.float32((values[b] - values[common]) * unit)
            total += drawn[b] * np.float64(value)
            for i in range(start, start + drawn[b]):  # Fisher and Yates's shuffle, cut short
                pick = picks[np.uint64(i)]
                sums[permutation[pick]] += value
                permutation[pick] = permutation[np.uint64(n - 1 - i)]
            start += drawn[b]
    if placed > n // 16:
        for i in range(n):
            permutation[i] = home[i]
    else:
        for i in range(placed):
            permutation[picks[i]] = home[picks[i]]
    return total, state + np.uint64(pairs) * _GOLDEN


@kernel()
def _resample_all(genes: BinnedGenes, weights: np.ndarray) -> None:
    drawn = np.empty(weights.shape[2], np.int64)
    for g in range(len(genes.keys)):
        for draw in range(len(weights) if genes.unit[g] > 0 else 0):
            state = _mix(_mix(genes.keys[g]) + np.uint64(draw))
            for group in range(len(genes.counts)):
                counts, size = genes.counts[group, g, : genes.lengths[g]], 0
                for count in counts:
                    size += count
                state = _resample(counts, size, size, drawn, weights[draw, g], state)[1]


@kernel()
def _shuffle(states: np.ndarray, group_blocks: np.ndarray, tiles: np.ndarray) -> None:
    """Fisher and Yates's shuffle, for all genes of a tile in step. One random number serves two blocks."""
    half, low_half, lanes = np.uint64(32), np.uint64(0xFFFFFFFF), np.uint64(LANES)
    for g in range(len(states)):
        states[g] = _mix(states[g] + _GOLDEN)
    for t in range(len(tiles)):
        tile, own = tiles[t].ravel(), states[t * LANES : (t + 1) * LANES]
        for group in range(len(group_blocks) - 1):
            first = group_blocks[group]
            for b in range(group_blocks[group + 1] - 1, first, -2):
                start, row, step = np.uint64(first * LANES), np.uint64(b * LANES), np.uint64(b) * _GOLDEN
                choices, fewer = np.uint64(b + 1 - first), np.uint64(b - first)
                for k in range(np.uint64(len(own))):
                    bits = _mix(own[k] + step)
                    i, j = row + k, start + (((bits >> half) * choices) >> half) * lanes + k
                    tile[i], tile[j] = tile[j], tile[i]
                    i, j = i - lanes, start + (((bits & low_half) * fewer) >> half) * lanes + k
                    tile[i], tile[j] = tile[j], tile[i]


@kernel()
def _draw(
    batch: BinnedGenes,
    block_edges: np.ndarray,
    group_blocks: np.ndarray,
    sizes: np.ndarray,
    home: np.ndarray,
    weights: np.ndarray,
    deviations: np.ndarray,
    stop: np.ndarray,
) -> None:
    """The loops of `draw_knockoffs`. `sizes` holds each block's number of spots, and `home` each spot's block."""
    keys, values, counts, lengths, unit = batch
    draws, blocks, genes = deviations.shape
    permutation, picks, drawn = home.copy(), np.empty(len(home) + 2, np.uint32), np.empty(values.shape[1], np.int64)
    scratch = np.empty((_TOGETHER, blocks + 16), np.float32)  # The margin keeps rows out of one cache set.
    states, totals = np.empty(_TOGETHER, np.uint64), np.empty(_TOGETHER)
    for draw in range(draws):
        for first in range(0, genes, _TOGETHER):
            count = min(_TOGETHER, genes - first)
            for k in range(count):
                states[k] = _mix(_mix(keys[first + k]) + np.uint64(draw))
            for group in range(len(counts)):
                c0, c1 = group_blocks[group], group_blocks[group + 1]
                size = block_edges[c1] - block_edges[c0]
                # Spots draw independently, so a large group can be drawn in parts. Each part stays in the
                # processor's cache while all these genes are scattered over it.
                parts = min(c1 - c0, 1 + size // _PART_SPOTS)
                totals[:] = 0
                for part in range(parts):
                    a, z = c0 + (c1 - c0) * part // parts, c0 + (c1 - c0) * (part + 1) // parts
                    low, high = block_edges[a], block_edges[z]
                    for k in range(count):
                        if stop[0]:
                            return
                        g = first + k
                        scratch[k, a:z] = 0
                        if unit[g] > 0:
                            common, states[k] = _resample(
                                counts[group, g, : lengths[g]], size, high - low, drawn, weights[draw, g], states[k]
                            )
                            placed, states[k] = _scatter(
                                values[g], drawn[: lengths[g]], common, unit[g], home[low:high], permutation[low:high],
                                picks, scratch[k], states[k],
                            )  # fmt: skip
                            totals[k] += placed
                for k in range(count):
                    mean, own, held = np.float32(totals[k] / size), scratch[k, c0:c1], sizes[c0:c1]
                    for c in range(len(own)):
                        own[c] -= mean * held[c]
            for c in range(blocks):
                out = deviations[draw, c, first : first + count]
                for k in range(count):
                    out[k] = scratch[k, c]

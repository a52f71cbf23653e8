"""Features to recognise places by: a few combinations of genes that vary in space, the same in all slices."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from napari_mmtest._core.data.matrix import Matrix, in_memory, row_blocks, stored_values, take_rows
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.progress import Progress

_FEATURES = 12
_HALF_PATCH = 3  # spots in each half of a patch
_BATCH = 200
_FEWEST_SPOTS = 150  # a slice keeps this many, whatever the limits


@dataclass(frozen=True)
class SamplingLimits:
    """How much of the data is looked at."""

    spots_per_slice: int
    stored_values: int
    patches: int
    genes: int
    hold_out: bool = False  #: choose the features on half of the spots, so that the others can vouch for them


@dataclass(frozen=True, eq=False)
class SliceSample:
    """Some spots of one slice."""

    xy: np.ndarray  #: about the centroid of the whole slice
    features: np.ndarray  #: (spots, features); no columns where no gene varies in space
    held_out: np.ndarray  #: (spots,) bool: those that had no say in the choice of features
    centre: np.ndarray
    outline: np.ndarray  #: positions alone cost little, so there are more of these than of `xy`


def sample_slices(
    tissue: Tissue, counts: bool, limits: SamplingLimits, seed: int, progress: Progress
) -> list[SliceSample]:
    """Draw spots from each slice and score them on the features that neighbouring spots share."""
    rng = np.random.default_rng(seed)
    members = [np.flatnonzero(tissue.slices == code) for code in range(len(tissue.slice_names))]
    per_spot = max(1.0, stored_values(tissue.counts) / len(tissue.slices))
    most = int(np.clip(limits.stored_values / per_spot / len(members), _FEWEST_SPOTS, limits.spots_per_slice))
    rows = np.sort(np.concatenate([m if len(m) <= most else rng.choice(m, most, replace=False) for m in members]))
    xy, slices = tissue.positions[rows, :2], tissue.slices[rows]

    values = _load(tissue.counts, rows, counts, progress)
    held_out = rng.random(len(rows)) < 0.5 if limits.hold_out else np.zeros(len(rows), bool)
    patches = _patches(xy, np.where(held_out, -1, slices), limits.patches, rng)
    features = _features(values, patches, limits.genes, progress)
    samples = []
    for k, spots in enumerate(members):
        centre = tissue.positions[spots, :2].mean(axis=0)
        outline = tissue.positions[rng.permutation(spots)[: 4 * limits.spots_per_slice], :2] - centre
        own = slices == k
        samples.append(SliceSample(xy[own] - centre, features[own], held_out[own], centre, outline))
    return samples


def _load(matrix: Matrix, rows: np.ndarray, counts: bool, progress: Progress) -> sparse.csr_matrix:
    """Read the rows; counts are scaled to the median depth and logged."""
    if in_memory(matrix) and sparse.issparse(matrix) and matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    blocks = []
    for start, block in row_blocks(take_rows(matrix, rows)):
        progress(0.5 * start / len(rows), "Reading expression")
        blocks.append(block.astype(np.float32))
    values = sparse.vstack(blocks, format="csr") if len(blocks) > 1 else blocks[0]
    values.data[~np.isfinite(values.data)] = 0
    if counts and values.nnz and values.data.min() >= 0:
        depth = np.asarray(values.sum(axis=1)).ravel()
        scale = np.median(depth[depth > 0]) / np.maximum(depth, 1e-12) if depth.any() else depth
        values.data *= np.repeat(scale.astype(np.float32), np.diff(values.indptr))
        np.log1p(values.data, out=values.data)
    return values


def _features(values: sparse.csr_matrix, patches: list[np.ndarray], n_genes: int, progress: Progress) -> np.ndarray:
    """Project on the directions in which the two halves of a small patch agree.

    Noise differs between the halves and a slice's own shift is removed, so only spatial variation is left.
    """
    nothing = np.empty((values.shape[0], 0), np.float32)
    if not patches:
        return nothing
    shared, total = np.zeros((2, values.shape[1]))
    for done, (one, other) in enumerate(_halves(values, patches)):
        progress(0.5 + 0.3 * done / len(patches), "Comparing expression")
        shared += np.einsum("ij,ij->j", one, other)
        total += (np.einsum("ij,ij->j", one, one) + np.einsum("ij,ij->j", other, other)) / 2
    if not (shared > 0).any():
        return nothing
    # The typical variance is added so that a gene seen in a handful of spots cannot agree its way to the top.
    total = total + np.median(total[shared > 0]) + 1e-12
    genes = np.argsort(-shared / total, kind="stable")[: min(n_genes, int((shared > 0).sum()))]
    weights = 1 / np.sqrt(total[genes])
    progress(0.8, "Comparing expression")

    chosen = values[:, genes]
    cross = np.zeros((len(genes), len(genes)))
    for done, (one, other) in enumerate(_halves(chosen, patches)):
        progress(0.8 + 0.1 * done / len(patches), "Comparing expression")
        cross += one.T @ other
    cross *= np.outer(weights, weights)
    strength, directions = np.linalg.eigh(cross + cross.T)
    top = np.argsort(-strength)[: min(_FEATURES, int((strength > 0).sum()))]
    # Halfway to whitening: one dominant contrast, such as white against grey matter, should not decide alone.
    loadings = directions[:, top] * weights[:, None] * (strength[top] / strength.max()) ** -0.25
    progress(0.95, "Comparing expression")
    return np.asarray(chosen @ loadings.astype(np.float32))


def _patches(xy: np.ndarray, slices: np.ndarray, wanted: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return batches of patches, each batch from one slice. A patch is a row of neighbouring spots.

    Spots whose slice is -1 are passed over.
    """
    size = 2 * _HALF_PATCH
    batches = []
    for code in np.unique(slices[slices >= 0]):
        rows = np.flatnonzero(slices == code)
        if len(rows) > size:
            seeds = rng.permutation(rows)[: max(size, wanted * len(rows) // (slices >= 0).sum())]
            batches += np.array_split(rows[cKDTree(xy[rows]).query(xy[seeds], k=size)[1]], 1 + len(seeds) // _BATCH)
    return batches


def _halves(values: sparse.csr_matrix, batches: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each batch's sums over the two halves of its patches, less their mean."""
    for batch in batches:
        one, other = (sum(values[spots].toarray() for spots in batch.T[half::2]) for half in (0, 1))
        yield one - np.mean(one, axis=0), other - np.mean(other, axis=0)

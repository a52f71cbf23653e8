"""The checked arrays that every computation starts from, taken out of any AnnData."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from natsort import natsort_keygen, ns
from scipy.spatial import cKDTree

from napari_mmtest._core import keys
from napari_mmtest._core.data.matrix import Matrix, take_rows
from napari_mmtest._core.errors import InputError

if TYPE_CHECKING:
    from anndata import AnnData

_UNNAMED_SLICE = "(no slice)"
_DECIMAL = re.compile(r" *[-+]?(\d+\.?\d*|\.\d+)([eE][-+]\d+)? *")  # `float` also takes "1_10", "1e2" and "nan"


@dataclass(frozen=True, eq=False)
class Tissue:
    """Spots with their counts, 3D positions and slices."""

    counts: Matrix
    genes: pd.Index
    positions: np.ndarray  #: (spots, 3) float64: x, y, z
    slices: np.ndarray  #: (spots,) int32 into `slice_names`
    slice_names: tuple[str, ...]
    #: (spots,) sequencing depth as the test measured it, in any unit, above 0 wherever a spot has counts.
    #: Whatever adjusts for depth divides by this. None stands for the total counts.
    depth: np.ndarray | None = None

    @classmethod
    def from_adata(
        cls, adata: "AnnData", *, layer: str | None = None, spatial_key: str | None = None, slice_key: str | None = None
    ) -> "Tissue":
        """Read an AnnData. Aligned positions are preferred; slices without z are stacked one spot spacing apart."""
        if layer is not None and layer not in adata.layers:
            raise InputError(f"There is no layer {layer!r}. Choose one of {list(adata.layers)}, or none to use X.")
        counts = adata.X if layer is None else adata.layers[layer]
        if counts is None or 0 in adata.shape:
            raise InputError("The data holds no expression values. Open a file with spots, genes and their counts.")
        slices, names = slices_of(adata, slice_key)
        positions = coordinates_of(adata, spatial_key)
        if positions.shape[1] == 2:
            positions = np.column_stack([positions, slices * spot_spacing(positions, slices)])
        return cls(counts, adata.var_names, positions, slices, names)

    def take(self, rows: np.ndarray) -> "Tissue":
        """Keep the spots with these rising indices, and the slices that still have some."""
        kept, slices = np.unique(self.slices[rows], return_inverse=True)
        names = tuple(self.slice_names[k] for k in kept)
        counts, depth = take_rows(self.counts, rows), None if self.depth is None else self.depth[rows]
        return Tissue(counts, self.genes, self.positions[rows], slices.astype(np.int32), names, depth)


#: Sort key that puts 'slice2' before 'slice10', and '1_9' before '1_10'.
natural_key = natsort_keygen(alg=ns.IGNORECASE)


def natural_order(names: Iterable[str]) -> list[str]:
    """Sort names as a person would: by value where all are plain decimal numbers, else by `natural_key`."""
    names = list(names)
    return sorted(names, key=float if all(map(_DECIMAL.fullmatch, names)) else natural_key)


def slices_of(adata: "AnnData", slice_key: str | None = None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each spot's slice number and the slices' names.

    Categories keep their order, unless that is merely alphabetical: then the natural order is taken.
    """
    key = slice_key or keys.SLICE
    if key not in adata.obs:
        if slice_key is not None:
            raise InputError(f"There is no column {slice_key!r} in obs. Choose one of {list(adata.obs.columns)}.")
        return np.zeros(adata.n_obs, np.int32), ("1",)
    column = pd.Categorical(adata.obs[key]).remove_unused_categories()
    found = [str(name) for name in column.categories]
    names = natural_order(found) if found == sorted(found) and not column.ordered else found.copy()
    place = {name: i for i, name in enumerate(names)}
    # A missing value has code -1, which picks the last entry.
    codes = np.array([*(place[name] for name in found), len(names)], np.int32)[column.codes]
    if (column.codes < 0).any():
        names.append(_UNNAMED_SLICE)
    return codes, tuple(names)


def coordinates_of(adata: "AnnData", spatial_key: str | None = None) -> np.ndarray:
    """Return the stored positions, (spots, 2) or (spots, 3), as finite float64."""
    key = spatial_key or (keys.ALIGNED if keys.ALIGNED in adata.obsm else keys.SPATIAL)
    if key not in adata.obsm:
        raise InputError(
            f"There are no positions in obsm[{key!r}]. Put x, y and, if known, z there, or open the file with "
            "napari_mmtest.read, which looks for them."
        )
    try:
        positions = np.asarray(adata.obsm[key], dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The positions in obsm[{key!r}] are not numbers. Store x, y and z as numbers.") from error
    if positions.ndim != 2 or positions.shape[1] not in (2, 3):
        raise InputError(f"obsm[{key!r}] has shape {positions.shape}. Give it 2 or 3 columns: x, y and, if known, z.")
    missing = int((~np.isfinite(positions).all(axis=1)).sum())
    if missing:
        raise InputError(
            f"{missing:,} spots have no position in obsm[{key!r}]. Remove them, or open the file with "
            "napari_mmtest.read, which leaves them out."
        )
    return positions


def checksum(positions: np.ndarray) -> str:
    """Identify the spots' x and y, to tell later whether a result is still about them."""
    return hashlib.sha256(np.ascontiguousarray(positions[:, :2], np.float64).data).hexdigest()[:16]


def spot_spacing(positions: np.ndarray, slices: np.ndarray) -> float:
    """Return the median distance from a spot to its nearest neighbour in the same slice (1 if there is none)."""
    gaps = []
    for code in np.argsort(-np.bincount(slices), kind="stable")[:5]:
        points = positions[slices == code]
        if len(points) < 2:
            continue
        tree = cKDTree(points, balanced_tree=False)
        # Several neighbours are asked for, to see past spots that share a position.
        distances = tree.query(points[:: max(1, len(points) // 20_000)], k=8)[0]
        nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
        gaps.append(nearest[np.isfinite(nearest)])
    found = np.concatenate(gaps) if gaps else np.empty(0)
    return float(np.median(found)) if len(found) else 1.0

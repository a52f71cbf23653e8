"""The sample: a simulated mouse brain in coronal slices, with its truth recorded."""

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.simulation._anatomy import HALF_WIDTH, HEIGHT, LENGTH, REGIONS, Section
from napari_mmtest.simulation._expression import draw_counts, draw_depths, draw_genes

if TYPE_CHECKING:
    from anndata import AnnData

_THROUGH_HIPPOCAMPUS = 0.76
_ROW_HEIGHT = np.sqrt(3) / 2


def simulated_brain(
    *, n_spots: int = 11_000, n_genes: int = 2_000, n_slices: int = 20, seed: int = 0, progress: Progress | None = None
) -> "AnnData":
    """Simulate a mouse-brain-like tissue whose domains and spatial genes are known.

    Nothing in it was measured: the shapes are drawn freely after a mouse brain, and the genes have no real names.

    Parameters
    ----------
    n_spots
        Spots in all slices together. They lie on a hexagonal grid, as on a Visium slide.
    n_genes
        Genes, of which about a third vary in space.
    n_slices
        Evenly spaced coronal slices. A single slice passes through the hippocampus.
    seed
        The same seed gives the same data.
    progress
        Called with the share done and a few words. It may raise `Cancelled`.

    Returns
    -------
    AnnData
        ``X``
            Overdispersed counts, sparse.
        ``obsm["spatial"]``
            x (to the right), y (down) and z (front to back), in µm.
        ``obs["slice"]``, ``obs["true_domain"]``
            Each spot's slice and region, among them ``"CA"`` and ``"DG"``.
        ``var["true_spatial"]``, ``var["true_marker_of"]``
            Whether the gene varies in space, and the one region it marks (``""`` if none).
        ``uns["spatial_unit"]``, ``uns["simulated"]``
            ``"µm"`` and ``True``.

    Examples
    --------
    >>> import napari_mmtest as mm
    >>> mm.simulated_brain(n_spots=2000, n_genes=200).shape
    (2000, 200)
    """
    from anndata import AnnData

    limits = {"n_slices": (n_slices, 1), "n_spots": (n_spots, n_slices), "n_genes": (n_genes, 10), "seed": (seed, 0)}
    for name, (value, least) in limits.items():
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    spot_rng, gene_rng, count_rng = np.random.default_rng(seed).spawn(3)
    positions, slices, regions, beside = _place_spots(n_spots, n_slices, spot_rng, subprogress(progress, 0, 0.15))
    axes = np.column_stack([np.abs(positions[:, 0]), positions[:, 1:]]) / [HALF_WIDTH, HEIGHT, LENGTH] * 2 - 1
    genes = draw_genes(n_genes, gene_rng)
    depth = draw_depths(regions, slices, axes, spot_rng)
    counts = draw_counts(genes, regions, beside, axes, depth, count_rng, subprogress(progress, 0.15, 1))

    obs = pd.DataFrame(
        {
            keys.SLICE: pd.Categorical.from_codes(slices, _numbered("", n_slices, 2)).remove_unused_categories(),
            keys.TRUE_DOMAIN: pd.Categorical.from_codes(regions, REGIONS).remove_unused_categories(),
        },
        index=_numbered("spot", n_spots, 5),
    )
    var = pd.DataFrame(
        {
            keys.TRUE_SPATIAL: np.isin(np.arange(n_genes), genes.spatial),
            keys.TRUE_MARKER_OF: pd.Categorical.from_codes(genes.marker_of + 1, ("", *REGIONS)),
        },
        index=_numbered("sim", n_genes, 4),
    )
    obsm = {keys.SPATIAL: (positions * 1000).round(1)}
    return AnnData(counts, obs=obs, var=var, obsm=obsm, uns={keys.UNIT: "µm", keys.SIMULATED: True})


def _numbered(prefix: str, n: int, digits: int) -> list[str]:
    digits = max(digits, len(str(n)))
    return [f"{prefix}{i:0{digits}d}" for i in range(1, n + 1)]


def _place_spots(n_spots: int, n_slices: int, rng: np.random.Generator, progress: Progress) -> tuple[np.ndarray, ...]:
    """Return positions in mm, slices, regions and the regions a little to one side, of exactly `n_spots` spots."""
    # Few slices are taken from the middle of equal slabs, so that none is wasted on the tip.
    inset = max(0.0, 0.5 / n_slices - 0.025)
    times = np.linspace(2 * inset, 1 - inset, n_slices) if n_slices > 1 else np.array([_THROUGH_HIPPOCAMPUS])
    sections: list[Section] = []
    for t in times:
        progress(len(sections) / n_slices, "Drawing the simulated brain")
        sections.append(Section(t))
    probe = _grid(0.1, 0.0)
    area = sum(int((section.margin(*probe.T) > 0).sum()) for section in sections) * 0.1**2 * _ROW_HEIGHT
    spacing = np.sqrt(area / n_spots / _ROW_HEIGHT)

    grids = [_grid(spacing, shift) for shift in rng.random(n_slices)]
    slices = np.repeat(np.arange(n_slices), [len(grid) for grid in grids])
    margins = np.concatenate([section.margin(*grid.T) for section, grid in zip(sections, grids, strict=True)])
    kept = np.sort(np.argsort(-margins, kind="stable")[:n_spots])
    flat = np.concatenate(grids)[kept] + rng.normal(0, 0.025 * spacing, (n_spots, 2))
    slices = slices[kept]
    aside = flat + rng.normal(0, 0.4 * spacing, flat.shape)
    regions, beside = (
        np.concatenate([section.regions(*points[slices == i].T) for i, section in enumerate(sections)])
        for points in (np.concatenate(grids)[kept], aside)
    )
    return np.column_stack([flat, times[slices] * LENGTH]), slices, regions, beside


def _grid(spacing: float, shift: float) -> np.ndarray:
    """Return a hexagonal grid that covers any section, moved down by `shift` of its period."""
    reach = int(HALF_WIDTH / spacing) + 1
    row, column = np.mgrid[-2 : int(HEIGHT / spacing / _ROW_HEIGHT) + 2, -reach : reach + 1].reshape(2, -1)
    return np.column_stack([column + row % 2 / 2, (row + 2 * shift) * _ROW_HEIGHT]) * spacing

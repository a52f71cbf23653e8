"""A smooth closed surface around a domain, and the domains' volumes."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import PchipInterpolator
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest._core.threads import map_in_threads, run_in_thread
from napari_mmtest.domains.surfaces._levels import Levels, grid
from napari_mmtest.domains.surfaces._mesh import Surface, contour, enclosed_volume

_MOST_VOXELS = 1_500_000
_MARGIN = 2.5
#: Smoothing widths in pitches, widest first. The first that keeps the domain's shape is used.
_BLURS = (1.1, 0.8, 0.6, 0.45)
_KEEP = 0.99
_TOLERANCE = 0.03
_TOUCHING = 1.7
_SMALLEST_CLUMP = (2, 12)
_MESSAGE = "Building the surface"


def surface(positions: np.ndarray, slices: np.ndarray, inside: np.ndarray, progress: Progress | None = None) -> Surface:
    """Return the surface between the spots marked `inside` and all others.

    The domain is outlined in each slice, each outline is morphed into the next, and the solid is smoothed. Lone
    spots far from the rest of the domain are left outside. A single slice gives a thin slab without a volume.
    """
    progress = progress or silent
    inside = np.asarray(inside, bool)
    if not inside.any():
        raise InputError("This domain has no spots, so it has no surface. Choose another, or include more slices.")
    levels = run_in_thread(lambda: Levels.of(positions, slices), subprogress(progress, 0, 0.1), _MESSAGE)
    own = run_in_thread(lambda: _without_strays(levels, inside), subprogress(progress, 0.1, 0.15), _MESSAGE)
    solid = _solid(levels, own, subprogress(progress, 0.15, 0.6))
    field, level = _smoothed(solid, levels, own, subprogress(progress, 0.6, 0.85))
    voxels, faces = run_in_thread(lambda: contour(field, level), subprogress(progress, 0.85, 1), _MESSAGE)

    across = voxels[:, 0] / solid.planes + solid.first
    heights = PchipInterpolator(np.arange(len(levels.heights)) - 1, levels.heights)(across)
    # Moving the first axis to the end is a rotation, so the winding stays.
    vertices = np.column_stack([voxels[:, 1:] * solid.pixel + solid.corner, heights]) @ levels.frame.T
    return Surface(vertices, faces, enclosed_volume(vertices, faces) if len(levels.members) > 1 else None)


def volumes(positions: np.ndarray, slices: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return each domain's volume: its area in each slice times the slab that the slice stands for (Cavalieri).

    The unit is that of the positions, cubed. Spots labelled -1 count for no domain. A single slice gives NaN.
    """
    labels = np.asarray(labels, np.int64)
    totals = np.zeros(labels.max(initial=-1) + 1)
    levels = Levels.of(positions, slices)
    if len(levels.members) == 1:
        return totals * np.nan
    for level, (rows, thickness) in enumerate(zip(levels.members, levels.thickness(), strict=True)):
        # A spot with a wild position must not coarsen the grid.
        low, high = np.quantile(levels.flat[rows], [0.02, 0.98], axis=0)
        near = levels.flat[rows].clip(2 * low - high, 2 * high - low)
        corner, pixel, shape = grid(near, levels.pitch, _MOST_VOXELS / len(levels.members), _MARGIN)
        spots = levels.draw(level, corner, pixel, shape)
        found = labels[spots[spots >= 0]]
        totals += np.bincount(found[found >= 0], minlength=len(totals)) * pixel**2 * thickness
    return totals


@dataclass(frozen=True, eq=False)
class _Solid:
    """A domain as voxels, indexed by plane, x and y."""

    filled: np.ndarray
    first: int  #: the level of plane 0
    planes: int  #: planes from one level to the next
    corner: np.ndarray
    pixel: float

    def voxels(self, levels: Levels, rows: np.ndarray) -> np.ndarray:
        """Return the (3, spots) voxel coordinates of some spots."""
        return np.vstack(
            [(levels.level[rows] - self.first) * self.planes, (levels.flat[rows] - self.corner).T / self.pixel]
        )


def _without_strays(levels: Levels, inside: np.ndarray) -> np.ndarray:
    """Unmark spots that lie alone or in tiny clumps, unless most of the domain is like that."""
    rows = np.flatnonzero(inside)
    points = np.column_stack([levels.flat[rows] / levels.pitch, levels.level[rows]])
    distances, others = cKDTree(points, balanced_tree=False).query(points, 8, distance_upper_bound=_TOUCHING)
    touching = np.isfinite(distances)
    links = sparse.coo_matrix((np.ones(touching.sum()), (np.nonzero(touching)[0], others[touching])), (len(rows),) * 2)
    clumps = connected_components(links, directed=False)[1]
    kept = np.bincount(clumps)[clumps] >= np.clip(0.02 * len(rows), *_SMALLEST_CLUMP)
    own = inside.copy()
    if kept.mean() > 0.5:
        own[rows] = kept
    return own


def _solid(levels: Levels, own: np.ndarray, progress: Progress) -> _Solid:
    spanned = range(levels.level[own].min(), levels.level[own].max() + 1)
    # An odd number, so that no plane lies halfway between two levels, where a domain that ends there is cut off.
    planes = 5 if len(spanned) <= 12 else 3 if len(spanned) <= 100 else 1
    corner, pixel, shape = grid(levels.flat[own], levels.pitch, _MOST_VOXELS / (planes * (len(spanned) + 1)), _MARGIN)
    radius = max(0.5 * levels.pitch / pixel, 0.75)

    def outline(level: int) -> np.ndarray:
        spots = levels.draw(level, corner, pixel, shape)
        mask = (spots >= 0) & own[spots]
        if not mask.any():  # Its spots may share their pixels with others'.
            rows = levels.members[level][own[levels.members[level]]]
            mask[tuple(np.rint((levels.flat[rows] - corner) / pixel).astype(np.int64).T)] = True
        return mask

    nothing = np.zeros(shape, bool)
    masks = [nothing, *map_in_threads(outline, spanned, len(spanned), subprogress(progress, 0, 0.3), _MESSAGE), nothing]
    gaps = np.diff(levels.heights)[spanned.start :]

    def between(i: int) -> list[np.ndarray]:
        return [masks[i], *_morph(masks[i], masks[i + 1], planes, radius, gaps[i] / pixel)]

    slabs = map_in_threads(between, range(len(spanned) + 1), len(spanned) + 1, subprogress(progress, 0.3, 1), _MESSAGE)
    filled = np.array([*(plane for slab in slabs for plane in slab), nothing], np.float32)
    return _Solid(filled, spanned.start - 1, planes, corner, pixel)


def _morph(a: np.ndarray, b: np.ndarray, planes: int, radius: float, gap: float) -> list[np.ndarray]:
    """Return the outlines between `a` and `b`. Lengths are in pixels, and `radius` is that of one spot.

    Blending signed distances suits broad shapes, but breaks a thin band that moves by more than its width. So the
    core of each outline also travels to the nearest core of the other, if that is within reach. What has no partner
    ends halfway.
    """
    shares = np.arange(1, planes) / planes
    if not (a.any() and b.any()):
        return [a if share < 0.5 else b for share in shares]
    reach = 3 * radius + min(gap, 6 * radius)
    depths = [ndimage.distance_transform_edt(mask) - ndimage.distance_transform_edt(~mask) for mask in (a, b)]
    cores = [depth >= min(0.8 * radius, depth.max()) for depth in depths]
    starts, ends, alone = [], [], []
    for side, mask in enumerate((a, b)):
        distance, nearest = ndimage.distance_transform_edt(~cores[1 - side], return_indices=True)
        moving = cores[side] & (distance <= reach)
        path = np.argwhere(moving), nearest[:, moving].T
        starts.append(path[side])
        ends.append(path[1 - side])
        alone.append(mask & (distance > reach))
    start, end = np.concatenate(starts), np.concatenate(ends)

    outlines = []
    for share in shares:
        mask = ((1 - share) * depths[0] + share * depths[1] > 0) | alone[int(share > 0.5)]
        if len(start):
            away = np.ones(a.shape, bool)
            away[tuple(np.rint(start + share * (end - start)).astype(np.int64).T)] = False
            mask |= ndimage.distance_transform_edt(away) < 0.8 * radius
        outlines.append(mask)
    return outlines


def _smoothed(solid: _Solid, levels: Levels, own: np.ndarray, progress: Progress) -> tuple[np.ndarray, float]:
    """Blur the solid as far as its shape allows. Return the field and the level at which to cut it."""
    ours, theirs = np.flatnonzero(own), np.flatnonzero(~own)
    every = len(own) // 200_000 + 1
    spots = [solid.voxels(levels, rows[::every]) for rows in (ours, theirs)]

    def blurred(blur: float) -> tuple[np.ndarray, float, float]:
        within = blur * max(levels.pitch / solid.pixel, 1.5)
        across = min(blur, 0.6) * (0.8 if len(levels.members) > 1 else 0.3) * solid.planes
        field = ndimage.gaussian_filter(solid.filled, (across, within, within), mode="constant", truncate=3)
        at_ours, at_theirs = (ndimage.map_coordinates(field, where, order=1) for where in spots)
        # Blurring thins what is thin already, so the cut may be lowered to take it back in.
        level = min(float(np.clip(np.quantile(at_ours, 1 - _KEEP) - 0.04, 0.3, 0.5)), 0.6 * float(field.max()))
        return field, level, ((at_ours < level).sum() + (at_theirs >= level).sum()) / len(at_ours)

    tried = list(map_in_threads(blurred, _BLURS, len(_BLURS), progress, _MESSAGE))
    least = min(misplaced for *_, misplaced in tried)
    field, level = next((field, level) for field, level, misplaced in tried if misplaced <= least + _TOLERANCE)
    # A few foreign spots deep inside would show as bubbles through a translucent surface.
    hollows = ndimage.label(field <= level)[0]
    bubbles = np.bincount(hollows.ravel()) < 4 * solid.planes * max(1, levels.pitch / solid.pixel) ** 2
    bubbles[[0, hollows[0, 0, 0]]] = False
    field[bubbles[hollows]] = 1
    return field, level

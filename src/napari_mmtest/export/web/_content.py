"""What the shared page shows, as JSON. Arrays are deflated, then base64."""

import base64
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from napari_mmtest._core import keys
from napari_mmtest._core.matrix import row_blocks
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.export.methods import methods_text
from napari_mmtest.study import (
    CAMERAS,
    DOMAINS,
    GHOST_COLOR,
    NO_LABEL,
    NO_LABEL_COLOR,
    SLICES,
    Camera,
    Groups,
    State,
    View,
    color_table,
    derived,
    opening_camera,
    prepare,
    scene_of,
    wording,
)

MOST_SPOTS = 100_000
MOST_GENES = 500
_GENE_BYTES = 7_500_000
_MOST_VALUES = 20_000_000
_MARKERS_PER_DOMAIN = 3
# Plotly's z is up and its y points away.
_TO_PLOTLY = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])


def page_content(state: State, progress: Progress) -> dict[str, Any]:
    view = _whole_view(state)
    prepare(replace(state, view=view), subprogress(progress, 0, 0.3))
    scene, groups = scene_of(state, view), state.groups(view.groups)
    assert groups is not None
    rows = included = state.stacked.rows
    summary = [wording.contents(state), *([wording.outcome(state.screening)] if state.screening else [])]
    if len(rows) > MOST_SPOTS:
        rows = np.sort(np.random.default_rng(0).choice(rows, MOST_SPOTS, replace=False))
        summary.append(f"A random {MOST_SPOTS:,} of the spots are shown")
    if not scene.true_depth:
        summary.append("The distance between slices is not to scale")

    positions = scene.positions[rows].astype(float)
    everything = np.concatenate([positions, *(mesh.vertices for mesh in scene.surfaces)])
    middle = (everything.min(axis=0) + everything.max(axis=0)) / 2
    reach = np.linalg.norm(everything - middle, axis=1).max() + scene.diameter

    def placed(points: np.ndarray) -> np.ndarray:
        return (points - middle) / reach @ _TO_PLOTLY

    def columns(points: np.ndarray) -> list[str]:
        return [_packed(axis, "<f4") for axis in placed(points).T]

    live = groups.live
    numbers = np.full(groups.partition.count + 1, len(live))
    numbers[live] = np.arange(len(live))
    genes = _genes(state, rows, numbers, subprogress(progress, 0.3, 1))
    on_view = state.source.genes[state.view.genes[0]] if state.view.color_by == "gene" else None
    diameter = scene.diameter * scene.ghost_scale * np.sqrt(len(included) / len(rows))
    microns = keys.MICRONS.get(scene.unit)
    return {
        "summary": "\n".join(summary),
        "methods": methods_text(state),
        "xyz": columns(positions),
        "diameter": float(diameter / reach),
        "microns": float(microns * reach) if microns and scene.true_depth else None,
        "flat": scene.flat,
        "cut": 0 if state.view.focus or scene.flat else state.view.cut,
        "camera": _camera(opening_camera(scene)),
        "cameras": {name.capitalize(): _camera(camera) for name, camera in CAMERAS.items()},
        "slices": [piece.name for piece in state.stack.included],
        "captions": [{"text": text, "at": placed(np.array(point)).tolist()} for text, point in scene.captions],
        "sliceCodes": _packed(state.stacked.places[rows], "<i4"),
        "groups": _groups(state, groups, numbers, rows, state.view if state.view.groups == view.groups else View()),
        "meshes": [
            {
                "group": [groups.names[k] for k in live].index(mesh.name),
                "color": mesh.color,
                "xyz": columns(mesh.vertices),
                "faces": [_packed(corner, "<i4") for corner in mesh.faces.T],
            }
            for mesh in scene.surfaces
        ],
        "ghost": GHOST_COLOR,
        "ghostOpacity": 0.25 if scene.flat else float(np.clip(0.6 / len(state.stack.included), 0.02, 0.15)),
        "genes": genes,
        "firstGene": next((i for i, gene in enumerate(genes) if gene["name"] == on_view), None),
        "geneNote": f"{len(genes):,} top genes and domain markers",
        "valueLabel": state.source.expression.label("log"),
        "colormap": ["#" + bytes(color[:3]).hex() for color in color_table(state.view.colormap)],
    }


def _whole_view(state: State) -> View:
    """Return a view of all included slices by domain, with the surfaces that are on view."""
    key = DOMAINS if state.domains else SLICES
    return View(
        groups=key,
        surfaces=state.view.surfaces if state.view.groups == key else frozenset(),
        layout="stack" if state.test.slices == "stack" else "side_by_side",
        z_stretch=state.view.z_stretch,
        y_up=state.view.y_up,
        point_scale=state.view.point_scale,
        images=False,
    )


def _packed(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(zlib.compress(values.astype(dtype).tobytes())).decode()


def _camera(camera: Camera) -> dict[str, list[float]]:
    _, down, forward = camera.basis() @ _TO_PLOTLY
    return {"forward": forward.tolist(), "up": (-down).tolist()}


def _groups(state: State, groups: Groups, numbers: np.ndarray, rows: np.ndarray, view: View) -> dict[str, Any]:
    live = groups.live
    sizes = np.bincount(numbers[groups.labels[state.stacked.rows]], minlength=len(live))
    return {
        "title": groups.title,
        "names": [*(groups.names[k] for k in live), NO_LABEL][: len(sizes)],
        "colors": [*(groups.colors[k] for k in live), NO_LABEL_COLOR][: len(sizes)],
        "sizes": sizes.tolist(),
        "codes": _packed(numbers[groups.labels[rows]], "<i4"),
        "hidden": [i for i, k in enumerate(live) if k in view.hidden or (view.focus and k not in view.focus)],
    }


def _genes(state: State, rows: np.ndarray, numbers: np.ndarray, progress: Progress) -> list[dict[str, Any]]:
    """Take the genes on view, each domain's markers and then the best ranked, for as long as there is room."""
    wanted = list(state.view.genes[:3]) if state.view.color_by in ("gene", "blend") else []
    if state.domains is not None:
        derived.profile(state, subprogress(progress, 0, 0.1))
        markers = derived.markers(state, _MARKERS_PER_DOMAIN)
        wanted += state.selected_genes[:20].tolist()
        wanted += markers["gene"].iloc[np.argsort(markers.groupby("domain").cumcount(), kind="stable")].tolist()
    wanted = list(dict.fromkeys(wanted + state.selected_genes[:MOST_GENES].tolist()))
    wanted = wanted[: min(MOST_GENES, _MOST_VALUES // len(rows))]
    if not wanted:
        return []
    source, homes, genes, room = state.source, derived.gene_domains(state), [], _GENE_BYTES
    for i, (gene, values) in enumerate(
        zip(wanted, _values(state, rows, wanted, subprogress(progress, 0.1, 0.6)), strict=True)
    ):
        progress(0.6 + 0.4 * i / len(wanted), "Packing the genes")
        low = 0.0 if state.dataset.is_counts else float(np.percentile(values, 1))
        high = next(float(top) for top in (np.percentile(values, 99), values.max(), low + 1) if top > low)
        packed = _packed(np.clip((values - low) / (high - low) * 256, 0, 255), "u1")
        if (room := room - len(packed)) < 0:
            break
        result = state.screening.table.iloc[gene] if state.screening else None
        tested = result is not None and np.isfinite(result[keys.STATISTIC])
        genes.append(
            {
                "name": str(source.genes[gene]),
                "id": "" if source.gene_ids is None else str(source.gene_ids[gene]),
                "rank": int(result[keys.RANK]) if result is not None and tested else None,
                "note": f"q {result[keys.QVALUE]:.2g}" if result is not None and tested else "not tested",
                "group": int(numbers[homes[gene]]) if homes[gene] >= 0 else -1,
                "low": low,
                "high": high,
                "values": packed,
            }
        )
    return sorted(genes, key=lambda gene: gene["rank"] or np.inf)


def _values(state: State, rows: np.ndarray, genes: list[int], progress: Progress) -> np.ndarray:
    """Return (genes, rows) on the window's log scale, in one pass, since the matrix may be on disk."""
    matrix = state.source.adata.X
    values, depth = np.zeros((len(genes), len(rows)), np.float32), np.zeros(matrix.shape[0])
    for start, block in row_blocks(matrix, 2_000_000):
        progress(start / len(depth), "Reading the genes")
        depth[start : start + block.shape[0]] = block @ np.ones(block.shape[1])
        low, high = np.searchsorted(rows, [start, start + block.shape[0]])
        values[:, low:high] = block[rows[low:high] - start][:, genes].toarray().T
    if not state.dataset.is_counts:
        return values
    values *= np.divide(depth.mean(), depth[rows], out=np.zeros(len(rows)), where=depth[rows] > 0)
    return np.log1p(values, out=values)

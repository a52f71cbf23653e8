"""What the shared page shows, as JSON. Arrays are deflated, then base64."""

import base64
import math
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from napari_mmtest._core import keys
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.export._gene_values import color_levels, gene_values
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
    thumbnails,
    wording,
)
from napari_mmtest.study.scene import face_on, is_spread, strongest_genes
from napari_mmtest.study.view import CutSection

MOST_SPOTS = 100_000
MOST_GENES = 500
_GENE_BYTES = 7_500_000
_MOST_VALUES = 20_000_000
_MARKERS_PER_DOMAIN = 3
_GENES_PER_PATTERN = 3
_THUMBNAIL = 64
# Plotly's z is up and its y points away.
_TO_PLOTLY = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])


def page_content(state: State, progress: Progress) -> dict[str, Any]:
    view = _whole_view(state)
    prepare(replace(state, view=view), subprogress(progress, 0, 0.3))
    scene, groups = scene_of(state, view), state.groups(view.groups)
    assert groups is not None
    rows = included = state.stacked.rows
    left_out = np.flatnonzero(scene.ghost & state.stacked.filtered_out)
    summary = [wording.contents(state), *([wording.outcome(state.screening)] if state.screening else [])]
    if len(rows) > MOST_SPOTS:
        rows = np.sort(np.random.default_rng(0).choice(rows, MOST_SPOTS, replace=False))
        summary.append(f"A random {MOST_SPOTS:,} of the spots are shown")
        left_out = left_out[:: math.ceil(len(included) / MOST_SPOTS)]
    left_out = left_out[:: max(1, math.ceil(len(left_out) / MOST_SPOTS))]
    if state.test_is_stale or state.domains_are_stale or state.patterns_are_stale:
        summary.append("Some results are out of date: the settings were changed after they were found")
    if not scene.true_depth:
        summary.append("The distance between slices is not to scale")

    positions = scene.positions[rows].astype(float)
    everything = np.concatenate([positions, scene.positions[left_out], *(mesh.vertices for mesh in scene.surfaces)])
    middle = (everything.min(axis=0) + everything.max(axis=0)) / 2
    reach = np.linalg.norm(everything - middle, axis=1).max() + scene.diameter

    def placed(points: np.ndarray) -> np.ndarray:
        return (points - middle) / reach @ _TO_PLOTLY

    def columns(points: np.ndarray) -> list[str]:
        return [_packed(axis, "<f4") for axis in placed(points).T]

    live = groups.live
    numbers = np.full(groups.partition.count + 1, len(live))
    numbers[live] = np.arange(len(live))
    patterns = _patterns(state, rows)
    room = _GENE_BYTES - sum(len(pattern["values"]) for pattern in patterns)
    genes = _genes(state, rows, numbers, room, subprogress(progress, 0.3, 1))
    on_view = state.source.genes[state.view.genes[0]] if state.view.color_by == "gene" else None
    diameter = scene.diameter * scene.ghost_scale * np.sqrt(len(included) / len(rows))
    section = scene_of(state, replace(view, plane=state.view.plane)).section if state.view.plane else None
    cameras = CAMERAS | ({"cut face": face_on(section)} if section else {})
    microns = keys.MICRONS.get(scene.unit)
    return {
        "summary": "\n".join(summary),
        "methods": methods_text(state),
        "xyz": columns(positions),
        "diameter": float(diameter / reach),
        "microns": float(microns * reach) if microns and scene.true_depth else None,
        "flat": scene.flat,
        "leftOut": columns(scene.positions[left_out]),
        "cut": 0 if state.view.focus or scene.flat or section else state.view.cut,
        "plane": _plane(section, state.view, middle, reach) if section else None,
        "camera": _camera(opening_camera(scene)),
        "cameras": {name.capitalize(): _camera(camera) for name, camera in cameras.items()},
        "slices": [piece.name for piece in state.stack.included],
        "captions": [
            {"text": text, "at": placed(np.array(point)).tolist(), "side": side}
            for side, named in (("above", scene.captions), ("below", scene.tags))
            for text, point in named
        ],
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
        "patterns": patterns,
        "firstPattern": state.view.pattern,
        "geneNote": f"{len(genes):,} genes and markers, the strongest first",
        "valueLabel": state.expression.label("log"),
        "colormap": ["#" + bytes(color[:3]).hex() for color in color_table(state.view.colormap)],
    }


def _whole_view(state: State) -> View:
    """Return all included slices by domain, uncut, arranged as in the window and with the surfaces on view."""
    key = DOMAINS if state.domains else SLICES
    stacked = state.view.layout == "stack" or (state.view.layout == "single" and state.test.slices == "stack")
    return View(
        groups=key,
        surfaces=state.view.surfaces if state.view.groups == key else frozenset(),
        layout="stack" if stacked else "side_by_side",
        across=state.view.across,
        spread=stacked and is_spread(state, replace(state.view, layout="stack")),
        left_out=state.view.left_out,
        z_stretch=state.view.z_stretch,
        y_up=state.view.y_up,
        point_scale=state.view.point_scale,
        images=False,
    )


def _plane(section: CutSection, view: View, middle: np.ndarray, reach: float) -> dict[str, Any]:
    """Place the cutting plane in the page's cube: it keeps `point @ normal` from `low` to `high` at `position`."""
    assert view.plane is not None
    low, high = (np.array([section.low, section.high]) - middle @ section.normal) / reach
    return {
        "normal": (section.normal @ _TO_PLOTLY).tolist(),
        "low": float(low) if np.isfinite(low) else None,
        "high": float(high),
        "position": view.plane.position,
        "travel": section.travel / reach,
    }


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


def _patterns(state: State, rows: np.ndarray) -> list[dict[str, Any]]:
    """Give each pattern's score, its most typical genes, and a small picture in which 0 is off the tissue."""
    if state.patterns is None:
        return []
    found, scores, stacked = state.patterns.found, state.patterns.scores[rows], state.stacked
    pictures, patterns = thumbnails(stacked.positions[rows], stacked.places[rows], scores, _THUMBNAIL), []
    for k, picture in enumerate(pictures):
        levels, low, high = color_levels(scores[:, k], from_zero=False)
        image = np.nan_to_num(1 + 254 * picture.image[:: -1 if state.view.y_up else 1])
        patterns.append(
            {
                "name": f"Pattern {found.names[k]}",
                "genes": [str(name) for name in state.source.genes[found.genes_of(k)[:_GENES_PER_PATTERN]]],
                "size": int(found.sizes[k]),
                "label": "mean z-score",
                "low": low,
                "high": high,
                "values": _packed(levels, "u1"),
                "picture": _packed(image, "u1"),
            }
        )
    return patterns


def _genes(state: State, rows: np.ndarray, numbers: np.ndarray, room: int, progress: Progress) -> list[dict[str, Any]]:
    """Take the genes on view, the markers, the patterns' genes and then the strongest, while `room` bytes last."""
    strongest = strongest_genes(state).tolist()
    wanted = list(state.view.genes[:3]) if state.view.color_by in ("gene", "blend") else []
    if state.domains is not None:
        derived.profile(state, subprogress(progress, 0, 0.1))
        markers = derived.markers(state, _MARKERS_PER_DOMAIN)
        wanted += strongest[:20]
        wanted += markers["gene"].iloc[np.argsort(markers.groupby("domain").cumcount(), kind="stable")].tolist()
    if state.patterns is not None:
        found = state.patterns.found
        wanted += [int(gene) for k in range(found.n_patterns) for gene in found.genes_of(k)[:_GENES_PER_PATTERN]]
    wanted = list(dict.fromkeys(wanted + strongest[:MOST_GENES]))
    wanted = wanted[: min(MOST_GENES, _MOST_VALUES // len(rows))]
    if not wanted:
        return []
    places = {gene: i + 1 for i, gene in enumerate(strongest)}
    source, homes, genes = state.source, derived.gene_domains(state), []
    for i, (gene, values) in enumerate(
        zip(wanted, gene_values(state, rows, wanted, subprogress(progress, 0.1, 0.6)), strict=True)
    ):
        progress(0.6 + 0.4 * i / len(wanted), "Packing the genes")
        levels, low, high = color_levels(values, from_zero=state.dataset.is_counts)
        packed = _packed(levels, "u1")
        if (room := room - len(packed)) < 0:
            break
        genes.append(
            {
                "name": str(source.genes[gene]),
                "id": "" if source.gene_ids is None else str(source.gene_ids[gene]),
                "place": places.get(gene),
                "note": _result_of(state, gene),
                "group": int(numbers[homes[gene]]) if homes[gene] >= 0 else -1,
                "low": low,
                "high": high,
                "values": packed,
            }
        )
    return sorted(genes, key=lambda gene: gene["place"] or np.inf)


def _result_of(state: State, gene: int) -> str:
    result = state.screening.table.iloc[gene] if state.screening else None
    if result is None or np.isnan(result[keys.STATISTIC]):
        return "not tested"
    effect = f"effect {result[keys.EFFECT]:.2f}, " if np.isfinite(result[keys.EFFECT]) else ""
    return f"{effect}q {result[keys.QVALUE]:.2g}"

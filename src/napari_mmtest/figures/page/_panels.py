"""The panels of a figure, made from a state. A camera of None is the one that data opens with."""

from collections.abc import Sequence
from dataclasses import replace

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.figures._page import FigurePanel, check_panel_count
from napari_mmtest.study import (
    CAMERAS,
    DOMAINS,
    SLICES,
    Camera,
    ColorBar,
    Scene,
    State,
    View,
    method_scenes,
    opening_camera,
    prepare,
    scene_of,
)
from napari_mmtest.study.scene import is_spread


def view_panels(state: State, camera: Camera | None = None, progress: Progress | None = None) -> list[FigurePanel]:
    """The present view: one panel, or one for each method while they are compared."""
    prepare(state, subprogress(progress, 0, 1))
    scenes = (method_scenes(state) if state.view.compare else []) or [scene_of(state)]
    return [FigurePanel(scene, camera or opening_camera(scene), state.source.simulated) for scene in scenes]


def gene_panels(
    state: State, genes: Sequence[int], camera: Camera | None = None, progress: Progress | None = None
) -> list[FigurePanel]:
    """The present view in the colours of each of these genes."""
    if not len(genes):
        raise InputError("No gene is chosen. Type the names of some.")
    views = [(str(state.source.genes[gene]), state.view.by_gene(gene), camera) for gene in genes]
    return _panels(state, views, progress)


def pattern_panels(state: State, camera: Camera | None = None, progress: Progress | None = None) -> list[FigurePanel]:
    """The present view in the colours of each pattern's score, titled with its most typical genes."""
    if state.patterns is None or not state.patterns.found.n_patterns:
        raise InputError("There are no patterns yet. Run the MM-test first.")
    found = state.patterns.found
    views = [
        (f"Pattern {name}: {', '.join(state.source.genes[found.genes_of(k)[:3]])}", state.view.by_pattern(k), camera)
        for k, name in enumerate(found.names)
    ]
    # A colour bar with the title of its panel does not repeat it.
    return [
        replace(panel, scene=replace(panel.scene, legend=replace(panel.scene.legend, title=panel.scene.title)))
        if isinstance(panel.scene.legend, ColorBar)
        else panel
        for panel in _panels(state, views, progress)
    ]


def domain_panels(state: State, camera: Camera | None = None, progress: Progress | None = None) -> list[FigurePanel]:
    """Each domain that is not hidden, alone in the ghost of the tissue. An annotation on view takes their place."""
    view = state.view.by_groups(DOMAINS if state.view.groups == SLICES else state.view.groups)
    groups = state.groups(view.groups)
    if groups is None:
        raise InputError("There are no domains yet. Run the MM-test first.")
    alone = replace(view.showing_all(), ghost=True, spread=is_spread(state))
    views = [
        (
            f"{groups.title} {groups.names[k]}" if groups.names[k].isdigit() else groups.names[k],
            replace(alone, focus=frozenset({k}), surfaces=view.surfaces & {k}),
            camera,
        )
        for k in groups.live
        if k not in view.hidden
    ]
    return _panels(state, views, progress)


def slice_panels(state: State, progress: Progress | None = None) -> list[FigurePanel]:
    """Each slice of the range on view, flat."""
    slices = state.stack.included
    first, last = state.view.slice_range or (0, len(slices) - 1)
    views = [
        (
            f"Slice {piece.name}" if piece.name[:1].isdigit() else piece.name,
            replace(state.view, layout="single", single=place),
            CAMERAS["front"],
        )
        for place, piece in enumerate(slices[first : last + 1], start=first)
    ]
    panels = _panels(state, views, progress)
    smooth = state.view.smooth or state.view.level is not None
    legend = scene_of(state, replace(state.view.uncut().without_surfaces(), layout="stack", smooth=smooth)).legend
    return [replace(panel, scene=replace(panel.scene, legend=legend)) for panel in panels]


def saved_panels(state: State, camera: Camera | None = None, progress: Progress | None = None) -> list[FigurePanel]:
    """The named views, each under its own camera unless one is given for all."""
    if not state.saved_views:
        raise InputError("There are no named views yet. Set up a view, then keep it under a name.")
    return _panels(state, [(saved.name, saved.view, camera or saved.camera) for saved in state.saved_views], progress)


def _panels(
    state: State, views: Sequence[tuple[str, View, Camera | None]], progress: Progress | None
) -> list[FigurePanel]:
    check_panel_count(len(views))
    panels = []
    for i, (title, view, camera) in enumerate(views):
        report = subprogress(progress, i / len(views), (i + 1) / len(views))
        report(0, "Preparing the panels")
        prepare(replace(state, view=state.fit(view)), report)
        scene = _without_hidden(replace(scene_of(state, view), title=title))
        panels.append(FigurePanel(scene, camera or opening_camera(scene), state.source.simulated))
    return panels


def _without_hidden(scene: Scene) -> Scene:
    """Keep twenty slices of an atlas from each holding all of its spots."""
    kept = scene.solid | scene.ghost
    if kept.all() or not kept.any():
        return scene
    return replace(scene, **{name: getattr(scene, name)[kept] for name in ("positions", "colors", "solid", "ghost")})

"""Time a move of the cutting plane: from the new view to napari's updated layers, without drawing them."""

import argparse
import time
from dataclasses import replace

import numpy as np
from napari.components import ViewerModel

import napari_mmtest as mm
from napari_mmtest import io
from napari_mmtest.layers import LayerManager
from napari_mmtest.study import COLUMN, DataSource, Study, is_prepared, opening, prepare, scene_of
from napari_mmtest.study.view import CutPlane

TARGET_SECONDS = 0.1


def seconds_a_move(study: Study, moves: int) -> tuple[float, float]:
    """Return the median processor time of working out the scene, and of that with updating the layers."""
    layers = LayerManager(ViewerModel(), {})
    prepare(study.current)
    while not layers.show("spots", scene_of(study.current)):
        pass
    times = []
    for share in np.linspace(0.3, 0.7, moves):
        start = time.process_time()
        study.set_view(plane=CutPlane((1.0, float(share) - 0.5, 0.2), float(share)))
        assert is_prepared(study.current)
        scene = scene_of(study.current)
        computed = time.process_time()
        layers.show("spots", scene, hurried=True)
        layers.relight()
        times.append((computed - start, time.process_time() - start))
    scene_seconds, all_seconds = np.median(times, axis=0)
    return float(scene_seconds), float(all_seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, in a few seconds")
    spots, moves = (2_000, 2) if parser.parse_args().quick else (100_000, 15)
    brain = mm.simulated_brain(n_spots=spots, n_genes=60)
    state = opening.first_state(DataSource(io.open_anndata(brain)))
    assert state.annotation is not None and state.annotation.startswith(COLUMN)
    regions = replace(state.view.by_groups(state.annotation), plane=CutPlane())
    gene = replace(regions.by_gene(int(np.argmax(brain.var["true_marker_of"] != ""))), smooth=True)
    views = {"Regions": regions, "A smoothed gene": gene, "A gene's surface": replace(gene, level=0.5)}
    print(f"| {spots:,} spots | Scene, s | With napari's layers, s | Share of {TARGET_SECONDS} s |\n|---|---|---|---|")
    for name, view in views.items():
        scene, whole = seconds_a_move(Study(replace(state, view=view)), moves)
        print(f"| {name} | {scene:.3f} | {whole:.3f} | {whole / TARGET_SECONDS:.2f} |", flush=True)


if __name__ == "__main__":
    main()

"""A Python script that repeats the analysis by the public interface. Users' text enters it through `repr` only."""

from dataclasses import asdict, replace
from typing import Any

from napari_mmtest import __version__
from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest.study import Stack, State, opening

_HEAD = f'''"""Repeats an analysis made in the window of napari-mmtest {__version__}."""

import numpy as np
import pandas as pd

import napari_mmtest as mm
'''

_ARRANGE = """\
start = np.asarray({start}, dtype=float)
positions = np.zeros((adata.n_obs, 3))
positions[:, : start.shape[1]] = start
names = adata.obs["slice"].astype(str).to_numpy()
for name, (z, angle, mirrored, dx, dy) in slices.items():
    rows = names == name
    cos, sin, flip = np.cos(np.radians(angle)), np.sin(np.radians(angle)), -1.0 if mirrored else 1.0
    turn = np.array([[flip * cos, -sin], [flip * sin, cos]])
    xy = positions[rows, :2]
    centre = xy.mean(axis=0)
    positions[rows, :2] = xy @ turn.T + (centre - turn @ centre + (dx, dy))
    positions[rows, 2] += z - np.median(positions[rows, 2])
adata.obsm["spatial_aligned"] = positions
adata = adata[np.isin(names, list(slices))].copy()
adata.obs["slice"] = pd.Categorical(adata.obs["slice"].astype(str), categories=list(slices), ordered=True)
"""

_TAIL = """\
genes = adata.var[adata.var["mm_selected"]].sort_values("mm_rank")
print(f"{len(genes):,} genes vary in space")
print(genes[["mm_rank", "mm_qvalue", "mm_statistic"]].head(20))
"""


def script_text(state: State) -> str:
    """Return a script that reads the same files, arranges the slices alike and selects the same genes."""
    if state.tested is None:
        raise InputError("There is no analysis to repeat yet. Run the MM-test first.")
    basis, settings, found = state.tested.input_key, state.tested.screening.settings, state.domains
    if basis.data != state.source.data_key:
        raise InputError("The data has been read in another way since the test. Run the MM-test again first.")
    if settings.distance == "precomputed":
        raise InputError("This test used a distance matrix given in Python. Repeat it with the code that made it.")
    if settings.beta == "auto":
        # The number, not "auto": it was chosen at the FDR target of the run, which may have been moved since.
        beta = state.tested.screening.beta
        if found is not None and replace(found.inputs.test, fdr=settings.fdr) == settings:
            found = replace(found, inputs=replace(found.inputs, test=replace(found.inputs.test, beta=beta)))
        settings = replace(settings, beta=beta)
    steps = [_HEAD, _reading(state)]
    if basis.stack != state.source.stack or _is_saved(state):
        steps.append(_arranging(state, basis.stack))
    tests = (
        [settings]
        if found is None
        or (found.inputs.input_key, found.inputs.histology_model) != (basis, state.tested.histology_model)
        else [found.inputs.test, settings]
    )
    if any("histology" in test.distance for test in tests):
        steps.append(_call("mm.histology_features", "adata", {"model": state.tested.histology_model}))
    steps.append(_call("mm.mm_test", "adata", asdict(tests[0])))
    if found is not None and len(tests) == 2:
        steps.append(_call("mm.find_domains", "adata", asdict(found.inputs.clustering)))
        if found.edits:
            steps.append("# The domains were then edited by hand. Those edits are in the saved study, not here.\n")
    if tests[0] != settings:
        steps.append("# The test's settings were changed after the domains were found.")
        steps.append(_call("mm.mm_test", "adata", asdict(settings)))
    return "\n".join([*steps, _TAIL])


def _is_saved(state: State) -> bool:
    return state.dataset.format == "saved study"


def _call(function: str, first: str, options: dict[str, Any]) -> str:
    plain = {name: getattr(value, "item", lambda v=value: v)() for name, value in options.items() if value is not None}
    lines = [first, *(f"{name}={value!r}" for name, value in plain.items())]
    return f"{function}(\n" + "".join(f"    {line},\n" for line in lines) + ")\n"


def _reading(state: State) -> str:
    dataset = state.dataset
    if state.source.sample == opening.SIMULATED_BRAIN:
        return "adata = mm.simulated_brain()\n"
    if not dataset.paths:
        raise InputError("A script needs a file to read. Save the study, open the saved file, then export the script.")
    paths = [str(path.absolute()) for path in (*dataset.paths, *dataset.label_files * dataset.slices_from_labels)]
    return _call("adata = mm.read", repr(paths), asdict(dataset.options) | {"on_disk": None})


def _arranging(state: State, stack: Stack) -> str:
    start = f'adata.obsm["{keys.SPATIAL}"]'
    if keys.ALIGNED in state.source.adata.obsm:
        start = f'adata.obsm["{keys.ALIGNED}"]'
        if _is_saved(state):
            start = f'adata.obsm.get("{keys.ALIGNED}_before", {start})'
    rows = []
    for piece in stack.included:
        pose = piece.pose
        values = float(piece.z), float(pose.angle), bool(pose.mirrored), float(pose.dx), float(pose.dy)
        rows.append(f"    {str(piece.name)!r}: {values!r},\n")
    heading = "# The slices that take part, in order: z, angle in degrees, mirrored, shift in x, shift in y.\n"
    return f"{heading}slices = {{\n{''.join(rows)}}}\n{_ARRANGE.format(start=start)}"

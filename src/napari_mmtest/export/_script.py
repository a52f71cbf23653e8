"""A Python script that repeats the analysis by the public interface. Users' text enters it through `repr` only."""

import base64
import zlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from napari_mmtest import __version__
from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest.domains import AUTO_IGNORES
from napari_mmtest.screening._settings import BOTH, HISTOLOGY, PRECOMPUTED
from napari_mmtest.study import STORED_FEATURES, GeneInputs, InputKey, Stack, State, TestResult, opening

_MOST_NAMED_SPOTS = 500
_WIDTH = 112

_HEAD = f'''"""Repeats an analysis made in the window of napari-mmtest {__version__}."""

{{imports}}import numpy as np
import pandas as pd

import napari_mmtest as mm
'''

_UNPACK = """\
bits = np.frombuffer(zlib.decompress(base64.b64decode(packed)), np.uint8)
left_out = adata.obs_names[np.unpackbits(bits)[:{spots}].astype(bool)]
"""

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
taking_part = np.isin(names, list(slices))
if not taking_part.all():
    adata = adata[taking_part].to_memory(copy=True)
adata.obs["slice"] = pd.Categorical(adata.obs["slice"].astype(str), categories=list(slices), ordered=True)
"""

_TAIL = """\
genes = adata.var[adata.var["mm_selected"]].sort_values("mm_rank")
print(f"{len(genes):,} genes vary in space")
print(genes[["mm_rank", "mm_qvalue", "mm_statistic", "mm_effect"]].head(20))
"""


class _Code(str):
    """An argument that goes into the script as it is, not as a string."""

    def __repr__(self) -> str:
        return str(self)


def script_text(state: State) -> str:
    """Return a script that reads the same files and finds the same genes, domains and patterns in the same spots."""
    tested = state.tested
    if tested is None:
        raise InputError("There is no analysis to repeat yet. Run the MM-test first.")
    key, distance = tested.input_key, tested.screening.settings.distance
    if key.data != state.source.data_key:
        raise InputError("The data has been read in another way since the test. Run the MM-test again first.")
    if distance == PRECOMPUTED:
        raise InputError("This test used a distance matrix given in Python. Repeat it with the code that made it.")
    arranged = key.stack != state.source.stack or _is_saved(state)
    spots, listing = _choosing_spots(state, key, arranged)
    steps = [_HEAD.format(imports="import base64\nimport zlib\n\n" * ("zlib." in listing)), _reading(state)]
    steps += [listing] if listing else []
    steps += [_arranging(state, key.stack)] if arranged else []
    if distance in (HISTOLOGY, BOTH) and tested.histology_model != STORED_FEATURES:
        steps.append(_call("mm.histology_features", "adata", {"model": tested.histology_model}))
    return "\n".join([*steps, *_analysing(state, tested, spots), _TAIL])


def _analysing(state: State, tested: TestResult, spots: dict[str, Any]) -> list[str]:
    """Return the call of `analyze`, and the steps that find the domains apart from it if their settings are others."""
    found, now = state.domains, state.gene_inputs
    options = _test_options(tested, now) | spots | {"slice_key": keys.SLICE}
    options["skip_mito_ribo_hb"] = state.quality.skip_mito_ribo_hb or None
    options["exclude_genes"] = _gene_names(state, state.excluded_genes)
    if state.patterns is None or state.patterns.inputs != now:
        options["patterns"] = False
    else:
        options["n_patterns"] = state.patterns.found.wanted
    if found is None or (found.inputs.input_key, found.inputs.histology_model) != (now.input_key, now.histology_model):
        remark = "# The window had no domains of these spots and genes. They are found with the default settings."
        return [remark, _call("mm.analyze", "adata", options)]

    inputs = found.inputs
    unused = AUTO_IGNORES if inputs.clustering.method == "auto" else ()
    clustering = {name: value for name, value in asdict(inputs.clustering).items() if name not in unused}
    edited = ["# The domains were then edited by hand. Those edits are in the saved study, not here.\n"]
    edited *= bool(found.edits)
    if (inputs.test, inputs.skipped_genes, inputs.clustering.seed) == (now.test, now.skipped_genes, now.test.seed):
        return [_call("mm.analyze", "adata", options | clustering), *edited]
    rows = 'adata.obs["mm_included"]' if now.input_key.spots else ":"
    return [
        _call("mm.analyze", "adata", options | {"key_added": "default_domain"}),
        "# The window's domains were found with other settings of the test, other genes or another seed.",
        f"part = adata[{rows}].to_memory(copy=True)",
        _call("mm.mm_test", "part", _test_options(tested, inputs)),
        _call("mm.find_domains", "part", clustering | {"exclude_genes": _gene_names(state, inputs.skipped_genes)}),
        'adata.obs[["domain", "domain_confidence"]] = part.obs[["domain", "domain_confidence"]]\n',
        *edited,
    ]


def _test_options(tested: TestResult, inputs: GeneInputs) -> dict[str, Any]:
    settings, last = inputs.test, tested.screening
    if settings.beta == "auto" and replace(settings, fdr=last.settings.fdr) == last.settings:
        # The number, not "auto": it was chosen at the FDR target of the run, which may have been moved since.
        settings = replace(settings, beta=last.beta)
    return asdict(settings)


def _gene_names(state: State, genes: tuple[int, ...]) -> list[str] | None:
    return [str(state.source.genes[gene]) for gene in genes] or None


def _choosing_spots(state: State, key: InputKey, arranged: bool) -> tuple[dict[str, Any], str]:
    """Return the options of `analyze` that leave out the same spots, and the lines that list those left out singly."""
    options = {name: value for name, value in asdict(key.quality).items() if value is not False}
    listed = np.zeros(state.source.adata.n_obs, bool) if key.left_out is None else key.left_out.mask
    what = [] if key.left_out is None else ["by hand"]
    if arranged and options.pop("drop_margin", False) and state.source.margin is not None:
        # The margin was found among all slices as the file has them, and would come out otherwise once they are moved.
        listed, what = listed | state.source.margin, [*what, "as a low-count margin"]
    if not listed.any():
        return options, ""
    lines = f"# The {listed.sum():,} spots that were left out {' or '.join(what)}"
    if listed.sum() <= _MOST_NAMED_SPOTS:
        lines += ".\nleft_out = [\n" + "".join(f"    {str(name)!r},\n" for name in state.source.adata.obs_names[listed])
        lines += "]\n"
    else:
        packed = base64.b64encode(zlib.compress(np.packbits(listed).tobytes())).decode()
        lines += ", as one bit for each spot of the data.\npacked = (\n"
        lines += "".join(f"    {packed[at : at + _WIDTH]!r}\n" for at in range(0, len(packed), _WIDTH))
        lines += f")\n{_UNPACK.format(spots=len(listed))}"
    return options | {"leave_out": _Code("adata.obs_names.isin(left_out)")}, lines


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
    paths = [str(path.absolute()) for path in dataset.paths_to_read]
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

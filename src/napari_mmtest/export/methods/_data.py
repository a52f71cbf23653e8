"""The methods' account of the data: what was read, what was left out, and how the slices were arranged."""

import numpy as np

from napari_mmtest._core import keys
from napari_mmtest._core.words import counted
from napari_mmtest.export.methods._phrases import listed
from napari_mmtest.study import Pose, Stack, State, wording

#: The reading options that leave out or change data. An option is None where it did not apply.
_READING = {
    ("off_tissue", "drop"): "Spots outside the tissue were removed.",
    ("controls", "drop"): "Control probes and other features that are not genes were removed.",
    ("genes", "shared"): "Only genes that all slices share were kept.",
    ("genes", "all"): "A gene that a slice's table lacked was taken to have no counts there.",
    ("missing", "drop"): "Genes with missing values were removed.",
    ("missing", "zero"): "Missing values were taken as 0.",
    ("pieces", "split"): "Distant pieces of tissue on one slide were taken as separate samples.",
}
_DEPTH_ORIGINS = {"file": "as recorded in the data", "user": "as set by us", "guess": "assumed from the spot spacing"}


def data_sentences(state: State) -> list[str]:
    source, result = state.source, state.screening
    key = state.tested.input_key if state.tested else state.stacked.input_key
    spots = result.n_spots + result.n_shallow if result else len(state.stacked.rows)
    said = [
        f"We analysed {'simulated data of ' if source.simulated else ''}{spots:,} spots in "
        f"{counted(len(key.stack.included), 'slice')} and {counted(len(source.genes), 'gene')} ({source.name})."
    ]
    if key.data == source.data_key:
        options = source.dataset.options
        said += [sentence for (name, value), sentence in _READING.items() if getattr(options, name) == value]
        if reasons := [sentence.removeprefix("Left out ")[:-1] for sentence in wording.left_out(state, key)]:
            said.append(f"Beforehand we left out {listed(reasons, '; ' if len(reasons) > 2 else ', ')}.")
    if unticked := [piece.name for piece in key.stack.slices if not piece.included]:
        said.append(f"{'Slice' if len(unticked) == 1 else 'Slices'} {listed(unticked)} of the data took no part.")
    if len(key.stack.included) == 1:
        return said
    if (result.settings if result else state.test).slices == "separate":
        return said + _separate(state, key.stack)
    return said + _stacked(state, key.stack)


def _separate(state: State, stack: Stack) -> list[str]:
    """Give the finding that kept the slices apart, without the advice that follows it in the window."""
    if state.separate_because is None or stack != state.stack:
        return ["The slices were treated as separate samples."]
    finding = state.dataset.separate_samples or state.separate_because.partition(" So each slice")[0]
    return [finding, "The slices were therefore treated as separate samples."]


def _stacked(state: State, stack: Stack) -> list[str]:
    source, slices, said = state.source, stack.included, []
    if any(piece.pose != Pose() for piece in slices):
        mirrored = sum(piece.pose.mirrored for piece in slices)
        flips = f", {counted(mirrored, 'slice')} being mirrored" if mirrored else ""
        said.append(f"Slices were aligned rigidly, by rotation and translation{flips}.")
    elif keys.ALIGNED in source.adata.obsm:
        said.append("The slices had been aligned beforehand.")
    if [piece.name for piece in stack.slices] != [piece.name for piece in source.stack.slices]:
        said.append(f"We put the slices in the order {listed([piece.name for piece in slices])}.")
    gaps = np.diff([piece.z for piece in slices]) * source.scale
    apart = f"{gaps.mean():.4g}" if np.allclose(gaps, gaps[0], rtol=1e-3) else f"{gaps.min():.4g} to {gaps.max():.4g}"
    unit, origin = source.unit or "coordinate units", _DEPTH_ORIGINS[stack.depth_from]
    return [*said, f"The slices were stacked as one 3D tissue, {apart} {unit} apart ({origin})."]

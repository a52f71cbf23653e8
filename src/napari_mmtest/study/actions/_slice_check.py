"""Never test a false stack: unless the user has chosen, slices that do not lie on one another are kept apart."""

from dataclasses import replace

from napari_mmtest import slices
from napari_mmtest._core import keys
from napari_mmtest._core.progress import Progress, silent
from napari_mmtest.study.model._stacked import StackedData
from napari_mmtest.study.model._state import State

_APART = "So each slice is tested on its own."
_ALIGN = "If they are sections of one tissue, align them to test them as a stack."


def _is_declared(state: State) -> bool:
    """Whether depths or moves, in the file or by hand, say that the slices are meant as a stack."""
    return state.stack.depth_from != "guess" or state.stack.moved or keys.ALIGNED in state.source.adata.obsm


def _key(state: State) -> tuple[object, ...]:
    return "slice check", _is_declared(state), tuple((piece.name, piece.pose) for piece in state.stack.included)


def known_finding(state: State) -> str | None:
    """Return the finding: "" for a true stack, None if it takes a look at the data that has not been taken."""
    adata = state.source.adata
    aligned_before = not state.stack.moved and keys.ALIGNED in adata.obsm and keys.ALIGNMENT in adata.uns
    if len(state.stack.included) < 2 or state.stack.aligned or aligned_before:
        return ""
    return state.dataset.separate_samples or state.source.cache.get(_key(state))


def check_slices(state: State, progress: Progress = silent) -> str | None:
    """Say why the included slices are not one stack, if they are not. Slices that were aligned are one."""
    finding = known_finding(state)
    if finding is None:
        # All spots count, so that a threshold being dragged cannot turn a stack into samples.
        whole = StackedData(state.source, state.stack) if state.stacked.filtered_out.any() else state.stacked
        counts, declared = state.dataset.is_counts, _is_declared(state)
        finding = slices.looks_unregistered(whole.tissue, counts=counts, declared=declared, progress=progress) or ""
        state.source.cache.put(_key(state), finding)
    return finding or None


def is_chosen(state: State) -> bool:
    return state.slices_chosen or (state.test.slices == "separate" and state.separate_because is None)


def settled(state: State) -> State:
    """Set `test.slices` by what `check_slices` has found, unless the user has chosen or it has not been asked yet."""
    finding = None if is_chosen(state) else known_finding(state)
    if finding is None:
        return state
    advice = _APART if state.dataset.separate_samples else f"{_APART} {_ALIGN}"
    because, mode = (f"{finding} {advice}", "separate") if finding else (None, "stack")
    if (because, mode) == (state.separate_because, state.test.slices):
        return state
    return replace(state, test=replace(state.test, slices=mode), separate_because=because)


def checked(state: State, progress: Progress = silent) -> State:
    """Look at the slices if that is still to do, and set `test.slices` by it."""
    if not is_chosen(state):
        check_slices(state, progress)
    return settled(state)

"""Everything that should make a reader cautious, in the words that the window uses."""

from napari_mmtest._core.words import counted
from napari_mmtest.study import State, analysis, derived, wording

_MOST_NAMED = 8


def warnings_of(state: State) -> list[str]:
    said = ["The data is simulated. Nothing in this report is a finding about real tissue."] * state.source.simulated
    said += _outdated(state)
    said += [note.text for note in state.dataset.notes if note.warning]
    if state.separate_because:
        said.append(state.separate_because)
    elif state.test.slices == "stack" and (finding := analysis.check_slices(state)):
        said.append(f"{finding} They were taken as one stack all the same.")
    if state.screening is not None and not state.test_is_stale and (reason := analysis.why_no_domains(state)):
        said.append(reason)
    offers = wording.margin_offer(state), _failed_slices(state), wording.skip_offer(state)
    return [*said, *filter(None, offers), *wording.without_effect(state)]


def _outdated(state: State) -> list[str]:
    if state.screening is None:
        return ["The MM-test has not been run, so this report describes the data only."]
    stale = {"genes": state.test_is_stale, "domains": state.domains_are_stale, "patterns": state.patterns_are_stale}
    names = [name for name, is_stale in stale.items() if is_stale]
    if not names:
        return []
    return [
        f"Out of date: the {', the '.join(names)}. Settings, slices or spots were changed after they were found. "
        "The methods tell how they were made; the quality control shows the present choices."
    ]


def _failed_slices(state: State) -> str | None:
    table = derived.slice_quality(state)
    low = table.index[table["low"] & (table["kept"] > 0)].tolist()
    if not low:
        return None
    names = ", ".join(low[:_MOST_NAMED]) + ", …" * (len(low) > _MOST_NAMED)
    what = "counts" if state.dataset.is_counts else "genes"
    which = counted(len(low), "slice has", "slices have")
    return f"{which} far fewer {what} than the others and may have failed: {names}."

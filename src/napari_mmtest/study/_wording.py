"""The sentences in which the panel and the command line say what a setting means and what was found."""

import numpy as np

from napari_mmtest import screening
from napari_mmtest._core.words import counted
from napari_mmtest.study.model import _derived
from napari_mmtest.study.model._stacked import BY_CHOICE, InputKey, StackedData
from napari_mmtest.study.model._state import State

FAMILY_NAMES = {name: family.title for name, family in screening.FAMILIES.items()}

_BROAD_BETA = 0.8
_FEW_GENES = 0.05
_BEST_MARKERS = 3
_NOTABLE_MARGIN = 0.03


def percent(share: float) -> str:
    return f"{share * 100:.3g}%"


def contents(state: State) -> str:
    spots, slices = len(state.stacked.rows), len(state.stack.included)
    among = (
        f"{slices} of {len(state.stack.slices)} slices"
        if slices < len(state.stack.slices)
        else counted(slices, "slice")
    )
    return f"{counted(spots, 'spot')} in {among}, {counted(len(state.source.genes), 'gene')}"


def left_out(state: State, key: InputKey | None = None) -> list[str]:
    """Say, a sentence for each reason, which spots are left out: now, or of the result with this key."""
    stacked = state.stacked
    if key is not None and (key.quality, key.left_out, key.stack) != (stacked.quality, stacked.left_out, stacked.stack):
        known = {piece.name for piece in key.stack.slices} == set(state.source.tissue.slice_names)
        stacked = StackedData(state.source, key.stack if known else state.stack, key.quality, key.left_out)
    said = []
    for reason, spots in stacked.reasons.items():
        if reason == BY_CHOICE and stacked.left_out:
            said += [f"Left out {step}." for step in stacked.left_out.steps]
        elif spots.any():
            said.append(f"Left out {counted(int(spots.sum()), 'spot')} {reason}.")
    return said


def without_effect(state: State) -> list[str]:
    """Point out settings of the quality control that find nothing to act on in this data."""
    said = []
    if state.quality.drop_margin and state.source.margin is None:
        why = "The file flags its own tissue" if state.dataset.has_tissue_flag else "No low-count margin was seen"
        said.append(f"{why}, so no margin is left out.")
    if state.quality.skip_mito_ribo_hb and not state.source.gene_kinds.any():
        said.append(
            "No gene is named like a mitochondrial, ribosomal or haemoglobin one, so none is left out. "
            "If the genes go by ids, add a table of their symbols."
        )
    return said


def margin_offer(state: State) -> str | None:
    """Point out a low-count margin that still takes part."""
    margin, included = state.source.margin, state.stacked.included
    if margin is None or (spots := int((margin & included).sum())) < _NOTABLE_MARGIN * included.sum():
        return None
    return (
        f"{counted(spots, 'spot')} ({spots / included.sum():.0%}) form a margin with few counts around the tissue. "
        "They look like bare glass, which would make domains of its own."
    )


def skip_offer(state: State) -> str | None:
    """Point out domains whose best markers are mostly mitochondrial, ribosomal or haemoglobin genes."""
    found, kinds = state.domains, state.source.gene_kinds
    if found is None or state.quality.skip_mito_ribo_hb or state.domains_are_stale or not _derived.has_profile(state):
        return None
    best = _derived.markers(state, _BEST_MARKERS)
    marked = best[kinds[best["gene"].to_numpy(np.intp)] != ""]
    doubtful = [k for k, rows in marked.groupby("domain") if 2 * len(rows) > _BEST_MARKERS]
    if not doubtful:
        return None
    which = " or ".join(sorted(set(kinds[marked.loc[marked["domain"].isin(doubtful), "gene"]])))
    names = ", ".join(found.names[k] for k in doubtful)
    return (
        f"The best markers of {'domain' if len(doubtful) == 1 else 'domains'} {names} are {which} genes, "
        "which can follow the state of a section more than its anatomy."
    )


def beta_meaning(state: State) -> str:
    beta, result, stacked = state.test.beta, state.screening, state.stacked
    fresh = result is not None and not state.test_is_stale
    if beta == "all":
        return "Each gene is tested at every scale, and keeps its best."
    if beta == "auto" and not fresh:
        return "β will be chosen by the run: the one from 0.5 to 0.9 that finds most genes."
    separate = state.test.slices == "separate"
    spots = (
        int(np.median(np.unique(stacked.places[stacked.rows], return_counts=True)[1]))
        if separate
        else len(stacked.rows)
    )
    if result is not None and fresh:
        number, neighbours = float(result.beta), result.neighbours
    else:
        number, neighbours = float(beta), screening.neighbour_count(max(spots, 3), float(beta))
    nearest = "nearest" if state.test.distance == "position" else "most alike"
    return (
        f"β {number:.2f}{' (chosen for you)' if beta == 'auto' else ''}: each spot is compared with its "
        f"{neighbours:,} {nearest}{' in its slice' if separate else ''} ({neighbours / spots:.0%})."
    )


def outcome(result: "screening.Screening") -> str:
    verb = "varies" if result.n_selected == 1 else "vary"
    return f"{result.n_selected:,} of {result.n_tested:,} genes {verb} in space, at {percent(result.settings.fdr)} FDR"


def remarks(result: "screening.Screening") -> list[str]:
    """What else a reader of the outcome should know."""
    said = list(result.notes)
    beta = result.settings.beta
    if isinstance(beta, float) and beta > _BROAD_BETA and result.n_selected < _FEW_GENES * result.n_tested:
        said.append("Few genes pass. A smaller β finds thinner structures: try all scales.")
    if untested := len(result.table) - result.n_tested:
        said.append(
            f"Not tested: {counted(untested, 'gene')}, constant or seen in under {result.settings.min_spots} spots."
        )
    return said


def shuffled_outcome(result: "screening.Screening") -> str:
    found = f"With the positions shuffled, {result.n_selected:,} of {result.n_tested:,} genes pass"
    if result.n_selected == 0:
        return f"{found}, as it should be."
    return f"{found}. Shuffled data has no pattern, so these are false; a few can pass by chance."

"""The methods' account of the MM-test, and of where it was run otherwise than in the paper."""

from napari_mmtest._core.words import counted
from napari_mmtest.export.methods._phrases import family_name, listed
from napari_mmtest.screening import FAMILIES, Screening, ScreeningSettings
from napari_mmtest.screening._settings import (
    ALL_SCALES,
    AUTO_BETAS,
    BOTH,
    CLIP,
    DEEP_ENOUGH,
    DEPTH_ROUNDS,
    HISTOLOGY,
    POSITION,
    PRECOMPUTED,
    SHALLOW_SHARE,
)
from napari_mmtest.study import STORED_FEATURES, State, wording


def screening_sentences(state: State) -> list[str]:
    result = state.screening
    if result is None:
        return []
    settings = result.settings
    said = [
        "Spatially variable genes were identified with the MM-test (Wang et al., 2026), using the "
        f"{family_name(settings.family)} variance function ({FAMILIES[settings.family].variance_words}).",
        _neighbourhoods(state, result),
        *_depth(result),
    ]
    if result.n_shallow:
        said.append(
            f"We left {counted(result.n_shallow, 'spot')} with very few counts (none, or under both {DEEP_ENOUGH} and "
            f"{wording.percent(SHALLOW_SHARE)} of the median) out of the test."
        )
    if untested := len(result.table) - result.n_tested:
        said.append(
            f"Genes that were constant or detected in fewer than {settings.min_spots:,} spots were not tested "
            f"(n = {untested:,})."
        )
    made = "resampling and shuffling" if result.beta == ALL_SCALES else "resampling"
    said.append(
        f"The false discovery rate (FDR) was controlled with knockoffs made by {made} each gene's values "
        f"({counted(result.draws, 'draw')} per gene; random seed {settings.seed}); {result.n_selected:,} of "
        f"{result.n_tested:,} tested genes were selected at an FDR of {wording.percent(settings.fdr)}."
    )
    return said


def _neighbourhoods(state: State, result: Screening) -> str:
    distance, separate = _distance(state, result.settings), result.settings.slices == "separate"
    if result.beta == ALL_SCALES:
        return (
            f"Each gene was tested at all scales: the autocorrelation of its Pearson residuals (clipped at {CLIP:g} "
            f"standard deviations) was measured under Gaussian weights on the distance {distance}, at scales "
            f"that double from a few neighbours to the whole {'slice' if separate else 'tissue'}. Their p-values "
            "were joined by a harmonic mean, weighted towards the scales at which the other genes varied. This set "
            "the working dispersion of the MM statistic, for genes and knockoffs alike."
        )
    return (
        f"With β = {result.beta:g}, a spot's neighbourhood was its {result.neighbours:,} nearest spots "
        f"{distance}{' within its slice, on average' if separate else ''}."
    )


def _distance(state: State, settings: ScreeningSettings) -> str:
    model = state.tested.histology_model if state.tested else None
    histology = f"{model or 'colour and texture'} features of the histology image"
    if model == STORED_FEATURES or (state.tested and not state.tested.versions):  # the data does not name their kind
        histology = "features of the histology image that were stored with the data"
    weight = settings.histology_weight
    return {
        POSITION: "in space",
        PRECOMPUTED: "in a given matrix of distances",
        HISTOLOGY: f"in {histology}",
        BOTH: f"in space (weight {1 - weight:g}) and in {histology} (weight {weight:g}), both scaled and summed",
    }.get(settings.distance, f"in the embedding {settings.distance}")


def _depth(result: Screening) -> list[str]:
    if not result.settings.adjusts:
        return []
    if not result.n_reference:
        return ["Counts were adjusted for sequencing depth, taken as each spot's total count."]
    return [
        f"Counts were adjusted for sequencing depth, measured on the {counted(result.n_reference, 'gene')} with the "
        f"least spatial pattern (a weighted sum; the genes were found in {DEPTH_ROUNDS} rounds, starting from total "
        "counts), so that strong markers of one region do not make flat genes look spatial."
    ]


def departure_sentences(state: State) -> list[str]:
    result = state.screening
    if result is None:
        return []
    settings = result.settings
    ours = {
        "testing at all scales, where the paper uses one neighbourhood size": result.beta == ALL_SCALES,
        f"choosing β, from {min(AUTO_BETAS):g} to {max(AUTO_BETAS):g}, as the value that selected most genes against "
        "a separate pilot draw": settings.beta == "auto",
        "the adjustment for sequencing depth": settings.adjusts,
        "the more conservative knockoff+ rule, which adds one to the knockoff count": settings.rule != "paper",
        "several knockoffs per gene": result.draws > 1,
        "keeping neighbourhoods, means and knockoffs within each slice": settings.slices == "separate",
        "for speed, pooling spots into small spatial blocks, with values binned": not settings.exact,
        "the starting values, the number of MM updates and the floor of the dispersion": True,
        "the automatic domains, where the paper clusters by expression alone": bool(
            state.domains and state.domains.inputs.clustering.method == "auto"
        ),
        "the grouping of genes into patterns": bool(state.patterns and state.patterns.found.n_patterns),
    }
    return [
        "The MM statistic and the use of knockoffs are those of Wang et al. The following are this software's own: "
        f"{listed([what for what, applies in ours.items() if applies], '; ')}."
    ]

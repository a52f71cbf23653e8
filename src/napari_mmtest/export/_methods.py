"""A methods paragraph. It tells how the results were made, which the controls may no longer show."""

from dataclasses import replace

import numpy as np

from napari_mmtest import __version__
from napari_mmtest._core import keys
from napari_mmtest._core.words import counted
from napari_mmtest.study import Domains, Pose, Screening, ScreeningSettings, Stack, State, wording

CITATION = (
    "Wang C, Huang Q, Chen Z, Liu J, Xi R (2026). Distribution-free screening of spatially variable genes in "
    "spatial transcriptomics. arXiv:2603.09061."
)
_FAMILIES = {"negative_binomial": "negative binomial", "poisson": "quasi-Poisson", "gaussian": "Gaussian"}
#: The reading options that leave out or change data. An option is None where it did not apply.
_READING = {
    ("off_tissue", "drop"): "Spots outside the tissue were removed.",
    ("controls", "drop"): "Control probes and other features that are not genes were removed.",
    ("genes", "shared"): "Only genes that all slices share were kept.",
    ("genes", "all"): "A gene that a slice's table lacked was taken to have no counts there.",
    ("missing", "drop"): "Genes with missing values were removed.",
    ("missing", "zero"): "Missing values were taken as 0.",
}
_LIBRARIES = {"numpy": "NumPy", "scipy": "SciPy", "numba": "Numba"}


def methods_text(state: State) -> str:
    """Describe the data, the test, the domains, the departures from the paper and the software, and cite it."""
    stack = state.tested.input_key.stack if state.tested else state.stack
    separate = (state.screening.settings if state.screening else state.test).slices == "separate"
    sentences = _data(state, stack, separate)
    if state.screening is not None:
        sentences += _test(state, state.screening)
    if state.domains is not None:
        sentences += _domains(state, state.domains)
    sentences += _further_results(state)
    if state.screening is not None:
        sentences.append(_departures(state, state.screening))
    sentences.append(_software(state))
    return f"{' '.join(sentences)}\n\n{CITATION}\n"


def _listed(items: list[str], separator: str = ", ") -> str:
    last = " and " if separator == ", " else f"{separator}and "
    return items[0] if len(items) == 1 else separator.join(items[:-1]) + last + items[-1]


def _data(state: State, stack: Stack, separate: bool) -> list[str]:
    source, slices = state.source, stack.included
    sizes = dict(zip(source.slice_groups.names, source.slice_groups.partition.sizes, strict=True))
    spots = sum(sizes.get(piece.name, 0) for piece in slices)
    if state.screening is not None:
        spots = state.screening.n_spots + state.screening.n_shallow
    left_out = [piece.name for piece in stack.slices if not piece.included]
    said = [
        f"We analysed {'simulated data of ' if source.simulated else ''}{spots:,} spots in "
        f"{counted(len(slices), 'slice')} and {counted(len(source.genes), 'gene')} ({source.name})."
    ]
    if state.tested is None or state.tested.input_key.data == source.data_key:
        options = source.dataset.options
        said += [sentence for (name, value), sentence in _READING.items() if getattr(options, name) == value]
    if left_out:
        said.append(f"{'Slice' if len(left_out) == 1 else 'Slices'} {_listed(left_out)} of the data took no part.")
    if len(slices) == 1:
        return said
    if separate:
        return [*said, "The slices were treated as separate samples."]
    if any(piece.pose != Pose() for piece in slices):
        mirrored = sum(piece.pose.mirrored for piece in slices)
        flips = f", {counted(mirrored, 'slice')} being mirrored" if mirrored else ""
        said.append(f"Slices were aligned rigidly, by rotation and translation{flips}.")
    elif keys.ALIGNED in source.adata.obsm:
        said.append("The slices had been aligned beforehand.")
    if [piece.name for piece in stack.slices] != [piece.name for piece in source.stack.slices]:
        said.append(f"We put the slices in the order {_listed([piece.name for piece in slices])}.")
    gaps = np.diff([piece.z for piece in slices]) * source.scale
    apart = f"{gaps.mean():.4g}" if np.allclose(gaps, gaps[0], rtol=1e-3) else f"{gaps.min():.4g} to {gaps.max():.4g}"
    origin = {"file": "as recorded in the data", "user": "as set by us", "guess": "assumed from the spot spacing"}
    unit = source.unit or "coordinate units"
    return [*said, f"The slices were stacked as one 3D tissue, {apart} {unit} apart ({origin[stack.depth_from]})."]


def _distance(state: State, settings: ScreeningSettings) -> str:
    model = state.tested.histology_model if state.tested else None
    histology = f"{model or 'colour and texture'} features of the histology image"
    if state.tested and not state.tested.versions:  # tested in Python, on features that the data does not name
        histology = "features of the histology image"
    if settings.distance == "position":
        return "in space"
    if settings.distance == "precomputed":
        return "by a given matrix of distances"
    if settings.distance == "histology":
        return f"by {histology}"
    if settings.distance == "position+histology":
        weight = settings.histology_weight
        return f"by the sum of scaled distances in space (weight {1 - weight:g}) and in {histology} (weight {weight:g})"
    return f"in the embedding {settings.distance}"


def _test(state: State, result: Screening) -> list[str]:
    settings = result.settings
    within = " within its slice, on average" if settings.slices == "separate" else ""
    distance = _distance(state, settings)
    scale = (
        f"at every scale, with distances {distance}"
        if result.beta == "all"
        else f"at β = {result.beta:g}, so that a spot's neighbourhood was its {result.neighbours:,} nearest spots "
        f"{distance}{within}"
    )
    said = [
        "Spatially variable genes were identified with the MM-test (Wang et al., 2026), using the "
        f"{_FAMILIES[settings.family]} variance function, {scale}."
    ]
    if result.n_shallow:
        said.append(
            f"We left {counted(result.n_shallow, 'spot')} with very few counts (none, or under both 200 and a fifth "
            "of the median) out of the test."
        )
    if untested := len(result.table) - result.n_tested:
        said.append(
            f"Genes that were constant or detected in fewer than {settings.min_spots:,} spots were not tested "
            f"(n = {untested:,})."
        )
    said.append(
        f"The false discovery rate (FDR) was controlled with knockoffs made by resampling each gene's values "
        f"({counted(result.draws, 'draw')} per gene; random seed {settings.seed}); {result.n_selected:,} of "
        f"{result.n_tested:,} tested genes were selected at an FDR of {wording.percent(settings.fdr)}."
    )
    return said


def _domains(state: State, found: Domains) -> list[str]:
    settings, test = found.inputs.clustering, found.inputs.test
    genes = f"the {found.n_genes:,} {'best-ranked ' if settings.top_genes == found.n_genes else ''}selected genes"
    if not found.inputs.input_key.data:
        genes += " of an earlier run"
    elif state.tested is None or found.inputs != replace(state.clustering_inputs, clustering=settings):
        genes += (
            f" of an earlier run ({counted(len(found.inputs.input_key.stack.included), 'slice')}, "
            f"{_FAMILIES[test.family]}, β = {test.beta}, FDR {wording.percent(test.fdr)})"
        )
    logged = "values were" if test.family == "gaussian" else "counts were scaled to the mean depth, log-transformed,"
    components = min(10 if settings.method == "kmeans" else 30, found.n_genes)
    reduced = counted(components, "principal component")
    said = [f"For {genes}, {logged} z-scored (clipped at 10) and reduced to {reduced}."]
    if settings.remove_slice_shifts:
        said.append("Shifts shared by the spots of a slice were removed from the components.")
    if settings.smoothing:
        said.append(f"Each spot's components were mixed with its spatial neighbours' (weight {settings.smoothing:g}).")
    if settings.method == "kmeans":
        how = f"k-means (k = {settings.n_domains}"
    else:
        sought = f", searched for to give {settings.n_domains} domains" if settings.n_domains else ""
        how = (
            f"the {settings.method.capitalize()} algorithm on a shared-nearest-neighbour graph "
            f"(20 neighbours; resolution {found.resolution:.3g}{sought}"
        )
    count = counted(len(found.live), "spatial domain")
    edits = [edit for edit in found.edits if not edit.startswith(("renamed", "recoloured"))]
    said.append(f"Spots were clustered by {how}; seed {settings.seed}){'' if edits else f', giving {count}'}.")
    said += found.notes
    if edits:
        said.append(f"We then edited the domains ({'; '.join(edits)}), which left {count}.")
    said.append("Marker genes were ranked by effect size, without p-values, as the domains derive from the same data.")
    return said


def _further_results(state: State) -> list[str]:
    said = []
    if state.umap is not None:
        same = state.domains is not None and not state.umap_is_stale and not state.domains_are_stale
        components = "the principal components of the same genes" if same else "principal components of selected genes"
        said.append(f"The UMAP was computed from {components}.")
    if state.comparison is not None:
        rivals = _listed([f"{rival.title} ({rival.selected.sum():,})" for rival in state.comparison.rivals])
        said.append(
            f"For comparison, genes were also selected with this software's own implementations of {rivals}, "
            "and each list was clustered in the same way, aiming at the same number of domains."
        )
    return said


def _departures(state: State, result: Screening) -> str:
    settings = result.settings
    ours = ["the starting values, the number of MM updates and the floor of the dispersion are this software's own"]
    if settings.adjusts:
        ours.append("counts were divided by each spot's relative sequencing depth before testing")
    if settings.rule != "paper":
        ours.append("the more conservative knockoff+ rule was used, which adds one to the knockoff count")
    if result.draws > 1:
        ours.append("several knockoffs were drawn per gene")
    if settings.beta == "auto":
        ours.append("β was chosen from 0.5 to 0.9 as the value that selected most genes against a separate pilot draw")
    if settings.slices == "separate":
        ours.append("neighbourhoods, means and knockoffs were kept within each slice")
    if not settings.exact:
        ours.append("for speed, neighbourhood means were approximated on small groups of spots, with values binned")
    return f"The analysis departs from Wang et al. as follows: {_listed(ours, '; ')}."


def _software(state: State) -> str:
    """Name the versions that computed the results, which for a reopened study may not be those installed."""
    versions = {
        name: number for result in (state.domains, state.tested) if result for name, number in result.versions.items()
    }
    ours = versions.pop("napari-mmtest", None if state.tested else __version__)
    libraries = [f"{_LIBRARIES.get(name, name)} {number}" for name, number in sorted(versions.items())]
    used = f"We used napari-mmtest{f' {ours}' if ours else ''}, an independent implementation of the test"
    return f"{used}, with {_listed(libraries)}." if libraries else f"{used}."

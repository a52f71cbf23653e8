"""The methods' account of what was made from the selected genes: domains, patterns, the UMAP and comparisons."""

from napari_mmtest import patterns
from napari_mmtest._core.words import counted
from napari_mmtest.domains import (
    AUTO_METHOD,
    AUTO_SHIFTS,
    KMEANS_COMPONENTS,
    N_COMPONENTS,
    N_NEIGHBOURS,
    SPATIAL_NEIGHBOURS,
    Z_CLIP,
)
from napari_mmtest.export.methods._phrases import family_name, listed
from napari_mmtest.screening._settings import ALL_SCALES
from napari_mmtest.study import Domains, GeneInputs, State, wording

_MOST_NAMED = 10


def domain_sentences(state: State) -> list[str]:
    found = state.domains
    if found is None:
        return []
    inputs, settings = found.inputs, found.inputs.clustering
    best = "best-ranked " if settings.top_genes == found.n_genes else ""
    values = "values were"
    if inputs.test.counts:
        depth = "the depth measured on flat genes" if inputs.test.uses_flat_genes else "total counts"
        values = f"counts were scaled by {depth}, log-transformed,"
    components = min(KMEANS_COMPONENTS if settings.method == "kmeans" else N_COMPONENTS, found.n_genes)
    said = [
        f"Spatial domains were found from {found.n_genes:,} {best}selected genes{_earlier_run(state, inputs)}"
        f"{_skipped(state, inputs)}.",
        f"Their {values} z-scored (clipped at {Z_CLIP:g}) and reduced to {counted(components, 'principal component')}.",
        *(_automatic(found) if settings.method == "auto" else _by_expression(found)),
        *found.notes,
    ]
    if edits := _edits(found):
        left = counted(len(found.live), "spatial domain")
        said.append(f"We then edited the domains ({'; '.join(edits)}), which left {left}.")
    said.append("Marker genes were ranked by effect size, without p-values, as the domains derive from the same data.")
    return said


def _edits(found: Domains) -> list[str]:
    return [edit for edit in found.edits if not edit.startswith(("renamed", "recoloured"))]


def _earlier_run(state: State, inputs: GeneInputs) -> str:
    """Describe the test that the genes came from, if it is not the one that the methods have told of."""
    if not inputs.input_key.data:
        return " of an earlier run"
    test, now = inputs.test, state.gene_inputs
    same = (inputs.input_key, test, inputs.histology_model) == (now.input_key, now.test, now.histology_model)
    if state.tested is not None and same:
        return ""
    facts = [
        counted(len(inputs.input_key.stack.included), "slice"),
        *(["other spots left out"] if inputs.input_key.spots != now.input_key.spots else []),
        family_name(test.family),
        "all scales" if test.beta == ALL_SCALES else f"β = {test.beta}",
        f"FDR {wording.percent(test.fdr)}",
    ]
    return f" of an earlier run ({', '.join(facts)})"


def _skipped(state: State, inputs: GeneInputs) -> str:
    genes, source = list(inputs.skipped_genes), state.source
    if not genes:
        return ""
    if inputs.input_key.data != source.data_key:
        return f", after leaving out {counted(len(genes), 'gene')}"
    kinds = source.gene_kinds[genes].tolist()
    phrases = [counted(kinds.count(kind), f"{kind} gene") for kind in sorted(set(kinds) - {""})]
    others = [str(source.genes[gene]) for gene, kind in zip(genes, kinds, strict=True) if not kind]
    phrases += others if len(others) <= _MOST_NAMED else [f"{len(others):,} genes of our choice"]
    return f", after leaving out {listed(phrases)}"


def _automatic(found: Domains) -> list[str]:
    settings, several = found.inputs.clustering, len(found.inputs.input_key.stack.included) > 1
    level = found.level or settings.n_domains or len(found.live)
    cut = f"The tree was cut into {counted(level, 'spatial domain')}"
    if settings.n_domains is None or level == found.auto_level:
        cut += ", the number that the data chose"
    else:
        cut += ", a level of detail that we chose" + f" (the data chose {found.auto_level})" * bool(found.auto_level)
    return [*[AUTO_SHIFTS] * several, AUTO_METHOD, f"{cut}; the random seed was {settings.seed}."]


def _by_expression(found: Domains) -> list[str]:
    settings, said = found.inputs.clustering, []
    if settings.remove_slice_shifts and len(found.inputs.input_key.stack.included) > 1:
        said.append("Shifts shared by the spots of a slice were removed from the components.")
    if settings.smoothing:
        said.append(
            f"Each spot's components were mixed with those of its {SPATIAL_NEIGHBOURS} nearest spots in space "
            f"(weight {settings.smoothing:g})."
        )
    if settings.method == "kmeans":
        how = f"k-means (k = {settings.n_domains}"
    else:
        sought = f", searched for to give {settings.n_domains} domains" if settings.n_domains else ""
        how = (
            f"the {settings.method.capitalize()} algorithm on a shared-nearest-neighbour graph "
            f"({N_NEIGHBOURS} neighbours; resolution {found.resolution:.3g}{sought}"
        )
    outcome = "" if _edits(found) else f", giving {counted(len(found.live), 'spatial domain')}"
    return [*said, f"Spots were clustered by {how}; seed {settings.seed}){outcome}."]


def pattern_sentences(state: State) -> list[str]:
    if state.patterns is None or not state.patterns.found.n_patterns:
        return []
    found, inputs = state.patterns.found, state.patterns.inputs
    number = "" if found.n_patterns == found.n_auto else f", a number that we chose (the data chose {found.n_auto})"
    return [
        patterns.METHOD,
        f"Of {len(found.genes):,} genes{_earlier_run(state, inputs)}{_skipped(state, inputs)}, "
        f"{found.sizes.sum():,} fell into {counted(found.n_patterns, 'pattern')}{number}.",
    ]


def further_sentences(state: State) -> list[str]:
    said = []
    if state.umap is not None:
        same = state.domains is not None and not state.umap_is_stale and not state.domains_are_stale
        components = "the domains' principal components" if same else "principal components of selected genes"
        said.append(f"The UMAP was computed from {components}.")
    if state.comparison is not None:
        rivals = listed([f"{rival.title} ({rival.selected.sum():,})" for rival in state.comparison.rivals])
        said.append(
            f"For comparison, genes were also selected with this software's own implementations of {rivals}, "
            "and each list was clustered in the same way, aiming at the same number of domains."
        )
    return said

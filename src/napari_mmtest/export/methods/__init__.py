"""A methods paragraph. It tells how the results were made, which the controls may no longer show."""

from napari_mmtest import __version__
from napari_mmtest.export.methods._data import data_sentences
from napari_mmtest.export.methods._domains import domain_sentences, further_sentences, pattern_sentences
from napari_mmtest.export.methods._phrases import listed
from napari_mmtest.export.methods._test import departure_sentences, screening_sentences
from napari_mmtest.study import State

CITATION = (
    "Wang C, Huang Q, Chen Z, Liu J, Xi R (2026). Distribution-free screening of spatially variable genes in "
    "spatial transcriptomics. arXiv:2603.09061."
)
_LIBRARIES = {"numpy": "NumPy", "scipy": "SciPy", "numba": "Numba"}


def methods_text(state: State) -> str:
    """Describe the data, the test, the domains, the departures from the paper and the software, and cite it."""
    return f"{' '.join(methods_parts(state).values())}\n\n{CITATION}\n"


def methods_parts(state: State) -> dict[str, str]:
    """Return the paragraph in parts, each under a heading. Steps that were not taken have none."""
    parts = {
        "Data": data_sentences(state),
        "Genes": screening_sentences(state),
        "Domains": domain_sentences(state),
        "Patterns": pattern_sentences(state),
        "Further results": further_sentences(state),
        "Departures from the paper": departure_sentences(state),
        "Software": [_software(state)],
    }
    return {heading: " ".join(sentences) for heading, sentences in parts.items() if sentences}


def _software(state: State) -> str:
    """Name the versions that computed the results, which for a reopened study may not be those installed."""
    versions = {
        name: number for result in (state.domains, state.tested) if result for name, number in result.versions.items()
    }
    ours = versions.pop("napari-mmtest", None if state.tested else __version__)
    libraries = [f"{_LIBRARIES.get(name, name)} {number}" for name, number in sorted(versions.items())]
    used = f"We used napari-mmtest{f' {ours}' if ours else ''}, an independent implementation of the test"
    return f"{used}, with {listed(libraries)}." if libraries else f"{used}."

from dataclasses import replace

import numpy as np
import pytest

import napari_mmtest as mm
from napari_mmtest.study import Categories, LegendEntry, Scene, Study, analysis, curation, opening, rgba

AWKWARD = ("=1+1", "</script><b>", "a/b", "$x$", "海马")


@pytest.fixture(scope="session")
def awkward():
    return AWKWARD


@pytest.fixture(scope="session")
def brain():
    """A small simulated brain whose best marker genes have awkward names."""
    adata = mm.simulated_brain(n_spots=2400, n_genes=150, n_slices=6)
    names = list(adata.var_names)
    strength = np.asarray(adata.X.mean(axis=0)).ravel() * (adata.var["true_marker_of"] != "").to_numpy()
    for place, name in zip(np.argsort(-strength), AWKWARD, strict=False):
        names[place] = name
    adata.var_names = names
    return adata


@pytest.fixture(scope="session")
def opened(brain, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "brain's {{data}} 海马.h5ad"
    brain.write_h5ad(path)
    return opening.open_files([path])


@pytest.fixture(scope="session")
def analysed(opened):
    """The brain after a run, its first five domains renamed awkwardly."""
    study = Study(opened)
    study.set_clustering(method="kmeans", n_domains=7)
    study.set_tested(analysis.run_test(study.current))
    domains = analysis.find_domains(study.current)
    for k, name in enumerate(AWKWARD):
        domains = curation.rename(domains, k, name)
    study.set_domains(domains)
    return study.current


@pytest.fixture
def make_scene():
    """Make a scene of solid spots, each in a colour of its own."""

    def make(positions, diameter=1.0, unit="µm", **changes):
        positions = np.array(positions, float)
        palette = ("#e0503a", "#3d8bf2", "#19b394", "#f59e1b")[: len(positions)]
        colors = np.array([rgba(palette[i % 4]) for i in range(len(positions))], np.uint8)
        legend = Categories("Domain", tuple(LegendEntry(f"d{i}", color, 1) for i, color in enumerate(palette)))
        solid = np.ones(len(positions), bool)
        return replace(Scene(positions, colors, solid, ~solid, diameter, legend, "Title", unit), **changes)

    return make

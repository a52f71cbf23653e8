"""Small studies for the tests, each computed once."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

import napari_mmtest as mm
from napari_mmtest import io
from napari_mmtest.study import DataSource, Study, analysis, opening, pipeline

AWKWARD_NAMES = ["=1+1", "</script><b>", "a/b", "$x$", "海马"]


def small_brain():
    return _small_brain().copy()


@cache
def _small_brain():
    return mm.simulated_brain(n_spots=2400, n_genes=300, n_slices=8)


def opened(adata, name="small brain"):
    return opening.first_state(DataSource(io.open_anndata(adata, io.ReadOptions(), name=name, format="AnnData")))


def analyse(state):
    study = Study(state)
    study.set_tested(analysis.run_test(study.current))
    study.set_domains(analysis.find_domains(study.current))
    return study.current


@cache
def analysed():
    return analyse(opened(small_brain()))


def viewed(state, **changes):
    return replace(state, view=replace(state.view, **changes))


def banded(slices=2, side=18, seed=0):
    """Stacked square slices with four bands along x, each with 6 markers, among 80 genes."""
    random = np.random.default_rng(seed)
    x, y, z = (axis.ravel() for axis in np.meshgrid(*[np.arange(side)] * 2, np.arange(slices), indexing="ij"))
    band = 4 * x // side
    means = np.full((len(x), 80), 4.0)
    means[:, :24] *= 1 + 4 * (band[:, None] == np.arange(24) // 6)
    names = ["mt-Co1", "Rpl13", "Hbb-bs", *(f"gene{i}" for i in range(3, 80))]
    return AnnData(
        sparse.csr_matrix(random.poisson(means), dtype=np.float32),
        obs=pd.DataFrame(
            {"slice": pd.Categorical([f"s{k + 1}" for k in z]), "band": band}, [f"spot{i}" for i in range(len(x))]
        ),
        var=pd.DataFrame(index=names),
        obsm={"spatial": np.column_stack([x, y, z]) * 100.0 + [0, 0, 50]},
    )


def main_button(state):
    """Take the steps as the window does."""
    study, step = Study(state), pipeline.TEST
    while step:
        step.apply(study, step.work(study.current))
        step = pipeline.next_step(study.current)
    return study.current


@cache
def analysed_bands():
    return main_button(opened(banded(), "bands"))

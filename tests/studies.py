"""Small studies for the tests, each computed once."""

from dataclasses import replace
from functools import cache

import napari_mmtest as mm
from napari_mmtest import io
from napari_mmtest.study import DataSource, Study, analysis, opening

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

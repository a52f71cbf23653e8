"""What programs written against release 0.1 rely on. Entries may be added here, but never changed or removed."""

import inspect

import pytest

import napari_mmtest as mm
from napari_mmtest._cli import run_parser, window_parser

PLACES = {"layer": None, "spatial_key": None, "slice_key": None, "progress": None}
READING = "matrix positions gene_names slice_column z unit genes controls off_tissue missing bin_size table genes_in"
FUNCTIONS = {
    "align_slices": (["adata"], {"mirror": True, "seed": 0} | PLACES),
    "find_domains": (
        ["adata"],
        {"method": "louvain", "resolution": 1.4, "n_domains": None, "smoothing": 0.0, "remove_slice_shifts": False}
        | {"top_genes": None, "seed": 0}
        | PLACES,
    ),
    "histology_features": (["adata"], {"model": None, "progress": None}),
    "mm_test": (
        ["adata"],
        {"beta": 0.9, "family": "negative_binomial", "fdr": 0.05, "adjust_depth": True, "slices": "stack"}
        | {"rule": "knockoff+", "knockoff_draws": None, "min_spots": 10, "exact": False, "seed": 0}
        | {"distance": "position", "histology_weight": 0.5, "client": None, "n_threads": None}
        | PLACES,
    ),
    "read": (["paths"], dict.fromkeys([*READING.split(), "decimal", "encoding", "on_disk", "progress"])),
    "simulated_brain": ([], {"n_spots": 11000, "n_genes": 2000, "n_slices": 20, "seed": 0, "progress": None}),
}
FLAGS = {
    "beta": [0.7, "auto"],
    "family": ["negative_binomial", "poisson", "gaussian"],
    "fdr": [0.1],
    "slices": ["stack", "separate"],
    "rule": ["knockoff+", "paper"],
    "knockoff_draws": [3],
    "min_spots": [0],
    "distance": ["histology", "X_pca"],
    "histology_weight": [0.25],
    "seed": [4],
    "method": ["louvain", "leiden", "kmeans"],
    "resolution": [0.8],
    "n_domains": [7],
    "smoothing": [0.3],
    "top_genes": [20],
    "matrix": ["layers/counts"],
    "positions": ["obs/x,y"],
    "gene_names": ["var/symbol"],
    "slice_column": ["section", ""],
    "z": ["depth", "slice"],
    "unit": ["µm", "mm", "px", "unknown"],
    "genes": ["all", "shared"],
    "controls": ["drop", "keep"],
    "off_tissue": ["drop", "keep"],
    "missing": ["drop", "zero"],
    "table": ["Sheet 2"],
    "bin_size": [0, 16],
    "genes_in": ["rows", "columns"],
    "decimal": [".", ","],
    "encoding": ["cp1252"],
    "scheduler": ["tcp://node:8786"],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_keep_their_arguments_and_defaults(name):
    positional, defaults = FUNCTIONS[name]
    parameters = inspect.signature(getattr(mm, name)).parameters
    assert name in mm.__all__ and list(parameters)[: len(positional)] == positional
    assert {key: repr(parameters[key].default) for key in defaults} == {key: repr(v) for key, v in defaults.items()}
    assert [key for key, parameter in parameters.items() if parameter.default is parameter.empty] == positional


def test_errors_keep_their_kinds():
    assert issubclass(mm.InputError, ValueError) and not issubclass(mm.Cancelled, mm.InputError)


def test_analyze_takes_the_options_of_both_functions():
    def names(function):
        return set(inspect.signature(function).parameters)

    assert names(mm.mm_test) | names(mm.find_domains) | names(mm.find_patterns) <= names(mm.analyze)


def test_flags_keep_their_spellings_and_values():
    parser = run_parser()

    def parsed(*flags):
        return vars(parser.parse_args(["a.h5ad", "--out", "results", *flags]))

    for name, values in FLAGS.items():
        for spelling in {name, name.replace("_", "-")}:
            assert [repr(parsed(f"--{spelling}", str(value))[name]) for value in values] == list(map(repr, values))
    for name in ("adjust_depth", "exact", "remove_slice_shifts", "on_disk"):
        for spelling in {name, name.replace("_", "-")}:
            assert parsed(f"--{spelling}")[name] is True and parsed(f"--no-{spelling}")[name] is False
    for name in ("sample", "align", "overwrite_input", "quiet"):
        assert parsed(f"--{name.replace('_', '-')}")[name] is True and parsed()[name] is False
    assert not (FLAGS.keys() - {"scheduler"}) & parsed().keys(), "a flag that is not given must not override a study's"
    assert window_parser().parse_args(["a.h5ad", "b.h5ad", "--run"]).run

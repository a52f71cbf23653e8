"""The command line: `napari-mmtest [DATA...]` opens the window, `napari-mmtest run` needs none."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from napari_mmtest import __version__
from napari_mmtest._core.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        if arguments[:1] == ["run"]:
            options = run_parser().parse_args(arguments[1:])
            from napari_mmtest._batch import run

            run(options)
        else:
            options = window_parser().parse_args(arguments)
            from napari_mmtest._launch import open_window

            open_window(options.data, run=options.run)
    except InputError as error:
        print(f"napari-mmtest: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("napari-mmtest: stopped.", file=sys.stderr)
        return 130
    return 0


def window_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="napari-mmtest",
        description="Open spatial transcriptomics data in napari; with no DATA, a simulated brain.",
        epilog="To analyse data without a window, see: napari-mmtest run --help",
        allow_abbrev=False,
    )
    parser.add_argument("data", nargs="*", type=Path, metavar="DATA", help="files or folders; several are slices")
    parser.add_argument("--run", action="store_true", help="start the MM-test as soon as the data is open")
    parser.add_argument("--version", action="version", version=f"napari-mmtest {__version__}")
    return parser


def run_parser() -> argparse.ArgumentParser:
    """An option that is not given stays absent, so that a saved study's own setting or the default holds."""
    parser = argparse.ArgumentParser(
        prog="napari-mmtest run",
        description="Find spatially variable genes and domains, with no window.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.add_argument(
        "data", nargs="*", type=Path, default=[], metavar="DATA", help="files or folders; several are slices"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument("--sample", action="store_true", default=False, help="use the simulated brain in place of DATA")
    parser.add_argument("--align", action="store_true", default=False, help="register the slices first")
    parser.add_argument(
        "--overwrite-input", action="store_true", default=False, help="allow a result to replace an input file"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", default=None, help="spread the test over this dask cluster")
    parser.add_argument("--quiet", action="store_true", default=False, help="show no progress bar")

    def option(group: argparse._ArgumentGroup, name: str, words: str, **more: object) -> None:
        spellings = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
        group.add_argument(*spellings, dest=name, help=words, **more)  # type: ignore[arg-type]

    switch = argparse.BooleanOptionalAction
    test = parser.add_argument_group("the test")
    option(test, "beta", "a neighbourhood is n to this power of the n spots, or 'auto' (0.9)", type=_beta)
    option(
        test, "family", "the variance family (negative_binomial)", choices=["negative_binomial", "poisson", "gaussian"]
    )
    option(test, "fdr", "the target false discovery rate (0.05)", type=float)
    option(test, "adjust_depth", "scale spots to one sequencing depth (on)", action=switch)
    option(test, "slices", "one tissue, or unrelated samples (stack)", choices=["stack", "separate"])
    option(test, "rule", "the knockoff rule (knockoff+)", choices=["knockoff+", "paper"])
    option(test, "knockoff_draws", "knockoffs a gene (by the number of genes)", type=int, metavar="N")
    option(test, "min_spots", "test only genes seen in this many spots (10)", type=int, metavar="N")
    option(test, "exact", "use no approximation (off)", action=switch)
    option(test, "distance", "position, histology, position+histology or a key of obsm (position)")
    option(test, "histology_weight", "histology's share in position+histology (0.5)", type=float, metavar="W")
    option(test, "seed", "the seed of the test and the clustering (0)", type=int)

    domains = parser.add_argument_group("domains")
    option(domains, "method", "the clustering (louvain)", choices=["louvain", "leiden", "kmeans"])
    option(domains, "resolution", "higher gives more domains (1.4)", type=float)
    option(domains, "n_domains", "find this many domains", type=int, metavar="N")
    option(domains, "smoothing", "0 to 1: mix each spot with its neighbours (0)", type=float)
    option(domains, "remove_slice_shifts", "remove differences between slices (off)", action=switch)
    option(domains, "top_genes", "use only the best N selected genes", type=int, metavar="N")

    reading = parser.add_argument_group("reading (each is guessed, and the guess reported, unless given)")
    option(reading, "matrix", "X, raw or layers/NAME")
    option(reading, "positions", "where the positions are")
    option(reading, "gene_names", "where the genes' names are")
    option(reading, "slice_column", "the column that names each spot's slice")
    option(reading, "z", "whether z is a depth or a slice number", choices=["depth", "slice"])
    option(
        reading,
        "unit",
        "the unit of the positions: um, mm, px or unknown",
        type=lambda unit: {"um": "µm"}.get(unit, unit),
    )
    option(reading, "genes", "keep all genes, or those that all slices share", choices=["all", "shared"])
    option(reading, "controls", "blank and control probes", choices=["drop", "keep"])
    option(reading, "off_tissue", "spots that are not under the tissue", choices=["drop", "keep"])
    option(reading, "missing", "leave out genes with missing values, or take those as 0", choices=["drop", "zero"])
    option(reading, "table", "the table of a SpatialData store, or the sheet of a workbook", metavar="NAME")
    option(reading, "bin_size", "the bin size for Visium HD and Stereo-seq", type=int, metavar="N")
    option(reading, "genes_in", "how a table is laid out", choices=["rows", "columns"])
    option(reading, "decimal", "a table's decimal mark", choices=[".", ","], metavar="MARK")
    option(reading, "encoding", "a table's text encoding, such as cp1252")
    option(reading, "on_disk", "stream the matrix from disk (when it would not fit)", action=switch)
    return parser


def _beta(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number between 0 and 1 nor 'auto'") from None

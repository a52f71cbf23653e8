"""The command line: `napari-mmtest [DATA...]` opens the window, `napari-mmtest run` needs none."""

import argparse
import codecs
import io as streams
import sys
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from napari_mmtest import __version__
from napari_mmtest._core.errors import InputError

_SPELLED_OUT = {"β": "beta", "µ": "u", "μ": "u", "×": "x", "…": "...", "–": "-", "“": '"', "”": '"', "’": "'"}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    _print_in_any_encoding()
    try:
        if arguments[:1] == ["run"]:
            options = run_parser().parse_args(arguments[1:])
            from napari_mmtest._batch import run

            run(options)
        else:
            options = window_parser().parse_args(arguments)
            if options.add_shortcut:
                from napari_mmtest._shortcut import add_shortcut

                print("Added:", *add_shortcut(), sep="\n  ")
                return 0
            from napari_mmtest._launch import open_window

            open_window(options.data, run=options.run)
    except InputError as error:
        print(f"napari-mmtest: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("napari-mmtest: stopped.", file=sys.stderr)
        return 130
    except MemoryError:
        print("napari-mmtest: there is not enough memory. Close other programs, or give --on-disk.", file=sys.stderr)
        return 1
    except BrokenPipeError:  # whatever read the output, such as `head`, has stopped
        return 1
    except Exception as error:
        from napari_mmtest._core.log import report_bug

        print(f"napari-mmtest: {report_bug(error, 'running the command').message}", file=sys.stderr)
        return 1
    return 0


def _print_in_any_encoding() -> None:
    """On Windows redirected output takes a code page, which may lack β, µ or the letters of a file's name."""
    codecs.register_error("napari_mmtest", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, streams.TextIOWrapper):
            stream.reconfigure(errors="napari_mmtest")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letters = unicodedata.normalize("NFC", error.object[error.start : error.end])
    return "".join(_SPELLED_OUT.get(c) or c.encode("ascii", "backslashreplace").decode() for c in letters), error.end


def window_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="napari-mmtest",
        description="Open spatial transcriptomics data in napari; with no DATA, a simulated brain.",
        epilog="To analyse data without a window, see: napari-mmtest run --help",
        allow_abbrev=False,
    )
    parser.add_argument("data", nargs="*", type=Path, metavar="DATA", help="files or folders; several are slices")
    parser.add_argument("--run", action="store_true", help="start the MM-test as soon as the data is open")
    parser.add_argument(
        "--add-shortcut", action="store_true", help="add a shortcut to the desktop and the applications, and exit"
    )
    parser.add_argument("--version", action="version", version=f"napari-mmtest {__version__}")
    return parser


def run_parser() -> argparse.ArgumentParser:
    """An option that is not given stays absent, so that a saved study's own setting or the default holds."""
    from napari_mmtest import domains, io, patterns, screening, study

    parser = argparse.ArgumentParser(
        prog="napari-mmtest run",
        description="Find spatially variable genes and domains, with no window. With no options it does what the "
        "window's main button does. Slices that do not lie on one another are then tested separately.",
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

    group = parser.add_argument_group("the test", _defaults(study.opening.DEFAULT_TEST))
    screening.ScreeningSettings.add_flags(group)

    group = parser.add_argument_group(
        "domains and patterns",
        f"{_defaults(study.opening.DEFAULT_CLUSTERING)} A resolution or smoothing with no method means louvain.",
    )
    domains.DomainSettings.add_flags(group, skip=("seed",))
    patterns.PatternSettings.add_flags(group)

    group = parser.add_argument_group("quality control")
    study.QualitySettings.add_flags(group)
    group.add_argument(
        "--leave-out",
        type=Path,
        default=None,
        metavar="FILE",
        help="leave out the spots named in this file, one a line",
    )
    group.add_argument(
        "--only-domains", nargs="+", default=None, metavar="NAME", help="analyse only these domains of a saved study"
    )

    io.ReadOptions.add_flags(
        parser.add_argument_group("reading (each is guessed, and the guess reported, unless given)")
    )
    return parser


def _defaults(settings: object) -> str:
    shown = {name: value for name, value in vars(settings).items() if value is not None and name != "slices"}
    pairs = (f"{name.replace('_', '-')} {('off', 'on')[v] if isinstance(v, bool) else v}" for name, v in shown.items())
    return f"Defaults: {', '.join(pairs)}."

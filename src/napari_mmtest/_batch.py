"""`napari-mmtest run`: the steps that the panel takes, from files to a folder of results."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from tqdm import tqdm

from napari_mmtest import domains, export, figures, io, screening
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.words import counted
from napari_mmtest.study import State, Study, analysis, is_input, opening, save_study, wording

_RESULTS = (
    "genes.csv",
    "spots.csv",
    "markers.csv",
    "study.h5ad",
    "figure.png",
    "figure.pdf",
    "view.html",
    "methods.txt",
)


def run(options: Namespace) -> None:
    if bool(options.data) == options.sample:
        raise InputError("Name the data to analyse, or give --sample alone for the simulated brain.")
    if options.out.exists() and not options.out.is_dir():
        raise InputError(f"{options.out} is a file. Give --out a folder.")
    test_options = _given(options, screening.ScreeningSettings)
    screening.ScreeningSettings(**test_options)  # a mistake here should not wait for a long read
    with _step("Reading", options) as progress:
        study = Study(_open(options, progress))
    state = study.current
    _say(f"{state.source.name}: {wording.contents(state)}.", *(note.text for note in state.dataset.notes))
    if not state.dataset.is_counts and "family" not in test_options and state.tested is None:
        raise InputError("These values are not counts. Give --family gaussian to test them, or use the raw counts.")
    study.set_test(**test_options)
    study.set_clustering(**_given(options, domains.DomainSettings))
    _make_room(options, state)

    if options.align:
        with _step("Aligning", options) as progress:
            study.set_stack(analysis.align(study.current, progress), "aligning")
    elif study.current.test.slices == "stack" and (warning := analysis.registration_warning(study.current)):
        _say(f"{warning} (Use --align, or --slices separate.)")
    with _step("MM-test", options) as progress, _cluster(options.scheduler) as client:
        tested = analysis.run_test(study.current, progress, client=client)
    study.set_tested(tested)
    _say(f"{wording.outcome(tested.screening)}.", *wording.remarks(tested.screening))
    if reason := analysis.why_no_domains(study.current):
        study.set_domains_aside()
        _say(reason)
    elif study.current.domains is None or study.current.domains_are_stale:
        with _step("Domains", options) as progress:
            found = analysis.find_domains(study.current, progress)
        study.set_domains(found)
        _say(f"{counted(len(found.live), 'domain')}.", *found.notes)
    with _step("Writing", options) as progress:
        warning = _write(study.current, options.out, progress)
    if warning:
        _say(warning)
    _say(f"The results are in {options.out}. The figure is {options.out / 'figure.png'}.")


def _given(options: Namespace, settings: type) -> dict[str, Any]:
    return {field.name: getattr(options, field.name) for field in fields(settings) if hasattr(options, field.name)}


def _open(options: Namespace, progress: Progress) -> State:
    if options.sample:
        return opening.open_sample(opening.SIMULATED_BRAIN, progress)
    try:
        return opening.open_files(options.data, io.ReadOptions(**_given(options, io.ReadOptions)), progress)
    except io.Ambiguous as error:
        flag = "--" + error.choice.field.replace("_", "-")
        answers = " or ".join(f"{flag} {value}" for value, _ in error.choice.alternatives)
        raise InputError(f"{error} Here: {answers}") from error


def _make_room(options: Namespace, state: State) -> None:
    for name in _RESULTS:
        if is_input(state, options.out / name) and not options.overwrite_input:
            raise InputError(f"{options.out / name} is an input. Choose another --out, or add --overwrite-input.")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"The folder {options.out} cannot be made ({error.strerror}). Choose another --out."
        ) from error


def _write(state: State, out: Path, progress: Progress) -> str | None:
    """Write the results. Return what the user should know about them, if anything."""
    save_study(state, out / "study.h5ad", subprogress(progress, 0, 0.3))
    export.save_table(state, "genes", out / "genes.csv")
    export.save_table(state, "spots", out / "spots.csv")
    if figures.PLOTS["markers"].available(state) is None:
        export.save_table(state, "markers", out / "markers.csv")
    else:
        (out / "markers.csv").unlink(missing_ok=True)  # an earlier run's would pass for this one's
    export.save_text(export.methods_text(state), out / "methods.txt")
    page = figures.Page()
    figure = figures.compose(figures.view_panels(state), page, subprogress(progress, 0.4, 0.6))
    figures.save_figure(figure, out / "figure.png", page, subprogress(progress, 0.6, 0.7))
    figures.save_figure(figure, out / "figure.pdf", page, subprogress(progress, 0.7, 0.8))
    export.save_page(state, out / "view.html", progress=subprogress(progress, 0.8, 1))
    return figures.font_warning(figure)


@contextmanager
def _step(title: str, options: Namespace) -> Iterator[Progress]:
    look = "{desc:<9} {percentage:3.0f}% |{bar:24}| {elapsed}{postfix}"
    with tqdm(total=100, desc=title, bar_format=look, disable=options.quiet, file=sys.stderr, miniters=0) as bar:

        def report(fraction: float, message: str) -> None:
            bar.set_postfix_str(message, refresh=False)
            bar.update(max(0, min(100, 100 * fraction) - bar.n))

        yield report
        report(1, "")


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('--scheduler needs dask. Install it with: pip install ".[cluster]"') from error
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No dask scheduler answers at {address}. Check the address and that it is running."
        ) from error
    with client:
        yield client


def _say(*sentences: str) -> None:
    for sentence in sentences:
        print(sentence)

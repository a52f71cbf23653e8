"""`napari-mmtest run`: the steps that the panel takes, from files to a folder of results."""

import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from napari_mmtest import export, figures, io
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest._core.words import counted
from napari_mmtest.study import State, Study, analysis, is_input, opening, pipeline, save_study, wording

_SECONDS_BETWEEN_LINES = 30  # of progress, where it goes to a log

_RESULTS = (
    "report.html",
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
    given = vars(options)
    pipeline.check_options(given)
    with _step("Reading", options) as progress:
        study = Study(_open(options, progress))
    state = study.current
    _say(f"{state.source.name}: {wording.contents(state)}.", *(note.text for note in state.dataset.notes))
    if not state.dataset.is_counts and "family" not in given and state.tested is None:
        raise InputError("These values are not counts. Give --family gaussian to test them, or use the raw counts.")
    if options.only_domains:  # first, since other options can cut the domains at another level
        pipeline.keep_only_domains(study, options.only_domains)
    pipeline.set_options(study, given)
    if options.leave_out:
        pipeline.leave_out(study, _listed_spots(options.leave_out, state))
    _make_room(options, state)
    _say(*wording.left_out(study.current), *wording.without_effect(study.current))
    if offer := wording.margin_offer(study.current):
        _say(f"{offer} (Use --drop-margin to leave them out.)")

    _settle_slices(study, options)
    for step in pipeline.main_steps(study):
        testing = step is pipeline.TEST
        with (
            _step(step.title, options) as progress,
            _cluster(options.scheduler) if testing else nullcontext() as client,
        ):
            result = step.work(study.current, progress, **({"client": client} if testing else {}))
        step.apply(study, result)
        _say(*_outcome(step, study.current))
    with _step("Writing", options) as progress:
        warning = _write(study.current, options.out, progress)
    if warning:
        _say(warning)
    _say(f"The results are in {options.out}. The figure is {options.out / 'figure.png'}.")
    _say(f"Open {options.out / 'report.html'} in a browser for a summary.")


def _settle_slices(study: Study, options: Namespace) -> None:
    if options.align:
        with _step("Aligning", options) as progress:
            study.set_stack(analysis.align(study.current, progress), "aligning")
    if study.current.slices_chosen and study.current.test.slices == "separate":
        return
    finding = analysis.check_slices(study.current)
    study.settle_slices()
    state = study.current
    if state.separate_because:
        _say(state.separate_because + (" (Use --align.)" if state.can_align else ""))
    elif finding and state.test.slices == "stack":
        _say(f"{finding} They are tested as a stack all the same, as was chosen. (Use --align, or --slices separate.)")


def _outcome(step: pipeline.Step, state: State) -> list[str]:
    if step is pipeline.DOMAINS and state.domains:
        said = [f"{counted(len(state.domains.live), 'domain')}.", *state.domains.notes]
        offer = wording.skip_offer(state)
        return [*said, f"{offer} (Use --skip-mito-ribo-hb to do without them.)"] if offer else said
    if step is pipeline.PATTERNS and state.patterns:
        found = state.patterns.found
        return [*[f"{counted(found.n_patterns, 'pattern')}."] * bool(found.n_patterns), *found.notes]
    assert state.screening is not None
    reason = analysis.why_no_domains(state)
    return [f"{wording.outcome(state.screening)}.", *wording.remarks(state.screening), *([reason] if reason else [])]


def _listed_spots(path: Path, state: State) -> np.ndarray:
    try:
        names = [line.strip() for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path} cannot be read as UTF-8 text. Give --leave-out a file of spot names.") from error
    spots = state.source.adata.obs_names
    known = {
        *spots,
        *state.dataset.original.obs_names[~np.isin(np.arange(state.dataset.original.n_obs), state.dataset.rows)],
    }
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"{path.name} names {unknown[0]!r}, which is no spot. List one name a line, as in spots.csv.")
    return np.asarray(spots.isin(names))


def _open(options: Namespace, progress: Progress) -> State:
    if options.sample:
        return opening.open_sample(opening.SIMULATED_BRAIN, progress)
    try:
        return opening.open_files(
            options.data, io.ReadOptions(**pipeline.options_of(io.ReadOptions, vars(options))), progress
        )
    except io.Ambiguous as error:
        flag = "--" + error.choice.field.replace("_", "-")
        answers = " or ".join(f"{flag} {value}" for value, _ in error.choice.alternatives)
        raise InputError(f"{error} Here: {answers}") from error


def _make_room(options: Namespace, state: State) -> None:
    listed = options.leave_out and options.leave_out.resolve()
    for path in (options.out / name for name in _RESULTS):
        if (is_input(state, path) or path.resolve() == listed) and not options.overwrite_input:
            raise InputError(f"{path} is an input. Choose another --out, or add --overwrite-input.")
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
    figure = figures.compose(figures.view_panels(state), page, subprogress(progress, 0.3, 0.4))
    figures.save_figure(figure, out / "figure.png", page, subprogress(progress, 0.4, 0.5))
    figures.save_figure(figure, out / "figure.pdf", page, subprogress(progress, 0.5, 0.6))
    export.save_page(state, out / "view.html", progress=subprogress(progress, 0.6, 0.7))
    export.save_report(state, out / "report.html", subprogress(progress, 0.7, 1))
    return figures.font_warning(figure)


@contextmanager
def _step(title: str, options: Namespace) -> Iterator[Progress]:
    if options.quiet:
        yield silent
    else:
        with _bar(title) if sys.stderr and sys.stderr.isatty() else _log_lines(title) as report:
            yield report


@contextmanager
def _log_lines(title: str) -> Iterator[Progress]:
    """Report to a log: a line now and then while a step lasts, and one at its end."""
    start = latest = time.monotonic()

    def write(fraction: float, message: str) -> None:
        print(
            f"{title:<9} {fraction:4.0%} {tqdm.format_interval(time.monotonic() - start)} {message}".rstrip(),
            file=sys.stderr,
        )

    def report(fraction: float, message: str) -> None:
        nonlocal latest
        if time.monotonic() - latest >= _SECONDS_BETWEEN_LINES:
            latest = time.monotonic()
            write(fraction, message)

    yield report
    write(1, "")


@contextmanager
def _bar(title: str) -> Iterator[Progress]:
    look = "{desc:<9} {percentage:3.0f}% |{bar:24}| {elapsed}{postfix}"
    with tqdm(total=100, desc=title, bar_format=look, file=sys.stderr, miniters=0) as bar:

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
        print(sentence, flush=True)

"""The main button: its steps, which the window runs as jobs and `run` and `analyze` take in turn, and its options."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from napari_mmtest import domains, patterns, screening
from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest.study._study import Study
from napari_mmtest.study.actions import _analysis
from napari_mmtest.study.model._state import State
from napari_mmtest.study.quality._filter import QualitySettings


@dataclass(frozen=True)
class Step:
    name: str
    title: str
    work: Callable[..., Any]  #: (state, progress) to a result; it changes nothing
    apply: Callable[[Study, Any], None]
    inputs: Callable[[State], Any]  #: a run is outdated once this differs from what it was at its start
    why_not: Callable[[State], str | None]
    is_due: Callable[[State], bool]  #: whether its result is missing or out of date


TEST = Step(
    "test",
    "MM-test",
    _analysis.run_test,
    Study.set_tested,
    inputs=lambda state: (state.stacked.input_key, vars(state.test) | {"fdr": None}, state.model_in_use),
    why_not=lambda state: None,
    is_due=lambda state: state.tested is None or state.test_is_stale,
)
DOMAINS = Step(
    "domains",
    "Domains",
    _analysis.find_domains,
    Study.set_domains,
    inputs=lambda state: (state.clustering_inputs, state.test_is_stale),
    why_not=_analysis.why_no_domains,
    is_due=lambda state: state.domains is None or state.domains_are_stale,
)
PATTERNS = Step(
    "patterns",
    "Patterns",
    _analysis.find_patterns,
    Study.set_patterns,
    inputs=lambda state: (state.gene_inputs, state.test_is_stale),
    why_not=_analysis.why_no_domains,
    is_due=lambda state: state.patterns is None or state.patterns_are_stale,
)
STEPS = (TEST, DOMAINS, PATTERNS)


def next_step(state: State, skip: tuple[Step, ...] = ()) -> Step | None:
    """Return the first step that is due and can be taken."""
    return next((step for step in STEPS if step not in skip and step.is_due(state) and not step.why_not(state)), None)


def main_steps(study: Study, skip: tuple[Step, ...] = ()) -> Iterator[Step]:
    """Yield the test, then each later step that is due once the caller has taken the one before.

    Where a step cannot be taken, its earlier result is set aside, so that it is not written out as this run's.
    """
    yield TEST
    if DOMAINS.why_not(study.current):
        study.set_results_aside()
    for step in STEPS[1:]:
        if step not in skip and step.is_due(study.current) and not step.why_not(study.current):
            yield step


def options_of(settings: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the options that are fields of this settings class."""
    return {field.name: given[field.name] for field in fields(settings) if field.name in given}


def check_options(given: Mapping[str, Any]) -> None:
    """Refuse a value that is out of range, before any data is read."""
    for settings in (screening.ScreeningSettings, QualitySettings, patterns.PatternSettings):
        settings(**options_of(settings, given))
    for name, value in options_of(domains.DomainSettings, given).items():  # singly: a saved study may give the rest
        domains.DomainSettings.declared()[name].checked(name, value)


def set_options(study: Study, given: Mapping[str, Any]) -> None:
    """Apply options by the names of `analyze` and `run`. A resolution or smoothing with no method means Louvain."""
    clustering = options_of(domains.DomainSettings, given)
    if study.current.clustering.method == "auto":
        clustering.setdefault("method", domains.default_method(clustering))
    study.set_test(**options_of(screening.ScreeningSettings, given))
    study.set_clustering(**clustering)
    study.set_quality(**options_of(QualitySettings, given))
    study.set_pattern_settings(**options_of(patterns.PatternSettings, given))


def leave_out(study: Study, spots: np.ndarray) -> None:
    """Leave out spots that were given by name. That they are all out already is no fault."""
    if (spots & study.current.stacked.included).any():
        study.leave_out(spots, "named beforehand")


def keep_only_domains(study: Study, names: Iterable[str]) -> None:
    """Analyse only these of the study's domains or, where it has none, of those in ``obs["domain"]``."""
    state = study.current
    groups = state.domains or (state.source.annotation(keys.DOMAIN) if keys.DOMAIN in state.source.columns else None)
    if groups is None:
        raise InputError(
            "The data has no domains to choose from. Analyse all of it first, then name some of its domains."
        )
    numbers = {groups.names[k]: k for k in groups.live}
    names = list(map(str, names))
    if unknown := [name for name in names if name not in numbers]:
        raise InputError(f"There is no domain {unknown[0]!r}. Choose among {', '.join(numbers)}.")
    if not names or (state.stacked.included & ~groups.partition.holds(map(numbers.get, names))).any():
        study.keep_only_domains({numbers[name] for name in names}, groups)

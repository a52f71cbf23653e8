"""The slow steps of a study. Each reads a state and returns a result; none changes anything."""

from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest import __version__, domains, screening, slices
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.palette import category_colors
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest._core.tissue import Tissue
from napari_mmtest.study.model import _derived
from napari_mmtest.study.model._groups import Partition
from napari_mmtest.study.model._results import Comparison, Domains, Embedding, Rival, TestResult
from napari_mmtest.study.model._stack import Stack
from napari_mmtest.study.model._stacked import StackedData
from napari_mmtest.study.model._state import State

_SIMILAR_CANDIDATES = 5000


def align(state: State, progress: Progress = silent) -> Stack:
    """Register the included slices, starting from the positions in the file."""
    tissue = StackedData(state.source, state.stack.unmoved()).tissue
    poses = slices.register(tissue, counts=state.dataset.is_counts, seed=state.test.seed, progress=progress)
    return state.stack.with_poses(tissue.slice_names, poses)


def registration_warning(state: State) -> str | None:
    if len(state.stack.included) < 2:
        return None
    return slices.looks_unregistered(state.stacked.tissue, counts=state.dataset.is_counts)


def warm_up(state: State, progress: Progress = silent) -> None:
    """Test and cluster a few made-up spots, so that the kernels are compiled or loaded before the first run."""
    spots, genes, random = 200, 12, np.random.default_rng(0)
    counts = sparse.csr_matrix(random.poisson(30, (spots, genes)))
    if state.source.adata.X.dtype != np.float16:
        counts = counts.astype(state.source.adata.X.dtype)
    names = pd.Index(np.arange(genes).astype(str))
    tissue = Tissue(counts, names, random.random((spots, 3)), np.zeros(spots, np.int32), ("1",))
    screening.screen(tissue, screening.ScreeningSettings(knockoff_draws=1), progress=progress)
    found = domains.cluster(tissue, np.arange(genes), domains.DomainSettings(), progress=progress)
    domains.profile(tissue, found.labels, progress=progress)


def run_test(state: State, progress: Progress = silent, *, client: Any = None) -> TestResult:
    _check_family(state)
    stacked = state.stacked
    features = _derived.features(state, subprogress(progress, 0, 0.3))
    rest = subprogress(progress, 0 if features is None else 0.3, 1)
    result = screening.screen(
        stacked.tissue, state.test, features=features, cache=stacked.test_cache, client=client, progress=rest
    )
    return TestResult(result, stacked.basis, state.model_in_use, _versions("numpy", "scipy", "numba", "anndata"))


def _versions(*packages: str) -> dict[str, str]:
    return {"napari-mmtest": __version__} | {name: version(name) for name in packages}


def run_shuffled(state: State, progress: Progress = silent) -> "screening.Screening":
    _check_family(state)
    features = _derived.features(state, subprogress(progress, 0, 0.1))
    return screening.shuffled(
        state.stacked.tissue, state.test, features=features, progress=subprogress(progress, 0.1, 1)
    )


def _check_family(state: State) -> None:
    if not state.dataset.is_counts and state.test.family != "gaussian":
        raise InputError("These values are not counts. Set the variance family to Gaussian, or open the raw counts.")


def why_no_domains(state: State) -> str | None:
    """Say why the selected genes cannot be clustered now, if they cannot."""
    if state.screening is None:
        return "Run the MM-test first: domains are found from the genes that it selects."
    if state.test_is_stale:
        return "The genes were found with other settings or slices. Run the MM-test again first."
    if not state.screening.n_selected:
        return "No gene is selected, so there are no domains to find. Raise the FDR target or try a smaller β."
    return None


def _genes(state: State) -> np.ndarray:
    if reason := why_no_domains(state):
        raise InputError(reason)
    return state.selected_genes


def find_domains(state: State, progress: Progress = silent) -> Domains:
    stacked = state.stacked
    found = _cluster(state, _genes(state), state.clustering, stacked.domain_cache, subprogress(progress, 0, 0.92))
    count = int(found.labels.max()) + 1
    result = Domains(
        title="Domain",
        partition=Partition(stacked.to_all_spots(found.labels, -1), count),
        names=tuple(str(k + 1) for k in range(count)),
        colors=tuple(category_colors(count)),
        recipe=state.recipe,
        resolution=float(found.resolution),
        n_genes=int(found.n_genes),
        notes=tuple(found.notes),
        versions=_versions("scikit-learn" if state.clustering.method == "kmeans" else "igraph"),
    )
    _derived.profile(replace(state, domains=result), subprogress(progress, 0.92, 1))
    return result


def _cluster(
    state: State, genes: np.ndarray, settings: domains.DomainSettings, cache: "domains.Cache | None", progress: Progress
) -> "domains.Clustering":
    return domains.cluster(state.stacked.tissue, genes, settings, cache=cache, progress=progress, **_kind(state))


def _kind(state: State) -> dict[str, Any]:
    """What clustering takes over from the test's settings."""
    return {"counts": state.test.family != "gaussian", "separate": state.test.slices == "separate"}


def split_domain(state: State, domain: int, parts: int, progress: Progress = silent) -> np.ndarray:
    """Cluster one domain again. Return each spot's part, -1 outside the domain."""
    assert state.domains is not None
    stacked = state.stacked
    rows = np.flatnonzero(state.domains.labels[stacked.rows] == domain)
    labels = np.full(len(stacked.included), -1)
    labels[stacked.rows[rows]] = domains.split(
        stacked.tissue, _genes(state), rows, state.clustering, parts=parts, progress=progress, **_kind(state)
    )
    return labels


def embed(state: State, progress: Progress = silent) -> Embedding:
    stacked = state.stacked
    points = domains.embed(
        stacked.tissue, _genes(state), state.clustering, cache=stacked.domain_cache, progress=progress, **_kind(state)
    )
    return Embedding(stacked.to_all_spots(points, np.nan), state.embedding_recipe)


def similar_genes(state: State, gene: int, progress: Progress = silent) -> np.ndarray:
    """Correlate a gene with the best selected genes (all genes before a test); NaN for the others."""
    candidates = np.union1d(state.selected_genes[:_SIMILAR_CANDIDATES], [gene]).astype(np.intp)
    if len(candidates) < 2:
        candidates = np.arange(len(state.source.genes))
    likeness = np.full(len(state.source.genes), np.nan)
    likeness[candidates] = domains.similar_genes(
        state.stacked.tissue, gene, candidates, counts=state.dataset.is_counts, progress=progress
    )
    return likeness


def compare_methods(state: State, progress: Progress = silent) -> Comparison:
    """Cluster each rival method's genes into as many domains as the MM-test has, numbered to match."""
    from napari_mmtest.screening.baselines import RIVALS, run_rival

    selected = np.zeros(len(state.source.genes), bool)
    selected[_genes(state)] = True
    if state.domains is None or state.domains_are_stale:
        raise InputError("Find the domains with the present settings first: the other methods are matched to them.")
    stacked, ours, test = state.stacked, state.domains, state.test
    settings = replace(state.clustering, n_domains=max(2, len(ours.live)))
    rivals = []
    for i, (key, method) in enumerate(RIVALS.items()):

        def step(fraction: float, message: str, i: int = i, title: str = method.title) -> None:
            progress((i + fraction) / len(RIVALS), f"{title}: {message}")

        ranking = run_rival(
            key,
            stacked.tissue,
            fdr=test.fdr,
            adjust_depth=test.adjust_depth and test.family != "gaussian",
            counts=state.dataset.is_counts,
            n_domains=settings.n_domains,
            seed=test.seed,
            progress=subprogress(step, 0, 0.4),
        )
        genes = np.flatnonzero(ranking.selected)
        genes = genes[np.argsort(-ranking.score[genes], kind="stable")]
        labels = np.full(len(stacked.included), -1, np.int32)
        if len(genes):
            labels[stacked.rows] = _cluster(state, genes, settings, None, subprogress(step, 0.4, 1)).labels
        rivals.append(Rival(key, method.title, np.asarray(ranking.selected), _matched(labels, ours)))
    return Comparison(ours.partition, selected, tuple(rivals))


def _matched(labels: np.ndarray, ours: Domains) -> Partition:
    from scipy.optimize import linear_sum_assignment

    count, known, live = int(labels.max()) + 1, ours.partition.count, np.array(ours.live)
    both = (labels >= 0) & (ours.labels >= 0)
    shared = np.bincount(labels[both] * known + ours.labels[both], minlength=count * known).reshape(count, known)
    theirs, matches = linear_sum_assignment(shared[:, live], maximize=True)
    numbers = np.full(count + 1, -1, np.int32)
    numbers[theirs] = live[matches]
    unmatched = np.flatnonzero(numbers[:count] < 0)
    numbers[unmatched] = known + np.arange(len(unmatched))
    return Partition(numbers[labels], known + len(unmatched))

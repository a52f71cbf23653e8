"""The slow steps of a study. Each reads a state and returns a result; none changes anything."""

from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest import __version__, domains, patterns, screening, slices
from napari_mmtest._core.cache import Cache
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.palette import category_colors
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.study.actions import _slice_check
from napari_mmtest.study.actions._slice_check import check_slices as check_slices
from napari_mmtest.study.model import _derived
from napari_mmtest.study.model._groups import Partition
from napari_mmtest.study.model._results import (
    Comparison,
    Detail,
    Domains,
    Embedding,
    PatternResult,
    RivalResult,
    TestResult,
)
from napari_mmtest.study.model._stack import Stack
from napari_mmtest.study.model._stacked import StackedData
from napari_mmtest.study.model._state import State

_SIMILAR_CANDIDATES = 5000


def align(state: State, progress: Progress = silent) -> Stack:
    """Register the included slices, starting from the positions in the file.

    Spots under the quality thresholds, such as bare glass, are passed over. Those left out by hand count, so that
    the whole sections lie on one another whichever part of them is analysed.
    """
    stacked = StackedData(state.source, state.stack.unmoved(), state.quality)
    tissue = stacked.tissue
    poses = slices.register(tissue, counts=state.dataset.is_counts, seed=state.test.seed, progress=progress)
    stack = state.stack.with_poses(tissue.slice_names, poses)
    if not stacked.filtered_out.any():
        return stack
    # A pose turns about the centroid of all of a slice's spots, which is not that of the spots that were registered.
    wanted = slices.place(tissue.positions[:, :2], tissue.slices, poses)
    gaps = wanted - StackedData(state.source, stack).positions[stacked.rows, :2]
    shifts = gaps[np.unique(tissue.slices, return_index=True)[1]].tolist()
    moved = [replace(pose, dx=pose.dx + dx, dy=pose.dy + dy) for pose, (dx, dy) in zip(poses, shifts, strict=True)]
    return state.stack.with_poses(tissue.slice_names, moved)


def warm_up(state: State, progress: Progress = silent) -> None:
    """Analyse a few made-up spots, so that the kernels of the present settings are compiled or loaded beforehand."""
    spots, genes, random = 200, 12, np.random.default_rng(0)
    positions = random.random((spots, 3))
    counts = sparse.csr_matrix(random.poisson(30 + 30 * np.outer(positions[:, 0] > 0.5, np.arange(genes) % 2)))
    if state.source.adata.X.dtype != np.float16:
        counts = counts.astype(state.source.adata.X.dtype)
    names = pd.Index(np.arange(genes).astype(str))
    tissue = Tissue(counts, names, positions, np.arange(spots, dtype=np.int32) % 2, ("1", "2"))
    test = replace(state.test, knockoff_draws=1, min_spots=0, distance="position")
    screening.screen(tissue, test, progress=progress)
    method = "louvain" if state.clustering.method == "kmeans" else state.clustering.method
    found = domains.cluster(tissue, np.arange(genes), domains.DomainSettings(method), progress=progress)
    domains.profile(tissue, found.labels, progress=progress)
    patterns.group_genes(tissue, np.arange(genes), progress=progress)


def run_test(
    state: State,
    progress: Progress = silent,
    *,
    client: Any = None,
    n_threads: int | None = None,
    distances: np.ndarray | None = None,
) -> TestResult:
    """Run the MM-test. `distances`, between the included spots, are for the distance "precomputed"."""
    _check_family(state)
    state = _slice_check.checked(state, subprogress(progress, 0, 0))
    stacked = state.stacked
    features = _derived.features(state, subprogress(progress, 0, 0.3)) if distances is None else distances
    rest = subprogress(progress, 0 if features is None else 0.3, 1)
    how = {"cache": stacked.test_cache, "client": client, "n_threads": n_threads}
    result = screening.screen(stacked.tissue, state.test, features=features, progress=rest, **how)
    versions = _versions("numpy", "scipy", "numba", "anndata")
    depth = _depth_of_all(state, result.depth)
    return TestResult(result, stacked.input_key, state.model_in_use, versions, depth)


def _depth_of_all(state: State, depth: np.ndarray | None) -> np.ndarray | None:
    """Give the spots that were not tested their total counts, on the scale of the tested spots' depth."""
    totals, rows = state.source.metrics.counts, state.stacked.rows
    if depth is None or totals is None:
        return None
    whole = totals * (depth.sum() / (totals[rows].sum() or 1))
    whole[rows] = depth
    return whole


def _versions(*packages: str) -> dict[str, str]:
    return {"napari-mmtest": __version__} | {name: version(name) for name in packages}


def run_shuffled(state: State, progress: Progress = silent) -> "screening.Screening":
    _check_family(state)
    state = _slice_check.checked(state, subprogress(progress, 0, 0))
    features = _derived.features(state, subprogress(progress, 0, 0.1))
    return screening.shuffled(
        state.stacked.tissue, state.test, features=features, progress=subprogress(progress, 0.1, 1)
    )


def _check_family(state: State) -> None:
    if not state.dataset.is_counts and state.test.counts:
        raise InputError("These values are not counts. Set the variance family to Gaussian, or open the raw counts.")


def why_no_domains(state: State) -> str | None:
    """Say why the selected genes cannot be clustered now, if they cannot."""
    if state.screening is None:
        return "Run the MM-test first: domains are found from the genes that it selects."
    if state.test_is_stale:
        return "The genes were found with other settings, slices or spots. Run the MM-test again first."
    if not state.screening.n_selected:
        return "No gene is selected, so there are no domains to find. " + _remedy(state)
    if not len(state.domain_genes):
        return "All the selected genes are among those set to be left out of the domains. Leave out fewer."
    return None


def _remedy(state: State) -> str:
    return "Raise the FDR target" + ("." if state.test.beta == "all" else " or test at all scales.")


def _genes(state: State) -> np.ndarray:
    if reason := why_no_domains(state):
        raise InputError(reason)
    return state.domain_genes


def find_domains(state: State, progress: Progress = silent) -> Domains:
    stacked, genes = state.stacked, _genes(state)
    found = _cluster(state, genes, state.clustering, state.domain_cache, subprogress(progress, 0, 0.92))
    count, tree = int(found.labels.max()) + 1, found.tree
    result = Domains(
        title="Domain",
        partition=Partition(stacked.to_all_spots(found.labels, -1), count),
        names=tuple(str(k + 1) for k in range(count)),
        colors=tuple(tree.colors(count) if tree else category_colors(count)),
        inputs=state.clustering_inputs,
        resolution=float(found.resolution),
        n_genes=int(found.n_genes),
        notes=tuple(found.notes),
        versions=_versions("igraph" if state.clustering.method in ("louvain", "leiden") else "scikit-learn"),
        confidence=None if found.confidence is None else stacked.to_all_spots(found.confidence, np.nan),
        detail=Detail(tree, stacked.rows, count, tree.nodes(count)) if tree else None,
    )
    _derived.profile(replace(state, domains=result), subprogress(progress, 0.92, 1))
    return result


def find_patterns(state: State, progress: Progress = silent) -> PatternResult:
    how = _kind(state) | {"adjust_depth": state.test.adjusts}
    found = patterns.group_genes(state.tissue, _genes(state), state.pattern_settings, progress=progress, **how)
    return PatternResult(found, state.stacked.included, state.gene_inputs)


def _cluster(
    state: State, genes: np.ndarray, settings: domains.DomainSettings, cache: Cache | None, progress: Progress
) -> "domains.Clustering":
    return domains.cluster(state.tissue, genes, settings, cache=cache, progress=progress, **_kind(state))


def _kind(state: State) -> dict[str, Any]:
    """What clustering takes over from the test's settings."""
    return {"counts": state.test.counts, "separate": state.test.slices == "separate"}


def split_domain(state: State, domain: int, parts: int, progress: Progress = silent) -> np.ndarray:
    """Cluster one domain again. Return each spot's part, -1 outside the domain."""
    assert state.domains is not None
    stacked = state.stacked
    rows = np.flatnonzero(state.domains.labels[stacked.rows] == domain)
    labels = np.full(len(stacked.included), -1)
    labels[stacked.rows[rows]] = domains.split(
        state.tissue, _genes(state), rows, state.clustering, parts=parts, progress=progress, **_kind(state)
    )
    return labels


def embed(state: State, progress: Progress = silent) -> Embedding:
    stacked = state.stacked
    points = domains.embed(
        state.tissue, _genes(state), state.clustering, cache=state.domain_cache, progress=progress, **_kind(state)
    )
    return Embedding(stacked.to_all_spots(points, np.nan), state.embedding_inputs)


def similar_genes(state: State, gene: int, progress: Progress = silent) -> np.ndarray:
    """Correlate a gene with the best selected genes (all genes before a test); NaN for the others."""
    candidates = np.union1d(state.selected_genes[:_SIMILAR_CANDIDATES], [gene]).astype(np.intp)
    if len(candidates) < 2:
        candidates = np.arange(len(state.source.genes))
    likeness = np.full(len(state.source.genes), np.nan)
    likeness[candidates] = domains.similar_genes(
        state.tissue, gene, candidates, counts=state.dataset.is_counts, progress=progress
    )
    return likeness


def compare_methods(state: State, progress: Progress = silent) -> Comparison:
    """Cluster each rival method's genes into as many domains as the MM-test has, numbered to match."""
    from napari_mmtest.screening.baselines import RIVALS, run_rival

    selected = np.zeros(len(state.source.genes), bool)
    _genes(state)
    selected[state.selected_genes] = True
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
            state.tissue,
            fdr=test.fdr,
            adjust_depth=test.adjusts,
            counts=state.dataset.is_counts,
            n_domains=settings.n_domains,
            seed=test.seed,
            progress=subprogress(step, 0, 0.4),
        )
        genes = np.flatnonzero(ranking.selected)
        genes = genes[np.argsort(-ranking.score[genes], kind="stable")]
        if state.quality.skip_mito_ribo_hb:
            genes = genes[state.source.gene_kinds[genes] == ""]
        labels = np.full(len(stacked.included), -1, np.int32)
        if len(genes):
            labels[stacked.rows] = _cluster(state, genes, settings, None, subprogress(step, 0.4, 1)).labels
        rivals.append(RivalResult(key, method.title, np.asarray(ranking.selected), _matched(labels, ours)))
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

"""From a tissue and its selected genes to `Patterns`."""

import numpy as np

from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.threads import on_one_core, run_in_thread
from napari_mmtest.patterns._graph import node_graph
from napari_mmtest.patterns._loadings import GeneShapes, chance_error, gene_shapes
from napari_mmtest.patterns._residuals import standardise
from napari_mmtest.patterns._result import Patterns
from napari_mmtest.patterns._settings import PatternSettings
from napari_mmtest.patterns._tree import LEAST_FIT, SAME_SHAPE, build_tree
from napari_mmtest.patterns._values import GeneValues, relative_depth, sum_by_node, sum_z_scores

_MOST_VALUES = 64_000_000  # nodes x genes, held densely in single precision
_MOST_NODES = 32_768

#: For a methods paragraph.
METHOD = (
    "The selected genes were grouped into patterns by spherical k-means on the leading eigenvectors of their "
    "covariance between neighbouring spots, which leaves out noise shared within a spot. Unless their number was "
    f"given, groups were merged while two shapes correlated above a limit, which falls from "
    f"{max(SAME_SHAPE.values()):g} to {min(SAME_SHAPE.values()):g} with the number of groups. Genes that correlated "
    f"below {LEAST_FIT:g} with every pattern were left unassigned. A pattern's score is the mean z-score of its genes."
)


def group_genes(
    tissue: Tissue,
    genes: np.ndarray,
    settings: PatternSettings | None = None,
    *,
    counts: bool = True,
    adjust_depth: bool = True,
    separate: bool = False,
    progress: Progress | None = None,
) -> Patterns:
    """Group these columns of the tissue by their shape in space. The same input always gives the same result.

    Values that are not `counts` are not adjusted for depth. `separate` slices are each scored against its own mean.
    """
    (n_spots, n_genes), genes = tissue.counts.shape, np.unique(np.asarray(genes, np.intp))
    leaf_scores = np.empty((n_spots, 0), np.float32)
    if len(genes) < 2:
        shapes = GeneShapes(np.empty((len(genes), 0)), np.ones(len(genes)))
        return Patterns(n_genes, genes, shapes, build_tree(shapes, 0.0), leaf_scores)

    depth = np.ones(n_spots)
    if counts and adjust_depth:
        depth = relative_depth(tissue.counts, tissue.depth, subprogress(progress, 0.0, 0.05))
    values = GeneValues(tissue.counts, genes, counts, depth)
    most_nodes = min(_MOST_NODES, _MOST_VALUES // len(genes))
    graph = node_graph(tissue.positions, tissue.slices, most_nodes, subprogress(progress, 0.05, 0.1))
    seen = sum_by_node(values, graph.node_of, subprogress(progress, 0.1, 0.35))
    slices = np.unique(tissue.slices, return_inverse=True)[1]
    sizes = np.bincount(slices)
    z_order = None if separate else np.argsort(np.bincount(slices, tissue.positions[:, 2]) / sizes, kind="stable")
    residuals = standardise(seen, graph.slices, z_order, counts, subprogress(progress, 0.35, 0.5))
    shapes = gene_shapes(residuals, graph.weights, subprogress(progress, 0.5, 0.75))
    tree = run_in_thread(
        lambda: on_one_core(build_tree, shapes, chance_error(graph.weights)),
        subprogress(progress, 0.75, 0.8),
        "Grouping genes",
    )

    if tree.chosen:
        leaf_scores = sum_z_scores(values, seen, tree.leaves, subprogress(progress, 0.8, 1.0))
    if separate:
        for score in leaf_scores.T:
            score -= (np.bincount(slices, score) / sizes)[slices]
    return Patterns(n_genes, genes, shapes, tree, leaf_scores, (settings or PatternSettings()).n_patterns)

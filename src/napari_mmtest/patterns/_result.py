"""The patterns, at any number of them, and how they are stored in an AnnData."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.words import counted
from napari_mmtest.patterns._loadings import GeneShapes
from napari_mmtest.patterns._tree import GeneTree, group_sums, unit

if TYPE_CHECKING:
    from anndata import AnnData


@dataclass(frozen=True, eq=False)
class Patterns:
    """A tree of gene groups, cut at one level. Patterns are numbered from 0 by falling size."""

    n_genes: int  #: in the data
    genes: np.ndarray  #: the columns that were grouped, rising; `shapes` and `tree` are about these
    shapes: GeneShapes
    tree: GeneTree
    leaf_scores: np.ndarray  #: (spots, leaves): the sum of each leaf's z-scores
    wanted: int | None = None  #: the number asked for

    @property
    def n_auto(self) -> int:
        """The number that the data chose."""
        return self.tree.chosen

    @property
    def n_max(self) -> int:
        return len(self.tree.levels)

    @property
    def n_patterns(self) -> int:
        return self.n_auto if self.wanted is None else min(max(self.wanted, 1), self.n_max)

    def cut(self, n: int | None) -> "Patterns":
        """Return the grouping into `n` patterns, or as near as the tree goes. None gives the data's choice."""
        return self if n == self.wanted else replace(self, wanted=n)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(str(k + 1) for k in range(self.n_patterns))

    @cached_property
    def labels(self) -> np.ndarray:
        """Each of the data's genes' pattern; -1 if it was not grouped or fits none."""
        labels = np.full(self.n_genes, -1, np.int32)
        labels[self.genes] = np.append(self._level, -1)[self.tree.leaves]
        return labels

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels[self.labels >= 0], minlength=self.n_patterns)

    @property
    def n_unassigned(self) -> int:
        return int((self.tree.leaves < 0).sum())

    @cached_property
    def fit(self) -> np.ndarray:
        """For each of the data's genes, the correlation of its shape with its pattern's; NaN if it has none."""
        fit = np.full(self.n_genes, np.nan)
        fit[self.genes] = np.minimum(self._along / self.shapes.strength, 1.0)
        return fit

    def genes_of(self, k: int) -> np.ndarray:
        """Return the columns of pattern k's genes, with those first that show it most strongly and purely."""
        members = np.flatnonzero(self.labels[self.genes] == k)
        merit = self._along[members] * self.fit[self.genes[members]] ** 2
        return self.genes[members[np.argsort(-merit, kind="stable")]]

    def score(self, k: int) -> np.ndarray:
        """Return, for each spot, the mean z-score of pattern k's genes."""
        return self.scores[:, k]

    @cached_property
    def scores(self) -> np.ndarray:
        """(spots, patterns) float32."""
        shares = (self._level[:, None] == np.arange(self.n_patterns)) / self.sizes
        return (shares.T.astype(np.float32) @ self.leaf_scores.T).T

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about this result, in sentences."""
        if len(self.genes) < 2:
            return ("Patterns need at least 2 selected genes.",)
        if not self.n_patterns:
            return (f"The {len(self.genes):,} selected genes share no shape clearly enough to form a pattern.",)
        if self.wanted is not None and self.wanted > self.n_max:
            return (f"These genes divide into at most {counted(self.n_max, 'pattern')}, not {self.wanted:,}.",)
        return ()

    def write(self, adata: "AnnData", rows: np.ndarray | None = None) -> None:
        """Store this level in `adata`. `rows` are the places in it of the spots that were scored, if not all were."""
        if adata.is_view and adata.isbacked:
            raise InputError("Results cannot be stored in a part of a file on disk. Call .to_memory() on it first.")
        scores = np.full((adata.n_obs, self.n_patterns), np.nan, np.float32)
        scores[slice(None) if rows is None else rows] = self.scores
        adata.var[keys.PATTERN] = pd.Categorical.from_codes(self.labels, pd.Index(self.names, dtype=object))
        adata.obsm[keys.PATTERN_SCORES] = scores
        adata.uns[keys.PATTERNS] = {
            **({} if self.wanted is None else {"n_patterns": self.wanted}),
            "n_found": self.n_patterns,
            "n_auto": self.n_auto,
            "n_genes": len(self.genes),
            "n_unassigned": self.n_unassigned,
            "genes": {name: adata.var_names[self.genes_of(k)].to_numpy(object) for k, name in enumerate(self.names)},
            "notes": " ".join(self.notes),
        }

    def record(self) -> dict[str, Any]:
        """Return all levels, in types that an .h5ad file holds."""
        return {
            "n_genes": self.n_genes,
            "genes": self.genes,
            "loadings": self.shapes.loadings,
            "strength": self.shapes.strength,
            "leaves": self.tree.leaves,
            "levels": self.tree.levels,
            "chosen": self.tree.chosen,
            "leaf_scores": self.leaf_scores,
            "wanted": self.wanted or 0,
        }

    @classmethod
    def restore(cls, record: Mapping[str, Any]) -> "Patterns":
        """Rebuild the patterns from what `record` gave."""
        try:
            genes, leaves, levels = (np.array(record[name], np.intp) for name in ("genes", "leaves", "levels"))
            shapes = GeneShapes(np.array(record["loadings"], float), np.array(record["strength"], float))
            tree, scores = GeneTree(leaves, levels, int(record["chosen"])), np.array(record["leaf_scores"], np.float32)
            found = cls(int(record["n_genes"]), genes, shapes, tree, scores, int(record["wanted"]) or None)
            whole = (
                len(genes) == len(leaves) == len(shapes.loadings) == len(shapes.strength)
                and levels.shape == (scores.shape[1], leaves.max(initial=-1) + 1)
                and all(np.array_equal(np.unique(level), np.arange(n + 1)) for n, level in enumerate(levels))
                and min(1, len(levels)) <= tree.chosen <= len(levels)
                and bool(np.all((genes >= 0) & (genes < found.n_genes)))
            )
        except (KeyError, IndexError, TypeError, ValueError):
            whole = False
        if not whole:
            raise InputError("The stored patterns are incomplete. Run the test again to find them anew.")
        return found

    @property
    def _level(self) -> np.ndarray:
        """Each leaf's pattern."""
        return self.tree.levels[self.n_patterns - 1] if self.n_patterns else np.empty(0, np.int32)

    @cached_property
    def _along(self) -> np.ndarray:
        """Each grouped gene's loading on its own pattern; NaN if it has none."""
        labels, loadings = self.labels[self.genes], self.shapes.loadings
        along, assigned = np.full(len(labels), np.nan), labels >= 0
        along[assigned] = np.einsum(
            "ij,ij->i", loadings[assigned], unit(group_sums(loadings, labels))[labels[assigned]]
        )
        return along

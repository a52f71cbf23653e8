"""Nested domains, from one to the finest, of which any level is had at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from napari_mmtest._core.palette import category_colors, shades


@dataclass(frozen=True, eq=False)
class DomainTree:
    """The finest domains, or leaves, and the order in which they merge.

    Nodes 0 to ``finest - 1`` are the leaves, and merge ``i`` makes node ``finest + i``. The level with `n` domains
    is what is left before the last ``n - 1`` merges. Every method clips `n` to 1..finest.
    """

    #: (spots, a few) int16: each spot's own leaf, then the other leaves that are most probable for it
    candidates: np.ndarray
    probabilities: np.ndarray  #: float16, of the candidates
    merges: np.ndarray  #: (finest - 1, 2) nodes
    chosen: int  #: the number of domains that the data chose

    @property
    def finest(self) -> int:
        return len(self.merges) + 1

    @property
    def leaves(self) -> np.ndarray:
        """Each spot's leaf."""
        return self.candidates[:, 0]

    def nodes(self, n: int) -> tuple[int, ...]:
        """Return the node of each of the `n` domains, by falling size. An unsplit domain is one node at all levels."""
        made = self.finest - min(max(n, 1), self.finest)
        left = np.setdiff1d(np.arange(self.finest + made), self.merges[:made])
        # Of two of one size, that with the lowest leaf is first, however much finer the tree goes.
        return tuple(left[np.lexsort((self._holds[left].argmax(axis=1), -self._sizes[left]))].tolist())

    def labels(self, n: int) -> np.ndarray:
        """Return each spot's domain among `n`: int32 from 0, by falling size."""
        return self._label_of_leaf(n)[self.leaves]

    def confidence(self, n: int) -> np.ndarray:
        """Return the probability of each spot's domain among `n`, as float32."""
        labels = self._label_of_leaf(n)[self.candidates]
        elsewhere = np.einsum("sc,sc->s", self.probabilities.astype(np.float32), labels != labels[:, :1])
        return (1 - elsewhere).clip(0, 1)

    def colors(self, n: int) -> list[str]:
        """Return the colour of each of the `n` domains as '#rrggbb'.

        The chosen level has the usual palette. The larger part of a domain always keeps its colour, and below the
        chosen level the smaller part takes a shade of it.
        """
        return [self._colors[node] for node in self.nodes(n)]

    def parent(self, node: int) -> int | None:
        """Return the node into which this one merges; None for the whole tissue."""
        merge = np.flatnonzero((self.merges == node).any(axis=1))
        return self.finest + int(merge[0]) if len(merge) else None

    def spots(self, node: int) -> np.ndarray:
        """Return for each spot whether it is in this node."""
        return self._holds[node][self.leaves]

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return what `from_arrays` needs, in a form that an .h5ad file can hold."""
        return {
            "candidates": self.candidates,
            "probabilities": self.probabilities,
            "merges": self.merges,
            "chosen": np.array([self.chosen]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "DomainTree":
        """Rebuild a tree, or raise `ValueError` if the arrays do not describe one."""
        try:
            candidates = np.asarray(arrays["candidates"], np.int16)
            probabilities = np.asarray(arrays["probabilities"], np.float16)
            merges = np.asarray(arrays["merges"], np.int64).reshape(-1, 2)
            chosen = int(np.asarray(arrays["chosen"]).item())
        except (KeyError, TypeError) as error:
            raise ValueError(f"The tree of domains is incomplete: {error}") from error
        finest = len(merges) + 1
        if not (
            candidates.ndim == 2
            and candidates.shape == probabilities.shape
            and candidates.size
            and 0 <= candidates.min() <= candidates.max() < finest
            and np.array_equal(np.unique(candidates[:, 0]), np.arange(finest))
            and np.array_equal(np.sort(merges, axis=None), np.arange(2 * finest - 2))
            and (merges < finest + np.arange(finest - 1)[:, None]).all()
            and np.isfinite(probabilities).all()
            and 1 <= chosen <= finest
        ):
            raise ValueError("The arrays do not describe a tree of domains.")
        return cls(candidates, probabilities, merges, chosen)

    def _label_of_leaf(self, n: int) -> np.ndarray:
        return self._holds[list(self.nodes(n))].argmax(axis=0).astype(np.int32)

    @cached_property
    def _holds(self) -> np.ndarray:
        """(nodes, leaves): whether the node holds the leaf."""
        holds = np.eye(2 * self.finest - 1, self.finest, dtype=bool)
        for node, (a, b) in enumerate(self.merges, self.finest):
            holds[node] = holds[a] | holds[b]
        return holds

    @cached_property
    def _sizes(self) -> np.ndarray:
        return self._holds @ np.bincount(self.leaves, minlength=self.finest)

    @cached_property
    def _colors(self) -> dict[int, str]:
        palette = category_colors(self.chosen)
        colors = dict(zip(self.nodes(self.chosen), palette, strict=True))
        splits = [
            (node, *sorted(pair, key=lambda child: (-self._sizes[child], child)))
            for node, pair in enumerate(self.merges.tolist(), self.finest)
        ]
        finer, coarser = splits[: self.finest - self.chosen][::-1], splits[self.finest - self.chosen :]
        for node, larger, _ in coarser:
            colors[node] = colors[larger]
        bases = dict(colors)
        for node, larger, smaller in finer:
            bases[larger] = bases[smaller] = bases[node]
        for (node, larger, smaller), shade in zip(finer, shades([bases[s[0]] for s in finer], palette), strict=True):
            colors[larger], colors[smaller] = colors[node], shade
        return colors

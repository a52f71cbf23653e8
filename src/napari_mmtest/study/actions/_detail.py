"""The Detail level: another cut of the domains' tree, with the user's edits carried over.

A domain that was merged, split or drawn by hand stays as it is. A name or colour belongs to a branch of the tree: the
parts of "CA" are "CA a" and "CA b" in shades of its colour, and what contains it is "CA + DG" or "CA + other".
"""

import colorsys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count

import numpy as np

from napari_mmtest._core.errors import InputError
from napari_mmtest.study.actions._curation import free_name
from napari_mmtest.study.model._groups import Partition
from napari_mmtest.study.model._results import BY_HAND, Detail, Domains

_MOST_NAMES_JOINED = 3


def at_level(domains: Domains, wanted: int | None) -> Domains:
    """Cut the tree into this many domains, or with None into as many as the data chose."""
    detail = domains.detail
    if detail is None:
        raise InputError("Only domains that the automatic method found have levels of detail. Choose that method.")
    tree, rows = detail.tree, detail.rows
    wanted = None if wanted is None else min(wanted, tree.finest)
    inputs = replace(domains.inputs, clustering=replace(domains.inputs.clustering, n_domains=wanted))
    level = inputs.clustering.n_domains or tree.chosen
    if level == detail.level:
        return domains if inputs == domains.inputs else replace(domains, inputs=inputs)

    fixed = [k for k in domains.live if detail.nodes[k] == BY_HAND]
    free = ~domains.partition.holds(fixed)[rows]
    cut = tree.labels(level)[free]
    present, cut = np.unique(cut, return_inverse=True)
    numbers = np.full(domains.partition.count + 1, -1, np.int32)
    numbers[fixed] = len(present) + np.arange(len(fixed))
    labels = numbers[domains.labels]
    labels[rows[free]] = cut
    confidence = np.full(len(labels), np.nan, np.float32) if domains.confidence is None else domains.confidence.copy()
    confidence[rows[free]] = tree.confidence(level)[free]

    all_nodes, all_colors = tree.nodes(level), tree.colors(level)
    nodes = [int(all_nodes[k]) for k in present]
    fixed_names = [domains.names[k] for k in fixed]
    names = _names(detail, nodes, [str(k + 1) for k in present], set(fixed_names))
    colors = [_color(detail, node, nodes) or all_colors[k] for node, k in zip(nodes, present, strict=True)]
    return replace(
        domains,
        partition=Partition(labels, len(nodes) + len(fixed)),
        names=(*names, *fixed_names),
        colors=(*colors, *(domains.colors[k] for k in fixed)),
        inputs=inputs,
        confidence=confidence,
        detail=replace(detail, level=level, nodes=(*nodes, *[BY_HAND] * len(fixed))),
    )


def _lineage(detail: Detail, node: int | None) -> Iterator[int]:
    """Yield the node, then its ancestors up to the root."""
    while node is not None:
        yield node
        node = detail.tree.parent(node)


def _nearest(detail: Detail, node: int | None, given: Mapping[int, str]) -> int | None:
    return next((above for above in _lineage(detail, node) if above in given), None)


def _within(detail: Detail, node: int, given: Mapping[int, str]) -> dict[int, float]:
    """Find the outermost of the given nodes inside this one, with their shares of its spots, the largest first."""
    inside = {other: given[other] for other in given if node in _lineage(detail, other)}
    outermost = [other for other in inside if _nearest(detail, detail.tree.parent(other), inside) is None]
    whole = np.count_nonzero(detail.tree.spots(node)) if outermost else 1
    shares = {other: np.count_nonzero(detail.tree.spots(other)) / whole for other in outermost}
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def _names(detail: Detail, nodes: list[int], numbers: list[str], taken: set[str]) -> list[str]:
    """Name the nodes, those that the user named first, so that no other takes their names."""
    names = {}
    for node, number in sorted(zip(nodes, numbers, strict=True), key=lambda pair: pair[0] not in detail.names):
        if (named := _nearest(detail, node, detail.names)) is not None:
            name = free_name(detail.names[named], taken, lettered=named != node)
        elif parts := _within(detail, node, detail.names):
            shown = list(parts)[:_MOST_NAMES_JOINED]
            rest = [] if np.isclose(sum(parts[part] for part in shown), 1, rtol=1e-9) else ["other"]
            name = free_name(" + ".join([*(detail.names[part] for part in shown), *rest]), taken, lettered=False)
        elif number in taken:
            name = next(str(k) for k in count(1) if str(k) not in taken and str(k) not in numbers)
        else:
            name = number
        names[node] = name
        taken.add(name)
    return [names[node] for node in nodes]


def _color(detail: Detail, node: int, nodes: list[int]) -> str | None:
    """Return the colour that follows from the user's, if one does."""
    if (colored := _nearest(detail, node, detail.colors)) is not None:
        siblings = [other for other in nodes if _nearest(detail, other, detail.colors) == colored]
        return _shade(detail.colors[colored], siblings.index(node), len(siblings))
    parts = _within(detail, node, detail.colors)
    return next((detail.colors[part] for part, share in parts.items() if share > 0.5), None)


def _shade(color: str, place: int, among: int) -> str:
    """The first keeps the colour; the others step towards white or black, whichever is further."""
    if place == 0:
        return color
    hue, lightness, saturation = colorsys.rgb_to_hls(*(value / 255 for value in bytes.fromhex(color[1:7])))
    lightness += ((0.9 if lightness < 0.55 else 0.15) - lightness) * place / among
    return "#" + bytes(round(255 * value) for value in colorsys.hls_to_rgb(hue, lightness, saturation)).hex()

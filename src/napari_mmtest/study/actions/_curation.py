"""The user's edits of domains. Each returns new domains and notes, in words, what was done."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.palette import category_colors
from napari_mmtest.study.model._groups import Partition
from napari_mmtest.study.model._results import BY_HAND, Domains


def rename(domains: Domains, domain: int, name: str) -> Domains:
    name = " ".join(name.split())
    if name == domains.names[domain]:
        return domains
    if not name:
        raise InputError("A domain needs a name. Type at least one character.")
    if name in _names_in_use(domains):
        raise InputError(f"Another domain is already called {name}. Choose another name, or merge the two.")
    names = tuple(name if k == domain else old for k, old in enumerate(domains.names))
    edits = (*domains.edits, f"renamed {domains.names[domain]} to {name}")
    return replace(_noted(domains, domain, "names", name), names=names, edits=edits)


def adopt_names(domains: Domains, suggestions: Mapping[int, str]) -> Domains:
    """Take the suggested names for domains that still go by a number; repeats are told apart by a letter."""
    for domain, name in suggestions.items():
        if domains.names[domain].isdigit():
            repeated = list(suggestions.values()).count(name) > 1
            domains = rename(domains, domain, free_name(name, _names_in_use(domains), lettered=repeated))
    return domains


def recolor(domains: Domains, domain: int, color: str) -> Domains:
    colors = tuple(color if k == domain else old for k, old in enumerate(domains.colors))
    edits = (*domains.edits, f"recoloured {domains.names[domain]}")
    return replace(_noted(domains, domain, "colors", color), colors=colors, edits=edits)


def merge(domains: Domains, chosen: Collection[int]) -> Domains:
    """Join domains under the name and colour of the largest, or of the largest that the user has named."""
    if len(chosen) < 2:
        raise InputError("Select two or more domains to merge: hold Ctrl (⌘ on a Mac) and click them.")
    keeper = max(sorted(chosen), key=lambda k: (not domains.names[k].isdigit(), domains.partition.sizes[k]))
    labels = np.where(domains.partition.holds(chosen), np.int32(keeper), domains.labels)
    others = ", ".join(domains.names[k] for k in sorted(chosen) if k != keeper)
    edits = (*domains.edits, f"merged {others} into {domains.names[keeper]}")
    return replace(_fixed(domains, keeper), partition=Partition(labels, domains.partition.count), edits=edits)


def split(domains: Domains, domain: int, parts: np.ndarray) -> Domains:
    """Give each part but the first (numbered 0) a domain of its own."""
    name, edits, count = domains.names[domain], domains.edits, int(parts.max()) + 1
    if count < 2:
        raise InputError(f"Domain {name} is too uniform to split.")
    for number in range(1, count):
        domains = _added(domains, parts == number, free_name(name, {*_names_in_use(domains), f"{name} a"}, True))
    return replace(_fixed(domains, domain), edits=(*edits, f"split {name} into {count} by clustering it again"))


def from_selection(domains: Domains, spots: np.ndarray) -> Domains:
    if not spots.any():
        raise InputError("No spot is selected. Draw a lasso around some first.")
    name = free_name("Selection", _names_in_use(domains), lettered=False)
    edits = (*domains.edits, f"made {name} from {spots.sum():,} spots selected by hand")
    return replace(_added(domains, spots, name), edits=edits)


def _added(domains: Domains, spots: np.ndarray, name: str) -> Domains:
    count = domains.partition.count
    used = {domains.colors[k] for k in domains.live}
    color = next((color for color in category_colors(count + 1) if color not in used), domains.colors[0])
    partition = Partition(np.where(spots, np.int32(count), domains.labels), count + 1)
    return replace(
        domains,
        partition=partition,
        names=(*domains.names, name),
        colors=(*domains.colors, color),
        confidence=None if domains.confidence is None else np.where(spots, np.float32("nan"), domains.confidence),
        detail=domains.detail and replace(domains.detail, nodes=(*domains.detail.nodes, BY_HAND)),
    )


def _fixed(domains: Domains, domain: int) -> Domains:
    """Take a domain out of the tree, so that it stays as it is at every level of detail."""
    if domains.detail is None:
        return domains
    nodes = tuple(BY_HAND if k == domain else node for k, node in enumerate(domains.detail.nodes))
    return replace(domains, detail=replace(domains.detail, nodes=nodes))


def _noted(domains: Domains, domain: int, field: str, value: str) -> Domains:
    """Note a name or colour with the domain's branch of the tree."""
    detail = domains.detail
    if detail is None or detail.nodes[domain] == BY_HAND:
        return domains
    noted: dict[str, Any] = {field: {**getattr(detail, field), detail.nodes[domain]: value}}
    return replace(domains, detail=replace(detail, **noted))


def _names_in_use(domains: Domains) -> set[str]:
    return {domains.names[k] for k in domains.live}


def free_name(name: str, taken: set[str], lettered: bool) -> str:
    if not lettered and name not in taken:
        return name
    endings = (chr(ord("a") + i) if i < 26 else str(i + 1) for i in range(len(taken) + 1))
    return next(f"{name} {ending}" for ending in endings if f"{name} {ending}" not in taken)

"""Views name domains by number. When the domains change, the views follow their spots."""

from dataclasses import dataclass, replace

import numpy as np

from napari_mmtest.study.model._groups import Partition
from napari_mmtest.study.model._state import State
from napari_mmtest.study.view._view import DOMAINS, View


@dataclass(frozen=True)
class _Origin:
    view: View  #: as the user left it
    partition: Partition  #: the domains that it was about
    latest: View  #: what it has been turned into since


class ViewFollower:
    """Follows each view from where the user made it, so that a merge or a coarser level loses nothing for good."""

    def __init__(self) -> None:
        self._origins: dict[str | None, _Origin] = {}  # by a view's name; None is the one on show

    def forget(self, name: str | None) -> None:
        self._origins.pop(name, None)

    def follow(self, old: State, new: State) -> State:
        if old.domains is None or new.domains is None or old.domains.partition is new.domains.partition:
            return new
        before, after = old.domains.partition, new.domains.partition

        def followed(name: str | None, view: View) -> View:
            if view.groups != DOMAINS:
                return view
            origin = self._origins.get(name)
            if origin is None or origin.latest != view:
                origin = _Origin(view, before, view)
            view = _renumbered(origin.view, origin.partition, after)
            self._origins[name] = replace(origin, latest=view)
            return view

        views = tuple(replace(saved, view=followed(saved.name, saved.view)) for saved in new.saved_views)
        return replace(new, view=followed(None, new.view), saved_views=views)


def _renumbered(view: View, old: Partition, new: Partition) -> View:
    """Pick the new domains that lie mostly in the picked old ones. What was in focus is never left without an heir."""
    if new is old:
        return view
    shared = old.overlap(new)

    def mostly_in(groups: frozenset[int]) -> frozenset[int]:
        inside = shared[[k for k in groups if k < old.count]].sum(axis=0)
        return frozenset(np.flatnonzero(2 * inside > new.sizes).tolist())

    heirs = view.renumbered({k: int(row.argmax()) for k, row in enumerate(shared) if row.any()})
    focus = heirs.focus | mostly_in(view.focus)
    surfaces = heirs.surfaces | mostly_in(view.surfaces)
    return replace(heirs, focus=focus, hidden=mostly_in(view.hidden) - focus, surfaces=surfaces)

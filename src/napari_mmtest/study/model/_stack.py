"""The slices' order, depth and pose, and which of them take part."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from napari_mmtest._core.errors import InputError
from napari_mmtest.slices import Pose


@dataclass(frozen=True)
class Slice:
    name: str
    z: float  #: in the data's own unit
    included: bool = True
    pose: Pose = Pose()  # noqa: RUF009 (immutable)
    aligned: bool = False  #: its pose came from registration


@dataclass(frozen=True)
class Stack:
    """All slices from front to back. Every edit returns a new stack."""

    slices: tuple[Slice, ...]
    depth_from: Literal["file", "guess", "user"]

    @property
    def included(self) -> tuple[Slice, ...]:
        return tuple(piece for piece in self.slices if piece.included)

    @property
    def moved(self) -> bool:
        return any(piece.pose != Pose() for piece in self.slices)

    @property
    def aligned(self) -> bool:
        return all(piece.aligned for piece in self.included)

    def including(self, places: Collection[int]) -> "Stack":
        """Let only the slices at these places take part."""
        if not places:
            raise InputError("At least one slice must stay ticked.")
        slices = tuple(replace(s, included=i in places) for i, s in enumerate(self.slices))
        return replace(self, slices=slices)

    def thinned(self, count: int) -> "Stack":
        """Include `count` evenly spread slices; one slice is the middle one."""
        last = len(self.slices) - 1
        return self.including({last // 2} if count == 1 else set(np.linspace(0, last, count).round().astype(int)))

    def with_spacing(self, gap: float) -> "Stack":
        if not (np.isfinite(gap) and gap > 0):
            raise InputError("The distance between slices must be a number above 0.")
        first = self.slices[0].z
        slices = tuple(replace(s, z=first + i * gap) for i, s in enumerate(self.slices))
        return replace(self, slices=slices, depth_from="user")

    def with_depth(self, place: int, z: float) -> "Stack":
        """Give one slice its z, which also settles its place in the order."""
        if not np.isfinite(z):
            raise InputError("A slice's z must be a number.")
        slices = tuple(sorted(self._with(place, z=float(z)), key=lambda piece: piece.z))
        return replace(self, slices=slices, depth_from="user")

    def swapped(self, a: int, b: int) -> "Stack":
        """Let two slices change places and depths."""
        slices = list(self.slices)
        slices[a], slices[b] = replace(slices[b], z=slices[a].z), replace(slices[a], z=slices[b].z)
        return replace(self, slices=tuple(slices), depth_from="guess" if self.depth_from == "guess" else "user")

    def with_pose(self, place: int, pose: Pose) -> "Stack":
        return replace(self, slices=self._with(place, pose=pose))

    def with_poses(self, names: Sequence[str], poses: Sequence[Pose]) -> "Stack":
        """Take the outcome of registering these slices."""
        new = dict(zip(names, poses, strict=True))
        slices = (replace(s, pose=new.get(s.name, s.pose), aligned=s.name in new) for s in self.slices)
        return replace(self, slices=tuple(slices))

    def unmoved(self) -> "Stack":
        return replace(self, slices=tuple(replace(piece, pose=Pose(), aligned=False) for piece in self.slices))

    def _with(self, place: int, **changes: Any) -> tuple[Slice, ...]:
        return tuple(replace(s, **changes) if i == place else s for i, s in enumerate(self.slices))

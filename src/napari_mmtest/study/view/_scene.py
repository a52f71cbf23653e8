"""What is to be drawn, as plain arrays. napari, the figures and the web page all draw a `Scene`.

Axes are those of a microscope image: seen from the front, x runs right, y down and z away from the viewer.
"""

from dataclasses import dataclass

import numpy as np

Vector = tuple[float, float, float]

GHOST_COLOR = "#8c93a0"


@dataclass(frozen=True)
class Camera:
    """An orthographic view. Without `centre` and `span` it frames everything that is shown."""

    forward: Vector  #: the direction of looking
    up: Vector
    centre: Vector | None = None
    span: float | None = None  #: the length, in scene units, across the shorter side of the picture

    def basis(self) -> np.ndarray:
        """Return the unit vectors right, down and forward as rows: `positions @ basis.T` is the picture."""
        forward = np.array(self.forward, float) / np.linalg.norm(self.forward)
        right = np.cross(forward, self.up)
        right /= np.linalg.norm(right)
        return np.array([right, np.cross(forward, right), forward])


CAMERAS = {
    "oblique": Camera((-0.58, 0.42, 0.70), (0, -1, 0)),
    "front": Camera((0, 0, 1), (0, -1, 0)),
    "top": Camera((0, 1, 0), (0, 0, 1)),
    "side": Camera((-1, 0, 0), (0, -1, 0)),
}


@dataclass(frozen=True)
class LegendEntry:
    label: str
    color: str  #: "#rrggbb", exactly the points' colour
    count: int


@dataclass(frozen=True)
class Categories:
    """The legend of the categories that are drawn solid or as a surface."""

    title: str
    entries: tuple[LegendEntry, ...]


@dataclass(frozen=True)
class ColorBar:
    title: str  #: the gene, score or column
    label: str  #: what the numbers are, such as "log(1 + depth-adjusted counts)"
    colormap: str  #: a matplotlib name
    low: float
    high: float
    clipped: bool = True  #: values may lie above `high`


@dataclass(frozen=True)
class BlendKey:
    """Two or three genes, each a bar from `base` to its colour. A spot shows the sum of their shares."""

    label: str
    base: str
    channels: tuple[tuple[str, str, float], ...]  #: gene, "#rrggbb", the value at full colour


Legend = Categories | ColorBar | BlendKey


@dataclass(frozen=True, eq=False)
class Mesh:
    """A translucent surface around a domain, or around the spots above a level."""

    name: str
    color: str
    vertices: np.ndarray  #: (v, 3) x, y, z
    faces: np.ndarray  #: (f, 3)


@dataclass(frozen=True, eq=False)
class SlicePhoto:
    """A slice's photograph, flat at one z."""

    name: str
    image: np.ndarray  #: (height, width, 3) uint8
    affine: np.ndarray  #: (2, 3): the pixel centre (column, row, 1) to scene (x, y)
    z: float


@dataclass(frozen=True, eq=False)
class CutSection:
    """Where a `CutPlane` lies in the scene. It keeps the points whose `point @ normal` is from `low` to `high`."""

    normal: np.ndarray  #: of length 1, towards the side that is removed
    low: float
    high: float
    outline: np.ndarray  #: (corners, 3): where the plane meets the stack's box
    travel: float  #: the length over which `CutPlane.position` goes from 0 to 1
    axes: np.ndarray  #: the box's sides, with y's negated where y runs upwards


@dataclass(frozen=True, eq=False)
class Scene:
    """Every spot, in the data's row order. A spot that is neither solid nor ghost is hidden."""

    positions: np.ndarray  #: (n, 3) x, y, z as displayed
    colors: np.ndarray  #: (n, 4) uint8, opaque
    solid: np.ndarray  #: (n,) bool
    ghost: np.ndarray  #: (n,) bool: faint context in `GHOST_COLOR`, never in front of a solid spot
    diameter: float
    legend: Legend
    title: str
    unit: str | None  #: "µm", "mm", "px" or None where it is not known
    ghost_scale: float = 1.0  #: ghost spots are this many times `diameter` wide
    rims: bool = True  #: False where spots merge into sheets, which dark rims would only muddy
    flat: bool = False  #: one plane, seen from the front
    true_depth: bool = True  #: False where z is stretched or guessed: a scale bar then holds within a slice only
    y_up: bool = False  #: the data's y was negated to give `positions`
    surfaces: tuple[Mesh, ...] = ()
    photos: tuple[SlicePhoto, ...] = ()
    captions: tuple[tuple[str, Vector], ...] = ()  #: text centred above a point, as for slices side by side
    tags: tuple[tuple[str, Vector], ...] = ()  #: spread slices' names, each with a point at the slice's foot
    section: CutSection | None = None  #: the cutting plane, which the spots and surfaces already obey
    line: np.ndarray | None = None  #: (2, 3): the start and end of the profile's line

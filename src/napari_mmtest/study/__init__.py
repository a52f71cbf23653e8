"""What is open, computed and shown, with no Qt and no napari.

`Study` holds the present `State` and signals when it changes. `opening` and `analysis` are the slow steps from one
state to the next, `curation` the edits by hand, `derived` what follows from a state, and `scene_of` what is drawn.
"""

from napari_mmtest.io import Ambiguous, ReadOptions, can_open, is_label_table
from napari_mmtest.screening import Screening, ScreeningSettings
from napari_mmtest.slices import Pose
from napari_mmtest.study import _wording as wording
from napari_mmtest.study._study import Study
from napari_mmtest.study.actions import _analysis as analysis
from napari_mmtest.study.actions import _curation as curation
from napari_mmtest.study.actions import _opening as opening
from napari_mmtest.study.model import _derived as derived
from napari_mmtest.study.model._expression import SCALES
from napari_mmtest.study.model._groups import Groups, Partition
from napari_mmtest.study.model._results import Comparison, Domains
from napari_mmtest.study.model._source import Source
from napari_mmtest.study.model._stack import Slice, Stack
from napari_mmtest.study.model._state import State
from napari_mmtest.study.saving import _recovery as recovery
from napari_mmtest.study.saving._study_file import is_input, save_study
from napari_mmtest.study.scene._build_scene import (
    describe_spot,
    is_prepared,
    method_scenes,
    opening_camera,
    prepare,
    scene_of,
)
from napari_mmtest.study.scene._coloring import NO_LABEL, NO_LABEL_COLOR, color_table, rgba, values_of
from napari_mmtest.study.view._scene import (
    CAMERAS,
    GHOST_COLOR,
    BlendKey,
    Camera,
    Categories,
    ColorBar,
    Legend,
    LegendEntry,
    Mesh,
    Scene,
    SlicePhoto,
)
from napari_mmtest.study.view._view import COLORMAPS, COLUMN, DOMAINS, KEPT, RIVAL, SLICES, USUAL_CUT, SavedView, View

__all__ = [
    "CAMERAS",
    "COLORMAPS",
    "COLUMN",
    "DOMAINS",
    "GHOST_COLOR",
    "KEPT",
    "NO_LABEL",
    "NO_LABEL_COLOR",
    "RIVAL",
    "SCALES",
    "SLICES",
    "USUAL_CUT",
    "Ambiguous",
    "BlendKey",
    "Camera",
    "Categories",
    "ColorBar",
    "Comparison",
    "Domains",
    "Groups",
    "Legend",
    "LegendEntry",
    "Mesh",
    "Partition",
    "Pose",
    "ReadOptions",
    "SavedView",
    "Scene",
    "Screening",
    "ScreeningSettings",
    "Slice",
    "SlicePhoto",
    "Source",
    "Stack",
    "State",
    "Study",
    "View",
    "analysis",
    "can_open",
    "color_table",
    "curation",
    "derived",
    "describe_spot",
    "is_input",
    "is_label_table",
    "is_prepared",
    "method_scenes",
    "opening",
    "opening_camera",
    "prepare",
    "recovery",
    "rgba",
    "save_study",
    "scene_of",
    "values_of",
    "wording",
]

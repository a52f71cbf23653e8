"""What is open, computed and shown, with no Qt and no napari.

`Study` holds the present `State` and signals when it changes. `opening` and `analysis` are the slow steps from one
state to the next, `curation` the edits by hand, `derived` what follows from a state, and `scene_of` what is drawn.
"""

from napari_mmtest.domains import AUTO_IGNORES, METHOD_TITLES
from napari_mmtest.io import Ambiguous, ReadOptions, can_open, is_label_table
from napari_mmtest.patterns import PatternSettings, Thumbnail, thumbnails
from napari_mmtest.screening import Screening, ScreeningSettings
from napari_mmtest.slices import Pose
from napari_mmtest.study import _pipeline as pipeline
from napari_mmtest.study import _wording as wording
from napari_mmtest.study._study import Study
from napari_mmtest.study.actions import _analysis as analysis
from napari_mmtest.study.actions import _curation as curation
from napari_mmtest.study.actions import _opening as opening
from napari_mmtest.study.actions import _recovery as recovery
from napari_mmtest.study.model import _derived as derived
from napari_mmtest.study.model._expression import SCALES
from napari_mmtest.study.model._groups import Groups, Measure, Partition
from napari_mmtest.study.model._results import Comparison, Domains, GeneInputs, PatternResult, TestResult
from napari_mmtest.study.model._source import DataSource
from napari_mmtest.study.model._stack import Slice, Stack
from napari_mmtest.study.model._stacked import InputKey
from napari_mmtest.study.model._state import CONFIDENCE, COUNTS, GENES_DETECTED, MITO, STORED_FEATURES, State
from napari_mmtest.study.quality._filter import LeftOut, QualitySettings
from napari_mmtest.study.saving._result_fields import write_results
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
from napari_mmtest.study.view._view import (
    COLORMAPS,
    COLUMN,
    DOMAINS,
    KEPT,
    PATTERN,
    RIVAL,
    SLICES,
    USUAL_CUT,
    SavedView,
    View,
)

__all__ = [
    "AUTO_IGNORES",
    "CAMERAS",
    "COLORMAPS",
    "COLUMN",
    "CONFIDENCE",
    "COUNTS",
    "DOMAINS",
    "GENES_DETECTED",
    "GHOST_COLOR",
    "KEPT",
    "METHOD_TITLES",
    "MITO",
    "NO_LABEL",
    "NO_LABEL_COLOR",
    "PATTERN",
    "RIVAL",
    "SCALES",
    "SLICES",
    "STORED_FEATURES",
    "USUAL_CUT",
    "Ambiguous",
    "BlendKey",
    "Camera",
    "Categories",
    "ColorBar",
    "Comparison",
    "DataSource",
    "Domains",
    "GeneInputs",
    "Groups",
    "InputKey",
    "LeftOut",
    "Legend",
    "LegendEntry",
    "Measure",
    "Mesh",
    "Partition",
    "PatternResult",
    "PatternSettings",
    "Pose",
    "QualitySettings",
    "ReadOptions",
    "SavedView",
    "Scene",
    "Screening",
    "ScreeningSettings",
    "Slice",
    "SlicePhoto",
    "Stack",
    "State",
    "Study",
    "TestResult",
    "Thumbnail",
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
    "pipeline",
    "prepare",
    "recovery",
    "rgba",
    "save_study",
    "scene_of",
    "thumbnails",
    "values_of",
    "wording",
    "write_results",
]

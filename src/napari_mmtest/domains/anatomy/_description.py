"""The automatic method in the words of a paper's methods section."""

from napari_mmtest.domains.anatomy._levels import DISTINCT, LEAST_SHARE, START_GROUPS
from napari_mmtest.domains.anatomy._mixture import POTTS
from napari_mmtest.domains.anatomy._smoothing import NEIGHBOURS
from napari_mmtest.domains.clustering._slice_shifts import SHIFT_GROUPS

AUTO_METHOD = (
    f"The combinations of the components that agree between a spot and its {NEIGHBOURS} nearest neighbours were "
    "smoothed in space, each as far as its noise, estimated from the fall of that agreement with distance, required. "
    f"Up to {START_GROUPS} groups of spots were fitted by a Gaussian mixture on the smoothed and the unsmoothed values "
    f"with a Potts prior (weight {POTTS:g} on the share of neighbours), and merged pair by pair by Ward's rule. "
    f"Merging stopped when it would have lost {LEAST_SHARE:.0%} of the variance among the groups, or when all groups "
    f"were distinct ({DISTINCT:g} standard deviations apart, or far more so than at finer levels); further merges and "
    "splits of these domains gave the coarser and finer levels of a tree."
)
AUTO_SHIFTS = (
    f"A technical shift of each slice was estimated together with up to {SHIFT_GROUPS} groups of like spots, and "
    "subtracted from the components."
)

"""The genes that are drawn while the user has named none: those at the head of the Genes tab's table."""

import numpy as np

from napari_mmtest._core import keys
from napari_mmtest.study.model._state import State


def strongest_genes(state: State) -> np.ndarray:
    """Return the selected genes by falling effect size, or by rank where the test recorded none."""
    genes = state.selected_genes
    if state.screening is None:
        return genes
    return genes[np.argsort(-state.screening.table[keys.EFFECT].to_numpy()[genes], kind="stable")]

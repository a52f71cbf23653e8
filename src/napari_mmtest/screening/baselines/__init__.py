"""The methods that the paper compares the MM-test with, in 2D and 3D."""

from napari_mmtest.screening.baselines._ranking import Ranking
from napari_mmtest.screening.baselines._rivals import RIVALS, Rival, run_rival

__all__ = ["RIVALS", "Ranking", "Rival", "run_rival"]

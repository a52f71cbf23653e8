"""The quality of spots and slices."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from napari_mmtest.study.model._stacked import StackedData
from napari_mmtest.study.model._state import State
from napari_mmtest.study.quality._filter import QualitySettings

if TYPE_CHECKING:
    pass

_FAILED_SHARE = 1 / 3  # of the typical slice's median


def would_drop(state: State, quality: QualitySettings) -> np.ndarray:
    """Mark the spots of included slices that these settings, with the choices by hand, would leave out."""
    return StackedData(state.source, state.stack, quality, state.left_out).filtered_out


def slice_quality(state: State) -> pd.DataFrame:
    """For each slice, in order, its `spots`, how many are `kept`, and their median `counts`, `genes` and `mito`.

    A slice with none kept has the medians of all its spots. `low` marks one with under a third of the typical counts.
    """
    source, stacked = state.source, state.stacked

    def compute() -> pd.DataFrame:
        metrics, codes = source.metrics, source.tissue.slices
        spots = np.bincount(codes)
        kept = np.bincount(codes[stacked.rows], minlength=len(spots))
        measured = {"counts": metrics.counts, "genes": metrics.genes, "mito": metrics.mito}
        values = pd.DataFrame({name: np.nan if column is None else column for name, column in measured.items()})
        counted = stacked.included | (kept == 0)[codes]
        table = pd.DataFrame({"spots": spots, "kept": kept}).join(values[counted].groupby(codes[counted]).median())
        depth = table["genes" if metrics.counts is None else "counts"]
        table["low"] = depth < _FAILED_SHARE * depth.median()
        table.index = pd.Index(source.tissue.slice_names, name="slice")
        return table.loc[[piece.name for piece in state.stack.slices]]

    return source.latest("slice quality", stacked.input_key, compute)

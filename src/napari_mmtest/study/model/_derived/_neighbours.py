"""What the test compares a spot with: the features behind a distance, and one spot's neighbourhood."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import cdist

from napari_mmtest import screening
from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent
from napari_mmtest.study.model._state import STORED_FEATURES, State

if TYPE_CHECKING:
    pass

_USUAL_BETA = 0.7
_WIDTH_SAMPLE = 10_000


def features(state: State, progress: Progress = silent) -> np.ndarray | None:
    """The included spots' histology features or embedding, where the chosen distance needs them."""
    distance, source, stacked = state.test.distance, state.source, state.stacked
    if distance == "position":
        return None
    if distance not in ("histology", "position+histology"):
        if distance not in source.embeddings:
            raise InputError(f"This data has no embedding {distance!r}. Choose another kind of neighbours.")
        return stacked.cache.fetch(("features", distance), lambda: _stored(state, distance))
    if state.histology_model == STORED_FEATURES:
        if keys.HISTOLOGY not in source.adata.obsm:
            raise InputError("This data has no stored histology features. Choose another way to describe the images.")
        return stacked.cache.fetch(("features", keys.HISTOLOGY), lambda: _stored(state, keys.HISTOLOGY))

    def compute() -> np.ndarray:
        xy = np.asarray(source.adata.obsm[keys.SPATIAL])[stacked.rows, :2]
        names = tuple(piece.name for piece in state.stack.included)
        model = state.histology_model
        return screening.histology_of(
            source.images, xy, stacked.places[stacked.rows], names, model=model, progress=progress
        )

    return stacked.cache.fetch(("histology", state.histology_model), compute)


def _stored(state: State, key: str) -> np.ndarray:
    return np.asarray(state.source.adata.obsm[key])[state.stacked.rows]


def neighbourhood_beta(state: State) -> float:
    """The β whose neighbourhoods are shown: the one set or chosen or, at all scales, one that suits the genes.

    That is the β whose neighbourhood is as wide as the pattern of the genes on view, or else of the selected genes.
    """
    result = state.screening
    for beta in (state.test.beta, result and result.beta):
        if isinstance(beta, float):
            return beta
    widths = np.empty(0) if result is None else result.table[keys.SCALE].to_numpy()
    for genes in (list(state.view.shown_genes), state.selected_genes):
        if len(widths) and np.isfinite(widths[genes]).any():
            width, separate = float(np.nanmedian(widths[genes])), state.test.slices == "separate"
            return state.stacked.cache.fetch(("beta", width, separate), partial(_beta_of_width, state, width))
    return _USUAL_BETA


def _beta_of_width(state: State, width: float) -> float:
    stacked = state.stacked
    rows = stacked.rows
    if state.test.slices == "separate":
        rows = rows[stacked.places[rows] == np.bincount(stacked.places[rows]).argmax()]
    sample = stacked.positions[np.random.default_rng(0).choice(rows, min(len(rows), _WIDTH_SAMPLE), replace=False)]
    share = np.median((cdist(sample[:50], sample) <= width / 2).mean(axis=1))
    return round(float(np.clip(1 + np.log(share) / np.log(max(len(rows), 2)), 0.3, 0.9)), 2)


def _neighbourhood_key(state: State, spot: int) -> tuple[object, ...]:
    return "neighbourhood", spot, replace(state.test, beta=neighbourhood_beta(state)), state.model_in_use


def has_neighbourhood(state: State, spot: int) -> bool:
    return state.stacked.cache.get(_neighbourhood_key(state, spot)) is not None


def neighbourhood(state: State, spot: int, progress: Progress = silent) -> np.ndarray:
    """Mark the spots that this one is compared with at `neighbourhood_beta`."""
    stacked = state.stacked

    def compute() -> np.ndarray:
        place, settings = int(np.searchsorted(stacked.rows, spot)), replace(state.test, beta=neighbourhood_beta(state))
        near = screening.neighbourhood(stacked.tissue, settings, place, features=features(state, progress))
        return stacked.to_all_spots(near, False)

    return stacked.cache.fetch(_neighbourhood_key(state, spot), compute)

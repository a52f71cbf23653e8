"""Which spots take part: thresholds on their quality, and those left out by hand. No data is deleted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.options import Options, option
from napari_mmtest.study.quality._metrics import SpotMetrics

FEWEST_SPOTS = 3


@dataclass(frozen=True)
class QualitySettings(Options):
    """What `analyze` takes under the same names."""

    STAGES: ClassVar[tuple[str, ...]] = ("spots", "genes")

    min_counts: int | None = option(None, "leave out spots with fewer counts", stage="spots", whole=0, metavar="N")
    min_genes: int | None = option(None, "leave out spots with fewer genes", stage="spots", whole=0, metavar="N")
    max_mito: float | None = option(
        None,
        "leave out spots with a higher mitochondrial share, from 0 to 1",
        stage="spots",
        number=(0, 1),
        ends=True,
        wanted="a share from 0 to 1, such as 0.2 for 20%",
        metavar="SHARE",
    )
    drop_margin: bool = option(
        False, "leave out a low-count margin around the tissue (off)", stage="spots", switch=True
    )
    skip_mito_ribo_hb: bool = option(
        False,
        "find domains and patterns without mitochondrial, ribosomal and haemoglobin genes (off)",
        stage="genes",
        switch=True,
    )


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The spots that the user has left out by hand."""

    mask: np.ndarray  #: bool over all spots
    steps: tuple[str, ...]  #: how, in phrases such as "120 spots selected by hand"


def check_thresholds(asked: Mapping[str, object], metrics: SpotMetrics) -> None:
    """Refuse a threshold, among these settings, on something that this data does not have."""
    given = {name for name, value in asked.items() if value is not None and value is not False}
    if metrics.counts is None and given & {"min_counts", "max_mito", "drop_margin"}:
        raise InputError("These values are not counts, so spots cannot be left out by their counts. Open raw counts.")
    if metrics.mito is None and "max_mito" in given:
        raise InputError(
            "No gene is named like a mitochondrial one (MT-CO1, mt-Nd1), so there is no mitochondrial share. "
            "If the genes go by ids, add a table of their symbols."
        )


def failing(settings: QualitySettings, metrics: SpotMetrics) -> dict[str, np.ndarray]:
    """Mark the spots that miss each threshold, under a phrase such as "with under 500 counts"."""
    found = {}
    if settings.min_counts is not None and metrics.counts is not None:
        found[f"with under {settings.min_counts:,} counts"] = metrics.counts.round() < settings.min_counts
    if settings.min_genes is not None:
        found[f"with under {settings.min_genes:,} genes detected"] = metrics.genes < settings.min_genes
    if settings.max_mito is not None and metrics.mito is not None:
        found[f"with over {settings.max_mito * 100:.3g}% mitochondrial counts"] = metrics.mito > settings.max_mito
    return found

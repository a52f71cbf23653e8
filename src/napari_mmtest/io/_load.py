"""From files to one AnnData."""

from pathlib import Path
from typing import TYPE_CHECKING

from napari_mmtest._progress import Progress
from napari_mmtest.io._anndata import read_h5ad
from napari_mmtest.io._options import ReadOptions, Report

if TYPE_CHECKING:
    from anndata import AnnData


def load(
    paths: tuple[Path, ...], options: ReadOptions, report: Report, progress: Progress
) -> tuple["AnnData", str, str]:
    return read_h5ad(paths[0], options, report, progress), paths[0].stem, "AnnData"

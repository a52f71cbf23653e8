"""Files to a checked AnnData and back.

`_load` turns files into the user's AnnData, with a module per format; `_interpret` turns that into the checked one.
Whatever needs pandas or anndata loads on first use, because napari calls `can_open` on its main thread.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from napari_mmtest.io._detect import can_open, is_label_table
from napari_mmtest.io._options import Ambiguous, Choice, Note, ReadOptions

if TYPE_CHECKING:
    from napari_mmtest.io._dataset import Dataset, interpret, open_anndata, open_dataset, read
    from napari_mmtest.io._markers import parse_marker_sets, read_marker_sets
    from napari_mmtest.io._samples import SAMPLES, Sample, open_sample
    from napari_mmtest.io._write import write_h5ad

__all__ = [
    "SAMPLES",
    "Ambiguous",
    "Choice",
    "Dataset",
    "Note",
    "ReadOptions",
    "Sample",
    "can_open",
    "interpret",
    "is_label_table",
    "open_anndata",
    "open_dataset",
    "open_sample",
    "parse_marker_sets",
    "read",
    "read_marker_sets",
    "write_h5ad",
]

_HOMES = {
    **dict.fromkeys(["Dataset", "interpret", "open_anndata", "open_dataset", "read"], "_dataset"),
    **dict.fromkeys(["parse_marker_sets", "read_marker_sets"], "_markers"),
    **dict.fromkeys(["SAMPLES", "Sample", "open_sample"], "_samples"),
    "write_h5ad": "_write",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

from ._dataset import Dataset, open_anndata, open_dataset, read
from ._samples import SAMPLES, Sample, open_sample
from ._write import write_h5ad
from .common._matrices import shallow_copy
from .common._options import ReadOptions
from .common._plain import unique_names
from .common._report import Ambiguous, Choice, Note
from .discover._detect import can_open, is_label_table
from .tables._marker_sets import parse_marker_sets, read_marker_sets

__all__ = [
    "SAMPLES",
    "Ambiguous",
    "Choice",
    "Dataset",
    "Note",
    "ReadOptions",
    "Sample",
    "can_open",
    "is_label_table",
    "open_anndata",
    "open_dataset",
    "open_sample",
    "parse_marker_sets",
    "read",
    "read_marker_sets",
    "shallow_copy",
    "unique_names",
    "write_h5ad",
]

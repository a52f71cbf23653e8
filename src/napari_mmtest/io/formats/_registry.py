"""The formats that are read. Detection, archives, messages and a test of napari.yaml all follow from this list."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from napari_mmtest._core.progress import Progress
from napari_mmtest.io.common._errors import wrap_read_errors
from napari_mmtest.io.common._names import extension
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._report import ReadReport
from napari_mmtest.io.formats._signatures import is_anndata_hdf5, is_spatialdata, is_zarr
from napari_mmtest.io.tables._schema import TABLES


@dataclass(frozen=True)
class Format:
    """A format whose data set is one file or store."""

    name: str
    endings: tuple[str, ...]
    #: "module" or "module:function" in this folder, imported on first use. The function (by default ``read``) takes
    #: the path, `ReadOptions`, a `ReadReport` and a `Progress`, and returns an AnnData, or several by name.
    reader: str
    recognises: Callable[[Path], bool] | None = None  #: Looks at the content, where the ending is shared.
    #: Whether it is read in a folder that holds other counts too. If not, it is taken for a by-product of those.
    primary: bool = False

    def read(self, path: Path, options: ReadOptions, report: ReadReport, progress: Progress) -> Any:
        module, _, function = self.reader.partition(":")
        read = getattr(import_module(f"{__package__}.{module}"), function or "read")
        with wrap_read_errors(path):
            return read(path, options, report, progress)


FORMATS = [
    Format("AnnData", (".h5ad",), "_anndata:read_h5ad", primary=True),
    Format("AnnData", (".h5",), "_anndata:read_h5ad", is_anndata_hdf5, primary=True),
    Format("SpatialData", (".zarr",), "_spatialdata", is_spatialdata, primary=True),
    Format("AnnData", (".zarr",), "_anndata:read_zarr", primary=True),
    Format("Loom", (".loom",), "_loom"),
    Format("Stereo-seq GEF", (".gef",), "_gef"),
    Format("Seurat or SpatialExperiment", (".rds", ".rda", ".rdata"), "_rds"),
]

#: Data sets of several files, which `discover` groups: 10x matrices, and tables of any instrument.
GROUPED_ENDINGS = (".h5", ".mtx", *TABLES)

#: What to do with files that hold data and are not read.
UNREADABLE = {
    **dict.fromkeys((".h5seurat", ".qs", ".qs2"), "is an R object in another form. In R, save it with saveRDS"),
    ".cloupe": "is a Loupe file. Open the Space Ranger folder that it came from",
    **dict.fromkeys(
        (".xls", ".ods", ".numbers"), "is a kind of spreadsheet that cannot be read. Save it as .xlsx or CSV"
    ),
}


def store_endings() -> tuple[str, ...]:
    """Return the endings of `FORMATS`, each once."""
    return tuple(dict.fromkeys(ending for each in FORMATS for ending in each.endings))


def find_format(path: Path) -> Format | None:
    """Return the first of `FORMATS` that claims a file or store."""
    ending = ".zarr" if is_zarr(path) else extension(path)
    claims = (each for each in FORMATS if ending in each.endings)
    return next((each for each in claims if each.recognises is None or each.recognises(path)), None)

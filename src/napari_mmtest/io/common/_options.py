"""What a reader can be told."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.options import Options, option

_UNIT_SPELLINGS = {
    **dict.fromkeys(["µm", "μm", "um", "micron", "microns", "micrometer", "micrometre", "micrometers"], "µm"),
    **dict.fromkeys(["mm", "millimeter", "millimetre", "millimeters"], "mm"),
    **dict.fromkeys(["px", "pixel", "pixels"], "px"),
}


def known_unit(text: object) -> str | None:
    """Return "µm", "mm" or "px" for any usual spelling of them."""
    return _UNIT_SPELLINGS.get(text.strip().lower()) if isinstance(text, str) else None


def _parsing(help: str, **ranges: Any) -> Any:
    return option(None, help, stage="parse", **ranges)


def _interpreting(help: str, **ranges: Any) -> Any:
    return option(None, help, stage="interpret", **ranges)


_NAME: dict[str, Any] = {"text": True, "choices": ("",), "wanted": "a name"}


@dataclass(frozen=True)
class ReadOptions(Options):
    """How to read the data. `None` means: guess. `read` describes each field."""

    #: Files are read again only for an option of the first stage. The last changes no number.
    STAGES = ("parse", "interpret", "label")

    matrix: str | None = _interpreting("X, raw or layers/NAME", **_NAME)
    positions: str | None = _interpreting("where the positions are", **_NAME)
    gene_names: str | None = _interpreting("where the genes' names are", **_NAME)
    slice_column: str | None = _interpreting("the column that names each spot's slice", **_NAME)
    z: str | None = _interpreting("whether z is a depth or a slice number", choices=("depth", "slice"))
    unit: str | None = option(None, "the unit of the positions: um, mm, px or unknown", stage="label", text=True)
    genes: str | None = _interpreting("keep all genes, or those that all slices share", choices=("all", "shared"))
    controls: str | None = _interpreting("blank and control probes", choices=("drop", "keep"))
    off_tissue: str | None = _interpreting("spots that are not under the tissue", choices=("drop", "keep"))
    missing: str | None = _interpreting(
        "leave out genes with missing values, or take those as 0", choices=("drop", "zero")
    )
    bin_size: int | None = _parsing(
        "the bin size for Visium HD and Stereo-seq", whole=0, wanted="a whole number, such as 50", metavar="N"
    )
    table: str | None = _parsing(
        "a SpatialData table, the sheet of a workbook or the assay of an R object", metavar="NAME", **_NAME
    )
    genes_in: str | None = _parsing("how a table is laid out", choices=("rows", "columns"))
    decimal: str | None = _parsing("a table's decimal mark", choices=(".", ","), metavar="MARK")
    encoding: str | None = _parsing("a table's text encoding, such as cp1252", **_NAME)
    on_disk: bool | None = _parsing("stream the matrix from disk (when it would not fit)", switch=True)
    pieces: str | None = _interpreting("distant pieces of tissue in one slice", choices=("split", "join"))
    z_levels: str | None = _interpreting(
        "whether the levels of z are slices or one volume", choices=("slices", "volume")
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "unit", known_unit(self.unit) or self.unit)
        if self.unit not in (None, "µm", "mm", "px", "unknown"):
            raise InputError(f"unit cannot be {self.unit!r}. Choose one of 'µm', 'mm', 'px', 'unknown'.")
        if str(self.bin_size).isdecimal():
            object.__setattr__(self, "bin_size", int(str(self.bin_size)))
        if self.on_disk in (0, 1):
            object.__setattr__(self, "on_disk", bool(self.on_disk))
        super().__post_init__()

    def over(self, defaults: "ReadOptions") -> "ReadOptions":
        """Fill the fields that are `None` from `defaults`."""
        return replace(defaults, **{name: value for name, value in asdict(self).items() if value is not None})

    @classmethod
    def from_json(cls, text: str) -> "ReadOptions":
        """Read saved options, passing over whatever this version does not know.

        Options from a format 1 study gain the answers that its spots and slices rest on, which it did not record.
        """
        try:
            saved = json.loads(text)
        except (TypeError, ValueError):
            return cls()
        if not isinstance(saved, Mapping):
            return cls()
        options = cls() if "pieces" in saved else cls(off_tissue="keep", pieces="join", z_levels="slices")
        for name in (name for name in cls.declared() if saved.get(name) is not None):
            with suppress(InputError):
                options = replace(options, **{name: saved[name]})
        return options

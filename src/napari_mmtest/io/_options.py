"""What a reader can be told, and how it reports what it guessed."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from napari_mmtest._core.errors import InputError

_ALLOWED: dict[str, tuple[Any, ...]] = {
    "z": ("depth", "slice"),
    "unit": ("µm", "mm", "px", "unknown"),
    "genes": ("all", "shared"),
    "controls": ("drop", "keep"),
    "off_tissue": ("drop", "keep"),
    "missing": ("drop", "zero"),
    "genes_in": ("rows", "columns"),
    "decimal": (".", ","),
    "on_disk": (True, False),
}
_UNIT_SPELLINGS = {
    **dict.fromkeys(["µm", "μm", "um", "micron", "microns", "micrometer", "micrometre", "micrometers"], "µm"),
    **dict.fromkeys(["mm", "millimeter", "millimetre", "millimeters"], "mm"),
    **dict.fromkeys(["px", "pixel", "pixels"], "px"),
}

#: The options that decide how files are parsed. The others only interpret what was parsed.
PARSING = ("bin_size", "table", "genes_in", "decimal", "encoding", "on_disk")


def known_unit(text: object) -> str | None:
    """Return "µm", "mm" or "px" for any usual spelling of them."""
    return _UNIT_SPELLINGS.get(text.strip().lower()) if isinstance(text, str) else None


@dataclass(frozen=True)
class ReadOptions:
    """How to read the data. `None` means: guess. `read` describes each field."""

    matrix: str | None = None
    positions: str | None = None
    gene_names: str | None = None
    slice_column: str | None = None
    z: str | None = None
    unit: str | None = None
    genes: str | None = None
    controls: str | None = None
    off_tissue: str | None = None
    missing: str | None = None
    bin_size: int | None = None
    table: str | None = None
    genes_in: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    on_disk: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "unit", known_unit(self.unit) or self.unit)
        for name, allowed in _ALLOWED.items():
            value = getattr(self, name)
            if value is not None and value not in allowed:
                raise InputError(f"{name} cannot be {value!r}. Choose one of {', '.join(map(repr, allowed))}.")
        if self.bin_size is not None:
            if not str(self.bin_size).isdecimal():
                raise InputError(f"The bin size cannot be {self.bin_size!r}. Give a whole number, such as 50.")
            object.__setattr__(self, "bin_size", int(self.bin_size))

    def over(self, defaults: "ReadOptions") -> "ReadOptions":
        """Fill the fields that are `None` from `defaults`."""
        return replace(defaults, **{name: value for name, value in asdict(self).items() if value is not None})

    @classmethod
    def from_json(cls, text: str) -> "ReadOptions":
        """Read saved options, passing over whatever this version does not know."""
        try:
            saved = json.loads(text)
        except (TypeError, ValueError):
            return cls()
        options = cls()
        for name in (f.name for f in fields(cls) if isinstance(saved, Mapping) and f.name in saved):
            try:
                options = replace(options, **{name: saved[name]})
            except InputError:
                continue
        return options


@dataclass(frozen=True)
class Choice:
    """A guess that the user may correct. `alternatives` lists every (value, words), the current one included."""

    field: str
    label: str
    value: Any
    alternatives: tuple[tuple[Any, str], ...]


@dataclass(frozen=True)
class Note:
    """A sentence about what was understood or left out."""

    text: str
    warning: bool = False


class Ambiguous(InputError):
    """The files can be read in several ways. `choice` holds the question and its answers."""

    def __init__(self, message: str, choice: Choice) -> None:
        super().__init__(message)
        self.choice = choice

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.choice)


@dataclass
class Report:
    """Collects the notes, choices and settled options of one reading."""

    notes: list[Note] = field(default_factory=list)
    choices: dict[str, Choice] = field(default_factory=dict)
    settled: dict[str, Any] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)  #: all that were read, those in folders and beside others too

    def note(self, text: str, *, warning: bool = False) -> None:
        if Note(text, warning) not in self.notes:
            self.notes.append(Note(text, warning))

    def warn(self, text: str) -> None:
        self.note(text, warning=True)

    def settle(self, name: str, value: Any, label: str = "", alternatives: Mapping[Any, str] | None = None) -> None:
        """Record an option's value. Where files disagree it stays `None`, so that each is guessed again."""
        if self.settled.setdefault(name, value) != value:
            self.settled[name] = None
            self.choices.pop(name, None)
        elif alternatives and len(alternatives) > 1:
            self.choices[name] = Choice(name, label, value, tuple(alternatives.items()))


def some(names: Any, limit: int = 3) -> str:
    """List the first few names."""
    names = list(names[: limit + 1])
    return ", ".join(map(str, names[:limit])) + (", …" if len(names) > limit else "")

"""What a reading tells the user: notes, and guesses that can be corrected."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from napari_mmtest._core.errors import InputError


@dataclass(frozen=True)
class Choice:
    """A guess that the user may correct. `alternatives` lists every (value, labels), the current one included."""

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
class ReadReport:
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

    def explaining(self, message: str) -> InputError:
        """Return an error that first says which files were passed over, as that is often its cause."""
        causes = [note.text for note in self.notes if note.text.endswith(("It is passed over.", "holds no table."))]
        return InputError(" ".join([*causes[:3], message]))

    def settle(self, name: str, value: Any, label: str = "", alternatives: Mapping[Any, str] | None = None) -> None:
        """Record an option's value. Where files disagree it stays `None`, so that each is guessed again."""
        if self.settled.setdefault(name, value) != value:
            self.settled[name] = None
            self.choices.pop(name, None)
        elif alternatives and len(alternatives) > 1:
            self.choices[name] = Choice(name, label, value, tuple(alternatives.items()))


def first_few(names: Any, limit: int = 3) -> str:
    """List the first few names."""
    names = list(names[: limit + 1])
    return ", ".join(map(str, names[:limit])) + (", …" if len(names) > limit else "")

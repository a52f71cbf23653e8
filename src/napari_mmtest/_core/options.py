"""Options declared once: the check, the command line's flag and the cache keys all follow from the declaration."""

import argparse
import math
from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from napari_mmtest._core.errors import InputError


@dataclass(frozen=True)
class Option:
    """What one setting means and which values it takes. It takes a value that any one of its ranges does."""

    help: str
    stage: str  #: the first step of the computation whose result changes with it
    wanted: str = ""  #: completes "Set it to ..."; by default made from the ranges
    choices: tuple[str, ...] = ()
    switch: bool = False  #: True and False
    number: tuple[float, float] | None = None  #: real numbers between these
    ends: bool = False  #: the ends of `number` are allowed too
    whole: int | None = None  #: whole numbers from this one up
    text: bool = False  #: any text but the empty one
    optional: bool = False  #: None
    metavar: str | None = None

    def checked(self, name: str, value: Any) -> Any:
        """Return the value as a plain Python one, or raise an `InputError` that says what is allowed."""
        if value is None and self.optional:
            return None
        if isinstance(value, bool | np.bool_):
            if self.switch:
                return bool(value)
        elif isinstance(value, str):
            if value in self.choices or (self.text and value):
                return str(value)
        elif self.whole is not None and isinstance(value, Integral) and self.whole <= int(value) < 2**63:
            return int(value)
        elif self.number and isinstance(value, Real):
            low, high = self.number
            if low < float(value) < high or (self.ends and value in (low, high) and math.isfinite(value)):
                return float(value)
        raise InputError(f"{name} cannot be {value!r}. Set it to {self.wanted or self._ranges_in_words()}.")

    def _ranges_in_words(self) -> str:
        ranges = ["True", "False"] if self.switch else []
        if self.number:
            low, high = self.number
            between = f"from {low:g} to {high:g}" if self.ends else f"between {low:g} and {high:g}"
            ranges.append(f"a number {between if math.isfinite(high) else f'above {low:g}'}")
        if self.whole is not None:
            ranges.append(f"a whole number, {self.whole} or more")
        return " or ".join([*ranges, *map(repr, self.choices), *["a name"] * self.text])

    def parsed(self, text: str) -> Any:
        """Turn a flag's argument into a value. Whether it is in range is left to `checked`."""
        if text in self.choices or self.text:
            return text
        try:
            return float(text) if self.number else int(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not {self._ranges_in_words()}") from None


def option(default: Any, help: str, *, stage: str, **ranges: Any) -> Any:
    """Declare a field of an `Options` dataclass. `ranges` are the further fields of `Option`."""
    ranges.setdefault("optional", default is None)
    return field(default=default, metadata={"option": Option(help, stage, **ranges)})


@dataclass(frozen=True)
class Options:
    """The base of a frozen dataclass whose fields are all made by `option`."""

    #: The steps of the computation in their order. A step depends on its own options and on all earlier ones.
    STAGES: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, declared in self.declared().items():
            object.__setattr__(self, name, declared.checked(name, getattr(self, name)))

    @classmethod
    def declared(cls) -> dict[str, Option]:
        return {item.name: item.metadata["option"] for item in fields(cls)}

    def key(self, stage: str) -> tuple[Hashable, ...]:
        """Return the names and values of all options that the result of this stage depends on."""
        last = self.STAGES.index(stage)
        names = (name for name, declared in self.declared().items() if self.STAGES.index(declared.stage) <= last)
        return tuple((name, getattr(self, name)) for name in names)

    @classmethod
    def add_flags(cls, group: "argparse._ArgumentGroup", skip: tuple[str, ...] = ()) -> None:
        """Add ``--some-name``, also spelled ``--some_name``, for each option.

        A switch gets ``--no-some-name`` too. Words that a switch takes besides are flags: ``--some-name-word``.
        """
        for name, declared in cls.declared().items():
            if name in skip:
                continue
            flag = f"--{name.replace('_', '-')}"
            spellings = dict.fromkeys([flag, f"--{name}"])
            how: dict[str, Any] = {"type": declared.parsed, "metavar": declared.metavar}
            if declared.switch:
                how = {"action": argparse.BooleanOptionalAction}
            elif declared.choices and not (declared.number or declared.text or declared.whole is not None):
                how = {"choices": declared.choices, "metavar": declared.metavar}
            group.add_argument(*spellings, dest=name, help=declared.help.replace("%", "%%"), **how)
            for word in declared.choices if declared.switch else ():
                group.add_argument(f"{flag}-{word}", dest=name, action="store_const", const=word, help=f"see {flag}")

"""Phrases that several parts of the methods use."""

from collections.abc import Sequence

from napari_mmtest.screening import FAMILIES


def listed(items: Sequence[str], separator: str = ", ") -> str:
    """Return "a, b and c", or with a semicolon "a; b; and c"."""
    last = " and " if separator == ", " else f"{separator}and "
    return items[0] if len(items) == 1 else separator.join(items[:-1]) + last + items[-1]


def family_name(family: str) -> str:
    """Return a variance family's title as it stands within a sentence. A title of one word is a person's name."""
    title = FAMILIES[family].title
    return title[0].lower() + title[1:] if " " in title else title

"""Labels. Users' text is always drawn as typed, never read as TeX."""

import re
from functools import lru_cache
from typing import Any

from napari_mmtest.figures.page._fonts import families

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def style(text: str = "") -> dict[str, Any]:
    """Return the keywords of a matplotlib Text that shows `text` literally, in fonts that have its letters."""
    return {"fontfamily": families(text), "parse_math": False, "usetex": False}


def one_line(text: str) -> str:
    return _CONTROL.sub(" ", text)


@lru_cache(maxsize=4096)
def text_width(text: str, size: float, bold: bool = False) -> float:
    """Return the width of one line in points."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=style(text)["fontfamily"], size=size, weight="bold" if bold else "normal")
    return float(text_to_path.get_text_width_height_descent(one_line(text), font, ismath=False)[0]) if text else 0.0


def shorten(text: str, size: float, room: float, bold: bool = False) -> str:
    """Cut text to fit `room` points. The middle goes, since like names often differ only in their ends."""
    text = one_line(text)
    width = text_width(text, size, bold)
    if width <= room + 0.01:
        return text

    def cut(keep: int) -> str:
        end = 2 * keep // 5
        return f"{text[: keep - end].rstrip()}…{text[len(text) - end :].lstrip()}"

    keep = max(1, min(len(text) - 1, int(len(text) * room / width) + 2))
    while keep > 1 and text_width(cut(keep), size, bold) > room:
        keep -= 1
    return cut(keep)


def wrap(text: str, size: float, room: float, bold: bool = False) -> list[str]:
    """Break text into lines of at most `room` points: at spaces, and within a word that is longer than a line."""
    lines: list[str] = []
    for word in text.split():
        if lines and text_width(f"{lines[-1]} {word}", size, bold) <= room:
            lines[-1] += f" {word}"
        elif text_width(word, size, bold) <= room:
            lines.append(word)
        else:
            lines.append(word[0])
            for letter in word[1:]:
                if text_width(lines[-1] + letter, size, bold) <= room:
                    lines[-1] += letter
                else:
                    lines.append(letter)
    return lines


def number(value: float) -> str:
    """Write a tick's value."""
    text = f"{value:,.0f}" if 1000 <= abs(value) < 1e7 and value == round(value) else f"{value + 0.0:.6g}"
    return text.replace("-", "−")


def power_of_ten(exponent: int) -> str:
    return number(10.0**exponent) if -1 <= exponent <= 2 else "10" + str(exponent).translate(_SUPERSCRIPT)

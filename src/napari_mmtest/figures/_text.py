"""Fonts and labels. Users' text is always drawn as typed, never read as TeX."""

import re
from functools import cache, lru_cache
from typing import Any

_LATIN = ("Arial", "Helvetica", "Liberation Sans")
_BUNDLED = "DejaVu Sans"
_CJK = (
    "Noto Sans CJK SC", "Noto Sans CJK JP", "Source Han Sans SC", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic",
    "PingFang SC", "Hiragino Sans", "Heiti TC", "Apple SD Gothic Neo", "Arial Unicode MS", "WenQuanYi Zen Hei",
    "WenQuanYi Micro Hei", "Droid Sans Fallback", "SimHei",
)  # fmt: skip
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@cache
def _families(wide: bool) -> list[str]:
    from matplotlib.font_manager import fontManager

    installed = set(fontManager.get_font_names())
    latin = [name for name in _LATIN if name in installed][:1]
    return [*latin, _BUNDLED, *(name for name in _CJK if wide and name in installed), "sans-serif"]


def style(text: str = "") -> dict[str, Any]:
    """Return the keywords of a matplotlib Text that shows `text` literally, in fonts that have its letters."""
    return {"fontfamily": _families(any(letter >= "\u2e80" for letter in text)), "parse_math": False, "usetex": False}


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
    """Cut text to fit `room` points, with an ellipsis."""
    text = one_line(text)
    width = text_width(text, size, bold)
    if width <= room + 0.01:
        return text
    keep = min(len(text) - 1, int(len(text) * room / width) + 2)
    while keep > 1 and text_width(text[:keep] + "…", size, bold) > room:
        keep -= 1
    return text[: max(keep, 1)].rstrip() + "…"


def wrap(text: str, size: float, room: float, bold: bool = False) -> list[str]:
    """Break text into lines of at most `room` points."""
    lines: list[str] = []
    for word in text.split():
        if lines and text_width(f"{lines[-1]} {word}", size, bold) <= room:
            lines[-1] += f" {word}"
        else:
            lines.append(shorten(word, size, room, bold))
    return lines


def number(value: float) -> str:
    """Write a tick's value."""
    text = f"{value:,.0f}" if 1000 <= abs(value) < 1e7 and value == round(value) else f"{value + 0.0:.6g}"
    return text.replace("-", "−")


def power_of_ten(exponent: int) -> str:
    return number(10.0**exponent) if -1 <= exponent <= 2 else "10" + str(exponent).translate(_SUPERSCRIPT)

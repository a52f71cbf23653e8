"""Finding fonts that have a text's letters, and saying so where none has."""

import logging
import threading
import warnings
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LATIN = ("Arial", "Helvetica", "Liberation Sans")
_BUNDLED = "DejaVu Sans"
#: Tried first, in this order, for letters that those lack.
_PREFERRED = (
    "Noto Sans CJK SC", "Noto Sans CJK JP", "Source Han Sans SC", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic",
    "PingFang SC", "Hiragino Sans", "Heiti TC", "Apple SD Gothic Neo", "Arial Unicode MS", "WenQuanYi Zen Hei",
    "WenQuanYi Micro Hei", "Droid Sans Fallback", "SimHei",
)  # fmt: skip
_LETTERS_NAMED = 6

_search_lock = threading.Lock()


def families(text: str) -> list[str]:
    """Return the fonts for a text, each serving the letters that those before it lack."""
    found = [] if text.isascii() else [_family_of(letter) for letter in text if letter > "\x7f"]
    if None in found:
        # `font_warning` says it in a sentence.
        warnings.filterwarnings("ignore", r"Glyph \d+ |Matplotlib currently does not support", module="napari_mmtest")
    return list(dict.fromkeys([*_usual(), *filter(None, found), "sans-serif"]))


def font_warning(figure: "Figure") -> str | None:
    """Say which letters of a figure's text no font on this computer has, if there are any."""
    from matplotlib.text import Text

    letters = dict.fromkeys("".join(text.get_text() for text in figure.findobj(Text)))
    missing = [letter for letter in letters if letter > "\x7f" and _family_of(letter) is None]
    if not missing:
        return None
    named = "".join(missing[:_LETTERS_NAMED]) + "…" * (len(missing) > _LETTERS_NAMED)
    return (
        f"No font on this computer has the letters “{named}”, so the figure shows boxes: "
        "rename them, or install a font that has them and start again."
    )


@cache
def _usual() -> list[str]:
    from matplotlib.font_manager import fontManager

    installed = set(fontManager.get_font_names())
    return [*[name for name in _LATIN if name in installed][:1], _BUNDLED]


@cache
def _family_of(letter: str) -> str | None:
    with _search_lock:
        usual = next((name for name in _usual() if _has(name, letter)), None)
        return usual or next((name for name in _others() if _has(name, letter)), None)


def _has(family: str, letter: str) -> bool:
    from matplotlib.font_manager import FontProperties, findfont, get_font

    try:
        font = get_font(findfont(FontProperties(family=[family]), fallback_to_default=False))
    except (OSError, RuntimeError, ValueError):
        return False
    return bool(font.get_char_index(ord(letter)))


@cache
def _others() -> list[str]:
    """List all fonts, with those installed since matplotlib made its list, which it never renews."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    # Few of them come in bold, and the nearest weight will do.
    logging.getLogger("matplotlib.font_manager").addFilter(lambda record: "font weight" not in str(record.msg))
    for path in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            fontManager.addfont(path)
    # A font of last resort has a box for every letter.
    installed = {name for name in fontManager.get_font_names() if "lastresort" not in name.replace(" ", "").lower()}
    rest = sorted(installed, key=lambda name: ("Sans" not in name, name))
    return [name for name in dict.fromkeys([*_PREFERRED, *rest]) if name in installed]

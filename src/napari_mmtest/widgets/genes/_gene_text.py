"""How gene names and pattern sizes are written where there is little room."""

import math
import re
from collections.abc import Sequence

from napari_mmtest._core import keys
from napari_mmtest.study import State

#: A database's accession, such as ENSMUSG00000064339.1 or FBgn0000003: letters, then a number padded with zeros.
_ID = re.compile(r"\w*[A-Za-z](0\d{6,})(\.\d+)?")
_ID_DIGITS = 6
_NAMES_LOOKED_AT = 500


def short_name(name: str) -> str:
    """Cut an id down to the end that tells it from the others; leave a symbol as it is."""
    match = _ID.fullmatch(name)
    return f"…{match[1].lstrip('0').zfill(_ID_DIGITS)}" if match else name


def mostly_ids(names: Sequence[str]) -> bool:
    some = names[:: 1 + len(names) // _NAMES_LOOKED_AT]
    return 2 * sum(bool(_ID.fullmatch(str(name))) for name in some) > len(some)


def scale_text(size: float, state: State) -> str:
    """Write a length in the data's unit as "about 300 µm", or as "≈ 4 spots" where the unit is no true length."""
    source = state.source
    if source.unit not in keys.MICRONS:
        spots = _rounded(max(1.0, size / source.spacing), finest=1)
        return f"≈ {spots:,.0f} spot{'s' * (spots > 1)}"
    microns = _rounded(size * source.scale * keys.MICRONS[source.unit])
    return f"about {microns / 1000:g} mm" if microns >= 1000 else f"about {microns:g} µm"


def _rounded(value: float, finest: float = 1e-6) -> float:
    """Round as one would in speech: 1,430 to 1,500 and 640 to 600."""
    power = 10.0 ** math.floor(math.log10(max(value, finest)))
    step = max(power / 2 if value < 3 * power else power, finest)
    return round(value / step) * step

"""The options of `find_patterns`."""

from dataclasses import dataclass
from typing import ClassVar

from napari_mmtest._core.options import Options, option


@dataclass(frozen=True)
class PatternSettings(Options):
    """What `find_patterns` takes under the same names."""

    STAGES: ClassVar[tuple[str, ...]] = ("cut",)

    n_patterns: int | None = option(
        None, "the number of gene patterns (default: chosen from the data)", stage="cut", whole=1, metavar="N"
    )

"""Limits on size, checked before anything is allocated."""

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.memory import free_memory, size_in_words

MAX_SPOTS = 50_000_000
MAX_GENES = 2_000_000
MAX_FILES = 20_000
MAX_LINE_BYTES = 256_000_000
MAX_WORKBOOK_BYTES = 4_000_000_000
MAX_IMAGE_PIXELS = 80_000_000


def check_shape(name: str, spots: int, genes: int) -> None:
    if not (0 <= spots <= MAX_SPOTS and 0 <= genes <= MAX_GENES):
        raise InputError(
            f"{name} claims {spots:,} spots and {genes:,} genes; the limits are {MAX_SPOTS:,} and {MAX_GENES:,}. "
            "If the file is not damaged, use larger bins or a part of the tissue."
        )


def check_memory(name: str, needed: float) -> None:
    if needed > 50e6 and needed > (free := free_memory()):
        raise InputError(
            f"{name} needs about {size_in_words(needed)} of memory and {size_in_words(free)} is free. Close other "
            "programs, or open fewer slices or larger bins. One large .h5ad file can be left on disk instead."
        )

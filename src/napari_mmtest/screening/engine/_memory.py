"""The refusal of a test that needs more memory than is free."""

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.memory import free_memory, size_in_words


def require(needed: int, fix: str) -> int:
    """Refuse a job that needs more bytes than are free. Return how many it leaves."""
    free = free_memory()
    if needed > free:
        raise InputError(
            f"This test needs about {size_in_words(needed)} of free memory, and {size_in_words(free)} is free. "
            f"Close other programs, {fix}, or use a computer with more memory."
        )
    return free - needed

"""Spatially variable genes and 3D domains by the MM-test.

The names in ``__all__`` are the public interface. Sub-packages are internal and may change between releases.
Functions load on first use, so that importing the package costs napari's start-up nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from napari_mmtest._errors import Cancelled, InputError

if TYPE_CHECKING:
    from napari_mmtest.domains import find_domains
    from napari_mmtest.io import read
    from napari_mmtest.screening import histology_features, mm_test
    from napari_mmtest.simulation import simulated_brain
    from napari_mmtest.slices import align_slices

__version__ = "0.1.0"
__all__ = [
    "Cancelled",
    "InputError",
    "align_slices",
    "find_domains",
    "histology_features",
    "mm_test",
    "read",
    "simulated_brain",
]

_HOMES = {
    "align_slices": "slices",
    "find_domains": "domains",
    "histology_features": "screening",
    "mm_test": "screening",
    "read": "io",
    "simulated_brain": "simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)

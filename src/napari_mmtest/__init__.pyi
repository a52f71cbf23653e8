from ._analyze import analyze
from ._core.errors import Cancelled, InputError
from .domains import find_domains
from .io import read
from .patterns import find_patterns
from .screening import histology_features, mm_test
from .simulation import simulated_brain
from .slices import align_slices

__all__ = [
    "Cancelled",
    "InputError",
    "align_slices",
    "analyze",
    "find_domains",
    "find_patterns",
    "histology_features",
    "mm_test",
    "read",
    "simulated_brain",
]

__version__: str

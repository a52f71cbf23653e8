"""How the kernels are compiled.

numba's cache notices a change only in a kernel's own file, so a kernel calls no helper from another module.
"""

from collections.abc import Callable
from typing import Any

import numba


def kernel(*fastmath: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first use, without the GIL, and keep the result on disk. `fastmath` names LLVM's flags."""

    def decorate(function: Callable[..., Any]) -> Any:
        options = {"nogil": True, "error_model": "numpy", "fastmath": set(fastmath)}
        try:
            # Where the package's folder is read-only, numba turns to the user's cache folder.
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Neither can be written to.
            return numba.njit(**options)(function)

    return decorate


def inline(function: Callable[..., Any]) -> Any:
    """Mark a small helper, to be merged into the kernels that call it."""
    return numba.njit(inline="always", error_model="numpy")(function)

"""How the kernels are compiled.

numba's cache notices a change only in a kernel's own file, so a kernel calls no helper from another module
but this one and `screening._lanes`. After a change to either, delete the `__pycache__` folders.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic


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


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> tuple[Any, Callable[..., None]]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        number, pointer = ir.IntType(32), cgutils.voidptr_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [builder.bitcast(place, pointer), number(0), number(3), number(1)])  # read, keep, data

    return numba.types.void(array, numba.types.intp), generate


#: In a kernel, ``prefetch(array, index)`` starts to load an element that will soon be read.
prefetch: Any = _prefetch


@intrinsic
def _tally(_: Any, array: Any, index: Any, value: Any) -> tuple[Any, Callable[..., None]]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pair = ir.VectorType(ir.DoubleType(), 2)
        data = context.make_array(array)(context, builder, arguments[0]).data
        place = builder.gep(builder.bitcast(data, pair.as_pointer()), [arguments[1]])
        addend = builder.insert_element(pair([1.0, 1.0]), arguments[2], ir.IntType(32)(1))
        builder.store(builder.fadd(builder.load(place, align=8), addend), place, align=8)

    return numba.types.void(array, numba.types.uint64, numba.types.float64), generate


#: ``tally(array, index, value)`` adds 1 and the value to a (count, sum) pair of float64 in one instruction.
tally: Any = _tally

"""Genes side by side in the processor's vector registers.

A **tile** is a (rows, `LANES`) array with one gene to a lane. In a kernel, `load` turns one of its rows into a value
that adds, multiplies and divides like a number, with other such values or with plain numbers. A running sum of them
stays in registers, where a numba loop over genes would write it to memory at every step. Lanes never mix, so a
gene's result does not depend on its company.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from napari_mmtest._core.jit import kernel, prefetch
from napari_mmtest.screening._workers import CACHE_LINE

LANES = 32
_AHEAD = 8  # rows that are asked for before they are needed


def tiles_shape(rows: int, genes: int) -> tuple[int, int, int]:
    return -(-genes // LANES), rows, LANES


def to_tiles(values: np.ndarray) -> np.ndarray:
    """Cut (rows, genes) into tiles of float32. Spare lanes hold 0."""
    padded = np.pad(values.astype(np.float32), [(0, 0), (0, -values.shape[1] % LANES)])
    return np.ascontiguousarray(padded.reshape(len(values), -1, LANES).swapaxes(0, 1))


def from_tiles(tiles: np.ndarray, genes: int) -> np.ndarray:
    """Undo `to_tiles`."""
    return np.hstack(list(tiles))[:, :genes]


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, wanted: _Lanes) -> Any:
    """Change the precision of lanes, or repeat a number in all of them."""
    vector = context.get_value_type(wanted)
    if given == wanted:
        return value
    if isinstance(given, _Lanes):
        return (builder.fpext if wanted.dtype.bitwidth > given.dtype.bitwidth else builder.fptrunc)(value, vector)
    number = ir.IntType(32)
    first = builder.insert_element(vector(None), context.cast(builder, value, given, wanted.dtype), number(0))
    return builder.shuffle_vector(first, first, ir.VectorType(number, LANES)(None))


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, context.get_value_type(_Lanes(kind.dtype)).as_pointer()), [row])


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and isinstance(array.dtype, types.Float)


def _load(_: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, array, *arguments), align=4)

    return (_Lanes(array.dtype)(array, types.intp), generate) if _holds_lanes(array) else None


def _store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _as_lanes(context, builder, arguments[2], value, _Lanes(array.dtype))
        builder.store(lanes, _row(context, builder, array, *arguments[:2]), align=4)

    return (types.void(array, types.intp, value), generate) if _holds_lanes(array) else None


def _conversion(dtype: Any) -> Any:
    def convert(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _as_lanes(context, builder, arguments[0], value, signature.return_type)

        return _Lanes(dtype)(value), generate

    return intrinsic(convert)


def _root(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(arguments[0].type, [arguments[0].type]), f"v{LANES}f{value.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.{name}"), arguments)

    return value(value), generate


def _define(instruction: Callable[[Any, Any, Any], Any], *functions: Any) -> None:
    """Teach these functions of two numbers to take lanes. The result is as precise as the more precise lanes."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        result = max((kind for kind in (a, b) if isinstance(kind, _Lanes)), key=lambda kind: kind.dtype.bitwidth)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            left, right = (_as_lanes(context, builder, *pair, result) for pair in zip(arguments, (a, b), strict=True))
            return instruction(builder, left, right)

        return result(a, b), generate

    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if isinstance(a, _Lanes) or isinstance(b, _Lanes) else None

    for function in functions:
        overload(function, strict=False)(choose)


def lesser(a: Any, b: Any) -> Any:
    """`min`, lane by lane."""
    return np.minimum(a, b)


def greater(a: Any, b: Any) -> Any:
    """`max`, lane by lane."""
    return np.maximum(a, b)


_FUSED = ("contract",)
_define(lambda builder, a, b: builder.fadd(a, b, flags=_FUSED), operator.add, operator.iadd)
_define(lambda builder, a, b: builder.fsub(a, b, flags=_FUSED), operator.sub, operator.isub)
_define(lambda builder, a, b: builder.fmul(a, b, flags=_FUSED), operator.mul)
_define(lambda builder, a, b: builder.fdiv(a, b), operator.truediv)
_define(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), lesser)
_define(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), greater)

#: ``load(array, row)`` and ``store(array, row, value)`` take any contiguous array as rows of `LANES` values.
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
#: ``single(x)`` and ``double(x)`` make lanes of float32 and of float64, from lanes or from a number.
single: Any = _conversion(types.float32)
double: Any = _conversion(types.float64)
root: Any = intrinsic(_root)


@kernel()
def take_tile(table: np.ndarray, first: int, last: int, tile: np.ndarray) -> None:
    """Copy the table's columns from `first` on into a tile, which stays in the cache. Lanes from `last` on hold 0."""
    genes = min(LANES, last - first)
    for b in range(len(tile)):
        for k in range(0, LANES + 1, CACHE_LINE // table.itemsize):
            prefetch(table, (b + _AHEAD) * table.shape[1] + first + k)
        row = table[b, first:]
        if genes == LANES:
            store(tile, b, load(row, 0))
        else:
            store(tile, b, 0)
            for g in range(genes):
                tile[b, g] = row[g]

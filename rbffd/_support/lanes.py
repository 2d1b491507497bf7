"""SIMD vectors of eight floats, as one value in compiled code.

Numba's own vectoriser gives up on the short inner loops of small dense factorisations. These intrinsics emit LLVM
vectors instead, which become AVX-512, AVX2 or NEON instructions as the machine allows.
"""

import math
import operator
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from nodegen.arrays import Array
from nodegen.compiled import compiled

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index = signature.args[:2]
    is_tuple = isinstance(index, types.BaseTuple)
    kinds, indices = (index, cgutils.unpack_tuple(builder, arguments[1])) if is_tuple else ([index], [arguments[1]])
    indices = [context.cast(builder, i, k, types.intp) for i, k in zip(indices, kinds, strict=True)]
    indices += [context.get_constant(types.intp, 0)] * (kind.ndim - len(indices))
    array = context.make_array(kind)(context, builder, arguments[0])
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, indices), _VECTOR.as_pointer())


@intrinsic
def _load(typing: Any, array: Any, index: Any) -> Any:
    """Return the eight numbers that start at `array[index]`, without checking bounds."""
    return _LANES(array, index), lambda c, builder, s, a: builder.load(_address(c, builder, s, a), align=8)


@intrinsic
def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write eight numbers from `array[index]` on, without checking bounds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), emit


@intrinsic
def _splat(typing: Any, value: Any) -> Any:
    """Return a vector with this number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(WIDTH):
            lanes = builder.insert_element(lanes, arguments[0], ir.IntType(32)(lane))
        return lanes

    return _LANES(types.float64), emit


@intrinsic
def _total(typing: Any, value: Any) -> Any:
    """Return the sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.extract_element(arguments[0], ir.IntType(32)(lane)) for lane in range(WIDTH)]
        while len(parts) > 1:
            parts = [builder.fadd(a, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]

    return types.float64(value), emit


@intrinsic
def _sqrt(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), arguments)

    return _LANES(value), emit


@intrinsic
def _where_greater(typing: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return _LANES(left, right, chosen, otherwise), emit


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        return _LANES(left, right), lambda c, builder, s, a: getattr(builder, instruction)(*a, flags=["contract"])

    @overload(symbol, strict=False)
    def on_lanes(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None  # type: ignore[call-arg]


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)


def _run_at(array: Array, index: Any) -> Array:
    """Return a view of the eight numbers that start at `array[index]`."""
    start = np.dot(np.atleast_1d(index), array.strides[: np.size(index)]) // array.itemsize
    return array.reshape(-1)[int(start) : int(start) + WIDTH]


# Callers leave out the typing context, which a type checker cannot know.
load: Any = _load
store: Any = _store
splat: Any = _splat
total: Any = _total
sqrt: Any = _sqrt
where_greater: Any = _where_greater
if config.DISABLE_JIT:  # type: ignore[attr-defined]
    load = lambda array, index: _run_at(array, index).copy()  # noqa: E731
    store = lambda array, index, value: np.copyto(_run_at(array, index), value)  # noqa: E731
    splat = partial(np.full, WIDTH, dtype=float)
    total, sqrt = np.sum, np.sqrt
    where_greater = lambda left, right, chosen, otherwise: np.where(left > right, chosen, otherwise)  # noqa: E731


@compiled
def aligned_zeros(size: int) -> Array:
    """Return zeros (size,) that start on a cache line, so that no load of eight straddles two."""
    spare = np.zeros(size + WIDTH)
    skip = (WIDTH - np.int64(spare.ctypes.data) // 8 % WIDTH) % WIDTH
    return spare[skip : skip + size]


def aligned(shape: tuple[int, ...]) -> Array:
    """Return zeros of any shape that start on a cache line, for callers that are not compiled."""
    size = math.prod(shape)
    spare = np.zeros(size + WIDTH)
    skip = -spare.__array_interface__["data"][0] // spare.itemsize % WIDTH
    return spare[skip : skip + size].reshape(shape)

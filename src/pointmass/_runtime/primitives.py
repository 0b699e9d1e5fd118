"""What kernels call most, written straight as LLVM instructions.

Numba writes `np.zeros`, `max` and their kin in Python, and compiles up to three functions for each type of argument
that they meet. `compiler.py` puts these in their place, so kernels name the usual ones. They take no more than
kernels give them: a shape, a fill and a dtype, or two or more numbers.
"""

import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


def _extreme(beats: Callable[[Any, Any], bool]) -> Any:
    """Python's `min` or `max`: the first number stands until a later one beats it, which NaN never does."""

    @intrinsic
    def extreme(typing: Any, *numbers: Any) -> Any:
        common = typing.unify_types(*map(types.unliteral, numbers))

        def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, arguments[0]), signature.args[0], strict=True)
            best, *others = (context.cast(builder, value, kind, common) for value, kind in given)
            compare = context.get_function(beats, types.boolean(common, common))
            for other in others:
                best = builder.select(compare(builder, (other, best)), other, best)
            return best

        if len(numbers) < 2 or not isinstance(common, types.Number | types.Boolean):
            return None
        return common(types.StarArgTuple.from_types(numbers)), write

    return extreme


def _array_type(shape: Any, dtype: Any, default: Any) -> Any:
    entry = default if dtype == types.none else dtype.dtype
    return types.Array(entry, len(shape) if isinstance(shape, types.BaseTuple) else 1, "C")


def _allocate(context: Any, builder: Any, signature: Any, shape: Any) -> Any:
    """A new array of the `signature`'s result, whose first argument is the `shape`."""
    array_type, shape_type = signature.return_type, signature.args[0]
    if isinstance(shape_type, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, shape), shape_type, strict=True))
    else:
        given = [(shape, shape_type)]
    lengths = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    entry = context.get_data_type(array_type.dtype)
    itemsize = cgutils.intp_t(context.get_abi_sizeof(entry))
    size, strides, invalid = itemsize, [], cgutils.false_bit
    for length in reversed(lengths):
        strides.append(size)
        size, overflows = cgutils.unpack_tuple(builder, builder.smul_with_overflow(size, length), 2)
        invalid = builder.or_(invalid, builder.or_(overflows, cgutils.is_neg_int(builder, length)))
    with builder.if_then(invalid, likely=False):
        context.call_conv.return_user_exc(builder, ValueError, ("an array's shape is negative or too large",))
    memory = context.nrt.meminfo_alloc_aligned(builder, size, context.get_preferred_array_alignment(array_type.dtype))
    data = builder.bitcast(context.nrt.meminfo_data(builder, memory), entry.as_pointer())
    array = context.make_array(array_type)(context, builder)
    return populate_array(array, data=data, shape=lengths, strides=strides[::-1], itemsize=itemsize, meminfo=memory)


def _fill(context: Any, builder: Any, array_type: Any, array: Any, value: Any) -> Any:
    data = array.data
    with cgutils.for_range(builder, array.nitems) as loop:
        context.pack_value(builder, array_type.dtype, value, builder.gep(data, [loop.index]))
    return array._getvalue()


@intrinsic
def _empty(typing: Any, shape: Any, dtype: Any = types.none) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _allocate(context, builder, signature, arguments[0])._getvalue()

    return _array_type(shape, dtype, types.float64)(shape, dtype), write


@intrinsic
def _zeros(typing: Any, shape: Any, dtype: Any = types.none) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = _allocate(context, builder, signature, arguments[0])
        cgutils.memset(builder, array.data, builder.mul(array.itemsize, array.nitems), 0)
        return array._getvalue()

    return _array_type(shape, dtype, types.float64)(shape, dtype), write


@intrinsic
def _ones(typing: Any, shape: Any, dtype: Any = types.none) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = _allocate(context, builder, signature, arguments[0])
        one = context.get_constant(signature.return_type.dtype, 1)
        return _fill(context, builder, signature.return_type, array, one)

    return _array_type(shape, dtype, types.float64)(shape, dtype), write


@intrinsic
def _full(typing: Any, shape: Any, fill_value: Any, dtype: Any = types.none) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = _allocate(context, builder, signature, arguments[0])
        value = context.cast(builder, arguments[1], fill_value, signature.return_type.dtype)
        return _fill(context, builder, signature.return_type, array, value)

    return _array_type(shape, dtype, types.unliteral(fill_value))(shape, fill_value, dtype), write


_numpy = ModuleType("numpy")
vars(_numpy).update(vars(np), empty=_empty, zeros=_zeros, ones=_ones, full=_full)
# By the names that kernels know them by.
PRIMITIVES = {"np": _numpy, "min": _extreme(operator.lt), "max": _extreme(operator.gt)}

"""Short vectors of floats as numba values, so that kernels can keep their work in registers.

numba's loop vectoriser sends every partial sum through memory. With these, `a * x + y` on vectors
is a few fused multiply-adds, and LLVM maps a vector of any length onto the CPU's own registers.
Nothing here checks bounds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


def _block_bytes() -> int:
    """Return a vector size such that four vectors and two operands fit the CPU's registers."""
    if config.CPU_FEATURES is not None:  # numba then shares its cache among different CPUs.
        return 256 if "+avx512f" in config.CPU_FEATURES else 64
    try:
        return 256 if binding.get_host_cpu_features().get("avx512f") else 64
    except RuntimeError:
        return 64


BLOCK_BYTES = _block_bytes()


class Vector(types.Type):
    """The numba type of `lanes` floats."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    """Convert a number or a vector to a vector of the target's dtype."""
    wanted = context.get_value_type(target)
    if not isinstance(source, Vector):
        number = context.cast(builder, value, source, target.dtype)
        first = builder.insert_element(wanted(None), number, ir.IntType(32)(0))
        return _shuffle(builder, first, first, [0] * target.lanes)
    if source.dtype == target.dtype:
        return value
    widen = source.dtype.bitwidth < target.dtype.bitwidth
    return builder.fpext(value, wanted) if widen else builder.fptrunc(value, wanted)


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Vector) -> Any:
    """A pointer to the vector at array[row, column], the first three arguments."""
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    index = [context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2)]
    item = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(item, context.get_value_type(vector).as_pointer())


def _loader(lanes_of: Callable[[Any], int]) -> Any:
    def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
        vector = Vector(array.dtype, lanes_of(array.dtype))

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature, values, vector), align=4)

        return vector(array, row, column), emit

    return intrinsic(load)


QUAD, SLICE, LANES = 4, 8, 16
load_quad = _loader(lambda dtype: QUAD)  # array[row, column : column + QUAD]
load_lanes = _loader(lambda dtype: LANES)  # array[row, column : column + LANES]
load_slice = _loader(lambda dtype: SLICE)  # array[row, column : column + SLICE]
load_block = _loader(lambda dtype: BLOCK_BYTES * 8 // dtype.bitwidth)  # BLOCK_BYTES from there


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """Write a vector from array[row, column] on, in the array's dtype."""
    vector = Vector(array.dtype, value.lanes)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        converted = _convert(context, builder, values[3], value, vector)
        builder.store(converted, _address(context, builder, signature, values, vector), align=4)

    return types.void(array, row, column, value), emit


def _lanewise(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    """Make a binary operation. Its result has the widest dtype among the vector operands."""

    def apply(typing: Any, left: Any, right: Any) -> Any:
        vectors = [side for side in (left, right) if isinstance(side, Vector)]
        result = max(vectors, key=lambda vector: vector.dtype.bitwidth)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            a = _convert(context, builder, values[0], left, result)
            b = _convert(context, builder, values[1], right, result)
            return instruction(builder, a, b)

        return result(left, right), emit

    return intrinsic(apply)


def _define(operation: Any, instruction: Callable[[Any, Any, Any], Any]) -> None:
    apply = _lanewise(instruction)

    @overload(operation, jit_options={"forceinline": True, "no_cfunc_wrapper": True})
    def on_vectors(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if isinstance(left, Vector) or isinstance(right, Vector) else None


_FUSE = ("contract",)
_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def zeros_like(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_value_type(vector)(None)

    return vector(vector), emit


def _shuffle(builder: Any, a: Any, b: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(list(order)))


@intrinsic
def joined(typing: Any, left: Any, right: Any) -> Any:
    """Concatenate two vectors of the same length."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[1], range(2 * left.lanes))

    return Vector(left.dtype, 2 * left.lanes)(left, right), emit


@intrinsic
def halves(typing: Any, vector: Any) -> Any:
    """Split a vector into its first and second half."""
    half = vector.lanes // 2
    result = types.UniTuple(Vector(vector.dtype, half), 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_shuffle(builder, values[0], values[0], range(i, i + half)) for i in (0, half)]
        return context.make_tuple(builder, result, parts)

    return result(vector), emit


@intrinsic
def transposed(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Read four slices as two 4×4 matrices side by side, and transpose each matrix."""
    result = types.UniTuple(a, 4)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def both(x: Any, y: Any, order: Sequence[int]) -> Any:
            return _shuffle(builder, x, y, [*order, *(i + 4 for i in order)])

        rows = []
        for interleaving in (0, 8, 1, 9), (2, 10, 3, 11):
            top = both(values[0], values[1], interleaving)
            bottom = both(values[2], values[3], interleaving)
            rows += [both(top, bottom, (0, 1, 8, 9)), both(top, bottom, (2, 3, 10, 11))]
        return context.make_tuple(builder, result, rows)

    return result(a, b, c, d), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask the CPU to fetch array[index] into its cache. An index beyond the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        item = builder.gep(data, [context.cast(builder, values[1], index, types.intp)])
        number = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, into_every_cache, as_data = number(0), number(3), number(1)
        address = builder.bitcast(item, cgutils.voidptr_t)
        builder.call(function, [address, for_reading, into_every_cache, as_data])

    return types.void(array, index), emit

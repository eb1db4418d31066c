"""Neighbouring entries of a row of complex numbers in vector registers.

This teaches Numba one type, `Strip`. Rows are real views of complex arrays, in single or double
precision. A sum of strips stays in registers, where a loop over the entries would store each
partial sum.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

Strip: TypeAlias = Any  # an annotation for kernels. The type exists only inside compiled code.
_FUSE = ("contract",)


class _Strip(types.Type):
    """The Numba type of a strip: so many real numbers of one precision."""

    def __init__(self, dtype: Any, length: int) -> None:
        self.dtype, self.length = dtype, length
        super().__init__(name=f"strip_of_{length}_{dtype}")


@register_model(_Strip)
class _Model(models.PrimitiveModel):
    """The layout of a strip as one LLVM vector, for Numba."""

    def __init__(self, manager: Any, strip: _Strip) -> None:
        element = manager.lookup(strip.dtype).get_value_type()
        super().__init__(manager, strip, ir.VectorType(element, strip.length))


@intrinsic(prefer_literal=True)
def zeros(_: Any, array: Any, size: Any) -> Any:
    """Return a strip of `size` bytes, or of one complex number, in the precision of the array."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    strip = _Strip(array.dtype, max(8 * size.literal_value // array.dtype.bitwidth, 2))
    return strip(array, size), lambda context, *_: context.get_constant_null(strip)


@intrinsic
def length(_: Any, strip: Any) -> Any:
    """Return how many real numbers it holds."""
    return types.intp(strip), lambda context, *_: context.get_constant(types.intp, strip.length)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Return the pointer to a strip, for the arguments (strip, array, row, column)."""
    kind, array = signature.args[1], context.make_array(signature.args[1])
    index = [context.cast(builder, args[k], signature.args[k], types.intp) for k in (2, 3)]
    entry = cgutils.get_item_pointer(
        context, builder, kind, array(context, builder, args[1]), index
    )
    return builder.bitcast(entry, args[0].type.as_pointer())


@intrinsic
def load(_: Any, like: Any, array: Any, row: Any, column: Any) -> Any:
    """Return the strip that starts at array[row, column]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (like(like, array, row, column), generate) if array.dtype == like.dtype else None


@intrinsic
def store(_: Any, strip: Any, array: Any, row: Any, column: Any) -> Any:
    """Write the strip from array[row, column] on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[0], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.void(strip, array, row, column), generate) if array.dtype == strip.dtype else None


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(vector, vector, mask)


def _times_i(builder: Any, vector: Any) -> Any:
    count = vector.type.count
    swapped = _shuffled(builder, vector, [k ^ 1 for k in range(count)])
    return builder.fmul(swapped, ir.Constant(vector.type, [-1.0, 1.0] * (count // 2)))


def _plus_product(builder: Any, sums: Any, left: Any, right: Any) -> Any:
    return builder.fadd(sums, builder.fmul(left, right, flags=_FUSE), flags=_FUSE)


@intrinsic
def times_i(_: Any, strip: Any) -> Any:
    """Return each of its complex numbers times i."""
    return strip(strip), lambda context, builder, signature, args: _times_i(builder, args[0])


@intrinsic
def add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """total + left * right, for each real number by itself."""
    return total(total, left, right), lambda context, builder, _, args: _plus_product(
        builder, *args
    )


@intrinsic
def add_scaled(_: Any, total: Any, factor: Any, strip: Any) -> Any:
    """total + factor * strip. A real factor takes half the work of a complex one."""

    def generate(context: Any, b: Any, signature: Any, args: Any) -> Any:
        def plus(sums: Any, number: Any, kind: Any, vector: Any) -> Any:
            number = context.cast(b, number, kind, strip.dtype)
            first = b.insert_element(ir.Constant(vector.type, None), number, ir.IntType(32)(0))
            return _plus_product(b, sums, _shuffled(b, first, [0] * strip.length), vector)

        if not isinstance(factor, types.Complex):
            return plus(args[0], args[1], factor, args[2])
        number, kind = context.make_complex(b, factor, args[1]), factor.underlying_float
        real = plus(args[0], number.real, kind, args[2])
        return plus(real, number.imag, kind, _times_i(b, args[2]))

    return total(total, factor, strip), generate

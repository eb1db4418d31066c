"""Views of contiguous arrays within a kernel.

Numba's own `view` and `reshape` check their arguments, which takes longer than a qubit's product.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


def _viewed(context: Any, builder: Any, source: Any, kind: Any, shape: list[Any]) -> Any:
    """Return an array of this kind and shape, on the memory of another."""
    out = context.make_array(kind)(context, builder)
    size = context.get_constant(types.intp, kind.dtype.bitwidth // 8)
    strides = [builder.mul(shape[-1], size), size][-kind.ndim :]
    populate_array(out, builder.bitcast(source.data, out.data.type), shape, strides, size, None)
    return out._getvalue()


@intrinsic
def flat(_: Any, array: Any) -> Any:
    """Return its entries along one axis."""
    kind = types.Array(array.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        return _viewed(context, builder, source, kind, [source.nitems])

    return (kind(array), generate) if array.layout == "C" else None


def _matrix_view(array: Any, dtype: Any) -> Any:
    kind = types.Array(dtype, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        return _viewed(context, builder, source, kind, list(args[1:]))

    return (kind(array, types.intp, types.intp), generate) if array.layout == "C" else None


@intrinsic
def shaped(_: Any, array: Any, rows: Any, columns: Any) -> Any:
    """Return the first of its entries as a matrix."""
    return _matrix_view(array, array.dtype)


@intrinsic
def real_rows(_: Any, array: Any, rows: Any, columns: Any) -> Any:
    """Do the same with its real numbers, of which a complex entry has two."""
    return _matrix_view(array, getattr(array.dtype, "underlying_float", array.dtype))

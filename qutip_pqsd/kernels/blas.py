"""Products of real matrices within a kernel, by the BLAS that SciPy was built with.

Numba's own `np.dot` needs its reference counting. The routines are linked by name, so that kernels
which use them can be cached.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from .compiling import inline

_PLAIN, _TRANSPOSED = ord("N"), ord("T")

for _name in "sgemm", "dgemm", "dgemv":
    _address = get_cython_function_address("scipy.linalg.cython_blas", _name)
    binding.add_symbol(f"qutip_pqsd_{_name}", _address)


@intrinsic(prefer_literal=True)
def _call(_: Any, name: Any, like: Any, arguments: Any) -> Any:
    """Call a routine in the precision of the array `like`, with every argument by reference."""
    if not isinstance(name, types.StringLiteral):
        return None
    symbol = f"qutip_pqsd_{'s' if like.dtype == types.float32 else 'd'}{name.literal_value}"

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[2])):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                wanted = like.dtype if isinstance(kind, types.Float) else types.int32
                value = context.cast(builder, value, kind, wanted)
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return context.get_dummy_value()

    return types.void(name, like, arguments), generate


@inline
def matrix_product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out = a b, for contiguous arrays. BLAS sees their transposes."""
    (rows, inner), columns = a.shape, b.shape[1]
    sizes = _PLAIN, _PLAIN, columns, rows, inner
    _call("gemm", out, (*sizes, 1.0, b, columns, a, inner, 0.0, out, columns))


@inline
def vector_product(a: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = a x, in double precision."""
    _call("gemv", out, (_TRANSPOSED, len(x), len(out), 1.0, a, len(x), x, 1, 0.0, out, 1))

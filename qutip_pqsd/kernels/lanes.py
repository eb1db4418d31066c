"""Numbers that hold one value, or lane, for each trajectory of a pack.

This teaches Numba three types: `Real`, `Complex` and `Mask`. Each is WIDTH lanes of an LLVM
vector, and mixes with plain scalars in ordinary arithmetic. So a kernel is written for one
trajectory and is vectorised by construction, with its sums kept in registers.

No operation but `any_lane` looks across lanes. A kernel may use it only to skip work that would
leave every lane unchanged: then a trajectory does not depend on its neighbours, to the last bit.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)
from numba.np.arrayobj import populate_array

WIDTH = 8  # trajectories in a pack: the doubles in the widest vector registers
GOLDEN = 0x9E3779B97F4A7C15
MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))  # SplitMix64's finaliser

# Annotations for kernels. The types exist only inside compiled code.
Real: TypeAlias = Any
Complex: TypeAlias = Any
Mask: TypeAlias = Any
Packs: TypeAlias = Any  # an array of Real or of Complex

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_LAYOUTS = {
    "real": _DOUBLES,
    "complex": ir.LiteralStructType([_DOUBLES, _DOUBLES]),
    "mask": ir.VectorType(ir.IntType(1), WIDTH),
}
_FUSE = ("contract",)


def allocate(*shape: int) -> np.ndarray:
    """Return zeros of shape (*shape, WIDTH), aligned for speed. Complex ends in (2, WIDTH)."""
    size = math.prod(shape) * WIDTH
    raw = np.zeros(size + 2 * WIDTH)
    start = -raw.ctypes.data % (16 * WIDTH) // 8
    return raw[start : start + size].reshape(*shape, WIDTH)


class _Lanes(types.Type):
    """The Numba type of a pack of real numbers, complex numbers or truth values."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        super().__init__(name=f"{kind}_lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    """The layout of a pack in LLVM's vectors, for Numba."""

    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, _LAYOUTS[numba_type.kind])


_REAL, _COMPLEX, _MASK = _Lanes("real"), _Lanes("complex"), _Lanes("mask")
_ZERO = ir.Constant(_DOUBLES, None)


def _common(*operands: Any) -> _Lanes:
    is_complex = any(x == _COMPLEX or isinstance(x, types.Complex) for x in operands)
    return _COMPLEX if is_complex else _REAL


def _spread(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    return builder.shuffle_vector(first, empty, everywhere)


def _split(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, Any]:
    """Return the real and imaginary vectors of any operand, the latter None if it is real."""
    if kind == _COMPLEX:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    if isinstance(kind, _Lanes):
        return value, None
    if isinstance(kind, types.Complex):
        number = context.make_complex(builder, kind, value)
        return _spread(builder, number.real), _spread(builder, number.imag)
    return _spread(builder, context.cast(builder, value, kind, types.float64)), None


def _lowering(rule: Callable[..., tuple[Any, Any]]) -> Callable[..., Any]:
    """Turn a rule on (real, imaginary) vectors into a code generator."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [_split(context, builder, *pair) for pair in zip(signature.args, args)]
        re, im = rule(builder, *parts)
        return re if im is None else cgutils.make_anonymous_struct(builder, [re, im])

    return generate


def _add(b: Any, x: Any, y: Any) -> tuple[Any, Any]:
    im = b.fadd(x[1], y[1], flags=_FUSE) if x[1] and y[1] else x[1] or y[1]
    return b.fadd(x[0], y[0], flags=_FUSE), im


def _negate(b: Any, x: Any) -> tuple[Any, Any]:
    return b.fneg(x[0], flags=_FUSE), x[1] and b.fneg(x[1], flags=_FUSE)


def _multiply(b: Any, x: Any, y: Any) -> tuple[Any, Any]:
    def times(p: Any, q: Any) -> Any:
        return p and q and b.fmul(p, q, flags=_FUSE)

    first = times(x[0], y[0]), times(x[0], y[1])
    if x[1] and y[1]:
        return _add(b, first, (b.fneg(times(x[1], y[1]), flags=_FUSE), times(x[1], y[0])))
    return first[0], first[1] or times(x[1], y[0])


def _define(functions: list[Any], rule: Any, result: Callable[[Any, Any], Any]) -> None:
    def typer(_: Any) -> Any:
        def resolve(x: Any, y: Any) -> Any:
            known = all(isinstance(kind, _Lanes | types.Number) for kind in (x, y))
            return result(x, y) if known and _Lanes in (type(x), type(y)) else None

        return resolve

    for function in functions:
        type_callable(function)(typer)
        for pair in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
            lower_builtin(function, *pair)(_lowering(rule))


_define([operator.add, operator.iadd], _add, _common)
_define([operator.sub, operator.isub], lambda b, x, y: _add(b, x, _negate(b, y)), _common)
_define([operator.mul, operator.imul], _multiply, _common)
_define(
    [operator.truediv],
    lambda b, x, y: (b.fdiv(x[0], y[0]), x[1] and b.fdiv(x[1], y[0])),
    lambda x, y: _common(x) if _common(y) == _REAL else None,
)
_define([operator.lt], lambda b, x, y: (b.fcmp_ordered("<", x[0], y[0]), None), lambda *_: _MASK)
_define([operator.gt], lambda b, x, y: (b.fcmp_ordered(">", x[0], y[0]), None), lambda *_: _MASK)
_define([operator.and_], lambda b, x, y: (b.and_(x[0], y[0]), None), lambda *_: _MASK)
_define([operator.or_], lambda b, x, y: (b.or_(x[0], y[0]), None), lambda *_: _MASK)

for _function, _rule in (
    (operator.neg, _negate),
    (operator.invert, lambda b, x: (b.not_(x[0]), None)),
):
    type_callable(_function)(lambda _: lambda x: x if isinstance(x, _Lanes) else None)
    lower_builtin(_function, _Lanes)(_lowering(_rule))


def _unary(result: Any, rule: Callable[..., tuple[Any, Any]]) -> Any:
    return intrinsic(lambda _, x: (result(x), _lowering(rule)))


def _llvm(name: str) -> Any:
    def rule(b: Any, x: Any) -> tuple[Any, None]:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(b.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return b.call(function, [x[0]]), None

    return _unary(_REAL, rule)


sqrt, log, fabs = _llvm("sqrt"), _llvm("log"), _llvm("fabs")
real = _unary(_REAL, lambda b, x: (x[0], None))  # also makes a Real of a scalar
imag = _unary(_REAL, lambda b, x: (x[1], None))
as_complex = _unary(_COMPLEX, lambda b, x: (x[0], x[1] or _ZERO))
times_i = _unary(_COMPLEX, lambda b, x: (b.fneg(x[1]) if x[1] else _ZERO, x[0]))
conj = _unary(_COMPLEX, lambda b, x: (x[0], b.fneg(x[1], flags=_FUSE)))
abs2 = _unary(_REAL, lambda b, x: (_multiply(b, x, (x[0], b.fneg(x[1])))[0], None))
any_lane = _unary(
    types.boolean,
    lambda b, x: (cgutils.is_not_null(b, b.bitcast(x[0], ir.IntType(WIDTH))), None),
)


@intrinsic
def where(_: Any, mask: Any, x: Any, y: Any) -> Any:
    """x in the lanes of the mask, y in the others."""

    def rule(b: Any, m: Any, p: Any, q: Any) -> tuple[Any, Any]:
        im = (p[1] or q[1]) and b.select(m[0], p[1] or _ZERO, q[1] or _ZERO)
        return b.select(m[0], p[0], q[0]), im

    return _common(x, y)(mask, x, y), _lowering(rule)


def _words(value: int) -> Any:
    return ir.Constant(_WORDS, [value] * WIDTH)


@intrinsic
def substream(_: Any, stream: Any, index: Any) -> Any:
    """The compiled twin of `streams.substream`. The 64 bits of each lane travel in a Real."""

    def generate(context: Any, b: Any, signature: Any, args: Any) -> Any:
        count = _spread(b, context.cast(b, args[1], signature.args[1], types.int64))
        bits = b.add(b.bitcast(args[0], _WORDS), b.mul(b.add(count, _words(1)), _words(GOLDEN)))
        for shift, factor in MIXING:
            bits = b.mul(b.xor(bits, b.lshr(bits, _words(shift))), _words(factor))
        return b.bitcast(bits, _DOUBLES)

    return _REAL(stream, index), generate


def _to_unit(b: Any, x: Any) -> tuple[Any, None]:
    one_to_two = b.or_(b.lshr(b.bitcast(x[0], _WORDS), _words(12)), _words(0x3FF << 52))
    return b.fsub(
        b.bitcast(one_to_two, _DOUBLES), ir.Constant(_DOUBLES, [1 - 2**-53] * WIDTH)
    ), None


to_unit = _unary(_REAL, _to_unit)  # 64 random bits as a number strictly between 0 and 1


def _view(element: _Lanes, axes: int) -> Any:
    """Return an intrinsic that views an array from `allocate` as an array of packs."""

    def typer(_: Any, array: Any) -> Any:
        # Not declared aligned: a copied or unpickled array is not, and a load would then crash.
        viewed = types.Array(element, array.ndim - axes, "C", aligned=False)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            old = context.make_array(array)(context, builder, args[0])
            new = context.make_array(viewed)(context, builder)
            populate_array(
                new,
                data=builder.bitcast(old.data, new.data.type),
                shape=cgutils.unpack_tuple(builder, old.shape)[:-axes],
                strides=cgutils.unpack_tuple(builder, old.strides)[:-axes],
                itemsize=8 * WIDTH * axes,
                meminfo=None,
            )
            return new._getvalue()

        return (viewed(array), generate) if array.layout == "C" else None

    return intrinsic(typer)


# Views of an array from `allocate`, without its last axis or its last two.
reals, complexes = _view(_REAL, 1), _view(_COMPLEX, 2)

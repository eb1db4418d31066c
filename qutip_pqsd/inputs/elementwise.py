"""A user's function of one number, called on many numbers at once where that must give the same.

Handing it an array would not be safe: a sum or a test in it could then mix the entries. So it gets
a stand-in that allows only NumPy's operations on each entry by itself, and refuses all else.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..qutip_private import plain_function
from ..rounding import INPUT_ROUNDING

_FEW = 64  # numbers, for which the attempt and its check would cost more than they save
_CHECKED = 4  # of the results are also asked for singly. A function that draws noise fails that.
_BY_ENTRY = {np.where, np.clip, np.real, np.imag, np.sinc, np.angle}


class _Numbers(NDArrayOperatorsMixin):
    """Many numbers that behave as one. It has no length, no items and no truth value.

    What it refuses goes on a list, in case the function catches the error.
    """

    __slots__ = "_refused", "_values"

    def __init__(self, values: np.ndarray, refused: list[bool]) -> None:
        self._values, self._refused = values, refused

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        self._refused.append(True)
        raise TypeError

    __bool__ = __array__ = __float__ = __complex__ = __index__ = __hash__ = __iter__ = _refuse  # type: ignore[assignment]

    def _plain(self, inputs: Any) -> list[Any]:
        if any(not isinstance(x, _Numbers) and np.ndim(x) for x in inputs):
            self._refuse()
        return [x._values if isinstance(x, _Numbers) else x for x in inputs]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        plain = self._plain(inputs)
        # NumPy's truth values add as "or", and Python's as numbers. Its whole numbers overflow.
        counting = all(np.result_type(x).kind in "biu" for x in plain)
        logical = ufunc.__name__.startswith(("bitwise", "logical", "multiply"))
        if method != "__call__" or keywords or ufunc.signature or (counting and not logical):
            self._refuse()
        return _Numbers(np.asarray(ufunc(*plain)), self._refused)

    def __array_function__(self, function: Any, _: Any, args: Any, keywords: Any) -> Any:
        if function not in _BY_ENTRY or keywords or (function is np.where and len(args) != 3):
            self._refuse()
        return _Numbers(function(*self._plain(args)), self._refused)

    # In place, as in `t -= 1`, a number is replaced and not changed.
    __iadd__, __isub__ = NDArrayOperatorsMixin.__add__, NDArrayOperatorsMixin.__sub__
    __imul__, __itruediv__ = NDArrayOperatorsMixin.__mul__, NDArrayOperatorsMixin.__truediv__


def at_once(function: Callable[[Any], Any], x: np.ndarray) -> np.ndarray | None:
    """Return the function at each of x, or None if it has to be called for one after another."""
    if len(x) < _FEW:
        return None
    refused: list[bool] = []
    try:
        with np.errstate(all="ignore"):
            found = (plain_function(function) or function)(_Numbers(x, refused))
        values = (
            found._values + 0.0 if isinstance(found, _Numbers) else np.full(len(x), found + 0.0)
        )
        if refused or values.shape != x.shape or not np.isfinite(values).all():
            return None
        places = np.arange(_CHECKED) * (len(x) - 1) // (_CHECKED - 1)
        misses = np.array(list(map(function, x[places].tolist()))) - values[places]
    except Exception:
        return None
    return values if np.abs(misses).max() <= INPUT_ROUNDING * np.abs(values).max() else None

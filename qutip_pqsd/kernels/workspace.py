"""The working arrays for the steps on factors.

Memory that is fresh from the system is zeroed page by page, which would take a fifth to a third of
a step. So the arrays of one step are used again in the next.
"""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from ctypes import addressof, c_char
from typing import Any

import numpy as np

_CACHE_LINE = 64  # bytes
_LARGE = 2**22  # bytes. The C library keeps the smaller arrays of a step by itself.
_spare: ContextVar[dict[int, list[np.ndarray]] | None] = ContextVar("spare", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    """Within this context, `empty` hands out the memory of its arrays that are no longer used."""
    # glibc returns freed memory to the system, except for twice the largest array of up to 32 MB
    # that it has ever freed.
    np.empty(2**25 - 2**16, np.uint8)
    spare: dict[int, list[np.ndarray]] = {}
    token = _spare.set(spare)
    try:
        yield
    finally:
        _spare.reset(token)
        for unused in spare.values():  # an array that lives on would keep its whole list alive
            unused.clear()


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an array that starts on a cache line, so that no vector register straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE
    if size < _LARGE or (spare := _spare.get()) is None:
        raw = np.empty(size, np.uint8)
    else:
        unused = spare.setdefault(size, [])
        owner = unused.pop() if unused else np.empty(size, np.uint8)
        raw = np.frombuffer(owner.data, np.uint8)  # every view of it keeps this one alive
        weakref.finalize(raw, unused.append, owner)
    return np.ndarray(shape, dtype, raw, -addressof(c_char.from_buffer(raw.data)) % _CACHE_LINE)


def as_reals(columns: np.ndarray) -> np.ndarray:
    """Return the real view that kernels take, with a row for each index of the first axis."""
    flat = columns.reshape(len(columns), math.prod(columns.shape[1:]))
    return flat.view(flat.dtype.char.lower())

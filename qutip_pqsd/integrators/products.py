"""Matrices times many columns: by BLAS if they are dense, and by a kernel if they are sparse."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..generator.generator import Generator
from ..generator.matrices import Matrix, apply, as_array, is_dense
from .kernels import columns as kernels

# From this tolerance on, single precision rounds a thousand times less than is allowed. Products
# are twice as fast in it.
LOOSE = 1e-4
_CACHE_LINE = 64  # bytes
_NO_OFFSETS, _ONE_ORIGIN = np.zeros(0, np.int64), np.zeros(1, np.int64)


def fits_single(generator: Generator, tolerance: float) -> bool:
    """Whether the tolerance is loose enough for single precision, and the units fit its range."""
    if tolerance < LOOSE or generator.tensor is not None:
        return False
    peaks, ops = generator.curves.peaks[None], [generator.H, *generator.operators]
    sizes = np.concatenate([generator.strengths(peaks)[0], *(op.bound(peaks) for op in ops)])
    return bool(np.abs(np.log10(sizes[sizes > 0])).max(initial=0.0) < 12)


def suits_single(generator: Generator, tolerance: float) -> bool:
    """Whether products with a density matrix may be in single precision, and are dense."""
    return all(op.filled for op in generator.operators) and fits_single(generator, tolerance)


def in_single(matrix: Matrix) -> Matrix:
    """The same stored matrix in single precision."""
    return matrix.astype(np.complex64 if matrix.dtype.kind == "c" else np.float32, copy=False)


def single_error(generator: Generator, span: float) -> float:
    """What the rounding of the dissipator to single precision may add to a state."""
    decay = span * generator.strengths(generator.curves.peaks[None]).sum()
    return float(np.finfo(np.float32).eps * (1 + decay))


def stored(matrix: Matrix, dense: bool | None = None) -> Matrix:
    """In the form that `multiply` takes: dense, sparse, or by default whichever is faster."""
    if is_dense(matrix) if dense is None else dense:
        array = as_array(matrix)
        return array if array.dtype.kind == "f" or array.imag.any() else array.real.copy()
    out = sp.csr_array(matrix)
    if out.dtype.kind == "c" and not out.data.imag.any():
        out.data = out.data.real.copy()
    if out.nnz < 2**31:
        out.indptr, out.indices = (x.astype(np.int32, copy=False) for x in _rows(out)[:2])
    return out


def _rows(matrix: sp.csr_array) -> kernels.Rows:
    return matrix.indptr, matrix.indices, matrix.data


def keep_freed_memory() -> None:
    """Have the C library reuse the arrays of one step for the next.

    It hands a freed array back to the system, unless it has once freed a larger one, of up to
    32 MB. Getting those pages anew takes a third of the time of a step in dimension 1,000.
    """
    np.empty(2**25 - 2**16, np.uint8)


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that starts on a line of the cache, so that no vector register straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def as_reals(columns: np.ndarray) -> np.ndarray:
    """The real view that kernels take, with a row for each index of the first axis."""
    flat = columns.reshape(len(columns), math.prod(columns.shape[1:]))
    return flat.view(flat.real.dtype)


def multiply(matrix: Matrix, columns: np.ndarray) -> np.ndarray:
    """Along the first axis of a complex array, whose precision the product keeps.

    A vector stands for a diagonal matrix.
    """
    flat = np.ascontiguousarray(columns).reshape(len(columns), -1)
    if matrix.ndim == 1:
        out = np.multiply(matrix[:, None], flat, dtype=flat.dtype)
    elif sp.issparse(matrix):
        out, x = empty((matrix.shape[0], flat.shape[1]), flat.dtype), as_reals(flat)
        kernels.product(_rows(matrix), _NO_OFFSETS, _ONE_ORIGIN, x, x, as_reals(out), False)
    else:
        alike = flat.astype(np.result_type(matrix.dtype, np.complex64), copy=False)
        out = apply(matrix, alike).astype(flat.dtype, copy=False)
    return out.reshape(len(out), *columns.shape[1:])


def clenshaw_term(
    matrix: Matrix,
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    factors: tuple[float, float, complex],
) -> np.ndarray:
    """out = a A newer + b older + c x, for `arrays` (newer, older, x, out) and `factors` (a, b, c).

    It is one step of a recurrence of Chebyshev polynomials. out may be older, and is returned.
    """
    (newer, older, x, out), (a, b, c) = arrays, factors
    if sp.issparse(matrix):
        views = tuple(map(as_reals, arrays))
        kernels.clenshaw_term(_rows(matrix), views, (float(a), float(b), complex(c)))
    else:
        out[:] = float(a) * multiply(matrix, newer) + float(b) * older + complex(c) * x
    return out

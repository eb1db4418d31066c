"""This module multiplies many columns by a matrix: by BLAS if it is dense, or else by a kernel."""

import numpy as np
import scipy.sparse as sp

from ..generator.generator import Generator
from ..generator.local import LocalOperator, indices, on_sites
from ..generator.matrices import Matrix, apply, as_array, is_dense
from ..kernels import columns as kernels
from ..kernels.workspace import as_reals, empty

# From this tolerance on, single precision rounds a thousand times less than is allowed. Products
# are twice as fast in it.
SINGLE_TOLERANCE = 1e-4
# Entries in a row of a window's operator, up to which the kernel beats BLAS on its full matrix.
_FEW_ENTRIES = 16
_NO_OFFSETS, _ONE_ORIGIN = np.zeros(0, np.int64), np.zeros(1, np.int64)


def fits_single(generator: Generator, tolerance: float) -> bool:
    """Return whether the tolerance and the sizes of the operators allow single precision."""
    if tolerance < SINGLE_TOLERANCE or generator.tensor is not None:
        return False
    peaks, ops = generator.curves.peaks[None], [generator.H, *generator.operators]
    sizes = np.concatenate([generator.strengths(peaks)[0], *(op.bound(peaks) for op in ops)])
    return bool(np.abs(np.log10(sizes[sizes > 0])).max(initial=0.0) < 12)


def suits_single(generator: Generator, tolerance: float) -> bool:
    """Return whether products with a density matrix may be in single precision, and are dense."""
    return all(op.filled for op in generator.operators) and fits_single(generator, tolerance)


def in_single(matrix: Matrix) -> Matrix:
    """Return the same stored matrix in single precision."""
    if isinstance(matrix, LocalOperator):
        return matrix.mapped(in_single)
    return matrix.astype(np.complex64 if matrix.dtype.kind == "c" else np.float32, copy=False)


def single_error(generator: Generator, span: float) -> float:
    """Return what the rounding of the dissipator to single precision may add to a state."""
    decay = span * generator.strengths(generator.curves.peaks[None]).sum()
    return float(np.finfo(np.float32).eps * (1 + decay))


def stored(matrix: Matrix, dense: bool | None = None) -> Matrix:
    """Convert a matrix for `multiply`: to dense, to sparse, or by default to the faster one."""
    if isinstance(matrix, LocalOperator):
        return matrix.mapped(_stored_part)
    if is_dense(matrix) if dense is None else dense:
        array = as_array(matrix)
        return array if array.dtype.kind == "f" or array.imag.any() else array.real.copy()
    out = sp.csr_array(matrix)
    if out.dtype.kind == "c" and not out.data.imag.any():
        out.data = out.data.real.copy()
    if out.nnz < 2**31:
        out.indptr, out.indices = (x.astype(np.int32, copy=False) for x in _rows(out)[:2])
    return out


def _stored_part(matrix: Matrix) -> Matrix:
    part = sp.csr_array(matrix)
    return stored(part, is_dense(part) and part.nnz > _FEW_ENTRIES * part.shape[0])


def _rows(matrix: sp.csr_array) -> kernels.Rows:
    return matrix.indptr, matrix.indices, matrix.data


def _local_product(matrix: LocalOperator, flat: np.ndarray) -> np.ndarray:
    out, x = None, as_reals(flat)
    for sites, part in matrix.parts.items():
        if sp.issparse(part):
            add, tile = out is not None, empty((part.shape[0], x.shape[1]), x.dtype)
            out = empty(flat.shape, flat.dtype) if out is None else out
            kernels.product(_rows(part), *indices(matrix.dims, sites), x, tile, as_reals(out), add)
        else:
            image = on_sites(part, matrix.dims, sites, flat).astype(flat.dtype, copy=False)
            out = image if out is None else np.add(out, image, out=out)
    assert out is not None
    return out


def multiply(matrix: Matrix, columns: np.ndarray) -> np.ndarray:
    """Apply a matrix along the first axis of a complex array, keeping the array's precision.

    A vector stands for a diagonal matrix.
    """
    flat = np.ascontiguousarray(columns).reshape(len(columns), -1)
    if isinstance(matrix, LocalOperator):
        out = _local_product(matrix, flat)
    elif matrix.ndim == 1:
        out = np.multiply(matrix[:, None], flat, dtype=flat.dtype)
    elif sp.issparse(matrix):
        out, x = empty((matrix.shape[0], flat.shape[1]), flat.dtype), as_reals(flat)
        kernels.product(_rows(matrix), _NO_OFFSETS, _ONE_ORIGIN, x, x, as_reals(out), False)
    else:
        alike = flat.astype(np.result_type(matrix.dtype, np.complex64), copy=False)
        out = apply(matrix, alike).astype(flat.dtype, copy=False)
    return out.reshape(len(out), *columns.shape[1:])


def chebyshev_sum(matrix: Matrix, scale: float, series: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the sum of series[k] T_k(scale A) x, by Clenshaw's recurrence."""
    newer, older = empty(x.shape, x.dtype), empty(x.shape, x.dtype)
    *others, last = series.astype(complex).tolist()
    np.multiply(x, last, out=newer)
    if sparse := sp.issparse(matrix):
        shape, dtype, rows = x.shape, x.dtype, _rows(matrix)
        newer, older, x = map(as_reals, (newer, older, x))
    for k in reversed(range(len(others))):
        begun = k < len(others) - 1
        a, c = scale * (2 if k else 1), others[k]
        if sparse:
            kernels.clenshaw_term(
                rows, (newer, older if begun else x, x, older), (a, -1.0 * begun, c)
            )
        else:
            older = a * multiply(matrix, newer) + c * x - (older if begun else 0)
        older, newer = newer, older
    return newer.view(dtype).reshape(shape) if sparse else newer


def clenshaw_term(
    matrix: sp.csr_array, arrays: tuple[np.ndarray, ...], factors: tuple[float, float, complex]
) -> np.ndarray:
    """Call the kernel of this name on complex arrays, and return the last of them."""
    a, b, c = factors
    views = tuple(map(as_reals, arrays))
    kernels.clenshaw_term(_rows(matrix), views, (float(a), float(b), complex(c)))
    return arrays[-1]

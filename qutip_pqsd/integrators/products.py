"""Matrices times many columns: by BLAS if they are dense, and by a kernel if they are sparse."""

import numpy as np
import scipy.sparse as sp

from ..generator.generator import Generator
from ..generator.matrices import Matrix, apply, as_array, as_csr, is_dense
from .kernels.factors import sparse_product

# From this tolerance on, single precision rounds a thousand times less than is allowed. BLAS is
# twice as fast in it.
LOOSE = 1e-4


def suits_single(generator: Generator, tolerance: float) -> bool:
    """Whether products may be in single precision: dense, and in units that fit its range."""
    ops = generator.operators
    if tolerance < LOOSE or generator.tensor is not None or not all(op.filled for op in ops):
        return False
    peaks = generator.curves.peaks[None]
    sizes = np.concatenate(
        [generator.strengths(peaks)[0], *(op.bound(peaks) for op in [generator.H, *ops])]
    )
    return bool(np.abs(np.log10(sizes[sizes > 0])).max(initial=0.0) < 12)


def in_single(matrix: Matrix) -> Matrix:
    """A dense matrix in single precision. Any other is left as it is."""
    if sp.issparse(matrix) or matrix.ndim == 1:
        return matrix
    return matrix.astype(np.complex64 if np.iscomplexobj(matrix) else np.float32)


def single_error(generator: Generator, span: float) -> float:
    """What the rounding of the dissipator to single precision may add to a state."""
    decay = span * generator.strengths(generator.curves.peaks[None]).sum()
    return float(np.finfo(np.float32).eps * (1 + decay))


def stored(matrix: Matrix, dense: bool | None = None) -> Matrix:
    """In the form that `multiply` takes: dense, sparse, or by default whichever is faster."""
    if is_dense(matrix) if dense is None else dense:
        array = as_array(matrix)
        return array if array.dtype.kind == "f" or array.imag.any() else array.real.copy()
    out = as_csr(matrix)
    out.indptr, out.indices = out.indptr.astype(np.int64), out.indices.astype(np.int64)
    return out


def multiply(matrix: Matrix, columns: np.ndarray) -> np.ndarray:
    """Along the first axis of a complex array. A vector stands for a diagonal matrix."""
    flat = np.ascontiguousarray(columns).reshape(len(columns), -1)
    if matrix.ndim == 1:
        out = matrix[:, None] * flat
    elif sp.issparse(matrix):
        out = np.empty((matrix.shape[0], flat.shape[1]), complex)
        sparse_product(
            matrix.indptr, matrix.indices, matrix.data, flat.view(float), out.view(float)
        )
    elif matrix.dtype.char in "fF":
        out = apply(matrix, flat.astype(np.complex64, copy=False)).astype(flat.dtype, copy=False)
    else:
        out = apply(matrix, flat)
    return out.reshape(len(out), *columns.shape[1:])

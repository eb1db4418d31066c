"""Matrices times many columns: by BLAS if they are dense, and by a kernel if they are sparse."""

import numpy as np
import scipy.sparse as sp

from ..generator.matrices import Matrix, apply, as_array, as_csr, is_dense
from .kernels.factors import sparse_product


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
    else:
        out = apply(matrix, flat)
    return out.reshape(len(out), *columns.shape[1:])

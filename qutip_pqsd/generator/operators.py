"""Constant operators, in the forms in which they multiply the columns of states fastest.

Whatever steps a state knows only the methods of `Operator`. The dense, sparse and diagonal forms
are here, and those that act on a few subsystems are in ``local.py``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .. import limits
from ..kernels.columns import Rows, clenshaw_term, product
from ..kernels.workspace import as_reals, empty
from .matrices import Matrix, apply, compact, dag, diagonal, identity, in_single, norm

_SERIES = 1e-8  # the first term of an exponential that is left out
_NARROW = 32  # columns, below which a large product waits for memory, and gets no cheaper
_SPARSE_USES = 200  # about the columns on which a series costs as much as SciPy takes to sum it
_NO_OFFSETS, _ONE_ORIGIN = np.zeros(0, np.int64), np.zeros(1, np.int64)
Loss = Sequence[tuple["Operator", "Operator", complex]]  # the sum of c X+ Y, for each (X, Y, c)


class Linear(ABC):
    """A linear map along the first axis of a complex array, and its exponential."""

    n: int  # the length of the columns that it takes
    prefers_blocks = True  # whether a product costs less for each column if there are more

    @abstractmethod
    def apply(self, columns: np.ndarray) -> np.ndarray:
        """Return the product, in the precision of the columns."""

    @property
    @abstractmethod
    def norm(self) -> float:
        """An estimate of the spectral norm, from above."""

    def damp(self, duration: float, columns: np.ndarray, single: bool) -> np.ndarray:
        """Apply exp(-duration A) by Taylor's series, to single or to double precision."""
        parts, order = _taylor(duration * self.norm, single)
        for _ in range(parts):
            limits.check_time()
            term = columns
            for k in range(1, order + 1):
                term = self.apply(term)
                term *= -duration / (parts * k)
                columns = columns + term
        return columns

    def damping(self, duration: float, width: int, uses: int, single: bool) -> "Operator | None":
        """Return exp(-duration A), unless `damp` is cheaper for so many uses on `width` columns."""
        return None


class Operator(Linear):
    """A constant operator, which also has an adjoint, sums and a precision."""

    __array_ufunc__ = None  # so that a NumPy number leaves a product to this class
    is_local = False  # whether its matrix is too large to be written out for a step

    @abstractmethod
    def matrix(self) -> Matrix:
        """Return it written out."""

    @abstractmethod
    def mapped(self, function: Callable[[Matrix], Matrix]) -> "Operator":
        """Return the operator with this function applied to each matrix that it holds."""

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        """Do as `apply`, for a few products with a matrix, which are not worth a kernel."""
        return apply(self.matrix(), columns)

    def __rmul__(self, factor: complex) -> "Operator":
        return self.mapped(lambda matrix: factor * matrix)

    def plus(self, other: "Operator", mine: float, theirs: float, dense: bool | None) -> "Operator":
        """Return mine * self + theirs * other."""
        return stored(mine * self.matrix() + theirs * other.matrix(), dense)

    @property
    def T(self) -> "Operator":
        """The transpose, which shares the entries, and serves only for the product `@`."""
        return self.mapped(lambda matrix: matrix.T)

    def adjoint(self) -> "Operator":
        return self.mapped(dag)

    def in_single(self) -> "Operator":
        """Return it in single precision."""
        return self.mapped(in_single)

    @cached_property
    def norm(self) -> float:
        return norm(self.matrix())

    def frobenius(self) -> float:
        matrix = self.matrix()
        return float(np.linalg.norm(matrix.data if sp.issparse(matrix) else matrix))

    def is_nilpotent(self) -> bool:
        """Return whether its square is known to vanish."""
        return False

    def chebyshev_sum(self, scale: float, series: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the sum of series[k] T_k(scale A) x, by Clenshaw's recurrence."""
        *others, last = series.astype(complex).tolist()
        newer, older = x * last, 0
        for k in reversed(range(len(others))):
            older, newer = (
                newer,
                scale * (2 if k else 1) * self.apply(newer) + others[k] * x - older,
            )
        return newer


def _taylor(size: float, single: bool) -> tuple[int, int]:
    """Return into how many parts an exponent of this norm is split, and the order of each."""
    parts, order = max(1, math.ceil(size)), 1
    least = np.finfo(np.float32).eps if single else _SERIES
    while (size / parts) ** (order + 1) > least * math.factorial(order + 1):
        order += 1
    return parts, order


def as_columns(columns: np.ndarray) -> np.ndarray:
    """Return the array as a contiguous matrix, with all but its first axis flattened."""
    return np.ascontiguousarray(columns).reshape(len(columns), -1)


def rows_of(matrix: sp.csr_array) -> Rows:
    """Return a sparse matrix as the kernels take it."""
    return matrix.indptr, matrix.indices, matrix.data


class _Written(Operator):
    """An operator that is held as one matrix, which may be several square ones stacked."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self.n = matrix, matrix.shape[-1]

    def matrix(self) -> Matrix:
        return self._matrix

    def mapped(self, function: Callable[[Matrix], Matrix]) -> Operator:
        return type(self)(function(self._matrix))


class DenseOperator(_Written):
    """An operator that is applied by BLAS."""

    def apply(self, columns: np.ndarray) -> np.ndarray:
        alike = as_columns(columns).astype(np.result_type(self._matrix, np.complex64), copy=False)
        out = apply(self._matrix, alike).astype(columns.dtype, copy=False)
        return out.reshape(len(out), *columns.shape[1:])

    def damping(self, duration: float, width: int, uses: int, single: bool) -> Operator | None:
        """Form it by Horner's rule, which usually takes one or two products."""
        # A step damps four times these columns, which count double beside a real matrix.
        if 8 * max(width, _NARROW) * uses < self.n:
            return None
        parts, order = _taylor(duration * self.norm, single)
        out = self._matrix * (-duration / (parts * order))
        for k in range(order - 1, -1, -1):
            np.einsum("ii->i", out)[:] += 1
            if k:
                out = self._matrix @ out
                out *= -duration / (parts * k)
        return DenseOperator(np.linalg.matrix_power(out, parts))


class SparseOperator(_Written):
    """An operator in CSR form, which is applied by a kernel."""

    def apply(self, columns: np.ndarray) -> np.ndarray:
        out = empty((self._matrix.shape[0], *columns.shape[1:]), columns.dtype)
        x = as_reals(as_columns(columns))
        product(rows_of(self._matrix), _NO_OFFSETS, _ONE_ORIGIN, x, x, as_reals(out), False)
        return out

    def damping(self, duration: float, width: int, uses: int, single: bool) -> Operator | None:
        """Form it if the matrix only connects levels within blocks, as a projector does."""
        parts, order = _taylor(duration * self.norm, single)
        if width * uses < _SPARSE_USES or parts > 1:
            return None
        K, one = self._matrix, identity(self.n)
        links = abs(K) + one.real
        if np.diff(K.indptr).max() > _NARROW or (links @ links).nnz > links.nnz:
            return None
        out = one
        for k in range(order, 0, -1):
            out = one - duration / k * (K @ out)
        found = stored(out, False)
        return found.in_single() if single else found

    def is_nilpotent(self) -> bool:
        return not (self._matrix @ self._matrix).count_nonzero()

    def clenshaw_term(
        self, arrays: tuple[np.ndarray, ...], factors: tuple[float, float, complex]
    ) -> np.ndarray:
        """Call the kernel of this name on complex arrays, and return the last of them."""
        (a, b, c), views = factors, tuple(map(as_reals, arrays))
        clenshaw_term(rows_of(self._matrix), views, (float(a), float(b), complex(c)))
        return arrays[-1]

    def chebyshev_sum(self, scale: float, series: np.ndarray, x: np.ndarray) -> np.ndarray:
        shape, dtype, rows = x.shape, x.dtype, rows_of(self._matrix)
        *others, last = series.astype(complex).tolist()
        newer, older = np.multiply(x, last, out=empty(shape, dtype)), empty(shape, dtype)
        newer, older, x = map(as_reals, (newer, older, x))
        for k in reversed(range(len(others))):
            begun = k < len(others) - 1
            factors = scale * (2 if k else 1), -1.0 * begun, others[k]
            clenshaw_term(rows, (newer, older if begun else x, x, older), factors)
            older, newer = newer, older
        return newer.view(dtype).reshape(shape)


class DiagonalOperator(_Written):
    """An operator that is held as the vector of its diagonal entries."""

    prefers_blocks = False

    def apply(self, columns: np.ndarray) -> np.ndarray:
        out = np.multiply(self._matrix[:, None], as_columns(columns), dtype=columns.dtype)
        return out.reshape(columns.shape)

    def matrix(self) -> Matrix:
        return diagonal(self._matrix)

    def adjoint(self) -> Operator:
        return self.mapped(np.conj)

    def damping(self, duration: float, width: int, uses: int, single: bool) -> Operator:
        found = DiagonalOperator(np.exp(-duration * self._matrix))
        # NumPy starts its inner loop anew for each row, where the kernel does not.
        return stored(found.matrix(), False) if width < _NARROW < self.n // _NARROW else found


def stored(matrix: Matrix, dense: bool | None = None) -> Operator:
    """Return the matrix as a dense or a sparse operator, by default whichever is faster."""
    matrix = compact(matrix, dense)
    return SparseOperator(matrix) if sp.issparse(matrix) else DenseOperator(matrix)


def summed(loss: Loss, dense: bool | None, single: bool) -> Operator:
    """Write out the sum of c X+ Y, for its exponential."""
    K: Matrix = None
    for X, Y, factor in loss:
        left, right = X.matrix(), Y.matrix()
        if single and not (sp.issparse(left) or sp.issparse(right)):
            left, right = in_single(left), in_single(right)
        term = apply(dag(left), right)
        term *= factor
        K = term if K is None else K + term
    return for_damping(K, dense, single)


def for_damping(K: Matrix, dense: bool | None, single: bool) -> Operator:
    """Return a matrix in the form in which its exponential is quickest, but for a common phase."""
    entries = K.diagonal()
    if (K != 0).sum() == np.count_nonzero(entries):
        return DiagonalOperator(entries if entries.imag.any() else entries.real)
    if phase := entries.imag.mean():
        K = K - 1j * phase * identity(len(entries))
    return stored(K, dense).in_single() if single else stored(K, dense)

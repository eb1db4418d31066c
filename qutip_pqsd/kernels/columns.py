"""The kernels that apply a sparse matrix to many columns at once.

The columns are real views of complex matrices, in single or double precision. A sparse matrix is
the three arrays of its compressed rows, and its entries are real where they can be.
"""

from typing import TypeAlias

import numpy as np

from .compiling import inline, kernel
from .registers import Strip, add_scaled, length, load, store, zeros

Rows: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]  # indptr, indices and values


@inline
def _row_sum(zero: Strip, matrix: Rows, i: int, x: np.ndarray, column: int) -> Strip:
    """Return a strip of row i of A x.

    It uses two partial sums, so that each addition need not wait for the one before.
    """
    indptr, indices, values = matrix
    k, last, one = np.uint64(indptr[i]), np.uint64(indptr[i + 1]), np.uint64(1)
    even = odd = zero
    while k + one < last:
        even = add_scaled(even, values[k], load(zero, x, indices[k], column))
        odd = add_scaled(odd, values[k + one], load(zero, x, indices[k + one], column))
        k += one + one
    if k < last:
        even = add_scaled(even, values[k], load(zero, x, indices[k], column))
    return add_scaled(even, 1.0, odd)


@inline
def _product_strips(
    zero: Strip,
    column: int,
    matrix: Rows,
    i: int,
    x: np.ndarray,
    out: np.ndarray,
    row: int,
    add: bool,
) -> int:
    """Compute as many strips of this length as fit from `column` on, and return the next column."""
    while column + length(zero) <= x.shape[1]:
        total = _row_sum(zero, matrix, i, x, column)
        if add:
            total = add_scaled(total, 1.0, load(zero, out, row, column))
        store(total, out, row, column)
        column += length(zero)
    return column


@kernel
def product(
    matrix: Rows,
    offsets: np.ndarray,
    origins: np.ndarray,
    x: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
    add: bool,
) -> None:
    """out = A x, or if `add` out += A x, where A acts on the rows origin + offsets for each origin.

    Those rows are first copied into `tile`, since at strides that are powers of two they would
    evict each other from the cache. Without offsets, A acts on x as a whole.
    """
    local = len(offsets) > 0
    source = tile if local else x
    for origin in origins:
        for j in range(len(offsets)):
            copy, original = tile[j], x[origin + offsets[j]]
            for c in range(len(copy)):
                copy[c] = original[c]
        for i in range(len(matrix[0]) - 1):
            row = origin + offsets[i] if local else i
            c = _product_strips(zeros(x, 128), 0, matrix, i, source, out, row, add)
            c = _product_strips(zeros(x, 64), c, matrix, i, source, out, row, add)
            c = _product_strips(zeros(x, 32), c, matrix, i, source, out, row, add)
            _product_strips(zeros(x, 0), c, matrix, i, source, out, row, add)


@inline
def _clenshaw_strips(
    zero: Strip,
    column: int,
    matrix: Rows,
    i: int,
    arrays: tuple[np.ndarray, ...],
    factors: tuple[float, float, complex],
) -> int:
    newer, older, x, out = arrays
    while column + length(zero) <= x.shape[1]:
        total = add_scaled(zero, factors[0], _row_sum(zero, matrix, i, newer, column))
        total = add_scaled(total, factors[1], load(zero, older, i, column))
        store(add_scaled(total, factors[2], load(zero, x, i, column)), out, i, column)
        column += length(zero)
    return column


@kernel
def clenshaw_term(
    matrix: Rows, arrays: tuple[np.ndarray, ...], factors: tuple[float, float, complex]
) -> None:
    """out = a A newer + b older + c x, for `arrays` (newer, older, x, out) and `factors` (a, b, c).

    out may be older.
    """
    x = arrays[2]
    for i in range(len(x)):
        c = _clenshaw_strips(zeros(x, 128), 0, matrix, i, arrays, factors)
        c = _clenshaw_strips(zeros(x, 64), c, matrix, i, arrays, factors)
        c = _clenshaw_strips(zeros(x, 32), c, matrix, i, arrays, factors)
        _clenshaw_strips(zeros(x, 0), c, matrix, i, arrays, factors)

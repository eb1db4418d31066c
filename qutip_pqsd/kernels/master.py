"""The generator applied to a Hermitian matrix: G[rho] = A + A+, where each term adds to A.

Matrices are complex arrays in single or double precision. An operator is held as real numbers: its
real part, and below that any imaginary part. A row holds the real and the imaginary part of each
of the generator's coefficients in turn.
"""

from typing import NamedTuple

import numpy as np

from .blas import matrix_product, vector_product
from .compiling import inline, kernel, routine
from .registers import Strip, add_scaled, length, load, store, times_i, zeros
from .views import flat, real_rows, shaped

# The columns of `Form.layout`. The first two count the operator's real rows and its numbers. The
# others say where it begins in `indptr` (or -1 if it is dense), `indices`, `values` and `columns`.
HEIGHT, SIZE, INDPTR, INDICES, VALUES, COLUMNS, TERMS = range(7)
# What a term adds to A, with the operators Y and X and the factor f:
(
    PRODUCT,  # f Y rho
    ELEMENTS,  # f Y[rho], where Y lists the elements of a superoperator
    DIAGONAL,  # f (Y rho X - X Y rho), for a constant, real and diagonal X
    TWO_VALUED,  # the same for a dense Y, where X has one value on some levels and one on the rest
    HERMITIAN,  # f X ((Y rho)+ - Y rho)
    GENERAL,  # f (X (Y rho)+ - X+ Y rho), where X+ is the operator after X
    SINK,  # -Y rho / 2, and tr(Y rho) is written to fluxes[X]
    LOW_RANK,  # the jumps of many pairs of low rank, from four operators: see `_add_low_rank`
) = range(8)


class Form(NamedTuple):
    """The terms of a generator. Operator 0 is H, and term 0 is its commutator."""

    layout: np.ndarray  # a row for each operator
    indptr: np.ndarray
    # For ELEMENTS, the place in A and the place in rho, in turn. For an X that is TWO_VALUED, all
    # levels, of which the first HEIGHT have the lower value. Its one number is the difference.
    indices: np.ndarray
    # The numbers of each operator. Those of its TERMS follow, unless it is constant.
    values: np.ndarray
    columns: np.ndarray  # for each of those, the place of its coefficient in a row
    terms: np.ndarray  # a row for each term: its kind, Y, X, and the place of a coefficient
    factors: np.ndarray  # which that coefficient multiplies, to give f
    work: np.ndarray  # four matrices, and two more for LOW_RANK
    fluxes: np.ndarray  # into each sink, at the last slope


@routine
def refresh(form: Form, op: int, row: np.ndarray) -> None:
    """Bring an operator to the time of this row."""
    first, size = form.layout[op, VALUES], form.layout[op, SIZE]
    out = form.values[first : first + size]
    for term in range(form.layout[op, TERMS]):
        factor = out.dtype.type(row[form.columns[form.layout[op, COLUMNS] + term]])
        entries = form.values[first + (term + 1) * size :]
        if term:
            for k in range(size):
                out[k] += factor * entries[k]
        else:
            for k in range(size):
                out[k] = factor * entries[k]


@inline
def _row_sum(zero: Strip, matrix: tuple[np.ndarray, ...], i: int, x: np.ndarray, c: int) -> Strip:
    indptr, indices, values = matrix
    for k in range(indptr[i], indptr[i + 1]):
        zero = add_scaled(zero, values[k], load(zero, x, indices[k], c))
    return zero


@inline
def _sparse_strips(
    zero: Strip,
    column: int,
    matrix: tuple[np.ndarray, ...],
    x: np.ndarray,
    out: np.ndarray,
    factor: complex,
    add: bool,
) -> int:
    """Compute as many strips of this length as fit from `column` on, and return the next column."""
    n = len(x)
    last = column + (x.shape[1] - column) // length(zero) * length(zero)
    for i in range(n * (last > column)):
        for c in range(column, last, length(zero)):
            total = _row_sum(zero, matrix, i, x, c)
            if len(matrix[0]) > n + 1:
                total = add_scaled(total, 1.0, times_i(_row_sum(zero, matrix, n + i, x, c)))
            store(add_scaled(load(zero, out, i, c) if add else zero, factor, total), out, i, c)
    return last


@routine
def multiply(
    form: Form, op: int, x: np.ndarray, out: np.ndarray, factor: complex, add: bool
) -> None:
    """out = factor A x, or if `add` out += factor A x. It uses work[2] and work[3].

    A dense A need not be square.
    """
    (n, width), layout = x.shape, form.layout[op]
    height, values = layout[HEIGHT], form.values[layout[VALUES] : layout[VALUES] + layout[SIZE]]
    source, target = real_rows(x, n, 2 * width), real_rows(out, len(out), 2 * width)
    if layout[INDPTR] >= 0:
        indptr = form.indptr[layout[INDPTR] : layout[INDPTR] + height + 1]
        matrix = indptr, form.indices[layout[INDICES] :], values
        c = _sparse_strips(zeros(source, 128), 0, matrix, source, target, factor, add)
        c = _sparse_strips(zeros(source, 32), c, matrix, source, target, factor, add)
        _sparse_strips(zeros(source, 0), c, matrix, source, target, factor, add)
        return
    direct = height == len(out) and factor == 1 and not add
    images = target if direct else real_rows(form.work[2], height, 2 * width)
    matrix_product(real_rows(values, height, n), source, images)
    for part in range(0 if direct else height // len(out)):
        scale, sums = out.dtype.type(1j * factor if part else factor), flat(out)
        image = flat(form.work[2:])[part * out.size :]
        if add or part:
            for k in range(len(sums)):
                sums[k] += scale * image[k]
        else:
            for k in range(len(sums)):
                sums[k] = scale * image[k]


@routine
def mirror(matrix: np.ndarray, own: int, other: int) -> None:
    """Replace a matrix by `own` times itself plus `other` times its adjoint.

    It goes in strips whose mirror images are whole lines of the cache.
    """
    n, a, b = len(matrix), np.float32(own), np.float32(other)
    for first in range(0, n, 8):
        for j in range(first, n):
            for i in range(first, min(first + 8, j + 1)):
                x, y = matrix[i, j], matrix[j, i]
                matrix[i, j] = complex(a * x.real + b * y.real, a * x.imag - b * y.imag)
                matrix[j, i] = complex(a * y.real + b * x.real, a * y.imag - b * x.imag)


@kernel
def add_adjoint(matrix: np.ndarray) -> None:
    """Add its adjoint to a matrix, in place."""
    mirror(matrix, 1, 1)


@routine
def _add_elements(form: Form, op: int, factor: float, rho: np.ndarray, half: np.ndarray) -> None:
    first, size = form.layout[op, VALUES], form.layout[op, SIZE]
    values, places = form.values[first : first + size], form.indices[form.layout[op, INDICES] :]
    source, target, scale = flat(rho), flat(half), values.dtype.type(factor)
    for k in range(0, size, 2):
        value = complex(scale * values[k], scale * values[k + 1])
        target[places[k]] += value * source[places[k + 1]]


@routine
def _add_diagonal(form: Form, op: int, factor: float, moved: np.ndarray, half: np.ndarray) -> None:
    """Add factor [moved, X]. The operator holds each diagonal entry of X twice."""
    n, x = len(half), form.values[form.layout[op, VALUES] :]
    source, target = real_rows(moved, n, 2 * n), real_rows(half, n, 2 * n)
    scale = x.dtype.type(factor)
    for i in range(len(source)):
        own, image, sums = x[2 * i], source[i], target[i]
        for j in range(len(sums)):
            sums[j] += scale * (x[j] - own) * image[j]


@routine
def _add_sink(form: Form, sink: int, moved: np.ndarray, half: np.ndarray) -> None:
    form.fluxes[sink] = 0.0
    for i in range(len(moved)):
        form.fluxes[sink] += moved[i, i].real
    source, target = real_rows(moved, 1, 2 * half.size)[0], real_rows(half, 1, 2 * half.size)[0]
    for k in range(len(target)):
        target[k] -= np.float32(0.5) * source[k]


@routine
def _add_block(
    form: Form,
    op: int,
    factor: float,
    rows: np.ndarray,
    columns: np.ndarray,
    rho: np.ndarray,
    half: np.ndarray,
) -> None:
    """Add these rows and columns of factor Y rho, for a dense Y, and compute no others."""
    n, height, count, width = len(rho), form.layout[op, HEIGHT], len(rows), len(columns)
    Y, stacked = real_rows(form.values[form.layout[op, VALUES] :], height, n), height // n * count
    left, right = real_rows(form.work[1], stacked, n), shaped(form.work[2], n, width)
    for i in range(stacked):
        entries, copy = Y[i // count * n + rows[i % count]], left[i]
        for j in range(n):
            copy[j] = entries[j]
    for i in range(n):
        source, target = rho[i], right[i]
        for j in range(width):
            target[j] = source[columns[j]]
    image = shaped(form.work[3], stacked, width)
    matrix_product(left, real_rows(right, n, 2 * width), real_rows(image, stacked, 2 * width))
    for i in range(stacked):
        scale = half.dtype.type(1j * factor if i >= count else factor)
        source, target = image[i], half[rows[i % count]]
        for j in range(width):
            target[columns[j]] += scale * source[j]


@routine
def _add_low_rank(form: Form, op: int, rho: np.ndarray, half: np.ndarray) -> None:
    """Add the adjoint of the sum over c of diag(outer_c) W diag(inner_c) rho source_c target_c+.

    From `op` on, the operators hold the bras of the sources, the targets, and by rows the inner and
    the outer vectors. The indices of the last list each W, and then the c at which the next begins.
    """
    n, count = len(rho), form.layout[op + 3, SIZE] // (2 * len(rho))
    inner = real_rows(form.values[form.layout[op + 2, VALUES] :], count, 2 * n)
    outer = real_rows(form.values[form.layout[op + 3, VALUES] :], count, 2 * n)
    runs, bras, first = (
        form.indices[form.layout[op + 3, INDICES] :],
        shaped(form.work[1], count, n),
        0,
    )
    multiply(form, op, rho, bras, 1.0 + 0j, False)
    for run in range(form.layout[op + 3, HEIGHT]):
        width = int(runs[2 * run + 1]) - first
        kets, images = shaped(form.work[4], n, width), shaped(form.work[5], n, width)
        for c in range(width):
            factors, bra = inner[first + c], bras[first + c]
            for i in range(n):
                kets[i, c] = complex(factors[2 * i], factors[2 * i + 1]) * bra[i].conjugate()
        multiply(form, np.int64(runs[2 * run]), kets, images, 1.0 + 0j, False)
        for c in range(width):
            factors, bra = outer[first + c], bras[first + c]
            for i in range(n):
                bra[i] = (complex(factors[2 * i], factors[2 * i + 1]) * images[i, c]).conjugate()
        first += width
    multiply(form, op + 1, bras, half, 1.0 + 0j, True)


@routine
def slope(form: Form, first: int, row: np.ndarray, rho: np.ndarray, out: np.ndarray) -> None:
    """Write G[rho] to `out`, with the terms from `first` on. It leaves work[0] as it is."""
    moved, sums = form.work[1], flat(out)
    for k in range(len(sums)):
        sums[k] = 0
    for term in range(first, len(form.terms)):
        kind, Y, X = form.terms[term, 0], form.terms[term, 1], form.terms[term, 2]
        factor = form.factors[term] * row[form.terms[term, 3]]
        if not form.layout[Y, SIZE]:
            continue
        refresh(form, Y, row)
        if kind == PRODUCT:
            multiply(form, Y, rho, out, factor, True)
        elif kind == ELEMENTS:
            _add_elements(form, Y, factor.real, rho, out)
        elif kind == LOW_RANK:
            _add_low_rank(form, Y, rho, out)
        elif kind == TWO_VALUED:  # the commutator with X vanishes between levels of the same value
            levels, count = form.indices[form.layout[X, INDICES] :], form.layout[X, HEIGHT]
            some, rest = levels[:count], levels[count : len(rho)]
            gap = factor.real * form.values[form.layout[X, VALUES]]
            _add_block(form, Y, gap, some, rest, rho, out)
            _add_block(form, Y, -gap, rest, some, rho, out)
        else:
            multiply(form, Y, rho, moved, 1.0 + 0j, False)
            if kind == SINK:
                _add_sink(form, X, moved, out)
                continue
            if kind == DIAGONAL:
                _add_diagonal(form, X, factor.real, moved, out)
                continue
            if kind == GENERAL:
                refresh(form, X + 1, row)
                multiply(form, X + 1, moved, out, -factor, True)
            refresh(form, X, row)
            mirror(moved, 0 if kind == GENERAL else -1, 1)
            multiply(form, X, moved, out, factor, True)
    mirror(out, 1, 1)


@kernel
def apply(form: Form, row: np.ndarray, rho: np.ndarray, out: np.ndarray) -> None:
    """Write G[rho] to `out`."""
    slope(form, 0, row, rho, out)


@kernel
def propagate(propagators: np.ndarray, rows: np.ndarray, x: np.ndarray) -> None:
    """Fill x[k + 1, s] with propagators[rows[k], s] times x[k, s], for each solution s."""
    for k in range(len(rows)):
        for s in range(x.shape[1]):
            vector_product(propagators[rows[k], s], x[k, s], x[k + 1, s])

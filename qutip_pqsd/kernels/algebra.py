"""Vectors, small Hermitian matrices and random numbers for a pack."""

import math

from ..rounding import ROUNDING
from .compiling import inline, routine
from .lanes import (
    Complex,
    Mask,
    Packs,
    Real,
    abs2,
    any_lane,
    as_complex,
    conj,
    fabs,
    real,
    sqrt,
    substream,
    times_i,
    to_unit,
    where,
)

_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))


@inline
def uniform(stream: Real, index: int) -> Real:
    return to_unit(substream(stream, index))


@inline
def phase(stream: Real, index: int) -> Complex:
    """Draw a uniform point of the unit circle.

    It is the series for a quarter of the angle, squared twice.
    """
    x = (uniform(stream, index) - 0.5) * (math.pi / 2)
    square, cosine, sine = x * x, real(0.0), real(0.0)
    for k in range(len(_COSINE)):
        cosine = cosine * square + _COSINE[k]
        sine = sine * square + _SINE[k]
    z = cosine + times_i(sine * x)
    z = z * z
    return z * z


@inline
def norm2(x: Packs) -> Real:
    total = real(0.0)
    for i in range(len(x)):
        total += abs2(x[i])
    return total


@inline
def inner(x: Packs, y: Packs) -> Complex:
    total = as_complex(0.0)
    for i in range(len(x)):
        total += conj(x[i]) * y[i]
    return total


@inline
def clear(x: Packs) -> None:
    for i in range(len(x)):
        x[i] = as_complex(0.0)


@inline
def copy(x: Packs, out: Packs) -> None:
    for i in range(len(x)):
        out[i] = x[i]


@inline
def add_scaled(factor: Complex, x: Packs, out: Packs) -> None:
    for i in range(len(x)):
        out[i] += factor * x[i]


@inline
def normalise(x: Packs) -> None:
    factor = 1.0 / sqrt(norm2(x))
    for i in range(len(x)):
        x[i] *= factor


@routine
def diagonalise(matrix: Packs, vectors: Packs, size: int) -> None:
    """Jacobi's method on the leading size x size block of a Hermitian matrix.

    The eigenvalues are left on the diagonal, and the eigenvectors in the columns of `vectors`.
    """
    total = real(0.0)
    for i in range(size):
        for j in range(size):
            total += abs2(matrix[i, j])
            vectors[i, j] = as_complex(1.0 if i == j else 0.0)
    negligible = total * ROUNDING**2
    for _ in range(60):
        rotated = False
        for p in range(size - 1):
            for q in range(p + 1, size):
                coupling = matrix[p, q]
                strength = abs2(coupling)
                active = strength > negligible
                if not any_lane(active):
                    continue
                rotated = True
                gap = 0.5 * real(matrix[q, q] - matrix[p, p])
                t = where(gap < 0.0, -1.0, 1.0) / (fabs(gap) + sqrt(gap * gap + strength))
                t = where(active, t, 0.0)
                c = 1.0 / sqrt(1.0 + strength * t * t)
                s = (c * t) * coupling
                for k in range(size):
                    x, y = vectors[k, p], vectors[k, q]
                    vectors[k, p], vectors[k, q] = c * x - conj(s) * y, s * x + c * y
                    if k != p and k != q:
                        x, y = matrix[k, p], matrix[k, q]
                        x, y = c * x - conj(s) * y, s * x + c * y
                        matrix[k, p], matrix[k, q] = x, y
                        matrix[p, k], matrix[q, k] = conj(x), conj(y)
                matrix[p, p] -= strength * t
                matrix[q, q] += strength * t
                matrix[p, q] = where(active, 0.0, coupling)
                matrix[q, p] = conj(matrix[p, q])
        if not rotated:
            return


@inline
def signed_parts(matrix: Packs, size: int) -> tuple[Real, Real, Real]:
    """Return the sums of the positive and of the negative eigenvalues, both as moduli.

    The matrix must have been diagonalised. The third value is the least of zero and its
    eigenvalues.
    """
    positive, negative, least = real(0.0), real(0.0), real(0.0)
    for k in range(size):
        value = real(matrix[k, k])
        positive += where(value > 0.0, value, 0.0)
        negative -= where(value < 0.0, value, 0.0)
        least = where(value < least, value, least)
    return positive, negative, least


@inline
def indefinite(matrix: Packs, shift: float) -> Mask:
    """Return the lanes where matrix + shift is not positive, by elimination.

    Destroys the matrix.
    """
    failed = real(0.0) > 1.0
    for k in range(len(matrix)):
        pivot = real(matrix[k, k]) + shift
        failed = failed | (pivot < 0.0)
        for i in range(k + 1, len(matrix)):
            factor = matrix[i, k] * (1.0 / pivot)
            for j in range(k + 1, i + 1):
                matrix[i, j] -= factor * conj(matrix[j, k])
    return failed

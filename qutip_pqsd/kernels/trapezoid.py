"""The steps of the trapezoidal rule that ``integrators/trapezoid.py`` states."""

import math
from typing import NamedTuple

import numpy as np

from .compiling import kernel, routine
from .master import HEIGHT, INDPTR, SIZE, VALUES, Form, mirror, multiply, refresh, slope
from .series import coefficients_at
from .views import flat, real_rows, shaped

_LONGEST = 30.0  # radians in one Chebyshev series
# The order from which J_k(z) is below 1e-15 is less than 1.5 z + 25.
ORDERS = int(1.5 * _LONGEST) + 27
_SHORTEST = 1e-3  # radians, from which on the recurrence for J_k cannot overflow
_TILE = 128  # bytes of a row, which a sparse product sums in registers


class Grid(NamedTuple):
    """The steps of one solution, and the tables of the coefficients."""

    edges: np.ndarray
    pieces: np.ndarray  # of the tables, for each step
    breaks: np.ndarray
    series: np.ndarray
    radii: np.ndarray  # for each step, a bound on the norm of H
    tolerance: float  # for the terms that are left out of each series


@routine
def _row_bound(form: Form, n: int) -> float:
    """Return the greatest sum of moduli in a row of H, which bounds its norm."""
    layout, most = form.layout[0], 0.0
    values = form.values[layout[VALUES] : layout[VALUES] + layout[SIZE]]
    if layout[INDPTR] < 0:
        return math.inf
    indptr = form.indptr[layout[INDPTR] :]
    for i in range(n):
        total = 0.0
        for row in range(i, layout[HEIGHT], n):
            for k in range(indptr[row], indptr[row + 1]):
                total += abs(values[k])
        most = max(most, total)
    return most


@routine
def _bessel(z: float, tolerance: float, out: np.ndarray) -> int:
    """Write J_0(z) and then each 2 J_k(z), by Miller's recurrence. Returns how many matter."""
    last, norm = int(1.5 * z) + 25, 0.0
    out[last + 1], out[last] = 0.0, 1e-200
    for k in range(last, 0, -1):
        out[k - 1] = 2 * k / z * out[k] - out[k + 1]
        norm += out[k] * (k % 2 == 0)
    norm, count = out[0] + 2 * norm, 2
    for k in range(last + 1):
        out[k] *= (2 if k else 1) / norm
        count = max(count, k + 1) if k <= z + 1 or abs(out[k]) > tolerance else count
    return count


@routine
def _evolve(form: Form, scale: float, bessel: np.ndarray, x: np.ndarray) -> None:
    """Replace x by the sum of bessel[k] (-i)^k T_k(scale H) x.

    Clenshaw's recurrence for it is b_k = bessel[k] x - 2i scale H b_(k+1) + b_(k+2).
    """
    (n, width), last = x.shape, len(bessel) - 1
    newer, older = shaped(form.work[0], n, width), shaped(form.work[1], n, width)
    source = real_rows(x, 1, 2 * x.size)[0]
    for k in range(last, -1, -1):
        factor, sums = source.dtype.type(bessel[k]), real_rows(older, 1, 2 * x.size)[0]
        if k >= last - 1:
            for j in range(len(sums)):
                sums[j] = factor * source[j]
        else:
            for j in range(len(sums)):
                sums[j] += factor * source[j]
        if k < last:
            multiply(form, 0, newer, older, complex(0.0, -scale * (2 if k else 1)), True)
        newer, older = older, newer
    for j in range(len(source)):
        source[j] = sums[j]


@routine
def _turn(
    form: Form, scale: float, bessel: np.ndarray, parts: int, x: np.ndarray, room: np.ndarray
) -> None:
    """Apply `_evolve` so many times. A sparse H takes a few columns at once, in the cache."""
    n = len(x)
    most = n if form.layout[0, INDPTR] < 0 else _TILE // x.itemsize
    for first in range(0, n, most):
        tile = shaped(room, n, min(most, n - first))
        for i in range(n):
            for j in range(tile.shape[1]):
                tile[i, j] = x[i, first + j]
        for _ in range(parts):
            _evolve(form, scale, bessel, tile)
        for i in range(n):
            for j in range(tile.shape[1]):
                x[i, first + j] = tile[i, j]


@routine
def _add(factor: complex, x: np.ndarray, out: np.ndarray) -> None:
    source, target, scale = flat(x), flat(out), x.dtype.type(factor)
    for j in range(len(target)):
        target[j] += scale * source[j]


@routine
def _unpack(rho: np.ndarray, other: np.ndarray) -> None:
    """Take the matrix A + i B apart, leaving A in its place and writing A + B to the other."""
    n, half = len(rho), np.float32(0.5)
    for first in range(0, n, 8):
        for j in range(first, n):
            for i in range(first, min(first + 8, j + 1)):
                x, y = rho[i, j], rho[j, i]
                a = complex(half * (x.real + y.real), half * (x.imag - y.imag))
                b = a + complex(half * (x.imag + y.imag), half * (y.real - x.real))
                rho[i, j], rho[j, i] = a, a.conjugate()
                other[i, j], other[j, i] = b, b.conjugate()


@kernel
def advance(
    form: Form,
    grid: Grid,
    first: int,
    last: int,
    state: np.ndarray,
    row: np.ndarray,
    bessel: np.ndarray,
) -> None:
    """Take steps first..last. `state` holds rho and the dissipator's slope at the last time."""
    rho, change = state[0], state[1]
    for step in range(first, last):
        start, end, piece = grid.edges[step], grid.edges[step + 1], grid.pieces[step]
        h = end - start
        if not step or piece != grid.pieces[step - 1]:  # the equation may jump between
            coefficients_at(grid.breaks, grid.series, piece, start, row)
            slope(form, 1, row, rho, change)
        # Two Hermitian matrices are turned as one, which comes out as its adjoint.
        _add(complex(h / 2, -h / 2), change, rho)
        coefficients_at(grid.breaks, grid.series, piece, start + h / 2, row)
        refresh(form, 0, row)
        z = max(h * min(grid.radii[step], _row_bound(form, len(rho))), _SHORTEST)
        parts = math.ceil(z / _LONGEST)
        count = _bessel(z / parts, grid.tolerance / parts, bessel)
        for side in range(2):
            _turn(form, h / z, bessel[:count], parts, rho, change)
            if not side:
                mirror(rho, 0, 1)
        _unpack(rho, form.work[0])
        coefficients_at(grid.breaks, grid.series, piece, end, row)
        slope(form, 1, row, form.work[0], change)
        _add(complex(h / 2), change, rho)

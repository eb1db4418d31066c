"""The values of piecewise polynomials, whose series are in orthogonal polynomials.

A series is a real array by piece, degree and function. A complex function counts as two.
"""

import numpy as np

from .compiling import inline, kernel


@inline
def sum_series(series: np.ndarray, x: float, legendre: bool, out: np.ndarray) -> None:
    """Write the functions of one piece at x, in [-1, 1]. The polynomials are else Chebyshev's."""
    for j in range(len(out)):
        out[j] = series[0, j]
    older, newer = 1.0, x
    for k in range(1, len(series)):
        for j in range(len(out)):
            out[j] += newer * series[k, j]
        share = k / (k + 1) if legendre else 1.0
        older, newer = newer, (1 + share) * x * newer - share * older


@inline
def coefficients_at(
    breaks: np.ndarray, series: np.ndarray, piece: int, t: float, out: np.ndarray
) -> None:
    """Write a generator's curves at the time t, from this piece even if t is at a jump."""
    x = 2 * (t - breaks[piece]) / (breaks[piece + 1] - breaks[piece]) - 1
    sum_series(series[piece], min(max(x, -1.0), 1.0), False, out)


@kernel
def evaluate(
    series: np.ndarray, pieces: np.ndarray, local: np.ndarray, legendre: bool, out: np.ndarray
) -> None:
    """Write the functions of each of these pieces, at its own point of [-1, 1]."""
    for k in range(len(pieces)):
        sum_series(series[pieces[k]], min(max(local[k], -1.0), 1.0), legendre, out[k])

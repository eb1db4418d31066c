"""Integrals of piecewise Legendre series, whose pieces are called panels here.

Against a polynomial or against exp(-i w t) they are exact, however wide a panel is. A function is
taken to be zero outside its panels.
"""

from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.polynomial.legendre import leggauss, legvander
from scipy.special import spherical_jn

from ..generator.polynomials import ORDER, Piecewise, combine, points, spans
from ..limits import chunks

DEGREES = np.arange(ORDER)
GAUSS, WEIGHTS = leggauss(ORDER)
# From the values at GAUSS to the series.
FROM_GAUSS = (DEGREES[:, None] + 0.5) * legvander(GAUSS, ORDER - 1).T * WEIGHTS


@cache
def _small_bessel() -> np.ndarray:
    """Return the Chebyshev series of j_k on [-ORDER, ORDER].

    Beyond the degree 3 ORDER, its terms are below rounding.
    """
    x = chebpts1(3 * ORDER + 3)
    # Up to version 1.14, SciPy gives NaN at a negative argument.
    values = spherical_jn(DEGREES, ORDER * np.abs(x[:, None])) * np.sign(x[:, None]) ** DEGREES
    return np.linalg.solve(chebvander(x, len(x) - 1), values)


def bessel(x: np.ndarray) -> np.ndarray:
    """Return the spherical Bessel functions j_k(x) on a new last axis, faster than SciPy."""
    out, small = np.empty((*x.shape, ORDER)), np.abs(x) < ORDER
    out[small] = chebvander(x[small] / ORDER, len(_small_bessel()) - 1) @ _small_bessel()
    large = x[~small]
    found = [np.cos(large) / large, np.sin(large) / large]
    for k in DEGREES[:-1]:  # the recurrence is stable while k < |x|
        found.append((2 * k + 1) / large * found[-1] - found[-2])
    out[~small] = np.array(found[1:]).T
    return out


def waves(starts: np.ndarray, ends: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two factors whose product, times (-i)^k, is the integral of P_k exp(-i w x).

    They have the shapes (w, panels) and (w, panels, k). Piecewise of one width share the work.
    """
    halves, which = np.unique((ends - starts) / 2, return_inverse=True)
    phases = np.exp(-0.5j * np.outer(w, starts + ends)) * (ends - starts)
    return phases, bessel(np.outer(w, halves))[:, which]


def at_gauss(panels: Piecewise, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the values at Gauss's points of intervals that each lie within one panel."""
    index = panels.owners(starts)
    local = points(panels.local(index, starts), panels.local(index, ends), GAUSS)
    return combine(np.ascontiguousarray(legvander(local, ORDER - 1)), panels.series[index])


def project(
    panels: Piecewise, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the series of the nearest polynomial on each interval, which has the same moments.

    Also returns the integral over each interval of the modulus of what that leaves out.
    """
    inner = np.searchsorted(panels.breaks, starts, "right")
    counts = np.maximum(np.searchsorted(panels.breaks, ends) - inner, 0) + 1
    series = np.zeros((len(starts), *panels.series.shape[1:]), panels.series.dtype)
    left = np.zeros(len(starts))
    padded = np.r_[-np.inf, panels.breaks, np.inf]
    for part in chunks(len(starts), panels.series[0].size * int(counts.mean())):
        # Cut the intervals at the edges, so that each segment holds one polynomial.
        owner = np.repeat(np.arange(len(starts))[part], counts[part])
        place = spans(inner[part], counts[part])
        low, width = starts[owner], (ends - starts)[owner]
        a, b = np.maximum(padded[place], low), np.minimum(padded[place + 1], ends[owner])
        inside = (place > 0) & (place < len(panels.breaks))
        values = np.zeros((len(owner), *series.shape[1:]), series.dtype)
        values[inside] = at_gauss(panels, a[inside], b[inside])
        local = points(2 * (a - low) / width - 1, 2 * (b - low) / width - 1, GAUSS)
        basis = np.ascontiguousarray(legvander(local, ORDER - 1))
        weights, first = np.outer(b - a, WEIGHTS / 2), np.cumsum(counts[part]) - counts[part]
        moments = combine(basis.swapaxes(1, 2), values * (weights / width[:, None])[..., None])
        series[part] = np.add.reduceat(moments, first) * (2 * DEGREES[:, None] + 1)
        misses = np.abs(values - combine(basis, series[owner])).max(axis=2)
        left[part] = np.add.reduceat((misses * weights).sum(axis=1), first)
    return series, left


def fourier(panels: Piecewise, w: np.ndarray) -> np.ndarray:
    """Return the integral of each function times exp(-i w x), of shape (w, functions)."""
    series = panels.series * (-1j) ** DEGREES[:, None]
    flat = series.reshape(-1, series.shape[2])
    out = np.zeros((len(w), series.shape[2]), complex)
    for part in chunks(len(w), len(flat)):
        phases, sizes = waves(panels.breaks[:-1], panels.breaks[1:], w[part])
        out[part] = (phases[..., None] * sizes).reshape(len(phases), -1) @ flat
    return out

"""Y(t) for baths with memory: the integral of C(t - u) U(t, u) X(u) U(t, u)+ from the first time.

Time is cut into pieces on which X, seen from the frame of H, is a polynomial. Each exponential of C
is integrated against that exactly, so fast ones cost nothing, and carries one matrix Y_k on to the
next piece.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebint, chebpts1, chebvander
from numpy.polynomial.legendre import leggauss

from .. import limits
from ..generator.chebyshev import FIT, MOST_PIECES, ORDER, POINTS, nodes
from ..generator.matrices import apply, as_array, dag
from ..generator.operator import Operator
from ..inputs.table import Table, chunks
from ..stepping.grid import require_count, subdivide
from .correlation import Exponents

Matrices = Callable[[np.ndarray], np.ndarray]  # times -> (times, n, n)

TOLERANCE = 3e-8  # of Y, for what its table leaves out: above the error of a piece
_TURN = 3.5  # radians in one piece, which ORDER nodes follow to about 1e-9
_DECAYED = 1e-8  # of Gamma, for what is left of an exponential's transient
_NARROWEST = 1e-6  # of the span: a transient that is over by then has no effect worth resolving
_STIFF = 30  # nu times half a width, from which on a series replaces Gauss's rule
_ENDS = np.append(POINTS, 1.0)  # the nodes of a piece, and its end
_SLOWEST = 1e-3  # of the band, for the frequency at which an exponential's effect is sized


@dataclass
class History:
    """What the baths remember between two stretches of one evolution, in the user's basis."""

    exponents: list[Exponents] = field(default_factory=list)
    integrals: list[np.ndarray] = field(default_factory=list)  # for each bath, its Y_k


@cache
def _rules() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From values at the nodes: integrals up to _ENDS, and Gauss's rule on the same intervals."""
    integral = chebvander(_ENDS, ORDER) @ chebint(FIT, lbnd=-1)
    x, w = leggauss(40)
    lengths = (_ENDS[:, None] + 1) / 2
    inside = lengths * (x + 1) - 1
    return (
        integral,
        _ENDS[:, None] - inside,
        (lengths * w)[..., None] * chebvander(inside, ORDER - 1) @ FIT,
    )


def _weights(z: np.ndarray) -> np.ndarray:
    """The integral of exp(-z (x - y)) p(y) from -1 to x, by z, x in _ENDS and the node of p."""
    out, stiff = np.zeros((len(z), len(_ENDS), ORDER), complex), np.abs(z) > _STIFF
    _, lags, gauss = _rules()
    out[~stiff] = np.einsum("kig,igj->kij", np.exp(-z[~stiff, None, None] * lags), gauss)
    derivative = np.vstack([chebder(np.eye(ORDER)), np.zeros(ORDER)])
    series = np.linalg.solve(z[stiff, None, None] * np.eye(ORDER) + derivative, FIT[None] + 0j)
    values = chebvander(np.append(_ENDS, -1), ORDER - 1) @ series
    out[stiff] = values[:, :-1] - np.exp(-np.outer(z[stiff], _ENDS + 1))[..., None] * values[:, -1:]
    return out


def _propagators(exponent: np.ndarray) -> np.ndarray:
    """U at _ENDS, given -iH times half the width at the nodes, by Picard's iteration."""
    n = exponent.shape[1]
    exponent = exponent - np.trace(exponent, axis1=1, axis2=2)[:, None, None] / n * np.eye(n)
    total = term = np.tile(np.eye(n, dtype=complex), (len(_ENDS), 1, 1))
    while np.abs(term).max() > 1e-13:
        term = np.tensordot(_rules()[0], exponent @ term[:-1], 1)
        total = total + term
    return total


def lifetimes(fit: Exponents, band: float) -> np.ndarray:
    """For how long each exponential still shapes Y after a sudden change."""
    sizes = np.abs(fit.c) / (np.abs(fit.nu) + _SLOWEST * band)
    typical = np.abs(
        (fit.c / (fit.nu + band * (_SLOWEST + np.array([[-1j], [0], [1j]])))).sum(axis=1)
    )
    excess = np.log(np.maximum(sizes / (_DECAYED * typical.max() + 1e-300), 1))
    return excess / np.maximum(fit.nu.real, 1e-30 * band)


def memory_breaks(
    breaks: np.ndarray, jumps: np.ndarray, fit: Exponents, band: float, steady: bool
) -> np.ndarray:
    """Refine the `breaks` of H and X until Y is resolved too. After a jump it starts anew."""
    span, lives = breaks[-1] - breaks[0], lifetimes(fit, band)
    if not span:
        return breaks
    speeds = np.abs(fit.nu) + band
    require_count(
        (np.minimum(lives, span) * (np.abs(fit.nu.imag) + band)).max(
            initial=band * span * (not steady)
        )
        / _TURN,
        "pieces of time to follow the memory of the baths",
        "Shorten tlist, or use lamb_shift=True in place of bath_memory.",
        MOST_PIECES,
    )
    found, origins = [breaks], np.r_[breaks[0], jumps, breaks[-1]]
    for origin, end in zip(origins[:-1], origins[1:]):
        age = 0.0
        while (alive := lives > age).any():
            # A decay is resolved on pieces as long as its age.
            widths = np.maximum(_TURN, age * fit.nu.real)[alive] / speeds[alive]
            age += min(max(widths.min(), _NARROWEST * span), _TURN / band)
            if origin + age >= end:
                break
            found.append(np.array([origin + age]))
    breaks = np.unique(np.concatenate(found))
    if steady:
        return breaks
    # The frequencies of H add to those of its coefficients, so every piece is at least halved.
    widths = np.diff(breaks)
    counts = np.ceil(widths * band / _TURN).astype(int) + (widths > _NARROWEST * span)
    return np.append(subdivide(breaks[:-1], widths, counts)[0], breaks[-1])


def closed_form(
    energies: np.ndarray, X: np.ndarray, fit: Exponents, table: Table, start: float, name: str
) -> Operator:
    """Y for a constant H and X, with no past: X times Gamma(gap, t). No nu may be zero.

    Up to a time t, Gamma has no structure in the frequency finer than 1 / t. So it is tabulated at
    a few frequencies, and only the terms of that table are carried to the gaps.
    """
    n, elapsed, band = len(X), table.times - start, float(np.ptp(energies))
    gaps, side = energies - energies[:, None], math.ceil(math.sqrt(1.2 * band * elapsed[-1] + 30))
    points = chebpts1(side**2)
    grid = gaps.ravel() if side >= n else band * points
    finals = fit.c[:, None] / (fit.nu[:, None] - 1j * grid)

    def gamma(part: slice) -> np.ndarray:
        left = np.exp(-np.outer(elapsed[part], fit.nu)) @ finals
        values = finals.sum(axis=0) - left * np.exp(1j * np.outer(elapsed[part], grid))
        return values.reshape(-1, *[min(side, n)] * 2)

    small = table.tabulate(name, map(gamma, chunks(len(elapsed), len(grid))), TOLERANCE)
    if side >= n:
        return small.mapped(lambda term: X * as_array(term))
    limits.require(16.0 * len(small.values) * n * n, f"Tabulating {name}", "Shorten tlist.")
    series = np.linalg.solve(
        chebvander(points, len(points) - 1),
        np.array([as_array(term).ravel() for term in small.terms()]).T + 0j,
    )
    values, scaled = np.empty((len(small.values), n * n), complex), gaps.ravel() / (band or 1.0)
    for part in chunks(n * n, len(points)):
        values[:, part] = (
            apply(chebvander(scaled[part], len(points) - 1), series).T * X.ravel()[part]
        )
    return Operator(n, None, values, small.columns)


def convolve(
    H: Matrices | np.ndarray,
    X: Matrices,
    fit: Exponents,
    breaks: np.ndarray,
    integrals: np.ndarray,
) -> Iterator[np.ndarray]:
    """Y at the nodes of each piece. `integrals` holds the Y_k, and is brought to the last time.

    H is a function, or the energies in whose basis X is given.
    """
    weights, count = cache(lambda h: _weights(fit.nu * h) * (h * fit.c)[:, None, None]), len(fit.c)
    flat = integrals.reshape(count, integrals.shape[1] ** 2)
    for start, end in zip(breaks[:-1], breaks[1:]):
        limits.check_time()
        if end == start:
            yield np.tile(integrals.sum(axis=0), (ORDER, 1, 1))
            continue
        half, times = float(f"{(end - start) / 2:.12e}"), nodes(np.array([start, end]))
        if callable(H):
            U = _propagators(-1j * half * H(times))
            seen = dag(U[:-1]) @ X(times) @ U[:-1]
        else:
            U = np.exp(-1j * half * np.outer(_ENDS + 1, H))
            U = U[:, :, None] * U[:, None, :].conj()
            seen = X(times) * U[:-1].conj()
        seen, decays = seen.reshape(ORDER, -1), np.exp(-half * np.outer(_ENDS + 1, fit.nu))
        Y = decays[:-1] @ flat + weights(half)[:, :-1].sum(axis=0) @ seen
        Y = Y.reshape(ORDER, *integrals.shape[1:])
        flat *= decays[-1][:, None]
        flat += weights(half)[:, -1] @ seen
        if callable(H):
            integrals[:] = U[-1] @ integrals @ dag(U[-1])
            yield U[:-1] @ Y @ dag(U[:-1])
        else:
            integrals *= U[-1]
            yield Y * U[:-1]

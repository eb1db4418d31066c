"""Piecewise polynomials, and the one loop that halves their pieces until they are good enough.

Many intervals at once are held as two arrays, of their starts and of their ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.legendre import legint, legvander

from .. import limits
from ..errors import require_numbers
from ..kernels.series import evaluate

ORDER = 12  # nodes in a piece, which follow about three radians to the tolerance below
# Just inside both ends: no jump hides beyond the outer nodes, and one at a break costs nothing.
POINTS = -np.cos(np.linspace(0, np.pi, ORDER)) * (1 - 2e-11)
MOST_PIECES = 200_000  # some seconds of calls, after which a function is taken to be noise
INSET = 1e-9  # of an interval: enough to be on its side of a jump, and too little to matter
ROUNDS = 16  # of halving that as a rule leave an error. Each gets this share of a tolerance.


class Basis(NamedTuple):
    """A family of orthogonal polynomials on [-1, 1]."""

    legendre: bool  # or else Chebyshev's
    fit: np.ndarray  # from a function's values at POINTS to its series


CHEBYSHEV = Basis(False, np.linalg.inv(chebvander(POINTS, ORDER - 1)))
LEGENDRE = Basis(True, np.linalg.inv(legvander(POINTS, ORDER - 1)))


def integrals(x: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the map from values at x to the integrals of their polynomial from -1 to each end."""
    return legvander(ends, len(x)) @ legint(np.linalg.inv(legvander(x, len(x) - 1)), lbnd=-1)


def spans(starts: np.ndarray | int, counts: np.ndarray) -> np.ndarray:
    """Return the ranges of integers with these starts and lengths, one after another."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def subdivide(
    starts: np.ndarray, widths: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each interval into that many equal parts, and return their starts and widths."""
    places = spans(0, counts)
    parts = np.repeat(widths / np.maximum(counts, 1), counts)
    return np.repeat(starts, counts) + places * parts, parts


def divided(edges: np.ndarray, density: np.ndarray | float, factor: int = 1) -> np.ndarray:
    """Cut each interval into equal parts, at least `density` in a unit, times a factor."""
    widths = np.diff(edges)
    counts = factor * np.ceil(widths * density).astype(int).clip(1)
    return np.append(subdivide(edges[:-1], widths, counts)[0], edges[-1])


def points(starts: np.ndarray, ends: np.ndarray, local: np.ndarray = POINTS) -> np.ndarray:
    """Return the images in each interval of these points of [-1, 1]."""
    return np.minimum(starts[:, None] + np.outer(ends - starts, (local + 1) / 2), ends[:, None])


def nodes(breaks: np.ndarray) -> np.ndarray:
    return points(breaks[:-1], breaks[1:]).ravel()


@lru_cache(16)
def jittered(count: int) -> np.ndarray:
    """Return one point in each of `count` equal parts of (0, 1).

    They are placed irregularly, so that no periodic function can vanish at them all.
    """
    k = np.arange(count)
    turns = k * k * 0.6180339887498949
    found = (k + 0.25 + 0.5 * (turns - np.floor(turns))) / count
    found.flags.writeable = False
    return found


def combine(matrices: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return the product of real matrices with real or complex ones, in real arithmetic."""
    return (matrices @ np.ascontiguousarray(series).view(float)).view(series.dtype)


def _evaluate(
    basis: Basis, series: np.ndarray, pieces: np.ndarray, local: np.ndarray
) -> np.ndarray:
    """Return the series of each of these pieces, at its own point of [-1, 1]."""
    out = np.empty((len(pieces), series.shape[2]), series.dtype)
    reals = np.ascontiguousarray(series).view(float)
    evaluate(reals, pieces.astype(np.int64, copy=False), local, basis.legendre, out.view(float))
    return out


@dataclass(frozen=True)
class Piecewise:
    """Several functions, each of which is a polynomial between common `breaks`.

    Their series are in Legendre's polynomials, which make integrals simple, unless a subclass
    names another basis.
    """

    basis: ClassVar[Basis] = LEGENDRE
    breaks: np.ndarray
    series: np.ndarray  # (pieces, ORDER, functions)

    def owners(self, x: np.ndarray) -> np.ndarray:
        """Return the piece of each point, or the nearest one."""
        return np.searchsorted(self.breaks[1:-1], x, "right")

    def local(self, pieces: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return where each point lies in its piece, from -1 to 1."""
        starts = self.breaks[pieces]
        return 2 * (x - starts) / (self.breaks[pieces + 1] - starts) - 1

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the values at points within the pieces, of shape (points, functions)."""
        pieces = self.owners(x)
        return _evaluate(self.basis, self.series, pieces, self.local(pieces, x))


def last_terms(series: np.ndarray) -> np.ndarray:
    """Return the size of the last two terms by piece and function, as that of those left out."""
    return np.abs(series[:, -2:]).max(axis=1)


def tails(series: np.ndarray) -> np.ndarray:
    """Return the largest of `last_terms` on each piece."""
    return last_terms(series).max(axis=1)


def next_terms(series: np.ndarray) -> np.ndarray:
    """Do as `tails` for a function that is known to be smooth, by continuing their trend."""
    last, before = tails(series), tails(series[:, :-2])
    return last * np.clip(last / np.maximum(before, 1e-300), 1 / ORDER**2, 1)


class Sampler:
    """An interpolator of one function, which also looks for narrow features at its probes."""

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        probes: np.ndarray,
        estimate: Callable[[np.ndarray], np.ndarray] = tails,
        basis: Basis = LEGENDRE,
    ) -> None:
        """`estimate` gives the error of series, by piece or else by piece and function."""
        self.function, self.probes = function, np.sort(probes, kind="stable")
        self.estimate, self.basis = estimate, basis
        self.probed = function(self.probes) if len(probes) else probes

    def values(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the values at the nodes of these pieces, by piece, node and function."""
        return self.function(points(starts, ends).ravel()).reshape(len(starts), ORDER, -1)

    def errors(
        self, starts: np.ndarray, ends: np.ndarray, series: np.ndarray, allowed: Any = np.inf
    ) -> np.ndarray:
        """Return the estimated error of these series, or what they miss at a probe if larger.

        A piece whose estimate is already more than is `allowed` is not probed.
        """
        errors, first = self.estimate(series), np.searchsorted(self.probes, starts, "right")
        counts = np.maximum(np.searchsorted(self.probes, ends) - first, 0)
        counts[(errors > allowed).reshape(len(counts), -1).any(axis=1)] = 0
        if (probed := counts > 0).any():
            inside, owner = spans(first, counts), np.repeat(np.arange(len(starts)), counts)
            local = (self.probes[inside] - starts[owner]) * 2 / (ends - starts)[owner] - 1
            found = _evaluate(self.basis, series, owner, local)
            misses = np.abs(found - self.probed[inside].reshape(found.shape))
            misses = np.maximum.reduceat(misses, (np.cumsum(counts) - counts)[probed])
            misses = misses if errors.ndim == 2 else misses.max(axis=1)
            errors[probed] = np.maximum(errors[probed], misses)
        return errors

    def __call__(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the series on these pieces, and about the greatest error on each."""
        series = combine(self.basis.fit, self.values(starts, ends))
        return series, self.errors(starts, ends, series)


def midpoints(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return (starts + ends) / 2


def bisect(
    breaks: np.ndarray,
    is_unresolved: Callable[[np.ndarray, np.ndarray], np.ndarray],
    cuts: Callable[[np.ndarray, np.ndarray], np.ndarray] = midpoints,
) -> np.ndarray:
    """Split the pieces between these breaks until none is unresolved, and return all the breaks.

    Both functions take the starts and the ends of the pieces that are new, in rising order.
    """
    starts, ends, found = breaks[:-1], breaks[1:], [breaks]
    while len(starts):
        limits.check_time()
        bad = is_unresolved(starts, ends)
        found.append(cuts(starts[bad], ends[bad]))
        starts, ends = starts[bad].repeat(2), ends[bad].repeat(2)
        starts[1::2] = ends[::2] = found[-1]
    return np.unique(np.concatenate(found))


class Measured(NamedTuple):
    """The series on some pieces, with their errors."""

    series: np.ndarray
    errors: np.ndarray
    unresolved: np.ndarray  # which of them are to be halved


def worst(errors: np.ndarray, allowance: float) -> np.ndarray:
    """Mark the largest errors, just so many that the sum of the others is within the allowance."""
    order, mask = np.argsort(errors), np.zeros(len(errors), bool)
    mask[order] = ~(np.cumsum(errors[order]) <= allowance)
    return mask


def refine(
    measure: Callable[[np.ndarray, np.ndarray], Measured], breaks: np.ndarray
) -> tuple[Piecewise, np.ndarray]:
    """Halve pieces until `measure` finds all resolved, and return them with the error of each.

    It also ends when it has added MOST_PIECES of them, so the caller has to look at the errors.
    """
    budget, found = MOST_PIECES, []

    def is_unresolved(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        nonlocal budget
        series, errors, bad = measure(starts, ends)
        require_numbers(series, "The table of a bath in a_ops")
        bad = bad & (ends - starts > 8 * np.spacing(np.maximum(np.abs(starts), np.abs(ends))))
        budget -= int(bad.sum())
        bad &= budget >= 0
        found.append((starts[~bad], series[~bad], errors[~bad]))
        return bad

    bisect(breaks, is_unresolved)
    starts, series, errors = map(np.concatenate, zip(*found))
    order = np.argsort(starts)
    return Piecewise(np.append(starts[order], breaks[-1]), series[order]), errors[order]

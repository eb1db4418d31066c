"""This module holds functions as Legendre series on a row of intervals, which are called panels.

Integrals of such a function against a polynomial or against exp(-i w t) are exact, however wide a
panel is. The quadrature of baths rests on that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.polynomial.legendre import leggauss, legvander
from scipy.special import spherical_jn

from .. import limits
from ..errors import require_numbers
from ..generator.chebyshev import MOST_PIECES, ORDER, POINTS, points
from ..generator.intervals import spans, split_at
from ..limits import chunks

DEGREES = np.arange(ORDER)
GAUSS, WEIGHTS = leggauss(ORDER)
# From the values at GAUSS, or at POINTS, to the series.
FROM_GAUSS = (DEGREES[:, None] + 0.5) * legvander(GAUSS, ORDER - 1).T * WEIGHTS
FROM_POINTS = np.linalg.inv(legvander(POINTS, ORDER - 1))
ROUNDS = 16  # of halving that as a rule leave an error. Each gets this share of a tolerance.


def combine(matrices: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return the product of real matrices with real or complex ones, in real arithmetic."""
    return (matrices @ np.ascontiguousarray(series).view(float)).view(series.dtype)


def evaluate(series: np.ndarray, index: np.ndarray, local: np.ndarray) -> np.ndarray:
    """Return the series of the panels in `index`, each at one point of [-1, 1]."""
    out = np.empty((len(index), series.shape[2]), series.dtype)
    for part in chunks(len(index), series[0].size // 4):
        basis = np.ascontiguousarray(legvander(np.clip(local[part], -1, 1), ORDER - 1))
        out[part] = combine(basis[:, None], series[index[part]])[:, 0]
    return out


def tails(series: np.ndarray) -> np.ndarray:
    """Return the size of each panel's last two terms, which stands for the terms left out."""
    return np.abs(series[:, -2:]).max(axis=(1, 2))


def next_terms(series: np.ndarray) -> np.ndarray:
    """Do as `tails` for a function that is known to be smooth, by continuing their trend."""
    last, before = tails(series), tails(series[:, :-2])
    return last * np.clip(last / np.maximum(before, 1e-300), 1 / ORDER**2, 1)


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

    They have the shapes (w, panels) and (w, panels, k). Panels of one width share the work.
    """
    halves, which = np.unique((ends - starts) / 2, return_inverse=True)
    phases = np.exp(-0.5j * np.outer(w, starts + ends)) * (ends - starts)
    return phases, bessel(np.outer(w, halves))[:, which]


@dataclass(frozen=True)
class Panels:
    """These are several functions on the same panels. Each is zero outside them."""

    edges: np.ndarray
    series: np.ndarray  # (panels, ORDER, functions)

    def _local(self, index: np.ndarray, x: np.ndarray) -> np.ndarray:
        return 2 * (x - self.edges[index]) / (self.edges[index + 1] - self.edges[index]) - 1

    def owners(self, x: np.ndarray) -> np.ndarray:
        """Return the panel of each point, or the nearest one."""
        return np.searchsorted(self.edges[1:-1], x, "right")

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the values at points within the panels, of shape (points, functions)."""
        index = self.owners(x)
        return evaluate(self.series, index, self._local(index, x))

    def at_gauss(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the values at Gauss's points of intervals that each lie within one panel."""
        index = self.owners(starts)
        local = points(self._local(index, starts), self._local(index, ends), GAUSS)
        return combine(np.ascontiguousarray(legvander(local, ORDER - 1)), self.series[index])

    def project(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the series of the nearest polynomial on each interval, which has the same moments.

        Also returns the integral over each interval of the modulus of what that leaves out.
        """
        inner = np.searchsorted(self.edges, starts, "right")
        counts = np.maximum(np.searchsorted(self.edges, ends) - inner, 0) + 1
        series = np.zeros((len(starts), *self.series.shape[1:]), self.series.dtype)
        left = np.zeros(len(starts))
        padded = np.r_[-np.inf, self.edges, np.inf]
        for part in chunks(len(starts), self.series[0].size * int(counts.mean())):
            # Cut the intervals at the edges, so that each segment holds one polynomial.
            owner = np.repeat(np.arange(len(starts))[part], counts[part])
            place = spans(inner[part], counts[part])
            low, width = starts[owner], (ends - starts)[owner]
            a, b = np.maximum(padded[place], low), np.minimum(padded[place + 1], ends[owner])
            inside = (place > 0) & (place < len(self.edges))
            values = np.zeros((len(owner), *series.shape[1:]), series.dtype)
            values[inside] = self.at_gauss(a[inside], b[inside])
            local = points(2 * (a - low) / width - 1, 2 * (b - low) / width - 1, GAUSS)
            basis = np.ascontiguousarray(legvander(local, ORDER - 1))
            weights, first = np.outer(b - a, WEIGHTS / 2), np.cumsum(counts[part]) - counts[part]
            moments = combine(basis.swapaxes(1, 2), values * (weights / width[:, None])[..., None])
            series[part] = np.add.reduceat(moments, first) * (2 * DEGREES[:, None] + 1)
            misses = np.abs(values - combine(basis, series[owner])).max(axis=2)
            left[part] = np.add.reduceat((misses * weights).sum(axis=1), first)
        return series, left

    def fourier(self, w: np.ndarray) -> np.ndarray:
        """Return the integral of each function times exp(-i w x), of shape (w, functions)."""
        series = self.series * (-1j) ** DEGREES[:, None]
        flat = series.reshape(-1, series.shape[2])
        out = np.zeros((len(w), series.shape[2]), complex)
        for part in chunks(len(w), len(flat)):
            phases, sizes = waves(self.edges[:-1], self.edges[1:], w[part])
            out[part] = (phases[..., None] * sizes).reshape(len(phases), -1) @ flat
        return out


class Measured(NamedTuple):
    """This is what one pass over some panels has found: their series and their errors."""

    series: np.ndarray
    errors: np.ndarray
    unresolved: np.ndarray  # which of them are to be halved


def worst(errors: np.ndarray, allowance: float) -> np.ndarray:
    """Mark the largest errors, just so many that the sum of the others is within the allowance."""
    order, mask = np.argsort(errors), np.zeros(len(errors), bool)
    mask[order] = ~(np.cumsum(errors[order]) <= allowance)
    return mask


def refine(
    measure: Callable[[np.ndarray, np.ndarray], Measured], edges: np.ndarray
) -> tuple[Panels, np.ndarray]:
    """Halve panels until `measure` finds all resolved, and return them with the error of each.

    It also ends when it has added MOST_PIECES of them, so the caller has to look at the errors.
    """
    starts, ends, budget = edges[:-1], edges[1:], MOST_PIECES
    found = []
    while len(starts):
        limits.check_time()
        series, errors, bad = measure(starts, ends)
        require_numbers(series, "The table of a bath in a_ops")
        bad = bad & (ends - starts > 8 * np.spacing(np.maximum(np.abs(starts), np.abs(ends))))
        budget -= int(bad.sum())
        bad &= budget >= 0
        found.append((starts[~bad], series[~bad], errors[~bad]))
        cuts = (starts + ends)[bad] / 2
        starts, ends = split_at(starts[bad], ends[bad], cuts)
    starts, series, errors = map(np.concatenate, zip(*found))
    order = np.argsort(starts)
    return Panels(np.append(starts[order], edges[-1]), series[order]), errors[order]


class Sampler:
    """A sampler interpolates a function on panels, and looks for narrow features at its probes."""

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        probes: np.ndarray,
        estimate: Callable[[np.ndarray], np.ndarray] = tails,
    ) -> None:
        self.function, self.probes, self.estimate = function, np.sort(probes), estimate
        self.probed = function(self.probes) if len(probes) else probes

    def __call__(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the series on these panels, and about the greatest error on each."""
        values = self.function(points(starts, ends).ravel())
        series = combine(FROM_POINTS, values.reshape(len(starts), ORDER, -1))
        errors, first = self.estimate(series), np.searchsorted(self.probes, starts, "right")
        counts = np.maximum(np.searchsorted(self.probes, ends) - first, 0)
        if counts.any():
            inside, owner = spans(first, counts), np.repeat(np.arange(len(starts)), counts)
            local = 2 * (self.probes[inside] - starts[owner]) / (ends - starts)[owner] - 1
            found = evaluate(series, owner, local)
            misses = np.abs(found - self.probed[inside].reshape(found.shape)).max(axis=1)
            np.maximum.at(errors, owner, misses)
        return series, errors

"""The propagator U(t) of a tabulated H to rounding, and the Floquet modes that it has.

Within a piece of the table H is a polynomial in time, so the Taylor series of U follows from a
recurrence. That series gives U at every time of a step, for no further work.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebder, chebvander

from .. import limits
from ..rounding import DERIVED_ROUNDING
from .curves import Curves
from .matrices import Matrix, apply, as_array, dag, diagonal
from .polynomials import MOST_PIECES, ORDER, bisect, divided
from .tabulated import Tabulated

# In one step. The terms of the series then add up to less than exp(4) = 55, and round by that much.
_RADIANS = 4.0
_LAST_TERM = math.ulp(1.0) / 8
_CURE = "Truncate the space, or go to a rotating frame."


def _monomials(curves: Curves, columns: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return each step's width times its coefficients, by step, column and power of its share."""
    starts, ends = edges
    pieces = curves.owners((starts + ends) / 2)
    low, high = curves.local(pieces, starts), curves.local(pieces, ends)
    values, series, found = chebvander(low, ORDER - 1), curves.series[:, :, columns][pieces], []
    for power in range(ORDER):
        factors = (ends - starts) * (high - low) ** power / math.factorial(power)
        found.append(factors[:, None] * np.einsum("sk,skc->sc", values[:, : ORDER - power], series))
        series = chebder(series, axis=1)
    return np.stack(found, axis=-1)


def _num_terms(sizes: np.ndarray) -> int:
    """Return how many terms U needs, from the same recurrence for the norms of the terms of H."""
    bounds = [np.ones(len(sizes))]
    while np.max(bounds[-ORDER:]) > _LAST_TERM:
        recent = np.transpose(bounds[: -ORDER - 1 : -1])
        bounds.append((sizes[:, : recent.shape[1]] * recent).sum(axis=1) / len(bounds))
    return len(bounds) - ORDER


class Propagator:
    """U(t) from the first of the curves' breaks to the last. Those are among its own `edges`."""

    def __init__(self, H: Tabulated, curves: Curves) -> None:
        def sizes(*edges: np.ndarray) -> np.ndarray:
            return H.norms @ np.abs(_monomials(curves, H.columns, np.array(edges)))

        n, breaks = H.n, curves.breaks
        bounds = H.bound(np.abs(curves.series).sum(axis=1))
        self.radians = float(np.diff(breaks) @ bounds)
        limits.require_count(self.radians / _RADIANS, "steps in one period", _CURE, MOST_PIECES)
        edges = divided(breaks, bounds / _RADIANS)
        self.edges = edges = bisect(edges, lambda *x: sizes(*x).sum(axis=1) > _RADIANS)
        steps, count = len(edges) - 1, _num_terms(sizes(edges[:-1], edges[1:]))
        limits.require(16.0 * steps * (count + 2) * n * n, "The Floquet modes of H", _CURE)

        # (m + 1) U_(m + 1) = -i sum over j and l of H_j q_jl U_(m - l)
        q = -1j * _monomials(curves, H.columns, np.array([edges[:-1], edges[1:]]))[..., ::-1]
        stacked = np.hstack([as_array(term) for term in H.terms()])
        self._terms = np.zeros((steps, count, n * n), complex)
        self._terms[:, 0] = np.eye(n).ravel()
        for part in limits.chunks(steps, n * n):
            terms = self._terms[part]
            for m in range(1, count):
                mixed = (q[part, :, -m:] / m) @ terms[:, max(m - ORDER, 0) : m]
                terms[:, m] = apply(stacked, mixed.reshape(len(terms), -1, n)).reshape(-1, n * n)
        self._starts = [np.eye(n, dtype=complex)]
        for step in self._terms.sum(axis=1):
            self._starts.append(step.reshape(n, n) @ self._starts[-1])
        self.last = self._starts[-1]

    def __call__(self, times: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return U times these columns, at each time."""
        (n, width), count = columns.shape, self._terms.shape[1]
        steps = np.searchsorted(self.edges[1:-1], times, "right")
        shares = (times - self.edges[steps]) / np.diff(self.edges)[steps]
        powers, order = np.vander(shares, count, increasing=True), np.argsort(steps, kind="stable")
        out = np.empty((len(times), n, width), complex)
        for own in np.split(order, np.flatnonzero(np.diff(steps[order])) + 1):
            terms, right = self._terms[steps[own[0]]], self._starts[steps[own[0]]] @ columns
            if len(own) * n > count * width:
                images = (terms.reshape(-1, n) @ right).reshape(count, -1)
                out[own] = apply(powers[own], images).reshape(-1, n, width)
            else:
                out[own] = (apply(powers[own], terms).reshape(-1, n) @ right).reshape(-1, n, width)
        return out


@dataclass(frozen=True, eq=False)
class Modes:
    """The Floquet modes of an H whose curves are one period long.

    U(t) takes each of the `vectors` to its mode times exp(-i e t), with the time t since the first
    break and its quasi-energy e. The `energies` lie within one zone, whose ends are in their widest
    gap.
    """

    H: Tabulated
    curves: Curves
    vectors: np.ndarray
    energies: np.ndarray

    @classmethod
    def of(cls, H: Tabulated, curves: Curves) -> "Modes":
        U = Propagator(H, curves)
        if np.count_nonzero(U.last) == np.count_nonzero(U.last.diagonal()):
            triangle, vectors = U.last, np.eye(H.n, dtype=complex)
        else:  # Schur's vectors stay orthogonal where eigenvalues are equal
            triangle, vectors = scipy.linalg.schur(U.last, output="complex")
        angles = -np.angle(triangle.diagonal())
        rising = np.sort(angles)
        lowest = rising[np.diff(rising, prepend=rising[-1] - 2 * np.pi).argmax()]
        found = cls(H, curves, vectors, (angles + 2 * np.pi * (angles < lowest)) / curves.period)
        vars(found)["propagator"] = U
        return found

    def __deepcopy__(self, memo: object) -> "Modes":
        return self  # it never changes, and may be large

    @cached_property
    def propagator(self) -> Propagator:
        return Propagator(self.H, self.curves)

    @property
    def start(self) -> float:
        return float(self.curves.breaks[0])

    @property
    def frequency(self) -> float:
        """That of the drive, which is the width of a zone."""
        return 2 * np.pi / self.curves.period

    @property
    def hamiltonian(self) -> Matrix:
        """What is left of H between the modes: the quasi-energies, without their mean."""
        return diagonal(self.energies - self.energies.mean())

    @cached_property
    def resolution(self) -> float:
        """By how much rounding and the tables can set two equal quasi-energies apart."""
        tables = self.curves.integral_errors()[self.H.columns] @ self.H.norms
        rounding = DERIVED_ROUNDING * (self.propagator.radians + 2 * np.pi)
        return float(rounding + 2 * tables) / self.curves.period

    def __call__(self, elapsed: np.ndarray, energies: np.ndarray | None = None) -> np.ndarray:
        """Return the modes as columns, this long after the start.

        They depend on the zone of each quasi-energy, and `energies` may put those in other zones.
        """
        elapsed = elapsed % self.curves.period
        phases = np.exp(1j * np.outer(elapsed, self.energies if energies is None else energies))
        return self.propagator(self.start + elapsed, self.vectors) * phases[:, None]

    def to_lab(self, columns: np.ndarray, elapsed: np.ndarray | float) -> np.ndarray:
        """Take columns from the modes to the lab frame, all or each this long after the start."""
        each, out = np.broadcast_to(elapsed, columns.shape[1:]), np.empty(columns.shape, complex)
        cuts = np.r_[0, np.flatnonzero(np.diff(each)) + 1, len(each)]
        for part in limits.chunks(len(cuts) - 1, self.H.n**2):
            firsts, lasts = cuts[:-1][part], cuts[1:][part]
            for modes, first, last in zip(self(each[firsts]), firsts, lasts):
                out[:, first:last] = modes @ columns[:, first:last]
        return out

    def between(self, times: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Return the elements of matrices between the modes, one at each of these times."""
        modes = self(times - self.start)
        return dag(modes) @ matrices @ modes

"""The user's functions of time, as piecewise Chebyshev polynomials.

The functions are called only to make these. Everything later reads the polynomials, so it is
vectorised, can be pickled, and is not changed by a global variable that is reassigned.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebroots, chebval, chebvander

from .. import limits
from ..errors import if_it_takes
from ..rounding import DERIVED_ROUNDING
from .polynomials import (
    CHEBYSHEV,
    INSET,
    MOST_PIECES,
    ORDER,
    Piecewise,
    Sampler,
    bisect,
    combine,
    jittered,
    last_terms,
    midpoints,
)

_TOLERANCE = 1e-11  # on a piece's error times its width, relative to the function's integral
# A piece holds a jump if it is this narrow, of the span, and still this far from a polynomial.
JUMP_WIDTH, _JUMP_TAIL = 1e-5, 1e-6
_MOST_LAPS = 1e3  # that tighten the tolerance for a jump, which is then placed to rounding
_JUMP = 1e-4  # of a function's range: a smaller step costs less than the bias allowed to a run


@dataclass(frozen=True)
class Curves(Piecewise):
    """The coefficients of an equation as complex functions of time, one in each column.

    Column 0 is the constant 1. The series are in Chebyshev's polynomials. With a `period`, the last
    stretch of that length begins at a break, and repeats for ever after the table's end.
    """

    basis = CHEBYSHEV
    ranges: np.ndarray  # (2, columns): about the least and greatest real part, and right in sign
    period: float = 0.0

    @classmethod
    def through(cls, breaks: np.ndarray, values: np.ndarray, period: float = 0.0) -> "Curves":
        """Fit values of shape (nodes, columns), taken at `nodes(breaks)`."""
        series = CHEBYSHEV.fit @ values.reshape(-1, ORDER, values.shape[1])
        series[:, :, 0] = np.arange(ORDER) == 0
        # A polynomial would overshoot in the narrow piece that holds a jump.
        last = last_terms(series)
        holds_jump = last > _JUMP_TAIL * np.abs(values).max(axis=0)
        # The terms of a jump or a kink fall no faster than the square of their degree.
        holds_jump &= last > np.abs(series[:, 1:]).max(axis=1) / ORDER**2
        holds_jump &= np.diff(breaks)[:, None] < JUMP_WIDTH * (breaks[-1] - breaks[0])
        pieces, columns = np.nonzero(holds_jump)
        means = series[pieces, ::2, columns] @ (1 / (1 - np.arange(0, ORDER, 2) ** 2))
        series[pieces, :, columns] = np.outer(means, np.arange(ORDER) == 0)
        ranges = [_least(series.real, values.real), -_least(-series.real, -values.real)]
        return cls(breaks, series, np.array(ranges), period)

    @property
    def constant(self) -> bool:
        return self.series.shape[2] == 1

    @cached_property
    def peaks(self) -> np.ndarray:
        """A bound on the modulus of each function."""
        return np.abs(self.series).sum(axis=1).max(axis=0)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return the values, of shape (times, columns). A function of one sign keeps it exactly."""
        if self.constant:
            return np.ones((len(times), 1), complex)
        values = super().__call__(self.folded(times))
        low, high = self.ranges
        values.real = np.clip(
            values.real, np.where(low < 0, -np.inf, 0), np.where(high > 0, np.inf, 0)
        )
        return values

    @cached_property
    def last_period(self) -> "Curves":
        """The part of the table that repeats."""
        first = int(np.abs(self.breaks[:-1] - (self.breaks[-1] - self.period)).argmin())
        return replace(self, breaks=self.breaks[first:], series=self.series[first:])

    def laps(self, span: float) -> float:
        """Return by what factor a run of this length is longer than the table, and at least 1."""
        repeats = self.period and not self.constant
        return max(span / float(self.breaks[-1] - self.breaks[0]), 1.0) if repeats else 1.0

    def folded(self, times: np.ndarray) -> np.ndarray:
        """Return for each time the one in the table at which the functions have the same values."""
        if not self.period:
            return times
        start = self.last_period.breaks[0]
        outside = (times < self.breaks[0]) | (times > self.breaks[-1])
        return np.where(outside, start + (times - start) % self.period, times)

    def repeated(self, times: np.ndarray, end: float) -> np.ndarray:
        """Add to sorted times in the table all those up to `end` that are folded onto them."""
        if not self.period or end <= self.breaks[-1]:
            return times
        start = self.last_period.breaks[0]
        own, turns = times[times > start], (end - start) // self.period
        limits.require_count(
            turns * len(own),
            "steps through its periods",
            "Shorten tlist. For averages, options={'rank': 'auto'} takes any number of periods.",
        )
        later = (own + self.period * np.arange(1, turns + 1)[:, None]).ravel()
        return np.r_[times, later[later <= end]]

    def alike(self, starts: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first of each kind among these intervals, and the kind of each.

        Intervals of one kind lie whole periods apart, but for rounding.
        """
        if not len(starts) or self.laps(starts[-1] - self.breaks[0]) == 1:
            return np.arange(len(starts)), np.arange(len(starts))
        rounding = time_rounding(starts)
        places, lengths = (groups(x, rounding) for x in (self.folded(starts + widths / 2), widths))
        keys = places * (lengths.max() + 1) + lengths
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        return np.sort(first), np.argsort(np.argsort(first))[kinds]

    def integral_errors(self) -> np.ndarray:
        """Estimate the error of each function's integral over the table.

        The first terms left out follow the trend of the last, and T_k integrates to under 2 / k^2.
        """
        last, before = last_terms(self.series), last_terms(self.series[:, :-2])
        errors = last * last / np.maximum(before, last + 1e-300) / ORDER**2
        # A piece that holds a jump is flat, and places it to within the spacing of its nodes.
        widths, ends = np.diff(self.breaks), chebvander([-1.0, 1.0], ORDER - 1) @ self.series
        flat = ~self.series[:, 1:].any(axis=1) & (widths < JUMP_WIDTH * widths.sum())[:, None]
        errors[1:-1] += flat[1:-1] * np.abs(ends[2:, 0] - ends[:-2, 1]) / ORDER
        return widths @ errors

    def jumps(self, sizes: np.ndarray) -> np.ndarray:
        """Return the breaks at which a function is discontinuous. `sizes` weighs the functions."""
        following = self.last_period.series[:1] if self.period else self.series[:0]
        ends = chebvander([-1.0, 1.0], ORDER - 1) @ np.r_[self.series, following] * sizes
        reach = np.abs(ends - ends[0, 0]).max(axis=(0, 1)) + 1e-6 * np.abs(ends[0, 0])
        reach = reach + 1e-3 * reach.max()
        steps = np.abs(ends[1:, 0] - ends[:-1, 1])
        return self.breaks[1 : len(ends)][(steps > _JUMP * reach).any(axis=1)]


def time_rounding(times: np.ndarray) -> float:
    """Return by how much rounding can set apart two of these times that are meant to be equal."""
    return float(16 * np.spacing(np.abs(times).max()))


def groups(values: np.ndarray, gap: float) -> np.ndarray:
    """Number the groups of values in rising order. A new one begins after any wider gap."""
    order, labels = np.argsort(values), np.zeros(len(values), np.int64)
    labels[order[1:]] = np.cumsum(np.diff(values[order]) > gap)
    return labels


def _least(series: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each column's least value at the nodes, or that of a dip below zero between them."""
    least = values.min(axis=0)
    errors = 10 * last_terms(series) + 1e-13 * np.abs(values).max(axis=0)
    floors = series[:, 0] - np.abs(series[:, 1:]).sum(axis=1)
    pieces, columns = np.nonzero((floors < -errors) & (least >= 0))
    # In the angle arccos x, Taylor's theorem bounds a minimum by the nearest of these values.
    angles, degrees = np.linspace(0, np.pi, 8 * ORDER), np.arange(ORDER)
    own = series[pieces, :, columns]
    floors = (own @ np.cos(np.outer(degrees, angles))).min(axis=1)
    floors -= np.abs(own) @ (degrees * angles[1]) ** 2 / 8
    for piece, column in np.c_[pieces, columns][floors < -errors[pieces, columns]]:
        polynomial = series[piece, :, column]
        turns = np.clip(chebroots(chebder(polynomial)).real, -1, 1)
        if (dip := chebval(turns, polynomial).min(initial=0.0)) < -errors[piece, column]:
            least[column] = min(least[column], dip)
    return least


class Signal(NamedTuple):
    """A function of time that the pieces of a table must resolve."""

    name: str
    evaluate: Callable[[np.ndarray], np.ndarray]  # times -> (times, columns)
    probes: np.ndarray  # the times to look at for narrow features


def probe_times(tlist: np.ndarray, count: int) -> np.ndarray:
    """Return the output times, some times between each two, and `count` more over the span."""
    inside = tlist[:-1, None] + np.outer(np.diff(tlist), [INSET, 0.47, 1 - INSET])
    spread = tlist[0] + (tlist[-1] - tlist[0]) * jittered(count)
    found = np.sort(np.concatenate([tlist, inside.ravel(), spread]), kind="stable")  # it merges
    return found[np.diff(found, prepend=-np.inf) > 0]


def narrowest(times: np.ndarray) -> float:
    """Return the width of a piece that is split no further."""
    return float(max(DERIVED_ROUNDING * np.ptp(times), time_rounding(times)))


def first_pole(signal: Signal, breaks: np.ndarray, power: int) -> float | None:
    """Return the first time toward which this power of a signal grows as 1 / distance, or faster.

    Its integral then diverges, so the bisection of `choose_breaks` has gone on to its limit there.
    """
    least = narrowest(breaks)
    for t in breaks[:-1][np.diff(breaks) <= least].tolist():
        for side in -1, 1:
            times = t + side * least * np.array([1e2, 1e3, 1e4])
            if breaks[0] <= times[-1] <= breaks[-1]:
                sizes = np.abs(signal.evaluate(times)).max(axis=1) ** power
                # A simple pole falls tenfold. The margin allows for where in its piece it lies.
                if sizes[-1] and (sizes[:-1] > 8 * sizes[1:]).all():
                    return t
    return None


def too_rough(name: str, t: float) -> ValueError:
    return ValueError(
        f"{name} is too rough or too fast to follow, from {t:.6g} on. It must give the same value "
        "whenever it is called with the same arguments: draw any noise beforehand, and pass it as "
        "an array. For a fast carrier, use a rotating frame or a shorter tlist."
        + if_it_takes("period", " If the equation repeats, pass its period.")
        + if_it_takes("options", " For averages, options={'method': 'full'} takes any length.")
    )


def choose_breaks(signals: Sequence[Signal], tlist: np.ndarray, laps: float = 1.0) -> np.ndarray:
    """Split the span until each signal is resolved. A run goes through it so many times."""
    tlist = np.unique(tlist)
    known = tlist[[0, -1]]
    if not signals or len(tlist) == 1:
        return known
    span = tlist[-1] - tlist[0]
    samplers = [Sampler(s.evaluate, s.probes, last_terms, CHEBYSHEV) for s in signals]
    integrals = [np.abs(sampler.probed).mean(axis=0) * span for sampler in samplers]
    least, taken = narrowest(tlist), 0

    def is_unresolved(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        nonlocal taken
        widths, bad = ends - starts, np.zeros(len(starts), bool)
        # A smooth piece is far closer than the tolerance. A jump is not, and recurs in every lap.
        weights = widths * np.where(widths < JUMP_WIDTH * span, min(laps, _MOST_LAPS), 1)
        for k, (signal, sampler) in enumerate(zip(signals, samplers)):
            values = sampler.values(starts, ends)
            integrals[k] = np.maximum(integrals[k], widths @ np.abs(values).mean(axis=1))
            allowed = _TOLERANCE * integrals[k] / weights[:, None]
            errors = sampler.errors(starts, ends, combine(CHEBYSHEV.fit, values), allowed)
            unresolved = (errors > allowed).any(axis=1)
            bad |= unresolved & (widths > least)
            if bad.sum() > MOST_PIECES:
                raise too_rough(signal.name, starts[bad][0])
        taken += int((~bad).sum())
        limits.check_table(taken + 2 * int(bad.sum()), 1 + len(signals))
        return bad

    return bisect(known, is_unresolved, partial(cuts, tlist=tlist))


def cuts(starts: np.ndarray, ends: np.ndarray, tlist: np.ndarray) -> np.ndarray:
    """Return where to split each piece: at an output time if it has one, or else in the middle.

    Arrays have their knots at those times, and users put their jumps there.
    """
    first, last = np.searchsorted(tlist, starts, "right"), np.searchsorted(tlist, ends)
    return np.where(last > first, tlist[(first + last - 1) // 2], midpoints(starts, ends))

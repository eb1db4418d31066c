"""This module holds functions of time as piecewise Chebyshev polynomials.

The user's functions are called only to make these. Everything later reads the polynomials, so it
is vectorised, can be pickled, and is not changed by a global variable that is reassigned.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebroots, chebval, chebvander

from ..rounding import DERIVED_ROUNDING
from .intervals import split_at

ORDER = 12  # nodes in a piece, which follow about three radians to the tolerance below
# Just inside both ends: no jump hides beyond the outer nodes, and one at a break costs nothing.
POINTS = -np.cos(np.linspace(0, np.pi, ORDER)) * (1 - 2e-11)
FIT = np.linalg.inv(chebvander(POINTS, ORDER - 1))
MOST_PIECES = 200_000  # some seconds of calls, after which a function is taken to be noise
_TOLERANCE = 1e-11  # on a piece's error times its width, relative to the function's integral
INSET = 1e-9  # of an interval: enough to be on its side of a jump, and too little to matter
# A piece holds a jump if it is this narrow, of the span, and still this far from a polynomial.
_JUMP_PIECE = 1e-5, 1e-6
_JUMP = 1e-4  # of a function's range: a smaller step costs less than the bias allowed to a run
_GATHERED = 2**15  # coefficients that are gathered at once, and stay in the cache


@dataclass(frozen=True)
class Curves:
    """These are complex functions of time, as polynomials between common `breaks`.

    Column 0 is the constant 1.
    """

    breaks: np.ndarray
    series: np.ndarray  # (pieces, ORDER, columns) Chebyshev coefficients
    ranges: np.ndarray  # (2, columns): about the least and greatest real part, and right in sign

    @classmethod
    def through(cls, breaks: np.ndarray, values: np.ndarray) -> "Curves":
        """Fit values of shape (nodes, columns), taken at `nodes(breaks)`."""
        series = FIT @ values.reshape(-1, ORDER, values.shape[1])
        series[:, :, 0] = np.arange(ORDER) == 0
        # A polynomial would overshoot in the narrow piece that holds a jump.
        tails = _tail(series)
        holds_jump = tails > _JUMP_PIECE[1] * np.abs(values).max(axis=0)
        # As for a jump or a kink.
        holds_jump &= tails > np.abs(series[:, 1:]).max(axis=1) / ORDER**2
        holds_jump &= np.diff(breaks)[:, None] < _JUMP_PIECE[0] * (breaks[-1] - breaks[0])
        pieces, columns = np.nonzero(holds_jump)
        means = series[pieces, ::2, columns] @ (1 / (1 - np.arange(0, ORDER, 2) ** 2))
        series[pieces, :, columns] = np.outer(means, np.arange(ORDER) == 0)
        ranges = [_least(series.real, values.real), -_least(-series.real, -values.real)]
        return cls(breaks, series, np.array(ranges))

    @property
    def constant(self) -> bool:
        return self.series.shape[2] == 1

    @property
    def peaks(self) -> np.ndarray:
        """A bound on the modulus of each function."""
        return np.abs(self.series).sum(axis=1).max(axis=0)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return the values, of shape (times, columns). A function of one sign keeps it exactly."""
        if self.constant:
            return np.ones((len(times), 1), complex)
        pieces = np.searchsorted(self.breaks[1:-1], times, "right")
        values = _evaluate(self.series, pieces, self.breaks[:-1], self.breaks[1:], times)
        low, high = self.ranges
        values.real = np.clip(
            values.real, np.where(low < 0, -np.inf, 0), np.where(high > 0, np.inf, 0)
        )
        return values

    def integral_errors(self) -> np.ndarray:
        """Estimate the error of each function's integral.

        The first terms left out follow the trend of the last, and T_k integrates to under 2 / k^2.
        """
        last, before = _tail(self.series), _tail(self.series[:, :-2])
        errors = last * last / np.maximum(before, last + 1e-300) / ORDER**2
        # A piece that holds a jump is flat, and places it to within the spacing of its nodes.
        widths, ends = np.diff(self.breaks), chebvander([-1.0, 1.0], ORDER - 1) @ self.series
        flat = ~self.series[:, 1:].any(axis=1) & (widths < _JUMP_PIECE[0] * widths.sum())[:, None]
        errors[1:-1] += flat[1:-1] * np.abs(ends[2:, 0] - ends[:-2, 1]) / ORDER
        return widths @ errors

    def jumps(self, sizes: np.ndarray) -> np.ndarray:
        """Return the breaks at which a function is discontinuous. `sizes` weighs the functions."""
        ends = chebvander([-1.0, 1.0], ORDER - 1) @ self.series * sizes
        reach = np.abs(ends - ends[0, 0]).max(axis=(0, 1)) + 1e-6 * np.abs(ends[0, 0])
        reach = reach + 1e-3 * reach.max()
        return self.breaks[1:-1][(np.abs(ends[1:, 0] - ends[:-1, 1]) > _JUMP * reach).any(axis=1)]


def _evaluate(
    series: np.ndarray, pieces: np.ndarray, starts: np.ndarray, ends: np.ndarray, times: np.ndarray
) -> np.ndarray:
    x = np.clip(2 * (times - starts[pieces]) / (ends - starts)[pieces] - 1, -1, 1)
    out = np.empty((len(times), 1, series.shape[2]), series.dtype)
    for first in range(0, len(times), step := 1 + _GATHERED // series[0].size):
        part = slice(first, first + step)
        basis = np.cos(np.arccos(x[part, None, None]) * np.arange(ORDER))
        out[part] = (basis @ series[pieces[part]].view(float)).view(series.dtype)
    return out[:, 0]


def _tail(series: np.ndarray) -> np.ndarray:
    return np.abs(series[:, -2:]).max(axis=1)


def _least(series: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each column's least value at the nodes, or that of a dip below zero between them."""
    least = values.min(axis=0)
    errors = 10 * _tail(series) + 1e-13 * np.abs(values).max(axis=0)
    floors = series[:, 0] - np.abs(series[:, 1:]).sum(axis=1)
    for piece, column in np.argwhere((floors < -errors) & (least >= 0)):
        polynomial = series[piece, :, column]
        turns = np.clip(chebroots(chebder(polynomial)).real, -1, 1)
        if (dip := chebval(turns, polynomial).min(initial=0.0)) < -errors[piece, column]:
            least[column] = min(least[column], dip)
    return least


def points(starts: np.ndarray, ends: np.ndarray, local: np.ndarray = POINTS) -> np.ndarray:
    """Return the images in each interval of these points of [-1, 1]."""
    return np.minimum(starts[:, None] + np.outer(ends - starts, (local + 1) / 2), ends[:, None])


def nodes(breaks: np.ndarray) -> np.ndarray:
    return points(breaks[:-1], breaks[1:]).ravel()


def jittered(count: int) -> np.ndarray:
    """Return one point in each of `count` equal parts of (0, 1).

    They are placed irregularly, so that no periodic function can vanish at them all.
    """
    k = np.arange(count)
    turns = k * k * 0.6180339887498949
    return (k + 0.25 + 0.5 * (turns - np.floor(turns))) / count


class Signal(NamedTuple):
    """A signal is a function of time that the pieces of a table must resolve."""

    name: str
    evaluate: Callable[[np.ndarray], np.ndarray]  # times -> (times, columns)
    probes: np.ndarray  # the times to look at for narrow features
    floor: float = 0.0  # a size below which it is not followed in proportion: it may be rounding


def probe_times(tlist: np.ndarray, count: int) -> np.ndarray:
    """Return the output times, some times between each two, and `count` more over the span."""
    inside = tlist[:-1, None] + np.outer(np.diff(tlist), [INSET, 0.47, 1 - INSET])
    spread = tlist[0] + (tlist[-1] - tlist[0]) * jittered(count)
    return np.unique(np.concatenate([tlist, inside.ravel(), spread]))


def _narrowest(times: np.ndarray) -> float:
    """Return the width of a piece that is split no further."""
    return float(max(DERIVED_ROUNDING * np.ptp(times), 16 * np.spacing(np.abs(times).max())))


def first_pole(signal: Signal, breaks: np.ndarray, power: int) -> float | None:
    """Return the first time toward which this power of a signal grows as 1 / distance, or faster.

    Its integral then diverges, so the bisection of `choose_breaks` has gone on to its limit there.
    """
    narrowest = _narrowest(breaks)
    for t in breaks[:-1][np.diff(breaks) <= narrowest].tolist():
        for side in -1, 1:
            times = t + side * narrowest * np.array([1e2, 1e3, 1e4])
            if breaks[0] <= times[-1] <= breaks[-1]:
                sizes = np.abs(signal.evaluate(times)).max(axis=1) ** power
                # A simple pole falls tenfold. The margin allows for where in its piece it lies.
                if sizes[-1] and (sizes[:-1] > 8 * sizes[1:]).all():
                    return t
    return None


def choose_breaks(
    signals: Sequence[Signal],
    tlist: np.ndarray,
    known: np.ndarray | None = None,
    tolerance: float = _TOLERANCE,
) -> np.ndarray:
    """Split the span, or the pieces between `known` breaks, until each signal is resolved."""
    tlist = np.unique(tlist)
    known = tlist[[0, -1]] if known is None else known
    if not signals or len(tlist) == 1:
        return known
    span = tlist[-1] - tlist[0]
    probed = [signal.evaluate(signal.probes) for signal in signals]
    integrals = [(np.abs(seen).mean(axis=0) + s.floor) * span for s, seen in zip(signals, probed)]
    narrowest = _narrowest(tlist)
    starts, ends, breaks = known[:-1], known[1:], [known]
    while len(starts):
        widths = ends - starts
        bad = np.zeros(len(starts), bool)
        for k, (signal, seen) in enumerate(zip(signals, probed)):
            values = signal.evaluate(points(starts, ends).ravel()).reshape(len(starts), ORDER, -1)
            series, times = FIT @ values, signal.probes
            errors = _tail(series)
            pieces = np.searchsorted(starts, times) - 1
            inside = (pieces >= 0) & (times < ends[pieces])
            misses = _evaluate(series, pieces[inside], starts, ends, times[inside]) - seen[inside]
            np.maximum.at(errors, pieces[inside], np.abs(misses))
            integrals[k] = np.maximum(integrals[k], widths @ np.abs(values).mean(axis=1))
            unresolved = (errors * widths[:, None] > tolerance * integrals[k]).any(axis=1)
            bad |= unresolved & (widths > narrowest)
            if bad.sum() > MOST_PIECES // (10 if signal.floor else 1):
                raise ValueError(
                    f"{signal.name} is too rough or too fast to follow, from "
                    f"{starts[bad][0]:.6g} on. It must give the same value whenever it is called "
                    "with the same arguments: draw any noise beforehand, and pass it as an array. "
                    "For a fast carrier, use a rotating frame or a shorter tlist."
                )
        starts, ends = starts[bad], ends[bad]
        cuts = _cuts(starts, ends, tlist)
        breaks.append(cuts)
        starts, ends = split_at(starts, ends, cuts)
    return np.unique(np.concatenate(breaks))


def _cuts(starts: np.ndarray, ends: np.ndarray, tlist: np.ndarray) -> np.ndarray:
    """Return where to split each piece: at an output time if it has one, or else in the middle.

    Arrays have their knots at those times, and users put their jumps there.
    """
    first, last = np.searchsorted(tlist, starts, "right"), np.searchsorted(tlist, ends)
    return np.where(last > first, tlist[(first + last - 1) // 2], (starts + ends) / 2)

"""The keyword ``period``, and the check on samples that an equation has it."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..generator.curves import time_rounding
from ..generator.polynomials import jittered
from ..rounding import INPUT_ROUNDING

# Of a function's range. A period that is right to nine digits passes for a few cycles, and over a
# million of them it has to be right to rounding.
_SAME = 1e-8


def read_period(period: Any) -> float | None:
    if period is None:
        return None
    if isinstance(period, np.ndarray) and period.ndim == 0:
        period = period.item()
    if isinstance(period, bool) or not isinstance(period, numbers.Real):
        raise TypeError(f"period must be a number, the duration of one cycle, not {period!r}.")
    if not 0 < float(period) < math.inf:
        raise ValueError(f"period must be a positive and finite time, not {period!r}.")
    return float(period)


def require_periodic(
    functions: Sequence[tuple[str, Callable[[np.ndarray], np.ndarray], int]],
    period: float,
    tlist: np.ndarray,
) -> None:
    """Refuse functions that differ from what they were in the first period.

    Each comes with its name, and the number of times at which to look. Those are spread over the
    run, or over the second period if the run is shorter. Some output times are among them, since
    users put their pulses there.
    """
    start = tlist[0] + period
    outputs, span = tlist[tlist > start], max(tlist[-1] - start, period)
    for name, function, count in functions:
        later = np.union1d(start + span * jittered(count), outputs[:: 1 + len(outputs) // count])
        first = tlist[0] + (later - tlist[0]) % period
        values, expected = function(later), function(first)
        allowed = _SAME * np.abs(expected - expected[0]).max(axis=0)
        allowed += INPUT_ROUNDING * np.abs(expected).max(axis=0)
        if not len(doubts := np.flatnonzero((np.abs(values - expected) > allowed).any(axis=1))):
            continue
        # A late time is rounded, which changes a steep function, and may cross a jump.
        blur, excess = time_rounding(later), np.abs(values - expected)[doubts] - allowed
        for times, known in (later[doubts], values[doubts]), (first[doubts], expected[doubts]):
            for moved in times + blur, np.maximum(times - blur, tlist[0]):
                excess -= np.abs(function(moved) - known)
        if (wrong := (excess > 0).any(axis=1)).any():
            k = doubts[wrong.argmax()]
            size = (
                np.abs(values - expected)[k] / (np.abs([values, expected]).max() + 1e-300)
            ).max()
            raise ValueError(
                f"{name} does not repeat with period = {period:.15g}: at t = {later[k]:.9g} it "
                f"differs from its value at t = {first[k]:.9g} by {size:.2g} of its size. Give the "
                "period of the whole equation with all its digits, such as 2 * np.pi / w, or leave "
                "period out. Repeat the data of one cycle with `lambda t: f(t % period)`."
            )

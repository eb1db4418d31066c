"""The time after which the memory of the baths repeats with a periodic drive.

With memory, each line of ``harmonics.py`` is weighted by Gamma(w, t) at the time since the start.
So Y repeats once that has stopped changing. It is looked at up to the end of the run, since an echo
may come late.
"""

import math
from typing import NamedTuple

import numpy as np

from ..generator.polynomials import jittered
from .accuracy import Accuracy
from .filter import Filter
from .harmonics import Harmonics, modes_of

_HARMONICS = 32  # on each side. Beyond, Gamma settles faster than at the lines within.
_STRONGEST, _OTHERS = 48, 16  # lines that are followed singly, and that stand for all the rest
_TIMES = 128  # on a logarithmic scale, and as many more from the panels of C
# Of |Gamma|. A bath that only shifts the levels has no rate to hold its change against.
_LEAST_RATE = 1e-3
_WORTHWHILE = 4  # times as long, which an exponential decay needs for four times as many digits


class Settling(NamedTuple):
    """How long the memory has to be followed, and what reusing its last period then leaves out."""

    periods: int
    error_rate: float


def _sampled(frequencies: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return some frequencies of these lines, with the share of X that each stands for."""
    distinct, places = np.unique(frequencies, return_inverse=True)
    shares = np.bincount(places.ravel(), np.abs(X).ravel() ** 2)
    shares = shares / (shares.sum() or 1.0)
    order = np.argsort(-shares)
    sums = np.cumsum(np.append(shares[order[_STRONGEST:]], 0))
    drawn = np.searchsorted(sums, sums[-1] * jittered(_OTHERS)) + min(_STRONGEST, len(order) - 1)
    weights = np.r_[shares[order[:_STRONGEST]], np.full(_OTHERS, sums[-1] / _OTHERS)]
    return distinct[np.r_[order[:_STRONGEST], order[drawn]]][weights > 0], weights[weights > 0]


def settling(baths: Filter, span: float, share: float) -> Settling:
    """Return when the memory repeats, in a run of this length. `baths` cover its first period.

    It does once the rest of its change is within the tolerance. If that takes far longer, this
    `share` of the rates will do.
    """
    period, accuracy = baths.span, baths.stretch.accuracy
    modes = modes_of(baths.H, baths.stretch.breaks, period)
    harmonics = Harmonics(modes, [coupling.X for coupling in baths.couplings])
    frequencies, Xs = harmonics.frequencies(_HARMONICS), harmonics.lines(_HARMONICS)
    lines = [_sampled(frequencies, X) for X in Xs]
    speed = max(np.abs(w).max(initial=modes.frequency) for w, _ in lines)
    # The tables' own error is to be a tenth of the change that they have to show.
    wanted = accuracy.tolerance * span / accuracy.duration / (10 * sum(baths.strengths) + 1e-300)
    tables = [
        baths.readings[coupling.spectrum].correlation(span, speed, Accuracy(wanted))
        for coupling in baths.couplings
    ]
    times = np.unique(np.concatenate([table.panels.breaks for table in tables]))
    times = np.r_[times[:: 1 + len(times) // _TIMES], period * (span / period) ** jittered(_TIMES)]
    times = np.union1d(times[times < span], span)
    changes, rate, allowed = np.zeros(len(times)), 0.0, accuracy.tolerance / accuracy.duration
    for table, (w, weights), strength in zip(tables, lines, baths.strengths):
        gammas = table.gamma(w, times) * np.sqrt(weights)
        later = [np.linalg.norm(gammas[k:] - gammas[k], axis=1).max() for k in range(len(times))]
        changes += strength * np.maximum.accumulate(later[::-1])[::-1]
        rate += strength * np.linalg.norm(gammas[-1].real + _LEAST_RATE * np.abs(gammas[-1]))
    first, loosely = ((changes <= x).argmax() for x in (allowed, max(allowed, share * rate)))
    if times[first] + period > _WORTHWHILE * (times[loosely] + period):
        first = loosely
    return Settling(math.ceil(times[first] / period) + 1, float(changes[first]))

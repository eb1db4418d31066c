"""The times that the tables of a run cover, and the breaks at which they change polynomial.

That is the whole run, unless the equation repeats.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .generator.curves import Signal, choose_breaks, first_pole, probe_times, time_rounding
from .generator.matrices import (
    random_vectors,
)
from .inputs.equation import Equation
from .inputs.period import require_periodic
from .inputs.spectra import Spectrum
from .inputs.varying import Function, Scalar
from .limits import MOST_STEPS
from .redfield import filter_for
from .redfield.accuracy import Accuracy
from .redfield.filter import Stretch
from .redfield.readings import History
from .redfield.settling import settling
from .redfield.validity import Validity

# How many times a coefficient is probed for narrow features. A function that returns a Qobj costs
# far more to call, and gets an eighth of them.
PROBES = 2**14
# Of the rates, the change that a memory may have left when its last period is reused. Many baths
# settle only as 1 / t, and ten times less would then take ten times as long.
_SETTLED = 1e-5


class Tabulation(NamedTuple):
    """How an equation is to be tabulated."""

    max_step: float = math.inf  # no feature that lasts this long may be missed
    probes: int = PROBES  # at how many times each coefficient is searched for narrow features
    accuracy: Accuracy = Accuracy()  # of the baths' tables
    keep_tensor: bool = False  # whether constant secular terms stay one superoperator
    evolved: bool = False  # whether a state is to be evolved, which cannot pass a pole
    validity: Validity | None = None  # where to note what shows whether the equation holds
    full: bool = False  # whether the call may take the full rank, and needs no signs of rates
    # For a periodic equation with memory.
    lasting: float = math.inf  # the time after which the state has forgotten an error
    settled: float = _SETTLED  # a change of the rates that is allowed whatever the tolerance is


class Horizon(NamedTuple):
    """The times that the tables of a run cover."""

    tlist: np.ndarray
    end: float  # of the run
    period: float = 0.0  # if the last stretch of this length repeats
    error_rate: float = 0.0  # from repeating it


def _signal_of_functions(functions: Sequence[Function], probes: np.ndarray) -> Signal:
    """Return a signal that changes whenever one of these matrix functions does.

    It consists of one fixed random matrix element of each.
    """

    def element(function: Function, t: float) -> complex:
        matrix = function(t)
        left, right = random_vectors(matrix.shape[0])
        return left @ (matrix @ right)

    def evaluate(times: np.ndarray) -> np.ndarray:
        return np.array([[element(f, t) for f in functions] for t in times.tolist()])

    return Signal(" or ".join(dict.fromkeys(f.name for f in functions)), evaluate, probes)


def signals(equation: Equation, tlist: np.ndarray, probes: int, least: int = 0) -> list[Signal]:
    """Return the inputs that depend on time. Each is probed at `least` times, or more."""
    sources, fine = equation.sources, probe_times(tlist, max(probes, least))
    found = [Signal(s.name, s, fine) for s in sources if isinstance(s, Scalar)]
    functions = [s for s in sources if isinstance(s, Function)]
    if functions:
        found.append(_signal_of_functions(functions, probe_times(tlist, max(probes // 8, least))))
    return found


def _refuse_poles(equation: Equation, found: list[Signal], breaks: np.ndarray) -> None:
    """Refuse a coefficient that cannot be integrated. A channel's operator counts squared."""
    amplitudes = {source for channel in equation.channels for source in channel.op.sources}
    poles = [(first_pole(s, breaks, 1 + (s.evaluate in amplitudes)), s.name) for s in found]
    if times := [pole for pole in poles if pole[0] is not None]:
        t, name = min(times)
        raise ValueError(
            f"{name} has a pole at t = {t:.6g}, where its integral diverges. The equation does not "
            "say how to continue a state through it, so end tlist before that time."
        )


def _spectrum_signal(spectrum: Spectrum, frequencies: np.ndarray) -> Callable[..., np.ndarray]:
    def evaluate(times: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.array([spectrum.function(t, frequencies) for t in times.tolist()])
        return np.nan_to_num(values, posinf=0, neginf=0)

    return evaluate


def _check_period(equation: Equation, tlist: np.ndarray, probes: int) -> None:
    """Hold every function against its first period, at an eighth of the times that it is probed."""
    inputs = signals(equation, tlist[0] + np.array([0, equation.period]), probes // 8)
    found = [(signal.name, signal.evaluate, len(signal.probes)) for signal in inputs]
    frequencies = equation.trial_frequencies(float(tlist[0]))
    for spectrum in dict.fromkeys(each.spectrum for each in equation.couplings):
        if spectrum.timed:
            name = f"The spectrum of {spectrum.name}"
            found.append((name, _spectrum_signal(spectrum, frequencies), 1 + probes // 64))
    require_periodic(found, equation.period, tlist)


def horizon_of(
    equation: Equation, tlist: np.ndarray, settings: Tabulation, history: History
) -> Horizon:
    """Return the whole run, or one period, or as many as the baths' memory needs to repeat."""
    period, start, end = equation.period, float(tlist[0]), float(tlist[-1])
    if not period:
        return Horizon(tlist, end)
    _check_period(equation, tlist, settings.probes)

    def through(periods: int, error_rate: float = 0.0) -> Horizon:
        marks = start + period * np.array([0, periods - 1, periods])
        inner = tlist[tlist < marks[-1]]
        inner = inner[np.abs(inner[:, None] - marks).min(axis=1) > time_rounding(marks)]
        return Horizon(np.union1d(inner, marks), end, period, error_rate)

    if equation.always_repeats:
        return through(1)
    if end - start > 2 * period:
        own = stretch_of(equation, through(1), settings, History(responses=history.responses))
        found = settling(filter_for(equation)(equation, own), end - start, settings.settled)
        if found.periods * period < end - start:
            return through(*found)
    return Horizon(tlist, end)


def stretch_of(
    equation: Equation, horizon: Horizon, settings: Tabulation, history: History
) -> Stretch:
    """Find the times between which the user's functions are polynomials."""
    tlist = horizon.tlist
    least = math.ceil(2 * (tlist[-1] - tlist[0]) / settings.max_step) if equation.may_vary else 0
    if least > MOST_STEPS:
        raise ValueError(
            f"max_step = {settings.max_step:g} asks for {least / 2:.2g} steps, and the limit for a "
            f"time-dependent equation is {MOST_STEPS / 2:.2g}. Raise it, and put the times of "
            "short pulses into tlist instead."
        )
    varying = signals(equation, tlist, settings.probes, least)
    breaks = choose_breaks(varying, tlist, max((horizon.end - tlist[0]) / (np.ptp(tlist) or 1), 1))
    if settings.evolved:
        _refuse_poles(equation, varying, breaks)
    if horizon.period:  # the last period begins at a break
        breaks = np.union1d(breaks, tlist[np.abs(tlist - tlist[-1] + horizon.period).argmin()])
    run = min(horizon.end - tlist[0], settings.lasting)
    duration = max(settings.accuracy.duration, float(tlist[-1] - tlist[0]), float(run))
    probes, accuracy = max(settings.probes, least), settings.accuracy._replace(duration=duration)
    return Stretch(
        tlist,
        breaks,
        probes,
        history,
        accuracy,
        settings.keep_tensor,
        validity=settings.validity,
        full=settings.full,
    )

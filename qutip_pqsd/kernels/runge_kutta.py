"""The loop of the Runge-Kutta solver, which ``integrators/runge_kutta.py`` describes.

All that it knows is in a `Progress`, so it can return after any slope, and go on when called again.
"""

import math
from typing import NamedTuple

import numpy as np

from .compiling import inline, kernel, routine
from .master import Form, slope
from .registers import Strip, add_scaled, length, load, store, zeros
from .series import coefficients_at
from .views import flat, real_rows

# As in SciPy: the share of the ideal step that is tried, and the limits on its change at one time.
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 10.0
_ROUNDED_STEP = 0.05  # radians, at which the formula of order eight errs by 0.05^9 / 9! = 5e-18
_SPACING = 2.0**-48  # of a time: sixteen of its roundings
FINE, COARSE = 0, 1
# What `Progress.counts` holds: the slopes of the step that are known, those that are wanted, the
# piece of the tables that it lies in, and whether the step has yet to be accepted.
KNOWN, WANTED, PIECE, ON_TRIAL = range(4)
OVERFLOW = -1


class Formula(NamedTuple):
    """The Butcher tableau of a Runge-Kutta method, with its interpolant.

    The last of the `stages` is the slope at the step's end. Any later rows serve only to
    interpolate.
    """

    order: int
    stages: int
    A: np.ndarray
    C: np.ndarray
    errors: np.ndarray  # the weights of the embedded estimates of the error
    interpolant: np.ndarray  # the weight of each stage, as a polynomial in the share of the step


class Problem(NamedTuple):
    """What the solver needs besides the terms. No step crosses one of the `breaks`."""

    breaks: np.ndarray
    series: np.ndarray  # of the coefficients between those
    energies: np.ndarray  # in whose frame it solves, from the first break on. It may be empty.
    atol: float
    rtol: float
    longest_step: float
    speed: float  # about the generator's norm


class Progress(NamedTuple):
    """The last step of the two solutions, along the first axis, and some working memory."""

    spans: np.ndarray  # its start and end
    counts: np.ndarray
    states: np.ndarray  # the matrices at both of these times
    slopes: np.ndarray
    h: np.ndarray  # the length that is wanted of the next coarse step
    row: np.ndarray
    shares: np.ndarray  # of the slopes in an interpolated state
    weights: np.ndarray  # such shares times the step, in the precision of the states
    phases: np.ndarray
    yields: np.ndarray  # of the sinks, at the start and the end
    fluxes: np.ndarray  # their slopes


@inline
def _sum_strips(
    zero: Strip, column: int, weights: np.ndarray, arrays: tuple[np.ndarray, ...], add: bool
) -> int:
    """Compute as many strips of this length as fit from `column` on, and return the next column."""
    slopes, start, out = arrays
    while column + length(zero) <= out.shape[1]:
        total = zero
        for k in range(len(weights)):
            if weights[k]:
                total = add_scaled(total, weights[k], load(zero, slopes, k, column))
        if add:
            total = add_scaled(total, 1.0, load(zero, start, 0, column))
        store(total, out, 0, column)
        column += length(zero)
    return column


@routine
def _combine(progress: Progress, s: int, weights: np.ndarray, add: bool, out: np.ndarray) -> None:
    """Write the step's length times this sum of its slopes, and if `add` its first state too."""
    scaled, size = progress.weights[: len(weights)], 2 * out.size
    for k in range(len(weights)):
        scaled[k] = (progress.spans[s, 1] - progress.spans[s, 0]) * weights[k]
    arrays = (
        real_rows(progress.slopes[s], len(weights), size),
        real_rows(progress.states[s], 1, size),
        real_rows(out, 1, size),
    )
    column = _sum_strips(zeros(scaled, 128), 0, scaled, arrays, add)
    _sum_strips(zeros(scaled, 0), column, scaled, arrays, add)


@routine
def _sum_fluxes(progress: Progress, s: int, weights: np.ndarray, out: np.ndarray) -> None:
    """Write the yields that go with the state of `_combine`."""
    for sink in range(len(out)):
        total = 0.0
        for k in range(len(weights)):
            total += weights[k] * progress.fluxes[s, k, sink]
        h = progress.spans[s, 1] - progress.spans[s, 0]
        out[sink] = progress.yields[s, 0, sink] + h * total


@routine
def _set_phases(problem: Problem, t: float, phases: np.ndarray) -> None:
    for i in range(len(problem.energies)):
        angle = (problem.breaks[0] - t) * problem.energies[i]
        phases[0, i] = complex(math.cos(angle), math.sin(angle))
        phases[1, i] = phases[0, i].conjugate()


@routine
def _turn(left: np.ndarray, x: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Multiply each row and each column of x by its phase. `out` is another array."""
    for i in range(len(x)):
        own, source, target = left[i], x[i], out[i]
        for j in range(len(target)):
            target[j] = own * right[j] * source[j]


@routine
def _add_slope(form: Form, formula: Formula, problem: Problem, progress: Progress, s: int) -> None:
    """Find the next slope of one solution's step."""
    k, (start, end) = progress.counts[s, KNOWN], (progress.spans[s, 0], progress.spans[s, 1])
    t, out, phases = start + (end - start) * formula.C[k], progress.slopes[s, k], progress.phases
    rho = progress.states[s, 0]
    if k:
        rho = progress.states[s, 1] if k == formula.stages - 1 else form.work[0]
        _combine(progress, s, formula.A[k, :k], True, rho)
    coefficients_at(problem.breaks, problem.series, progress.counts[s, PIECE], t, progress.row)
    if len(problem.energies):
        _set_phases(problem, t, phases)
        _turn(phases[0], rho, phases[1], out)
        slope(form, 0, progress.row, out, form.work[0])
        _turn(phases[1], form.work[0], phases[0], out)
    else:
        slope(form, 0, progress.row, rho, out)
    for sink in range(len(form.fluxes)):
        progress.fluxes[s, k, sink] = form.fluxes[sink]
    if k == formula.stages - 1:
        _sum_fluxes(progress, s, formula.A[k, :k], progress.yields[s, 1])
    progress.counts[s, KNOWN] += 1


@routine
def _copy(x: np.ndarray, out: np.ndarray) -> None:
    source, target = flat(x), flat(out)
    for k in range(len(target)):
        target[k] = source[k]


@routine
def _error(form: Form, formula: Formula, problem: Problem, progress: Progress) -> float:
    """Return the coarse step's error over its tolerance, as an RMS over the occupied entries."""
    for k in range(len(formula.errors)):
        _combine(progress, COARSE, formula.errors[k], False, form.work[k])
    start, end, rough = progress.states[COARSE, 0], progress.states[COARSE, 1], len(formula.errors)
    occupied, error, other = 0, 0.0, 0.0
    for i in range(len(start)):
        for j in range(i, len(start)):
            a, b, count = start[i, j], end[i, j], 1 + (j > i)
            scale = problem.rtol * math.sqrt(max(a.real**2 + a.imag**2, b.real**2 + b.imag**2))
            occupied += count * (scale > problem.atol)
            unit = 1 / (scale + problem.atol)
            a, b = form.work[0, i, j], form.work[rough - 1, i, j]
            error += count * ((unit * a.real) ** 2 + (unit * a.imag) ** 2)
            other += count * ((unit * b.real) ** 2 + (unit * b.imag) ** 2)
    error, other = error / max(occupied, 1), other / max(occupied, 1)
    # Hairer's way to make an estimate of order eight from those of orders five and three.
    return error / math.sqrt(error + other / 100) if rough > 1 and error else math.sqrt(error)


@routine
def _move_on(formula: Formula, progress: Progress, s: int, piece: int) -> None:
    """Make the end of a solution's last step the start of its next, which lies in this piece."""
    counts = progress.counts[s]
    counts[KNOWN] = counts[KNOWN] > 0 and counts[PIECE] == piece  # the equation may jump between
    counts[WANTED], counts[PIECE] = formula.stages, piece
    progress.spans[s, 0] = progress.spans[s, 1]
    _copy(progress.states[s, 1], progress.states[s, 0])
    _copy(progress.slopes[s, formula.stages - 1], progress.slopes[s, 0])
    for sink in range(progress.yields.shape[2]):
        progress.yields[s, 0, sink] = progress.yields[s, 1, sink]
        progress.fluxes[s, 0, sink] = progress.fluxes[s, formula.stages - 1, sink]


@routine
def _shortest_step(problem: Problem, piece: int, t: float) -> float:
    """Return the step below which the formula's error is only rounding."""
    width = problem.breaks[piece + 1] - problem.breaks[piece]
    return max(_ROUNDED_STEP * min(1 / problem.speed, width), _SPACING * abs(t))


@routine
def _try_step(problem: Problem, progress: Progress) -> None:
    """Choose the end of the coarse step, so that equal steps reach the end of its piece."""
    counts, t = progress.counts[COARSE], progress.spans[COARSE, 0]
    h = max(progress.h[0], _shortest_step(problem, counts[PIECE], t))
    stop = problem.breaks[counts[PIECE] + 1]
    progress.h[0] = min(h, problem.longest_step)
    parts = np.ceil((stop - t) / progress.h[0])
    progress.spans[COARSE, 1] = stop if parts <= 1 else t + (stop - t) / parts
    counts[KNOWN], counts[ON_TRIAL] = min(counts[KNOWN], 1), True


@routine
def _judge(form: Form, formula: Formula, problem: Problem, progress: Progress) -> bool:
    """Accept the coarse step, or try a shorter one. Returns False if the state has overflowed."""
    error, start = _error(form, formula, problem, progress), progress.spans[COARSE, 0]
    h, wanted = progress.spans[COARSE, 1] - start, progress.h[0]
    forced = wanted <= _shortest_step(problem, progress.counts[COARSE, PIECE], start)
    ideal = _SAFETY * (error + 1e-30) ** (-1 / formula.order) if error < math.inf else 0.0
    # A step that a break has cut short does not shorten the next.
    progress.h[0] = min(max(ideal, _SHRINK) * h, max(_GROW * h, wanted))
    if error <= 1 or forced:
        progress.counts[COARSE, ON_TRIAL] = False
    else:
        _try_step(problem, progress)
    return error < math.inf or not forced


@routine
def _interpolate(
    formula: Formula, progress: Progress, s: int, t: float, out: np.ndarray, yields: np.ndarray
) -> None:
    start, end = progress.spans[s, 0], progress.spans[s, 1]
    if t == end:
        _copy(progress.states[s, 1], out)
        for sink in range(len(yields)):
            yields[sink] = progress.yields[s, 1, sink]
        return
    weights = progress.shares
    for k in range(len(weights)):
        weights[k] = 0.0
        for power in range(len(formula.interpolant) - 1, -1, -1):
            weights[k] = weights[k] * ((t - start) / (end - start)) + formula.interpolant[power, k]
    _combine(progress, s, weights, True, out)
    _sum_fluxes(progress, s, weights, yields)


@kernel
def integrate(
    form: Form,
    formula: Formula,
    problem: Problem,
    progress: Progress,
    times: np.ndarray,
    out: np.ndarray,
    yields: np.ndarray,
    slopes: int,
) -> int:
    """Write both solutions at these times, and return how many were reached, or OVERFLOW.

    It returns early once it has found so many `slopes`.
    """
    counts, spans, done, turned = progress.counts, progress.spans, 0, len(problem.energies) > 0
    while done < len(times):
        for s in range(2):
            while counts[s, KNOWN] < counts[s, WANTED]:
                if not slopes:
                    return done
                _add_slope(form, formula, problem, progress, s)
                slopes -= 1
        t, piece, end = times[done], counts[COARSE, PIECE], spans[COARSE, 1]
        if counts[COARSE, ON_TRIAL]:
            if not _judge(form, formula, problem, progress):
                return OVERFLOW
        elif spans[FINE, 1] < min(t, end):
            _move_on(formula, progress, FINE, piece)
            middle = (spans[COARSE, 0] + end) / 2
            spans[FINE, 1] = middle if spans[FINE, 0] < middle else end
        elif end < t:
            _move_on(formula, progress, COARSE, piece + (end >= problem.breaks[piece + 1]))
            _try_step(problem, progress)
        else:
            for s in range(2):
                if t != spans[s, 1]:
                    counts[s, WANTED] = len(formula.C)
            if counts[0, KNOWN] >= counts[0, WANTED] and counts[1, KNOWN] >= counts[1, WANTED]:
                _set_phases(problem, t, progress.phases)
                for s in range(2):
                    found = out[done, s]
                    _interpolate(
                        formula, progress, s, t, form.work[0] if turned else found, yields[done, s]
                    )
                    if turned:
                        _turn(progress.phases[0], form.work[0], progress.phases[1], found)
                done += 1
    return done

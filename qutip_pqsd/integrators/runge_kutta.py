"""An adaptive Runge-Kutta solver that also measures its global error.

One controller accepts or rejects the steps of a coarse solution, as in Hairer, Nørsett and Wanner,
Solving Ordinary Differential Equations I, section II.4. A fine solution takes each accepted step in
two halves. Local tolerances do not bound the global error, but the distance between the two
solutions shows it. The formulas are those of Dormand and Prince, with SciPy's coefficients. SciPy's
own solvers cannot follow a given mesh, and their norm loosens with the number of empty levels.

If the diagonal of H is its larger part, that part is treated exactly, by going to its frame.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.integrate import DOP853, RK45

from .. import limits
from ..generator.generator import Generator
from ..generator.matrices import hermitian_part
from ..kernels.runge_kutta import OVERFLOW, Formula, Problem, Progress, integrate
from ..kernels.workspace import empty
from .operator_form import OperatorForm, slope_seconds
from .precision import SINGLE_TOLERANCE, Precision, suits_single
from .solution import Solution

# A step of z radians errs by about (z / 5)^5 at fifth order. The bound on z is twice too high.
_SHORT_PIECE = 10
# Measured at SINGLE_TOLERANCE, for each radian of the generator's bound. In the frame it takes one.
_SLOPES = 7


def _fifth() -> Formula:
    A = np.zeros((7, 7))
    A[:6, :5], A[6, :6] = RK45.A, RK45.B
    interpolant = np.vstack([np.zeros(7), RK45.P.T]).copy()
    return Formula(5, 7, A, np.r_[RK45.C, 1], RK45.E[None].copy(), interpolant)


def _eighth() -> Formula:
    A, one, x = np.zeros((16, 16)), np.eye(16), np.polynomial.Polynomial([0, 1])
    A[:12, :12], A[12, :12], A[13:] = DOP853.A, DOP853.B, DOP853.A_EXTRA
    rows = [A[12], one[0] - A[12], 2 * A[12] - one[0] - one[12], *DOP853.D]
    factors = [(x ** (k // 2 + 1) * (1 - x) ** ((k + 1) // 2)).coef for k in range(7)]
    interpolant = np.array([np.pad(f, (0, 8 - len(f))) for f in factors]).T @ rows
    C, errors = np.r_[DOP853.C, 1, DOP853.C_EXTRA], np.array([DOP853.E5, DOP853.E3])
    return Formula(8, 13, A, C, errors, interpolant)


FIFTH, EIGHTH = _fifth(), _eighth()


def _pieces(generator: Generator, span: float) -> float:
    """Return about how many pieces of the tables a run of this length goes through."""
    return len(generator.curves.series) * generator.curves.laps(span)


def _formula(generator: Generator, span: float, tolerance: float) -> Formula:
    """Return the formula that takes fewer slopes.

    Each piece of the tables takes at least one step. Those of a spline are short and of low degree.
    """
    series, reach = generator.curves.series, _SHORT_PIECE * tolerance ** (1 / FIFTH.order)
    if tolerance >= SINGLE_TOLERANCE:
        return FIFTH
    short = len(series) > 1 and generator.radians(span) < _pieces(generator, span) * reach
    high = np.abs(series[:, FIFTH.order :]).max(axis=(0, 1)) if short else np.inf
    return FIFTH if (high <= tolerance**2 * generator.curves.peaks).all() else EIGHTH


def seconds(generator: Generator, span: float, tolerance: float) -> float:
    """Estimate the time that the fine and the coarse solution take together."""
    framed = 2 * span * np.abs(_frame(generator)).max()
    slopes = framed + _SLOPES * max(generator.radians(span) - framed, span * generator.peak_rate)
    slopes *= (SINGLE_TOLERANCE / tolerance) ** (1 / EIGHTH.order)
    slopes += 3 * _formula(generator, span, tolerance).stages * (1 + _pieces(generator, span))
    return slope_seconds(generator) * slopes / (1 + suits_single(generator, tolerance))


def _frame(generator: Generator) -> np.ndarray:
    """Return the diagonal of the constant part of H, if that is over half of its norm."""
    H, n = generator.H, generator.n
    if H.columns.all():
        return np.zeros(n)
    (rows, columns), values = np.divmod(H.places, n), H.values[H.columns.argmin()]
    energies = np.bincount(rows, values.real * (rows == columns), n).astype(float)  # even if H = 0
    rest = np.bincount(rows, np.abs(values) * (rows != columns), n)
    return energies * (2 * rest.max() < (rest + np.abs(energies)).max())


def tables(generator: Generator, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the breaks and the series of the coefficients as kernels take them.

    Those of a constant equation are made to cover the times between `ends`.
    """
    curves = generator.curves
    series = np.ascontiguousarray(curves.series, complex).view(float)
    return np.array(ends if generator.constant else curves.breaks, float), series


@dataclass
class Course:
    """How far a solution has come. After the end of a periodic table, it goes round in it."""

    progress: Progress
    turns: int = 0  # the periods by which it has been set back


class Solver:
    """The arrays by which the kernel solves one equation, between the two times in `ends`."""

    def __init__(
        self,
        generator: Generator,
        ends: np.ndarray,
        precision: Precision,
        longest_step: float,
        dense: bool | None,
    ) -> None:
        span, energies = float(ends[1] - ends[0]), _frame(generator)
        breaks, series = tables(generator, ends)
        radians = generator.radians(span)
        self.formula = _formula(generator, span, precision.atol)
        self.problem = Problem(
            breaks,
            series,
            energies[: len(energies) * energies.any()],
            precision.atol,
            precision.rtol,
            float(longest_step),
            radians / (span or 1.0) + 1e-300,
        )
        self.form = OperatorForm(generator, energies, precision.single, dense)
        self.seconds = slope_seconds(generator)
        self.period = 0.0 if generator.constant else generator.curves.period
        if self.period:
            last = generator.curves.last_period
            pieces = slice(-len(last.series), None)
            self._lap = self.problem._replace(breaks=last.breaks, series=series[pieces])

    def begin(self, both: Solution) -> Course:
        """Return the course of the fine and the coarse solution, which start as these."""
        n, dtype, slopes = both.rho.shape[-1], self.form.dtype, len(self.formula.C)
        states = empty((2, 2, n, n), dtype)
        states[:] = hermitian_part(both.rho)[:, None]
        progress = Progress(
            np.full((2, 2), self.problem.breaks[0]),
            np.zeros((2, 4), np.int64),
            states,
            empty((2, slopes, n, n), dtype),
            np.array([self.formula.stages / self.problem.speed]),
            np.zeros(self.problem.series.shape[2]),
            np.zeros(slopes),
            np.zeros(slopes, self.form.arrays.values.dtype),
            np.zeros((2, n), dtype),
            np.repeat(both.yields[:, None], 2, axis=1),
            np.zeros((2, slopes, both.yields.shape[1])),
        )
        return Course(progress)

    def reach(self, course: Course, times: np.ndarray) -> Solution:
        """Return both solutions at each of these times, which may not go back."""
        progress, found, end = course.progress, [], self.problem.breaks[-1]
        while True:
            problem, shift = self._lap if course.turns else self.problem, course.turns * self.period
            if not (self.period and len(times) and times[-1] > end + shift):
                found.append(self._within(problem, course, times - shift))
                return Solution.stacked(found, np.concatenate) if found[1:] else found[0]
            now, times = np.split(times, [np.searchsorted(times, end + shift, "right")])
            reached = self._within(problem, course, np.append(now - shift, end))
            found += [reached[:-1]] * bool(len(now))
            progress.states[:], progress.counts[:] = reached.rho[-1][:, None], 0
            progress.yields[:] = reached.yields[-1][:, None]
            progress.spans[:] = self._lap.breaks[0]
            course.turns += 1

    def _within(self, problem: Problem, course: Course, times: np.ndarray) -> Solution:
        """Do as `reach` for times in the table."""
        progress = course.progress
        matrices = np.empty((len(times), *progress.states.shape[1:]), self.form.dtype)
        out, done = Solution.of(matrices, progress.yields.shape[2]), 0
        times = times.clip(*problem.breaks[[0, -1]])
        slopes = limits.SHORT_TIME / 4 / self.seconds
        call = partial(integrate, self.form.arrays, self.formula, problem, progress)
        while done < len(times):
            work = partial(call, times[done:], out.rho[done:], out.yields[done:], math.ceil(slopes))
            if (count := limits.within_time(work, self.seconds)) == OVERFLOW:
                t = progress.spans[1, 0] + course.turns * self.period
                raise ValueError(f"The state overflowed at t = {t:.6g}. End tlist earlier.")
            done += count
        return out

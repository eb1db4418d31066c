"""An adaptive Runge-Kutta solver that also measures its global error.

One controller accepts or rejects the steps of a coarse solution, as in Hairer, Nørsett and Wanner,
Solving Ordinary Differential Equations I, section II.4. A fine solution takes each accepted step in
two halves. Local tolerances do not bound the global error, but the distance between the two
solutions shows it. The formulas are those of Dormand and Prince, with SciPy's coefficients. SciPy's
own solvers cannot follow a given mesh, and their norm loosens with the number of empty levels.
"""

import math
from collections import deque
from typing import NamedTuple, Protocol

import numpy as np
from scipy.integrate import DOP853, RK45

from .. import limits
from ..generator.polynomials import INSET

# As in SciPy: the share of the ideal step that is tried, and the limits on its change at one time.
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 10.0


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


def _fifth() -> Formula:
    A = np.zeros((7, 7))
    A[:6, :5], A[6, :6] = RK45.A, RK45.B
    return Formula(5, 7, A, np.r_[RK45.C, 1], RK45.E[None], np.vstack([np.zeros(7), RK45.P.T]))


def _eighth() -> Formula:
    A, one, x = np.zeros((16, 16)), np.eye(16), np.polynomial.Polynomial([0, 1])
    A[:12, :12], A[12, :12], A[13:] = DOP853.A, DOP853.B, DOP853.A_EXTRA
    rows = [A[12], one[0] - A[12], 2 * A[12] - one[0] - one[12], *DOP853.D]
    factors = [(x ** (k // 2 + 1) * (1 - x) ** ((k + 1) // 2)).coef for k in range(7)]
    interpolant = np.array([np.pad(f, (0, 8 - len(f))) for f in factors]).T @ rows
    C, errors = np.r_[DOP853.C, 1, DOP853.C_EXTRA], np.array([DOP853.E5, DOP853.E3])
    return Formula(8, 13, A, C, errors, interpolant)


FIFTH, EIGHTH = _fifth(), _eighth()


class Problem(Protocol):
    """A linear differential equation for a flat complex array, with tolerances."""

    formula: Formula
    atol: float
    rtol: float
    first_step: float
    longest_step: float
    stops: np.ndarray  # the times that a step must not cross, up to the last time
    jumps: set[float]  # those of them at which the equation is discontinuous

    def shortest_step(self, t: float) -> float:
        """Return the step below which the formula's error is only rounding."""

    def coefficients(self, times: np.ndarray) -> np.ndarray:
        """Return a row for each time, which `slope` needs."""

    def slope(self, t: float, row: np.ndarray, y: np.ndarray) -> np.ndarray: ...


class _Step:
    """The last step of one solution, from `start` at the time t to `y` at `end`."""

    def __init__(self, problem: Problem, t: float, y: np.ndarray) -> None:
        self.problem, self.formula = problem, problem.formula
        self.t: float = t
        self.end: float = t
        self.start = self.y = y
        self.slopes = np.empty((len(self.formula.C), len(y)), y.dtype)
        self.known = 0  # how many of those slopes

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """Return the step's length times a weighted sum of the first slopes."""
        real = self.slopes[: weights.shape[-1]].view(self.y.real.dtype)
        return (((self.end - self.t) * weights).astype(real.dtype) @ real).view(self.y.dtype)

    def _evaluate(self, count: int) -> np.ndarray:
        """Find the slopes up to this many, and return the last point at which one was taken."""
        problem, y = self.problem, self.start
        shares = self.formula.C[:count]
        inside = np.clip(
            shares, INSET * (self.t in problem.jumps), 1 - INSET * (self.end in problem.jumps)
        )
        rows = problem.coefficients(self.t + (self.end - self.t) * inside)
        for k in range(self.known, count):
            limits.check_time()
            if k:
                y = self.combined(self.formula.A[k, :k])
                y += self.start
            self.slopes[k] = problem.slope(self.t + (self.end - self.t) * shares[k], rows[k], y)
        self.known = count
        return y

    def move_on(self) -> None:
        """Make the end of the last step the start of the next."""
        self.slopes[0] = self.slopes[self.formula.stages - 1]
        self.known = int(self.known > 0 and self.end not in self.problem.jumps)
        self.t, self.start = self.end, self.y

    def step_to(self, end: float) -> None:
        """Take the step, or take it again with another end."""
        self.end, self.known = end, min(self.known, 1)
        self.y = self._evaluate(self.formula.stages)

    def at(self, t: float) -> np.ndarray:
        if t == self.end:
            return self.y
        if self.known < len(self.slopes):
            self._evaluate(len(self.slopes))
        powers = ((t - self.t) / (self.end - self.t)) ** np.arange(len(self.formula.interpolant))
        return self.start + self.combined(powers @ self.formula.interpolant)


class Controller:
    """A coarse and a fine solution, which advance as far as they are asked for."""

    def __init__(self, problem: Problem, t: float, fine: np.ndarray, coarse: np.ndarray) -> None:
        self.problem = problem
        self.h: float = problem.first_step
        self.coarse, self.fine = _Step(problem, t, coarse), _Step(problem, t, fine)
        self._halves: deque[float] = deque()  # the ends of the fine steps that are still to take

    def _error(self) -> float:
        """Return the step's error over its tolerance, as an RMS over the occupied entries."""
        problem, step = self.problem, self.coarse
        scale = problem.rtol * np.maximum(np.abs(step.start), np.abs(step.y))
        occupied = int(np.count_nonzero(scale > problem.atol)) or 1
        errors = step.combined(step.formula.errors) / (scale + problem.atol)
        error, *rough = (float(np.linalg.norm(e)) / occupied**0.5 for e in errors)
        # Hairer's way to make an estimate of order eight from those of orders five and three.
        return error * error / np.hypot(error, rough[0] / 10) if rough and error else error

    def _step(self) -> None:
        """Take one coarse step, shortening it until its error is within the tolerance."""
        problem, step = self.problem, self.coarse
        step.move_on()
        stop = problem.stops[np.searchsorted(problem.stops, step.t, "right")]
        shortest, accepted = problem.shortest_step(step.t), False
        while not accepted:
            wanted = min(max(self.h, shortest), problem.longest_step)
            parts = np.ceil((stop - step.t) / wanted)
            step.step_to(float(stop if parts == 1 else step.t + (stop - step.t) / parts))
            if not np.isfinite(error := self._error()) and wanted <= shortest:
                raise ValueError(f"The state overflowed at t = {step.t:.6g}. End tlist earlier.")
            power = -1 / step.formula.order
            ideal = _SAFETY * math.pow(error + 1e-30, power) if error < math.inf else 0.0
            self.h = float(np.clip(ideal, _SHRINK, _GROW) * (step.end - step.t))
            accepted = error <= 1 or wanted <= shortest
        self._halves += (step.t + step.end) / 2, step.end

    def reach(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the fine and the coarse solution at the time t, which may not go back."""
        while self.coarse.end < t:
            self._step()
        while self.fine.end < t:
            self.fine.move_on()
            self.fine.step_to(self._halves.popleft())
        return self.fine.at(t), self.coarse.at(t)

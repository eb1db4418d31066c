"""The density matrix under a slow drive and a weak dissipator D, by the trapezoidal rule.

    k' = D[U (rho + h k) U+],      rho' = U (rho + h k / 2) U+ + h k' / 2

U is the exponential of H at the middle of the step, and k' is kept as the k of the next step. So a
step applies D once, where a Runge-Kutta method that follows every frequency of H needs it dozens of
times. On equal steps, the errors of the terms of D that oscillate cancel instead of adding up.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .. import limits
from ..generator.generator import Generator
from ..generator.matrices import FEW_ENTRIES, Matrix, hermitian_part, largest, random_vectors
from ..generator.polynomials import jittered, subdivide
from ..generator.tabulated import Tabulated
from ..job import Job
from ..kernels import trapezoid
from ..kernels.workspace import empty
from ..stepping.features import with_breaks
from .full import DensityBlock, SelfStepping
from .method import Plan
from .operator_form import OperatorForm, product_seconds, slope_seconds
from .precision import ROUNDING_SHARE, SINGLE_TOLERANCE, Precision, single_error, suits_single
from .runge_kutta import tables
from .solution import Solution

# The first step is for this accuracy, and follows its root from there, as the rule's error does.
_USUAL_ACCURACY = 2.5e-3
# Radians of a transition in that step. The terms of D turn up to twice as fast, and the coarse
# solution has nearly twice the step, so it then stays below one turn of each in a step.
_TURN = math.pi / 2
_DECAY = 0.5  # the fine step times the rates. The coarse one has twice that, and is stable up to 1.
_FEWEST_LEVELS = 8  # below which D costs no more than H
_LOOKS = 3  # times at which the frequencies are measured
_SERIES_SHARE = 0.02  # of the tolerance, for the series of U
_CAUTION = 2  # on its time, since the first guess does not see how fast H itself changes


def _frequency(generator: Generator, span: float) -> float:
    """Estimate the frequency of the transitions that the dissipator's X cause, at its highest.

    It is |[H, [H, X]] v| / |[H, X] v| for a random v, and for a random sum X of all of them.
    """
    v, found = random_vectors(generator.n)[0], 0.0
    rows = generator.curves(generator.curves.breaks[0] + span * jittered(_LOOKS))
    signs = random_vectors(len(generator.pairs))[1]
    Xs = [_at(pair.X, rows[0]) for pair in generator.pairs]
    X = sum(sign / (largest(each) or 1) * each for sign, each in zip(signs, Xs))
    for H in (_at(generator.H, row) for row in rows):
        x = X @ np.stack([v, moved := H @ v, H @ moved], axis=1)
        once = H @ x[:, :2] - x[:, 1:]
        twice = H @ once[:, 0] - once[:, 1]
        found = max(found, float(np.linalg.norm(twice) / (np.linalg.norm(once[:, 0]) + 1e-300)))
    return found


def _at(op: Tabulated, row: np.ndarray) -> Matrix:
    return op.dense(row[None])[0] if op.n**2 <= FEW_ENTRIES else op.matrix(row)


class Trapezoid(SelfStepping):
    """The method above. Its two solutions have steps without a common period."""

    order = 2

    @classmethod
    def refusal(cls, job: Job, rank: int) -> str | None:
        generator = job.generator
        if job.sets_step_tolerances or (job.accuracy or 0) < SINGLE_TOLERANCE:
            return "serves only a loose target_tol"
        if not (generator.filled and generator.only_pairs and job.n >= _FEWEST_LEVELS):
            return "serves only large, dense baths"
        if generator.H.constant or not job.span or job.laps > 1:
            return "serves only an H that depends on time, and does not repeat"
        return super().refusal(job, rank)

    @classmethod
    def _density(cls, job: Job) -> float:
        """Return the first guess at the steps of the fine solution in a unit of time."""
        generator = job.generator
        share = math.sqrt(min((job.accuracy or 1) / _USUAL_ACCURACY, 1))
        frequency = job.shared(_frequency, generator, job.span)
        return max(frequency / (_TURN * share), generator.peak_rate / _DECAY, job.density)

    @classmethod
    def _counts(cls, job: Job, tightening: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the times at which both solutions end a step, and the steps of each between."""
        edges = with_breaks(job.generator, np.unique(job.times))
        coarse = np.ceil((np.diff(edges) * cls._density(job) + 1) / 2)
        coarse = np.ceil(coarse * math.sqrt(tightening))
        return edges, np.array([np.maximum(2 * coarse - 1, 2), coarse])

    @classmethod
    def seconds(cls, job: Job, rank: int, steps: float) -> tuple[float, float]:
        return 0.0, _CAUTION * cls._seconds(job, 1.0)

    @classmethod
    def slowdown(cls, job: Job, tightening: float) -> float:
        return math.sqrt(tightening)

    @classmethod
    def _seconds(cls, job: Job, tightening: float) -> float:
        generator, steps = job.generator, cls._counts(job, tightening)[1].sum()
        # Each solution turns both sides of rho, with a product for each radian and seven more.
        products = generator.radians(job.span) + 14 * steps
        seconds = steps * slope_seconds(generator, False) + products * product_seconds(generator.H)
        return float(seconds) / (1 + cls._is_single(job, tightening, job.accuracy or 0.0))

    @classmethod
    def _rounding(cls, job: Job, tightening: float) -> float:
        """Return what single precision may add to the state: a rounding for each radian or step."""
        turns = job.generator.radians(job.span) + cls._counts(job, tightening)[1][0].sum()
        return single_error(job.generator, job.span) + float(np.finfo(np.float32).eps * turns)

    @classmethod
    def _is_single(cls, job: Job, tightening: float, tolerance: float) -> bool:
        # `tolerances` is for the coarse solution, and is three times what the call allows.
        allowed = ROUNDING_SHARE * float(cls.tolerances(job)[0]) / 3
        return suits_single(job.generator, tolerance) and cls._rounding(job, tightening) < allowed

    @classmethod
    def precision(cls, job: Job, plan: Plan) -> Precision:
        tolerance = float(cls.tolerances(job)[0]) / plan.tightening
        single = cls._is_single(job, plan.tightening, tolerance)
        return Precision(single, _SERIES_SHARE * tolerance / 3)

    def __init__(self, job: Job, plan: Plan) -> None:
        super().__init__(job, plan)
        generator, precision = job.generator, plan.precision
        edges, both = self._counts(job, plan.tightening)
        limits.require_count(both[0].sum(), "steps at full rank", "Shorten tlist.")
        self.grids, self.stops = [], []
        for counts in both.astype(int):
            starts, widths = subdivide(edges[:-1], np.diff(edges), counts)
            middles = starts + widths / 2
            self.grids.append(
                trapezoid.Grid(
                    np.append(starts, edges[-1]),
                    generator.curves.owners(middles),
                    *tables(generator, edges),
                    generator.H.bound(generator.curves(middles)),
                    precision.series / (4 * len(starts)),  # on two sides, with the terms beyond
                )
            )
            outputs = np.searchsorted(edges, np.unique(job.times))
            self.stops.append(np.r_[0, np.cumsum(counts)][outputs].tolist())
        self.form = OperatorForm(generator, np.zeros(job.n), precision.single)
        self._each = self._seconds(job, plan.tightening) / both.sum()
        self.error = precision.series + precision.single * self._rounding(job, plan.tightening)
        self.rounding = self.error

    def refined(self, steps: float, exponentials: float) -> Plan | None:
        factor = min(max(steps, exponentials, 2), 256)
        return replace(self.plan, tightening=self.plan.tightening * factor)

    def solutions(self, block: DensityBlock, first: int, last: int) -> Solution:
        n, dtype = self.generator.n, self.form.dtype
        if block.progress is None:
            block.progress = empty((2, 2, n, n), dtype)
            block.progress[:, 0] = hermitian_part(block.both().rho)
        out = np.empty((last - first, 2, n, n), dtype)
        most = math.ceil(limits.SHORT_TIME / self._each)
        work = np.zeros(self.grids[0].series.shape[2]), np.zeros(trapezoid.ORDERS)
        for s, (grid, stops, state) in enumerate(zip(self.grids, self.stops, block.progress)):
            for k in range(first, last):
                for step in range(stops[k], stops[k + 1], most):
                    part = step, min(step + most, stops[k + 1])
                    call = partial(trapezoid.advance, self.form.arrays, grid, *part, state, *work)
                    limits.within_time(call, self._each)
                out[k - first, s] = state[0]
        return Solution.of(out)

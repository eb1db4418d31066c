"""The density matrix of a periodic equation, by powers of the map of one period.

The map is squared again and again, so the time grows as the logarithm of the number of periods. An
output time within a period is reached from that period's start, and the run does not go on from
there. Each of the two solutions has a map of its own, so that their distance shows what the error
of one period has added up to.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from .. import costs, limits
from ..generator.curves import groups, time_rounding
from ..generator.matrices import dag
from ..job import Job
from ..rounding import ROUNDING
from .evolver import Evolver, quickest, within
from .full import DensityBlock, Integrated, SelfStepping
from .method import Plan
from .powers import Maps
from .runge_kutta import Solver
from .solution import Solution

_COPIES = 8  # pairs of maps that are held while one is made, besides its powers
_MOST_PERIODS = 1e4  # whose errors the first plan expects to add up


class Timetable(NamedTuple):
    """The distinct output times of a job after the first, as periods and phases."""

    early: np.ndarray  # the first time, and those up to the start of the first period that repeats
    turns: np.ndarray  # for each later time, the whole periods since that start
    kinds: np.ndarray  # and which of the `phases` it has
    phases: np.ndarray  # the distinct times within that period, from its start on

    @classmethod
    def of(cls, job: Job) -> "Timetable":
        curves, times = job.generator.curves.last_period, np.unique(job.times)
        start, rounding = curves.breaks[0], time_rounding(times)
        cure = "Ask steadystate for the periodic state."
        limits.require_count(job.span / curves.period, "periods", cure, 1 / ROUNDING)
        turns, rest = np.divmod(times[times > start] - start + rounding, curves.period)
        rest = np.r_[0, np.maximum(rest - rounding, 0)]
        kinds = groups(rest, rounding)
        phases = start + rest[np.unique(kinds, return_index=True)[1]]
        return cls(times[times <= start], turns.astype(np.int64), kinds[1:], phases)

    @property
    def branches(self) -> int:
        """In how many periods there is an output time after the start."""
        return len(np.unique(self.turns[self.kinds > 0]))

    def squarings(self, kind: type[Maps], n: int) -> tuple[float, int]:
        """Return the least time for the powers and their products, with the number of squarings."""
        gaps, counts = np.unique(np.diff(self.turns, prepend=0), return_counts=True)
        (square, product), best, ones = kind.seconds(n), (math.inf, 0), np.zeros(len(gaps))
        for count in range(int(gaps.max(initial=0)).bit_length() or 1):
            if limits.fits(float(kind.entry_bytes) * n**4 * (count + _COPIES)):
                seconds = count * square + product * float(counts @ (ones + (gaps >> count)))
                best = min(best, (seconds, count))
            ones += (gaps >> count) & 1
        return best


def _timetable(job: Job) -> Timetable:
    return job.shared.under(Timetable, lambda: Timetable.of(job))


def _in_period(job: Job, times: np.ndarray, tolerance: float) -> Job:
    """Return the job for these times of the period that repeats."""
    return replace(within(job, times, tolerance), generator=job.generator.last_period)


def _transient(job: Job, tolerance: float) -> Job:
    table = _timetable(job)
    return within(job, np.union1d(table.early, table.phases[:1]), tolerance)


def _branch_seconds(job: Job, tolerance: float) -> tuple[float, float]:
    """Estimate the time for the outputs within periods: by a map for each phase, and one by one."""
    table, n = _timetable(job), job.n
    if not table.branches:
        return math.inf, 0.0
    own = _in_period(job, table.phases, tolerance)
    fits = limits.fits(32.0 * n**4 * len(table.phases))
    each = Integrated.seconds(own, n, 0)[1] + 10 * costs.CALL
    return quickest(own, n * n)[0] if fits else math.inf, table.branches * each


class Stroboscopic(SelfStepping):
    """The base of the methods above. A subclass makes the map of one period."""

    basis: np.ndarray | None = None  # between whose columns that map is taken

    @classmethod
    def refusal(cls, job: Job, rank: int) -> str | None:
        if job.laps == 1:
            return "serves only an equation that repeats"
        return super().refusal(job, rank)

    @classmethod
    def kind(cls, job: Job, tightening: float) -> type[Maps]:
        """Return the form that the maps of a plan have."""
        return Maps

    @classmethod
    @abstractmethod
    def map_seconds(cls, job: Job) -> float:
        """Estimate the time to make the two maps of one period."""

    @abstractmethod
    def maps(self, job: Job) -> Maps:
        """Return the fine and the coarse map of one period."""

    @classmethod
    def seconds(cls, job: Job, rank: int, steps: float) -> tuple[float, float]:
        tolerance = float(cls.tolerances(job).max())
        if (seconds := _timetable(job).squarings(cls.kind(job, 1), job.n)[0]) == math.inf:
            return 0.0, math.inf
        if (transient := _transient(job, tolerance)).span:
            seconds += quickest(transient, 1)[0]
        return 0.0, seconds + cls.map_seconds(job) + min(_branch_seconds(job, tolerance))

    def __init__(self, job: Job, plan: Plan) -> None:
        super().__init__(job, plan)
        self.table = _timetable(job)
        self.tolerance = tolerance = max(plan.precision.atol, plan.precision.rtol)
        limits.require(
            self.kind(job, plan.tightening).entry_bytes * _COPIES * job.n**4,
            "The map of one period",
            "Leave the option method at its default.",
        )
        self.powers = [self.maps(job)]
        with np.errstate(over="ignore", invalid="ignore"):  # the run reports when states overflow
            for _ in range(self.table.squarings(type(self.powers[0]), job.n)[1]):
                self.powers.append(self.powers[-1].squared())
        transient = _transient(job, tolerance)
        self.transient = Evolver.of(transient) if transient.span else None
        self.partial_maps, self.solver = np.zeros(0), None
        own = _in_period(job, self.table.phases, tolerance)
        if np.less(*_branch_seconds(job, tolerance)):
            self.partial_maps = Evolver.of(own, job.n**2).maps()
        elif self.table.branches:
            longest = 1 / job.density if job.density else math.inf
            self.solver = Solver(own.generator, own.times[[0, -1]], plan.precision, longest, None)

    def _within(self, both: Solution, kinds: np.ndarray) -> Iterator[Solution]:
        """Yield the solutions at these phases, from those at the start of their period."""
        n = self.generator.n
        if not (kinds.any() and np.isfinite(both.rho).all()):  # the run reports an overflow
            yield from [both] * len(kinds)
        elif self.solver:
            course = self.solver.begin(both)
            for part in limits.chunks(len(kinds), n**2):
                yield from self.solver.reach(course, self.table.phases[kinds[part]])
        else:
            for part in limits.chunks(len(kinds), n**4):
                images = self.partial_maps[kinds[part]] @ both.packed()[..., None]
                yield from Solution.unpacked(images[..., 0], n)

    def _outputs(self, both: Solution) -> Iterator[Solution]:
        """Yield the two solutions after each step, from these at the first time."""
        table, basis, n = self.table, self.basis, self.generator.n
        if self.transient:
            for k, both in enumerate(self.transient.each(both), 1):  # noqa: B020
                if k < len(table.early):
                    yield both
        x = (both if basis is None else both.mapped(lambda rho: dag(basis) @ rho @ basis)).packed()
        turns, firsts = np.unique(table.turns, return_index=True)
        last = len(self.powers) - 1
        for gap, kinds in zip(
            np.diff(turns, prepend=0).tolist(), np.split(table.kinds, firsts[1:])
        ):
            for k, power in enumerate(self.powers):
                for _ in range(gap >> k if k == last else gap >> k & 1):
                    limits.check_time()
                    x = power(x)
            both = Solution.unpacked(x, n)
            if basis is not None:
                both = both.mapped(lambda rho: basis @ rho @ dag(basis))
            yield from self._within(both, kinds)

    def solutions(self, block: DensityBlock, first: int, last: int) -> Solution:
        block.progress = block.progress or self._outputs(block.both())
        return Solution.stacked(islice(block.progress, last - first))


class Powered(Stroboscopic):
    """The method whose maps come from another at full rank, which evolves a basis of matrices."""

    order, drains = 4, True  # the order is that or more

    @staticmethod
    def _period(job: Job, tolerance: float) -> Job:
        """Return the job of one period, with its share of the tolerance."""
        curves = job.generator.curves.last_period
        tolerance = max(tolerance / min(curves.laps(job.span), _MOST_PERIODS), ROUNDING)
        return _in_period(job, curves.breaks[[0, -1]], tolerance)

    @classmethod
    def map_seconds(cls, job: Job) -> float:
        return quickest(cls._period(job, float(cls.tolerances(job).max())), job.n**2)[0]

    def maps(self, job: Job) -> Maps:
        own = self._period(job, self.tolerance)
        return Maps(Evolver.of(own, job.n**2).maps()[-1], job.n)

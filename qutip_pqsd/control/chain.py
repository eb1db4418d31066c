"""A run at full rank that is too long for one table, as a chain of runs over stretches of time.

Each stretch is tabulated when the state reaches it, and is dropped when the state leaves it. Both
solutions go from one stretch to the next, so their distance shows the error of the whole run.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ..integrators.evolver import Evolver
from ..integrators.full import DensityBlock, SelfStepping
from ..integrators.method import Plan
from ..integrators.solution import Solution
from ..job import Job
from ..stepping.features import table_error
from .chooser import Chooser, asked_rank, may_be_full


class Chained(SelfStepping):
    """The method that gives each stretch to whichever method at full rank is quickest there."""

    drains = True

    @classmethod
    def seconds(cls, job: Job, rank: int, steps: float) -> tuple[float, float]:
        return 0.0, Chooser(job).least_seconds(rank, 1)

    def __init__(self, job: Job, plan: Plan) -> None:
        super().__init__(job, plan)
        self.job, self.order = job, min(method.order for method in Chooser(job).serving(job.n))

    @property
    def sinks(self) -> int:
        """Those of the call, and one for a loss that superoperators may have in any stretch."""
        return len(self.job.generator.sinks) + 1

    def _outputs(self, both: Solution) -> Iterator[Solution]:
        """Yield the two solutions after each step, from these at the first time."""
        assert self.job.stretches
        times, errors = np.unique(self.job.times), np.zeros(3)
        for generator in self.job.stretches():
            start, end = generator.curves.breaks[[0, -1]]
            end = times[-1] if generator.curves.period else end
            own = times[slice(*np.searchsorted(times, [start, end], "right"))]
            job = replace(_part(self.job, np.union1d(own, [start, end])), generator=generator)
            chooser = Chooser(job)
            tightened = partial(replace, tightening=self.plan.tightening)
            plan = chooser.quickest_full(tightened(chooser.plan(job.n)))
            method = tightened(plan).precise(job).build(job)
            tables = generator.error_rate * job.span + table_error(generator, job.span)
            errors += method.error, method.rounding, tables
            self.error, self.rounding, self.later_error = errors.tolist()
            self.generator = generator
            yields, idle = np.split(both.yields, [method.sinks], axis=1)
            for k, found in enumerate(Evolver(job, method).each(Solution(both.rho, yields))):
                both = Solution(found.rho, np.hstack([found.yields, idle]))
                if k < len(own):  # the end of the stretch need be no output time
                    yield both

    def solutions(self, block: DensityBlock, first: int, last: int) -> Solution:
        block.progress = block.progress or self._outputs(block.both())
        return Solution.stacked(islice(block.progress, last - first))


def suits_chain(job: Job) -> bool:
    """Return whether the call asks for the full rank, or leaves the choice and would get it."""
    first = Chooser(_part(job, job.generator.curves.breaks[[0, -1]]))
    if job.monitored or job.generator.moves or not first.serving(job.n):
        return False
    return may_be_full(job) and (asked_rank(job.options, job.n) != "auto" or first.has_no_rival())


def _part(job: Job, times: np.ndarray) -> Job:
    return replace(job.at(times), stretches=None)

"""A method at full rank as a map, which takes any Hermitian matrices through its job's times."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import costs, limits
from ..generator.generator import Generator
from ..generator.matrices import dag, unpacked
from ..job import Job
from .full import DensityBlock, FullRank, Integrated, Propagated
from .method import Method
from .solution import Solution

_CALLS = 50 * costs.CALL  # to start one evolution, and to collect it


def _turned(found: Solution, source: Generator, target: Generator) -> Solution:
    """Take matrices from the basis of one form of an equation to that of another."""
    if source.basis is target.basis:
        return found
    change = target.from_lab(source.to_lab(np.eye(source.n)))
    return found.mapped(lambda rho: change @ rho @ dag(change))


def within(job: Job, times: np.ndarray, tolerance: float) -> Job:
    """Return the job for other times, with this tolerance for each step."""
    return replace(job.at(times), options=job.options | {"atol": tolerance, "rtol": tolerance})


def quickest(job: Job, count: float) -> tuple[float, type[FullRank]]:
    """Return the time for so many evolutions through a table, and the method that takes it."""
    propagated = Propagated.seconds(job, job.n, 0)[1] if job.n <= costs.SMALL else math.inf
    if not limits.fits(32.0 * len(job.times) * job.n**4):
        propagated = math.inf
    integrated = count * Integrated.seconds(job, job.n, 0)[1]
    kind = Propagated if propagated < integrated else Integrated
    return min(propagated, integrated) + count * _CALLS, kind


class Evolver:
    """The map of one method. It takes and gives the fine and the coarse solution, along one axis.

    They are in the basis of the job's generator.
    """

    def __init__(self, job: Job, method: Method) -> None:
        assert isinstance(method, FullRank)
        self.generator, self.method = job.generator, method

    @classmethod
    def of(cls, job: Job, count: float = 1) -> "Evolver":
        """Return the one that is quickest for so many evolutions through a table."""
        return cls(
            job, quickest(job, count)[1].first_plan(job, job.n, None).precise(job).build(job)
        )

    def each(self, both: Solution) -> Iterator[Solution]:
        """Yield the solutions at each of the distinct times after the first."""
        method, keys = self.method, np.zeros(1, np.uint64)
        stops = np.unique(method.steps.stops)
        both = _turned(
            both.mapped(lambda rho: rho.astype(complex)), self.generator, method.generator
        )
        block = DensityBlock.of_both(keys, both)
        for first, last in method.stretches(block, 0, len(method.steps)):
            block.take(first, found := method.solutions(block, first, last))
            wanted = stops[(stops > first) & (stops <= last)]
            yield from _turned(found[wanted - first - 1], method.generator, self.generator)

    def _from(self, rho: np.ndarray) -> Solution:
        both = Solution.of(np.array([rho, rho], complex), self.method.sinks)
        return Solution.stacked([both, *self.each(both)])

    def __call__(self, rho: np.ndarray) -> np.ndarray:
        """Return both matrices from this one, at all the distinct times."""
        return self._from(rho).rho

    def maps(self) -> np.ndarray:
        """Return both maps up to each distinct time, as they act on a `packed` solution."""
        n, size = self.generator.n, self.generator.n**2 + self.method.sinks
        columns = [self._from(unpacked(unit, n)).packed() for unit in np.eye(n * n)]
        columns += [np.broadcast_to(unit, columns[0].shape) for unit in np.eye(size)[n * n :]]
        return np.stack(columns, axis=-1)

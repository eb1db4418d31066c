"""Choose the method and the rank. Nothing here depends on the seeds."""

import math

import numpy as np

from .. import limits
from ..integrators.master import MATRICES
from ..run.job import Job
from ..run.methods import METHODS, DenseMethod, Method, Plan
from ..run.pilots import pilot_keys
from ..run.recorder import Recorder, coarsened
from .tolerance import FEWEST, FEWEST_PURE, Goal

_USUAL_COUNT = 500, 32  # of trajectories at rank 1 and above, over which preparation is spread
_FIRST_RANK = 4  # the lowest above 1 that is tried: below it the cut's fixed cost dominates
_TRIALS = 4  # trajectories from which the spread at a rank above 1 is estimated ...
_PURE_TRIALS = 16  # ... and at rank 1
_ENOUGH = 2 * FEWEST  # trajectories, so few that a higher rank would not be faster
_LARGEST_LEAP = 4  # from one rank that is tried to the next
_PURE_EXCESS = 3  # times more trajectories that kets need than the first rank, at the least
_EXACTNESS = 2.5  # by which full rank is favoured: random runs often need finer steps than planned
_COSTLY = 3e-3  # seconds for a ket
_READING = 6e-5  # seconds for a block at one output time, which the cost of full rank includes
_OVERHEAD = 1.2  # of measuring the bias


class Planner:
    def __init__(self, job: Job) -> None:
        self.job, name = job, job.options["method"]
        methods = [make(job) for make in (METHODS.values() if name == "auto" else [METHODS[name]])]
        self.methods = [method for method in methods if method.automatic or name != "auto"]

    def _serving(self, rank: int) -> list[Method]:
        methods = [method for method in self.methods if not method.refusal(rank)]
        return [method for method in methods if method.is_preferred] or methods

    def _seconds(self, method: Method, rank: int, count: float) -> float:
        preparation, each = method.seconds(rank)
        return preparation + count * each

    def plan(self, rank: int) -> Plan:
        """With the method that is still the cheapest once its steps are known."""
        if not (methods := self._serving(rank)):
            method = self.methods[0]
            raise ValueError(
                f"method={method.name!r} {method.refusal(rank)}. Leave the option method at its "
                "default."
            )
        count = 1 if self.job.is_deterministic(rank) else _USUAL_COUNT[rank > 1]
        best = methods[0]
        while methods[1:]:
            best = min(methods, key=lambda method: self._seconds(method, rank, count))
            if not best.sharpen(rank):
                break
        return Plan(best, rank, best.steps(rank))

    def scout(self) -> None:
        """Raise TooHeavy early, if finding that out from the run itself would take long."""
        methods = self._serving(1)
        for method in methods:
            if isinstance(method, DenseMethod) and self._seconds(method, 1, 0) < _COSTLY * FEWEST:
                method.sharpen(1)
        if not self.job.options["dt"]:
            best = min(methods, key=lambda method: self._seconds(method, 1, FEWEST))
            if best.seconds(1)[1] > _COSTLY:
                best.scout()

    def full_rank_seconds(self) -> float:
        n = self.job.n
        return self._least_seconds(n, 1) if 16.0 * MATRICES * n * n < limits.limit() else math.inf

    def _least_seconds(self, rank: int, count: float) -> float:
        costs = [self._seconds(method, rank, count) for method in self._serving(rank)]
        return min(costs, default=math.inf)

    def _spreads(self, rank: int, weighted: bool = True) -> list[np.ndarray]:
        """Of each observable, and its mean, from a few trajectories with long steps."""
        job = self.job.for_trial(keep=True)
        plan = self.plan(max(rank, min(_FIRST_RANK, job.n - 1)))
        plan = coarsened(Plan(plan.method, rank, plan.steps))[0]
        keys = pilot_keys(_TRIALS if rank > 1 else _PURE_TRIALS)
        runs = Recorder(job, plan, measure_bias=False)(keys).runs
        weights = np.concatenate([part.weights for part in runs]) if weighted else np.ones((1, 1))
        values = map(np.concatenate, zip(*(part.values for part in runs)))
        return [(value.T * weights.T).T for value in values]

    def choose_rank(self, goal: Goal, ntraj: int, pure: bool) -> tuple[int, Goal]:
        """The rank that reaches the goal soonest, which may be 1 if `pure`.

        Without tolerances, the goal becomes the precision of `ntraj` kets without weights.
        """
        n = self.job.n
        if self.job.is_deterministic(1) or not self._serving(n):
            return 1, goal
        if self.job.monitored:
            return n, goal
        rank, least = n, self.full_rank_seconds() / _EXACTNESS
        trial, given, count, needed = _FIRST_RANK, goal, math.inf, 0.0
        while trial < n and self._least_seconds(trial, FEWEST * _OVERHEAD + _TRIALS / 2) < least:
            if goal.tolerances is None:
                goal = Goal.as_precise_as(self._spreads(1, weighted=False), ntraj)
            if count > _ENOUGH:
                count = goal.count_for(self._spreads(trial))
                needed = max(needed, count)
            seconds = self._least_seconds(trial, _OVERHEAD * max(count, FEWEST))
            # More trajectories than ntraj will not be run, so that rank is only a last resort.
            seconds *= max(1, count / max(ntraj, FEWEST)) ** 4
            if seconds < least:
                rank, least = trial, seconds
            elif rank < n:
                break
            if count <= _ENOUGH:
                break
            # The spread falls at least as 1 / rank, as a rule.
            following = 2 * math.ceil(trial * min(math.sqrt(count / FEWEST), _LARGEST_LEAP) / 2)
            trial, count = following, count * (trial / following) ** 2
        fewest = ntraj if given.tolerances is None else max(FEWEST_PURE, _PURE_EXCESS * needed)
        reading = _READING * len(self.job.times)
        if pure and self._least_seconds(1, fewest) + reading < least:
            count = ntraj if given.tolerances is None else goal.count_for(self._spreads(1))
            if count <= ntraj and self._least_seconds(1, count) < least:
                return 1, given
        return rank, given if rank == n else goal

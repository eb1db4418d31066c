"""This module chooses the method and the rank. Nothing here depends on the seeds."""

import math
from dataclasses import replace

import numpy as np

from ..inputs.observables import LARGEST_PROJECTOR
from ..job import Job
from ..run.advance import StopRules, advance_block
from ..run.methods import METHODS
from ..run.pilots import pilot_block
from ..run.plan import COARSER, Method, Plan
from ..run.tally import MIN_SAMPLE
from ..run.trials import trial_values
from .tolerance import Goal

USUAL_NTRAJ = 500  # ssesolve's default
# Preparation is spread over so many trajectories, at rank 1 and above. The true ntraj is not used,
# since a trajectory must not depend on it.
_USUAL_COUNT = USUAL_NTRAJ, 32
_FIRST_RANK = 4  # the lowest above 1 that is tried: below it the cut's fixed cost dominates


class Planner:
    """A planner compares the estimated times of the methods for one job."""

    def __init__(self, job: Job) -> None:
        self.job, name = job, job.options["method"]
        names = METHODS if name == "auto" else dict.fromkeys([name, "full"])
        methods = [METHODS[each](job) for each in names]
        self.methods = [method for method in methods if method.automatic or name != "auto"]

    def _serving(self, rank: int) -> list[Method]:
        methods = [method for method in self.methods if not method.refusal(rank)]
        return [method for method in methods if method.is_preferred] or methods

    def _seconds(self, method: Method, rank: int, count: float) -> float:
        preparation, each = method.seconds(rank)
        return preparation + count * each

    def least_seconds(self, rank: int, count: float) -> float:
        costs = [self._seconds(method, rank, count) for method in self._serving(rank)]
        return min(costs, default=math.inf)

    def _cheapest(self, rank: int, count: float, limit: float = math.inf) -> Method:
        """Return the method that is still the cheapest once it has measured the steps it needs.

        That takes time, so it stops as soon as every method is slower than `limit`.
        """
        if not (methods := self._serving(rank)):
            method = self.methods[0]
            raise ValueError(
                f"method={method.name!r} {method.refusal(rank)}. Leave the option method at its "
                "default."
            )
        if len(methods) == 1 and limit == math.inf:
            return methods[0]
        while True:
            best = min(methods, key=lambda method: self._seconds(method, rank, count))
            if self._seconds(best, rank, count) > limit or not best.measure_rates(rank):
                return best

    def _is_faster(self, rank: int, count: float, limit: float) -> bool:
        return (
            bool(self._serving(rank))
            and self._seconds(self._cheapest(rank, count, limit), rank, count) < limit
        )

    def plan(self, rank: int) -> Plan:
        best = self._cheapest(
            rank, 1 if self.job.is_deterministic(rank) else _USUAL_COUNT[rank > 1]
        )
        return Plan(best, rank, best.steps(rank))

    def refined(self, plan: Plan, steps: float, exponentials: float, any_rank: bool) -> Plan | None:
        """Return a plan that brings two errors to half of what is allowed, or None if none can.

        steps, exponentials: the factors by which they exceed what is allowed.
        any_rank: whether the plan may move to the full rank.
        """
        try:
            finer = plan.method.refined(plan, 2 * steps * (steps > 1), 2 * exponentials)
            if finer and any_rank and plan.rank < self.job.n:
                seconds = 2 * MIN_SAMPLE * plan.integrator.cost * len(finer.steps)
                if self.least_seconds(self.job.n, 1) < seconds:
                    finer = self.plan(self.job.n)
            return finer if finer and finer.integrator else None
        except ValueError:  # it would need too many steps, or too much memory
            return None

    def try_kets_first(self) -> None:
        """Run a few kets with long steps, and raise WeightsTooLarge if their weights grow large.

        That spares a real run that would have to be abandoned.
        """
        method = self._cheapest(1, MIN_SAMPLE, limit=0.0)
        if not self.job.options["dt"] and (integrator := method.rough(COARSER**2)):
            block = pilot_block(self.job, integrator, self.job.weight_sample)
            advance_block(integrator, block, 0, len(integrator.steps), StopRules.of(self.job))

    def _trial(self, rank: int, weighted: bool = True) -> list[np.ndarray]:
        """Return the values of each observable in a few trajectories with long steps."""
        job = self.job.for_trial()
        plan = replace(self.plan(max(rank, min(_FIRST_RANK, job.n - 1))), rank=rank).coarser()[0]
        return trial_values(
            [(job, plan)], MIN_SAMPLE // 2 if rank > 1 else 2 * MIN_SAMPLE, weighted
        )[0]

    def choose_rank(self, goal: Goal, ntraj: int, pure: bool) -> tuple[int, Goal]:
        """Return the rank that reaches the goal soonest, and that goal. It may be 1 only if `pure`.

        Without tolerances, the goal becomes the precision of `ntraj` kets without weights.
        """
        n = self.job.n
        if self.job.monitored:
            return n, goal
        if self.job.is_deterministic(1) or not self._serving(n):
            return 1, goal
        if n > LARGEST_PROJECTOR and any(o.callback for o in self.job.observables):
            return 1, goal  # at any other rank, each call would need a density matrix
        if n < _FIRST_RANK and self.job.options["method"] == "auto":
            return n, goal  # kets would use the propagators that are all that the full rank needs
        rank, least = n, self.least_seconds(n, 1)
        trial, given, count, needed = _FIRST_RANK, goal, math.inf, 0.0
        while trial < n and self._is_faster(trial, MIN_SAMPLE, least):
            if goal.tolerances is None:
                goal = Goal.as_precise_as(self._trial(1, weighted=False), ntraj)
            if count > 2 * MIN_SAMPLE:
                count = goal.count_for(self._trial(trial))
                needed = max(needed, count)
            seconds = self.least_seconds(trial, max(count, MIN_SAMPLE))
            # More trajectories than ntraj will not be run, so that rank is only a last resort.
            seconds *= min(max(1, count / max(ntraj, MIN_SAMPLE)), 1e9) ** 4
            if seconds < least:
                rank, least = trial, seconds
            elif rank < n:
                break
            if count <= 2 * MIN_SAMPLE:  # a higher rank could not even halve it
                break
            # The spread falls at least as 1 / rank, as a rule.
            following = 2 * math.ceil(trial * min(math.sqrt(count / MIN_SAMPLE), _FIRST_RANK) / 2)
            trial, count = following, count * (trial / following) ** 2
        # Kets need at least those of the first rank times that rank, and the bar's floor for rare
        # events asks for about one for each unit of accuracy.
        fewest = max(_FIRST_RANK * needed, 2 / self.job.accuracy) if self.job.accuracy else ntraj
        if pure and self._is_faster(1, fewest, least):
            count = ntraj if given.tolerances is None else goal.count_for(self._trial(1))
            if given.tolerances is None and self.job.generator.signed:
                # Signed weights may cost half of the sample, but no more.
                plain = Goal.as_precise_as(self._trial(1, weighted=False), ntraj)
                count = max(count, plain.count_for(self._trial(1)) / 2)
            if max(count, fewest) <= ntraj and self.least_seconds(1, count) < least:
                return 1, given
        return rank, given if rank == n else goal

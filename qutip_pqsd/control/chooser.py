"""The choice of the rank, the method, its steps and its precision. The answer is a `Plan`.

The methods only say what they would need and cost. The first plan does not depend on the seeds. A
window is chosen before it, in ``windows.py``, since that decides the generator.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..inputs.equation import Equation
from ..inputs.observables import LARGEST_PROJECTOR
from ..integrators import METHODS
from ..integrators.method import COARSER, Mesh, Method, Plan
from ..integrators.split import Split
from ..job import Job, Request
from ..run.recorder import Recorder
from ..run.tally import MIN_SAMPLE, Tally
from ..stepping.bounds import Rates
from .tolerance import Goal
from .trials import pilots, rates_along, trial, trial_kets
from .uncertainty import SURE, Uncertainty

USUAL_NTRAJ = 500  # ssesolve's default
# Preparation is spread over so many trajectories, at rank 1 and above. The true ntraj is not used,
# since a trajectory must not depend on it.
_USUAL_COUNT = USUAL_NTRAJ, 32
_FIRST_RANK = 4  # the lowest above 1 that is tried: below it the cut's fixed cost dominates
_FULL_RANK_RECORD = 64  # up to this dimension, a record beside negative rates is made at full rank
# Seconds that the full rank may take to show a signal that the noise has hidden. This is a choice
# of how long a user who gave no tolerance would wait, and the page on ranks states it.
_PATIENCE = 30.0
# The full rank has no noise, so another has to be this many times as quick. That is also about the
# error of the estimates.
_PREFERENCE = 3
_BRIEF = 0.3  # seconds at full rank, a third of which the trials of another rank would take
_ALIASED = 2.5  # radians of the dissipator's fastest frequency in a step: below Nyquist's pi


def _admitted(options: dict[str, Any]) -> tuple[type[Method], ...]:
    return METHODS[options["method"]]


def _is_only_full(options: dict[str, Any]) -> bool:
    return all(method.deterministic for method in _admitted(options))


def asked_rank(options: dict[str, Any], n: int) -> int | str | None:
    """Return the rank that the options ask for: a number, "auto", or None for the default."""
    return n if options["rank"] in (None, "auto") and _is_only_full(options) else options["rank"]


def begins_with_kets(options: dict[str, Any]) -> bool:
    return options["rank"] in (None, 1) and not _is_only_full(options)


def stepping_rank(options: dict[str, Any], n: int) -> int:
    """Return the rank of `PSDESolver.step`, whose one trajectory has no mean to choose one by."""
    rank = n if _is_only_full(options) else options["rank"]
    return min(rank, n) if isinstance(rank, int) else 1


def may_be_full(request: Request) -> bool:
    """Return whether the options ask for the full rank, or for a choice that may fall on it."""
    rank = asked_rank(request.options, request.n)
    return rank >= request.n if isinstance(rank, int) else rank == "auto"


def needs_kets(request: Request) -> bool:
    """Return whether the call asks for more than the mean, or for what only kets have."""
    only_kets = all(method.block.pure for method in _admitted(request.options))
    return bool(request.strict or only_kets or request.shows_single_runs)


def wants_only_mean(request: Request, equation: Equation, unsaid: bool) -> bool:
    """Return whether the call is like brmesolve's: baths, and no word on trajectories.

    `unsaid` tells that of its arguments, and the options are looked at here.
    """
    free = unsaid and request.options["rank"] is None
    return bool(equation.baths) and free and not needs_kets(request)


def _is_closed_cycle(job: Job) -> bool:
    """Return whether one ket gives the answer, but would have to step through many periods."""
    return job.is_deterministic(1) and job.laps > 1


def first_rank(job: Job) -> int | str | None:
    """Return the rank to run at, or "auto", or None for kets while their weights stay small."""
    if (rank := asked_rank(job.options, job.n)) is not None:
        return rank
    if _is_closed_cycle(job) and not (needs_kets(job) or any(o.callback for o in job.observables)):
        return "auto"
    if not job.generator.signed:
        return 1
    if job.monitored and job.n <= _FULL_RANK_RECORD:
        return job.n
    return 1 if job.monitored or needs_kets(job) else None


class Chooser:
    """The planner of one job, which compares the estimated times of its methods."""

    def __init__(self, job: Job, methods: Sequence[type[Method]] = ()) -> None:
        """It chooses among these `methods`, or else among those that the options admit."""
        self.job, self.methods = job, methods or _admitted(job.options)
        self._rates: dict[type[Method], Any] = {}  # as far as they have been measured
        self._pilots: dict[type[Method], Iterator[Rates]] = {}
        self._estimates: dict[tuple[type[Method], int], tuple[float, float]] = {}

    # The method, its steps and its precision.

    def plan(self, rank: int) -> Plan:
        """Return the first plan at this rank."""
        return self._draft(rank).precise(self.job)

    def _draft(self, rank: int) -> Plan:
        best = self._cheapest(
            rank, 1 if self.job.is_deterministic(rank) else _USUAL_COUNT[rank > 1]
        )
        while self._measure(best, rank):
            pass
        return best.first_plan(self.job, rank, self._rates.get(best))

    def serving(self, rank: int) -> list[type[Method]]:
        """Return the methods that compete at this rank."""
        job = self.job
        able = {x: x.priority(job, rank) for x in self.methods if not x.refusal(job, rank)}
        return [method for method, priority in able.items() if priority == max(able.values())]

    def _seconds(self, method: type[Method], rank: int, count: float) -> float:
        """Estimate the time for so many trajectories, by what has been measured so far."""
        if (method, rank) not in self._estimates:
            steps = method.mesh(self.job, rank, self._rates.get(method)).num_steps(self.job)
            self._estimates[method, rank] = method.seconds(self.job, rank, steps)
        preparation, each = self._estimates[method, rank]
        return preparation + count * each

    def least_seconds(self, rank: int, count: float) -> float:
        """Do the same for the quickest method. This runs no trajectory."""
        costs = [self._seconds(method, rank, count) for method in self.serving(rank)]
        return min(costs, default=math.inf)

    def _measure(self, method: type[Method], rank: int) -> bool:
        """Find out more about the rates that limit a method's step, or return False if that is all.

        The mean at a rank above 1 needs no pilots, since a few trajectories show its error.
        """
        job, known, found = self.job, self._rates.get(method), None
        if job.options["dt"]:
            return False
        if known is None:
            found = method.measure_rates(job)
        elif issubclass(method, Split) and (rank == 1 or job.shows_single_runs):
            finer = pilots(job, method, method.limits(job, rank)[0], known)
            found = next(self._pilots.setdefault(method, finer), None)
        if found is not None:
            self._rates[method] = found
            self._estimates = {key: x for key, x in self._estimates.items() if key[0] is not method}
        return found is not None

    def _cheapest(self, rank: int, count: float, limit: float = math.inf) -> type[Method]:
        """Return the method that is still the cheapest once it has measured the steps it needs.

        That takes time, so it stops as soon as every method is slower than `limit`.
        """
        if not (methods := self.serving(rank)):
            raise ValueError(
                f"method={self.job.options['method']!r} {self.methods[0].refusal(self.job, rank)}. "
                "Leave the option method at its default."
            )
        if len(methods) == 1 and limit == math.inf:
            return methods[0]
        while True:
            best = min(methods, key=lambda method: self._seconds(method, rank, count))
            if self._seconds(best, rank, count) > limit or not self._measure(best, rank):
                return best

    def _is_faster(self, rank: int, count: float, limit: float) -> bool:
        job, able = self.job, bool(self.serving(rank))
        if able and job.laps > 1:
            # Only to list the steps of a million periods would take long, so one is asked first.
            first = Chooser(job.at(job.generator.curves.breaks[[0, -1]]), self.methods)
            each = first.least_seconds(rank, count) - first.least_seconds(rank, 0)
            able = job.laps * each < limit
        return able and self._seconds(self._cheapest(rank, count, limit), rank, count) < limit

    # A better plan, once one has run.

    def shortfall(self, plan: Plan, samples: np.ndarray, times: np.ndarray) -> float:
        """Return by what factor the steps are too long for Richardson's rule, or else 0.

        Through aliasing, two different split steps can agree on a wrong answer. `samples` holds a
        superposition of the trajectories for each of `times`.
        """
        job, method, steps, factor = self.job, plan.method, plan.steps, 0.0
        if not (issubclass(method, Split) and (bound := method.bound(job)).measurable):
            return factor
        if (2 * steps.widths * bound.by_step(bound.energy, steps) * bound.unit).max() > _ALIASED:
            factor = bound.steps_against_aliasing(samples, times) / len(steps)
        if job.options["dt"] and plan.rank == 1:  # a few kets cannot show even a large error
            density = bound(rates_along(job, method, steps), 2 * method.limits(job, 1)[0], 2.0)
            factor = max(factor, (steps.widths * bound.by_step(density, steps)).max())
        return factor * (factor > _ALIASED)

    def refined(
        self, method: Method, steps: float, exponentials: float, any_rank: bool
    ) -> Plan | None:
        """Return a plan that brings two errors to half of what is allowed, or None if none can.

        steps, exponentials: the factors by which they exceed what is allowed.
        any_rank: whether the plan may move to the full rank.
        """
        if (finer := method.refined(2 * steps * (steps > 1), 2 * exponentials)) is None:
            return None
        if finer.rank == self.job.n and not self.job.stretches:
            return self.quickest_full(finer).precise(self.job)
        if any_rank and finer.rank < self.job.n:
            seconds = 2 * MIN_SAMPLE * method.cost * len(finer.steps)
            if self.least_seconds(self.job.n, 1) < seconds:
                return self.plan(self.job.n)
        return finer.precise(self.job)

    def quickest_full(self, finer: Plan) -> Plan:
        """Return this plan, unless its method has a low order and has now lost its lead."""
        others = [method for method in self.methods if method is not finer.method]
        if (slowdown := finer.method.slowdown(self.job, finer.tightening)) == 1 or not others:
            return finer
        other = Chooser(self.job, others)
        seconds = self._seconds(finer.method, finer.rank, 1) * slowdown
        return finer if seconds < other.least_seconds(finer.rank, 1) else other.plan(finer.rank)

    # The rank.

    def try_kets(self) -> None:
        """Run a few kets with long steps, and raise WeightsTooLarge if their weights grow large.

        That spares a real run that would have to be abandoned.
        """
        job, method = self.job, self._cheapest(1, MIN_SAMPLE, limit=0.0)
        if job.options["dt"]:
            return
        if method not in self._rates:
            self._measure(method, 1)
        edges, density = method.mesh(job, 1, self._rates.get(method))
        steps = Mesh(edges, density / COARSER**2).steps(job)
        trial_kets(job, Plan(method, 1, steps), job.weight_sample, [len(steps)])

    def _trial(self, rank: int, weighted: bool = True) -> list[np.ndarray]:
        """Return the values of each observable in a few trajectories with long steps."""
        job = self.job
        plan = self._draft(max(rank, min(_FIRST_RANK, job.n - 1))).coarser(job)[0]
        if rank == 1:
            plan = replace(plan, method=plan.method.for_kets(job), rank=1)
        count = MIN_SAMPLE // 2 if rank > 1 else 2 * MIN_SAMPLE
        read = partial(Recorder.values, weighted=weighted)
        return trial(job.for_trial(), plan.precise(job), count, read)

    def _is_brief(self) -> bool:
        """Return whether the full rank is too quick for any other to be worth a look."""
        n = self.job.n
        # Below the first rank, kets would use the propagators that are all that it needs.
        tiny = n < _FIRST_RANK and self.methods is METHODS["auto"]
        return tiny or self.least_seconds(n, 1) < _BRIEF

    def has_no_rival(self) -> bool:
        """Return whether `choose_rank` would take the full rank without a trial."""
        limit, rank = self.least_seconds(self.job.n, 1) / _PREFERENCE, min(_FIRST_RANK, self.job.n)
        return self._is_brief() or not self._is_faster(rank, MIN_SAMPLE, limit)

    def choose_rank(self, goal: Goal, ntraj: int, pure: bool) -> tuple[int, Goal]:
        """Return the rank that reaches the goal soonest, and that goal. It may be 1 only if `pure`.

        The full rank is preferred unless another is several times as quick.
        Without tolerances, the goal becomes the precision of `ntraj` kets without weights.
        """
        n = self.job.n
        if self.job.monitored:
            return n, goal
        if _is_closed_cycle(self.job) and not self._is_faster(1, 1, self.least_seconds(n, 1)):
            return n, goal
        if self.job.is_deterministic(1) or not self.serving(n):
            return 1, goal
        if n > LARGEST_PROJECTOR and any(o.callback for o in self.job.observables):
            return 1, goal  # at any other rank, each call would need a density matrix
        if self._is_brief():
            return n, goal
        rank, least = n, self.least_seconds(n, 1) / _PREFERENCE
        tried, given, count, needed = _FIRST_RANK, goal, math.inf, 0.0
        while tried < n and self._is_faster(tried, MIN_SAMPLE, least):
            if goal.tolerances is None:
                goal = Goal.as_precise_as(self._trial(1, weighted=False), ntraj)
            if count > 2 * MIN_SAMPLE:
                count = goal.count_for(self._trial(tried))
                needed = max(needed, count)
            seconds = self.least_seconds(tried, max(count, MIN_SAMPLE))
            # A rank that needs more trajectories than ntraj leaves a bar that is too wide by the
            # root of that excess. The count is known only to a factor of about two, so the penalty
            # grows steeply and has no edge: twice ntraj must be sixteen times as quick.
            seconds *= min(max(1, count / max(ntraj, MIN_SAMPLE)), 1e9) ** 4
            if seconds < least:
                rank, least = tried, seconds
            elif rank < n:
                break
            if count <= 2 * MIN_SAMPLE:  # a higher rank could not even halve it
                break
            # The spread falls at least as 1 / rank, as a rule.
            following = 2 * math.ceil(tried * min(math.sqrt(count / MIN_SAMPLE), _FIRST_RANK) / 2)
            tried, count = following, count * (tried / following) ** 2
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

    def is_worth_full_rank(
        self, goal: Goal, ntraj: int, rank: int, tally: Tally, found: Uncertainty
    ) -> bool:
        """Return whether noise hides the change of a mean, which the full rank would soon show.

        Without target_tol the rank was chosen for the precision of kets, whatever the signal is.
        A call with a target_tol, or with fewer kets than usual, has said that it takes that noise.
        """
        job, said = self.job, (goal.given and goal.tolerances is not None) or ntraj < USUAL_NTRAJ
        if said or job.shows_single_runs or job.is_deterministic(rank):
            return False
        hidden = (  # a change is the difference of two values, each of which has that error
            np.abs(m.mean - m.mean[0]).max() < 2 * found.bar(k, m, SURE).max()
            for k, m in enumerate(tally.expect)
        )
        return any(hidden) and self.least_seconds(job.n, 1) < _PATIENCE

    def quickest_of(self, rank: int, count: int) -> tuple[Plan, int]:
        """Return a plan for a trial of so many trajectories, or for one at full rank if quicker."""
        job = self.job
        if rank >= job.n or self.least_seconds(job.n, 1) < self.least_seconds(rank, count):
            return self.plan(job.n), 1
        return self._draft(rank).coarser(job)[0].precise(job), count

"""The loop behind `run` and `step`: plan, run, measure, and refine if needed."""

import math
import time
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from .. import limits
from ..integrators.method import Method
from ..job import Job, Shared
from ..run.advance import WeightsTooLarge
from ..run.drifts import Slow, slow_observables
from ..run.ensemble import Ensemble
from ..run.recorder import Recorder
from ..run.tally import MIN_SAMPLE, Positivity, Tally
from ..seeds import Seeds
from .chain import Chained
from .checks import Assessment, Checks
from .chooser import Chooser, first_rank, may_be_full
from .reminders import Reminders, warn_of_periods
from .thinning import grid_for
from .tolerance import Goal

REFINEMENTS = 6  # each gains a factor of four or more, so an error that outlasts them will stay
_WAIT = 2.0  # seconds, below which a warning would cost more attention than it saves
_MUCH_SLOWER = 10  # a factor beyond the errors of the two estimates


class Finished(NamedTuple):
    """The part of a run that has finished, with its method and its measured errors."""

    job: Job  # whose times may be a grid in place of the output times
    method: Method
    tally: Tally
    seeds: Seeds
    assessment: Assessment


class _Attempt:
    """One plan's trajectories, which stop early if they meet the goal or need refining."""

    def __init__(self, run: "Run", method: Method, may_refine: bool) -> None:
        self.run = run
        self.method = method
        self.may_refine = may_refine
        self.weight_sample = run.job.weight_sample
        deterministic = run.job.is_deterministic(method.plan.rank)
        recorder = Recorder(run.job, method, slow=None if deterministic else run.slow)
        self.checks = Checks(run.chooser, recorder, run.goal, run.ntraj)
        self.may_stop_early = run.goal.tolerances is not None
        self._assessed: tuple[int, Assessment] | None = None
        seeds = run.seeds.part(0, 1 if deterministic else min(run.ntraj, len(run.seeds)))
        self.ensemble = Ensemble(
            recorder, seeds, run.job.options, self.may_stop_early, run.deadline, self._enough
        )

    def _assess(self, tally: Tally) -> Assessment:
        if not self._assessed or self._assessed[0] != tally.count:
            self._assessed = tally.count, self.checks(tally)
        return self._assessed[1]

    def _enough(self, tally: Tally) -> bool:
        if self.weight_sample and tally.count >= self.weight_sample and tally.has_large_weights:
            return True
        # Without a goal, a look each time that the sample has doubled is enough.
        recent = not self.may_stop_early and self._assessed and tally.count < 2 * self._assessed[0]
        if tally.count < MIN_SAMPLE or recent:
            return False
        assessment = self._assess(tally)
        if self.may_stop_early and assessment.remainder > 1:
            needed = tally.count * min(assessment.remainder, 1e100) ** 2
            self.run.warn_if_slow(self.ensemble.recorder, min(needed, self.run.ntraj) - tally.count)
        return assessment.remainder <= 1 or (self.may_refine and assessment.needs_refining)

    def finished(self) -> Finished | None:
        found = self.ensemble.collect()
        return found and Finished(self.checks.job, self.method, *found, self._assess(found[0]))


class Run:
    """The way of one job to its goal. However it ends, `finished` gives what has been done."""

    chooser: Chooser  # made anew for each rank that the run starts from

    def __init__(
        self,
        job: Job,
        goal: Goal,
        seeds: Seeds,
        ntraj: int,
        deadline: float = math.inf,
        reminders: Reminders | None = None,
    ) -> None:
        accuracy = goal.accuracy(job.observables, job.start.scale)
        self.asked = job  # without the test operators
        self.job = replace(job, accuracy=accuracy, shared=Shared()).with_test_operators()
        self.goal, self.seeds, self.ntraj, self.deadline = goal, seeds, ntraj, deadline
        self.abandoned: Positivity | None = None  # what kets met, before the rank was raised
        self.started = time.time()  # when the last attempt left its preparation
        self._attempts: list[_Attempt] = []
        self._reminders = reminders  # until the user has been told of a wait, or need not be

    @cached_property
    def slow(self) -> list[Slow]:
        return slow_observables(self.asked)

    def complete(self) -> str:
        """Make the run, and return the end condition."""
        try:
            with limits.until(self.deadline):
                return self._at_first_rank()
        except limits.OutOfTime:
            return "timeout"

    def _at_first_rank(self) -> str:
        """Run at the rank that the chooser starts from. If that is kets, they may be given up."""
        job = self.job
        if (rank := job.n if job.stretches else first_rank(job)) is not None:
            return self._at(rank)
        try:
            self.job = replace(job, weight_sample=min(self.ntraj, 2 * MIN_SAMPLE))
            return self._at(1)
        except WeightsTooLarge as stop:
            self.job, self.abandoned, self._attempts = job, stop.positivity, []
        return self._at("auto")

    def copies(self, rank: int) -> int:
        """Return how many times each trajectory counts.

        As in QuTiP, a closed system keeps ntraj runs.
        """
        job = self.job
        repeated = job.is_deterministic(rank) and job.options["keep_runs_results"] and rank < job.n
        return self.ntraj if repeated else 1

    def _at(self, rank: int | str) -> str:
        """Run at this rank or at "auto", and refine the plan until its errors are small enough."""
        chosen, method, job = rank == "auto", self._first_method(rank), self.job
        left = 0 if job.options["dt"] and method.plan.rank < job.n else REFINEMENTS
        while True:
            ended, done = self._attempt(method, left > 0)
            if not (left and done.assessment.needs_refining and time.time() < self.deadline):
                break
            finer = self._refined(done, chosen)
            if finer is None and ended == "ntraj reached":
                break
            method, left = finer or method, left - 1 if finer else 0
        rank, found = method.plan.rank, done.assessment
        if ended == "ntraj reached" and not job.is_deterministic(rank):
            self.seeds.require(self.ntraj)
        outcome = self.goal, self.ntraj, rank, done.tally, found.uncertainty
        if chosen and ended != "timeout" and self.chooser.is_worth_full_rank(*outcome):
            self.goal = Goal()
            return self._at(job.n)
        if ended != "target tolerance reached":
            return ended
        if found.needs_refining and left:
            return "timeout"
        return "limited by the window" if found.remainder <= 1 < found.shortfall else ended

    def _first_method(self, rank: int | str) -> Method:
        """Choose the first plan, and build its method."""
        job, chosen = self.job, rank == "auto"
        if job.times is not self.asked.times:
            job = self.job = job.at(self.asked.times)
        self.chooser = Chooser(job)
        if may_be_full(job) and job.laps > 1:
            warn_of_periods(self.chooser.least_seconds(job.n, 1), job.n)
        if isinstance(rank, str):
            self._reminders = None
            rank, self.goal = self.chooser.choose_rank(self.goal, self.ntraj, not self.abandoned)
        rank = min(rank, job.n)
        count = self.copies(rank) if job.is_deterministic(rank) else self.ntraj
        if not (chosen or job.weight_sample):
            self.seeds.require(count)
        job.require_room(rank, count)
        if (grid := grid_for(job, rank, self.goal)) is not job.times:
            job = self.job = job.at(grid)
            self.chooser = Chooser(job)
        if job.weight_sample:
            self.chooser.try_kets()
        if job.stretches:
            return Chained.first_plan(job, rank, None).precise(job).build(job)
        return self.chooser.plan(rank).build(job)

    def _refined(self, done: Finished, any_rank: bool) -> Method | None:
        """Build the method of a finer plan, if there is one that can be run."""
        found = done.assessment
        try:
            plan = self.chooser.refined(done.method, found.steps, found.exponentials, any_rank)
            return plan.build(self.job) if plan else None
        except ValueError:  # it would need too many steps, or too much memory
            return None

    def warn_if_slow(self, recorder: Recorder, count: float) -> None:
        """Before a long wait for so many trajectories, say if the full rank would spare it."""
        job, plan, reminders = self.job, recorder.method.plan, self._reminders
        if not reminders or job.monitored or job.is_deterministic(plan.rank):
            return
        if (seconds := recorder.seconds_for(count)) > _WAIT:
            self._reminders, full = None, self.chooser.least_seconds(job.n, 1)
            if seconds > _MUCH_SLOWER * full:
                reminders.of_faster_rank(plan.rank, seconds, max(full, limits.SHORT_TIME))

    def _attempt(self, method: Method, may_refine: bool) -> tuple[str, Finished]:
        attempt = _Attempt(self, method, may_refine)
        # The one before is kept, in case this one is stopped before it has anything.
        self._attempts, self.started = [attempt, *self._attempts[:1]], time.time()
        if self.goal.tolerances is None:
            self.warn_if_slow(attempt.ensemble.recorder, self.ntraj)
        ended, done = attempt.ensemble.run(), attempt.finished()
        assert done
        if self.job.weight_sample and done.tally.has_large_weights and ended != "timeout":
            raise WeightsTooLarge(done.tally.positivity)
        return ended, done

    def finished(self) -> Finished | None:
        return next(filter(None, (attempt.finished() for attempt in self._attempts)), None)

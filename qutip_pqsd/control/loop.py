"""This module is the loop behind `run` and `step`: plan, run, measure, and refine if needed."""

import math
import time
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import limits
from ..job import Job
from ..run.advance import WeightsTooLarge
from ..run.drifts import Slow, slow_observables
from ..run.ensemble import Ensemble
from ..run.plan import Plan
from ..run.recorder import Recorder
from ..run.tally import MIN_SAMPLE, Positivity, Tally
from ..seeds import Seeds
from .checks import Assessment, Checks
from .planning import USUAL_NTRAJ, Planner
from .reminders import Reminders
from .tolerance import Goal
from .uncertainty import SURE

_REFINEMENTS = 6  # each gains a factor of four or more, so an error that outlasts them will stay
_FULL_RANK_RECORD = 64  # up to this dimension, a record beside negative rates is made at full rank
_WAIT = 2.0  # seconds, below which a warning would cost more attention than it saves
# Seconds that the full rank may take to show a signal that the noise has hidden. This is a choice
# of how long a user who gave no tolerance would wait, and the page on ranks states it.
_PATIENCE = 30.0
_MUCH_SLOWER = 10  # a factor beyond the errors of the two estimates


class Finished(NamedTuple):
    """This is the part of a run that has finished, with its plan and its measured errors."""

    plan: Plan
    tally: Tally
    seeds: Seeds
    assessment: Assessment


class _Attempt:
    """An attempt runs one plan. It stops early if it meets the goal, or needs refining."""

    def __init__(self, run: "Run", plan: Plan, may_refine: bool) -> None:
        self.run = run
        self.plan = plan
        self.may_refine = may_refine
        self.weight_sample = run.job.weight_sample
        deterministic = run.job.is_deterministic(plan.rank)
        recorder = Recorder(run.job, plan, slow=None if deterministic else run.slow)
        self.checks = Checks(run.job, plan, run.goal, run.ntraj, recorder.drifts)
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
            self.run.warn_if_slow(self.plan, min(needed, self.run.ntraj) - tally.count)
        return assessment.remainder <= 1 or (self.may_refine and assessment.needs_refining)

    def finished(self) -> Finished | None:
        found = self.ensemble.collect()
        return found and Finished(self.plan, *found, self._assess(found[0]))


class Run:
    """A run takes a job to its goal. However it ends, `finished` gives what has been done."""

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
        self._asked, self.job = job, replace(job, accuracy=accuracy).with_test_operators()
        self.goal, self.seeds, self.ntraj, self.deadline = goal, seeds, ntraj, deadline
        self.abandoned: Positivity | None = None  # what kets met, before the rank was raised
        self.started = time.time()  # when the last attempt left its preparation
        self._attempts: list[_Attempt] = []
        self._reminders = reminders  # until the user has been told of a wait, or need not be

    @cached_property
    def slow(self) -> list[Slow]:
        return slow_observables(self._asked)

    def __call__(self) -> str:
        """Make the run, and return the end condition."""
        try:
            with limits.until(self.deadline):
                return self._from_options()
        except limits.OutOfTime:
            return "timeout"

    def _from_options(self) -> str:
        """Run at the rank that the options ask for. By default, try kets first."""
        job, rank = self.job, self.job.options["rank"]
        small_record = job.monitored and job.generator.signed and job.n <= _FULL_RANK_RECORD
        if (rank is None and small_record) or (
            job.options["method"] == "full" and rank in (None, "auto")
        ):
            rank = job.n
        if rank is not None:
            return self._at(rank)
        if not job.generator.signed or job.needs_kets:
            return self._at(1)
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
        job, planner, chosen = self.job, Planner(self.job), rank == "auto"
        if isinstance(rank, str):
            self._reminders = None
            rank, self.goal = planner.choose_rank(self.goal, self.ntraj, pure=not self.abandoned)
        rank = min(rank, job.n)
        count = self.copies(rank) if job.is_deterministic(rank) else self.ntraj
        if not (chosen or job.weight_sample):
            self.seeds.require(count)
        job.require_room(rank, count)
        if job.weight_sample:
            planner.try_kets_first()
        plan, left = planner.plan(rank), 0 if job.options["dt"] and rank < job.n else _REFINEMENTS
        while True:
            ended, done = self._attempt(plan, left > 0)
            if not (left and done.assessment.needs_refining and time.time() < self.deadline):
                break
            finer = planner.refined(
                plan, done.assessment.steps, done.assessment.exponentials, chosen
            )
            if finer is None and ended == "ntraj reached":
                break
            plan, left = finer or plan, left - 1 if finer else 0
        if ended == "ntraj reached" and not job.is_deterministic(plan.rank):
            self.seeds.require(self.ntraj)
        if chosen and ended != "timeout" and self._is_worth_full_rank(done, planner):
            self.goal = Goal()
            return self._at(job.n)
        unmet = ended == "target tolerance reached" and done.assessment.needs_refining
        if (
            ended == "target tolerance reached"
            and done.assessment.remainder <= 1 < done.assessment.shortfall
        ):
            ended = "limited by the window"
        return "timeout" if unmet and left else ended

    def _is_worth_full_rank(self, done: Finished, planner: Planner) -> bool:
        """Return whether noise hides the change of some mean, which the full rank would soon show.

        Without target_tol the rank was chosen for the precision of kets, whatever the signal is.
        A call with a target_tol, or with fewer kets than usual, has said that it takes that noise.
        """
        job, found = self.job, done.assessment.uncertainty
        asked = (self.goal.given and self.goal.tolerances is not None) or self.ntraj < USUAL_NTRAJ
        if asked or job.shows_single_runs or job.is_deterministic(done.plan.rank):
            return False
        hidden = (  # a change is the difference of two values, each of which has that error
            np.abs(m.mean - m.mean[0]).max() < 2 * found.bar(k, m, SURE).max()
            for k, m in enumerate(done.tally.expect)
        )
        return any(hidden) and planner.least_seconds(job.n, 1) < _PATIENCE

    def warn_if_slow(self, plan: Plan, count: float) -> None:
        """Before a long wait for so many trajectories, say if the full rank would spare it."""
        job, reminders = self.job, self._reminders
        if not reminders or job.monitored or job.is_deterministic(plan.rank):
            return
        if (seconds := count * plan.integrator.cost * len(plan.steps)) > _WAIT:
            self._reminders, full = None, Planner(job).least_seconds(job.n, 1)
            if seconds > _MUCH_SLOWER * full:
                reminders.of_faster_rank(plan.rank, seconds, max(full, limits.SHORT_TIME))

    def _attempt(self, plan: Plan, may_refine: bool) -> tuple[str, Finished]:
        attempt = _Attempt(self, plan, may_refine)
        # The one before is kept, in case this one is stopped before it has anything.
        self._attempts, self.started = [attempt, *self._attempts[:1]], time.time()
        if self.goal.tolerances is None:
            self.warn_if_slow(plan, self.ntraj)
        ended, done = attempt.ensemble.run(), attempt.finished()
        assert done
        if self.job.weight_sample and done.tally.has_large_weights and ended != "timeout":
            raise WeightsTooLarge(done.tally.positivity)
        return ended, done

    def finished(self) -> Finished | None:
        return next(filter(None, (attempt.finished() for attempt in self._attempts)), None)

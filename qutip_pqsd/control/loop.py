"""One run, which starts again if its step proves too long or its weights too heavy."""

import math
import time
from dataclasses import replace

import numpy as np

from ..errors import warn
from ..results.tally import Positivity, Tally
from ..run.ensemble import Ensemble
from ..run.job import Job
from ..run.methods import Plan
from ..run.recorder import Recorder
from ..run.travel import TooHeavy
from ..seeds import Seeds
from .checks import Watch
from .planning import Planner
from .tolerance import FEWEST, FEWEST_PURE, Goal

_REFINEMENTS = 6  # each by a factor of up to 16
_COSTLY = 1e-3  # seconds for a trajectory, from which on weights are first tried on a few
_FULL_RANK_RECORD = 64  # up to this dimension, a record beside negative rates is made at full rank


class Run:
    """`finished` gives what the present attempt has done, however that ended."""

    def __init__(
        self, job: Job, goal: Goal, seeds: Seeds, ntraj: int, timeout: float | None
    ) -> None:
        self.reported = len(job.observables)
        self.job = replace(job, accuracy=goal.accuracy(job.observables))
        self.goal, self.seeds, self.ntraj = goal, seeds, ntraj
        self.timeout = math.inf if timeout is None else timeout
        self.abandoned: Positivity | None = None  # what kets met, before the rank was raised
        self.copies = 1  # of each trajectory
        self.started = time.time()  # when the present attempt left its preparation
        self._ensemble: Ensemble | None = None
        self._deadline = math.inf
        self.plan: Plan
        self.bias: float | None = None  # of the observables, or else of the probes

    def __call__(self) -> str:
        """Returns why it ended."""
        job, rank = self.job, self.job.options["rank"]
        if rank is None and job.monitored and job.generator.signed and job.n <= _FULL_RANK_RECORD:
            rank = job.n
        if rank is not None:
            return self._at(rank)
        needs_kets = job.monitored or job.strict or job.options["method"] == "spectral"
        if not job.generator.signed or needs_kets or job.shows_single_runs:
            return self._at(1)
        try:
            self.job = replace(job, pure_if_light=True)
            return self._at(1)
        except TooHeavy as heavy:
            self.job, self.abandoned, self._ensemble = job, heavy.positivity, None
        return self._at("auto")

    def _at(self, rank: int | str) -> str:
        if rank != 1:
            self.job = self.job.with_probes()
        planner, chosen = Planner(self.job), rank == "auto"
        if isinstance(rank, str):
            rank, self.goal = planner.choose_rank(self.goal, self.ntraj, pure=not self.abandoned)
        job, rank = self.job, min(rank, self.job.n)
        if job.is_deterministic(rank):
            # Kept runs of a closed system are all there, as in QuTiP.
            self.copies = self.ntraj if job.options["keep_runs_results"] and rank < job.n else 1
            self.ntraj = 1
        if not (chosen or job.pure_if_light):
            self.seeds.require(self.ntraj * self.copies)
        job.require_room(rank, self.ntraj * self.copies)
        if job.pure_if_light:
            planner.scout()
        self.plan = planner.plan(rank)
        for left in range(_REFINEMENTS, -1, -1):
            ended, factor = self._attempt(may_refine=left > 0 and not job.options["dt"])
            if factor == 1:
                return ended
            seconds = factor * FEWEST * self.plan.integrator.cost * len(self.plan.steps)
            self.plan, self._ensemble = self.plan.finer(factor), None
            if chosen and not job.monitored and planner.full_rank_seconds() < 2 * seconds:
                self.ntraj, self.plan = 1, planner.plan(job.n)
        raise AssertionError

    def _attempt(self, may_refine: bool) -> tuple[str, int]:
        """Returns why it ended, and by what factor to shorten the steps for another."""
        job, plan, factor = self.job, self.plan, 1
        watch, fewest = Watch(plan, self.goal, self.ntraj), FEWEST if plan.rank > 1 else FEWEST_PURE

        def enough(tally: Tally) -> bool:
            nonlocal factor
            if job.pure_if_light and tally.count >= FEWEST_PURE and tally.is_heavy(surely=True):
                raise TooHeavy(tally.positivity)
            factor = watch(tally, final=False) if may_refine else 1
            return factor > 1 or self.goal.is_met(tally, fewest)

        recorder = Recorder(job, plan)
        self._deadline = min(self._deadline, time.time() + self.timeout)
        first = fewest if self.goal.tolerances is not None or recorder.companion else None
        if job.pure_if_light and recorder.seconds > _COSTLY:
            first = FEWEST
        seeds = self.seeds.part(0, min(self.ntraj, len(self.seeds)))
        left = max(self._deadline - time.time(), 0.0)
        self._ensemble = Ensemble(
            recorder, seeds, job.options, first, self.goal.tolerances is not None, left, enough
        )
        self.started = time.time()
        ended, finished = self._ensemble.run(), self._ensemble.collect()
        assert finished
        tally = finished[0]
        if job.pure_if_light and tally.is_heavy() and ended != "timeout":
            raise TooHeavy(tally.positivity)
        if job.options["dt"]:
            self._warn(
                watch.of_given_steps(tally),
                f"options['dt'] = {job.options['dt']:g} makes",
                "Leave dt out",
            )
        elif factor == 1:
            factor = watch(tally, final=True)
        if factor > 1 and (not may_refine or time.time() >= self._deadline):
            self._warn(
                factor, "The run had to end with", "Allow more time, or set the option max_step"
            )
            factor = 1
        if factor == 1 and ended == "ntraj reached":
            self.seeds.require(self.ntraj)
        return ended, factor

    @staticmethod
    def _warn(factor: float, cause: str, cure: str) -> None:
        if factor > 1:
            warn(
                f"{cause} steps {factor:.0f} times as long as this equation needs, so the bias may "
                f"exceed the error bars by far. {cure}, or check result.estimate_bias()."
            )

    def finished(self) -> tuple[Tally, Seeds] | None:
        if not (self._ensemble and (found := self._ensemble.collect())):
            return None
        tally = found[0].first(self.reported)
        measured = [float(np.abs(bias.mean).max()) for bias in tally.bias or found[0].bias]
        self.bias = max(measured, default=None if self.plan.integrator.order else 0.0)
        if self.copies > 1:
            return tally.repeated(self.copies), self.seeds.part(0, self.copies)
        return tally, found[1]

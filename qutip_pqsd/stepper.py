"""The single trajectory of `PSDESolver.start` and `PSDESolver.step`."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .assembly import assemble
from .control.chooser import stepping_rank
from .control.loop import Run
from .control.tolerance import Goal
from .control.windows import choose_window
from .errors import PositivityError
from .generator.matrices import random_vectors
from .horizon import PROBES, Tabulation
from .inputs.equation import Equation
from .inputs.mixture import Mixture, pure
from .integrators.block import Block, States
from .integrators.method import Method, Plan
from .job import Job, Request
from .kernels import scalars
from .redfield.accuracy import TOLERANCE, Accuracy
from .redfield.readings import History
from .results.notices import warn_of_single_runs, warn_of_steps, warn_of_violation
from .run.advance import StopRules, advance_block, positivity_of
from .run.tally import MIN_SAMPLE
from .seeds import read_seeds
from .stepping.grid import make_steps


class Stepper:
    """One trajectory between calls, with the plan by which it is advanced.

    Each plan is checked by the loop of `run`, on a few trial trajectories from the present state.

    A constant equation keeps its plan from call to call, counting time from each call, until the
    trajectory loses far more trace than those trials did.
    """

    def __init__(self, start: Mixture, t: float, keys: np.ndarray) -> None:
        self.start, self.t, self.keys = start, t, keys
        self.block: Block | None = None
        self.history, self.warned, self._warned_of_steps = History(), False, False
        self.rank = 0  # fixed by the first step
        self._method: Method | None = None  # the last, in whose basis the block is ...
        self._origin = t  # ... since this time
        self._job: Job | None = None  # that it was built for
        self._planned_for: Any = None  # what its plan was made for
        self._usual_loss = 0.0  # of trace in one step of that plan

    @property
    def weight(self) -> float:
        return (
            self._signed_weight * float(self.block.read(scalars.SURVIVAL)[0]) if self.block else 1.0
        )

    @property
    def _signed_weight(self) -> float:
        return float(self.block.read(scalars.WEIGHT)[0]) if self.block else 1.0

    def forget_plan(self) -> None:
        self._planned_for = None

    def _states(self, factorised: bool) -> States:
        """Return the state in the user's basis, times its weight."""
        assert self.block and self._method
        states, generator = self.block.operators(factorised), self._method.generator
        if generator.basis is None and not generator.moves:
            return states
        return states.transformed(partial(generator.to_lab, elapsed=self.t - self._origin))

    def _as_mixture(self) -> Mixture:
        """Return the present state as a mixture, from which trial trajectories can start."""
        if not self.block:
            return self.start
        vectors, coefficients, _ = self._states(factorised=True)
        norms = np.linalg.norm(vectors[:, 0], axis=0)
        shares = np.abs(coefficients[0]) * norms**2
        used = np.argsort(shares)[np.sort(shares) > 1e-14 * shares.max()]
        return Mixture(shares[used] / shares[used].sum(), (vectors[:, 0, used] / norms[used]).T)

    def _new_plan(
        self, equation: Equation, options: dict[str, Any], heterodyne: bool, record: bool, t: float
    ) -> tuple[Job, Method]:
        """Tabulate the equation up to the time t, and find steps that are short enough."""
        if equation.approximation.bath_memory:  # the next call needs all of the past
            equation = equation.approximated(period=None)
        times = np.array([self.t, t] if equation.may_vary else [0.0, t - self.t])
        probes = PROBES // 16  # a call covers a small part of an evolution
        accuracy = Accuracy(min(Goal().for_tables([], options), TOLERANCE))
        settings = Tabulation(options["max_step"] or math.inf, probes, accuracy, evolved=True)
        found = choose_window(equation, times, settings, self.history)
        generator = found[0] if found else assemble(equation, times, settings, self.history)
        first, rank = not self.rank, self.rank or stepping_rank(options, generator.n)
        start, quiet = self._as_mixture(), {"rank": rank, "map": "serial", "progress_bar": ""}
        if rank == 1:
            start = pure(start.draw(self.keys))
        request = Request(equation.space, times, start, [], options | quiet, heterodyne)
        job, self.rank = request.on(generator).detecting(equation, record, conditional=True), rank
        run = Run(job.for_trial(keep=True), Goal(), read_seeds(0, MIN_SAMPLE), MIN_SAMPLE // 2)
        run.complete()
        done = run.finished()
        assert done and done.tally.diagnostics
        method, plan = done.method, done.method.plan
        self._usual_loss = done.tally.diagnostics.lost.rms[-1] / max(len(plan.steps), 1)
        if first:
            warn_of_single_runs(run.job, plan, equation.split)
        if not self._warned_of_steps and done.assessment.needs_refining:
            self._warned_of_steps = True
            warn_of_steps(run.job, method, done.assessment)
        # A plan that is kept will serve states that no trial has seen, and all their frequencies.
        kept, anywhere = not (equation.may_vary or options["dt"]), random_vectors(generator.n)[:1]
        if kept and (factor := run.chooser.shortfall(plan, anywhere, times[:1])):
            method = plan.finer(math.ceil(factor)).build(run.job)
        return run.job, method

    def _stretched(self, job: Job, plan: Plan, duration: float) -> Method:
        """Return the method for another duration, with steps that are no longer than before."""
        times = np.array([0.0, duration])
        density = job.density if job.options["dt"] else 1 / plan.steps.widths.max()
        return replace(plan, steps=make_steps(times, times, density)).build(job)

    def _converted(self, method: Method) -> Block:
        """Return a copy of the trajectory, in the layout and the basis of this method."""
        generator, old = method.generator, self.block
        if old and method is self._method and method.block.pure:
            return old.copy()
        block = method.begin(self.keys, method.from_lab(self._as_mixture()))
        if old:
            block.scalars[:, : scalars.ROWS] = old.scalars[:, : scalars.ROWS]
            block.clock = old.clock
            block.load(self._states(factorised=True).transformed(generator.from_lab))
        self._origin = self.t
        return block

    def _advanced(self, job: Job, method: Method, rules: StopRules) -> tuple[Block, float]:
        """Return a copy of the trajectory after the method's steps, and the trace lost in each."""
        block = self._converted(method)
        block.scalars[:, scalars.LOST_TRACE] = 0
        try:
            advance_block(method, block, 0, len(method.steps), rules)
        except PositivityError as error:
            t = error.t + self.t - job.times[0]
            raise PositivityError(t, error.state, error.eigenvalue) from None
        return block, abs(block.scalars[0, scalars.LOST_TRACE, 0]) / max(len(method.steps), 1)

    def step(
        self, equation: Equation, options: dict[str, Any], heterodyne: bool, record: bool, t: float
    ) -> tuple[Any, Any]:
        """Return the state at the time t, and the noise on the way if `record`."""
        job, method, duration, origin = self._job, self._method, t - self.t, self._origin
        asked = record, *map(options.get, ("method", "dt", "max_step", "atol", "rtol"))
        known = float(method.steps.widths.sum()) if method and asked == self._planned_for else 0.0
        rules, block, lost = StopRules(equation.space, options["on_negative"] == "raise"), None, 0.0
        # A far longer call may be able to take longer steps, so it gets a plan of its own.
        if job and method and 0 < duration < 4 * known and job.generator.constant:
            if abs(duration - known) > 1e-12 * known + 4 * math.ulp(t):
                method = self._stretched(job, method.plan, duration)
            block, lost = self._advanced(job, method, rules)
        if not (job and method and block) or lost > 10 * self._usual_loss + 1e-9:
            self._origin = origin
            job, method = self._new_plan(equation, options, heterodyne, record, t)
            block, lost = self._advanced(job, method, rules)
            self._usual_loss = max(self._usual_loss, lost)
        block.clock += len(method.steps)
        shift = self.t - job.times[0]
        self.block, self._method, self._job, self.t = block, method, job, t
        self._planned_for = None if equation.may_vary else asked

        if not self.warned and block.scalars[0, scalars.FIRST_TIME, 0] < np.inf:
            self.warned, seen = True, positivity_of(block, 0.0)
            seen = replace(seen, time=seen.time + shift, first_time=(seen.first_time or 0) + shift)
            warn_of_violation(seen, "Multiply what you compute from each state by solver.weight.")
        dW = block.take_increments(heterodyne)[0, : job.monitored] if record else None
        states = self._states(factorised=False)
        block.clear_step_data()
        states = states._replace(coefficients=states.coefficients / (self._signed_weight or 1e-300))
        return states.as_qobj(0, equation.space), dW

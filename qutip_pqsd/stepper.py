"""This module advances the single trajectory of `PSDESolver.start` and `PSDESolver.step`."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .assembly import PROBES, Tabulation, assemble
from .control.loop import Run
from .control.tolerance import Goal
from .control.windows import with_windows
from .errors import PositivityError
from .generator.carrier import without_carrier
from .generator.matrices import random_vectors
from .inputs.equation import Equation
from .inputs.states import Mixture
from .integrators.block import Block, Integrator, States, draw_kets
from .job import Job, count_monitored
from .kernels import scalars
from .redfield.readings import History
from .results.notices import warn_of_single_runs, warn_of_steps, warn_of_violation
from .run.advance import StopRules, advance_block, positivity_of
from .run.plan import Plan
from .run.tally import MIN_SAMPLE
from .seeds import read_seeds
from .stepping.grid import make_steps


class Stepper:
    """A stepper holds one trajectory between calls, with the plan by which it is advanced.

    Each plan is checked by the loop of `run`, on a few trial trajectories from the present state.

    A constant equation keeps its plan from call to call, counting time from each call, until the
    trajectory loses far more trace than those trials did.
    """

    def __init__(self, start: Mixture, t: float, keys: np.ndarray) -> None:
        self.start, self.t, self.keys = start, t, keys
        self.block: Block | None = None
        self.history, self.warned, self._warned_of_steps = History(), False, False
        self.rank = 0  # fixed by the first step
        self._integrator: Integrator | None = None  # the last, in whose basis the block is ...
        self._origin = t  # ... since this time
        self._plan: Plan | None = None
        self._planned_for: Any = None  # what the plan was made for
        self._usual_loss = 0.0  # of trace in one step of that plan

    @property
    def weight(self) -> float:
        return float(self.block.read(scalars.WEIGHT)[0]) if self.block else 1.0

    def forget_plan(self) -> None:
        self._planned_for = None

    def _states(self, factorised: bool) -> States:
        """Return the state in the user's basis, times its weight."""
        assert self.block and self._integrator
        states, generator = self.block.operators(factorised), self._integrator.generator
        if generator.basis is None and generator.carrier is None:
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
    ) -> Plan:
        """Tabulate the equation up to the time t, and find steps that are short enough."""
        times = np.array([self.t, t] if equation.may_vary else [0.0, t - self.t])
        probes = PROBES // 16  # a call covers a small part of an evolution
        longest, tolerance = options["max_step"] or math.inf, Goal().for_tables([], options)
        settings = Tabulation(longest, probes, tolerance, evolved=True)
        found = with_windows(equation, times, settings, self.history)
        generator = found[0] if found else assemble(equation, times, settings, self.history)
        monitored = count_monitored(equation, generator, heterodyne, record, conditional=True)
        if not monitored:
            generator = without_carrier(generator, t - self.t)
        if first := not self.rank:
            rank = generator.n if options["method"] == "full" else options["rank"]
            self.rank = min(rank, generator.n) if isinstance(rank, int) else 1
        start, quiet = self._as_mixture(), {"rank": self.rank, "map": "serial", "progress_bar": ""}
        if self.rank == 1:
            start = Mixture(np.ones(1), draw_kets(self.keys, start.probabilities, start.kets))
        job = Job(
            generator, equation.space, times, start, [], options | quiet, heterodyne, monitored
        )
        run = Run(job.for_trial(keep=True), Goal(), read_seeds(0, MIN_SAMPLE), MIN_SAMPLE // 2)
        run()
        done = run.finished()
        assert done and done.tally.diagnostics
        plan = done.plan
        self._usual_loss = done.tally.diagnostics.lost.rms[-1] / max(len(plan.steps), 1)
        if first:
            warn_of_single_runs(run.job, plan, equation.split)
        if not self._warned_of_steps and done.assessment.needs_refining:
            self._warned_of_steps = True
            warn_of_steps(run.job, plan, done.assessment)
        if not (equation.may_vary or options["dt"]):
            # The plan will serve states that no trial has seen, so it allows for all frequencies.
            factor = plan.method.shortfall(plan, random_vectors(generator.n)[:1], times[:1])
            plan = plan.finer(math.ceil(factor)) if factor else plan
        return plan

    def _stretched(self, plan: Plan, duration: float) -> Plan:
        """Return the plan for another duration, with steps that are no longer than before."""
        times = np.array([0.0, duration])
        density = (
            plan.method.job.density
            if plan.method.job.options["dt"]
            else 1 / plan.steps.widths.max()
        )
        return replace(plan, steps=make_steps(times, times, density))

    def _converted(self, integrator: Integrator) -> Block:
        """Return a copy of the trajectory, in the layout and the basis of this integrator."""
        generator, old = integrator.generator, self.block
        if old and integrator is self._integrator and integrator.holds_kets:
            return old.copy()
        start = self._as_mixture()
        block = integrator.begin(
            self.keys, start.probabilities, generator.rows_from_lab(start.kets)
        )
        if old:
            block.scalars[:], block.clock = old.scalars, old.clock
            block.load(self._states(factorised=True).transformed(generator.from_lab))
        self._origin = self.t
        return block

    def _advanced(self, plan: Plan, rules: StopRules) -> tuple[Block, float]:
        """Return a copy of the trajectory after these steps, and the trace lost in each."""
        block = self._converted(plan.integrator)
        block.scalars[:, scalars.LOST_TRACE] = 0
        try:
            advance_block(plan.integrator, block, 0, len(plan.steps), rules)
        except PositivityError as error:
            t = error.t + self.t - plan.method.job.times[0]
            raise PositivityError(t, error.state, error.eigenvalue) from None
        return block, abs(block.scalars[0, scalars.LOST_TRACE, 0]) / max(len(plan.steps), 1)

    def step(
        self, equation: Equation, options: dict[str, Any], heterodyne: bool, record: bool, t: float
    ) -> tuple[Any, Any]:
        """Return the state at the time t, and the noise on the way if `record`."""
        plan, duration, origin = self._plan, t - self.t, self._origin
        asked = record, *map(options.get, ("method", "dt", "max_step", "atol", "rtol"))
        known = float(plan.steps.widths.sum()) if plan and asked == self._planned_for else 0.0
        rules, block, lost = StopRules(equation.space, options["on_negative"] == "raise"), None, 0.0
        # A far longer call may be able to take longer steps, so it gets a plan of its own.
        if plan and 0 < duration < 4 * known and plan.method.job.generator.constant:
            if abs(duration - known) > 1e-12 * known + 4 * math.ulp(t):
                plan = self._stretched(plan, duration)
            block, lost = self._advanced(plan, rules)
        if not (plan and block) or lost > 10 * self._usual_loss + 1e-9:
            self._origin = origin
            plan = self._new_plan(equation, options, heterodyne, record, t)
            block, lost = self._advanced(plan, rules)
            self._usual_loss = max(self._usual_loss, lost)
        block.clock += len(plan.steps)
        shift = self.t - plan.method.job.times[0]
        self.block, self._integrator, self._plan, self.t = block, plan.integrator, plan, t
        self._planned_for = None if equation.may_vary else asked

        if not self.warned and block.scalars[0, scalars.FIRST_TIME, 0] < np.inf:
            self.warned, seen = True, positivity_of(block, 0.0)
            seen = replace(seen, time=seen.time + shift, first_time=(seen.first_time or 0) + shift)
            warn_of_violation(seen, "Multiply what you compute from each state by solver.weight.")
        dW = block.take_increments(heterodyne)[0, : plan.method.job.monitored] if record else None
        states = self._states(factorised=False)
        block.clear_step_data()
        states = states._replace(coefficients=states.coefficients / (self.weight or 1e-300))
        return states.as_qobj(0, equation.space), dW

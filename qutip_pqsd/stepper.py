"""The one trajectory of `PSDESolver.start` and `step`."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .assembly import PROBES, sample
from .control.notices import warn_of_single_runs, warn_of_violation
from .control.planning import Planner
from .errors import PositivityError
from .generator.carrier import without_carrier
from .inputs.equation import Equation
from .inputs.states import Mixture
from .inputs.table import sketcher
from .integrators.block import Block, Integrator, Operators
from .integrators.kernels import scalars
from .redfield.memory import History
from .run.job import Job, count_monitored
from .run.methods import Plan, SplitMethod
from .run.travel import Rules, positivity_of, travel
from .stepping.grid import lay_steps

_PROBES = PROBES // 16  # for each call, which covers a small part of an evolution
_STRAINED = 0.2  # step times rate, at which a call is taken again: three times the plan's aim
_REFINEMENTS = 12  # each by a factor of 2 or more
_REPLANNED = 1000  # calls, after which the steps may grow again


class Stepper:
    """A constant equation keeps its plan from call to call, counting time from each call."""

    def __init__(self, start: Mixture, t: float, keys: np.ndarray) -> None:
        self.start, self.t, self.keys = start, t, keys
        self.block: Block | None = None
        self.history, self.warned = History(), False
        self.rank = 0  # fixed by the first step
        self._integrator: Integrator | None = None  # the last, in whose basis the block is ...
        self._origin = t  # ... since this time
        self._plan: Plan | None = None
        self._asked: Any = None  # what the plan was made for
        self._calls = 0

    @property
    def weight(self) -> float:
        return float(self.block.read(scalars.WEIGHT)[0]) if self.block else 1.0

    def forget_plan(self) -> None:
        self._asked = None

    def _states(self, factorised: bool) -> Operators:
        """In the user's basis, with their weight."""
        assert self.block and self._integrator
        states, generator = self.block.operators(factorised), self._integrator.generator
        if generator.basis is None and generator.carrier is None:
            return states
        return states.turned(partial(generator.to_lab, elapsed=self.t - self._origin))

    def _here(self) -> Mixture:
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
        times = np.array([self.t, t] if equation.may_vary else [0.0, t - self.t])
        generator = sample(equation, times, options["max_step"] or math.inf, _PROBES, self.history)
        monitored = count_monitored(equation, generator, heterodyne, record, conditional=True)
        if not monitored:
            generator = without_carrier(generator, t - self.t)
        if first := not self.rank:
            self.rank = min(options["rank"], generator.n) if isinstance(options["rank"], int) else 1
        single = {**options, "keep_runs_results": True}
        job = Job(generator, equation.space, times, self._here(), [], single, heterodyne, monitored)
        plan = Planner(job).plan(self.rank)
        if first:
            warn_of_single_runs(job, plan, equation.split)
        if isinstance(plan.method, SplitMethod) and not (equation.may_vary or options["dt"]):
            # The plan will serve states that no pilot has seen, so it allows for all frequencies.
            bound = plan.method.pilots(self.rank).bound
            if bound.measurable and not plan.method.is_whole(self.rank):
                needed = bound.steps_against_aliasing(sketcher(generator.n)[:1], times[:1])
                plan = plan.finer(max(1, math.ceil(needed / len(plan.steps))))
        return plan

    def _stretched(self, plan: Plan, duration: float) -> Plan:
        """With steps that are no longer than before."""
        times = np.array([0.0, duration])
        density = (
            plan.method.job.density
            if plan.method.job.options["dt"]
            else 1 / plan.steps.widths.max()
        )
        return replace(plan, steps=lay_steps(times, times, density))

    def _adopt(self, integrator: Integrator) -> Block:
        """A copy of the trajectory, in the layout and the basis of this integrator."""
        generator, old = integrator.generator, self.block
        if old and integrator is self._integrator and integrator.holds_kets:
            return old.copy()
        start = self._here()
        block = integrator.begin(
            self.keys, start.probabilities, generator.rows_from_lab(start.kets)
        )
        if old:
            block.scalars[:], block.clock = old.scalars, old.clock
            block.load(self._states(factorised=True).turned(generator.from_lab))
        self._origin = self.t
        return block

    def step(
        self, equation: Equation, options: dict[str, Any], heterodyne: bool, record: bool, t: float
    ) -> tuple[Any, Any]:
        """The state at time t, and the noise on the way if `record`."""
        plan, duration = self._plan, t - self.t
        asked = record, self._calls // _REPLANNED, *map(options.get, ("method", "dt", "max_step"))
        known = float(plan.steps.widths.sum()) if plan and asked == self._asked else 0.0
        if not plan or not 0 < duration < 4 * known or not plan.method.job.generator.constant:
            plan = self._new_plan(equation, options, heterodyne, record, t)
        elif abs(duration - known) > 1e-12 * known + 4 * math.ulp(t):
            plan = self._stretched(plan, duration)
        rules = Rules(equation.space, options["on_negative"] == "raise")
        shift, origin = self.t - plan.method.job.times[0], self._origin
        for left in range(_REFINEMENTS, -1, -1):
            self._origin = origin
            block = self._adopt(plan.integrator)
            block.scalars[:, scalars.STRAIN] = 0
            try:
                travel(plan.integrator, block, 0, len(plan.steps), rules)
            except PositivityError as error:
                raise PositivityError(error.t + shift, error.state, error.eigenvalue) from None
            strain = block.scalars[0, scalars.STRAIN, 0]
            if strain < _STRAINED or options["dt"] or not left:
                break
            plan = plan.finer(min(math.ceil(2 * strain / _STRAINED), 16))
        block.clock += len(plan.steps)
        self.block, self._integrator, self._plan, self.t = block, plan.integrator, plan, t
        self._asked, self._calls = None if equation.may_vary else asked, self._calls + 1

        if not self.warned and block.scalars[0, scalars.FIRST_TIME, 0] < np.inf:
            self.warned, seen = True, positivity_of(block, 0.0)
            seen = replace(seen, time=seen.time + shift, first_time=(seen.first_time or 0) + shift)
            warn_of_violation(seen, "Multiply what you compute from each state by solver.weight.")
        dW = block.take_increments(heterodyne)[0, : plan.method.job.monitored] if record else None
        states = self._states(factorised=False)
        block.rest()
        states = states._replace(coefficients=states.coefficients / (self.weight or 1e-300))
        return states.as_qobj(0, equation.space), dW

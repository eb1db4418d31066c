"""Judge the step by what the trajectories have met, since the pilots may have missed it."""

import math

from ..results.tally import Tally
from ..run.methods import Plan, SplitMethod
from ..run.recorder import STRAINED, sample_indices
from .tolerance import Goal

_MATERIAL = 1e-3  # the mean of min(strain, 1)^2 over strained trajectories: about the bias allowed
_AIM = 0.1  # the strain that a refinement aims at
_ALIASED = 2.5  # radians of the dissipator's fastest frequency in one step. At 2 pi it is missed.
_LARGEST_FACTOR = 16  # in one refinement: what too long a step measures is rough
_COARSE_DT = 5  # times the automatic step, beyond which the option dt draws a warning
_AGAIN = 100  # times more trajectories, before frequencies are measured again


class Watch:
    def __init__(self, plan: Plan, goal: Goal, ntraj: int) -> None:
        self.plan, self.goal, self.ntraj = plan, goal, ntraj
        self._looked_at = 0  # trajectories, when frequencies were last measured

    def __call__(self, tally: Tally, final: bool) -> int:
        """By what factor the steps should be shorter. 1 if they are fine."""
        if not self.plan.integrator.order:
            return 1
        bias = self.goal.excess_bias(tally) if tally.bias and tally.count > 1 else 0.0
        # The new step leaves half of the bias that is allowed.
        factor = max(self._strain(tally, final), self._aliasing(tally, final), math.sqrt(2 * bias))
        return min(math.ceil(factor), _LARGEST_FACTOR) if factor > 1 else 1

    def _strain(self, tally: Tally, final: bool) -> float:
        signs = tally.signs
        # Before the end, a few strained trajectories may yet prove to be rare.
        count = tally.count if final or signs.strained > 3 else self.ntraj
        if signs.strained <= _MATERIAL * count:
            return 0.0
        typical = math.exp(signs.log_strain / signs.strained)
        return typical / _AIM if not tally.bias else typical / STRAINED * (typical > 2 * STRAINED)

    def _aliasing(self, tally: Tally, final: bool) -> float:
        method, steps = self.plan.method, self.plan.steps
        assert isinstance(method, SplitMethod)
        bound = method.pilots(self.plan.rank).bound
        due = tally.count > (self._looked_at if final else _AGAIN * self._looked_at)
        if not (due and bound.measurable):
            return 0.0
        self._looked_at, samples = tally.count, tally.signs.samples
        if (2 * steps.widths * bound.by_step(bound.energy, steps) * bound.unit).max() < _ALIASED:
            return 0.0
        times = method.job.times[sample_indices(len(method.job.times))]
        excess = bound.steps_against_aliasing(samples, times) / len(steps)
        return excess * (excess > _ALIASED)

    def of_given_steps(self, tally: Tally) -> float:
        """The same for steps that the user chose, with more patience."""
        plan, factor = self.plan, float(self(tally, final=True))
        if plan.integrator.order and plan.rank == 1:
            assert isinstance(plan.method, SplitMethod)
            excess = plan.method.excess(plan.rank, plan.steps)
            factor = max(factor, excess * (excess > _COARSE_DT))
        return factor

"""This module is the interface between the control loop and the methods.

A `Method` says what it would cost, lays the steps of a `Plan`, and builds that plan's `Integrator`.
The loop knows nothing else of it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..integrators.block import Integrator
from ..job import Job
from ..stepping.features import jumps
from ..stepping.grid import Steps, make_steps

# The companion's steps are this many times as long. At second order its error is then nine times
# ours, so that the difference shows our error with an eighth of the noise, at a third of the cost.
COARSER = 3
_LARGEST_FACTOR = 16  # in one refinement, since a step that is far too long measures only roughly


class Method:
    """A method is one way to solve one job.

    A subclass gives `name`, `seconds`, `steps` and `build`.
    """

    name: str
    automatic = True  # whether method="auto" considers it
    is_preferred = False  # whether that then considers no other
    aim = 2e-3  # the step's error that is allowed without target_tol, over an observable's scale

    def __init__(self, job: Job) -> None:
        self.job = job

    def refusal(self, rank: int) -> str | None:
        """Return why it cannot serve, as the end of a sentence that begins with its name."""
        if self.job.monitored:
            return "has no noise for each channel, which a record and heterodyne=False need"
        return None

    def seconds(self, rank: int) -> tuple[float, float]:
        """Estimate the time to prepare, and that for each trajectory, by what is known so far."""
        raise NotImplementedError

    def measure_rates(self, rank: int) -> bool:
        """Find out more about the steps that are needed. Returns False if there is no more."""
        return False

    def steps(self, rank: int) -> Steps:
        """Return the first guess at the steps."""
        raise NotImplementedError

    def build(self, plan: "Plan") -> Integrator:
        """Return the integrator that takes the steps of this plan."""
        raise NotImplementedError

    def rough(self, factor: float) -> Integrator | None:
        """Return an integrator for kets with steps so many times too long, if that is cheap."""
        return None

    def shortfall(self, plan: "Plan", samples: np.ndarray, times: np.ndarray) -> float:
        """Return by what factor the steps are too long for Richardson's rule, or else 0.

        `samples` holds a superposition of the trajectories for each of `times`.
        """
        return 0.0

    def refined(self, plan: "Plan", steps: float, exponentials: float) -> "Plan | None":
        """Return a plan that divides the two parts of the error by these factors, or None."""
        factor = min(steps ** (1 / (plan.integrator.order or 1)), _LARGEST_FACTOR)
        finer = plan.finer(math.ceil(factor)) if factor > 1 else plan
        return replace(finer, tightening=plan.tightening * max(exponentials, 1))

    def caveat(self, rank: int) -> str | None:
        """Return what a user who looks at single runs should know."""
        return None

    def steps_between(self, edges: np.ndarray, density: np.ndarray | float) -> Steps:
        """Return steps between these edges, at least `density` per unit time.

        The options dt and max_step may ask for more.
        """
        return make_steps(self.job.times, edges, np.maximum(density, self.job.density))

    def count(self, edges: np.ndarray, density: np.ndarray | float) -> float:
        """Return how many steps `steps_between` would give."""
        counts = np.diff(edges) * np.maximum(density, self.job.density)
        return float(np.maximum(np.ceil(counts), 1).sum())


class Extrapolation(NamedTuple):
    """This is Richardson's rule, from the difference of two solutions to the first one's error.

    If the errors are C h^p and C H^p, the first is that difference times h^p / (H^p - h^p).
    """

    rows: np.ndarray  # for each output time, the next one at which both have the end of a step
    factors: np.ndarray

    def __call__(self, difference: np.ndarray) -> np.ndarray:
        return (difference[self.rows].T * self.factors).T


@dataclass(frozen=True)
class Plan:
    """A plan is a method with a rank, a grid of steps and tolerances: all that a run needs."""

    method: Method
    rank: int
    steps: Steps
    tightening: float = 1.0  # by which the method's tolerances are divided

    @cached_property
    def integrator(self) -> Integrator:
        return self.method.build(self)

    def finer(self, factor: int) -> "Plan":
        return replace(self, steps=self.steps.finer(factor))

    def coarser(self) -> tuple["Plan", np.ndarray]:
        """Return the plan with longer steps, and which of the output times they still end on."""
        steps, shared = self.steps.coarser(COARSER, jumps(self.method.job.generator))
        return replace(self, steps=steps), shared

    def extrapolation_from(self, other: "Plan", shared: np.ndarray) -> Extrapolation:
        """Return the rule for another plan, whose steps end on the `shared` output times."""
        own, theirs = (p.steps.elapsed(self.integrator.order + 1) for p in (self, other))
        # Where the steps so far have been much the same, wait for a time by which they differ.
        differing = np.flatnonzero(shared & (np.abs(theirs - own) > own / 2))
        if not len(differing):
            return Extrapolation(np.arange(len(own)), 0 * own)
        rows = differing[np.searchsorted(differing[:-1], np.arange(len(own)))]
        return Extrapolation(rows, own / (theirs - own)[rows])

    def halved(self) -> tuple["Plan", Extrapolation]:
        other = self.finer(2)
        return other, self.extrapolation_from(other, np.ones(len(self.steps.stops), bool))

    @cached_property
    def companion(self) -> tuple["Plan | None", Extrapolation] | None:
        """The plan of a second solution that shows the step's error, and the rule for reading it.

        That plan is None if the blocks carry the second solution themselves.
        """
        order, times = self.integrator.order, len(self.steps.stops)
        if not (order and len(self.steps)):
            return None
        if self.integrator.holds_matrices:  # steps are halved, and only half the order is assumed
            return None, Extrapolation(np.arange(times), np.full(times, 2 ** (-order / 2)))
        other, shared = self.coarser()
        rule = self.extrapolation_from(other, shared)
        return (other, rule) if rule.factors.any() else self.halved()  # too few steps to join

"""What the control loop knows of a method, and the `Plan` that it builds one from."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .. import costs, limits
from ..generator.generator import Generator
from ..inputs.mixture import Mixture
from ..job import Job
from ..kernels.lanes import WIDTH
from ..stepping.features import jumps
from ..stepping.grid import Steps, make_steps
from .block import Block, KetBlock
from .precision import AIM, Precision

# The companion's steps are this many times as long. At second order its error is then nine times
# ours, so that the difference shows our error with an eighth of the noise, at a third of the cost.
COARSER = 3
_LARGEST_FACTOR = 16  # in one refinement, since a step that is far too long measures only roughly


class Priority(IntEnum):
    """Of the methods that can serve, only those of the highest priority are compared by cost."""

    LAST_RESORT, USUAL, PREFERRED = range(3)


class Mesh(NamedTuple):
    """The stretches of time between `edges`, and the steps per unit time that each needs."""

    edges: np.ndarray
    density: np.ndarray | float = 0.0

    def steps(self, job: Job) -> Steps:
        """Return so many steps, or more if the options dt or max_step ask for that."""
        return make_steps(job.times, self.edges, np.maximum(self.density, job.density))

    def num_steps(self, job: Job) -> float:
        counts = np.diff(self.edges) * np.maximum(self.density, job.density)
        return float(np.maximum(np.ceil(counts), 1).sum())


@dataclass(frozen=True)
class Plan:
    """How a job is to be solved. It is plain data, from which a method is built."""

    method: type["Method"]
    rank: int
    steps: Steps
    precision: Precision = Precision()
    tightening: float = 1.0  # by which refinements have divided the method's tolerances
    caveat: str = ""  # what a user who looks at single runs should know

    def finer(self, factor: int) -> "Plan":
        return replace(self, steps=self.steps.finer(factor))

    def build(self, job: Job) -> "Method":
        """Return its method, with the arrays for these steps."""
        return self.method(job, self)

    def precise(self, job: Job) -> "Plan":
        """Return the plan with the precision that its method asks for these steps."""
        return replace(self, precision=self.method.precision(job, self))

    def coarser(self, job: Job) -> tuple["Plan", np.ndarray]:
        """Return the plan with longer steps, and which of the output times they still end on."""
        steps, shared = self.steps.coarser(COARSER, jumps(job.generator, job.times[-1]))
        return replace(self, steps=steps), shared


class Method(ABC):
    """One way to step trajectories.

    The class says what it supports and what it costs, and runs no trajectory to do so. An instance
    holds the arrays for one plan, and is pickled to reach workers. A subclass gives `name`, `mesh`,
    `seconds` and `advance`, and sets `cost` and `order`.
    """

    name: str  # in the stats of a result
    block: type[Block] = KetBlock
    deterministic = False  # whether it evolves the density matrix, with a coarser one beside it
    drains = False  # whether it takes sinks, and adds up their yields
    leaves_trail = False  # whether `advance` fills the `trail` of a block

    cost: float  # rough seconds for each trajectory and step
    order = 0  # of the mean's error in the step, or 0 if the step leaves none
    error = 0.0  # in the state over the whole run, from its exponentials: measured as they are made
    rounding = 0.0  # the part of that which also changes the trace, and so any offset of a value
    later_error = 0.0  # from the tables, if it makes more of them as it goes
    vectors = 1  # kets of working memory for each trajectory
    batch = WIDTH  # blocks are a multiple of this many trajectories
    efficient_block = WIDTH  # and cost no less for each if they are smaller than this
    smallest_block = 0  # a block of fewer is slow even where a larger one would leave the cache

    # What it supports.

    @classmethod
    def refusal(cls, job: Job, rank: int) -> str | None:
        """Return why it cannot serve, as the end of a sentence that begins with its name."""
        if job.generator.sinks and not cls.drains:
            return "takes no sinks"
        if job.monitored:
            return "has no noise for each channel, which a record and heterodyne=False need"
        return "steps only kets, at rank 1" if cls.block.pure and rank > 1 else None

    @classmethod
    def priority(cls, job: Job, rank: int) -> Priority:
        return Priority.USUAL

    @classmethod
    def for_kets(cls, job: Job) -> type["Method"]:
        """Return the method that takes the same step at rank 1."""
        return cls

    # What it needs, and what that costs.

    @classmethod
    def measure_rates(cls, job: Job) -> Any:
        """Return the rates that limit its step, if it has any to measure."""
        return None

    @classmethod
    @abstractmethod
    def mesh(cls, job: Job, rank: int, rates: Any) -> Mesh:
        """Return the first guess at the steps. While `rates` is None, it is the fewest possible."""

    @classmethod
    @abstractmethod
    def seconds(cls, job: Job, rank: int, steps: float) -> tuple[float, float]:
        """Estimate the time to prepare so many steps, and that for each trajectory."""

    @classmethod
    def slowdown(cls, job: Job, tightening: float) -> float:
        """Return by what factor a plan that is so much tighter is slower, if its order is low."""
        return 1.0

    @classmethod
    def first_plan(cls, job: Job, rank: int, rates: Any) -> Plan:
        return Plan(cls, rank, cls.mesh(job, rank, rates).steps(job))

    @classmethod
    def aim(cls, job: Job) -> float:
        """Return the step's error that is allowed without target_tol."""
        return AIM

    @classmethod
    def precision(cls, job: Job, plan: Plan) -> Precision:
        """Return the precision that this plan needs."""
        return Precision(atol=AIM / plan.tightening)

    # How it steps.

    def __init__(self, job: Job, plan: Plan) -> None:
        self.plan, self.steps, self.generator = plan, plan.steps, job.generator

    @property
    def sinks(self) -> int:
        """For how many yields its blocks have room."""
        return len(self.generator.sinks)

    @property
    def error_share(self) -> float:
        """At full rank, the fine solution's error over its distance from the coarse one.

        Its steps are halved, and only half the order is assumed.
        """
        return 2 ** (-self.order / 2)

    def from_lab(self, start: Mixture) -> Mixture:
        """Take an initial state from the user's basis to that of `generator`."""
        turned = self.generator.basis is not None
        return start.transformed(self.generator.rows_from_lab) if turned else start

    def begin(self, keys: np.ndarray, start: Mixture) -> Any:
        """Return a block that starts from this mixture, given in the basis of `generator`."""
        return KetBlock(keys, start, self.sinks)

    @abstractmethod
    def advance(self, block: Any, first: int, last: int, strict: bool) -> bool:
        """Take steps first..last. If `strict`, stop at a violation and return False."""

    def stretches(self, block: Block, first: int, last: int) -> Iterator[tuple[int, int]]:
        """Yield the steps first..last in short parts, since a kernel cannot be interrupted."""
        seconds = self.cost * max(block.count, self.batch)
        size = max(1, int(limits.SHORT_TIME / seconds))
        for start in range(first, last, size):
            limits.check_time(seconds / 4 * self.block.pure)  # `cost` is good to a factor of 4
            yield start, min(start + size, last)

    def refined(self, steps: float, exponentials: float) -> Plan | None:
        """Return a plan that divides the two parts of the error by these factors, or None."""
        factor = min(steps ** (1 / (self.order or 1)), _LARGEST_FACTOR)
        finer = self.plan.finer(math.ceil(factor)) if factor > 1 else self.plan
        return replace(finer, tightening=finer.tightening * max(exponentials, 1))


def working_generator(job: Job, eigenbasis: bool) -> Generator:
    """Return the job's generator, in the eigenbasis of H if that is allowed and pays.

    It does where the dissipator is dense anyway, since H is then only a phase.
    """
    generator = job.generator
    dense = generator.H.constant and all(op.filled for op in generator.operators)
    if eigenbasis and dense and generator.operators and generator.n > costs.SMALL:
        return job.shared(Generator.in_eigenbasis, generator)
    return generator

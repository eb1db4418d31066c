"""The base of the methods that alternate between H and the dissipator.

Their step is limited by rates that depend on the state. So the first guess measures those on the
initial state, and the chooser improves it with pilots.
"""

import math
from abc import abstractmethod
from functools import partial

import numpy as np

from .. import costs
from ..job import Job
from ..kernels.lanes import WIDTH
from ..stepping.bounds import STEP_LIMIT_POSITIVE, STEP_LIMIT_SIGNED, Rates, StepBound
from .method import COARSER, Mesh, Method, working_generator
from .precision import AIM

# Measured on driven cavities: a varying H takes 4 to 14 products for each radian and for each step,
# and finding its substeps takes as long as those products do in 20 to 230 trajectories.
_PRODUCTS, _SUBSTEP_SEARCH = 8, 100


class Split(Method):
    """A method whose step is half a step under H, a kick by the dissipator, and the other half."""

    drains = True
    eigenbasis = False  # whether it may go to the eigenbasis of H
    # The midpoint rule errs by about the bend of the dissipator within a step.
    chord_error = AIM / 2
    fewest_steps = COARSER  # so that the companion can join some of them

    @classmethod
    def bound(cls, job: Job) -> StepBound:
        generator = working_generator(job, cls.eigenbasis)
        make = partial(StepBound, generator, job.times, cls.chord_error)
        return job.shared.under((StepBound, generator, cls.chord_error), make)

    @classmethod
    def limits(cls, job: Job, rank: int) -> tuple[float, float]:
        """Return the step limit and the slack for `StepBound`.

        As a rule, its steps then leave an error of about a quarter of the aim.
        """
        if rank == 1 or job.monitored:
            return STEP_LIMIT_SIGNED if job.generator.signed else STEP_LIMIT_POSITIVE, 1.0
        slack = math.sqrt(4 * job.accuracy / AIM) if job.accuracy else 1.0
        return STEP_LIMIT_POSITIVE, float(np.clip(slack, 1 / 32, 4))

    @classmethod
    def measure_rates(cls, job: Job) -> Rates | None:
        """Return the rates on the initial state, which the dissipator may well leave alone."""
        if not (bound := cls.bound(job)).measurable:
            return None
        rates = bound.measure([bound.generator.rows_from_lab(job.start.examples(WIDTH))])
        return rates._replace(magnitude=max(rates.magnitude, rates.dissipation))

    @classmethod
    def mesh(cls, job: Job, rank: int, rates: Rates | None) -> Mesh:
        bound = cls.bound(job)
        if job.options["dt"] or not bound.measurable:
            return Mesh(bound.edges)
        needed = bound(rates, *cls.limits(job, rank)) if rates else 0.0
        return Mesh(bound.edges, np.maximum(needed, cls.fewest_steps / job.span))

    @classmethod
    @abstractmethod
    def kick_seconds(cls, job: Job, rank: int) -> float:
        """Estimate the time for one trajectory and step, without that of a varying H."""

    @classmethod
    def seconds(cls, job: Job, rank: int, steps: float) -> tuple[float, float]:
        bound, H, turning = cls.bound(job), job.generator.H, 0.0
        if not H.constant:
            radians = bound.energy @ np.diff(bound.edges) * bound.unit
            turning = _PRODUCTS * (radians + steps) * rank * H.cost
        pilots = costs.PILOTS * (rank == 1) * (1 + job.generator.num_channels / 10)
        return pilots + _SUBSTEP_SEARCH * turning, steps * cls.kick_seconds(job, rank) + turning

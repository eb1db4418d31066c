"""This module lists the methods.

Each estimates its cost, lays its steps and builds its integrator.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .. import costs, limits
from ..generator.generator import Generator
from ..inputs.observables import most_levels
from ..integrators import master
from ..integrators.block import Integrator
from ..integrators.dense import Dense, DenseCut
from ..integrators.dissipation import Dissipation
from ..integrators.factor import Factor, rounding_in_single
from ..integrators.full import MATRICES, Integrated, Propagated
from ..integrators.liouvillian import Superoperators, preparation_seconds
from ..integrators.precision import fits_single
from ..integrators.propagators import Precision
from ..integrators.sparse import Sparse, choose_substeps
from ..integrators.spectral import Spectral
from ..job import Job
from ..limits import MOST_STEPS, require_count
from ..stepping.bounds import STEP_LIMIT_POSITIVE, STEP_LIMIT_SIGNED
from ..stepping.features import panels
from ..stepping.grid import Steps, inside, make_steps
from .pilots import Pilots
from .plan import COARSER, Method, Plan

# The dense mean is right for any step, but single kets follow the paper's diffusion only if the
# step times the fastest rate is this small. Above rank 1 it need only keep the cuts even.
_DENSE_DECAY, _CUT_DECAY = 0.01, 0.5
_STIFF = 2e5  # dense steps, beyond which the fastest rates are resolved only for single runs
# Step times dissipative rate, which keeps a first order within its aim.
_STEP_LIMIT_SPECTRAL = 0.004
_ALIASED = 2.5  # radians of the dissipator's fastest frequency in a step: below Nyquist's pi


def _for_products(generator: Generator) -> Generator:
    """Go to the eigenbasis of H if the dissipator is dense anyway, so that H is only a phase."""
    steady = generator.H.constant and all(op.filled for op in generator.operators)
    large = generator.operators and generator.n > costs.SMALL
    return generator.in_eigenbasis() if steady and large else generator


class FullMethod(Method):
    """This method evolves the density matrix, by propagators or by a Runge-Kutta method."""

    name, is_preferred = "full", True

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        atol, rtol = job.options["atol"], job.options["rtol"]
        # A first guess for the coarse solution, of which the fine one has a few per cent of the
        # error.
        levels = most_levels(job.observables)
        first = 3 * min(job.accuracy / levels, 1e-2) if job.accuracy else 1e-6
        self.aim, self.tolerances = 1e-5, np.full(2, first)
        if atol is not None or rtol is not None:  # the other has mesolve's default
            given = np.array([1e-8 if atol is None else atol, 1e-6 if rtol is None else rtol])
            self.aim, self.tolerances = math.inf, np.minimum(given + 1e-300, job.accuracy or 1)

    def refusal(self, rank: int) -> str | None:
        if rank < self.job.n or self.job.options["method"] not in ("auto", "full", *_STORAGE):
            return f"needs the full rank, {self.job.n}"
        return super().refusal(rank)

    @cached_property
    def _seconds(self) -> tuple[float, float]:
        """The estimated times with propagators, and with the Runge-Kutta method."""
        job, asked = self.job, self.job.options["method"]
        fits = limits.fits(16.0 * MATRICES * job.n**2)
        dense = 3 * preparation_seconds(job.generator, job.times, len(job.times))
        integrated = master.seconds(job.generator, job.span, self.tolerances[0])
        if asked in _STORAGE:
            return (dense, math.inf) if asked == "dense" else (math.inf, integrated)
        return dense if job.n <= costs.SMALL else math.inf, integrated if fits else math.inf

    @property
    def _is_dense(self) -> bool:
        return self._seconds[0] < self._seconds[1]

    def seconds(self, rank: int) -> tuple[float, float]:
        return 0.0, min(self._seconds)

    def steps(self, rank: int) -> Steps:
        """Return one step to each output time. The integrator divides them as it needs."""
        edges = np.unique(self.job.times)
        return (
            self.steps_between(edges, 0.0)
            if self._is_dense
            else make_steps(self.job.times, edges, 0.0)
        )

    @cached_property
    def _generator(self) -> Generator:
        generator = self.job.generator
        return generator if self.job.options["method"] == "sparse" else _for_products(generator)

    def build(self, plan: Plan) -> Integrator:
        job, (atol, rtol) = self.job, self.tolerances / plan.tightening
        if self._is_dense:
            return Propagated(Superoperators(job.generator), plan.steps, 16 * atol)
        ends = job.times[0] + np.array([0, plan.steps.widths.sum()])
        equation = master.MasterEquation(
            self._generator,
            ends if job.generator.constant else job.times[[0, -1]],
            (float(atol), max(float(rtol), 100 * np.finfo(float).eps)),  # SciPy's least rtol
            1 / job.density if job.density else math.inf,
            job.options["method"] == "blas" or None,
        )
        return Integrated(equation, plan.steps)

    def refined(self, plan: Plan, steps: float, exponentials: float) -> Plan | None:
        """Return a plan with tighter tolerances, or None once only rounding is left."""
        eps, atol = np.finfo(float).eps, self.tolerances[0] / plan.tightening
        if atol < eps**2 or (self._is_dense and (atol < eps or self.job.generator.constant)):
            return None
        return replace(plan, tightening=plan.tightening * max(4 * steps, exponentials, 16))


_STORAGE = "dense", "sparse", "blas"  # at full rank, these names choose how it is integrated


class DenseMethod(Method):
    """This method applies the master equation's propagators, with a draw or a cut after each."""

    name = "dense"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.rates: np.ndarray | None = None  # by panel, once they are learnt
        self.is_preferred = job.n <= 3  # it has no step error, and there it is never far behind
        self.automatic = self.is_preferred or (job.n <= costs.SMALL and not job.generator.closed)

    def refusal(self, rank: int) -> str | None:
        return "leaves the full rank to 'full'" if rank == self.job.n else super().refusal(rank)

    @cached_property
    def source(self) -> Superoperators:
        return Superoperators(self.job.generator)

    @cached_property
    def edges(self) -> np.ndarray:
        return panels(self.job.generator, self.job.times, 3 * _DENSE_DECAY, with_hamiltonian=False)

    def measure_rates(self, rank: int) -> bool:
        if self.rates is not None or self.job.options["dt"]:
            return False
        rates = self.source.decay_rates(inside(self.edges).ravel())
        self.rates = np.sort(rates).reshape(3, -1, rates.shape[1]).max(axis=0)
        return True

    def _density(self, rank: int) -> tuple[np.ndarray | float, bool]:
        """Return the steps per unit time, and whether they leave the fastest rates unresolved."""
        if self.rates is None:
            return 0.0, False
        densities = self.rates / (_DENSE_DECAY if rank == 1 else _CUT_DECAY)
        count = np.diff(self.edges) @ densities[:, -1]
        if stiff := count > _STIFF and (count > MOST_STEPS or not self.job.shows_single_runs):
            densities = np.where(densities * self.job.span > _STIFF / 10, 0, densities)
        return densities.max(axis=1), stiff

    def caveat(self, rank: int) -> str | None:
        if not self._density(rank)[1]:
            return None
        return (
            "The fastest rates are too fast to resolve, so each step covers them whole. That adds "
            "no error to averages. Single runs are valid draws of the state, but follow the "
            "paper's diffusion only for the slower rates."
        )

    def seconds(self, rank: int) -> tuple[float, float]:
        generator, count = self.job.generator, self.count(self.edges, self._density(rank)[0])
        each = (Dense if rank == 1 else DenseCut).estimate(generator)
        return preparation_seconds(generator, self.job.times, count), count * each

    def steps(self, rank: int) -> Steps:
        self.measure_rates(rank)
        if self.rates is not None:  # beyond this limit the slow rates would be lost to rounding
            count = float(np.diff(self.edges) @ self.rates[:, -1]) / _DENSE_DECAY
            require_count(count, "steps", "Shorten tlist, or check the units of the rates.", 1e13)
        return self.steps_between(self.edges, self._density(rank)[0])

    def rough(self, factor: float) -> Integrator:
        self.measure_rates(1)
        return self.build(
            Plan(self, 1, self.steps_between(self.edges, self._density(1)[0] / factor))
        )

    def build(self, plan: Plan) -> Integrator:
        tolerance = self.aim / plan.tightening
        if plan.rank == 1:
            return Dense(self.source, plan.steps, tolerance)
        return DenseCut(self.source, plan.steps, plan.rank, tolerance)


class SplitMethod(Method):
    """This is the base of the methods that alternate between H and the dissipator."""

    dense: bool | None = None

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._pilots: dict[bool, Pilots] = {}
        self._dissipations: dict[bool, Dissipation] = {}
        self._precisions: dict[tuple[float, float], Precision] = {}

    @cached_property
    def generator(self) -> Generator:
        return self.job.generator

    def dissipation(self, single: bool) -> Dissipation:
        if single not in self._dissipations:
            found = Dissipation(self.generator, self.job.monitored, self.dense, single)
            self._dissipations[single] = found
        return self._dissipations[single]

    @cached_property
    def _fits_single(self) -> bool:
        return not self.job.monitored and fits_single(self.generator, self.job.accuracy or 0.0)

    def refusal(self, rank: int) -> str | None:
        return None

    def in_lanes(self, rank: int) -> bool:
        """Return whether the kernels for kets take the step."""
        return False

    def pilots(self, rank: int) -> Pilots:
        lanes = self.in_lanes(rank)
        if lanes not in self._pilots:
            # The midpoint rule errs by about the bend of the dissipator within a step. Above rank
            # 1 the run measures that error sharply, so the first guess can be bolder.
            chord_error = self.aim / 2 if lanes else 5 * self.aim
            self._pilots[lanes] = Pilots(self.job, self.generator, chord_error)
        return self._pilots[lanes]

    def _limits(self, rank: int) -> tuple[float, float]:
        """Return the step limit and the slack for `StepBound`.

        As a rule, its steps then leave an error of about a quarter of `aim`.
        """
        if rank == 1 or self.job.monitored:
            return STEP_LIMIT_SIGNED if self.generator.signed else STEP_LIMIT_POSITIVE, 1.0
        slack = math.sqrt(4 * self.job.accuracy / self.aim) if self.job.accuracy else 1.0
        return STEP_LIMIT_POSITIVE, float(np.clip(slack, 1 / 32, 4))

    def density(self, rank: int) -> np.ndarray | float:
        """Return the steps per unit time that the equation needs.

        There are always enough for the companion to join some of them.
        """
        pilots = self.pilots(rank)
        if not pilots.bound.measurable:
            return 0.0
        needed = pilots.bound(pilots.rates, *self._limits(rank)) if pilots.rates else 0.0
        return np.maximum(needed, (COARSER if self.in_lanes(rank) else COARSER**2) / self.job.span)

    def _asked(self, rank: int) -> tuple[np.ndarray, np.ndarray | float]:
        return self.pilots(rank).bound.edges, 0.0 if self.job.options["dt"] else self.density(rank)

    def _step_seconds(self, rank: int) -> float:
        fits = rank == 1 or limits.fits(Factor.bytes(self.generator, rank, self._fits_single))
        return Factor.estimate(self.generator, rank) if fits else math.inf

    def seconds(self, rank: int) -> tuple[float, float]:
        generator, bound = self.generator, self.pilots(rank).bound
        count, propagation = self.count(*self._asked(rank)), 0.0
        if not generator.H.constant:
            radians = bound.energy @ np.diff(bound.edges) * bound.unit
            propagation = 8 * (radians + count) * rank * generator.H.cost
        pilots = costs.PILOTS * (rank == 1) * (1 + generator.num_channels / 10)
        return pilots + 100 * propagation, count * self._step_seconds(rank) + propagation

    def measure_rates(self, rank: int) -> bool:
        """Measure the rates on the initial state, or else on the next pilot run.

        The mean at a rank above 1 needs no pilots, since a few trajectories show its error.
        """
        if self.job.options["dt"]:
            return False
        pilots, piloted = self.pilots(rank), rank == 1 or self.job.shows_single_runs
        return pilots.guess() or (
            piloted and pilots.refine(self.steps_between, self._pilot, self._limits(rank)[0])
        )

    def rough(self, factor: float) -> Integrator:
        self.pilots(1).guess()
        return self._pilot(self.steps_between(self.pilots(1).bound.edges, self.density(1) / factor))

    def _pilot(self, steps: Steps) -> Integrator:
        return self._integrator(1, steps, Precision())

    def steps(self, rank: int) -> Steps:
        while self.measure_rates(rank):
            pass
        return self.steps_between(*self._asked(rank))

    def shortfall(self, plan: Plan, samples: np.ndarray, times: np.ndarray) -> float:
        """Check for aliasing, by which two different steps can agree on a wrong answer."""
        pilots, steps = self.pilots(plan.rank), plan.steps
        bound, factor = pilots.bound, 0.0
        if not bound.measurable:
            return factor
        if (2 * steps.widths * bound.by_step(bound.energy, steps) * bound.unit).max() > _ALIASED:
            factor = bound.steps_against_aliasing(samples, times) / len(steps)
        if self.job.options["dt"] and plan.rank == 1:  # a few kets cannot show even a large error
            density = bound(pilots.run(self._pilot(steps)), 2 * self._limits(1)[0], 2.0)
            factor = max(factor, (steps.widths * bound.by_step(density, steps)).max())
        return factor * (factor > _ALIASED)

    def _integrator(self, rank: int, steps: Steps, precision: Precision) -> Integrator:
        """Build the step on factors, in single precision if its rounding is small enough."""
        single = self._fits_single and rounding_in_single(self.generator, steps) <= precision.series
        return Factor(self.dissipation(single), steps, rank, self.job.heterodyne, precision)

    def build(self, plan: Plan) -> Integrator:
        """Build the integrator. The exponentials of H get a twentieth of the allowed error."""
        job, generator = self.job, self.generator
        tolerance = max(min(job.accuracy or 1, self.aim) / 20 / plan.tightening, 1e-11)
        series = tolerance if plan.rank > 1 and job.accuracy else tolerance / 100
        if (key := (series, tolerance)) not in self._precisions:
            kets = generator.rows_from_lab(job.start.kets[::-1])
            self._precisions[key] = choose_substeps(generator, plan.steps, kets, *key)
        return self._integrator(plan.rank, plan.steps, self._precisions[key])


class SparseMethod(SplitMethod):
    """This method keeps operators sparse. It steps kets in kernels, and factors in NumPy."""

    name = "sparse"

    def refusal(self, rank: int) -> str | None:
        alike = self.job.options["method"] == "auto" and self.generator.filled
        return "takes the step of blas" if alike and not self.in_lanes(rank) else None

    def in_lanes(self, rank: int) -> bool:
        generator = self.generator
        return (
            rank == 1 and generator.fixed_channels and not (self.job.monitored and generator.signed)
        )

    def _step_seconds(self, rank: int) -> float:
        if not self.in_lanes(rank):
            return super()._step_seconds(rank)
        return Sparse.estimate(self.generator)

    def _integrator(self, rank: int, steps: Steps, precision: Precision) -> Integrator:
        if not self.in_lanes(rank):
            return super()._integrator(rank, steps, precision)
        return Sparse(self.generator.as_channels, steps, self.job.heterodyne, precision)


class BlasMethod(SplitMethod):
    """This method steps factors of any rank by dense products."""

    name = "blas"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.automatic = job.generator.filled
        self.dense = job.options["method"] == self.name or None

    @cached_property
    def generator(self) -> Generator:
        return _for_products(self.job.generator)


class SpectralMethod(SplitMethod):
    """This method is the paper's own algorithm, which is slow and serves as a reference."""

    name = "spectral"
    automatic = False

    def refusal(self, rank: int) -> str | None:
        return (
            "is the paper's algorithm for kets, at rank 1"
            if rank > 1
            else Method.refusal(self, rank)
        )

    def in_lanes(self, rank: int) -> bool:
        return True

    def _limits(self, rank: int) -> tuple[float, float]:
        return _STEP_LIMIT_SPECTRAL, 1.0

    def density(self, rank: int) -> np.ndarray | float:
        """Add twenty steps for each radian of a varying H, which is read only at midpoints."""
        bound = self.pilots(rank).bound
        propagation = 0 if self.generator.H.constant else 20 * bound.energy * bound.unit
        return np.maximum(super().density(rank), propagation)

    def _pilot(self, steps: Steps) -> Integrator:
        return Spectral(self.generator, steps)

    def build(self, plan: Plan) -> Integrator:
        return self._pilot(plan.steps)


# In the order of preference, where costs are equal.
METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (FullMethod, DenseMethod, BlasMethod, SparseMethod, SpectralMethod)
}

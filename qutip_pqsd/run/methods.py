"""The table of methods. Each says what it would cost, lays its steps, and builds its integrator."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..generator.generator import Generator
from ..integrators import costs
from ..integrators.block import Integrator
from ..integrators.dense import Dense, DenseCut
from ..integrators.dissipation import Dissipation
from ..integrators.factor import Factor
from ..integrators.liouvillian import Superoperators, preparation_seconds
from ..integrators.master import Master
from ..integrators.sparse import FEWEST_SUBSTEPS, Sparse, choose_substeps
from ..integrators.spectral import Spectral
from ..stepping.bounds import NOISE_POSITIVE, NOISE_SIGNED
from ..stepping.features import panels
from ..stepping.grid import MOST_STEPS, Steps, inside, lay_steps, require_count
from .job import Job
from .pilots import Pilots, pilot_block
from .travel import travel

USUAL_BIAS = 5e-4  # of an observable's scale: what the steps of `StepBound` leave, as a rule
_SLACK = 0.03, 4.0  # the range of factors on those steps that a wanted accuracy may bring
_FEWEST_STEPS = 9  # above rank 1, so that three times longer ones can measure the bias
_SERIES_SHARE, _LOOSEST = 1e-2, 1e-2  # of the accuracy wanted, up to that: what exp(-iHh) may lose
_FULL_RANK_ERROR = 1e-6, 1e-3  # by default, which is mesolve's rtol, and at most

_DENSE_DECAY = 0.01  # step times fastest rate. The mean is exact for any step; this is for the law.
_CUT_DECAY = 0.5  # the same above rank 1, where it only makes a trajectory's cuts even
_STIFF = 2e5  # dense steps, beyond which the fastest rates are resolved only for single runs
_HOPELESS = 1e13  # and beyond which the slow rates would be lost to rounding
_ALWAYS_DENSE, _LARGEST_DENSE = 3, 32  # dimensions, measured: the step costs n^4
_SCOUTING = 12  # times the step: a quarter of the time in which the noise moves a ket
_PILOTS = 0.03  # rough seconds for them, with few channels
_SPECTRAL_NOISE = 0.004  # step times dissipative rate, for a method of first order
_SPECTRAL_TURN = 0.05  # step times |H| if H varies: that method takes it at midpoints only
# How far the dissipator may bend within a step: for the dense method, whose mean does not mind,
# for the kernels, which measure no bias, and for the step on factors.
_DENSE_BEND, _KERNEL_BEND, _FACTOR_BEND = 0.03, 1e-3, 1e-2


def _is_filled(generator: Generator) -> bool:
    return any(op.filled for op in generator.operators)


class Method:
    """One for each job. What is worked out to compare methods is kept for the chosen one."""

    name: str
    automatic = True  # whether "auto" considers it
    is_preferred = False  # whether it considers no other

    def __init__(self, job: Job) -> None:
        self.job = job

    def refusal(self, rank: int) -> str | None:
        """Why it cannot serve."""
        if self.job.monitored:
            return "has no noise for each channel, which a record and heterodyne=False need"
        return None

    def seconds(self, rank: int) -> tuple[float, float]:
        """Roughly, to prepare and for each trajectory, by what is known so far."""
        raise NotImplementedError

    def sharpen(self, rank: int) -> bool:
        """Find out more about the steps that are needed. False if there is nothing more."""
        raise NotImplementedError

    def steps(self, rank: int) -> Steps:
        raise NotImplementedError

    def build(self, rank: int, steps: Steps) -> Integrator:
        raise NotImplementedError

    def scout(self) -> None:
        """Run a few kets with long steps. That is enough to see if their weights grow heavy."""
        raise NotImplementedError

    def _lay(self, edges: np.ndarray, density: np.ndarray | float) -> Steps:
        return lay_steps(self.job.times, edges, np.maximum(density, self.job.density))

    def _count(self, edges: np.ndarray, density: np.ndarray | float) -> float:
        counts = np.diff(edges) * np.maximum(density, self.job.density)
        return float(np.maximum(np.ceil(counts), 1).sum())


class DenseMethod(Method):
    name = "dense"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.edges = panels(job.generator, job.times, _DENSE_BEND, with_hamiltonian=False)
        self.rates = np.zeros((len(self.edges) - 1, 1))  # by panel; unknown until `sharpen`
        self.is_preferred = job.n <= _ALWAYS_DENSE  # it is exact, and there never far behind
        self.known = bool(job.options["dt"])
        self.automatic = job.n <= _LARGEST_DENSE and (
            job.n <= _ALWAYS_DENSE or not job.generator.closed
        )

    @cached_property
    def source(self) -> Superoperators:
        return Superoperators(self.job.generator)

    def sharpen(self, rank: int) -> bool:
        if self.known or rank == self.job.n:
            return False
        rates = self.source.decay_rates(inside(self.edges).ravel())
        self.rates, self.known = np.sort(rates).reshape(3, -1, rates.shape[1]).max(axis=0), True
        return True

    def skips_rates(self, rank: int) -> bool:
        """Whether the fastest rates are too fast to be resolved."""
        count = (
            np.diff(self.edges) @ self.rates[:, -1] / (_DENSE_DECAY if rank == 1 else _CUT_DECAY)
        )
        return bool(count > _STIFF and (count > MOST_STEPS or not self.job.shows_single_runs))

    def _density(self, rank: int) -> np.ndarray | float:
        if rank == self.job.n:
            return 0.0
        densities = self.rates / (_DENSE_DECAY if rank == 1 else _CUT_DECAY)
        if self.skips_rates(rank):
            densities = np.where(densities * self.job.span > _STIFF / 10, 0, densities)
        return densities.max(axis=1)

    def seconds(self, rank: int) -> tuple[float, float]:
        generator, count = self.job.generator, self._count(self.edges, self._density(rank))
        each = Dense.estimate(generator) if rank == 1 else DenseCut.estimate(generator, rank)
        return preparation_seconds(generator, self.job.times, count), count * each

    def steps(self, rank: int) -> Steps:
        self.sharpen(rank)
        count = np.diff(self.edges) @ self.rates[:, -1] / _DENSE_DECAY
        require_count(
            float(count), "steps", "Shorten tlist, or check the units of the rates.", _HOPELESS
        )
        return self._lay(
            np.unique(self.job.times) if rank == self.job.n else self.edges, self._density(rank)
        )

    def scout(self) -> None:
        self.sharpen(1)
        integrator = Dense(self.source, self._lay(self.edges, self._density(1) / _SCOUTING))
        travel(
            integrator,
            pilot_block(self.job, integrator, integrator.batch),
            0,
            len(integrator.steps),
            self.job.rules,
        )

    def build(self, rank: int, steps: Steps) -> Integrator:
        return Dense(self.source, steps) if rank == 1 else DenseCut(self.source, steps, rank)


class SplitMethod(Method):
    """Steps that alternate between H and the dissipator, with operators stored as they come."""

    dense: bool | None = None

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._pilots: dict[bool, Pilots] = {}

    @cached_property
    def generator(self) -> Generator:
        return self.job.generator

    @cached_property
    def dissipation(self) -> Dissipation:
        return Dissipation(self.generator, self.job.monitored, self.dense)

    def refusal(self, rank: int) -> str | None:
        return None

    def is_whole(self, rank: int) -> bool:
        return rank == self.job.n > 1 and not self.job.monitored

    def in_lanes(self, rank: int) -> bool:
        """Whether the kernels for kets take the step."""
        return False

    def pilots(self, rank: int) -> Pilots:
        lanes = self.in_lanes(rank)
        if lanes not in self._pilots:
            self._pilots[lanes] = Pilots(
                self.job, self.generator, _KERNEL_BEND if lanes else _FACTOR_BEND
            )
        return self._pilots[lanes]

    def _limits(self, rank: int) -> tuple[float, float]:
        """The arguments of `StepBound`."""
        if rank == 1 or self.job.monitored:
            return NOISE_SIGNED if self.generator.signed else NOISE_POSITIVE, 1.0
        wanted = USUAL_BIAS if self.job.accuracy is None else self.job.accuracy
        return NOISE_POSITIVE, float(np.clip(math.sqrt(wanted / USUAL_BIAS), *_SLACK))

    def density(self, rank: int) -> np.ndarray | float:
        """The steps per unit time that the equation needs."""
        pilots = self.pilots(rank)
        if not pilots.bound.measurable:
            return 0.0
        density = pilots.bound(pilots.rates, *self._limits(rank))
        return (
            density if self.in_lanes(rank) else np.maximum(density, _FEWEST_STEPS / self.job.span)
        )

    def _asked(self, rank: int) -> tuple[np.ndarray, np.ndarray | float]:
        return self.pilots(rank).bound.edges, 0.0 if self.job.options["dt"] else self.density(rank)

    def _step_seconds(self, rank: int) -> float:
        return Factor.estimate(self.generator, rank)

    def seconds(self, rank: int) -> tuple[float, float]:
        job, generator = self.job, self.generator
        if self.is_whole(rank):
            return 0.0, Master.estimate(generator, job.span)
        count = self._count(*self._asked(rank))
        turning = 0.0
        if not generator.H.constant:
            radians = (
                self.pilots(rank).bound.energy @ np.diff(self.pilots(rank).bound.edges) / job.span
            )
            turning = 8 * (radians + count) * rank * costs.product(job.n, generator.H.size)
        pilots = _PILOTS * (rank == 1) * (1 + generator.num_channels / 10)
        return pilots + 100 * turning, count * self._step_seconds(rank) + turning

    def sharpen(self, rank: int) -> bool:
        """Above rank 1 no pilots are needed, since the run measures its own bias."""
        if self.job.options["dt"] or (rank > 1 and not self.job.monitored):
            return False
        return self.pilots(rank).refine(self._lay, self._pilot, self._limits(rank)[0])

    def scout(self) -> None:
        pilots = self.pilots(1)
        steps = self._lay(pilots.bound.edges, self.density(1) / _SCOUTING)
        pilots.run(self._pilot(steps))

    def _pilot(self, steps: Steps) -> Integrator:
        return self._integrator(1, steps, FEWEST_SUBSTEPS)

    def steps(self, rank: int) -> Steps:
        if self.is_whole(rank):
            return lay_steps(self.job.times, np.unique(self.job.times), 0.0)
        while self.sharpen(rank):
            pass
        return self._lay(*self._asked(rank))

    def excess(self, rank: int, steps: Steps) -> float:
        """How many times too long the user's own steps are, by a pilot on them."""
        pilots = self.pilots(rank)
        if not pilots.bound.measurable:
            return 0.0
        density = pilots.bound(pilots.run(self._pilot(steps)), self._limits(rank)[0])
        return float((steps.widths * pilots.bound.by_step(density, steps)).max())

    def _integrator(self, rank: int, steps: Steps, substeps: float) -> Integrator:
        error = _SERIES_SHARE * min(self.job.accuracy or 0.0, _LOOSEST) * (rank > 1)
        return Factor(self.dissipation, steps, rank, self.job.heterodyne, substeps, error)

    def build(self, rank: int, steps: Steps) -> Integrator:
        job, generator = self.job, self.generator
        if self.is_whole(rank):
            usual, most = _FULL_RANK_ERROR
            # The error is that of rho, which an observable with many levels magnifies.
            levels = max((o.reach() / (o.quantum() or 1) for o in job.observables), default=0)
            error = (
                usual if job.accuracy is None else min(job.accuracy / (2 * max(levels, 1)), most)
            )
            return Master(
                generator, steps, error, 1 / job.density if job.density else np.inf, self.dense
            )
        kets = generator.rows_from_lab(job.start.kets[::-1])
        return self._integrator(rank, steps, choose_substeps(generator, steps, kets))


class SparseMethod(SplitMethod):
    name = "sparse"

    def refusal(self, rank: int) -> str | None:
        alike = self.job.options["method"] == "auto" and _is_filled(self.generator)
        return "takes the step of blas" if alike and not self.in_lanes(rank) else None

    def in_lanes(self, rank: int) -> bool:
        generator = self.generator
        steady = generator.tensor is None and all(pair.constant for pair in generator.couplings)
        return rank == 1 and steady and not (self.job.monitored and generator.signed)

    def _step_seconds(self, rank: int) -> float:
        if not self.in_lanes(rank):
            return super()._step_seconds(rank)
        return Sparse.estimate(self.generator)

    def _integrator(self, rank: int, steps: Steps, substeps: float) -> Integrator:
        if not self.in_lanes(rank):
            return super()._integrator(rank, steps, substeps)
        return Sparse(self.generator.as_channels, steps, self.job.heterodyne, substeps)


class BlasMethod(SplitMethod):
    name = "blas"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.automatic = _is_filled(job.generator)
        self.dense = job.options["method"] == self.name or None

    @cached_property
    def generator(self) -> Generator:
        """Where the dissipator is dense anyway, H may as well be a phase."""
        generator = self.job.generator
        steady = generator.H.constant and all(op.filled for op in generator.operators)
        return generator.in_eigenbasis() if steady and generator.n > _LARGEST_DENSE else generator


class SpectralMethod(SplitMethod):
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
        return _SPECTRAL_NOISE, 1.0

    def density(self, rank: int) -> np.ndarray | float:
        bound = self.pilots(rank).bound
        turning = 0 if self.generator.H.constant else bound.energy * bound.unit / _SPECTRAL_TURN
        return np.maximum(super().density(rank), turning)

    def _pilot(self, steps: Steps) -> Integrator:
        return self.build(1, steps)

    def build(self, rank: int, steps: Steps) -> Integrator:
        return Spectral(self.generator, steps)


# In the order of preference, where costs are equal.
METHODS: dict[str, type[Method]] = {
    method.name: method for method in (DenseMethod, BlasMethod, SparseMethod, SpectralMethod)
}


@dataclass(frozen=True)
class Plan:
    method: Method
    rank: int
    steps: Steps

    @cached_property
    def integrator(self) -> Integrator:
        return self.method.build(self.rank, self.steps)

    def finer(self, factor: int) -> "Plan":
        return replace(self, steps=self.steps.finer(factor))

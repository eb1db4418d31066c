"""The step of a small system, by the master equation's own propagator.

So the step adds no error to the mean, beyond that of the propagator itself. The draw that follows
each step is stated in ``kernels/dense.py``.
"""

import copy
from abc import abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from .. import costs, limits
from ..generator.generator import Generator
from ..generator.polynomials import INSET
from ..inputs.mixture import Mixture, pure
from ..job import Job
from ..kernels import dense, qubit, scalars
from ..kernels.lanes import allocate
from ..rounding import ROUNDING
from ..seeds import substream
from ..stepping.features import panels
from ..stepping.grid import Steps, inside, make_steps
from .block import KetBlock
from .cut import Eigensystem, FactorBlock
from .liouvillian import (
    Superoperators,
    exact_propagators,
    from_coordinates,
    preparation_seconds,
    to_coordinates,
)
from .method import Mesh, Method, Plan, Priority

_TRIALS = 256  # kets that retake a step in 32 parts, so that one is likely to stop where W < 0
# The dense mean is right for any step, but single kets follow the paper's diffusion only if the
# step times the fastest rate is this small. Above rank 1 it need only keep the cuts even.
_DENSE_DECAY, _CUT_DECAY = 0.01, 0.5
_STIFF = 2e5  # dense steps, beyond which the fastest rates are resolved only for single runs
# In steps of a ket. It is 1e11 of the fastest decay times, over which the rounding of that rate
# changes a state by 2e-5.
_MOST_DECAYS = 1e13


class _ByPropagators(Method):
    """The base of the methods that apply a propagator, with a draw or a cut after each."""

    name, drains = "dense", True

    @classmethod
    def refusal(cls, job: Job, rank: int) -> str | None:
        serves = rank < job.n and (rank == 1) == cls.block.pure
        return super().refusal(job, 1) or (None if serves else "leaves that rank to another method")

    @classmethod
    def priority(cls, job: Job, rank: int) -> Priority:
        if job.n <= 3:  # it has no step error, and there it is never far behind
            return Priority.PREFERRED
        small = job.n <= costs.SMALL and not job.generator.closed
        return Priority.USUAL if small else Priority.LAST_RESORT

    @classmethod
    def for_kets(cls, job: Job) -> type[Method]:
        return Dense

    @staticmethod
    def _edges(job: Job) -> np.ndarray:
        make = partial(panels, job.generator, job.times, 3 * _DENSE_DECAY, with_hamiltonian=False)
        return job.shared.under(_ByPropagators, make)

    @classmethod
    def measure_rates(cls, job: Job) -> np.ndarray:
        """Return the dissipator's rates in rising order, for each panel."""
        source, edges = job.shared(Superoperators, job.generator), cls._edges(job)
        first, kinds = job.generator.curves.alike(edges[:-1], np.diff(edges))
        rates = source.decay_rates(inside(edges)[:, first].ravel())
        return np.sort(rates).reshape(3, -1, rates.shape[1]).max(axis=0)[kinds]

    @classmethod
    def _is_stiff(cls, job: Job, rank: int, rates: np.ndarray) -> bool:
        """Return whether the fastest rates are left unresolved."""
        count = np.diff(cls._edges(job)) @ rates[:, -1] / _decay(rank)
        return count > _STIFF and (count > limits.MOST_STEPS or not job.shows_single_runs)

    @classmethod
    def mesh(cls, job: Job, rank: int, rates: np.ndarray | None) -> Mesh:
        if rates is None:
            return Mesh(cls._edges(job))
        densities = rates / _decay(rank)
        if cls._is_stiff(job, rank, rates):
            densities = np.where(densities * job.span > _STIFF / 10, 0, densities)
        return Mesh(cls._edges(job), densities.max(axis=1))

    @staticmethod
    @abstractmethod
    def estimate(generator: Generator) -> float:
        """Estimate the seconds for one trajectory and step."""

    @classmethod
    def seconds(cls, job: Job, rank: int, steps: float) -> tuple[float, float]:
        preparation = preparation_seconds(job.generator, job.times, steps)
        return preparation, steps * cls.estimate(job.generator)

    @classmethod
    def first_plan(cls, job: Job, rank: int, rates: np.ndarray | None) -> Plan:
        if rates is None:
            return super().first_plan(job, rank, rates)
        count = float(np.diff(cls._edges(job)) @ rates[:, -1]) / _DENSE_DECAY
        cure = "Shorten tlist, or check the units of the rates."
        limits.require_count(count, "steps", cure, _MOST_DECAYS)
        caveat = (
            "The fastest rates are too fast to resolve, so each step covers them whole. That adds "
            "no error to averages. Single runs are valid draws of the state, but follow the "
            "paper's diffusion only for the slower rates."
        ) * bool(cls._is_stiff(job, rank, rates))
        return replace(super().first_plan(job, rank, rates), caveat=caveat)


def _decay(rank: int) -> float:
    return _DENSE_DECAY if rank == 1 else _CUT_DECAY


class Dense(_ByPropagators):
    """The method that applies the propagator to |psi><psi|, and draws a ket with that mean."""

    leaves_trail = True

    def __init__(self, job: Job, plan: Plan) -> None:
        super().__init__(job, plan)
        self.n, self.cost = job.n, self.estimate(job.generator)
        self._tabulate(job.shared(Superoperators, job.generator), plan.steps, plan.precision.atol)

    def _tabulate(self, source: Superoperators, steps: Steps, tolerance: float) -> None:
        generator, self.steps = self.generator, steps
        propagators, rows, negativity_floor, self.error = exact_propagators(
            source, steps, tolerance
        )

        tabulated = len(propagators) if generator.signed and not generator.constant_terms else 1
        # Just after each start, to be on this step's side of a jump.
        firsts = np.unique(rows, return_index=True)[1][:tabulated]
        times = (steps.starts + INSET * steps.widths)[firsts]
        dissipators = np.zeros((len(times), source.size, source.size))
        for part in source.chunks(len(times)):
            dissipators[part] = source.at(times[part], with_hamiltonian=False)
        sizes = np.abs(dissipators).max(axis=(1, 2))
        usual = np.average(sizes, weights=steps.widths[firsts]) if len(steps) else 0.0
        self.tables = dense.Tables(
            steps.starts,
            steps.widths,
            rows,
            propagators,
            dissipators,
            generator.precision * (sizes + usual) + 1e-290,
            negativity_floor,
            generator.signed,
        )

    @staticmethod
    def estimate(generator: Generator) -> float:
        n = generator.n
        general = costs.JACOBI * n**3 + costs.SUPEROPERATOR_ENTRY * n**4
        return (
            costs.QUBIT_STEP
            if n == 2 and not generator.sinks
            else (1 + generator.signed / 2) * general
        )

    def advance(self, block: KetBlock, first: int, last: int, strict: bool) -> bool:
        common = *block.arrays(first), self.tables, first, last, block.clock, strict
        if self.n == 2 and not block.sinks:
            finished = qubit.advance(*common)
        else:
            finished = dense.advance(*common, allocate(2, self.n, self.n, 2), allocate(self.n**2))
        if not finished and (block.read(scalars.WEIGHT) != 1).any():
            self._locate(block)
        return finished

    def _locate(self, block: KetBlock) -> None:
        """Retake a step in parts, to find where within it W turned negative."""
        t, state, _ = block.violation()
        span = np.array([t, t + self.steps.widths[np.searchsorted(self.steps.starts, t)]])
        finer, parts = copy.copy(self), make_steps(span, span, 32 / np.ptp(span))
        finer._tabulate(Superoperators(self.generator), parts, 1.0)
        trial = KetBlock(
            substream(block.keys[:1], np.arange(_TRIALS)), pure(state.vectors), block.sinks
        )
        if not finer.advance(trial, 0, len(finer.steps), True):
            vars(block).update(vars(trial))


def _rescale(block: FactorBlock, eigensystem: Eigensystem, taken: np.ndarray) -> None:
    """Record what the sinks took in a step, and bring the new states back to their old size."""
    values, weights = eigensystem.values, block.read(scalars.WEIGHT)
    gone = np.abs(values).sum(axis=1) < ROUNDING  # then any state will do
    values[gone] = ROUNDING
    sizes = np.abs(values).sum(axis=1) / block.norms().sum(axis=1)
    # Positive columns keep their weight to the last digit, which tells that they have no signs.
    plain = (block.signs > 0).all(axis=1) & (values.sum(axis=1) > sizes * weights / 2)
    kept = np.where(plain, values.sum(axis=1) / np.where(plain, weights, 1), sizes)
    values /= kept[:, None]
    block.write(scalars.WEIGHT, np.where(plain, weights, values.sum(axis=1)))
    block.drain(taken.T, kept * ~gone)


class DenseCut(_ByPropagators):
    """The method that applies the propagator to a state of higher rank, and then cuts it."""

    block = FactorBlock

    def __init__(self, job: Job, plan: Plan) -> None:
        super().__init__(job, plan)
        source = job.shared(Superoperators, job.generator)
        self.exact = exact_propagators(source, plan.steps, plan.precision.atol)
        self.cost, self.error = self.estimate(self.generator), self.exact.error
        self.vectors = 8 * self.generator.n

    @staticmethod
    def estimate(generator: Generator) -> float:
        n = generator.n
        return 2 * (costs.eigh(n) + 4 * costs.FLOP * n**4) + 100 * costs.ENTRY * n * n

    def begin(self, keys: np.ndarray, start: Mixture) -> FactorBlock:
        return FactorBlock(keys, start, self.plan.rank, self.sinks)

    def advance(self, block: FactorBlock, first: int, last: int, strict: bool) -> bool:
        (propagators, rows, negativity_floor, _), n = self.exact, self.generator.n
        for step in range(first, last):
            h, x = self.steps.widths[step], to_coordinates(block.operators().matrices())
            # Products of one shape, so that a trajectory does not depend on the size of its block.
            x = np.pad(x, ((0, -len(x) % self.batch), (0, 0))).reshape(-1, self.batch, n * n)
            x = (x @ propagators[rows[step], :, : n * n].T).reshape(-1, n * n + block.sinks)
            x, taken = np.split(x[: block.count], [n * n], axis=1)
            eigensystem = Eigensystem.of_matrices(from_coordinates(x, n))
            lowest = eigensystem.values[:, 0].copy()
            if block.sinks:
                _rescale(block, eigensystem, taken)
            violated = (block.signs > 0).all(axis=1) & (lowest < -negativity_floor)
            block.record_rate(self.steps.starts[step] + h, violated * lowest / h, violated)
            block.take(
                eigensystem, lowest > -negativity_floor, substream(block.keys, block.clock + step)
            )
            if strict and violated.any():
                return False
        return True

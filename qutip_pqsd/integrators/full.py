"""The methods for the density matrix itself, which is the one trajectory at full rank.

Each method here also carries a coarser solution, whose steps are twice as long.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .. import costs, limits
from ..generator.matrices import apply, random_vectors
from ..generator.tabulated import Tabulated
from ..inputs.mixture import Mixture
from ..job import Job
from ..kernels import scalars
from ..kernels.master import propagate
from ..limits import require_count
from ..rounding import ROUNDING
from ..stepping.grid import make_steps
from . import runge_kutta
from .block import Block, States
from .liouvillian import (
    Superoperators,
    from_coordinates,
    paired_propagators,
    preparation_seconds,
    to_coordinates,
)
from .method import Mesh, Method, Plan, Priority, working_generator
from .precision import Precision, single_error, suits_single
from .runge_kutta import Solver
from .solution import Solution

FULL_RANK_AIM = 1e-5  # the error allowed without any tolerance, over an observable's scale
_COHERENT_RADIANS = 20  # of a driven qubit, over which the error reaches the tolerance of one step
_CURE = "Use options={'method': 'dense'}, or a lower rank."
PERIODIC_CURE = (
    "The map of one period has n^4 entries, and without it the run steps through every period. "
    "Truncate the space, make the secular approximation with a_ops alone, or ask steadystate for "
    "the periodic state."
)


def working_bytes(n: int) -> float:
    """Return the memory of the Runge-Kutta solver in this dimension."""
    return 16.0 * n * n * 2 * (16 + 8)  # each of two solutions has sixteen slopes and eight others


class DensityBlock(Block):
    """One density matrix, which `rho` holds for each of the block's times.

    Sinks leave it unnormalised, as mesolve would, and so its survival stays 1.
    """

    timed = "scalars", "rho"

    def __init__(self, keys: np.ndarray, start: Solution) -> None:
        super().__init__(keys[:1], len(start.yields))
        self.rho, self.yields[:] = start.rho[None], start.yields
        self.progress: Any = None  # what the method keeps from one step to the next

    @classmethod
    def of_both(cls, keys: np.ndarray, both: Solution) -> "DensityBlock":
        block = cls(keys, both[0])
        block.coarse = cls(keys, both[1])
        return block

    @property
    def yields(self) -> np.ndarray:
        """A view of the yields, by time and sink."""
        return self.scalars[:, scalars.ROWS :, 0]

    def traces(self) -> np.ndarray:
        return np.where(self.yields.any(axis=1), np.einsum("tii->t", self.rho).real, 1.0)

    def operators(self, factorised: bool = False) -> States:
        if factorised:
            values, vectors = np.linalg.eigh(self.rho)
            vectors = vectors.swapaxes(0, 1)
            return States(vectors, values, vectors)
        n, vectors = self.rho.shape[1], self.rho.swapaxes(0, 1)
        duals = np.broadcast_to(np.eye(n, dtype=complex)[:, None], vectors.shape)
        return States(vectors, np.ones((self.times, n)), duals)

    @staticmethod
    def reads_directly(job: Job, turned: bool) -> bool:
        # Turning an observable takes two products, and so does turning each of two solutions back.
        return not turned or len(job.observables) < 4 * len(job.times)

    @staticmethod
    def expect(blocks: list[Any], factors: list[complex], terms: Any, out: np.ndarray) -> None:
        for k, term in enumerate(terms):
            values = sum(factor * block._means(term) for factor, block in zip(factors, blocks))
            out[:, k, :, 0] = np.real(values), np.imag(values)

    def _means(self, term: Tabulated) -> np.ndarray:
        flat = self.rho.reshape(self.times, -1)
        entries = flat if term.keys is None else flat[:, term.keys]
        return apply(term.values.conj(), entries.T)[0].conj()

    def load(self, states: States) -> None:
        self.rho = self.coarse.rho = states.matrices()

    def clear_step_data(self) -> None:
        self.progress = None

    def both(self) -> Solution:
        """Return the fine and the coarse solution."""
        return Solution.stacked(Solution(x.rho[0], x.yields[0]) for x in (self, self.coarse))

    def take(self, first: int, found: Solution) -> None:
        """Take over both solutions after each step from `first` on, and leave any trail."""
        self.rho, self.coarse.rho = found.rho[-1, :, None].astype(complex)
        self.yields[:], self.coarse.yields[:] = found.yields[-1]
        if trail := self.trail:
            part = slice(*np.searchsorted(trail.marks, [first, first + len(found)], "right"))
            rows = trail.marks[part] - first - 1
            picked = found if len(rows) == len(found) else found[rows]
            for s, own in enumerate((trail, trail.coarse)):
                own.rho[part], own.yields[part] = picked.rho[:, s], picked.yields[:, s]


class FullRank(Method):
    """The base of the methods at full rank, which watches for a negative eigenvalue."""

    name, block, deterministic = "full", DensityBlock, True
    batch, cost, leaves_trail = 1, costs.CALL, True

    @classmethod
    def refusal(cls, job: Job, rank: int) -> str | None:
        return f"needs the full rank, {job.n}" if rank < job.n else super().refusal(job, rank)

    @classmethod
    def priority(cls, job: Job, rank: int) -> Priority:
        return Priority.PREFERRED

    @classmethod
    def mesh(cls, job: Job, rank: int, rates: None) -> Mesh:
        """Return one step to each output time. The method divides them as it needs."""
        return Mesh(np.unique(job.times))

    @classmethod
    def aim(cls, job: Job) -> float:
        return math.inf if job.sets_step_tolerances else FULL_RANK_AIM

    @classmethod
    def tolerances(cls, job: Job) -> np.ndarray:
        """Return the first atol and rtol of the coarse solution."""
        atol, rtol = job.options["atol"], job.options["rtol"]
        if not job.sets_step_tolerances:
            # The fine solution has a few per cent of the coarse one's error.
            wanted = job.state_accuracy
            return np.full(2, 3 * min(wanted, 1e-2) if wanted else FULL_RANK_AIM / 10)
        given = [1e-8 if atol is None else atol, 1e-6 if rtol is None else rtol]  # as in mesolve
        return np.minimum(np.array(given) + 1e-300, job.accuracy or 1)

    @classmethod
    def precision(cls, job: Job, plan: Plan) -> Precision:
        atol, rtol = (cls.tolerances(job) / plan.tightening).tolist()
        return Precision(atol=atol, rtol=max(rtol, 100 * np.finfo(float).eps))  # as in SciPy

    def refined(self, steps: float, exponentials: float) -> Plan | None:
        """Return a plan with tighter tolerances, or None once only rounding is left."""
        if self.plan.precision.atol < np.finfo(float).eps ** 2:
            return None
        factor = max(4 * steps, exponentials, 16)  # a small change would alter few of its steps
        return replace(self.plan, tightening=self.plan.tightening * factor)

    def begin(self, keys: np.ndarray, start: Mixture) -> DensityBlock:
        rho = start.density_matrix()
        # With other last digits, it shows what the rounding of the initial state does too. The
        # diagonal spoils any interference, and the rest any other cancellation.
        kicks = random_vectors(len(rho))[0].real
        kicks = np.outer(kicks, kicks) + np.eye(len(rho))
        both = np.array([rho, rho + ROUNDING * kicks * rho])
        return DensityBlock.of_both(keys, Solution.of(both, self.sinks))

    def solutions(self, block: DensityBlock, first: int, last: int) -> Solution:
        """Return the fine and the coarse solution after each of these steps."""
        raise NotImplementedError

    def stretches(self, block: Block, first: int, last: int) -> Iterator[tuple[int, int]]:
        for part in limits.chunks(last - first, self.generator.n**2):
            yield first + part.start, min(first + part.stop, last)

    def advance(self, block: DensityBlock, first: int, last: int, strict: bool) -> bool:
        found = self.solutions(block, first, last)
        watching = self.generator.signed and np.isinf(block.read(scalars.FIRST_TIME)[0])
        if watching and (k := self._first_negative(found.rho)) is not None:
            # A state that turns negative within a time h shows a rate of about that size.
            h = self.steps.widths[first + k]
            least = np.linalg.eigvalsh(found.rho[k, 0].astype(complex))[:1] / h
            block.record_rate(self.steps.starts[first + k] + h, least, np.ones(1, bool))
            if strict:
                block.take(first, found[: k + 1])
                return False
        if len(found):
            block.take(first, found)
        return True

    def _first_negative(self, found: np.ndarray) -> int | None:
        """Return the first of these steps after which rho is negative beyond its measured error."""
        if not np.isfinite(found).all():  # the run reports an overflow
            return None
        errors = np.linalg.norm(found[:, 0] - found[:, 1], axis=(1, 2))
        errors = errors + self.error + self.generator.precision
        shifted = found[:, 0].copy()
        np.einsum("kii->ki", shifted)[:] += errors[:, None]
        try:
            np.linalg.cholesky(shifted)  # far cheaper, so it is asked first
        except np.linalg.LinAlgError:
            negative = np.linalg.eigvalsh(found[:, 0].astype(complex))[:, 0] < -errors
            return int(negative.argmax()) if negative.any() else None
        return None


class SelfStepping(FullRank):
    """The base of those that take steps of their own from one output time to the next."""

    @classmethod
    def first_plan(cls, job: Job, rank: int, rates: None) -> Plan:
        """The options dt and max_step limit the method's own steps, and not these."""
        return Plan(cls, rank, make_steps(job.times, np.unique(job.times), 0.0))


class Integrated(SelfStepping):
    """The operator form, solved by a Runge-Kutta method in any dimension."""

    order, drains = 5, True  # the order is that or more
    eigenbasis = True  # whether it may go to the eigenbasis of H
    dense: bool | None = None  # the form of its operators, or None for the faster

    @classmethod
    def tolerances(cls, job: Job) -> np.ndarray:
        """The errors of a few levels add up over a long run, and shorter steps cost them little."""
        found = super().tolerances(job)
        if job.accuracy and job.n < costs.SMALL and not job.sets_step_tolerances:
            adding = max(job.generator.radians(job.span) / _COHERENT_RADIANS, 1)
            return np.maximum(found / adding, np.minimum(found, FULL_RANK_AIM / 10))
        return found

    @classmethod
    def seconds(cls, job: Job, rank: int, steps: float) -> tuple[float, float]:
        if not limits.fits(working_bytes(job.n)):
            return 0.0, math.inf
        return 0.0, runge_kutta.seconds(job.generator, job.span, cls.tolerances(job)[0])

    @classmethod
    def precision(cls, job: Job, plan: Plan) -> Precision:
        found = super().precision(job, plan)
        return found._replace(
            single=suits_single(working_generator(job, cls.eigenbasis), found.atol)
        )

    def __init__(self, job: Job, plan: Plan) -> None:
        super().__init__(job, plan)
        generator, span = working_generator(job, self.eigenbasis), float(plan.steps.widths.sum())
        limits.require(
            working_bytes(generator.n),
            f"Full rank in dimension {generator.n:,}",
            "Lower the option rank, or set it to 'auto'.",
        )
        ends = job.times[0] + np.array([0, span]) if generator.constant else job.times[[0, -1]]
        longest = 1 / job.density if job.density else math.inf
        self.solver = Solver(generator, ends, plan.precision, longest, self.dense)
        require_count(
            generator.radians(span) / self.solver.formula.stages,
            "steps at full rank",
            PERIODIC_CURE if generator.curves.period else _CURE,
        )
        self.generator, self.order = generator, self.solver.formula.order
        if plan.precision.single:  # both solutions share the rounding of the operators
            self.error = self.rounding = single_error(generator, span)

    def solutions(self, block: DensityBlock, first: int, last: int) -> Solution:
        block.progress = block.progress or self.solver.begin(block.both())
        ends = self.steps.starts[first:last] + self.steps.widths[first:last]
        return self.solver.reach(block.progress, ends)


class IntegratedSparse(Integrated):
    """The same in the basis in which the equation was given, so that sparse operators stay so."""

    eigenbasis = False


class IntegratedDense(Integrated):
    """The same with every operator dense."""

    dense = True


class Propagated(FullRank):
    """The propagators of the dense method, applied to the density matrix of a small system.

    No rate is too fast for it.
    """

    order, drains = 4, True

    @classmethod
    def refusal(cls, job: Job, rank: int) -> str | None:
        if job.laps > 1:
            return "leaves an equation that repeats to the powers of its map"
        return super().refusal(job, rank)

    @classmethod
    def priority(cls, job: Job, rank: int) -> Priority:
        return Priority.PREFERRED if job.n <= costs.SMALL else Priority.LAST_RESORT

    @classmethod
    def seconds(cls, job: Job, rank: int, steps: float) -> tuple[float, float]:
        # Its two sets of propagators, of which one is made in parts, take as long as three.
        return 0.0, 3 * preparation_seconds(job.generator, job.times, len(job.times))

    def __init__(self, job: Job, plan: Plan) -> None:
        super().__init__(job, plan)
        source = job.shared(Superoperators, job.generator)
        tolerance = 2**self.order * plan.precision.atol  # the finer one is so much closer
        pairs, self.rows = paired_propagators(source, plan.steps, tolerance)
        self.pairs = np.ascontiguousarray(pairs)

    def refined(self, steps: float, exponentials: float) -> Plan | None:
        exact = self.generator.constant or self.plan.precision.atol < np.finfo(float).eps
        return None if exact else super().refined(steps, exponentials)

    def solutions(self, block: DensityBlock, first: int, last: int) -> Solution:
        n, both = self.generator.n, block.both()
        x = np.empty((last - first + 1, 2, n * n + block.sinks))
        x[0] = np.hstack([to_coordinates(both.rho), both.yields])
        propagate(self.pairs, self.rows[first:last], x)
        rho = from_coordinates(x[1:, :, : n * n], n).reshape(-1, 2, n, n)
        return Solution(rho, x[1:, :, n * n :])

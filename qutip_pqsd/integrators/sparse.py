"""The method that steps kets in the sparse kernels, with the tables that those need."""

from functools import partial

import numpy as np

from .. import costs, limits
from ..generator.generator import Generator
from ..generator.matrices import gaussians
from ..generator.tabulated import pack_operators
from ..inputs.mixture import pure
from ..job import Job
from ..kernels import sparse
from ..kernels.lanes import WIDTH, allocate
from ..kernels.signed import TILE
from ..limits import chunks
from ..stepping.grid import Steps
from .block import KetBlock
from .method import Plan
from .precision import AIM, Precision
from .propagators import propagators
from .split import Split

_SMALL = 8  # up to this dimension, every negative eigenvalue above rounding is a violation
# Of the negative channels' own rate: a few times what Brownian motion needs.
_STEP_NEGATIVITY = 1e-2


def tolerances(generator: Generator) -> tuple[float, float]:
    """Return how negative W may be from rounding, and from the step, relative to the rates.

    A large system can keep W >= 0 on a family of states only, as Brownian motion does on
    Gaussians. The error of a step takes a trajectory slightly off that family.
    """
    return generator.precision, 0.0 if generator.n <= _SMALL else _STEP_NEGATIVITY


def alternate(widths: np.ndarray) -> np.ndarray:
    """Return for each step whether its channels act in reverse order.

    The error of their order is +-h^2, and this keeps the sum of those errors near zero.
    """
    backwards, balance = np.zeros(len(widths), bool), 0.0
    for part in chunks(len(widths), 1):
        for k, square in enumerate((widths[part] ** 2).tolist(), part.start):
            backwards[k] = ahead = balance > 1e-6 * square
            balance += -square if ahead else square
    return backwards


class Sparse(Split):
    """The method that steps kets by sparse products, with H and the channels taken in turn.

    The kick of the channels is stated in ``kernels/measure.py``, or for a negative rate in
    ``kernels/signed.py``.
    """

    name, leaves_trail = "sparse", True

    @classmethod
    def refusal(cls, job: Job, rank: int) -> str | None:
        generator = job.generator
        if rank == 1 and generator.fixed_channels and not (job.monitored and generator.signed):
            return None
        return "has kernels only for kets and for fixed channels"

    @classmethod
    def kick_seconds(cls, job: Job, rank: int) -> float:
        return cls.estimate(job.generator)

    @classmethod
    def precision(cls, job: Job, plan: Plan) -> Precision:
        return unitary_precision(job, plan)

    def __init__(self, job: Job, plan: Plan) -> None:
        super().__init__(job, plan)
        generator = self.generator = job.generator.as_channels
        n, m = self.n, self.m = generator.n, len(generator.channels)
        steps, precision = plan.steps, plan.precision
        self.order = 0 if generator.closed else 2
        self.signed, self.heterodyne = generator.signed, job.heterodyne
        self._workspace: tuple[np.ndarray, ...] = ()
        times = np.zeros(1) if generator.constant_terms else steps.middles
        width = m + generator.curves.series.shape[2]
        limits.require(
            32.0 * len(times) * width + 16.0 * WIDTH * self.signed * m * (n + 3 * m),
            f"Stepping {m:,} channels in dimension {n:,}",
            "Use fewer channels or fewer steps.",
        )
        self.unitary, exponentials, self.error = propagators(generator, steps, precision)
        self.stack = pack_operators(
            [generator.H, *generator.operators, *exponentials, *generator.sinks], n
        )
        coefficients = generator.curves(times)
        diagonal = np.array([np.diff(op.places // n).all() for op in generator.operators], bool)
        self.kicks = sparse.Kicks(
            steps.middles,
            steps.widths,
            alternate(steps.widths),
            coefficients,
            generator.rates(coefficients),
            generator.strengths(coefficients),
            diagonal,
            tolerances(generator),
            generator.losses(coefficients),
        )
        products = self.unitary.lengths[self.unitary.kinds].sum() if len(self.unitary.series) else 0
        propagation = products / max(len(steps), 1) * generator.H.size
        propagation += max((op.size for op in exponentials), default=0)
        self.cost = self.estimate(generator) + costs.SPARSE_ENTRY * propagation

    @staticmethod
    def estimate(generator: Generator) -> float:
        """Estimate the seconds for one trajectory's kick."""
        n, m = generator.n, generator.num_channels
        work = sum(
            op.size * (20 if generator.signed or op.size > n else 2) + 10 * n
            for op in generator.operators
        )
        work += sum(3 * sink.size + 4 * n for sink in generator.sinks)
        if generator.signed:
            work += 4 * n * m * min(n, m) + 25 * min(n, m + 1) ** 3
        return costs.SPARSE_ENTRY * (work + n * min(n, 32)) + costs.CHANNEL * m

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_workspace": ()}  # cheaper to make anew than to send

    def _allocate(self) -> tuple[np.ndarray, ...]:
        n, m = self.n, self.m
        if self.signed:
            return (
                allocate(m + 1, n, 2),
                allocate(4, m + 1, 2),
                allocate(3, m + 1, min(n, m + 1), 2),
                allocate(m + 1, TILE, 2),
                allocate(5, n, 2),
            )
        return np.ones((m, n)), np.full(m, np.nan), allocate(1, 2), allocate(4, n, 2)

    def advance(self, block: KetBlock, first: int, last: int, strict: bool) -> bool:
        self._workspace = self._workspace or self._allocate()
        if not self.signed:
            block.hold_noises(self.m)
        common = (
            *block.arrays(first),
            self.stack,
            self.unitary,
            self.kicks,
            first,
            last,
            block.clock,
        )
        if self.signed:
            return sparse.advance_signed(*common, strict, *self._workspace)
        sparse.advance_positive(*common, self.heterodyne, block.noises, *self._workspace)
        return True


def unitary_precision(job: Job, plan: Plan) -> Precision:
    """Return the precision of the exponentials of H, which get a twentieth of the allowed error."""
    tolerance = max(min(job.accuracy or 1, AIM) / 20 / plan.tightening, 1e-11)
    series = tolerance if plan.rank > 1 and job.accuracy else tolerance / 100
    if job.generator.H.constant:
        return Precision(series=series)
    make = partial(_substeps, job, plan.steps, series, tolerance)
    return job.shared.under((_substeps, series, tolerance), make)


def _substeps(job: Job, steps: Steps, series: float, tolerance: float) -> Precision:
    """Halve the substeps of a time-dependent H until initial and random kets stop changing."""
    generator, density = job.generator, Precision().substeps
    closed, kets = job.on(generator.without_dissipation()), job.start.examples(WIDTH // 2)[::-1]
    trial = gaussians(WIDTH, generator.n)
    trial[: len(kets)] = generator.rows_from_lab(kets)
    trial /= np.linalg.norm(trial, axis=1, keepdims=True)

    def propagate(density: float) -> np.ndarray:
        block = KetBlock(np.zeros(WIDTH, np.uint64), pure(trial[0]))
        block.set_kets(trial)
        method = Sparse(closed, Plan(Sparse, 1, steps, Precision(series=series, substeps=density)))
        marks, seen = np.linspace(0, len(steps), 5), []
        for first, last in zip(marks[:-1], marks[1:]):
            for part in method.stretches(block, int(first), int(last)):
                method.advance(block, *part, False)
            seen.append(block.kets())
        return np.array(seen)

    # Counts are rounded up, so it takes a factor of eight to be sure that all of them changed.
    runs = [propagate(density * 2**k) for k in range(4)]
    while (error := np.linalg.norm(runs[-1] - runs[0], axis=2).max()) > tolerance:
        density *= 2
        runs = [*runs[1:], propagate(8 * density)]
    return Precision(series=series, substeps=density, error=float(error))

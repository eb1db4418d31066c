"""Tables for the sparse kernels."""

from dataclasses import replace

import numpy as np

from .. import memory
from ..generator.generator import Generator, Operator
from ..stepping.grid import Steps
from .block import Block, advance
from .kernels import sparse
from .kernels.lanes import WIDTH, allocate
from .kernels.signed import TILE
from .packing import pack_operators
from .propagators import constant_propagators, varying_propagators

SMALL = 8  # up to this dimension, every negative eigenvalue above rounding is a violation
_SUBSTEPS = 1 / 16  # the fewest for each radian that a time-dependent H may turn


def tolerances(generator: Generator) -> tuple[float, float]:
    """How negative W may be from rounding, and from the step, relative to the rates in play.

    A large system can keep W >= 0 on a family of states only, as Brownian motion does on
    Gaussians. The error of a step takes a trajectory slightly off that family.
    """
    return generator.precision, 0.0 if generator.n <= SMALL else 1e-3


def _alternate(widths: np.ndarray) -> np.ndarray:
    """Order the channels so that the errors, of either sign times h^2, keep cancelling."""
    backwards, balance = np.zeros(len(widths), bool), 0.0
    for k, square in enumerate((widths**2).tolist()):
        backwards[k] = ahead = balance > 1e-6 * square
        balance += -square if ahead else square
    return backwards


class Sparse:
    name = "sparse"
    vectors = 1

    def __init__(
        self,
        generator: Generator,
        steps: Steps,
        heterodyne: bool = True,
        substeps: float = _SUBSTEPS,
    ) -> None:
        n, m = generator.n, len(generator.channels)
        self.n, self.m, self.steps = n, m, steps
        self.signed, self.heterodyne = generator.signed, heterodyne
        self._workspace: tuple[np.ndarray, ...] = ()
        times = np.zeros(1) if generator.steady_channels else steps.middles
        width = m + generator.curves.series.shape[2]
        memory.require(
            32.0 * len(times) * width + 16.0 * WIDTH * self.signed * m * (n + 3 * m),
            f"Stepping {m:,} channels in dimension {n:,}",
            "Use fewer channels or fewer steps.",
        )
        propagators: list[Operator] = []
        if generator.H.constant:
            self.unitary, propagators = constant_propagators(generator, steps)
        else:
            self.unitary = varying_propagators(generator, steps, substeps)
        self.stack = pack_operators([generator.H, *generator.channels, *propagators], n)
        coefficients = generator.curves(times)
        diagonal = np.array([np.diff(op.keys // n).all() for op in generator.channels], bool)
        self.kicks = sparse.Kicks(
            steps.middles,
            steps.widths,
            _alternate(steps.widths),
            coefficients,
            np.ascontiguousarray(generator.rates(coefficients)),
            np.ascontiguousarray(generator.strengths(coefficients)),
            diagonal,
            tolerances(generator),
        )
        products = self.unitary.lengths[self.unitary.kinds].sum() if len(self.unitary.series) else 0
        propagation = products / max(len(steps), 1) * len(generator.H.keys)
        propagation += max((len(op.keys) for op in propagators), default=0)
        self.cost = self.estimate(generator) + 3e-10 * propagation

    @staticmethod
    def estimate(generator: Generator) -> float:
        """The cost of the kick."""
        n, m = generator.n, len(generator.channels)
        work = sum(
            len(op.keys) * (20 if generator.signed or len(op.keys) > n else 2) + 10 * n
            for op in generator.channels
        )
        if generator.signed:
            work += 4 * n * m * min(n, m) + 25 * min(n, m + 1) ** 3
        return 3e-10 * (work + n * min(n, 32)) + 2e-8 * m

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_workspace": ()}  # a copy would lose its alignment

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

    def advance(self, block: Block, first: int, last: int, strict: bool) -> bool:
        self._workspace = self._workspace or self._allocate()
        common = (
            block.states,
            block.scalars,
            self.stack,
            self.unitary,
            self.kicks,
            first,
            last,
            block.clock,
        )
        if self.signed:
            return sparse.advance_signed(*common, strict, *self._workspace)
        if block.noises.shape[1] != self.m:
            block.noises = allocate(block.packs, self.m, 2)
        sparse.advance_positive(*common, self.heterodyne, block.noises, *self._workspace)
        return True


def choose_substeps(generator: Generator, steps: Steps, kets: np.ndarray) -> float:
    """Halve the substeps of a time-dependent H until these kets, and random ones, stop changing."""
    density = _SUBSTEPS
    if generator.H.constant:
        return density
    closed = replace(
        generator, channels=[], rate_factors=np.zeros(0), rate_columns=np.zeros(0, int)
    )
    trial = np.random.default_rng(0).standard_normal((WIDTH, generator.n, 2)) @ [1, 1j]
    trial[: min(len(kets), WIDTH // 2)] = kets[: WIDTH // 2]
    trial /= np.linalg.norm(trial, axis=1, keepdims=True)

    def propagate(density: float) -> np.ndarray:
        block = Block(np.zeros(WIDTH, np.uint64), np.ones(1), trial[:1])
        block.set_kets(trial)
        integrator = Sparse(closed, steps, substeps=density)
        marks, seen = np.linspace(0, len(steps), 5), []
        for first, last in zip(marks[:-1], marks[1:]):
            advance(integrator, block, int(first), int(last), False)
            seen.append(block.kets())
        return np.array(seen)

    # Counts are rounded up, so it takes a factor of eight to be sure that all of them changed.
    runs = [propagate(density * 2**k) for k in range(4)]
    while np.linalg.norm(runs[-1] - runs[0], axis=2).max() > 1e-4:
        density *= 2
        runs = [*runs[1:], propagate(8 * density)]
    return density

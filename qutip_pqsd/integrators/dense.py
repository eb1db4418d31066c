"""This module steps small systems with the master equation's own propagator.

So the step adds no error to the mean, beyond that of the propagator itself. The draw that follows
each step is stated in ``kernels/dense.py``.
"""

import numpy as np

from .. import costs
from ..generator.generator import Generator
from ..generator.polynomials import INSET
from ..kernels import dense, qubit, scalars
from ..kernels.lanes import allocate
from ..seeds import substream
from ..stepping.grid import Steps, make_steps
from .block import Integrator, KetBlock
from .cut import Eigensystem, FactorBlock
from .liouvillian import Superoperators, exact_propagators, from_coordinates, to_coordinates

_TRIALS = 256  # kets that retake a step in 32 parts, so that one is likely to stop where W < 0


class Dense(Integrator):
    """This integrator applies the propagator to |psi><psi|, and draws a ket with that mean."""

    holds_kets = True

    def __init__(self, source: Superoperators, steps: Steps, tolerance: float) -> None:
        generator = self.generator = source.generator
        self.n, self.steps, self.cost = generator.n, steps, self.estimate(generator)
        propagators, rows, negativity_floor, self.error = exact_propagators(
            source, steps, tolerance
        )

        tabulated = len(steps) if generator.signed and not generator.constant_terms else 1
        # Just after each start, to be on this step's side of a jump.
        times = (steps.starts + INSET * steps.widths)[:tabulated]
        dissipators = np.zeros((len(times), self.n**2, self.n**2))
        for part in source.chunks(len(times)):
            dissipators[part] = source.at(times[part], with_hamiltonian=False)
        sizes = np.abs(dissipators).max(axis=(1, 2))
        usual = np.average(sizes, weights=steps.widths[:tabulated]) if len(steps) else 0.0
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
        return costs.QUBIT_STEP if n == 2 else (1 + generator.signed / 2) * general

    def advance(self, block: KetBlock, first: int, last: int, strict: bool) -> bool:
        common = block.states, block.scalars, self.tables, first, last, block.clock, strict
        if self.n == 2:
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
        finer = Dense(
            Superoperators(self.generator), make_steps(span, span, 32 / np.ptp(span)), 1.0
        )
        trial = KetBlock(
            substream(block.keys[:1], np.arange(_TRIALS)), np.ones(1), state.vectors[..., 0].T
        )
        if not finer.advance(trial, 0, len(finer.steps), True):
            vars(block).update(vars(trial))


class DenseCut(Integrator):
    """This integrator applies the propagator to a state of higher rank, and then cuts it."""

    cuts = True

    def __init__(self, source: Superoperators, steps: Steps, rank: int, tolerance: float) -> None:
        self.generator, self.steps, self.rank = source.generator, steps, rank
        self.exact = exact_propagators(source, steps, tolerance)
        self.cost, self.error = self.estimate(self.generator), self.exact.error
        self.vectors = 8 * self.generator.n

    @staticmethod
    def estimate(generator: Generator) -> float:
        n = generator.n
        return 2 * (costs.eigh(n) + 4 * costs.FLOP * n**4) + 100 * costs.ENTRY * n * n

    def begin(self, keys: np.ndarray, probabilities: np.ndarray, kets: np.ndarray) -> FactorBlock:
        return FactorBlock(keys, probabilities, kets, self.rank)

    def advance(self, block: FactorBlock, first: int, last: int, strict: bool) -> bool:
        propagators, rows, negativity_floor, _ = self.exact
        for step in range(first, last):
            h, x = self.steps.widths[step], to_coordinates(block.operators().matrices())
            # Products of one shape, so that a trajectory does not depend on the size of its block.
            x = np.pad(x, ((0, -len(x) % self.batch), (0, 0))).reshape(-1, self.batch, x.shape[1])
            after = from_coordinates(x @ propagators[rows[step]].T, self.generator.n)[: block.count]
            eigensystem = Eigensystem.of_matrices(after)
            lowest = eigensystem.values[:, 0]
            violated = (block.signs > 0).all(axis=1) & (lowest < -negativity_floor)
            block.record_rate(self.steps.starts[step] + h, violated * lowest / h, violated)
            block.take(
                eigensystem, lowest > -negativity_floor, substream(block.keys, block.clock + step)
            )
            if strict and violated.any():
                return False
        return True

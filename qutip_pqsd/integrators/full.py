"""This module integrates the density matrix itself, which is the one trajectory at full rank.

Each integrator here also carries a coarser solution, whose steps are twice as long.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs

from .. import costs, limits
from ..generator.matrices import apply, hermitian_part, random_vectors
from ..generator.tabulated import Tabulated
from ..inputs.states import Mixture
from ..kernels import scalars
from ..limits import require_count
from ..rounding import ROUNDING
from ..stepping.grid import Steps
from .block import Block, Integrator, States
from .liouvillian import Superoperators, from_coordinates, paired_propagators, to_coordinates
from .master import MasterEquation
from .precision import single_error
from .runge_kutta import Controller

MATRICES = 48  # of the size of rho: sixteen slopes and eight others, for each of two solutions


class DensityBlock(Block):
    """This block holds one density matrix."""

    def __init__(self, keys: np.ndarray, rho: np.ndarray) -> None:
        super().__init__(keys[:1])
        self.rho = rho
        self.controller: Controller | None = None

    def operators(self, factorised: bool = False) -> States:
        if factorised:
            values, vectors = np.linalg.eigh(self.rho)
            return States(vectors[:, None], values[None], vectors[:, None])
        n = len(self.rho)
        return States(self.rho[:, None], np.ones((1, n)), np.eye(n, dtype=complex)[:, None])

    def expect(self, term: Tabulated) -> complex:
        entries = self.rho.ravel() if term.keys is None else self.rho.ravel()[term.keys]
        return apply(term.values.conj(), entries[:, None])[0, 0].conjugate()

    def load(self, states: States) -> None:
        self.rho = self.coarse.rho = states.matrices()[0]

    def clear_step_data(self) -> None:
        self.controller = None


class FullRank(Integrator):
    """This is the base of the integrators at full rank. It watches for a negative eigenvalue."""

    batch, holds_matrices = 1, True
    dtype: np.dtype = np.dtype(complex)  # of its arithmetic

    def begin(self, keys: np.ndarray, probabilities: np.ndarray, kets: np.ndarray) -> DensityBlock:
        rho = Mixture(probabilities, kets).density_matrix()
        block = DensityBlock(keys, rho)
        # With other last digits, it shows what the rounding of the initial state does too. The
        # diagonal spoils any interference, and the rest any other cancellation.
        kicks = random_vectors(len(rho))[0].real
        kicks = np.outer(kicks, kicks) + np.eye(len(rho))
        block.coarse = DensityBlock(keys, rho + ROUNDING * kicks * rho)
        return block

    def solutions(self, block: DensityBlock, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the fine and the coarse density matrix after this step."""
        raise NotImplementedError

    def advance(self, block: DensityBlock, first: int, last: int, strict: bool) -> bool:
        for step in range(first, last):
            block.rho, block.coarse.rho = self.solutions(block, step)
            watching = self.generator.signed and np.isinf(block.read(scalars.FIRST_TIME)[0])
            if watching and self._is_negative(block):
                # A state that turns negative within a time h shows a rate of about that size.
                h = self.steps.widths[step]
                least = np.linalg.eigvalsh(block.rho)[:1] / h
                block.record_rate(self.steps.starts[step] + h, least, np.ones(1, bool))
                if strict:
                    return False
        return True

    def _is_negative(self, block: DensityBlock) -> bool:
        """Return whether rho has an eigenvalue that is negative by more than its measured error."""
        difference = block.rho - block.coarse.rho
        error = np.vdot(difference, difference).real ** 0.5 + self.error + self.generator.precision
        shifted = block.rho.astype(self.dtype)
        shifted.flat[:: len(shifted) + 1] += error
        (cholesky,) = get_lapack_funcs(["potrf"], [shifted])  # far cheaper, so it is asked first
        failed = cholesky(shifted.T, lower=True, clean=False, overwrite_a=True)[1]
        return bool(failed and np.linalg.eigvalsh(block.rho)[0] < -error)


class Integrated(FullRank):
    """This integrator solves the operator form by a Runge-Kutta method, in any dimension."""

    def __init__(self, equation: MasterEquation, steps: Steps) -> None:
        generator, span = equation.generator, float(steps.widths.sum())
        limits.require(
            16.0 * MATRICES * generator.n**2,
            f"Full rank in dimension {generator.n:,}",
            "Lower the option rank, or set it to 'auto'.",
        )
        require_count(
            generator.radians(span) / equation.formula.stages,
            "steps at full rank",
            "Use options={'method': 'dense'}, or a lower rank.",
        )
        self.equation, self.generator, self.steps = equation, generator, steps
        self.cost, self.order, self.dtype = costs.CUT_CALLS, equation.formula.order, equation.dtype
        if equation.dtype == np.complex64:  # both solutions share the rounding of the operators
            self.error = self.rounding = single_error(generator, span)

    def solutions(self, block: DensityBlock, step: int) -> tuple[np.ndarray, np.ndarray]:
        equation, n = self.equation, self.generator.n
        if block.controller is None:
            starts = (hermitian_part(each.rho) for each in (block, block.coarse))
            block.controller = Controller(
                equation, equation.stops[0], *(rho.ravel().astype(equation.dtype) for rho in starts)
            )
        t = min(self.steps.starts[step] + self.steps.widths[step], equation.stops[-1])
        phases = equation.phases(t)
        fine, coarse = (y.reshape(n, n) * phases for y in block.controller.reach(t))
        return fine.astype(complex, copy=False), coarse.astype(complex, copy=False)


class Propagated(FullRank):
    """This integrator applies the propagators of the dense method, for a small system.

    No rate is too fast for it.
    """

    order = 4

    def __init__(self, source: Superoperators, steps: Steps, tolerance: float) -> None:
        self.generator, self.steps, self.cost = source.generator, steps, costs.CUT_CALLS
        self.pairs, self.rows = paired_propagators(source, steps, tolerance)

    def solutions(self, block: DensityBlock, step: int) -> tuple[np.ndarray, np.ndarray]:
        x = to_coordinates(np.array([block.rho, block.coarse.rho]))
        fine, coarse = from_coordinates(self.pairs[self.rows[step]] @ x[..., None], len(block.rho))
        return fine, coarse

"""Full rank: nothing is cut, and the one trajectory is the density matrix itself.

It is integrated in operator form by SciPy's Runge-Kutta method of order eight. If the diagonal of H
is its larger part, that is treated exactly, by going to its frame.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import DOP853

from .. import limits
from ..generator import superoperators
from ..generator.chebyshev import HAIR, uneven
from ..generator.generator import Generator
from ..generator.matrices import Matrix, dag, diagonal, norm_bound
from ..generator.operator import Operator
from ..stepping.features import SMOOTH, panels
from ..stepping.grid import Steps, require_count
from . import costs
from .block import Block, Integrator, Operators
from .kernels import scalars
from .products import multiply, stored

MATRICES = 36  # of the size of rho, that the method and its interpolation hold at once
_STAGES = 13  # evaluations in one step
_TURN = 5.0  # radians of the fastest motion in one step, as a rule
_LARGEST_SUPEROPERATOR = 2e7  # entries
_FINEST = 1e-13  # tolerance: SciPy refuses one that is closer to rounding
_CLEARLY = 100  # times the error allowed so far, from which on a negative state is the equation's
_DIAGONAL = 0.6  # of the norm of H, from which on its diagonal is taken out


class DensityBlock(Block):
    def __init__(self, keys: np.ndarray, probabilities: np.ndarray, kets: np.ndarray) -> None:
        super().__init__(keys[:1])
        self.rho = (kets.T * probabilities) @ kets.conj()
        self.stepper: Any = None
        self.interpolant: Any = None
        self.error = 0.0  # the sum of what each step was allowed

    def operators(self, factorised: bool = False) -> Operators:
        if factorised:
            values, vectors = np.linalg.eigh(self.rho)
            return Operators(vectors[:, None], values[None], vectors[:, None])
        n = len(self.rho)
        return Operators(self.rho[:, None], np.ones((1, n)), np.eye(n, dtype=complex)[:, None])

    def load(self, states: Operators) -> None:
        self.rho = states.matrices()[0]

    def rest(self) -> None:
        self.stepper = self.interpolant = None

    def check(self, t: float, h: float, slack: float) -> None:
        """A state that turns negative within a time h shows a negative rate of about that size."""
        if np.isinf(self.read(scalars.FIRST_TIME)[0]):
            try:
                np.linalg.cholesky(self.rho + slack * np.eye(len(self.rho)))
            except np.linalg.LinAlgError:
                self.note(t, np.linalg.eigvalsh(self.rho)[:1] / h, np.ones(1, bool))


def _product_seconds(op: Operator) -> float:
    return costs.CALL + op.n * (costs.product(op.n, op.size) + costs.ENTRY * op.n)


class _Term:
    """An operator that is converted once if it is constant."""

    def __init__(self, op: Operator, dense: bool | None) -> None:
        self.op, self.dense = op, dense
        self.fixed = self._at(np.ones(1)) if op.constant else None

    def _at(self, row: np.ndarray) -> tuple[Matrix, Matrix]:
        matrix = self.op.matrix(row)
        return stored(matrix, self.dense), stored(dag(matrix), self.dense)

    def __call__(self, row: np.ndarray) -> tuple[Matrix, Matrix]:
        """The matrix and its adjoint."""
        return self.fixed or self._at(row)


class Master(Integrator):
    batch = 1

    def __init__(
        self, generator: Generator, steps: Steps, error: float, longest: float, dense: bool | None
    ) -> None:
        """`error` is what the whole run may lose of rho. No step exceeds `longest`."""
        n, span = generator.n, float(steps.widths.sum())
        limits.require(
            16.0 * MATRICES * n * n,
            f"Full rank in dimension {n:,}",
            "Lower the option rank, or set it to 'auto'.",
        )
        self.generator, self.steps, self.longest = generator, steps, longest
        count = self.expected_steps(generator, span)
        require_count(
            count, "steps at full rank", "Use options={'method': 'dense'}, or a lower rank."
        )
        self.tolerance, self.vectors = max(error / count, _FINEST), MATRICES * n
        self.cost = self.estimate(generator, span) / max(len(steps), 1)
        ends = np.r_[steps.starts[:1], (steps.starts + steps.widths)[-1:]]
        self.stops = panels(generator, ends, SMOOTH, with_hamiltonian=True) if len(steps) else ends

        self.energies = self._frame(generator)
        H = [*zip(generator.H.terms(), generator.H.columns), (diagonal(-self.energies), 0)]
        rest = Operator.of(H)
        self.H = _Term(rest, dense) if rest.values.any() else None
        self.supers = {
            column: superoperators.join(group).conj()
            for column, group in generator.steady_groups().items()
            if not dense and self._is_cheaper_joined(generator, column)
        }
        self.channels = {
            j: _Term(op, dense)
            for j, op in enumerate(generator.channels)
            if not (op.constant and generator.rate_columns[j] in self.supers)
        }
        self.pairs = [(_Term(p.X, dense), _Term(p.Y, dense)) for p in generator.couplings]
        self.hermitian = [
            p.X.keys is None
            and p.X.constant
            and np.allclose(X := p.X.terms()[0], dag(X), 0, 1e-13 * p.X.norms[0])
            for p in generator.couplings
        ]

    @staticmethod
    def _frame(generator: Generator) -> np.ndarray:
        H = generator.H.at(np.arange(generator.curves.series.shape[2]) == 0)
        energies = H.diagonal().real
        return energies * (np.abs(energies).max() > _DIAGONAL * norm_bound(H))

    @staticmethod
    def _is_cheaper_joined(generator: Generator, column: int) -> bool:
        ops = [
            op
            for op, c in zip(generator.channels, generator.rate_columns)
            if op.constant and c == column
        ]
        n = generator.n
        entries = min(n**4, sum(op.size**2 + 2 * n * min(op.size**2 / n, n * n) for op in ops))
        return entries < min(
            _LARGEST_SUPEROPERATOR, 3 * sum(map(_product_seconds, ops)) / costs.ENTRY
        )

    @staticmethod
    def expected_steps(generator: Generator, span: float) -> float:
        rows = generator.curves(generator.curves.breaks[0] + span * uneven(16))
        speed = 2 * generator.H.bound(rows) + generator.strengths(rows).sum(axis=1)
        if not generator.H.constant or not Master._frame(generator).any():
            return 4 + span * speed.mean() / _TURN + len(generator.curves.breaks)
        # In the frame of H only the frequencies at which the dissipator turns are left.
        return (
            4
            + span * (speed - generator.H.bound(rows)).mean() / _TURN
            + len(generator.curves.breaks)
        )

    @staticmethod
    def estimate(generator: Generator, span: float) -> float:
        """Rough seconds for the whole run."""
        n = generator.n
        each = 5 * costs.CALL + 12 * costs.ENTRY * n * n + _product_seconds(generator.H)
        each += (not generator.constant) * 30 * costs.CALL
        joined = sum(3 * op.size**2 for op in generator.channels) * costs.ENTRY
        each += min(joined, 3 * sum(map(_product_seconds, generator.channels)))
        each += sum(_product_seconds(p.X) + _product_seconds(p.Y) for p in generator.couplings)
        each += sum(
            costs.ENTRY * op.values.size / 2
            for op in [*generator.operators, generator.tensor]
            if op and not op.constant
        )
        return _STAGES * Master.expected_steps(generator, span) * each

    def begin(self, keys: np.ndarray, probabilities: np.ndarray, kets: np.ndarray) -> DensityBlock:
        return DensityBlock(keys, probabilities, kets)

    def _phases(self, elapsed: float) -> np.ndarray | float:
        if not self.energies.any():
            return 1.0
        phases = np.exp(-1j * elapsed * self.energies)
        return np.outer(phases, phases.conj())

    def _derivative(self, t: float, flat: np.ndarray, start: float, end: float) -> np.ndarray:
        generator, n, phases = self.generator, self.generator.n, self._phases(t - self.stops[0])
        hair = HAIR * (end - start)
        row, rho = generator.row(min(max(t, start + hair), end - hair)), flat.reshape(n, n) * phases
        half = -1j * multiply(self.H(row)[0], rho) if self.H else np.zeros_like(rho)
        for column, superoperator in self.supers.items():
            half += row[column].real / 2 * (superoperator @ rho.ravel()).reshape(n, n)
        if generator.tensor:
            half += (generator.tensor.matrix(row) @ rho.T.ravel()).reshape(n, n).T / 2
        rates = generator.rates(row) if self.channels else row
        for j, term in self.channels.items():
            L, adjoint = term(row)
            moved = multiply(L, rho) * (rates[j] / 2)
            half += multiply(L, dag(moved)) - multiply(adjoint, moved)
        for (first, second), hermitian in zip(self.pairs, self.hermitian):
            (X, adjoint), moved = first(row), multiply(second(row)[0], rho)
            if hermitian:
                half += multiply(X, dag(moved) - moved)
            else:
                half += multiply(X, dag(moved)) - multiply(adjoint, moved)
        return ((half + dag(half)) * np.conj(phases)).ravel()

    def _reach(self, block: DensityBlock, t: float) -> np.ndarray:
        """The state at time t, in the frame."""
        while block.stepper is None or block.stepper.t < t:
            stepper = block.stepper
            if stepper is None or stepper.status == "finished":
                now, flat = (
                    (stepper.t, stepper.y) if stepper else (self.stops[0], block.rho.ravel())
                )
                end = self.stops[np.searchsorted(self.stops, now, "right")]
                stepper = block.stepper = DOP853(
                    partial(self._derivative, start=now, end=end),
                    now,
                    flat,
                    end,
                    max_step=self.longest,
                    rtol=self.tolerance,
                    atol=self.tolerance / self.generator.n,
                    first_step=min(stepper.h_abs, end - now) if stepper else None,
                )
            if failure := stepper.step():
                raise ValueError(
                    f"The integration failed at t = {stepper.t:.6g}: {failure} End tlist earlier."
                )
            block.interpolant, block.error = None, block.error + self.tolerance
        if block.stepper.t == t:
            return block.stepper.y
        block.interpolant = block.interpolant or block.stepper.dense_output()
        return block.interpolant(t)

    def advance(self, block: DensityBlock, first: int, last: int, strict: bool) -> bool:
        if first < last:
            n, h = self.generator.n, self.steps.widths[first:last].sum()
            t = min(self.steps.starts[last - 1] + self.steps.widths[last - 1], self.stops[-1])
            block.rho = self._reach(block, t).reshape(n, n) * self._phases(t - self.stops[0])
            if self.generator.signed:
                block.check(t, h, _CLEARLY * block.error + self.generator.precision)
        return not (strict and np.isfinite(block.read(scalars.FIRST_TIME)[0]))

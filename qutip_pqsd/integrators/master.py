"""The master equation in operator form, as a problem for the Runge-Kutta solver.

If the diagonal of H is its larger part, that part is treated exactly, by going to its frame.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..generator import superoperators
from ..generator.chebyshev import uneven
from ..generator.generator import Generator
from ..generator.matrices import Matrix, as_array, dag, diagonal, norm_bound
from ..generator.operator import Operator
from ..stepping.features import SMOOTH, jumps, panels, with_breaks
from . import costs
from .kernels.factors import add_adjoint
from .products import LOOSE, in_single, multiply, stored, suits_single
from .runge_kutta import EIGHTH, FIFTH

_ROUNDED_STEP = 0.05  # radians, at which the formula of order eight errs by 0.05^9 / 9! = 5e-18


class _Term:
    """An operator in the form that `multiply` takes, which is found only once."""

    def __init__(self, op: Operator, dense: bool | None, single: bool) -> None:
        self.op, self.dense, self.single = op, dense, single
        full = op.keys is None or (op.filled if dense is None else dense)
        fixed = stored(op.terms()[0], full)
        self.fixed, self.values = in_single(fixed) if single else fixed, op.values
        if full and op.keys is not None and not op.constant:
            self.values = np.array([as_array(term).ravel() for term in op.terms()])

    def __call__(self, row: np.ndarray) -> Matrix:
        if self.op.constant:
            return self.fixed
        entries = row[self.op.columns] @ self.values
        if not sp.issparse(self.fixed):
            return entries.reshape(self.fixed.shape)
        self.fixed.data = entries
        return self.fixed

    @cached_property
    def adjoint(self) -> "_Term":
        """It is to be called with the conjugate of a row."""
        return _Term(self.op.mapped(dag), self.dense, self.single)

    @cached_property
    def hermitian(self) -> bool:
        """Whether it is constant, and Hermitian to its rounding."""
        if not self.op.constant:
            return False
        rounding = self.op.n * np.finfo(self.fixed.dtype).eps * self.op.norms[0]
        return bool(abs(self.fixed - dag(self.fixed)).max() <= rounding)


def _frame(generator: Generator) -> np.ndarray:
    """The diagonal of the constant part of H, if that is over half of its norm."""
    H = generator.H.at(np.arange(generator.curves.series.shape[2]) == 0)
    energies = H.diagonal().real
    return energies * (2 * norm_bound(H - diagonal(energies)) < norm_bound(H))


def _product_seconds(op: Operator) -> float:
    return 4 * costs.CALL + op.n * (costs.product(op.n, op.size) + costs.ENTRY * op.n)


def _is_cheaper_joined(ops: list[sp.csr_array]) -> bool:
    """Whether one sparse superoperator beats three products for each of these channels."""
    n = ops[0].shape[0]
    entries = min(n**4, sum(op.nnz**2 + 2 * n * min(op.nnz**2 / n, n * n) for op in ops))
    separate = 3 * sum(_product_seconds(Operator.of([(op, 0)])) for op in ops)
    return entries < min(superoperators.LARGEST, separate / costs.ENTRY)


def radians(generator: Generator, span: float) -> float:
    """A bound on the angle by which anything turns or decays in this time."""
    rows = generator.curves(generator.curves.breaks[0] + span * uneven(16))
    return span * float(
        (2 * generator.H.bound(rows) + generator.strengths(rows).sum(axis=1)).mean()
    )


def seconds(generator: Generator, span: float, tolerance: float) -> float:
    """A rough time for both solutions."""
    n = generator.n
    each = 16 * costs.CALL + 16 * costs.ENTRY * n * n
    each += _product_seconds(generator.H) * (generator.H.size > n)
    joined = sum(3 * op.size**2 for op in generator.channels) * costs.ENTRY
    each += min(joined, 3 * sum(map(_product_seconds, generator.channels)))
    each += sum(_product_seconds(p.X) + _product_seconds(p.Y) for p in generator.couplings)
    varying = [op for op in [*generator.operators, generator.tensor] if op and not op.constant]
    each += sum(costs.ENTRY * op.values.size / 2 for op in varying)
    # Measured: the bound is a few times too high, and a slope is needed for each radian of it.
    slopes = radians(generator, span) * (LOOSE / tolerance) ** (1 / EIGHTH.order)
    slopes += 3 * EIGHTH.stages * (1 + (not generator.constant) * 4 * len(generator.curves.breaks))
    return each * slopes / (1 + (generator.constant and suits_single(generator, tolerance)))


class MasterEquation:
    """The `Problem` for the flattened density matrix, between the two times in `ends`."""

    def __init__(
        self,
        generator: Generator,
        ends: np.ndarray,
        tolerances: tuple[float, float],
        longest_step: float,
        dense: bool | None,
    ) -> None:
        self.generator, (self.atol, self.rtol), self.longest_step = (
            generator,
            tolerances,
            longest_step,
        )
        self.formula = FIFTH if self.atol >= LOOSE else EIGHTH  # whichever takes fewer products
        self.stops = with_breaks(generator, panels(generator, ends, SMOOTH, with_hamiltonian=True))
        self.jumps = (
            {*ends.tolist(), *jumps(generator).tolist()} if not generator.constant else set()
        )
        self.speed = radians(generator, ends[1] - ends[0]) / (ends[1] - ends[0] or 1.0) + 1e-300
        self.first_step = self.formula.stages / self.speed

        self.energies = _frame(generator)
        H = Operator.of(
            [*zip(generator.H.terms(), generator.H.columns), (diagonal(-self.energies), 0)]
        )
        single = generator.constant and suits_single(generator, self.atol)
        single &= H.filled or not H.values.any()
        self.dtype = np.dtype(np.complex64 if single else complex)
        self.H = _Term(H, dense, single) if H.values.any() else None
        self.tensor = generator.tensor and _Term(generator.tensor, None, False)
        self.supers = {
            column: superoperators.join(group).conj()
            for column, group in generator.steady_groups().items()
            if not (dense or single) and _is_cheaper_joined(group.ops)
        }
        self.channels = {
            j: _Term(op, dense, single)
            for j, op in enumerate(generator.channels)
            if not (op.constant and generator.rate_columns[j] in self.supers)
        }
        self.pairs = [[_Term(op, dense, single) for op in (p.X, p.Y)] for p in generator.couplings]

    def shortest_step(self, t: float) -> float:
        breaks = self.generator.curves.breaks
        piece = np.searchsorted(breaks[1:-1], t, "right")
        smooth = np.inf if self.generator.constant else breaks[piece + 1] - breaks[piece]
        return max(_ROUNDED_STEP * min(1 / self.speed, smooth), 16 * np.spacing(abs(t)))

    def coefficients(self, times: np.ndarray) -> np.ndarray:
        return self.generator.curves(times)

    def phases(self, t: float) -> np.ndarray:
        """The factors that take each element of rho out of the frame."""
        phases = np.exp(-1j * (t - self.stops[0]) * self.energies).astype(self.dtype)
        return phases[:, None] * phases.conj()

    def slope(self, t: float, row: np.ndarray, y: np.ndarray) -> np.ndarray:
        n = self.generator.n
        phases = self.phases(t) if self.energies.any() else None
        rho = y.reshape(n, n) if phases is None else y.reshape(n, n) * phases
        # The slope is Hermitian, so this and its adjoint add up to it.
        half = -1j * multiply(self.H(row), rho) if self.H else np.zeros_like(rho)
        for column, superoperator in self.supers.items():
            half += row[column].real / 2 * (superoperator @ rho.ravel()).reshape(n, n)
        if self.tensor:
            half += (self.tensor(row) @ rho.T.ravel()).reshape(n, n).T / 2
        rates = self.generator.rates(row) if self.channels else row
        products = [(L, L, float(rates[j]) / 2) for j, L in self.channels.items()]
        for X, Y, factor in products + [(X, Y, 1.0) for X, Y in self.pairs]:
            moved = multiply(Y(row), rho)
            if factor != 1:
                moved *= factor
            if X.hermitian:
                add_adjoint(moved, -1)
                half -= multiply(X(row), moved)
            else:
                half += multiply(X(row), dag(moved)) - multiply(X.adjoint(row.conj()), moved)
        add_adjoint(half, 1)
        if phases is not None:
            half *= np.conjugate(phases, out=phases)
        return half.ravel()

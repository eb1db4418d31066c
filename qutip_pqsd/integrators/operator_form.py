"""This module applies the generator to a density matrix by products of n x n matrices.

That is called the operator form. For the dissipator of ``generator/dissipator.py`` and a Hermitian
X it is

    D[rho] = A + A+,      A = -X (Y rho - (Y rho)+),

which takes two products. The same term as two channels would take six, and as a superoperator n^4
entries.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .. import costs
from ..generator import superoperators
from ..generator.generator import Generator
from ..generator.matrices import as_array, dag, diagonal
from ..generator.operators import DenseOperator, Operator, stored
from ..generator.tabulated import Tabulated
from ..kernels.factors import add_adjoint
from .precision import suits_single


class _Term:
    """A term is a `Tabulated` that has been converted once to the form that `multiply` takes."""

    def __init__(self, op: Tabulated, dense: bool | None, single: bool) -> None:
        self.op, self.dense, self.single = op, dense, single
        full = op.keys is None or (op.filled if dense is None else dense)
        fixed = stored(op.terms()[0], full)
        self.fixed, self.values, self.full = fixed.in_single() if single else fixed, op.values, full
        if full and op.keys is not None and not op.constant:
            self.values = np.array([as_array(term).ravel() for term in op.terms()])

    def __call__(self, row: np.ndarray) -> Operator:
        if self.op.constant:
            return self.fixed
        entries = row[self.op.columns] @ self.values
        if self.full:
            return DenseOperator(entries.reshape(self.op.n, -1))
        self.fixed.matrix().data = entries
        return self.fixed

    @cached_property
    def adjoint(self) -> "_Term":
        """The adjoint term, which is to be called with the conjugate of a row of coefficients."""
        return _Term(self.op.mapped(dag), self.dense, self.single)

    @cached_property
    def hermitian(self) -> bool:
        """Whether it is constant, and Hermitian to its rounding."""
        if not self.op.constant:
            return False
        matrix = self.fixed.matrix()
        rounding = self.op.n * np.finfo(matrix.dtype).eps * self.op.norms[0]
        return bool(abs(matrix - dag(matrix)).max() <= rounding)


def _product_seconds(op: Tabulated) -> float:
    return 4 * costs.CALL + op.n * (op.cost + costs.ENTRY * op.n)


def _is_cheaper_joined(ops: list[sp.csr_array]) -> bool:
    """Return whether one sparse superoperator beats three products for each of these channels."""
    n = ops[0].shape[0]
    entries = min(n**4, sum(op.nnz**2 + 2 * n * min(op.nnz**2 / n, n * n) for op in ops))
    separate = 3 * sum(_product_seconds(Tabulated.of([(op, 0)])) for op in ops)
    return entries < min(superoperators.LARGEST, separate / costs.ENTRY)


def slope_seconds(generator: Generator) -> float:
    """Estimate the time to apply the generator once."""
    n = generator.n
    each = 16 * costs.CALL + 16 * costs.ENTRY * n * n
    each += _product_seconds(generator.H) * (generator.H.size > n)
    joined = sum(3 * op.size**2 for op in generator.channels) * costs.ENTRY
    each += min(joined, 3 * sum(map(_product_seconds, generator.channels)))
    each += sum(_product_seconds(p.X) + _product_seconds(p.Y) for p in generator.couplings)
    varying = [op for op in [*generator.operators, generator.tensor] if op and not op.constant]
    each += sum(costs.ENTRY * op.values.size / 2 for op in varying)
    return each


class OperatorForm:
    """This class computes G[rho] for a Hermitian rho, with `energies` taken off the diagonal of H.

    The products are in single precision, which `dtype` tells, if that suits the `tolerance`.
    """

    def __init__(
        self,
        generator: Generator,
        energies: np.ndarray,
        tolerance: float,
        dense: bool | None = None,
    ) -> None:
        self.generator = generator
        H = Tabulated.of([*zip(generator.H.terms(), generator.H.columns), (diagonal(-energies), 0)])
        single = generator.constant and suits_single(generator, tolerance)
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

    def __call__(self, row: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Return G[rho], for one row of the generator's coefficients."""
        n = self.generator.n
        # The slope is Hermitian, so this and its adjoint add up to it.
        half = -1j * self.H(row).apply(rho) if self.H else np.zeros_like(rho)
        for column, superoperator in self.supers.items():
            half += row[column].real / 2 * (superoperator @ rho.ravel()).reshape(n, n)
        if self.tensor:
            half += (self.tensor(row).matrix() @ rho.T.ravel()).reshape(n, n).T / 2
        rates = self.generator.rates(row) if self.channels else row
        products = [(L, L, float(rates[j]) / 2) for j, L in self.channels.items()]
        for X, Y, factor in products + [(X, Y, 1.0) for X, Y in self.pairs]:
            moved = Y(row).apply(rho)
            if factor != 1:
                moved *= factor
            if X.hermitian:
                add_adjoint(moved, -1)
                half -= X(row).apply(moved)
            else:
                half += X(row).apply(dag(moved)) - X.adjoint(row.conj()).apply(moved)
        add_adjoint(half, 1)
        return half

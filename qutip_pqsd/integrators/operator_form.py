"""The generator applied to a density matrix by products of n x n matrices: the operator form.

A pair with a Hermitian X takes two products. The same term as two channels would take six, and as
a superoperator n^4 entries.
"""

import math
from operator import lt

import numpy as np

from .. import costs
from ..generator import superoperators
from ..generator.generator import Generator, joined
from ..generator.matrices import diagonal
from ..generator.tabulated import Prepared, Tabulated
from ..generator.terms import Channel
from ..kernels.factors import add_adjoint


def _seconds(channels: list[Channel], n: int) -> tuple[float, float]:
    """Estimate the time to apply these channels as one sparse superoperator, and one by one."""
    entries = superoperators.total_entries(n, 0, (channel.entries for channel in channels))
    as_one = costs.ENTRY * entries if entries < superoperators.LARGEST else math.inf
    return as_one, sum(channel.matrix_cost for channel in channels)


def slope_seconds(generator: Generator) -> float:
    """Estimate the time to apply the generator once."""
    n, H, others = generator.n, generator.H, generator.terms[len(generator.channels) :]
    each = 16 * costs.CALL + 16 * costs.ENTRY * n * n + H.matrix_cost * (H.size > n)
    each += min(_seconds(generator.channels, n)) + sum(term.matrix_cost for term in others)
    varying = [op for term in generator.terms for op in term.tables if not op.constant]
    return each + sum(costs.ENTRY * op.size * len(op.columns) / 2 for op in varying)


class OperatorForm:
    """G[rho] for a Hermitian rho, with `energies` taken off the diagonal of H.

    The products are in single precision if `single` allows it and H is dense too. `dtype` tells.
    """

    def __init__(
        self,
        generator: Generator,
        energies: np.ndarray,
        single: bool = False,
        dense: bool | None = None,
    ) -> None:
        self.generator = generator
        H = Tabulated.of([*zip(generator.H.terms(), generator.H.columns), (diagonal(-energies), 0)])
        single &= H.filled or not H.values.any()
        self.dtype = np.dtype(np.complex64 if single else complex)
        self.H = Prepared(H, dense, single) if H.values.any() else None
        groups = {
            column: group
            for column, group in generator.constant_channels().items()
            if not (dense or single) and lt(*_seconds(group, generator.n))
        }
        self.supers = {column: joined(group).conj() for column, group in groups.items()}
        grouped = {channel for group in groups.values() for channel in group}
        self.terms = [x.half_slope(dense, single) for x in generator.terms if x not in grouped]

    def __call__(self, row: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Return G[rho], for one row of the generator's coefficients."""
        n = self.generator.n
        # The slope is Hermitian, so this and its adjoint add up to it.
        half = -1j * self.H(row).apply(rho) if self.H else np.zeros_like(rho)
        for column, superoperator in self.supers.items():
            half += row[column].real / 2 * (superoperator @ rho.ravel()).reshape(n, n)
        for add_half in self.terms:
            add_half(row, rho, half)
        add_adjoint(half, 1)
        return half

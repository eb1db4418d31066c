"""The master equation over one stretch of time, as arrays.

G[rho] = -i[H, rho] + sum_j c_j (L_j rho L_j+ - {L_j+ L_j, rho} / 2)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from . import matrices
from .chebyshev import Curves


class Snapshot(NamedTuple):
    """The equation at one time."""

    H: sp.csr_array
    ops: list[sp.csr_array]
    rates: np.ndarray


@dataclass(frozen=True)
class Operator:
    """sum_k coefficients[columns[k]] * term k, with all terms on one sparsity pattern."""

    n: int
    keys: np.ndarray  # row * n + column
    values: np.ndarray  # (terms, entries)
    columns: np.ndarray

    @classmethod
    def of(cls, terms: Sequence[tuple[sp.csr_array, int]]) -> "Operator":
        sums: dict[int, sp.csr_array] = {}
        for matrix, column in terms:
            sums[column] = sums[column] + matrix if column in sums else matrix
        sums = {c: m for c, m in sums.items() if m.count_nonzero()} or {0: terms[0][0]}
        keys, rows = matrices.stack(list(sums.values()))
        return cls(terms[0][0].shape[0], keys, rows.toarray(), np.array(list(sums)))

    @property
    def constant(self) -> bool:
        return not self.columns.any()

    def at(self, coefficients: np.ndarray) -> sp.csr_array:
        return matrices.from_keys(self.keys, coefficients[self.columns] @ self.values, self.n)

    def dense(self, coefficients: np.ndarray) -> np.ndarray:
        """The full matrix for each row of coefficients."""
        out = np.zeros((len(coefficients), self.n**2), complex)
        out[:, self.keys] = coefficients[:, self.columns] @ self.values
        return out.reshape(-1, self.n, self.n)

    def terms(self) -> list[sp.csr_array]:
        return [matrices.from_keys(self.keys, values, self.n) for values in self.values]

    @cached_property
    def norms(self) -> np.ndarray:
        return np.array([matrices.norm_bound(term) for term in self.terms()])

    def bound(self, coefficients: np.ndarray) -> np.ndarray:
        """An upper bound on the norm, for each row of coefficients."""
        return np.abs(coefficients[:, self.columns]) @ self.norms

    def telling_rows(self, coefficients: np.ndarray) -> np.ndarray:
        """Rows whose real span holds all the others: enough to check a linear property."""
        if self.constant:
            return np.array([0])
        scaled = coefficients[:, self.columns] * self.norms
        r, order = scipy.linalg.qr(np.c_[scaled.real, scaled.imag].T, mode="r", pivoting=True)
        pivots = np.abs(np.diag(r))
        return np.sort(order[: max(1, np.count_nonzero(pivots > 1e-14 * pivots[0]))])


@dataclass(frozen=True)
class Generator:
    """Rate j is rate_factors[j] times the real curve in column rate_columns[j]."""

    H: Operator  # traceless
    channels: list[Operator]
    rate_factors: np.ndarray
    rate_columns: np.ndarray
    curves: Curves
    precision: float  # relative to the rates, what rounding and interpolation leave unknown

    @property
    def n(self) -> int:
        return self.H.n

    @property
    def constant(self) -> bool:
        return self.curves.constant

    @cached_property
    def steady_channels(self) -> bool:
        return not self.rate_columns.any() and all(op.constant for op in self.channels)

    @cached_property
    def signed(self) -> bool:
        """Whether any rate is ever negative."""
        extremes = self.rate_factors * self.curves.ranges[:, self.rate_columns]
        return bool((extremes.min(axis=0) < -1e-15 * extremes.max(axis=0)).any())

    def rates(self, coefficients: np.ndarray) -> np.ndarray:
        rates = coefficients[..., self.rate_columns].real * self.rate_factors
        return rates if self.signed else np.maximum(rates, 0.0)

    def strengths(self, coefficients: np.ndarray) -> np.ndarray:
        """Bounds on |c_j| |L_j|^2, of shape (rows of coefficients, channels)."""
        strengths = np.abs(self.rates(coefficients))
        for j, op in enumerate(self.channels):
            strengths[:, j] *= op.bound(coefficients) ** 2
        return strengths

    def snapshot(self, t: float) -> Snapshot:
        row = self.curves(np.array([t]))[0]
        return Snapshot(self.H.at(row), [op.at(row) for op in self.channels], self.rates(row))

    def steady_groups(self) -> dict[int, Snapshot]:
        """The constant parts of the generator, by the column of the curve that multiplies them.

        Channels whose operator varies are left out.
        """
        groups: dict[int, list[int]] = {}
        for j, op in enumerate(self.channels):
            if op.constant:
                groups.setdefault(int(self.rate_columns[j]), []).append(j)
        return {
            column: Snapshot(
                matrices.zero(self.n),
                [self.channels[j].terms()[0] for j in group],
                self.rate_factors[group],
            )
            for column, group in groups.items()
        }

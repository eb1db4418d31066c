"""This module defines `Generator`, the master equation over one stretch of time as arrays.

    G[rho] = -i[H, rho] + sum_j c_j (L_j rho L_j+ - {L_j+ L_j, rho} / 2)
             + sum over couplings (Y rho X+ + X rho Y+ - X+ Y rho - rho Y+ X) + tensor[rho]

For any s > 0, a coupling is the channels (s X +- Y / s) / sqrt(2) at the rates +-1, and the shift
(X+ Y - Y+ X) / 2i of H. It is carried as X and Y, which are smooth in time where those are not.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..rounding import DERIVED_ROUNDING
from . import matrices, superoperators
from .canonical import canonical
from .curves import Curves
from .dissipator import coupling_channels, coupling_terms
from .matrices import Matrix, Snapshot, as_csr, dag
from .operators import stored
from .tabulated import Tabulated


@dataclass(frozen=True)
class Coupling:
    """A coupling is the operators X and Y of one bath in a Redfield equation."""

    X: Tabulated
    Y: Tabulated

    @property
    def constant(self) -> bool:
        return self.X.constant and self.Y.constant

    @property
    def flat(self) -> bool:
        """Whether Y is a positive multiple of X, so that there is no negative rate."""
        if self.Y.is_local:
            return False
        if not self.constant or self.X.size != self.Y.size:
            return not self.Y.values.any()
        x, y = self.X.values[0], self.Y.values[0]
        ratio = max(np.vdot(x, y).real, 0) / (np.vdot(x, x).real or 1)
        return bool(np.linalg.norm(y - ratio * x) <= DERIVED_ROUNDING * np.linalg.norm(y))


@dataclass(frozen=True)
class Generator:
    """A generator holds H, the channels and the couplings of the equation above.

    Their coefficients are the functions in `curves`, and a row is the values of those at one time.
    Rate j is rate_factors[j] times the real curve in the column rate_columns[j].
    """

    H: Tabulated  # traceless
    channels: list[Tabulated]
    rate_factors: np.ndarray
    rate_columns: np.ndarray
    curves: Curves
    precision: float  # relative to the rates, what rounding and interpolation leave unknown
    couplings: list[Coupling] = field(default_factory=list)
    tensor: Tabulated | None = None  # a superoperator with too many terms to split into channels
    basis: np.ndarray | None = None  # the columns between which all these matrices are taken
    # Energies that were taken out of H, and act only on what is read off: see `carrier.py`.
    carrier: np.ndarray | None = None
    # The mean rate at which errors in building it can change the state: those of the baths'
    # quadrature, of tabulated matrices, and of splitting a superoperator into channels.
    error_rate: float = 0.0

    def __deepcopy__(self, memo: object) -> "Generator":
        return self  # it never changes, and may be large

    @property
    def n(self) -> int:
        return self.H.n

    @property
    def constant(self) -> bool:
        return self.curves.constant

    @property
    def only_channels(self) -> bool:
        return not self.couplings and self.tensor is None

    @property
    def windowed(self) -> bool:
        """Whether the couplings are held as their parts on a few subsystems."""
        return any(pair.Y.is_local for pair in self.couplings)

    @property
    def closed(self) -> bool:
        return self.only_channels and not self.channels

    @property
    def num_channels(self) -> int:
        in_tensor = 0 if self.tensor is None else self.n**2 - 1
        return len(self.channels) + 2 * len(self.couplings) + in_tensor

    @property
    def operators(self) -> list[Tabulated]:
        """The operators of the channels, followed by X and Y of each coupling."""
        return self.channels + [op for pair in self.couplings for op in (pair.X, pair.Y)]

    @property
    def filled(self) -> bool:
        """Whether any of `operators` is applied as a dense matrix."""
        return any(op.filled for op in self.operators)

    @cached_property
    def steady_channels(self) -> bool:
        """Whether the dissipation is constant in time."""
        steady = all(op.constant for op in self.operators)
        return steady and not self.rate_columns.any() and self.tensor is None

    @cached_property
    def negative_channels(self) -> np.ndarray:
        """For each channel, whether its rate is ever negative."""
        extremes = self.rate_factors * self.curves.ranges[:, self.rate_columns]
        return extremes.min(axis=0) < -1e-15 * extremes.max(axis=0)

    @cached_property
    def signed(self) -> bool:
        """Whether any rate can be negative."""
        flat = all(pair.flat for pair in self.couplings)
        return bool(self.negative_channels.any()) or not flat or self.tensor is not None

    def rates(self, coefficients: np.ndarray) -> np.ndarray:
        rates = coefficients[..., self.rate_columns].real * self.rate_factors
        return np.where(self.negative_channels, rates, np.maximum(rates, 0.0))

    def strengths(self, coefficients: np.ndarray) -> np.ndarray:
        """Estimate |c_j| |L_j|^2 from above, by row of coefficients and by channel or term."""
        strengths = np.abs(coefficients[:, self.rate_columns].real * self.rate_factors)
        for j, op in enumerate(self.channels):
            strengths[:, j] *= op.bound(coefficients) ** 2
        others = [2 * p.X.bound(coefficients) * p.Y.bound(coefficients) for p in self.couplings]
        others += [] if self.tensor is None else [self.tensor.bound(coefficients)]
        return np.column_stack([strengths, *others])

    def row(self, t: float) -> np.ndarray:
        return self.curves(np.array([t]))[0]

    def pairs(self, row: np.ndarray) -> list[tuple[Matrix, Matrix]]:
        return [(pair.X.matrix(row), pair.Y.matrix(row)) for pair in self.couplings]

    def snapshot(self, t: float) -> Snapshot:
        """Return the whole equation at the time t as H and channels, in `basis`."""
        row = self.row(t)
        parts = [
            Snapshot(self.H.sparse(row), [op.sparse(row) for op in self.channels], self.rates(row))
        ]
        if self.couplings:
            parts.append(coupling_terms(self.pairs(row), self.n))
        if self.tensor is not None:
            parts.append(superoperators.split(self.tensor.sparse(row)))
        H, ops, rates = zip(*parts)
        return Snapshot(sum(H[1:], H[0]), sum(ops, []), np.concatenate(rates))

    def for_products(self, t: float) -> Snapshot:
        """Return H and the channels, dense where that is faster.

        The couplings' shift of H is left out.
        """
        if self.tensor is not None:
            H, ops, rates = self.snapshot(t)
            return Snapshot(stored(H), list(map(stored, ops)), rates)
        row = self.row(t)
        ops = [op.at(row) for op in self.channels]
        for pair in self.couplings:
            ops += coupling_channels(pair.X.at(row), pair.Y.at(row))
        rates = np.r_[self.rates(row), np.tile([1.0, -1.0], len(self.couplings))]
        return Snapshot(self.H.at(row), ops, rates)

    def steady_groups(self) -> dict[int, Snapshot]:
        """Return the channels with a constant operator, grouped by the curve of their rate."""
        groups: dict[int, list[int]] = {}
        for j, op in enumerate(self.channels):
            if op.constant:
                groups.setdefault(int(self.rate_columns[j]), []).append(j)
        return {
            column: Snapshot(
                matrices.zero(self.n),
                [as_csr(self.channels[j].terms()[0]) for j in group],
                self.rate_factors[group],
            )
            for column, group in groups.items()
        }

    def plus(self, terms: Snapshot, column: int = 0) -> "Generator":
        """Return the generator with these terms added, times the curve in that column."""
        H = [*zip(self.H.terms(), self.H.columns), (matrices.traceless(terms.H), column)]
        return replace(
            self,
            H=Tabulated.of([(as_csr(term), c) for term, c in H]),
            channels=self.channels + [Tabulated.of([(op, 0)]) for op in terms.ops],
            rate_factors=np.r_[self.rate_factors, terms.rates],
            rate_columns=np.r_[self.rate_columns, np.full(len(terms.ops), column)],
        )

    def without_dissipation(self) -> "Generator":
        nothing = np.zeros(0)
        return Generator(self.H, [], nothing, nothing.astype(int), self.curves, self.precision)

    @cached_property
    def as_channels(self) -> "Generator":
        """The same generator with its couplings as canonical channels, if all are constant."""
        if not self.couplings or not all(pair.constant for pair in self.couplings):
            return self
        terms = canonical(coupling_terms(self.pairs(np.ones(1)), self.n))
        return replace(self, couplings=[]).plus(terms)

    def in_eigenbasis(self) -> "Generator":
        """Return the same generator in the eigenbasis of the constant part of H."""
        H = self.H.sparse(np.arange(self.curves.series.shape[2]) == 0)
        if matrices.is_diagonal(H) or self.tensor is not None or self.carrier is not None:
            return self
        energies, basis = matrices.diagonalised(np.linalg.eigh, matrices.as_array(H))
        varying = [(term * bool(c), c) for term, c in zip(self.H.terms(), self.H.columns)]
        in_new_basis = replace(self, H=Tabulated.of(varying)).in_basis(basis)
        return in_new_basis.plus(Snapshot(matrices.diagonal(energies), [], np.zeros(0)))

    def in_basis(self, basis: np.ndarray) -> "Generator":
        """Return the same generator in the basis of the columns of a unitary matrix."""

        def rotate(op: Tabulated) -> Tabulated:
            return op.mapped(partial(matrices.rotated, basis=basis)) if op.values.any() else op

        return replace(
            self,
            H=rotate(self.H),
            channels=list(map(rotate, self.channels)),
            couplings=[Coupling(rotate(pair.X), rotate(pair.Y)) for pair in self.couplings],
            basis=basis if self.basis is None else self.basis @ basis,
        )

    def from_lab(self, columns: np.ndarray) -> np.ndarray:
        """Take columns from the user's basis, the lab frame, to `basis` at the first time."""
        return columns if self.basis is None else matrices.apply(dag(self.basis), columns)

    def rows_from_lab(self, kets: np.ndarray) -> np.ndarray:
        """Do as `from_lab`, for one ket in each row."""
        return self.from_lab(kets.T).T

    def to_lab(self, columns: np.ndarray, elapsed: float = 0.0) -> np.ndarray:
        """Take columns from `basis` to the user's basis, this long after the first time."""
        if self.carrier is not None:
            columns = np.exp(-1j * elapsed * self.carrier)[:, None] * columns
        return columns if self.basis is None else matrices.apply(self.basis, columns)

    def lab_snapshot(self, t: float) -> Snapshot:
        """Return `snapshot` in the user's basis."""
        H, ops, rates = self.snapshot(t)
        if self.basis is not None:
            H, *ops = (as_csr(matrices.rotated(op, dag(self.basis))) for op in [H, *ops])
        return Snapshot(H, ops, rates)

"""This module writes the dissipator of a pair X, Y as channels, as a tensor and as an adjoint.

    D[rho] = Y rho X+ + X rho Y+ - K rho - rho K+,      K = X+ Y

A Redfield bath is such a pair. So is a channel L with the rate c, for X = L and Y = c L / 2.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from . import matrices
from .matrices import Matrix, Snapshot, as_csr, dag
from .operators import Operator, stored

Pairs = Sequence[tuple[Matrix, Matrix]]  # X and Y of each term
Indices = Sequence[np.ndarray]  # a, b, c and d, which broadcast against each other


def coupling_channels(X: Operator, Y: Operator, dense: bool | None = None) -> list[Operator]:
    """Return the channels (s X +- Y / s) / sqrt(2), whose rates are +1 and -1.

    The number s is that for which both have the least norm.
    """
    x, y = X.frobenius(), Y.frobenius()
    s = (y / x) ** 0.5 if x and y else 0.0
    return [X.plus(Y, s / 2**0.5, sign / (s * 2**0.5) if s else 0, dense) for sign in (1, -1)]


def coupling_terms(pairs: Pairs, n: int) -> Snapshot:
    """Return D as channels, and as the shift (K - K+) / 2i of H."""
    shift, ops = matrices.zero(n), list[sp.csr_array]()
    for X, Y in pairs:
        shift = shift + matrices.hermitian_part(as_csr(-1j * (dag(X) @ Y)))
        ops += [as_csr(L.matrix()) for L in coupling_channels(stored(X), stored(Y))]
    return Snapshot(shift, ops, np.tile([1.0, -1.0], len(pairs)))


def loss(pairs: Pairs) -> Matrix:
    """Return K, summed over the pairs."""
    return sum(matrices.apply(dag(X), Y) for X, Y in pairs)


def all_indices(n: int) -> Indices:
    """Return a, b, c and d in the order of a superoperator, whose entry is (b n + a, d n + c)."""
    b, a, d, c = np.ix_(*[np.arange(n)] * 4)
    return a, b, c, d


def half_elements(pairs: Pairs, K: np.ndarray, indices: Indices) -> np.ndarray:
    """Return the factor of rho_cd in (Y rho X+ - K rho)_ab. The other half of D is its adjoint.

    The matrices are dense, and may have a first axis for the time.
    """
    a, b, c, d = indices
    total = (b == d) * -K[..., a, c]
    for X, Y in pairs:
        total += X[..., b, d].conj() * Y[..., a, c]
    return total


def elements(pairs: Pairs, K: np.ndarray, indices: Indices) -> np.ndarray:
    """Return the Redfield tensor R_abcd at these indices: the factor of rho_cd in D[rho]_ab."""
    a, b, c, d = indices
    return half_elements(pairs, K, indices) + half_elements(pairs, K, (b, a, d, c)).conj()


def adjoint_halves(X: Matrix, Y: Matrix, Q: Matrix) -> tuple[Matrix, Matrix]:
    """Return the two terms of `adjoint` for one pair. The first is linear in Y, the second in X."""
    back = dag(X)
    return (back @ Q - Q @ back) @ Y, dag(Y) @ (Q @ X - X @ Q)


def adjoint(pairs: Pairs, Q: np.ndarray) -> np.ndarray:
    """Return D+[Q] = [X+, Q] Y + Y+ [Q, X], for which tr(D+[Q] rho) = tr(Q D[rho])."""
    return np.sum([np.add(*adjoint_halves(X, Y, Q)) for X, Y in pairs], axis=0)
